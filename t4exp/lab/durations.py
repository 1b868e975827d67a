"""Reads elapsed times in the spellings of spreadsheets, instruments, Python and pandas."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from t4exp.lab.cells import Cell
from t4exp.units import HOURS_PER_DAY, MINUTES_PER_HOUR, SECONDS_PER_HOUR

_SECONDS = r"[0-5]?\d(?:[.,]\d+)?"
_WITH_COLONS = re.compile(
    rf"""(?:(?P<d>\d+)(?:\ ?(?:days?|d),?\ ?|[.:](?=\d+:\d\d:\d\d)))?  # 1 day, 1d, 1. or 1:
    (?P<h>\d+):(?P<m>[0-5]\d):(?P<s>{_SECONDS})""",
    re.VERBOSE,
)
_WITH_WORDS = re.compile(  # 1 h 20 min, 1h20m, or ISO's P0DT1H20M0S
    r"p?(?:(?P<d>[\d.]+) ?(?:days?|d),? ?)?t?(?:(?P<h>[\d.]+) ?(?:hours?|hrs?|h) ?)?"
    r"(?:(?P<m>[\d.]+) ?(?:minutes?|mins?|m) ?)?(?:(?P<s>[\d.]+) ?(?:seconds?|secs?|s))?"
)
_TWO_PARTS = re.compile(r"(\d+):([0-5]\d)([.,]\d+)?")
# A spreadsheet shows a duration of a day or more as a date at the start of its calendar.
_EARLY_DATE = re.compile(r"1900-0[1-3]-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?")
_DAY_0 = datetime(1899, 12, 31)
_PARTS_H = {"d": HOURS_PER_DAY, "h": 1.0, "m": 1 / MINUTES_PER_HOUR, "s": 1 / SECONDS_PER_HOUR}


class Clues(NamedTuple):
    """What is known beside the cells, to settle what 20:00 means."""

    unit_h: float | None  # that the header or log.time_unit names
    is_declared: bool = False  # by log.time_unit
    is_elapsed: bool = False  # an instrument's column, which counts from the start of its run
    window_h: float = 0.0  # No log is shorter than one window.


def is_duration(cell: Cell) -> bool:
    """Return whether a cell has the form of an elapsed time, or of a time of day."""
    return _whole_h(cell) is not None or bool(_TWO_PARTS.fullmatch(cell.text))


def durations_h(cells: list[Cell], clues: Clues) -> list[float]:
    """Return the hours of a column of durations, or refuse one that may mean two things."""
    for cell in cells:
        if not is_duration(cell) and not _EARLY_DATE.fullmatch(cell.text):
            raise cell.error("is no time in the form of the first, a duration")
    as_hours = [_hours(cell, 1.0) for cell in cells]
    as_minutes = [_hours(cell, 1 / MINUTES_PER_HOUR) for cell in cells]
    names_minutes = clues.unit_h is not None and clues.unit_h < 1
    if as_hours == as_minutes:
        _refuse_time_of_day(cells, as_hours, clues)
        return as_hours
    if names_minutes:
        return as_minutes
    if clues.is_declared:
        return as_hours

    short = [cell for cell in cells if _TWO_PARTS.fullmatch(cell.text)]
    longest_h = max(_hours(cell, 1.0) for cell in short)
    may_be_minutes = clues.unit_h is None and longest_h < MINUTES_PER_HOUR
    may_be_minutes &= max(as_minutes) >= clues.window_h
    may_be_hours = True
    if len(short) < len(cells) and _is_in_order(as_hours) != _is_in_order(as_minutes):
        may_be_minutes = _is_in_order(as_minutes)  # as when 40:00 is followed by 1:00:00
        may_be_hours = not may_be_minutes
    if not may_be_hours:
        return as_minutes
    if may_be_minutes or max(as_hours) < HOURS_PER_DAY:
        raise short[-1].error(
            "may be a time of day, hours:minutes or minutes:seconds; add the date,"
            " or set log.time_unit to h for hours:minutes or to min for minutes:seconds"
        )
    return as_hours


def _refuse_time_of_day(cells: list[Cell], hours: list[float], clues: Clues) -> None:
    looks_like_clock = all(re.match(r"\d\d?:\d\d:[\d.,]+$", cell.text) for cell in cells)
    starts_at_once = hours[0] < 1 if clues.is_elapsed else hours[0] == 0 and _is_in_order(hours)
    is_plain = max(hours) >= HOURS_PER_DAY or starts_at_once
    if looks_like_clock and not is_plain and not clues.is_declared:
        raise cells[0].error(
            "may be a time of day or a duration; add the date, or set log.time_unit to h"
        )


def _is_in_order(hours: list[float]) -> bool:
    steps = np.diff(hours)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _hours(cell: Cell, first_of_two_h: float) -> float:
    """`first_of_two_h` is the hours in the first part of a time such as 20:00."""
    two = _TWO_PARTS.fullmatch(cell.text)
    if two:
        first, second, fraction = two.groups(default="")
        unit_h = 1 / MINUTES_PER_HOUR if fraction else first_of_two_h  # Only seconds have one.
        return unit_h * (int(first) + float(second + fraction.replace(",", ".")) / 60)
    if _EARLY_DATE.fullmatch(cell.text):
        shown = datetime.fromisoformat(cell.text)
        false_leap_day_h = HOURS_PER_DAY if shown.month > 2 else 0
        return (shown - _DAY_0) / timedelta(hours=1) + false_leap_day_h
    return _whole_h(cell) or 0.0


def _whole_h(cell: Cell) -> float | None:
    """Of a spelling that says what each of its parts is."""
    if isinstance(cell.value, timedelta):
        return cell.value / timedelta(hours=1)
    text = cell.text.casefold()
    match = _WITH_COLONS.fullmatch(text) or _WITH_WORDS.fullmatch(text)
    parts = {name: part for name, part in match.groupdict().items() if part} if match else {}
    with suppress(ValueError):
        if parts:
            return sum(
                float(part.replace(",", ".")) * _PARTS_H[name] for name, part in parts.items()
            )
    return None
