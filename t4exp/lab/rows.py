"""Reads a table whose rows each have a time, the reading then, and the amplitude from then on."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError, nearest
from t4exp.lab.cells import EXACT, Cell, amplitude_in, marks_of, reading
from t4exp.lab.durations import Clues
from t4exp.lab.header import Header
from t4exp.lab.keys import LogKeys, listed
from t4exp.lab.log import MAX_CULTURES, MAX_TIME_H, MAX_TIMES, LabLog, Logs
from t4exp.lab.remarks import Remarks, read_remarks
from t4exp.lab.table import CONTROL, Table
from t4exp.lab.times import clues_of, read_times
from t4exp.lab.wells import well_name
from t4exp.settings import Array
from t4exp.units import HOURS_PER_DAY
from t4exp.wording import counted, first_few, first_few_and_count

_STRAY_MARKS = ".,;:?*`\0"
_OVERLAP_OF_A_RESET = 3  # times; fewer may be rows that were entered late


class _Row(NamedTuple):
    """What one row of the table says of one culture."""

    time: Cell
    amplitude: Cell
    readings: list[Cell]
    dilution: float
    medium_changed: bool


class _Reading(NamedTuple):
    time_h: float
    value: float
    bound: int


class RowReader:
    """Reads one table, and keeps count of what it leaves out."""

    def __init__(self, table: Table, amplitude_range: tuple[float, float], window_h: float) -> None:
        self._table = table
        self._window_h = window_h
        self._starts: list[datetime] = []
        self._keys = table.keys
        self._amplitude_range = amplitude_range
        self._amplitude_headers = [one.amplitude for one in table.series.values() if one.amplitude]
        self._reading_headers = [header for one in table.series.values() for header in one.readings]
        headers = [*self._amplitude_headers, *self._reading_headers]
        self._columns = {header: table.column(header) for header in headers}
        self._times = _time_cells(table)
        cells = chain(self._times, *self._columns.values())
        self._marks = marks_of((cell.value for cell in cells), self._keys.decimal)
        self._counts: Counter[str] = Counter()
        self._time_form = ""
        self._first_backward_row: int | None = None

    def read(self) -> Logs:
        """Return all cultures. Their amplitudes are NaN if the table has none."""
        moments = self._moments()
        if not any(moments):
            raise InputError("has a header but no rows")
        used = {*self._table.time, *self._columns}
        remarks = read_remarks(self._table, used, moments, self._marks)
        if len(self._table.series) > 1 and any(remarks.cultures):
            raise InputError(
                "has cultures both in columns and in rows;"
                " choose one with log.reading and log.amplitude"
            )

        rows = self._rows_by_culture(moments, remarks)
        clues = clues_of(self._table.time[0], self._keys, self._window_h)
        may_repeat = self._keys.sort or remarks.has_replicate_column
        cultures = {
            name: self._culture(name, own_rows, clues, may_repeat)
            for name, own_rows in self._chosen(rows).items()
        }
        return Logs(
            cultures,
            reading_unit=_one_unit(self._reading_headers, "reading"),
            amplitude_unit=_one_unit(self._amplitude_headers, "amplitude"),
            account=self._account(cultures, remarks),
            start=self._starts[0] if len(set(self._starts)) == 1 else None,
        )

    def _moments(self) -> list[str]:
        """Each row's time as text: "?" if it has data but no time, and "" if it has no data."""
        moments = []
        for time, *others in zip(self._times, *self._columns.values(), strict=True):
            has_data = any(cell.text for cell in others)
            moments.append(time.text or ("?" if has_data else ""))
        return moments

    def _rows_by_culture(self, moments: list[str], remarks: Remarks) -> dict[str, list[_Row]]:
        rows: dict[str, list[_Row]] = defaultdict(list)
        for index, time in enumerate(self._times):
            if not moments[index] and not remarks.medium_changed[index]:
                self._table.comments.append(time.row)
                continue
            for name, series in self._table.series.items():
                amplitude = time.holding("")
                if series.amplitude:
                    amplitude = self._columns[series.amplitude][index]
                readings = []
                if not remarks.excluded[index]:
                    readings = [self._columns[header][index] for header in series.readings]
                dilution = remarks.dilutions[index]
                row = _Row(time, amplitude, readings, dilution, remarks.medium_changed[index])
                rows[name or remarks.cultures[index]].append(row)
        return rows

    def _chosen(self, rows: dict[str, list[_Row]]) -> dict[str, list[_Row]]:
        chosen = {name: rows[name] for name in chosen_cultures(rows, self._keys)}
        self._counts["cultures left out by log.only"] = len(rows) - len(chosen)
        return chosen

    def _culture(self, name: str, rows: list[_Row], clues: Clues, may_repeat: bool) -> LabLog:
        times = read_times([row.time for row in rows], clues, self._marks, self._keys)
        self._starts += [times.start] if times.start else []
        self._time_form = times.form
        start_h = self._keys.start_h or 0
        hours = np.round(np.subtract(times.hours, start_h), 12)
        self._check_order(rows, hours, may_repeat)
        has_none = all(row.amplitude.is_missing for row in rows)
        is_control = bool(self._amplitude_headers and CONTROL.fullmatch(name)) and has_none
        self._counts["control cultures with no amplitude, taken as 0"] += int(is_control)
        is_blank = well_name(name) in map(well_name, listed(self._keys.blanks))

        course = _Course(needs_amplitudes=self._table.needs_amplitude and not is_blank)
        for time_h, row in zip(hours.tolist(), rows, strict=True):
            if time_h < 0 and self._keys.start_h is not None:
                self._counts["rows before log.start_h left out"] += 1
                continue
            if not 0 <= time_h <= MAX_TIME_H:
                raise row.time.error(
                    f"must lie from 0 to {MAX_TIME_H} hours after the start;"
                    " log.start_h moves the start"
                )
            amplitude = (
                0.0
                if is_control
                else amplitude_in(row.amplitude, self._marks, *self._amplitude_range)
            )
            course.add_amplitude(time_h, amplitude, row.amplitude)
            course.readings += self._readings(time_h, row)
            if row.medium_changed:
                course.medium_changes_h.add(time_h)

        if times.clock_h is None:
            return course.log(clock_h=None)
        return course.log((times.clock_h + start_h) % HOURS_PER_DAY)

    def _readings(self, time_h: float, row: _Row) -> Iterator[_Reading]:
        for cell in row.readings:
            value, bound = reading(cell, self._marks)
            if cell.is_out_of_range:
                self._counts["readings out of range with no number, taken as missing"] += 1
            else:
                self._counts["readings missing"] += int(math.isnan(value))
            self._counts["readings that are bounds"] += int(bound != EXACT)
            if not math.isnan(value):
                yield _Reading(time_h, value * row.dilution, bound)

    def _check_order(self, rows: list[_Row], hours: Array, may_repeat: bool) -> None:
        """Rows may be out of order. But a stretch that starts again may be a reset clock."""
        backward = np.flatnonzero(np.diff(hours) < 0) + 1
        is_newest_first = (np.diff(hours) <= 0).all()
        if len(backward) == 0 or is_newest_first:
            return
        if self._first_backward_row is None:
            self._first_backward_row = rows[backward[0]].time.row
        is_shuffled = len(backward) > max(3, len(set(hours)) / 5)
        if may_repeat or is_shuffled:
            return
        for start, stop in pairwise([*backward, len(hours)]):
            if _looks_like_a_reset(rows, hours, start, stop):
                raise rows[start].time.error(
                    "makes time run back; mend it if the clock was reset,"
                    " name the cultures' column in log.culture,"
                    " or set log.sort=true if the rows are only out of order"
                )

    def _account(self, cultures: dict[str, LabLog], remarks: Remarks) -> str:
        table = self._table
        readings = sum(len(log.readings) for log in cultures.values())
        which = "" if "" in cultures else f" ({first_few(cultures, 12)})"
        parts = [f"{counted(len(cultures), 'culture')}{which} with {readings:,} readings"]
        if table.sheet.name:
            parts.append(f"from the sheet '{table.sheet.name}'")
        parts.append(f"time from {first_few_and_count(table.time, 4)}, {self._time_form}")
        if self._amplitude_headers:
            parts.append(f"amplitude from {first_few_and_count(self._amplitude_headers, 4)}")

        source = first_few_and_count(self._reading_headers, 4)
        if len(self._reading_headers) > len(table.series):
            source += " as replicates"
        parts.append(
            f"reading from {source}, in {self._reading_headers[0].unit or 'no stated unit'}"
        )

        parts += remarks.account
        if self._first_backward_row is not None:
            parts.append(
                f"time runs back at row {self._first_backward_row}, so the rows are sorted"
            )
        parts += [f"{what}: {count}" for what, count in self._counts.items() if count]
        if table.header_index:
            parts.append(f"left out {table.header_index} rows above the header")
        if table.comments:
            parts.append(f"left out rows {first_few(sorted(table.comments), 20)} as comments")
        return f"Read {'; '.join(parts)}."


