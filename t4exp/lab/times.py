"""Reads times from cells, the same on every machine."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import partial
from zoneinfo import ZoneInfo

from dateutil import parser

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, Marks, is_number, number
from t4exp.lab.durations import Clues, durations_h, is_duration
from t4exp.lab.header import UNITS_H, Header
from t4exp.lab.keys import LogKeys
from t4exp.units import HOURS_PER_DAY, SECONDS_PER_HOUR

# Only names with one meaning: CST, IST and BST, among others, have several.
_ZONES_H = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES_H |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AEST": 10}
_ZONES_H |= {"AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MDT": -6, "PST": -8}
_ZONES_H |= {"PDT": -7}
_LARGEST_OFFSET = timedelta(hours=14)
_HOUR = timedelta(hours=1)
# Each kind's start, its unit in hours, and its numbers for about the years from 1990 to 2090.
_SERIAL_DATES = (
    (datetime(1899, 12, 30), 24.0, 33_000, 70_000),
    (datetime(1970, 1, 1), 1 / 3600, 6e8, 4e9),
    (datetime(1970, 1, 1), 1 / 3.6e6, 6e11, 4e12),
)
_LONGEST_SERIAL_H = 2000
_SAMPLED_CELLS = 50

_WITH_OFFSET = re.compile(  # 1 March 2026 08:00 GMT+0200 (EET)
    r"(?P<stamp>.*?) ?\(?(?:GMT|UTC) ?(?P<sign>[+-])(?P<hours>\d{1,2}):?(?P<minutes>\d\d)?\)?"
    r"( \(.*\))?",
    re.IGNORECASE,
)
_WITH_ZONE_NAME = re.compile(  # Sun Mar 1 08:00:00 CET 2026
    r"(?P<stamp>.*\d:\d\d.*?) \(?(?P<name>(?![AP]M\b)[A-Z]{1,5})\)?(?P<year> \d{4})?"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.+Z-]*)?")
_DAY_AND_MONTH = re.compile(r"(?:[^\W\d]+,? )?(\d{1,2})[./-](\d{1,2})[./-]\d")  # in either order
_NUMBER_THEN_UNIT = re.compile(r"(?P<number>[+-]?[\d.,]+) ?(?P<unit>[a-z]+)")
_DAY_THEN_NUMBER = re.compile(r"(?P<unit>d|day) ?(?P<number>[\d.,]+)")
_OTHER_DATE = re.compile(  # 2026/03/01, 20260301T0800, Sun Mar 1 or 1 March
    r"\d{4}[./-]\d\d?[./-]\d|\d{8}[T _]\d|([a-z]+day,? |[a-z]{3},? )?(\d\d?\w{0,2}[ ./-]+)?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ .,/-]+\d",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)


@dataclass(frozen=True)
class Times:
    """A column of times, as it was understood."""

    hours: list[float]
    form: str  # for the account of what was read
    start: datetime | None = None  # hour 0, for timestamps
    swapped_start: datetime | None = None  # if the month may come before the day


def read_times(cells: list[Cell], clues: Clues, marks: Marks, keys: LogKeys) -> Times:
    """Return the elapsed hours, in the form that the first cell has.

    Timestamps and serial dates count from the earliest.
    """
    for cell in cells:
        if cell.is_missing:
            raise cell.error("gives no time")
        if cell.text.startswith(("#", "=")):
            raise cell.error("is no time; recalculate the sheet, or fill it in")
    first = cells[0]
    if all(cell.is_number for cell in cells):
        stamps = _serial_dates([number(cell, marks) for cell in cells], clues.unit_h)
        if stamps:
            if keys.zone and number(first, marks) > _SERIAL_DATES[0][3]:
                stamps = [stamp.replace(tzinfo=UTC) for stamp in stamps]  # as Unix counts
            stamps = [_in_zone(*pair, keys.zone, "") for pair in zip(cells, stamps, strict=True)]
            return _since_earliest(cells, stamps)
    has_only_numbers = all(cell.is_number or _with_unit(cell) for cell in cells)
    if is_duration(first) and not has_only_numbers:
        return Times(durations_h(cells, clues), "as durations")
    if first.is_number or _with_unit(first):
        hours = [_elapsed_h(cell, clues.unit_h, marks) for cell in cells]
        numbers_days = first.text[0].isalpha()
        if numbers_days and min(hours) > 0 and keys.start_h is None:
            raise first.error("may count days from 0 or from 1; set log.start_h to 0 or 24")
        unit_h = clues.unit_h
        return Times(hours, f"in {_unit_name(unit_h)}" if unit_h else "each with its unit")
    return _timestamps(cells, keys)


def clues_of(header: Header, keys: LogKeys, window_h: float = 0.0) -> Clues:
    """Return what a time's header and the keys say of its unit."""
    own_h = header.unit_h
    if header.unit.casefold() in ("mm:ss", "m:ss"):
        own_h = UNITS_H["min"]
    if not keys.time_unit:
        return Clues(own_h, window_h=window_h)
    if own_h not in (None, UNITS_H[keys.time_unit]):
        raise InputError(
            f"log.time_unit={keys.time_unit}: the header {header} says otherwise;"
            " name the unit of another file in its own header"
        )
    return Clues(UNITS_H[keys.time_unit], is_declared=True, window_h=window_h)


