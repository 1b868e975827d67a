"""The first step: the order of a record's times, and each culture's hour 0."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Self

import numpy as np

from t4exp.lab.doses import Doses
from t4exp.lab.entries import Content
from t4exp.lab.header import AMPLITUDE, READING, REPLICATE
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import MAX_TIME_H
from t4exp.lab.record import Record
from t4exp.settings import Array, Indices
from t4exp.units import ROUNDING_H

_OVERLAP_OF_A_RESET = 3  # times; fewer may be rows that were entered late


@dataclass(frozen=True)
class Clock:
    """Where each culture's hour 0 lies on the readings' clock. Blanks have none."""

    start: datetime | None  # hour 0 of that clock, if it has timestamps
    firsts_h: dict[str, float]  # from which the hours of other files count
    zeros_h: dict[str, float]

    @classmethod
    def of(cls, data: Content, doses: Doses) -> Self:
        """Under timestamps, an earlier dose moves hour 0 of all that are first read at one time."""
        firsts_h = data.firsts_h
        start_h = data.ledger.take("start_h")
        zero_of = {first_h: first_h + (start_h or 0.0) for first_h in firsts_h.values()}
        if doses.start and start_h is None:
            for name in firsts_h.keys() & doses.by_culture.keys():
                dosed_h = doses.by_culture[name].time_h[0] + doses.ahead_h
                zero_of[firsts_h[name]] = min(zero_of[firsts_h[name]], dosed_h)
        return cls(data.start, firsts_h, {name: zero_of[own] for name, own in firsts_h.items()})

    def start_of(self, culture: str) -> datetime | None:
        """Return the moment of a culture's hour 0, where it is known."""
        return self.start and self.start + timedelta(hours=self.zeros_h[culture])

    def from_the_start(self, record: Record, ledger: Ledger) -> Record:
        """Return the entries from each culture's hour 0 on, and all those of blanks."""
        hours = record.time_h - [self.zeros_h.get(name, np.nan) for name in record.culture]
        is_early = hours < -ROUNDING_H
        is_outside = (hours > MAX_TIME_H) | (is_early & (ledger.keys.start_h is None))
        if is_outside.any():
            raise record.time_cell(is_outside.argmax()).error(
                f"must lie from 0 to {MAX_TIME_H} hours after the start; log.start_h moves it"
            )
        return ledger.without(record, is_early, "before log.start_h")[~is_early]

    def since_zero(self, readings: Record) -> Record:
        """Return one culture's readings, with their times from its hour 0."""
        hours = readings.time_h - self.zeros_h[readings.culture[0]]
        return replace(readings, time_h=np.maximum(np.round(hours, 12), 0.0))

    def doses_of(self, culture: str, doses: Doses) -> Record | None:
        """Return a culture's entries, if it has any, with their times from its hour 0."""
        if culture not in doses.by_culture:
            return None
        return doses.of(culture, self.firsts_h[culture], self.zeros_h[culture])


def check_order(data: Content) -> None:
    """Rows may be out of order. But a stretch that starts again may be a reset clock."""
    # Results that are entered late come with no amplitude.
    record = data.records.get(AMPLITUDE, data.records[READING])
    ledger = data.ledger
    headers = [column for table in data.tables for column in table.columns]
    others = set(headers) - set(data.records[READING].column)
    may_repeat = ledger.keys.sort or any(header.words & REPLICATE for header in others)
    for of_culture in record[record.has_value].by("culture").values():
        for own in of_culture.by("column").values():
            steps_h = np.diff(own.time_h)
            back = np.flatnonzero(steps_h <= 0 if data.is_export else steps_h < 0) + 1
            if not len(back):
                continue
            ledger.obey("sort")
            ledger.say("time runs back, so the rows are sorted")
            if not may_repeat and not (steps_h < 0).all():
                _refuse_step_back(own, back[0] if data.is_export else _reset(own.time_h, back))


def _reset(hours: Array, back: Indices) -> int | None:
    """The first of the steps back from which times come again that the rows before had passed."""
    is_newest_first = (np.diff(hours) <= 0).all()
    is_shuffled = len(back) > max(3, len(np.unique(hours)) / 5)
    if is_newest_first or is_shuffled:
        return None
    stretches = np.split(hours, back)
    for start, (before, after) in zip(back, pairwise(stretches), strict=True):
        overtaken = set(before[before >= after[0]])
        repeated = set(after[after <= before[-1]])
        starts_again = after[0] <= hours[0] and after[0] in overtaken
        goes_on = starts_again or len(repeated) >= _OVERLAP_OF_A_RESET
        if goes_on and len(overtaken) >= _OVERLAP_OF_A_RESET:
            return int(start)
    return None


def _refuse_step_back(series: Record, entry: int | None) -> None:
    if entry is None:
        return
    remedy = "or set log.sort=true if the rows are only out of order"
    if len(np.unique(series.time_h)) < len(series):  # Sorted, they would become replicates.
        remedy = "name the column of its cultures in log.culture, or number its replicates"
    raise series.time_cell(entry).error(
        "is not later than the time before it, and makes time run back;"
        f" mend it if the clock was reset, {remedy}"
    )
