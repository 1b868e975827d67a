"""The one reader of lab logs: the time, the reading then, and the amplitude from then on."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError, nearest
from t4exp.lab.cells import EXACT, Cell, decimal_marks, number, reading
from t4exp.lab.header import Header
from t4exp.lab.keys import LogKeys, listed
from t4exp.lab.remarks import read_remarks
from t4exp.lab.sheet import open_sheets
from t4exp.lab.table import CONTROL, Names, Series, Table, find_table
from t4exp.lab.times import UNITS_H, Times, read_times
from t4exp.settings import Array, Indices

MAX_TIME_H = 2000
MAX_TIMES = 2500
MAX_CULTURES = 1536

_STRAY_MARKS = ".,;:?*`\0"


@dataclass(frozen=True)
class LabLog:
    """Of one culture."""

    times_h: Array  # distinct and increasing
    amplitudes: Array  # one for each time; the last may be NaN
    readings: Array  # all that are not missing, in order of time
    reading_at: Indices  # the index in times_h of each
    bounds: Indices  # for each reading: BELOW, EXACT or ABOVE
    medium_changes_h: tuple[float, ...] = ()  # each just after that time's readings
    clock_h: float | None = None  # the time of day of hour 0, where the log tells

    def stimulation(self) -> tuple[Array, Array]:
        """Each time in seconds, from 0, and the amplitude from then on. Before the log it was 0."""
        changes_s, amplitudes = 3600 * self.times_h, np.nan_to_num(self.amplitudes)
        if changes_s[0] > 0:
            return np.append(0.0, changes_s), np.append(0.0, amplitudes)
        return changes_s, amplitudes


@dataclass(frozen=True)
class Logs:
    cultures: dict[str, LabLog]  # a log that names none has one, called ""
    reading_unit: str
    amplitude_unit: str
    account: str  # what was understood, and what was left out


class _Row(NamedTuple):
    time: Cell
    amplitude: Cell
    readings: list[Cell]
    factor: float
    medium_changed: bool


@dataclass
class _Reader:
    keys: LogKeys
    amplitude_max: float
    marks: set[str] = field(default_factory=set)
    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    time_form: str = ""

    def read(self, table: Table) -> Logs:
        keys, series = self.keys, table.series
        amplitudes = [s.amplitude for s in series.values() if s.amplitude]
        readings = [header for s in series.values() for header in s.readings]
        columns = {header: table.column(header) for header in (*amplitudes, *readings)}
        times = _joined(table)
        has_data = [
            any(cell.text for cell in row) for row in zip(times, *columns.values(), strict=True)
        ]
        if not any(has_data):
            raise InputError("has a header but no rows")
        cells = (cell for column in (times, *columns.values()) for cell in column)
        self.marks = (
            {"." if keys.decimal == "point" else ","} if keys.decimal else decimal_marks(cells)
        )
        moments = [
            (cell.text or "?") * filled for cell, filled in zip(times, has_data, strict=True)
        ]
        remarks = read_remarks(table, {*table.time, *columns}, moments, self.marks)
        if len(series) > 1 and any(remarks.cultures):
            raise InputError(
                "has cultures both in columns and in rows; choose one with log.reading and"
                " log.amplitude"
            )

        rows: dict[str, list[_Row]] = defaultdict(list)
        for index, time in enumerate(times):
            if not (has_data[index] or remarks.medium_changed[index]):
                table.comments.append(time.row)
                continue
            for name, own in series.items():
                amplitude = columns[own.amplitude][index] if own.amplitude else time.holding("")
                values = (
                    [] if remarks.excluded[index] else [columns[h][index] for h in own.readings]
                )
                row = _Row(
                    time, amplitude, values, remarks.factors[index], remarks.medium_changed[index]
                )
                rows[name or remarks.cultures[index]].append(row)
        unit_h = UNITS_H[keys.time_unit] if keys.time_unit else table.time[0].unit_h
        if table.time[0].unit_h not in (None, unit_h):
            raise InputError(
                f"log.time_unit={keys.time_unit}: the header {table.time[0]} says otherwise"
            )
        may_repeat = keys.sort or remarks.has_replicate_column
        cultures = {
            name: self._culture(name, own, unit_h, may_repeat)
            for name, own in self._chosen(rows).items()
        }
        return Logs(
            cultures,
            reading_unit=_one_unit(readings, "reading"),
            amplitude_unit=_one_unit(amplitudes, "amplitude"),
            account=self._account(table, series, cultures, remarks.account),
        )

    def _chosen(self, rows: dict[str, list[_Row]]) -> dict[str, list[_Row]]:
        spellings: dict[str, str] = {}
        for name in rows:
            twin = spellings.setdefault(name.casefold().strip(_STRAY_MARKS), name)
            if twin != name:
                raise InputError(
                    f"the cultures {twin!r} and {name!r} differ only in case or a stray mark;"
                    " rename one"
                )
        for name in listed(self.keys.only):
            if name not in rows:
                known = ", ".join(list(rows)[:40]) or "none, as log.culture names no column"
                raise InputError(f"log.only={name}: its cultures are {known}{nearest(name, rows)}")
        chosen = {name: rows[name] for name in listed(self.keys.only)} or rows
        if len(chosen) > MAX_CULTURES:
            raise InputError(f"has more than the limit of {MAX_CULTURES:,} cultures")
        self.counts["cultures left out by log.only"] = len(rows) - len(chosen)
        return chosen

    def _culture(
        self, name: str, rows: list[_Row], unit_h: float | None, may_repeat: bool
    ) -> LabLog:
        times = read_times([row.time for row in rows], unit_h, self.marks, self.keys)
        self.time_form = times.form
        hours = np.round(np.subtract(times.hours, self.keys.start_h or 0), 12)
        self._check_order(rows, hours, may_repeat)
        is_control = CONTROL.fullmatch(name) and all(row.amplitude.is_missing for row in rows)
        self.counts["control cultures with no amplitude, taken as 0"] += bool(is_control)

        amplitudes: dict[float, float] = {}
        first_cell: dict[float, Cell] = {}
        readings, changes_h = [], set()
        for time_h, row in zip(hours.tolist(), rows, strict=True):
            if time_h < 0 and self.keys.start_h is not None:
                self.counts["rows before log.start_h left out"] += 1
                continue
            if not 0 <= time_h <= MAX_TIME_H:
                raise row.time.error(
                    f"must lie from 0 to {MAX_TIME_H} hours after the start; log.start_h"
                    " moves the start"
                )
            first_cell.setdefault(time_h, row.amplitude)
            amplitude = 0.0 if is_control else self._amplitude(row.amplitude)
            if not math.isnan(amplitude) and amplitudes.setdefault(time_h, amplitude) != amplitude:
                raise row.amplitude.error(
                    f"differs from the amplitude of an earlier row at hour {time_h:g}; if"
                    " they are two"
                    " cultures, name their column in log.culture"
                )
            changes_h |= {time_h} if row.medium_changed else set()
            for cell in row.readings:
                value, bound = reading(cell, self.marks)
                kind = (
                    "readings out of range with no number, taken as missing"
                    if cell.is_out_of_range
                    else "readings missing"
                )
                self.counts[kind] += math.isnan(value)
                self.counts["readings that are bounds"] += bound != EXACT
                readings += [] if math.isnan(value) else [(time_h, value * row.factor, bound)]
        return _assembled(
            first_cell, amplitudes, readings, sorted(changes_h), times, self.keys.start_h or 0
        )

    def _amplitude(self, cell: Cell) -> float:
        amplitude = 0.0 if cell.text.casefold() == "off" else number(cell, self.marks)
        if amplitude < 0 or amplitude > self.amplitude_max:
            cause = "is negative" if amplitude < 0 else "is above actuator.amplitude_max"
            raise cell.error(f"{cause}; it must be from 0 to {self.amplitude_max:g}")
        return amplitude

    def _check_order(self, rows: list[_Row], hours: Array, may_repeat: bool) -> None:
        """Rows may be out of order. But a stretch that starts again may be a reset clock."""
        backward = np.flatnonzero(np.diff(hours) < 0) + 1
        if not len(backward) or (np.diff(hours) <= 0).all():
            return
        self.notes += [
            f"time runs back at row {rows[backward[0]].time.row}, so the rows are sorted"
        ] * (not self.notes)
        if may_repeat or len(backward) > max(3, len(set(hours)) / 5):
            return
        for start, stop in zip(backward, [*backward[1:], len(hours)], strict=True):
            stimulated = [hours[i] for i in range(start, stop) if not rows[i].amplitude.is_missing]
            repeated = {hour for hour in stimulated if hour <= hours[start - 1]}
            overtaken = set(hours[:start][hours[:start] >= hours[start]])
            restarts = bool(repeated) and hours[start] <= hours[0] and hours[start] in overtaken
            if len(overtaken) >= 3 and (len(repeated) >= 3 or restarts):
                raise rows[start].time.error(
                    "makes time run back; mend it if the clock was reset, name the"
                    " cultures' column in"
                    " log.culture, or set log.sort=true if the rows are only out of order"
                )

    def _account(
        self,
        table: Table,
        series: dict[str, Series],
        cultures: dict[str, LabLog],
        remarks: list[str],
    ) -> str:
        def shown(headers: list[Header]) -> str:
            return ", ".join(map(str, headers[:4])) + f" and {len(headers) - 4} more" * (
                len(headers) > 4
            )

        readings = [header for own in series.values() for header in own.readings]
        names, left_out = list(cultures), sorted(table.comments)
        which = f" ({', '.join(names[:12])}{', …' * (len(names) > 12)})" if names[0] else ""
        parts = [
            f"{len(names)} culture{'s' * (len(names) > 1)}{which} with"
            f" {sum(len(c.readings) for c in cultures.values()):,} readings",
            *[f"from the sheet '{table.sheet.name}'"] * bool(table.sheet.name),
            f"time from {shown(table.time)}, {self.time_form}",
            f"amplitude from {shown([own.amplitude for own in series.values() if own.amplitude])}",
            f"reading from {shown(readings)}{' as replicates' * (len(readings) > len(series))},"
            f" in {readings[0].unit or 'no stated unit'}",
            *remarks,
            *self.notes,
            *(f"{what}: {count}" for what, count in self.counts.items() if count),
            *[f"left out {table.header_index} rows above the header"] * bool(table.header_index),
            *[
                "left out rows"
                f" {', '.join(map(str, left_out[:20]))}{', …' * (len(left_out) > 20)} as comments"
            ]
            * bool(left_out),
        ]
        return f"Read {'; '.join(parts)}."


def read_logs(
    path: str | Path, amplitude_max: float, keys: LogKeys | None = None, names: Names | None = None
) -> Logs:
    keys = keys or LogKeys()
    try:
        table = find_table(open_sheets(Path(path).expanduser()), keys, names or Names())
        return _Reader(keys, amplitude_max).read(table)
    except InputError as error:
        raise InputError(f"data={path}: {error}") from error


def _assembled(
    first_cell: dict[float, Cell],
    amplitudes: dict[float, float],
    readings: list[tuple[float, float, int]],
    changes_h: list[float],
    times: Times,
    start_h: float,
) -> LabLog:
    distinct_h = np.array(sorted(first_cell))
    if not 0 < len(distinct_h) <= MAX_TIMES:
        raise InputError(f"a culture must have from 1 to the limit of {MAX_TIMES:,} distinct times")
    applied = np.array([amplitudes.get(time_h, np.nan) for time_h in distinct_h])
    for time_h in distinct_h[:-1][np.isnan(applied[:-1])]:
        raise first_cell[time_h].error("gives no amplitude; write 0, or repeat the last one")
    hours, values, bounds = np.array(sorted(readings)).reshape(-1, 3).T
    clock_h = None if times.clock_h is None else (times.clock_h + start_h) % 24
    return LabLog(
        distinct_h,
        applied,
        values,
        np.asarray(np.searchsorted(distinct_h, hours)),
        bounds.astype(int),
        tuple(changes_h),
        clock_h,
    )


def _one_unit(headers: list[Header], key: str) -> str:
    units = {header.unit.casefold(): header.unit for header in headers if header.unit}
    if len(units) > 1:
        raise InputError(
            f"its {key}s are in {' and '.join(units.values())}; convert them, or choose"
            f" with log.{key}"
        )
    return next(iter(units.values()), "")


def _joined(table: Table) -> list[Cell]:
    """One value a row, from a time column or from a date column and a time-of-day column."""
    days, *clocks = map(table.column, table.time)
    if not clocks:
        return days
    for day, clock in zip(days, clocks[0], strict=True):
        if bool(day.text) != bool(clock.text):
            raise (day if day.text else clock).error("needs both a date and a time of day")
    return [
        day.holding(
            f"{day.value.date() if isinstance(day.value, datetime) else day.text} {clock.text}"
        )
        if day.text
        else day
        for day, clock in zip(days, clocks[0], strict=True)
    ]