@dataclass
class _Course:
    """One culture's rows as they are gathered, in any order."""

    needs_amplitudes: bool
    amplitude_cells: dict[float, Cell] = field(default_factory=dict)  # the first of each hour
    amplitudes: dict[float, float] = field(default_factory=dict)
    readings: list[_Reading] = field(default_factory=list)
    medium_changes_h: set[float] = field(default_factory=set)

    def add_amplitude(self, time_h: float, amplitude: float, cell: Cell) -> None:
        self.amplitude_cells.setdefault(time_h, cell)
        if math.isnan(amplitude):
            return
        earlier = self.amplitudes.setdefault(time_h, amplitude)
        if earlier != amplitude:
            raise cell.error(
                f"differs from the amplitude of an earlier row at hour {time_h:g};"
                " if they are two cultures, name their column in log.culture"
            )

    def log(self, clock_h: float | None) -> LabLog:
        times_h = sorted(self.amplitude_cells)
        if not 0 < len(times_h) <= MAX_TIMES:
            raise InputError(
                f"a culture must have from 1 to the limit of {MAX_TIMES:,} distinct times"
            )
        unfilled_h = [time_h for time_h in times_h[:-1] if time_h not in self.amplitudes]
        if unfilled_h and self.needs_amplitudes:
            cell = self.amplitude_cells[unfilled_h[0]]
            raise cell.error("gives no amplitude; write 0 for none, or repeat one that is held")
        hours, values, bounds = np.array(sorted(self.readings)).reshape(-1, 3).T
        return LabLog(
            times_h=np.array(times_h),
            amplitudes=np.array([self.amplitudes.get(time_h, np.nan) for time_h in times_h]),
            readings=values,
            reading_at=np.asarray(np.searchsorted(times_h, hours)),
            bounds=bounds.astype(int),
            medium_changes_h=tuple(sorted(self.medium_changes_h)),
            clock_h=clock_h,
        )


