"""The record: one long table of time, culture, channel and value, whatever form its file had."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from t4exp.lab.cells import EXACT, Cell
from t4exp.lab.table import Column
from t4exp.settings import Array, Indices, Mask


@dataclass(frozen=True)
class Record:
    """Each field has an element for each entry. One whose value is NaN is still a time."""

    time_h: Array  # on its file's clock
    culture: Array
    channel: Array  # the plant's name for it, or "" where there is one
    value: Array
    bound: Indices  # BELOW, EXACT or ABOVE
    # What its line says beside it:
    dilution: Array
    is_excluded: Mask
    medium_changed: Mask
    # Its place: the Columns of its value and of its time, and its line in them.
    column: Array
    time_column: Array
    line: Indices

    @classmethod
    def of_lines(cls, times_h: Array, cultures: Sequence[str], times: Column) -> Self:
        """Return an entry for each line of a table, with no value and no remark."""
        count = len(times_h)
        return cls(
            time_h=times_h,
            culture=np.array(cultures, object),
            channel=_repeated("", count),
            value=np.full(count, np.nan),
            bound=np.full(count, EXACT),
            dilution=np.ones(count),
            is_excluded=np.zeros(count, bool),
            medium_changed=np.zeros(count, bool),
            column=_repeated(times, count),
            time_column=_repeated(times, count),
            line=np.arange(count),
        )

    def of_series(self, column: Column, culture: str, channel: str) -> Self:
        """Return these lines as the entries of a column, which a culture may head."""
        cultures = np.array([whose(owner, culture) for owner in self.culture], object)
        channels = _repeated(channel, len(self))
        return replace(
            self, culture=cultures, channel=channels, column=_repeated(column, len(self))
        )

    @classmethod
    def joined(cls, records: Sequence[Self]) -> Self:
        """Return the entries of all, in order."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(own, name) for own in records]) for name in names))

    def __len__(self) -> int:
        return len(self.time_h)

    def __getitem__(self, kept: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[kept] for field in fields(self)))

    @property
    def has_value(self) -> Mask:
        """For each entry."""
        return ~np.isnan(self.value)

    @property
    def rows(self) -> list[int]:
        """Each entry's row in its file."""
        return [own.rows[line] for own, line in zip(self.column, self.line, strict=True)]

    def with_values(self, values: Array) -> Self:
        """Return the same entries with other values."""
        return replace(self, value=values)

    def by(self, field: str) -> dict[Any, Self]:
        """Return the entries of each culture, channel or column."""
        return {key: self[lines] for key, lines in grouped(getattr(self, field)).items()}

    def cell(self, entry: int | np.integer) -> Cell:
        """Return the cell of an entry's value."""
        return self.column[entry].cell(self.line[entry])

    def time_cell(self, entry: int | np.integer) -> Cell:
        """Return the cell of an entry's time."""
        return self.time_column[entry].cell(self.line[entry])


def whose(of_line: str, of_column: str) -> str:
    """Return the culture of a cell. If both name one, the line names its plate."""
    return f"{of_line}_{of_column}" if of_line and of_column else of_line or of_column


def _repeated(value: object, count: int) -> Array:
    values = np.empty(count, object)
    values.fill(value)
    return values


def mean_by(groups: Indices, values: Array) -> Array:
    """Return the mean of each group. Those are numbered from 0, and none is empty."""
    return np.bincount(groups, values) / np.bincount(groups)


def grouped(labels: Iterable[Any]) -> dict[Any, Indices]:
    """Return where each label stands, in the order in which they first come."""
    places = defaultdict(list)
    for place, label in enumerate(labels):
        places[label].append(place)
    return {label: np.array(own) for label, own in places.items()}
