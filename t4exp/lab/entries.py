"""Turns the cells of a table into the entries of a record, and does nothing else to them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import EXACT, Cell, Marks, amplitude_in, is_marked, marks_of, number, reading
from t4exp.lab.header import AMPLITUDE, READING, REPLICATE, TARGET, UNITS_H
from t4exp.lab.ledger import Ledger
from t4exp.lab.lines import chosen_cultures, keep_entries, names_in
from t4exp.lab.record import Record, grouped
from t4exp.lab.remarks import EXCLUDE, dilution_in, medium_changes_in, refuse_if_it_matters
from t4exp.lab.roles import Roles, Series, joined_time
from t4exp.lab.table import Column
from t4exp.lab.times import clues_of, holds_clock, read_times
from t4exp.lab.wells import culture_named
from t4exp.settings import Array
from t4exp.units import HOURS_PER_DAY
from t4exp.wording import first_few_and_count


class Needs(NamedTuple):
    """What the reader is told of the plant, its actuator and the study."""

    amplitude_max: float = math.inf
    inputs: Sequence[str] = ()  # The plant's names may head columns, beside the usual words.
    outputs: Sequence[str] = ()
    window_h: float = 0.0
    for_a_model: bool = True  # which needs amplitudes, and takes only so many times
    amplitude_min: float = 0.0
    bolus_h: float = 0.0  # how long one lasts, if the amplitudes are amounts

    @property
    def names(self) -> Mapping[str, Sequence[str]]:
        """The plant's own for each kind of value."""
        return {READING: self.outputs, AMPLITUDE: self.inputs, TARGET: ()}


class _Remark(NamedTuple):
    """A column that fills a field of the record, for one culture or for all."""

    column: Column
    culture: str
    field: str
    values: Array