def _looks_like_a_reset(rows: list[_Row], hours: Array, start: int, stop: int) -> bool:
    """Do the rows from `start` give amplitudes for hours that the rows before have passed?"""
    stimulated = [hours[i] for i in range(start, stop) if not rows[i].amplitude.is_missing]
    repeated = {hour for hour in stimulated if hour <= hours[start - 1]}
    overtaken = {hour for hour in hours[:start] if hour >= hours[start]}
    starts_again = bool(repeated) and hours[start] <= hours[0] and hours[start] in overtaken
    if len(overtaken) < _OVERLAP_OF_A_RESET:
        return False
    return len(repeated) >= _OVERLAP_OF_A_RESET or starts_again


def chosen_cultures(names: Collection[str], keys: LogKeys) -> list[str]:
    """Return the cultures of log.only, or else all; and with them the blanks."""
    _refuse_near_twins(names)
    by_well = {well_name(name): name for name in names}
    chosen = []
    for key in ("only", "blanks"):
        for name in listed(getattr(keys, key)):
            if name not in names and well_name(name) not in by_well:
                known = first_few(filter(None, names), 40) or "none, as log.culture names no column"
                raise InputError(
                    f"log.{key}={name}: its cultures are {known}{nearest(name, names)}"
                )
            chosen.append(name if name in names else by_well[well_name(name)])
    chosen = list(dict.fromkeys(chosen)) if keys.only else list(names)
    if len(chosen) > MAX_CULTURES:
        raise InputError(f"has more than the limit of {MAX_CULTURES:,} cultures")
    return chosen


def _refuse_near_twins(names: Iterable[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        twin = spellings.setdefault(name.casefold().strip(_STRAY_MARKS), name)
        if twin != name:
            raise InputError(
                f"the cultures {twin!r} and {name!r} differ only in case or a stray mark;"
                " rename one"
            )


def _one_unit(headers: list[Header], key: str) -> str:
    units = {header.unit.casefold(): header.unit for header in headers if header.unit}
    if len(units) > 1:
        raise InputError(
            f"its {key}s are in {' and '.join(units.values())};"
            f" convert them, or choose with log.{key}"
        )
    return next(iter(units.values()), "")


def _time_cells(table: Table) -> list[Cell]:
    """One value a row, from a time column or from a date column and a time-of-day column."""
    if len(table.time) == 1:
        return table.column(table.time[0])
    days, clocks = map(table.column, table.time)
    return [_date_with_time(day, clock) for day, clock in zip(days, clocks, strict=True)]


def _date_with_time(day: Cell, clock: Cell) -> Cell:
    if not day.text and not clock.text:
        return day
    if not day.text or not clock.text:
        lone = day if day.text else clock
        raise lone.error("needs both a date and a time of day")
    date = day.value.date() if isinstance(day.value, datetime) else day.text
    return day.holding(f"{date} {clock.text}")
