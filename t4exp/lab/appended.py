"""Refuses rows of next_doses.csv that were appended to a file of another form."""

import re
from collections.abc import Collection

from t4exp.lab.cells import Cell, is_number
from t4exp.lab.entries import Content
from t4exp.lab.header import AMPLITUDE
from t4exp.lab.sheet import Row
from t4exp.lab.wells import spelling_of
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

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
    first, *others = table.sheet.rows[table.span.start + 1 :]
    rows = [row for row in others if _is_a_dose(row, spellings)]
    numbers = [float(row.text(0)) for row in rows]
    visits_s = set((SECONDS_PER_HOUR * visits_h).round().tolist())
    unit_h = given.time_unit_h or 1.0
    all_are_early = max(numbers, default=0.0) <= visits_h[-1]
    highest: dict[str, float] = {}  # of each culture so far
    for row, number in zip(rows, numbers, strict=True):
        highest[row.text(1)] = max(number, highest.get(row.text(1), 0.0))
        if not 0 < number <= visits_h[-1] + 1 / SECONDS_PER_HOUR:
            continue
        cell = Cell(row.number, "column 1", row.values[0])
        is_at_a_visit = round(SECONDS_PER_HOUR * number) in visits_s
        if not is_alike and (is_at_a_visit or value_at):
            raise cell.error(
                "begins a row like those of next_doses.csv, whose columns differ from these;"
                f" give the file its columns, {_USE_ALL_DOSES}"
            )
        runs_back = number < highest[row.text(1)]
        is_implausible = all_are_early if unit_h < 1 else number * unit_h > visits_h[-1]
        is_respelled = cell.text.endswith(".0") and "." not in first.text(0)
        may_be_ours = is_alike and (is_at_a_visit or "." in cell.text)
        if may_be_ours and (runs_back or is_implausible or is_respelled):
            raise cell.error(
                "may be in hours, as next_doses.csv has it; write its true unit beside it,"
                f" as in '6 h' or '6 min', {_USE_ALL_DOSES}"
            )


def _is_a_dose(row: Row, spellings: Collection[str]) -> bool:
    has_three_cells = len(row.values) == 3 or (len(row.values) > 3 and not any(row.values[3:]))
    has_numbers = re.fullmatch(r"\d+\.?\d*", row.text(0)) and is_number(row.text(2))
    return bool(has_three_cells and has_numbers) and spelling_of(row.text(1)) in spellings
