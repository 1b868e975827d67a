"""The one reader of lab logs: the time, the reading then, and the amplitude from then on."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, decimal_marks, hours, number
from t4exp.lab.header import Layout, find_layout
from t4exp.lab.sheet import UNCLOSED_QUOTE, open_sheets
from t4exp.settings import Array, Indices

MAX_TIME_H = 2000
MAX_TIMES = 2500


@dataclass(frozen=True)
class LabLog:
    times_h: Array  # distinct and increasing
    amplitudes: Array  # one for each time; the last may be NaN
    readings: Array  # all that are not missing, in order of time
    reading_at: Indices  # the index in times_h of each

    def stimulation(self) -> tuple[Array, Array]:
        """When the amplitude changes, in seconds, and to what. Before the log it was 0."""
        changes_s, amplitudes = 3600 * self.times_h, np.nan_to_num(self.amplitudes)
        if changes_s[0] > 0:
            changes_s, amplitudes = np.append(0.0, changes_s), np.append(0.0, amplitudes)
        changed = np.diff(amplitudes, prepend=np.nan) != 0
        return changes_s[changed], amplitudes[changed]


def read_log(path: str | Path, amplitude_max: float) -> LabLog:
    try:
        return _parse(find_layout(open_sheets(Path(path).expanduser())), amplitude_max)
    except InputError as error:
        raise InputError(f"data={path}: {error}") from error


def _parse(layout: Layout, amplitude_max: float) -> LabLog:
    rows = _data_rows(layout)
    if not rows:
        raise InputError("has a header but no rows")
    marks = decimal_marks(cell for row in rows for cell in row)
    times_h = np.round(hours([row[0] for row in rows], layout.unit_h, marks), 12)

    amplitudes: dict[float, float] = {}
    first_cell: dict[float, Cell] = {}
    readings = []
    for time_h, (time, cell, *replicates) in zip(times_h, rows, strict=True):
        if not 0 <= time_h <= MAX_TIME_H:
            raise time.error(f"must lie from 0 to {MAX_TIME_H} hours after the start")
        first_cell.setdefault(time_h, cell)
        if not np.isnan(amplitude := number(cell, marks)):
            if not 0 <= amplitude <= amplitude_max:
                cause = "is negative" if amplitude < 0 else "is above actuator.amplitude_max"
                raise cell.error(f"{cause}; it must be from 0 to {amplitude_max:g}")
            if amplitudes.setdefault(time_h, amplitude) != amplitude:
                raise cell.error(f"differs from the amplitude of an earlier row at hour {time_h:g}")
        readings += [(time_h, number(replicate, marks)) for replicate in replicates]

    distinct_h = np.unique(times_h)
    if len(distinct_h) > MAX_TIMES:
        raise InputError(f"has more than the limit of {MAX_TIMES:,} distinct times")
    for time_h in distinct_h[:-1]:
        if time_h not in amplitudes:
            raise first_cell[time_h].error("gives no amplitude; write 0, or repeat the last one")
    present = np.array(sorted(pair for pair in readings if not np.isnan(pair[1]))).reshape(-1, 2)
    applied = np.array([amplitudes.get(time_h, np.nan) for time_h in distinct_h])
    return LabLog(distinct_h, applied, present[:, 1], np.searchsorted(distinct_h, present[:, 0]))


def _data_rows(layout: Layout) -> list[list[Cell]]:
    """For each row that has any: its time, its amplitude and its readings."""
    names, rows = layout.names, []
    width = max(i for i, name in enumerate(names) if name not in (None, "")) + 1
    for row_number, values in layout.sheet.rows[layout.header_index + 1 :]:
        if values == [UNCLOSED_QUOTE]:
            raise InputError(f"row {row_number}: a quotation mark is opened and not closed")
        if values == names or (str(values[0]).startswith("#") and str(values[0]).upper() != "#N/A"):
            continue
        surplus = [Cell(row_number, "past the last column", value) for value in values[width:]]
        if layout.sheet.delimiter == "," and surplus and surplus[0].is_number:
            raise surplus[0].error("has no header; is a decimal comma splitting a number?")
        padded = [*values, *[None] * len(names)]
        time = Cell(
            row_number,
            str(names[layout.time[0]]).strip(),
            _joined([padded[i] for i in layout.time]),
        )
        others = [layout.amplitude, *layout.readings]
        cells = [time, *(Cell(row_number, str(names[i]).strip(), padded[i]) for i in others)]
        if any(cell.text for cell in cells):
            rows.append(cells)
    return rows


def _joined(parts: list[Any]) -> Any:
    """One value from a time column, or from a date column and a time-of-day column."""
    if len(parts) == 1:
        return parts[0]
    day, clock = parts
    if day in (None, "") or clock in (None, ""):
        return None
    return f"{day.date() if isinstance(day, datetime) else day} {clock}"
