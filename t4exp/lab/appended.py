"""Refuses rows of next_doses.csv that were appended where they would give another history."""

import re
from collections.abc import Collection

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
    if has_our_columns and given.start:
        return

    spellings = set(map(spelling_of, cultures))
    body = table.sheet.rows[table.span.start + 1 :]
    rows = [row for row in body if _is_a_dose(row, spellings)]
    for lines in grouped(spelling_of(row.text(1)) for row in rows).values():
        texts = [rows[line].text(0) for line in lines]
        hours = np.array(texts, float)  # if they are ours
        has_point = np.char.find(texts, ".") > 0
        is_at_a_visit = _is_among(hours, visits_h)
        if not has_our_columns:
            cause = _OTHER_COLUMNS
            begins_with_a_dose = value_at == 0  # and then any number may stand there
            is_suspect = is_at_a_visit | (not begins_with_a_dose)
        elif unit_h == 1:
            cause = _OVERTAKES
            is_suspect = has_point & is_at_a_visit & _overtakes(hours, given)
        else:
            cause = _OTHER_UNIT
            may_be_ours = has_point | (is_at_a_visit & (unit_h < 1))
            is_respelled = np.char.endswith(texts, ".0") & ("." not in body[0].text(0))
            is_suspect = is_respelled | (may_be_ours & _is_out_of_place(hours, unit_h, visits_h))
        is_suspect &= (hours > 0) & (hours <= visits_h[-1] + 1 / SECONDS_PER_HOUR)
        if is_suspect.any():
            row = rows[lines[is_suspect.argmax()]]
            raise Cell(row.number, "column 1", row.values[0]).error(f"{cause}, {_USE_ALL_DOSES}")


def _is_among(hours: Array, visits_h: Array) -> Mask:
    return np.isin((SECONDS_PER_HOUR * hours).round(), (SECONDS_PER_HOUR * visits_h).round())


def _overtakes(hours: Array, given: Content) -> Mask:
    """Advice at an early visit replaces the rest of a schedule, but the file still has that."""
    runs_back = hours < np.maximum.accumulate(hours)
    is_newest_first = (np.diff(hours) <= 0).all()
    return runs_back & (runs_back.any() and not is_newest_first and not given.ledger.take("sort"))


def _is_out_of_place(numbers: Array, unit_h: float, visits_h: Array) -> Mask:
    """Do a culture's times run back, or are they likelier as hours than in the file's own unit?"""
    runs_back = numbers < np.maximum.accumulate(numbers)
    is_at_a_visit = _is_among(numbers, visits_h)
    if unit_h > 1:
        is_between_visits = ~_is_among(unit_h * numbers, visits_h)
        return runs_back | (unit_h * numbers > visits_h[-1]) | (is_at_a_visit & is_between_visits)
    is_near = numbers <= visits_h[-1] + 2 * np.diff(visits_h).max(initial=0.0)
    is_scheduled = np.diff(numbers, prepend=0.0) <= HOURS_PER_DAY
    is_scheduled &= numbers <= visits_h[-1] + FURTHEST_VISIT_H
    return runs_back | is_near.all() | (is_at_a_visit & (is_near | is_scheduled).all())


def _is_a_dose(row: Row, spellings: Collection[str]) -> bool:
    """Beside a name with no letter, only the point that advice writes in an hour shows it."""
    hour = r"\d+\.?\d*" if any(map(str.isalpha, row.text(1))) else r"\d+\.\d+"
    has_numbers = re.fullmatch(hour, row.text(0)) and is_number(row.text(2))
    return bool(has_numbers) and not any(row.values[3:]) and spelling_of(row.text(1)) in spellings