@dataclass
class Content:
    """What a file holds, as its tables are added."""

    kind: str
    needs: Needs
    ledger: Ledger
    records: dict[str, Record] = field(default_factory=dict)  # by the kind of their values
    units: dict[str, str] = field(default_factory=dict)  # likewise
    cultures: dict[str, None] = field(default_factory=dict)  # with those that keys leave out
    time_unit_h: float | None = None  # of a time that is a plain number
    is_export: bool = False  # An instrument wrote it, in order.
    has_replicates: bool = False  # by a column that numbers them
    _starts: list[datetime | None] = field(default_factory=list)

    @property
    def start(self) -> datetime | None:
        """Hour 0 of its clock, if it has timestamps."""
        return self._starts[0] if self._starts else None

    @property
    def blanks(self) -> list[str]:
        """The cultures of log.blanks."""
        names = self.ledger.keys.names("blanks")
        return list(dict.fromkeys(culture_named(name, self.cultures) or "" for name in names))

    @cached_property
    def firsts_h(self) -> dict[str, float]:
        """Where each culture's hours begin: at its first timestamp, or else at 0. No blank's do."""
        record = self.records[READING]
        blanks = self.blanks
        places = {name: own for name, own in grouped(record.culture).items() if name not in blanks}
        return {
            name: record.time_h[own].min() if self.start else 0.0 for name, own in places.items()
        }

    def add(self, roles: Roles, channel: str = "") -> None:
        """Take in a table, whose readings are of the plant's `channel` if that is given."""
        labels = keep_entries(roles)
        values, chosen = self._chosen(roles, labels)
        owners = names_in(labels, len(roles.table))
        by_kind = {AMPLITUDE: _of_each_culture(roles.amplitudes, values), self.kind: values}
        times = {series: roles.time_columns(series) for series in chain(*by_kind.values())}
        read = {*(series.column for series in times), *chain(*times.values())}
        marks = self._marks(roles, [*read, *roles.named("dilution")])
        lines = {own: self._lines(own, owners, roles, marks) for own in set(times.values())}
        remarks = self._remarks(roles, {*read, *labels}, owners, marks)

        for kind, own in by_kind.items():
            parts = []
            for series in own:
                entries = _with_remarks(lines[times[series]], remarks, series.culture)
                value, bound = self._values(series.column, kind, marks, bool(roles.times))
                of_channel = series.channel or (channel if kind == READING else "")
                entries = entries.of_series(series.culture, of_channel, series.column, value, bound)
                parts.append(entries[[name in chosen for name in entries.culture]])
            if parts:
                earlier = [self.records[kind]] if kind in self.records else []
                self.records[kind] = Record.joined([*earlier, *parts])
                self._note_columns(kind, own)
        if labels:
            self.ledger.say(f"cultures from {' with '.join(map(str, labels))}")
        self.is_export = len(roles.table.wells) > 1 and not roles.amplitudes
        self.ledger.use(roles.table, {*read, *labels, *(remark.column for remark in remarks)})

    def _chosen(self, roles: Roles, labels: Sequence[Column]) -> tuple[list[Series], set[str]]:
        """The series and cultures that the keys keep. The others' lines are taken out."""
        owners = names_in(labels, len(roles.table))
        pairs = [(owner, series) for owner in dict.fromkeys(owners) for series in roles.values]
        names = {pair: "_".join(filter(None, (pair[0], pair[1].culture))) for pair in pairs}
        self.cultures |= dict.fromkeys(names.values())
        if self.kind != READING:
            return roles.values, set(self.cultures)
        chosen = chosen_cultures(self.cultures, self.ledger)
        kept = set(chain.from_iterable(pair for pair in pairs if names[pair] in chosen))
        is_kept = np.array([owner in kept for owner in owners])
        self.ledger.keep_lines(roles.table, is_kept, "of those")
        return [series for series in roles.values if series in kept], chosen

    def _marks(self, roles: Roles, columns: Sequence[Column]) -> Marks:
        """log.decimal is the readings' own, and holds for another file only if that shows none."""
        values = set(chain.from_iterable(column.values for column in columns))
        declared = self.ledger.keys.decimal
        if declared and self.kind != READING:
            is_impossible = declared == "comma" and roles.table.sheet.delimiter == ","
            declared = None if is_impossible or marks_of(values).decimal else declared
        if declared:
            self.ledger.obey("decimal")
        return marks_of(values, declared)

    def _lines(
        self, times: Sequence[Column], owners: list[str], roles: Roles, marks: Marks
    ) -> Record:
        """An entry for each line, with its time on the file's one clock, and no value yet."""
        hours = np.zeros(len(owners))
        if not times:
            return Record.of_lines(hours, owners, roles.values[0].column)
        time = joined_time(times)
        keys = self.ledger.keys
        if self.kind != READING and time.unit_h:  # log.time_unit is the readings' own.
            keys = keys.model_copy(update={"time_unit": None})
        clues = clues_of(time, keys, self.needs.window_h)._replace(is_elapsed=not roles.amplitudes)
        if roles.table.sheet.rows[0].text(0).startswith("##BLOCKS") and not keys.time_unit:
            clues = clues._replace(unit_h=UNITS_H["min"])  # SoftMax Pro writes 0:30 for 30 s.
        self.time_unit_h = clues.unit_h

        # A culture's cells are read together, since their order explains them.
        known: dict[tuple[object, ...], dict[object, float]] = {}
        for lines in grouped(owners if self.kind == READING else [""] * len(owners)).values():
            values = [time.values[line] for line in lines.tolist()]
            firsts = dict(zip(reversed(values), reversed(lines.tolist()), strict=True))
            distinct = tuple(dict.fromkeys(values))
            if distinct not in known:
                cells = [time.cell(firsts[value]) for value in distinct]
                found = read_times(cells, clues, marks, keys)
                shift_h = self._since_start_h(found.start, cells[0])
                known[distinct] = dict(zip(distinct, np.add(found.hours, shift_h), strict=True))
                self.ledger.say(f"time from {first_few_and_count(times, 2)}, {found.form}")
            hours[lines] = list(map(known[distinct].get, values))
        for key in ("zone", "day_first") if self.start else ("time_unit",):
            if getattr(keys, key) is not None:
                self.ledger.obey(key)
        return Record.of_lines(hours, owners, time)

    def _since_start_h(self, start: datetime | None, cell: Cell) -> float:
        self._starts.append(start)
        if len({own and bool(own.tzinfo) for own in (start, self.start)}) > 1:
            raise cell.error("differs from the first time in its kind, or in naming a zone")
        return (start - self.start) / timedelta(hours=1) if start and self.start else 0.0

    def _values(
        self, column: Column, kind: str, marks: Marks, is_timed: bool
    ) -> tuple[Array, Array]:
        if kind == READING:
            value, bound = column.read(partial(reading, marks=marks)).T
            is_beyond = column[np.flatnonzero(np.isnan(value))].read(
                lambda cell: cell.is_out_of_range
            )
            self.ledger.count("readings out of range with no number, taken as missing", is_beyond)
            self.ledger.count("readings missing", np.logical_not(is_beyond))
            self.ledger.count("readings that are bounds", bound != EXACT)
            return value, bound.astype(int)

        def amplitude_of(cell: Cell) -> float:
            says_unknown = cell.is_missing and any(map(str.isalpha, cell.text))
            if says_unknown and is_timed and self.kind == AMPLITUDE:
                raise cell.error("is no dose; fill it in, or empty it if the last one held")
            lowest = min(self.needs.amplitude_min, 0.0)  # A device may have been off.
            return amplitude_in(cell, marks, lowest, max(self.needs.amplitude_max, 0.0))

        value = column.read(partial(number, marks=marks) if kind == TARGET else amplitude_of)
        return value, np.full(len(value), EXACT)

    def _remarks(
        self, roles: Roles, read: set[Column], owners: list[str], marks: Marks
    ) -> list[_Remark]:
        """Those of the other columns. One whose header ends in a culture's name is its alone."""
        headed = [series.culture for series in roles.values if series.culture]
        remarks = []
        for whole in (one for one in roles.table.columns if one not in read):
            ends = (name for name in headed if whole.text.endswith((f"_{name}", f" {name}")))
            culture = next(ends, "")
            column = replace(whole, text=whole.text[: -len(culture) - 1]) if culture else whole
            key = self._key_naming(roles, whole, column)
            says_exclude = column.words & EXCLUDE and column.words <= EXCLUDE | {READING}
            if key == "ignore" or (not key and whole not in roles.others):
                self.has_replicates |= bool(column.words & REPLICATE)
            elif key == "dilution":
                factors = column.read(partial(dilution_in, marks=marks))
                remarks.append(_Remark(whole, culture, "dilution", factors))
                self.ledger.say(f"readings are multiplied by {whole}")
            elif key == "exclude" or (says_exclude and not key):
                marked = column.read(lambda cell: is_marked(cell, *EXCLUDE))
                remarks.append(_Remark(whole, culture, "is_excluded", marked))
                self.ledger.say(f"{whole} excludes the readings of {marked.sum()} rows")
            elif key or medium_changes_in(column, is_declared=False).any():
                marked = medium_changes_in(column, is_declared=bool(key))
                remarks.append(_Remark(whole, culture, "medium_changed", marked))
                self.ledger.say(f"{whole} marks {marked.sum()} changes of medium")
            else:
                _refuse_unread(column, roles, owners)
                self.has_replicates |= bool(column.words & REPLICATE)
        return remarks

    def _key_naming(self, roles: Roles, whole: Column, without_culture: Column) -> str:
        of_readings = ("dilution", "exclude") if self.kind == READING else ()
        for key in ("ignore", "medium_change", *of_readings):
            for name in self.ledger.keys.names(key):
                is_named = whole.is_among([name]) or without_culture.is_among([name])
                if is_named or (name.isdigit() and roles.column(key, name) is whole):
                    self.ledger.obey(key, name)
                    return key
        return ""

    def _note_columns(self, kind: str, series: Sequence[Series]) -> None:
        columns = list(dict.fromkeys(one.column for one in series))
        named_only = [
            one.column
            for one in series
            if one.culture in (one.column.text, one.column.well or None)
        ]
        labelled = set(columns).difference(named_only)
        units = {column.unit.casefold(): column.unit for column in labelled if column.unit}
        if len(units) > 1 and len({one.channel for one in series}) == 1:
            both = " and ".join(units.values())
            raise InputError(f"its {kind}s are in {both}; convert them, or keep one")
        is_one_unit = len(units) == 1 and kind not in self.units
        self.units[kind] = min(units.values()) if is_one_unit else ""
        are_replicates = len({(one.culture, one.channel) for one in series}) < len(series)
        how = " as replicates" if are_replicates else ""
        unit = f", in {self.units[kind]}" if self.units[kind] else ""
        self.ledger.say(f"{kind} from {first_few_and_count(columns, 4)}{how}{unit}")


