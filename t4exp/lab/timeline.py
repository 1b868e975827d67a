"""Puts all the columns of times in one file on one clock."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from t4exp.lab.cells import Marks
from t4exp.lab.durations import Clues
from t4exp.lab.header import READING, UNITS_H
from t4exp.lab.keys import LogKeys
from t4exp.lab.ledger import Ledger
from t4exp.lab.record import grouped
from t4exp.lab.roles import Roles
from t4exp.lab.table import Column
from t4exp.lab.times import Times, clues_of, kind_of_time, read_times
from t4exp.settings import Array


@dataclass
class Timeline:
    """The first times that are read set its hour 0."""

    window_h: float
    ledger: Ledger
    unit_h: float | None = None  # of a time that is a plain number
    _first: Times | None = None

    @property
    def start(self) -> datetime | None:
        """Hour 0, if the file has timestamps."""
        return self._first.start if self._first else None

    @property
    def starts(self) -> set[datetime | None]:
        """All that it may be: dates within one day do not show which is the month."""
        return {self.start, (self._first and self._first.swapped_start) or self.start}

    def hours(self, time: Column, owners: list[str], roles: Roles, marks: Marks) -> Array:
        """Return each line's. `owners` has each line's culture."""
        keys = roles.keys
        if roles.kind != READING and time.unit_h:  # log.time_unit is the readings' own.
            keys = keys.without("time_unit")
        clues = clues_of(time, keys, self.window_h)._replace(is_elapsed=not roles.amplitudes)
        if roles.table.sheet.rows[0].text(0).startswith("##BLOCKS") and not keys.time_unit:
            clues = clues._replace(unit_h=UNITS_H["min"])  # SoftMax Pro writes 0:30 for 30 s.
        self.unit_h = clues.unit_h

        # Dates explain each other, but durations only by their order within a culture.
        if roles.kind != READING or kind_of_time(time.texts[0]) == "date":
            owners = [""] * len(owners)
        hours = np.zeros(len(owners))
        known: dict[tuple[object, ...], Array] = {}  # A plate's wells share their times.
        for lines in grouped(owners).values():
            own = time[lines]
            cells = tuple(own.values)
            if cells not in known:
                known[cells] = self._read(own, clues, marks, keys)
            hours[lines] = known[cells]
        for key in ("zone", "day_first") if self.start else ("time_unit",):
            if key in keys.given:
                self.ledger.obey(key)
        return hours

    def _read(self, time: Column, clues: Clues, marks: Marks, keys: LogKeys) -> Array:
        cells = {value: time.cell(lines[0]) for value, lines in grouped(time.values).items()}
        found = read_times(list(cells.values()), clues, marks, keys)
        self.ledger.say(f"time from {time}, {found.form}")
        self._first = self._first or found
        if not are_comparable(found.start, self.start):
            raise time.cell(0).error("differs from the first time in its kind, or in naming a zone")
        hour_of = dict(zip(cells, found.hours, strict=True))
        hours = np.array([hour_of[value] for value in time.values])
        return hours + hours_between(self.start, found.start)


def are_comparable(one: datetime | None, other: datetime | None) -> bool:
    """Return whether two clocks both have timestamps or neither has, and likewise zones."""
    if one and other:
        return bool(one.tzinfo) == bool(other.tzinfo)
    return one is other


def hours_between(earlier: datetime | None, later: datetime | None) -> float:
    """Return those between the starts of two clocks; or 0, unless both have timestamps."""
    return (later - earlier) / timedelta(hours=1) if earlier and later else 0.0
