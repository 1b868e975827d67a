"""What the words of a column's header say that it holds."""

import re
from dataclasses import dataclass
from functools import cached_property

UNITS_H = (
    dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 1.0)
    | dict.fromkeys(["min", "mins", "minute", "minutes"], 1 / 60)
    | dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1 / 3600)
    | dict.fromkeys(["d", "day", "days"], 24.0)
)

# A column's kind goes by its header's words. The details of a kind may stand beside its name.
_TIME = {
    "time",
    "t",
    "elapsed",
    "timestamp",
    "datetime",
    "date",
    "stamp",
    "timepoint",
    "clock",
    "hour",
    "hours",
    "minutes",
    "day",
    "days",
}
_TIME_DETAILS = {
    "in",
    "of",
    "point",
    "sample",
    "sampling",
    "sampled",
    "since",
    "start",
    "utc",
    "local",
}
_AMPLITUDE = {"amplitude", "amp"}
# These mean the amplitude only where no column is named so.
_AMPLITUDE_ALONE = {"field", "ef", "stimulus", "stimulation", "input"}
_AMPLITUDE_DETAILS = {"applied", "electric", "strength", *_AMPLITUDE_ALONE}
_READING = {"t4", "reading", "output"}
_READING_DETAILS = {
    "raw",
    "measured",
    "ext",
    "level",
    "conc",
    "concentration",
    "mean",
    "avg",
    "average",
    "value",
}
_REPLICATE = {"rep", "replicate", "repl"}
_STATISTICS = {
    "sd",
    "sem",
    "se",
    "cv",
    "std",
    "stdev",
    "stddev",
    "err",
    "error",
    "var",
    "ci",
    "count",
}
_NOT_MEASURED = {"true", "estimate", "target", "setpoint", "predicted", "expected", "fit"}
# A unit at the end of a header, with no brackets: a.u., ng_per_ml, mV/cm, nM.
_UNIT_END = re.compile(
    r"[ _](a[._ ]?u\.?|([fpnuµμm]?(g|mol|iu|v|a))[_/ ](per[_ ])?"
    r"([dmuµμ]?l|[cm]?m2?)|[pnuµμm]m|mv|pct)\Z",
    re.IGNORECASE,
)
_INSTRUMENT = re.compile(
    r"\b(od|abs|absorbance|a\d{3}|od\d{3}|rfu|rlu|counts?|log\d*|ln|fold)\b", re.IGNORECASE
)
CULTURE = {
    "culture",
    "well",
    "vessel",
    "flask",
    "dish",
    "reactor",
    "bioreactor",
    "pioreactor",
    "series",
    "chamber",
    "plate",
    "vial",
    "channel",
}
GROUP = {"condition", "group", "treatment", "arm", "run", "experiment"}


_WORD = re.compile(r"[^\W_]+")
_IN_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_NAME_WITH_SUFFIX = re.compile(r"(?i)\b(t4|rep|replicate|amplitude|reading)(?=\d|[a-z]\b)")
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")


@dataclass(frozen=True)
class Header:
    """The head of one column. Its label is what it says beside its kind, such as its culture."""

    index: int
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
    def tokens(self) -> list[str]:
        """The words outside brackets, as they were typed and without a unit."""
        text = _IN_BRACKETS.sub(" ", self.text).strip()
        text = _UNIT_END.sub("", text).replace("_", " ")
        text = _NAME_WITH_SUFFIX.sub(r"\1 ", text)  # rep1 is rep 1
        text = _CAMEL_CASE_JOINT.sub(" ", text)
        return _WORD.findall(text)

    @cached_property
    def words(self) -> set[str]:
        """The tokens, in lower case."""
        return {token.casefold() for token in self.tokens}

    @cached_property
    def all_words(self) -> set[str]:
        """The words, with those of the unit."""
        return self.words | set(_WORD.findall(self.unit.casefold()))

    @property
    def unit_h(self) -> float | None:
        """The hours in the unit of time that it names, if it names just one."""
        units_h = {UNITS_H[word] for word in self.all_words if word in UNITS_H}
        if (
            len(units_h) != 1 or "of" in self.words or ":" in self.unit
        ):  # "Time of day" is not in days.
            return None
        return units_h.pop()

    @property
    def is_time(self) -> bool:
        """Whether it names a time, and nothing else."""
        allowed = _TIME | _TIME_DETAILS | UNITS_H.keys()
        return bool(self.words & _TIME) and self.words <= allowed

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
    def is_amplitude_alone(self) -> bool:
        """Whether it names the input with another word than "amplitude", and nothing else."""
        return bool(self.words & _AMPLITUDE_ALONE) and self.words <= _AMPLITUDE_DETAILS

    def amplitude_label(self, names: set[str]) -> str | None:
        """Return its label if it heads an amplitude, or else None. `names` are the plant's own."""
        if not self.words & (_AMPLITUDE | names):
            return None
        return self._label(_AMPLITUDE | _AMPLITUDE_DETAILS | names)

    def reading_label(self, names: set[str]) -> str | None:
        """Return its label if it heads a reading, or else None. `names` are the plant's own."""
        is_derived = self.all_words & (_STATISTICS | _NOT_MEASURED)
        if is_derived or not self.words & (_READING | names):
            return None
        return self._label(_READING | _READING_DETAILS | names)

    def _label(self, known: set[str]) -> str:
        return "_".join(token for token in self.tokens if token.casefold() not in known)


def is_replicate_label(label: str) -> bool:
    """Return whether a label is a replicate's number or letter, as in "2", "rep_2" or "B"."""
    words = [word for word in label.casefold().split("_") if word not in _REPLICATE]
    return len(words) == 1 and (words[0].isdigit() or len(words[0]) == 1)


def names_replicates(header: Header) -> bool:
    """Return whether the header has a word for replicates."""
    return bool(header.words & _REPLICATE)