def kind_of_time(text: str) -> str:
    """Return "number", "date" or "duration" for a text that could be a time, or else ""."""
    if is_number(text):
        return "number"
    if _DAY_AND_MONTH.match(text) or _OTHER_DATE.match(text):
        return "date"
    cell = Cell(0, "", text)
    return "duration" if _with_unit(cell) or is_duration(cell) or _CLOCK.fullmatch(text) else ""


def holds_clock(texts: list[str]) -> bool:
    """Return whether a column holds times of day, by its first cells."""
    filled = list(filter(None, texts[:_SAMPLED_CELLS]))
    return bool(filled) and all(
        _CLOCK.fullmatch(text) and int(text.partition(":")[0]) < HOURS_PER_DAY for text in filled
    )


def _serial_dates(numbers: list[float], unit_h: float | None) -> list[datetime]:
    """A spreadsheet's days since 1900, or Unix's seconds since 1970; or none if they are neither.

    As elapsed times in that unit, they would lie far beyond the limit of a log.
    """
    for epoch, own_unit_h, least, most in _SERIAL_DATES:
        is_within = least <= min(numbers) and max(numbers) <= most
        is_short = (max(numbers) - min(numbers)) * own_unit_h <= _LONGEST_SERIAL_H
        if is_within and is_short and unit_h in (None, own_unit_h):
            seconds = [round(SECONDS_PER_HOUR * own_unit_h * value) for value in numbers]
            return [epoch + timedelta(seconds=value) for value in seconds]
    return []


def _unit_name(unit_h: float) -> str:
    return max((name for name in UNITS_H if UNITS_H[name] == unit_h), key=len)


def _with_unit(cell: Cell) -> re.Match[str] | None:
    """The parts of a time such as "90 min" or "day 2"."""
    text = cell.text.casefold()
    match = _NUMBER_THEN_UNIT.fullmatch(text) or _DAY_THEN_NUMBER.fullmatch(text)
    return match if match and match["unit"] in UNITS_H else None


def _elapsed_h(cell: Cell, unit_h: float | None, marks: Marks) -> float:
    parts = _with_unit(cell)
    if parts:
        return number(cell.holding(parts["number"]), marks) * UNITS_H[parts["unit"]]
    value = number(cell, marks)
    if unit_h is None and value != 0:
        raise cell.error(
            "has no unit; head it as in time_min, or set log.time_unit to s, min, h or d"
        )
    return value * (unit_h or 1.0)


def _timestamps(cells: list[Cell], keys: LogKeys) -> Times:
    """Read the column day first and month first. If both work, they must agree."""
    may_differ = keys.day_first is None and any(_DAY_AND_MONTH.match(cell.text) for cell in cells)
    orders = (True, False) if may_differ else (bool(keys.day_first),)
    readings = []
    failures = []
    for day_first in orders:
        stamps: list[datetime] = []
        try:
            for cell in cells:
                stamps.append(_timestamp(cell, day_first, keys.zone))
        except InputError as error:
            failures.append((len(stamps), error))
        else:
            readings.append(_since_earliest(cells, stamps))
    if not readings:
        _, furthest = max(failures, key=lambda failure: failure[0])
        raise furthest
    for cell, one, other in zip(cells, readings[0].hours, readings[-1].hours, strict=True):
        if one != other:
            raise cell.error("leaves day and month unclear; set log.day_first to true or false")
    return replace(readings[0], swapped_start=readings[-1].start)


