"""What the words of a column's header say that it holds."""

import re
from dataclasses import dataclass
from functools import cached_property

from t4exp.lab.times import UNITS_H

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
_AMPLITUDE_ALONE = {
    "field",
    "ef",
    "stimulus",
    "stimulation",
    "input",
}  # if no column is "amplitude"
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


@dataclass(frozen=True)
class Header:
    index: int
    text: str

    def __str__(self) -> str:
        return f"'{self.text}'"

    @cached_property
    def unit(self) -> str:
        if bracket := re.search(r"[(\[](.*?)[)\]]", self.text):
            return bracket[1].strip()
        ending = _UNIT_END.search(self.text)
        return re.sub(r"[_ ](per[_ ])?", "/", ending[1]).replace("a/u", "a.u.") if ending else ""

    @cached_property
    def tokens(self) -> list[str]:
        """The words outside brackets, as they were typed and without a unit."""
        text = _UNIT_END.sub("", re.sub(r"[(\[].*?[)\]]", " ", self.text).strip())
        text = re.sub(
            r"(?i)\b(t4|rep|replicate|amplitude|reading)(?=\d|[a-z]\b)",
            r"\1 ",
            text.replace("_", " "),
        )
        return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))

    @cached_property
    def words(self) -> set[str]:
        return {token.casefold() for token in self.tokens}

    @cached_property
    def all_words(self) -> set[str]:
        return self.words | set(re.findall(r"[^\W_]+", self.unit.casefold()))

    @property
    def unit_h(self) -> float | None:
        units = {UNITS_H[word] for word in self.all_words if word in UNITS_H}
        return units.pop() if len(units) == 1 and "of" not in self.words else None

    @property
    def is_time(self) -> bool:
        return bool(self.words & _TIME) and self.words <= _TIME | _TIME_DETAILS | UNITS_H.keys()

    @property
    def is_plain_time(self) -> bool:
        return self.is_time and not self.words & (_TIME_DETAILS - {"in"} | {"day", "clock"})

    @property
    def is_instrument_signal(self) -> bool:
        return bool(_INSTRUMENT.search(self.text.replace("_", " ")))

    def amplitude_label(self, names: set[str]) -> str | None:
        """None unless it is an amplitude; then what else it says, such as its culture."""
        return (
            self._rest(_AMPLITUDE | _AMPLITUDE_DETAILS | names)
            if self.words & (_AMPLITUDE | names)
            else None
        )

    @property
    def is_amplitude_alone(self) -> bool:
        return bool(self.words & _AMPLITUDE_ALONE) and self.words <= _AMPLITUDE_DETAILS

    def reading_label(self, names: set[str]) -> str | None:
        """The same for a reading."""
        if not self.words & (_READING | names) or self.all_words & (_STATISTICS | _NOT_MEASURED):
            return None
        return self._rest(_READING | _READING_DETAILS | names)

    def _rest(self, known: set[str]) -> str:
        tokens = [token for token in self.tokens if token.casefold() not in known]
        return "_".join(tokens)


def is_replicate_label(label: str) -> bool:
    rest = [word for word in label.casefold().split("_") if word not in _REPLICATE]
    return len(rest) == 1 and (rest[0].isdigit() or len(rest[0]) == 1)


def names_replicates(header: Header) -> bool:
    return bool(header.words & _REPLICATE)