def _of_each_culture(amplitudes: Sequence[Series], readings: Sequence[Series]) -> list[Series]:
    """A column of amplitudes that names no culture is that of each."""
    return [
        series._replace(culture=culture)
        for culture in dict.fromkeys(one.culture for one in readings)
        for series in amplitudes
        if series.culture in ("", culture) or not culture
    ]


def _with_remarks(lines: Record, remarks: Sequence[_Remark], culture: str) -> Record:
    for remark in (one for one in remarks if one.culture in ("", culture)):
        combine = np.multiply if remark.field == "dilution" else np.logical_or
        lines = replace(
            lines, **{remark.field: combine(getattr(lines, remark.field), remark.values)}
        )
    return lines


def _refuse_unread(column: Column, roles: Roles, owners: Sequence[str]) -> None:
    ignore = "or name it in log.ignore"
    if not roles.times:
        if roles.kind == AMPLITUDE and column.read(lambda cell: cell.is_number).any():
            raise InputError(f"the column {column} may hold times; call it time_h, {ignore}")
        return
    time = joined_time(roles.time_columns(roles.values[0]))
    is_in_days = time.unit_h in (None, HOURS_PER_DAY) and ":" not in time.texts[0]
    has_clocks = holds_clock(column.texts) and len(set(column.texts)) > 1
    if is_in_days and has_clocks and not roles.named("time"):
        remedy = f"list both columns in log.time, {ignore}"
        raise InputError(f"the column {column} may hold the time of day; {remedy}")
    if roles.kind == READING:
        refuse_if_it_matters(column, time.texts, owners)
