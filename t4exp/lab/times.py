"""Reads times from cells, the same on every machine."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from dateutil import parser

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, number
from t4exp.lab.keys import LogKeys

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
}
_ZONES_H |= {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AEST": 10, "AEDT": 11}
_ZONES_H |= {"EST": -5, "EDT": -4, "MDT": -6, "PST": -8, "PDT": -7, "NZST": 12, "NZDT": 13}
_OFFSET = re.compile(r"(.*?) ?\(?(?:GMT|UTC) ?([+-])(\d{1,2}):?(\d\d)?\)?( \(.*\))?", re.IGNORECASE)
_ZONE_NAME = re.compile(r"(.*\d:\d\d.*?) \(?((?![AP]M\b)[A-Z]{1,5})\)?( \d{4})?")
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
_WITH_UNIT = re.compile(r"([+-]?[\d.,]+) ?([a-z]+)|(d|day) ?([\d.,]+)")
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)


@dataclass(frozen=True)
class Times:
    hours: list[float]
    form: str  # for the account of what was read
    clock_h: float | None = None  # the time of day of hour 0, for timestamps


def read_times(cells: list[Cell], unit_h: float | None, marks: set[str], keys: LogKeys) -> Times:
    """Elapsed hours. Timestamps count from the earliest."""
    for cell in cells:
        if cell.is_missing:
            raise cell.error("gives no time")
    if cells[0].is_number or _with_unit(cells[0]):
        hours = [_elapsed_h(cell, unit_h, marks) for cell in cells]
        if cells[0].text[0].isalpha() and min(hours) > 0 and keys.start_h is None:
            raise cells[0].error("may count days from 0 or from 1; set log.start_h to 0 or 24")
        return Times(hours, f"in {_unit_name(unit_h)}" if unit_h else "each with its unit")
    if _duration_h(cells[0]) is not None:
        return Times(_durations_h(cells, unit_h, keys), "as durations")
    return _timestamps(cells, keys)


def _unit_name(unit_h: float) -> str:
    return {1.0: "hours", 24.0: "days", 1 / 60: "minutes"}.get(unit_h, "seconds")


def _with_unit(cell: Cell) -> tuple[str, float] | None:
    match = _WITH_UNIT.fullmatch(cell.text.casefold())
    unit_h = UNITS_H.get(match[2] or match[3]) if match else None
    return (match[1] or match[4], unit_h) if match and unit_h else None


def _elapsed_h(cell: Cell, unit_h: float | None, marks: set[str]) -> float:
    if own := _with_unit(cell):
        return number(cell.holding(own[0]), marks) * own[1]
    value = number(cell, marks)
    if unit_h is None and value:
        raise cell.error("has no unit; set log.time_unit to s, min, h or d")
    return value * (unit_h or 1.0)


def _duration_h(cell: Cell) -> float | None:
    if isinstance(cell.value, timedelta):
        return cell.value / timedelta(hours=1)
    match = _DURATION.fullmatch(cell.text)
    return int(match[1]) + int(match[2]) / 60 + int(match[3] or 0) / 3600 if match else None


def _durations_h(cells: list[Cell], unit_h: float | None, keys: LogKeys) -> list[float]:
    found = []
    for cell in cells:
        if (elapsed := _duration_h(cell)) is None:
            raise cell.error("is not hours:minutes, as the first time is")
        found.append(elapsed)
    if keys.time_unit == "min" and all(cell.text.count(":") == 1 for cell in cells):
        return [elapsed / 60 for elapsed in found]
    if keys.time_unit != "h" and (unit_h not in (None, 1.0) or max(found) < 24):
        raise cells[0].error(
            "may be a time of day or a duration; add the date, or set log.time_unit to h for"
            " hours:minutes or to min for minutes:seconds"
        )
    return found


def _timestamps(cells: list[Cell], keys: LogKeys) -> Times:
    """Read the column day first and month first. If both work, they must agree."""
    readings, failures = [], []
    for day_first in (True, False) if keys.day_first is None else (keys.day_first,):
        try:
            stamps = [_timestamp(cell, day_first, keys.zone) for cell in cells]
        except InputError as error:
            failures.append(error)
            continue
        for cell, stamp in zip(cells, stamps, strict=True):
            if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
                raise cell.error("and the first time do not both name a time zone; set log.zone")
        start = min(stamps)
        hours = [(stamp - start) / timedelta(hours=1) for stamp in stamps]
        readings.append(Times(hours, "as dates, from the earliest", start.hour + start.minute / 60))
    if not readings:
        raise max(failures, key=lambda error: int(re.findall(r"\d+", str(error))[0]))
    for cell, *both in zip(cells, *(times.hours for times in readings), strict=True):
        if both[0] != both[-1]:
            raise cell.error("leaves day and month unclear; set log.day_first to true or false")
    return readings[0]


def _timestamp(cell: Cell, day_first: bool, zone: str | None) -> datetime:
    if isinstance(cell.value, date):
        stamp = (
            cell.value if isinstance(cell.value, datetime) else datetime.combine(cell.value, time())
        )
        return _placed(cell, stamp, zone, "")
    text, offset, name = cell.text, None, ""
    if match := _OFFSET.fullmatch(text):  # dateutil would reverse the sign of GMT+0200.
        minutes = (60 * int(match[3]) + int(match[4] or 0)) * (1 if match[2] == "+" else -1)
        if abs(minutes) > 14 * 60:
            raise cell.error("has an offset that no time zone has")
        text, offset = match[1], timezone(timedelta(minutes=minutes))
    elif match := _ZONE_NAME.fullmatch(text):
        text, name = match[1] + (match[3] or ""), match[2]
        offset = timezone(timedelta(hours=_ZONES_H[name])) if name in _ZONES_H else None
    stamp = _parsed(cell, text, day_first)
    return _placed(cell, stamp.replace(tzinfo=stamp.tzinfo or offset), zone, name)


def _parsed(cell: Cell, text: str, day_first: bool) -> datetime:
    def offset_only(name: str | None, offset_s: int | None) -> tzinfo | None:
        if name and (offset_s != 0 or name not in ("UTC", "GMT", "Z")):
            raise ValueError(name)
        return None if offset_s is None else timezone(timedelta(seconds=offset_s))

    is_unclear = re.match(r"(?:[^\W\d]+,? )?(\d{1,2})[./-](\d{1,2})[./-]\d", text)
    no_time = "is neither a number nor a whole date and time; log.time names the time's column"
    try:
        if re.match(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.+Z-]*)?\Z", text):
            return datetime.fromisoformat(text)
        # dateutil fills in what is absent, so two different fillings reveal a partial date.
        stamp, other = (
            parser.parse(
                text, default=filling, dayfirst=bool(is_unclear) and day_first, tzinfos=offset_only
            )
            for filling in (datetime(2004, 1, 1), datetime(2008, 3, 2))
        )
    except (ValueError, OverflowError) as error:
        raise cell.error(no_time) from error
    if stamp != other:
        raise cell.error(no_time)
    if is_unclear and stamp.day != int(is_unclear[1 if day_first else 2]):
        raise cell.error("orders day and month differently from the rows above")
    return stamp


def _placed(cell: Cell, stamp: datetime, zone: str | None, name: str) -> datetime:
    """With its offset from log.zone, unless it has one of its own."""
    if stamp.tzinfo or not (zone or name):
        return stamp
    if zone is None:
        raise cell.error(
            f"names the zone {name}, which may mean several; set log.zone, as in Europe/London"
        )
    try:
        both = [stamp.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1)]
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"log.zone={zone}: must be a name like Europe/London (row {cell.row})"
        ) from error
    offsets = {local.utcoffset() for local in both if not name or local.tzname() == name}
    if len(offsets) != 1:
        raise cell.error(f"is no single time in log.zone={zone}; write its offset, as in +01:00")
    return (
        stamp.replace(tzinfo=timezone(offset))
        if (offset := offsets.pop())
        else stamp.replace(tzinfo=UTC)
    )
