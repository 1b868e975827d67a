"""What each culture was given: from a log's own amplitudes or from log.doses, as one history."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import product

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.appended import refuse_appended
from t4exp.lab.entries import Content
from t4exp.lab.header import AMPLITUDE, READING
from t4exp.lab.record import Record
from t4exp.lab.timeline import are_comparable, hours_between
from t4exp.lab.wells import CONTROL, culture_named, place_of
from t4exp.settings import Array, Indices
from t4exp.units import HOURS_PER_DAY, SECONDS_PER_HOUR
from t4exp.wording import first_few, first_few_and_count

SAME_TIME_H = 1 / SECONDS_PER_HOUR  # A dose this near to a reading was given with it.
SAME_START_H = 0.25  # An instrument reads a whole plate within this.
_SWAPPED_DATE_H = 600  # by which a date moves at least, if its day and month are swapped
_TYPED_TOLERANCE = 5e-3  # of an amplitude that was copied into a log with fewer digits


@dataclass(frozen=True)
class Doses:
    """Each culture's entries in order of time, on their own file's clock. Targets are alike."""

    by_culture: dict[str, Record]
    unit: str = ""
    start: datetime | None = None  # hour 0 of that clock, if it has timestamps
    ahead_h: float = 0.0  # and by how much that is after the readings' own
    may_be_swapped: bool = False  # Its dates do not show whether the day comes first.

    @property
    def inputs(self) -> list[str]:
        """The channels."""
        return list(dict.fromkeys(name for own in self.by_culture.values() for name in own.channel))

    def of(self, culture: str, first_h: float, zero_h: float) -> Record:
        """Return a culture's, from `zero_h` on the readings' clock. Hours count from `first_h`."""
        own = self.by_culture[culture]
        shift_h = (self.ahead_h if self.start else first_h) - zero_h
        return replace(own, time_h=np.round(own.time_h + shift_h, 12))


def own_doses(data: Content) -> Doses:
    """Return those beside a log's readings."""
    if AMPLITUDE not in data.records:
        if data.needs.for_a_model and data.ledger.keys.doses is None:
            raise InputError(
                "has no column amplitude; name it in log.amplitude, or their file in log.doses"
            )
        return Doses({})
    readings = data.records[READING].by("culture")
    found = data.records[AMPLITUDE].by("culture")
    by_culture = {}
    for name in data.firsts_h:
        own = found.get(name, readings[name])
        if CONTROL.fullmatch(name) and not (name in found and own.has_value.any()):
            data.ledger.count("control cultures with no amplitude, taken as 0")
            own = own.with_values(np.zeros(len(own)))
        remedy = "if they are two cultures, name their column in log.culture"
        by_culture[name] = _in_order(own, remedy)
    return Doses(by_culture, data.units[AMPLITUDE], data.start, 0.0, len(data.timeline.starts) > 1)


def given_doses(given: Content, data: Content, own: Doses) -> Doses:
    """Return those of log.doses, with which the log's `own` must agree."""
    firsts_h = data.firsts_h
    readings = data.records[READING]
    visits_h = readings.time_h - [firsts_h.get(name, 0.0) for name in readings.culture]
    refuse_appended(given, data.ledger.cultures, np.unique(visits_h))
    doses = placed(given, data)
    are_amounts = data.needs.bolus_h > 0
    data.ledger.say("each is given once" if are_amounts else "each holds until the next")
    record = given.records[AMPLITUDE]
    data.ledger.count("empty cells among the doses", ~record.has_value & ~record.medium_changed)
    dosed = {name for name, one in doses.by_culture.items() if np.nan_to_num(one.value).any()}
    dosed_blanks = [name for name in data.blanks if name in dosed]
    if dosed_blanks:
        data.ledger.say(f"left out the doses of the blanks {first_few(dosed_blanks, 12)}")
    if not doses.start and np.ptp([*firsts_h.values()] or [0]) > SAME_START_H:
        data.ledger.warnings.append(
            "the cultures are first read at different times, and the hours of log.doses count from"
            " each one's first; timestamps there would leave no doubt"
        )
    for name in own.by_culture.keys() & doses.by_culture.keys():
        _require_agreement(own.by_culture[name], doses.of(name, firsts_h[name], 0.0), are_amounts)
    return replace(doses, unit=doses.unit or own.unit)


