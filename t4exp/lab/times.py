"""Reads times from cells, the same on every machine."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from functools import partial
from zoneinfo import ZoneInfo

from dateutil import parser

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, number
from t4exp.lab.keys import LogKeys
from t4exp.units import HOURS_PER_DAY, MINUTES_PER_HOUR, SECONDS_PER_HOUR

UNITS_H = (
    dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 1.0)
    | dict.fromkeys(["min", "mins", "minute", "minutes"], 1 / 60)
    | dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1 / 3600)
    | dict.fromkeys(["d", "day", "days"], 24.0)
)
# Only names with one meaning: CST, IST and BST, among others, have several.
_ZONES_H = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "KST": 9,
    "HKT": 8,
    "SGT": 8,
    "AEST": 10,
    "AEDT": 11,
    "EST": -5,
    "EDT": -4,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "NZST": 12,
    "NZDT": 13,
}
_LARGEST_OFFSET = timedelta(hours=14)
_HOUR = timedelta(hours=1)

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
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
_NUMBER_THEN_UNIT = re.compile(r"(?P<number>[+-]?[\d.,]+) ?(?P<unit>[a-z]+)")
_DAY_THEN_NUMBER = re.compile(r"(?P<unit>d|day) ?(?P<number>[\d.,]+)")
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)


@dataclass(frozen=True)
class Times:
    """A column of times, as it was understood."""

    hours: list[float]
    form: str  # for the account of what was read
    clock_h: float | None = None  # the time of day of hour 0, for timestamps


def read_times(cells: list[Cell], unit_h: float | None, marks: set[str], keys: LogKeys) -> Times:
    """Return the elapsed hours, in the form that the first cell has.

    `unit_h` is the hours in the unit of a plain number. Timestamps count from the earliest.
    """
    for cell in cells:
        if cell.is_missing:
            raise cell.error("gives no time")
    first = cells[0]
    if first.is_number or _with_unit(first):
        hours = [_elapsed_h(cell, unit_h, marks) for cell in cells]
        numbers_days = first.text[0].isalpha()
        if numbers_days and min(hours) > 0 and keys.start_h is None:
            raise first.error("may count days from 0 or from 1; set log.start_h to 0 or 24")
        return Times(hours, f"in {_unit_name(unit_h)}" if unit_h else "each with its unit")
    if _duration_h(first) is not None:
        return Times(_durations_h(cells, unit_h, keys), "as durations")
    return _timestamps(cells, keys)


def _unit_name(unit_h: float) -> str:
    return next(name for name in ("hours", "days", "minutes", "seconds") if UNITS_H[name] == unit_h)


def _with_unit(cell: Cell) -> re.Match[str] | None:
    """The parts of a time such as "90 min" or "day 2"."""
    text = cell.text.casefold()
    match = _NUMBER_THEN_UNIT.fullmatch(text) or _DAY_THEN_NUMBER.fullmatch(text)
    return match if match and match["unit"] in UNITS_H else None


def _elapsed_h(cell: Cell, unit_h: float | None, marks: set[str]) -> float:
    parts = _with_unit(cell)
    if parts:
        return number(cell.holding(parts["number"]), marks) * UNITS_H[parts["unit"]]
    value = number(cell, marks)
    if unit_h is None and value != 0:
        raise cell.error("has no unit; set log.time_unit to s, min, h or d")
    return value * (unit_h or 1.0)


def _duration_h(cell: Cell) -> float | None:
    if isinstance(cell.value, timedelta):
        return cell.value / _HOUR
    match = _DURATION.fullmatch(cell.text)
    if not match:
        return None
    hours, minutes, seconds = map(int, match.groups(default="0"))
    return hours + minutes / MINUTES_PER_HOUR + seconds / SECONDS_PER_HOUR


def _durations_h(cells: list[Cell], unit_h: float | None, keys: LogKeys) -> list[float]:
    hours = []
    for cell in cells:
        duration_h = _duration_h(cell)
        if duration_h is None:
            raise cell.error("is not hours:minutes, as the first time is")
        hours.append(duration_h)
    if keys.time_unit == "min" and all(cell.text.count(":") == 1 for cell in cells):
        return [minutes / MINUTES_PER_HOUR for minutes in hours]
    passes_a_day = unit_h in (None, 1.0) and max(hours) >= HOURS_PER_DAY
    if keys.time_unit != "h" and not passes_a_day:
        raise cells[0].error(
            "may be a time of day or a duration; add the date,"
            " or set log.time_unit to h for hours:minutes or to min for minutes:seconds"
        )
    return hours


def _timestamps(cells: list[Cell], keys: LogKeys) -> Times:
    """Read the column day first and month first. If both work, they must agree."""
    orders = (True, False) if keys.day_first is None else (keys.day_first,)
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
    return readings[0]


def _since_earliest(cells: list[Cell], stamps: list[datetime]) -> Times:
    for cell, stamp in zip(cells, stamps, strict=True):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise cell.error("and the first time do not both name a time zone; set log.zone")
    start = min(stamps)
    hours = [(stamp - start) / _HOUR for stamp in stamps]
    return Times(hours, "as dates, from the earliest", start.hour + start.minute / MINUTES_PER_HOUR)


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
    try:
        # When the clocks go back, an hour comes twice.
        candidates = [stamp.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1)]
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"log.zone={zone}: must be a name like Europe/London (row {cell.row})"
        ) from error
    if zone_name:
        candidates = [local for local in candidates if local.tzname() == zone_name]
    offsets = {local.utcoffset() for local in candidates}
    if len(offsets) != 1:
        raise cell.error(f"is no single time in log.zone={zone}; write its offset, as in +01:00")
    return stamp.replace(tzinfo=timezone(offsets.pop() or timedelta()))
