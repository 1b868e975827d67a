"""What the words of a column's header say that it holds."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from t4exp.errors import one_line
from t4exp.lab.cells import clean
from t4exp.lab.keys import LogKeys
from t4exp.lab.wells import well_in
from t4exp.wording import set_of

UNITS_H = (
    dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 1.0)
    | dict.fromkeys(["min", "mins", "minute", "minutes"], 1 / 60)
    | dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1 / 3600)
    | dict.fromkeys(["ms", "milliseconds"], 1 / 3.6e6)
    | dict.fromkeys(["d", "day", "days"], 24.0)
)

# What a file is read for.
READING = "reading"
AMPLITUDE = "amplitude"
TARGET = "target"

# A column's kind goes by its header's words. The details of a kind may stand beside its name.
_TIME = set_of("time t elapsed timestamp datetime date stamp timepoint clock")
_TIME |= set_of("hour hours minutes day days")
_TIME_DETAILS = set_of("in of point sample sampling sampled since start utc local")
_PART_OF_A_TIME = set_of("time timestamp duration zeit temps")
# These mean the amplitude only where no column is named so.
_AMPLITUDE_ALONE = set_of("field ef stimulus stimulation input")
_NAMES = {
    READING: set_of("t4 reading output"),
    AMPLITUDE: set_of("amplitude amp"),
    TARGET: set_of("target setpoint"),
}
_DETAILS = {
    READING: set_of("raw measured ext level conc concentration mean avg average value"),
    AMPLITUDE: set_of("applied electric strength") | _AMPLITUDE_ALONE,
    TARGET: set_of("t4 output level value"),
}
_STATISTICS = set_of("sd sem se cv std stdev stddev err error var ci count")
_NOT_MEASURED = set_of("true estimate target setpoint predicted expected fit")
REPLICATE = set_of("rep replicate repl")
CULTURE = set_of("culture well vessel flask dish reactor bioreactor pioreactor series")
CULTURE |= set_of("chamber plate vial channel")
_CULTURE_DETAILS = set_of("id name number no num unit position positions label sample")
GROUP = set_of("condition group treatment arm run experiment")

# A unit at the end of a header, with no brackets: a.u., ng_per_ml, mV/cm, nM.
_UNIT_END = re.compile(
    r"[ _](a[._ ]?u\.?|([fpnuµμm]?(g|mol|iu|v|a))[_/ ](per[_ ])?"
    r"([dmuµμ]?l|[cm]?m2?)|[pnuµμm]m|mv|pct)\Z",
    re.IGNORECASE,
)
_INSTRUMENT = re.compile(
    r"\b(od|abs|absorbance|a\d{3}|od\d{3}|rfu|rlu|counts?|log\d*|ln|fold)\b", re.IGNORECASE
)
# What an instrument writes beside its wells.
_BESIDE_WELLS = re.compile(
    r"t(\W.*)?|.*°.*|(c?o2|rh)?\W*%\W*|(.*[\W_])?temp(erature?)?([\W_].*)?", re.IGNORECASE
)
_BESIDE_WELLS_WORDS = set_of(
    "cycle index reading mean median average sum total ph co2 humidity lid"
)
_WORD = re.compile(r"[^\W_]+")
_IN_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_NAME_WITH_SUFFIX = re.compile(r"(?i)\b(t4|rep|replicate|amplitude|reading)(?=\d|[a-z]\b)")
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")


@dataclass(eq=False)
class Header:
    """The head of one column. Its label is what it says beside its kind, such as its culture."""

    text: str

    def __str__(self) -> str:
        return f"'{self.text}'"

    @cached_property
    def unit(self) -> str:
        """The unit in brackets or at the end, or else ""."""
        in_brackets = _IN_BRACKETS.search(self.text)
        if in_brackets:
            return in_brackets[1].strip()
        at_end = _UNIT_END.search(self.text)
        if not at_end:
            return ""
        return re.sub(r"[_ ](per[_ ])?", "/", at_end[1]).replace("a/u", "a.u.")

    @cached_property
    def stem(self) -> str:
        """The text without its unit."""
        return _UNIT_END.sub("", _IN_BRACKETS.sub(" ", self.text).strip())

    @cached_property
    def tokens(self) -> list[str]:
        """The words of the stem, as they were typed."""
        text = _NAME_WITH_SUFFIX.sub(r"\1 ", self.stem.replace("_", " "))  # rep1 is rep 1
        return _WORD.findall(_CAMEL_CASE_JOINT.sub(" ", text))

    @cached_property
    def words(self) -> set[str]:
        """The tokens, in lower case."""
        return {token.casefold() for token in self.tokens}

    @cached_property
    def all_words(self) -> set[str]:
        """The words, with those of the unit."""
        return self.words | set(_WORD.findall(self.unit.casefold()))

    @cached_property
    def well(self) -> str:
        """The well that it names, or else ""."""
        return well_in(self.text)

    @property
    def unit_h(self) -> float | None:
        """The hours in the unit of time that it names, if it names just one."""
        units_h = {UNITS_H[word] for word in self.all_words if word in UNITS_H}
        is_clock = "of" in self.words or ":" in self.unit  # "Time of day" is not in days.
        return units_h.pop() if len(units_h) == 1 and not is_clock else None

    @property
    def is_time(self) -> bool:
        """Whether it names a time, and nothing else."""
        allowed = _TIME | _TIME_DETAILS | UNITS_H.keys()
        return bool(self.words & _TIME) and self.words <= allowed

    @property
    def may_be_time(self) -> bool:
        """Whether it names a time, perhaps among other words."""
        return self.is_time or bool(self.words & _PART_OF_A_TIME) or self.text == "Kinetic read"

    @property
    def is_plain_time(self) -> bool:
        """Whether it names a time with no detail: "time in h", but not "sample time"."""
        details = (_TIME_DETAILS - {"in"}) | {"day", "clock"}
        return self.is_time and not self.words & details

    @property
    def is_instrument_signal(self) -> bool:
        """Whether it names a raw signal, such as an absorbance, which may not be the level."""
        return bool(_INSTRUMENT.search(self.text.replace("_", " ")))

    @property
    def names_cultures(self) -> bool:
        """Whether it heads the names of wells or vessels, and not those of plates or channels."""
        kinds = CULTURE - {"plate", "channel"}
        return bool(self.words & kinds) and self.words <= CULTURE | _CULTURE_DETAILS

    @property
    def is_beside_wells(self) -> bool:
        """Whether it names a temperature, a cycle or the like."""
        has_word = self.words & (_STATISTICS | _BESIDE_WELLS_WORDS)
        return bool(has_word or _BESIDE_WELLS.fullmatch(self.text))

    @property
    def is_amplitude_alone(self) -> bool:
        """Whether it names the input with another word than "amplitude", and nothing else."""
        return bool(self.words & _AMPLITUDE_ALONE) and self.words <= _DETAILS[AMPLITUDE]

    def heads_time(self, keys: LogKeys) -> bool:
        """Return whether it may be the time's, by its words or by log.time."""
        return self.may_be_time or self.is_keyed_time(keys)

    def is_keyed_time(self, keys: LogKeys) -> bool:
        """Return whether log.time names it. A number there counts columns."""
        return self.is_among([name for name in keys.names("time") if not name.isdecimal()])

    def is_among(self, names: Collection[str]) -> bool:
        """Return whether one of these names it: in any case, and with or without its unit."""
        whole = self.text.casefold()
        own = {whole, re.sub(r" ?[(\[].*", "", whole)}
        return any(one_line(clean(name).casefold()) in own for name in names)

    def label(self, kind: str, own_names: Collection[str]) -> str | None:
        """Return its label if it heads that kind of value, which also has the plant's own names."""
        names = _NAMES[kind] | {name.casefold() for name in own_names}
        is_derived = kind == READING and self.all_words & (_STATISTICS | _NOT_MEASURED)
        if self.is_among(own_names):
            return ""
        if is_derived or not self.words & names:
            return None
        tokens = [token for token in self.tokens if token.casefold() not in names | _DETAILS[kind]]
        as_typed = re.search(r"[\W_]*".join(map(re.escape, tokens)), self.stem)
        return "_".join(as_typed[0].split() if as_typed else tokens)


def is_replicate_label(label: str) -> bool:
    """Return whether a label is a replicate's number or letter, as in "2", "rep_2" or "B"."""
    words = [word for word in Header(label).tokens if word.casefold() not in REPLICATE]
    return len(words) == 1 and (words[0].isdigit() or len(words[0]) == 1)