def placed(given: Content, data: Content) -> Doses:
    """Return the entries of log.doses or log.targets by the readings' cultures, or refuse them."""
    record = given.records[given.kind]
    is_excluded = record.is_excluded & record.has_value
    if is_excluded.any():
        remedy = "delete its row, or name that column in log.ignore"
        raise record.cell(is_excluded.argmax()).error(f"is marked as excluded; {remedy}")
    if not record.has_value.any():
        raise InputError(f"holds no {given.kind}")

    cultures = data.ledger.cultures
    found = record.by("culture")
    is_only_one = list(cultures) == [""] and len(found.keys() - {""}) == 1
    parts = defaultdict(list)
    for name, own in found.items():
        is_for_all = not name or is_only_one
        for culture in cultures if is_for_all else [culture_named(name, cultures) or name]:
            parts[culture].append(own)
    if parts.keys().isdisjoint(cultures):
        theirs = first_few(cultures, 8) or "one with no name"
        raise InputError(f"has the cultures {first_few(found, 8)}, but the readings have {theirs}")
    strangers = {name: own[0] for name, own in parts.items() if name not in cultures}
    _name_strangers(strangers, given)
    joined = {name: Record.joined(own) for name, own in parts.items()}
    by_culture = {
        name: _in_order(own, "keep the one that was given")
        for name, own in joined.items()
        if own.has_value.any()
    }

    doses = Doses(by_culture, given.units[given.kind])
    if not given.start:
        return doses
    if not are_comparable(data.start, given.start):
        raise InputError(
            "has timestamps, but the readings have none, or only one file names its zone;"
            " set log.zone, or give its times in hours, as time_h"
        )
    ahead_h = hours_between(data.start, given.start)
    if abs(ahead_h) > HOURS_PER_DAY:
        _refuse_swapped(given, data, ahead_h)
    if ahead_h < -_SWAPPED_DATE_H:
        data.ledger.warnings.append(
            f"the {given.kind}s begin {-ahead_h:,.0f} h before the readings,"
            f" on {given.start:%d %B}; check the dates of both files"
        )
    may_be_swapped = len(given.timeline.starts) > 1 and len(data.timeline.starts) > 1
    return replace(doses, start=given.start, ahead_h=ahead_h, may_be_swapped=may_be_swapped)


def _refuse_swapped(given: Content, data: Content, ahead_h: float) -> None:
    """Would the two files run together if a date in doubt were read the other way?"""
    last_h = data.records[READING].time_h.max() + HOURS_PER_DAY
    for starts in product(data.timeline.starts, given.timeline.starts):
        otherwise_h = hours_between(*starts)
        if otherwise_h != ahead_h and -_SWAPPED_DATE_H < otherwise_h <= last_h:
            raise InputError(
                f"begins {abs(ahead_h):,.0f} h {'before' if ahead_h < 0 else 'after'} the readings"
                " do, unless day and month are swapped; set log.day_first to true or false"
            )


def nearest_among(hours: Array, times_h: Array) -> tuple[Indices, Array]:
    """Return the index of the nearest of some increasing times to each hour, and its distance."""
    places = np.searchsorted((times_h[1:] + times_h[:-1]) / 2, hours)
    return places, np.abs(times_h[places] - hours)


def in_force(doses: Record, times_h: Array, are_amounts: bool, slack_h: float = 0.0) -> Array:
    """Return one input at these times. An amount is given once; any other holds, from 0 on."""
    if are_amounts:
        places, distances_h = nearest_among(doses.time_h, times_h)
        return np.bincount(places, doses.value * (distances_h <= slack_h), len(times_h)) + 0.0
    return np.append(0.0, doses.value)[np.searchsorted(doses.time_h, times_h + slack_h, "right")]


def _name_strangers(strangers: Mapping[str, Record], given: Content) -> None:
    """A plate's doses may cover, from their start, wells that were not read. Others are slips."""
    ledger = given.ledger
    first_h = given.records[given.kind].time_h.min()
    unread = []
    for name, own in strangers.items():
        ignored = culture_named(name, ledger.keys.names("ignore"))
        if ignored:
            ledger.obey("ignore", ignored)
        elif not place_of(name) or own.time_h.min() > first_h:
            remedy = "mend the name, or list it in log.ignore"
            raise own.cell(0).error(f"is for {name}, which has no readings; {remedy}")
        elif own.has_value.any():
            unread.append(name)
    if unread:
        what = "doses" if given.kind == AMPLITUDE else "targets"
        wells = first_few_and_count(unread, 100)
        ledger.warnings.append(
            f"these wells have {what} but no readings, and are left out: {wells}"
        )


def _in_order(record: Record, remedy: str) -> Record:
    """One entry for each time and channel. A row that stands twice is still one dose."""
    record = replace(record, time_h=np.round(record.time_h, 12))
    channels = np.zeros(len(record), int)
    for number, name in enumerate(dict.fromkeys(record.channel)):
        channels[record.channel == name] = number
    order = np.lexsort((~record.has_value, channels, record.time_h))
    record = record[order]
    is_again = np.append(False, (np.diff(record.time_h) == 0) & (np.diff(channels[order]) == 0))
    differs = is_again & record.has_value & (record.value != np.roll(record.value, 1))
    if differs.any():
        entry = differs.argmax()
        whose = record.culture[entry] or "the culture"
        raise record.cell(entry).error(
            f"differs from an earlier value of {whose} at hour {record.time_h[entry]:g}; {remedy}"
        )
    changed = np.isin(record.time_h, record.time_h[record.medium_changed])
    return replace(record, medium_changed=changed)[~is_again]


def _require_agreement(logged: Record, doses: Record, are_amounts: bool) -> None:
    """The log's last amplitude may have been written before the advice."""
    past = logged[logged.has_value & (logged.time_h < logged.time_h[-1])]
    for channel, own in past.by("channel").items():
        of_input = doses[doses.has_value & (doses.channel == channel)]
        given = in_force(of_input, own.time_h, are_amounts, SAME_TIME_H)
        differs = ~np.isclose(given, own.value, rtol=_TYPED_TOLERANCE)
        if differs.any():
            raise own.cell(differs.argmax()).error(
                f"in the log differs from {given[differs.argmax()]:g} here;"
                " mend one, or name the log's column in log.ignore"
            )