def _since_earliest(cells: list[Cell], stamps: list[datetime]) -> Times:
    for cell, stamp in zip(cells, stamps, strict=True):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise cell.error("and the first time do not both name a time zone; set log.zone")
    start = min(stamps)
    hours = [(stamp - start) / _HOUR for stamp in stamps]
    return Times(hours, "as dates", start)


def _timestamp(cell: Cell, day_first: bool, zone: str | None) -> datetime:
    if isinstance(cell.value, datetime):
        return _in_zone(cell, cell.value, zone, zone_name="")
    if isinstance(cell.value, date):
        return _in_zone(cell, datetime.combine(cell.value, time()), zone, zone_name="")
    text, offset, zone_name = _without_zone(cell)
    stamp = _parsed(cell, text, day_first)
    if stamp.tzinfo is None:
        stamp = stamp.replace(tzinfo=offset)
    return _in_zone(cell, stamp, zone, zone_name)


def _without_zone(cell: Cell) -> tuple[str, timezone | None, str]:
    """The rest of the text, the zone's offset and its name. dateutil would reverse GMT+0200."""
    match = _WITH_OFFSET.fullmatch(cell.text)
    if match:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        if offset > _LARGEST_OFFSET:
            raise cell.error("has an offset that no time zone has")
        return match["stamp"], timezone(offset if match["sign"] == "+" else -offset), ""
    match = _WITH_ZONE_NAME.fullmatch(cell.text)
    if match:
        name = match["name"]
        known = timezone(timedelta(hours=_ZONES_H[name])) if name in _ZONES_H else None
        return match["stamp"] + (match["year"] or ""), known, name
    return cell.text, None, ""


def _offset_only(name: str | None, offset_s: int | None) -> tzinfo | None:
    """For dateutil, which would look a zone's name up in this machine's settings."""
    if name and (offset_s != 0 or name not in ("UTC", "GMT", "Z")):
        raise ValueError(name)
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))


def _parsed(cell: Cell, text: str, day_first: bool) -> datetime:
    no_time = "is neither a number nor a whole date and time; log.time names the time's column"
    day_and_month = _DAY_AND_MONTH.match(text)
    parse_text = partial(
        parser.parse, text, dayfirst=bool(day_and_month) and day_first, tzinfos=_offset_only
    )
    try:
        if _ISO_DATE.fullmatch(text):
            return datetime.fromisoformat(text)
        # dateutil fills in what is absent, so two different fillings reveal a partial date.
        stamp = parse_text(default=datetime(2004, 1, 1))
        filled_otherwise = parse_text(default=datetime(2008, 3, 2))
    except (ValueError, OverflowError) as error:
        raise cell.error(no_time) from error
    if stamp != filled_otherwise:
        raise cell.error(no_time)
    if day_and_month:
        day = day_and_month[1] if day_first else day_and_month[2]
        if stamp.day != int(day):
            raise cell.error("orders day and month differently from the rows above")
    return stamp


def _in_zone(cell: Cell, stamp: datetime, zone: str | None, zone_name: str) -> datetime:
    """With its offset from log.zone, unless it has one of its own."""
    if stamp.tzinfo or not (zone or zone_name):
        return stamp
    if zone is None:
        raise cell.error(
            f"names the zone {zone_name}, which may mean several; set log.zone, as in Europe/London"
        )
    # When the clocks go back, an hour comes twice.
    candidates = [stamp.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1)]
    if zone_name:
        candidates = [local for local in candidates if local.tzname() == zone_name]
    offsets = {local.utcoffset() for local in candidates}
    if len(offsets) != 1:
        raise cell.error(f"is no single time in log.zone={zone}; write its offset, as in +01:00")
    return stamp.replace(tzinfo=timezone(offsets.pop() or timedelta()))
