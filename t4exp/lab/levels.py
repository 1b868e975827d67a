"""Reads a table of a level over time, such as a target."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, Marks, marks_of, number
from t4exp.lab.sheet import Row, open_sheets
from t4exp.world.schedule import MAX_TARGET

_TIME = "time_h"


def read_levels(path: Path, names: Sequence[str]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the hours and the levels. Those are in the first of these columns that it has."""
    header, *rows = _table_in(path, names)
    titles = _titles(header)
    name = next(name for name in names if name in titles)
    if titles.count(_TIME) > 1 or titles.count(name) > 1:
        raise InputError(f"row {header.number}: names {_TIME} or {name} twice")
    if not rows:
        raise InputError("has no rows below its header")
    for row in rows:
        if any(row.texts[len(titles) :]):
            raise InputError(f"row {row.number}: has more cells than the header")

    time_cells = [Cell(row.number, _TIME, row.at(titles.index(_TIME))) for row in rows]
    level_cells = [Cell(row.number, name, row.at(titles.index(name))) for row in rows]
    marks = marks_of(cell.value for cell in [*time_cells, *level_cells])
    hours = tuple(_value(cell, marks) for cell in time_cells)
    levels = tuple(_value(cell, marks) for cell in level_cells)
    _check_order(time_cells, hours)
    return hours, levels


def _table_in(path: Path, names: Sequence[str]) -> list[Row]:
    """The header and the rows below it, but for comments."""
    tables = []
    for sheet in open_sheets(path):
        rows = [row for row in sheet.rows if any(row.texts) and not _is_remark(row)]
        titles = _titles(rows[0]) if rows else []
        if _TIME in titles and not set(titles).isdisjoint(names):
            tables.append(rows)
    if not tables:
        raise InputError(f"its first row must name the columns {_TIME} and {' or '.join(names)}")
    if len(tables) > 1:
        raise InputError("has several sheets with such a table; keep one")
    return tables[0]


def _is_remark(row: Row) -> bool:
    return row.is_comment() or row.text(0).startswith("sep=")


def _titles(header: Row) -> list[str]:
    titles = [text.casefold() for text in header.texts]
    while titles and not titles[-1]:
        titles.pop()
    return titles


def _value(cell: Cell, marks: Marks) -> float:
    value = number(cell, marks, remedy="write it like the others, or add a decimal digit")
    if math.isnan(value):
        raise cell.error("has no value; give one, or delete the row")
    if abs(value) > MAX_TARGET:
        raise cell.error(f"passes the limit of {MAX_TARGET:g}")
    return value


def _check_order(cells: list[Cell], hours: tuple[float, ...]) -> None:
    if hours[0] > 0:
        raise cells[0].error("is the first hour, which must not be later than 0")
    for cell, (earlier, later) in zip(cells[1:], pairwise(hours), strict=True):
        if later < earlier:
            raise cell.error("is earlier than the hour before it")
    for cell, first, third in zip(cells[2:], hours, hours[2:], strict=False):
        if first == third:
            raise cell.error("stands three times; a jump takes two rows")
