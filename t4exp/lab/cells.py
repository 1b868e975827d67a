"""Reads numbers from cells. What could mean two things is refused."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from t4exp.errors import InputError, one_line

_MISSING = {
    "",
    "n/a",
    "#n/a",
    "na",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "–",
    "—",
    ".",
}
# Beyond the assay's range, with no number to say where that ends.
_OUT_OF_RANGE = re.compile(
    r"[<>≤≥]=? ?(l?lo[dq]|[lu]loq|[md]dl|dl|min|max|range)|b(lq|ql|dl|lo[dq])|a(lq|ql)|n\.?d\.?"
    r"|oor[ <>]*|ovrflw|over(flow)?|under(flow)?|lo[dq]|not detected"
    r"|below (lo[dq]|detection)|sat(urated)?"
)
_BOUND = re.compile(r"([<>≤≥])=? ?(.+)")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_YES = {"1", "1.0", "x", "y", "yes", "true", "✓"}
_NO = {"0", "0.0", "n", "no", "false"}
BELOW, EXACT, ABOVE = -1, 0, 1


def clean(value: Any) -> str:
    text = "" if value is None else str(value)
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", text)).replace("−", "-")
    return text.strip().removeprefix("'")


class Cell:
    __slots__ = ("column", "row", "text", "value")

    def __init__(self, row: int, column: str, value: Any) -> None:
        self.row, self.column, self.value, self.text = row, column, value, clean(value)

    def holding(self, text: str) -> "Cell":
        return Cell(self.row, self.column, text)

    @property
    def is_missing(self) -> bool:
        return self.text.casefold() in _MISSING

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text))

    @property
    def is_out_of_range(self) -> bool:
        return bool(_OUT_OF_RANGE.fullmatch(self.text.casefold()))

    def error(self, cause: str) -> InputError:
        return InputError(
            f"row {self.row}, {one_line(self.column)}: '{one_line(self.text)[:40]}' {cause}"
        )


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that the file uses beyond doubt."""
    texts = {cell.text for cell in cells if isinstance(cell.value, str) and cell.is_number}
    plain = [text for text in texts if not _MAYBE_THOUSANDS.fullmatch(text)]
    return {mark for mark in ".," if any(mark in text for text in plain)}


def number(cell: Cell, marks: set[str]) -> float:
    """NaN for a missing value."""
    if cell.is_missing:
        return math.nan
    if not cell.is_number or not math.isfinite(value := float(cell.text.replace(",", "."))):
        unsaved = "is a formula with no stored result; open and save the file in a spreadsheet"
        raise cell.error(unsaved if cell.text.startswith("=") else "is not a number")
    doubtful = isinstance(cell.value, str) and _MAYBE_THOUSANDS.fullmatch(cell.text)
    if doubtful and (marks or {"."}) != {doubtful[1]}:
        raise cell.error(
            "may have a decimal mark or a thousands mark; write it like the others, or set"
            " log.decimal to point or comma"
        )
    return value


def reading(cell: Cell, marks: set[str]) -> tuple[float, int]:
    """The value, and whether the true reading lies BELOW it, ABOVE it or is EXACT."""
    if cell.is_out_of_range:
        return math.nan, EXACT
    if bound := _BOUND.fullmatch(cell.text):
        return number(cell.holding(bound[2]), marks), BELOW if bound[1] in "<≤" else ABOVE
    return number(cell, marks), EXACT


def is_marked(cell: Cell, *also: str) -> bool:
    """For a column of yes and no, in which empty means no."""
    text = cell.text.casefold()
    if not (cell.is_missing or text in _NO or text in _YES or text in also):
        raise cell.error("is neither yes nor no; write 1 or 0, or name the column in log.ignore")
    return text in _YES or text in also
