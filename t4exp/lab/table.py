"""A table as columns of cells, however it lies in its sheet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from t4exp.lab.cells import Cell, clean
from t4exp.lab.header import Header
from t4exp.lab.sheet import Row, Sheet
from t4exp.settings import Array, Indices, Mask

TIME = "time"  # heads the times that the file does not
HEADER_ROWS = 6  # that may stand between a header and its first line


@dataclass(eq=False)
class Column(Header):
    """A header, and a cell for each of the table's lines."""

    values: list[Any]
    rows: Indices  # of each cell in the file, from 1; or 0 for one that it lacks
    indices: Indices  # of each cell in its row

    @classmethod
    def of(cls, header: str, rows: Sequence[Row], indices: Sequence[int] | int) -> Self:
        """Return the cells at these indices in these rows."""
        at = np.broadcast_to(indices, len(rows))
        numbers = np.array([row.number for row in rows], int)
        return cls(header, list(map(Row.at, rows, at.tolist())), numbers, at)

    def __getitem__(self, lines: Indices) -> Self:
        values = [self.values[line] for line in lines.tolist()]
        return replace(self, values=values, rows=self.rows[lines], indices=self.indices[lines])

    def emptied(self, is_emptied: Mask) -> Self:
        """Return the column with nothing in these lines."""
        pairs = zip(self.values, is_emptied, strict=True)
        return replace(self, values=[None if empty else value for value, empty in pairs])

    @cached_property
    def texts(self) -> list[str]:
        """Each cell's."""
        return list(map(clean, self.values))

    def cell(self, line: int | np.integer) -> Cell:
        """Return one cell, which knows its place."""
        return Cell(int(self.rows[line]), self.text, self.values[line])

    def read(self, meaning_of: Callable[[Cell], Any]) -> Array:
        """Return what each cell means. Equal cells are read once."""
        meanings: dict[Any, Any] = {}
        for line, value in enumerate(self.values):
            if value not in meanings:
                meanings[value] = meaning_of(self.cell(line))
        return np.array([meanings[value] for value in self.values])


def any_filled(columns: Sequence[Column]) -> Mask:
    """Return the lines in which one of these has something."""
    return np.any([np.array(column.texts, object) != "" for column in columns], axis=0)


@dataclass(frozen=True, eq=False)
class Table:
    """One channel of one plate, or a whole log."""

    sheet: Sheet
    columns: list[Column]
    span: range  # among the sheet's rows
    heads: Sequence[Column]  # the cells that name its columns and lines
    title: str = ""
    plate: str = ""
    asides: Sequence[Column] = ()  # that run across its lines, and are left out
    is_of_grids: bool = False  # each under its time

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def __getitem__(self, lines: Indices) -> Self:
        return replace(self, columns=[column[lines] for column in self.columns])

    @property
    def label(self) -> str:
        """What log.channel may name."""
        return "/".join(filter(None, (self.plate, self.title)))

    @property
    def wells(self) -> list[Column]:
        """The columns that are headed as wells."""
        return [column for column in self.columns if column.well]


def cells_of(row: Row, count: int | None = None) -> Column:
    """Return a row's first cells, or all."""
    indices = range(len(row.values))[:count]
    return Column.of("", [row] * len(indices), indices)
