"""Reads numbers from cells. What could mean two things is refused."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from t4exp.errors import InputError, one_line
from t4exp.wording import set_of

_MISSING = {"", "-", "--", "–", "—", "."} | set_of("n/a #n/a na n.a. nan null none missing")
SHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|#+)", re.IGNORECASE)
# Beyond the assay's range, with no number to say where that ends.
_OUT_OF_RANGE = re.compile(
    r"""
    [<>≤≥]=?\ ?(l?lo[dq]|[lu]loq|[md]dl|dl|min|max|range)   # <LOD, > ULOQ
    | b(lq|ql|dl|lo[dq]) | a(lq|ql) | lo[dq] | n\.?d\.?     # BLQ, ALQ, LOD, n.d.
    | oor[ <>]* | ovrflw | over(flow)? | under(flow)? | sat(urated)?
    | \?{3,} | \#?sat | range\? | invalid | ovr | \*{3,}        # as plate readers write it
    | not\ detected | below\ (lo[dq]|detection)
    """,
    re.VERBOSE,
)
_BOUND = re.compile(r"([<>≤≥])=? ?(.+)")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_PLAIN = re.compile(r"-?\d{1,20}(\.\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<thousands>[.,'’ ])\d{3}((?P=thousands)\d{3})*"
    r"((?!(?P=thousands))(?P<decimal>[.,])\d+)?"
)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
YES = {"1", "1.0", "x", "y", "yes", "true", "✓"}
NO = {"0", "0.0", "n", "no", "false"}
# Where the true reading lies, against the number in its cell.
BELOW = -1
EXACT = 0
ABOVE = 1

_SHOWN_CHARACTERS = 40
_DECLARE_THE_MARK = "write it like the others, or set log.decimal to point or comma"


def clean(value: object) -> str:
    """Return a cell's value as text, without the invisible and look-alike signs of pasted text."""
    text = "" if value is None else str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = re.sub("[\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}]", "", text)
        text = text.replace("\N{MINUS SIGN}", "-")
    return text.strip().removeprefix("'")


def is_number(text: str) -> bool:
    """Return whether a text is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


class Cell:
    """One value, and where it stands in the file. A workbook's values may be numbers or dates."""

    __slots__ = ("column", "row", "text", "value")

    def __init__(self, row: int, column: str, value: object) -> None:
        self.row = row
        self.column = column
        self.value = value
        self.text = clean(value)

    def holding(self, text: str) -> "Cell":
        """Return a cell at the same place with other text."""
        return Cell(self.row, self.column, text)

    @property
    def is_missing(self) -> bool:
        """Whether it is empty, or says that there is no value."""
        return self.text.casefold() in _MISSING

    @property
    def is_number(self) -> bool:
        """Whether its text is one."""
        return is_number(self.text)

    @property
    def is_out_of_range(self) -> bool:
        """Whether it says, with no number, that the reading was beyond the assay's range."""
        return bool(_OUT_OF_RANGE.fullmatch(self.text.casefold()))

    def error(self, cause: str) -> InputError:
        """Return an error that names this cell, and then the cause."""
        shown = one_line(self.text)[:_SHOWN_CHARACTERS]
        return InputError(f"row {self.row}, {one_line(self.column)}: '{shown}' {cause}")


class Marks(NamedTuple):
    """The marks that a file uses in its numbers beyond doubt."""

    decimal: set[str]
    thousands: set[str]


def marks_of(values: Iterable[object], declared: str | None = None) -> Marks:
    """Return the marks that these cells show, or else that log.decimal declares."""
    marks = Marks(set(), set())
    for text in {clean(value) for value in set(values) if isinstance(value, str)}:
        grouped = _GROUPED.fullmatch(text)
        if grouped and not _MAYBE_THOUSANDS.fullmatch(text):
            marks.thousands.add(grouped["thousands"])
            marks.decimal.update(grouped["decimal"] or "")
        elif not grouped and _NUMBER.fullmatch(text):
            marks.decimal.update({".", ","} & set(text))
    if declared is None:
        return marks
    decimal, other = ".," if declared == "point" else ",."
    return Marks({decimal}, {other} - marks.decimal)


def may_have_thousands_point(value: object) -> bool:
    """Return whether a cell is a text such as 1.234."""
    return isinstance(value, str) and "." in value and bool(_MAYBE_THOUSANDS.fullmatch(value))


def number(cell: Cell, marks: Marks, remedy: str = _DECLARE_THE_MARK) -> float:
    """Return the cell's number, or NaN if it is missing."""
    if _PLAIN.fullmatch(cell.text) and marks.decimal == {"."} and "." not in marks.thousands:
        return float(cell.text)  # Nearly all are such.
    if cell.is_missing:
        return math.nan
    if cell.text.startswith("="):
        raise cell.error(
            "is a formula that was never computed; recalculate and save it in a spreadsheet"
        )
    grouped = isinstance(cell.value, str) and _GROUPED.fullmatch(cell.text)
    thousands = grouped["thousands"] if grouped else ""
    if thousands and _MAYBE_THOUSANDS.fullmatch(cell.text):
        if thousands not in marks.thousands and {thousands} == (marks.decimal or {"."}):
            thousands = ""
        elif thousands not in marks.thousands - marks.decimal:
            raise cell.error(f"may have a decimal mark or a thousands mark; {remedy}")
    plain = cell.text.replace(thousands, "").replace(",", ".")
    value = float(plain) if cell.is_number else math.nan
    if not math.isfinite(value):
        raise cell.error("is not a number")
    return value


def reading(cell: Cell, marks: Marks) -> tuple[float, int]:
    """Return the value, and whether the true reading lies BELOW it, ABOVE it or is EXACT."""
    if cell.text[:1].isdecimal():  # as nearly all are, but no word or bound
        return number(cell, marks), EXACT
    if cell.is_out_of_range:
        return math.nan, EXACT
    bound = _BOUND.fullmatch(cell.text)
    if not bound:
        return number(cell, marks), EXACT
    sign, limit = bound.groups()
    side = BELOW if sign in "<≤" else ABOVE
    return number(cell.holding(limit), marks), side


def amplitude_in(cell: Cell, marks: Marks, lowest: float, highest: float) -> float:
    """Return the cell's amplitude, or NaN if it is missing."""
    if cell.text.casefold() == "off":
        return 0.0
    amplitude = number(cell, marks)
    allowed = f"it must be from {lowest:g} to {highest:g}"
    if amplitude < lowest:
        raise cell.error(
            f"is {'below actuator.amplitude_min' if lowest else 'negative'}; {allowed}"
        )
    if amplitude > highest:
        raise cell.error(f"is above actuator.amplitude_max; {allowed}")
    return amplitude


def is_marked(cell: Cell, *also_yes: str) -> bool:
    """Return whether a cell of a column of yes and no says yes. An empty one says no."""
    text = cell.text.casefold()
    if text in YES or text in also_yes:
        return True
    if cell.is_missing or text in NO:
        return False
    raise cell.error("is neither yes nor no; write 1 or 0, or name the column in log.ignore")
