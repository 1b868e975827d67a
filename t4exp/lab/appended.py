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
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

_OTHER_COLUMNS = "begins a row like those of next_doses.csv; give the file its columns"
_OTHER_UNIT = "may be in hours, as in next_doses.csv; write its unit beside it, as in '6 min'"
_USE_ALL_DOSES = "or use the all_doses.csv of the last advice"


def refuse_appended(given: Content, cultures: Collection[str], visits_h: Array) -> None:
    """Refuse a row of an hour, a culture and a number, which the file would read otherwise."""
    (table,) = given.tables
    record = given.records[AMPLITUDE]
    time_at, value_at = (own[0].indices[0] for own in (record.time_column, record.column))
    is_alike = (time_at, value_at) == (0, 2) and len(set(record.column)) == 1
    if is_alike and (given.start or given.time_unit_h in (None, 1.0)):
        return
    spellings = set(map(spelling_of, cultures))
    body = table.sheet.rows[table.span.start + 1 :]
    rows = [row for row in body if _is_a_dose(row, spellings)]
    visits_s = set((SECONDS_PER_HOUR * visits_h).round().tolist())
    unit_h = given.time_unit_h or 1.0
    furthest_h = visits_h[-1] + 2 * np.diff(visits_h).max(initial=0.0)  # that a schedule reaches
    for lines in grouped(spelling_of(row.text(1)) for row in rows).values():
        numbers = np.array([float(rows[line].text(0)) for line in lines])
        runs_back = numbers < np.maximum.accumulate(numbers)
        is_implausible = (
            numbers.max() <= furthest_h if unit_h < 1 else numbers * unit_h > visits_h[-1]
        )
        is_odd = runs_back | is_implausible
        for k in np.flatnonzero((numbers > 0) & (numbers <= visits_h[-1] + 1 / SECONDS_PER_HOUR)):
            row = rows[lines[k]]
            cell = Cell(row.number, "column 1", row.values[0])
            is_at_a_visit = round(SECONDS_PER_HOUR * numbers[k]) in visits_s
            if not is_alike and (is_at_a_visit or value_at):
                raise cell.error(f"{_OTHER_COLUMNS}, {_USE_ALL_DOSES}")
            may_be_ours = "." in cell.text or (is_at_a_visit and unit_h < 1)
            is_respelled = cell.text.endswith(".0") and "." not in body[0].text(0)
            if is_alike and may_be_ours and (is_odd[k] or is_respelled):
                raise cell.error(f"{_OTHER_UNIT}, {_USE_ALL_DOSES}")


def _is_a_dose(row: Row, spellings: Collection[str]) -> bool:
    """Beside a name with no letter, only the point that advice writes in an hour shows it."""
    hour = r"\d+\.?\d*" if any(map(str.isalpha, row.text(1))) else r"\d+\.\d+"
    has_numbers = re.fullmatch(hour, row.text(0)) and is_number(row.text(2))
    return bool(has_numbers) and not any(row.values[3:]) and spelling_of(row.text(1)) in spellings
