"""Refuses rows of next_doses.csv that were appended to a file of another form."""

import re
from collections.abc import Collection

import numpy as np

from t4exp.lab.cells import Cell, is_number
from t4exp.lab.entries import Content
from t4exp.lab.header import AMPLITUDE
from t4exp.lab.record import grouped
from t4exp.lab.sheet import Row
from t4exp.lab.wells import spelling_of
from t4exp.settings import Array, Mask
from t4exp.units import SECONDS_PER_HOUR

_OTHER_COLUMNS = "begins a row like those of next_doses.csv; give the file its columns"
_OTHER_UNIT = "may be in hours, as in next_doses.csv; write its unit beside it, as in '6 min'"
_USE_ALL_DOSES = "or use the all_doses.csv of the last advice"


def refuse_appended(given: Content, cultures: Collection[str], visits_h: Array) -> None:
    """Refuse a row of an hour, a culture and a number, which the file would read otherwise."""
    (table,) = given.tables
    record = given.records[AMPLITUDE]
    time_at = record.time_column[0].indices[0]
    value_at = record.column[0].indices[0]
    has_our_columns = (time_at, value_at) == (0, 2) and len(set(record.column)) == 1
    unit_h = given.timeline.unit_h or 1.0
    if has_our_columns and (given.start or unit_h == 1):
        return

    spellings = set(map(spelling_of, cultures))
    body = table.sheet.rows[table.span.start + 1 :]
    rows = [row for row in body if _is_a_dose(row, spellings)]
    hours = np.array([float(row.text(0)) for row in rows])  # if they are ours
    has_point = np.array(["." in row.text(0) for row in rows], bool)
    is_at_a_visit = np.isin(
        (SECONDS_PER_HOUR * hours).round(), (SECONDS_PER_HOUR * visits_h).round()
    )
    if has_our_columns:
        may_be_ours = has_point | (is_at_a_visit & (unit_h < 1))
        is_suspect = may_be_ours & _is_out_of_place(rows, hours, unit_h, visits_h)
        if "." not in body[0].text(0):
            is_suspect |= np.array([row.text(0).endswith(".0") for row in rows], bool)
    else:
        is_suspect = is_at_a_visit | (value_at > 0)
    is_suspect &= (hours > 0) & (hours <= visits_h[-1] + 1 / SECONDS_PER_HOUR)
    if is_suspect.any():
        row = rows[is_suspect.argmax()]
        cause = _OTHER_UNIT if has_our_columns else _OTHER_COLUMNS
        raise Cell(row.number, "column 1", row.values[0]).error(f"{cause}, {_USE_ALL_DOSES}")


def _is_out_of_place(rows: list[Row], numbers: Array, unit_h: float, visits_h: Array) -> Mask:
    """In the file's own unit, does a time run back, or lie where no dose of its culture would?"""
    furthest_h = visits_h[-1] + 2 * np.diff(visits_h).max(initial=0.0)  # that a schedule reaches
    is_odd = (numbers * unit_h > visits_h[-1]) & (unit_h > 1)
    for lines in grouped(spelling_of(row.text(1)) for row in rows).values():
        own = numbers[lines]
        is_odd[lines] |= own < np.maximum.accumulate(own)
        is_odd[lines] |= unit_h < 1 and own.max() <= furthest_h
    return is_odd


def _is_a_dose(row: Row, spellings: Collection[str]) -> bool:
    """Beside a name with no letter, only the point that advice writes in an hour shows it."""
    hour = r"\d+\.?\d*" if any(map(str.isalpha, row.text(1))) else r"\d+\.\d+"
    has_numbers = re.fullmatch(hour, row.text(0)) and is_number(row.text(2))
    return bool(has_numbers) and not any(row.values[3:]) and spelling_of(row.text(1)) in spellings
