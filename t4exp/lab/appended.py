"""Refuses rows of next_doses.csv that were appended where they would give another history."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from t4exp.lab.cells import Cell, is_number
from t4exp.lab.entries import Content
from t4exp.lab.header import AMPLITUDE
from t4exp.lab.log import FURTHEST_VISIT_H
from t4exp.lab.record import grouped
from t4exp.lab.sheet import Row
from t4exp.lab.wells import spelling_of
from t4exp.settings import Array, Mask
from t4exp.units import HOURS_PER_DAY, SECONDS_PER_HOUR

_OTHER_COLUMNS = "begins a row like those of next_doses.csv; give the file its columns"
_OTHER_UNIT = "may be in hours, as in next_doses.csv; write its unit beside it, as in '6 min'"
_OVERTAKES = (
    "comes after later doses; delete those that were not given, set log.sort=true if all were"
)
_USE_ALL_DOSES = "or use the all_doses.csv of the last advice"


def refuse_appended(given: Content, cultures: Collection[str], visits_h: Array) -> None:
    """Refuse a row of an hour, a culture and a number, which the file would read otherwise."""
    (table,) = given.tables
    record = given.records[AMPLITUDE]
    time_at = record.time_column[0].indices[0]
    value_at = record.column[0].indices[0]
    has_our_columns = (time_at, value_at) == (0, 2) and len(set(record.column)) == 1
    unit_h = given.timeline.unit_h or 1.0
    is_in_order = (np.diff(record.time_h) >= 0).all()
    if has_our_columns and (given.start or (unit_h == 1 and is_in_order)):
        return

    spellings = set(map(spelling_of, cultures))
    body = table.sheet.rows[table.span.start + 1 :]
    rows = [row for row in body if _is_a_dose(row, spellings)]
    visits_s = set((SECONDS_PER_HOUR * visits_h).round().tolist())
    for lines in grouped(spelling_of(row.text(1)) for row in rows).values():
        texts = [rows[line].text(0) for line in lines]
        own = _Times(np.array(texts, float), np.char.find(texts, ".") > 0, visits_h, visits_s)
        if not has_our_columns:
            cause = _OTHER_COLUMNS
            begins_with_a_dose = value_at == 0  # and then any number may stand there
            is_suspect = own.is_at_a_visit() | (not begins_with_a_dose)
        elif unit_h == 1:
            cause = _OVERTAKES
            is_suspect = own.overtakes()
        else:
            cause = _OTHER_UNIT
            is_respelled = np.char.endswith(texts, ".0") & ("." not in body[0].text(0))
            is_suspect = is_respelled | own.is_likelier_in_hours(unit_h)
        is_suspect &= (own.numbers > 0) & (own.numbers <= visits_h[-1] + 1 / SECONDS_PER_HOUR)
        if not is_suspect.any():
            continue
        row = rows[lines[is_suspect.argmax()]]
        if cause != _OVERTAKES or not given.ledger.take("sort"):
            raise Cell(row.number, "column 1", row.values[0]).error(f"{cause}, {_USE_ALL_DOSES}")
        given.ledger.warnings.append(
            f"row {row.number} of log.doses comes after later doses, which log.sort counts as given"
        )


class _Times(NamedTuple):
    """One culture's, in the order of its rows, beside the readings'."""

    numbers: Array
    has_point: Mask  # as advice writes an hour
    visits_h: Array
    visits_s: set[float]

    def is_at_a_visit(self, unit_h: float = 1.0) -> Mask:
        """Return which would be, in that unit."""
        seconds = (SECONDS_PER_HOUR * unit_h * self.numbers).round().tolist()
        return np.array([own in self.visits_s for own in seconds])

    def overtakes(self) -> Mask:
        """Return which may be advice that replaced the rest of a schedule, still in the file."""
        hours = self.numbers
        lasts = {hour: line for line, hour in enumerate(hours.tolist())}
        is_advised = self.has_point & np.isin(np.arange(len(hours)), list(lasts.values()))
        runs_back = hours < np.maximum.accumulate(np.where(is_advised, hours, 0.0))
        is_newest_first = (np.diff(hours) <= 0).all()
        return runs_back & self.has_point & self.is_at_a_visit() & (not is_newest_first)

    def is_likelier_in_hours(self, unit_h: float) -> Mask:
        """Return which run back, or lie better among the visits than in the file's own unit."""
        numbers = self.numbers
        last_h = self.visits_h[-1]
        runs_back = numbers < np.maximum.accumulate(numbers)
        is_at_a_visit = self.is_at_a_visit()
        if unit_h > 1:
            fits_only_so = is_at_a_visit & ~self.is_at_a_visit(unit_h)
            return self.has_point & (runs_back | (unit_h * numbers > last_h) | fits_only_so)
        is_near = numbers <= last_h + 2 * np.diff(self.visits_h).max(initial=0.0)
        is_scheduled = self.has_point & (np.diff(numbers, prepend=0.0) <= HOURS_PER_DAY)
        is_scheduled &= numbers <= last_h + FURTHEST_VISIT_H
        begins_a_schedule = self.has_point & is_at_a_visit & (is_near | is_scheduled).all()
        return begins_a_schedule | ((self.has_point | is_at_a_visit) & (runs_back | is_near.all()))


def _is_a_dose(row: Row, spellings: Collection[str]) -> bool:
    """Beside a name with no letter, only the point that advice writes in an hour shows it."""
    hour = r"\d+\.?\d*" if any(map(str.isalpha, row.text(1))) else r"\d+\.\d+"
    has_numbers = re.fullmatch(hour, row.text(0)) and is_number(row.text(2))
    return bool(has_numbers) and not any(row.values[3:]) and spelling_of(row.text(1)) in spellings
