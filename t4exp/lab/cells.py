"""Reads numbers and times from cells. What could mean two things is refused."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

from dateutil import parser

from t4exp.errors import InputError, one_line

_MISSING = {"", "n/a", "#n/a", "na", "n.a.", "nan", "null", "none", "missing", "-", "--", "–", "—"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")


@dataclass(frozen=True)
class Cell:
    row: int
    column: str
    value: Any

    @property
    def text(self) -> str:
        text = unicodedata.normalize("NFKC", "" if self.value is None else str(self.value))
        return re.sub("[\u200b\ufeff]", "", text).replace("−", "-").strip().removeprefix("'")

    @property
    def is_missing(self) -> bool:
        return self.text.casefold() in _MISSING

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text))

    def error(self, cause: str) -> InputError:
        return InputError(
            f"row {self.row}, {one_line(self.column)}: '{one_line(self.text)[:40]}' {cause}"
        )


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that the file uses beyond doubt."""
    texts = [cell.text for cell in cells if isinstance(cell.value, str) and cell.is_number]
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
        raise cell.error("may have a decimal mark or a thousands mark; write it like the others")
    return value


def hours(cells: list[Cell], unit_h: float | None, marks: set[str]) -> list[float]:
    """Elapsed hours. Timestamps count from the earliest."""
    for cell in cells:
        if cell.is_missing:
            raise cell.error("gives no time")
    if cells[0].is_number:
        if unit_h is None:
            raise cells[0].error("has no unit; name the column time_h or time_min")
        return [number(cell, marks) * unit_h for cell in cells]
    if _duration_h(cells[0]) is not None:
        return _durations_h(cells, unit_h)
    return _timestamps_h(cells)


def _duration_h(cell: Cell) -> float | None:
    if isinstance(cell.value, timedelta):
        return cell.value / timedelta(hours=1)
    match = _DURATION.fullmatch(cell.text)
    return int(match[1]) + int(match[2]) / 60 + int(match[3] or 0) / 3600 if match else None


def _durations_h(cells: list[Cell], unit_h: float | None) -> list[float]:
    found = []
    for cell in cells:
        if (elapsed := _duration_h(cell)) is None:
            raise cell.error("is not hours:minutes, as the first time is")
        found.append(elapsed)
    if unit_h not in (None, 1.0) or max(found) < 24:
        raise cells[0].error("may be a time of day or a duration; add the date, or give hours")
    return found


def _timestamps_h(cells: list[Cell]) -> list[float]:
    """Read the column day first and month first. If both work, they must agree."""
    readings, failures = [], []
    for day_first in (True, False):
        try:
            stamps = [_timestamp(cell, day_first) for cell in cells]
        except InputError as error:
            failures.append(error)
            continue
        for cell, stamp in zip(cells, stamps, strict=True):
            if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
                raise cell.error("and the first time do not both name a time zone")
        start = min(stamps)
        readings.append([(stamp - start) / timedelta(hours=1) for stamp in stamps])
    if not readings:
        raise max(failures, key=lambda error: int(re.findall(r"\d+", str(error))[0]))
    for cell, *both in zip(cells, *readings, strict=True):
        if both[0] != both[-1]:
            raise cell.error("leaves day and month unclear; write dates like 2026-03-01 14:00")
    return readings[0]


def _timestamp(cell: Cell, day_first: bool) -> datetime:
    if isinstance(cell.value, date):
        return (
            cell.value if isinstance(cell.value, datetime) else datetime.combine(cell.value, time())
        )
    text = cell.text
    is_unclear = re.match(r"(?:[^\W\d]+,? )?(\d{1,2})[./-](\d{1,2})[./-]\d", text)
    no_time = cell.error("is neither a number nor a whole date and time")
    try:
        # dateutil fills in what is absent, so two different fillings reveal a partial date.
        stamp, other = (
            parser.parse(text, default=filling, dayfirst=bool(is_unclear) and day_first)
            for filling in (datetime(2004, 1, 1), datetime(2008, 3, 2))
        )
    except (ValueError, OverflowError) as error:
        raise no_time from error
    if stamp != other:
        raise no_time
    if is_unclear and stamp.day != int(is_unclear[1 if day_first else 2]):
        raise cell.error("orders day and month differently from the rows above")
    return stamp
