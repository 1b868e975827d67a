"""The names of a plate's wells, and tables that are laid out as a plate."""

import re
import string
from collections.abc import Sequence

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, clean
from t4exp.lab.sheet import Row

_WELL = re.compile(r"(A[A-F]|[A-Z])[ _-]?0?([1-9]|[1-3]\d|4[0-8])", re.IGNORECASE)
ROW_LETTERS = [*string.ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]


def place_of(name: str) -> tuple[int, int] | None:
    """Return a well's row and column, both from 0; or None if the name is no well's."""
    match = _WELL.fullmatch(name)
    return (ROW_LETTERS.index(match[1].upper()), int(match[2]) - 1) if match else None


def well_name(name: str) -> str:
    """Return A1 for a01. Any other name stays as it is."""
    place = place_of(name)
    return f"{ROW_LETTERS[place[0]]}{place[1] + 1}" if place else name


def numbered_columns(texts: Sequence[str]) -> list[dict[int, int]]:
    """Return each run of cells such as 1, 2, 3: for each cell's index, its plate's column."""
    runs: list[dict[int, int]] = []
    for index, text in enumerate(texts):
        if not re.fullmatch(r"\d\d?(\.0)?", text):
            continue
        column = int(float(text))
        if runs and runs[-1].get(index - 1) == column - 1:
            runs[-1][index] = column
        else:
            runs.append({index: column})
    return [run for run in runs if len(run) > 1 and min(run.values()) > 0]


def plate_below(rows: Sequence[Row], header_index: int) -> dict[str, Cell]:
    """Return each well's cell, where a row of column numbers heads rows that begin with letters."""
    runs = numbered_columns([clean(value) for value in rows[header_index].values])
    if len(runs) != 1 or min(runs[0]) == 0:
        return {}
    cells = {}
    for number, values in rows[header_index + 1 : header_index + 1 + len(ROW_LETTERS)]:
        letter = cell_at(Row(number, values), min(runs[0]) - 1).text.upper()
        if letter not in ROW_LETTERS:
            break
        for index, column in runs[0].items():
            well = f"{letter}{column}"
            if well in cells:
                raise InputError(f"row {number}: the plate has the row {letter} twice")
            cells[well] = cell_at(Row(number, values), index, well)
    return cells


def cell_at(row: Row, index: int, column: str = "") -> Cell:
    """Return one of a row's cells. It is empty past the row's end."""
    value = row.values[index] if index < len(row.values) else None
    return Cell(row.number, column or f"column {index + 1}", value)
