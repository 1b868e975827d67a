"""Turns the cells of a table into the entries of a record."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.beside import remarks_of, with_remarks
from t4exp.lab.cells import (
    EXACT,
    Cell,
    Marks,
    amplitude_in,
    is_number,
    marks_of,
    may_have_thousands_point,
    number,
    reading,
)
from t4exp.lab.header import AMPLITUDE, READING, TARGET
from t4exp.lab.ledger import Ledger
from t4exp.lab.lines import chosen_cultures, keep_entries, keep_named, names_in, plates_of
from t4exp.lab.record import Record, grouped, whose
from t4exp.lab.roles import Roles, Series, joined_time
from t4exp.lab.table import Column, Table
from t4exp.lab.timeline import Timeline
from t4exp.lab.wells import culture_named
from t4exp.settings import Indices, Mask
from t4exp.units import ROUNDING_H
from t4exp.wording import first_few_and_count


class Needs(NamedTuple):
    """What the reader is told of the plant, its actuator and the study."""

    amplitude_max: float = math.inf  # or an array, with an entry for each input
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

    def range_of(self, channel: str) -> tuple[float, float]:
        """Return the amplitudes that an input may have had; its device may have been off."""
        lowest, highest = np.broadcast_arrays(self.amplitude_min, self.amplitude_max)
        if lowest.ndim and channel in self.inputs:
            lowest = lowest[self.inputs.index(channel)]
            highest = highest[self.inputs.index(channel)]
        return float(lowest.min(initial=0.0)), float(highest.max(initial=0.0))


class Content:
    """What a file holds, as its tables are added."""

    def __init__(self, kind: str, needs: Needs, ledger: Ledger) -> None:
        self.kind = kind
        self.needs = needs
        self.ledger = ledger
        self.timeline = Timeline(needs.window_h, ledger)
        self.records: dict[str, Record] = {}  # by the kind of their values
        self.units: dict[str, str] = {}  # likewise
        self.tables: list[Table] = []
        self.is_export = False  # An instrument wrote it, in order.
        self.plates: dict[str, str] = {}  # of each culture, where log.culture tells several apart
        self._spans_h: list[tuple[float, float]] = []  # of all but ignored cultures

    @property
    def start(self) -> datetime | None:
        """Hour 0 of its clock, if it has timestamps."""
        return self.timeline.start

    @property
    def blanks(self) -> list[str]:
        """The cultures of log.blanks."""
        names = self.ledger.keys.names("blanks")
        return list(
            dict.fromkeys(culture_named(name, self.ledger.cultures) or "" for name in names)
        )

    @cached_property
    def firsts_h(self) -> dict[str, float]:
        """Where each culture's hours begin: at its first timestamp, or else at 0. No blank's do."""
        record = self.records[READING]
        blanks = self.blanks
        places = {name: own for name, own in grouped(record.culture).items() if name not in blanks}
        return {
            name: record.time_h[own].min() if self.start else 0.0 for name, own in places.items()
        }

    def last_visit_h(self, ending_h: float) -> float:
        """Return the last time of any culture that had begun when one ended."""
        return max([ending_h, *(last for first, last in self._spans_h if first <= ending_h)])

    def add(self, roles: Roles, channel: str = "") -> None:
        """Take in a table, whose readings are of the plant's `channel` if that is given."""
        roles = keep_entries(roles, self.ledger)
        roles, labels = keep_named(roles, self.ledger)
        owners = names_in(labels, len(roles.table))
        values, chosen = self._chosen(roles, owners)
        wanted = {own for own in set(owners) for one in values if whose(own, one.culture) in chosen}
        is_wanted = np.array([own in wanted for own in owners])
        values = [series._replace(channel=series.channel or channel) for series in values]
        amplitudes = _of_each_culture(roles.amplitudes, values)

        times = {series: roles.time_columns(series) for series in (*amplitudes, *values)}
        read = {series.column for series in times}.union(*times.values())
        marks = self._marks(roles, [*read, *roles.named("dilution")])
        clocks = dict.fromkeys(times.values())
        lines = {own: self._lines(own, owners, is_wanted, roles, marks) for own in clocks}
        remarks = remarks_of(roles, {*read, *labels}, owners, marks, self.ledger)

        def entries_of(series: Series, kind: str) -> Record:
            entries = with_remarks(lines[times[series]], remarks, series.culture).of_series(*series)
            entries = entries[[name in chosen for name in entries.culture]]
            return self._with_values(entries, kind, marks, is_timed=bool(roles.times))

        if amplitudes:
            self._keep(AMPLITUDE, {one: entries_of(one, AMPLITUDE) for one in amplitudes})
        self._keep(self.kind, {one: entries_of(one, self.kind) for one in values})
        if labels:
            self.plates |= plates_of(labels, owners, {series.culture for series in values})
            self.ledger.say(f"cultures from {' with '.join(map(str, labels))}")
        self.ledger.use(roles.table, {*read, *labels, *(remark.column for remark in remarks)})
        self.tables.append(roles.table)
        self.is_export = not amplitudes and all(series.is_bare for series in values)

    def _chosen(self, roles: Roles, owners: list[str]) -> tuple[list[Series], set[str]]:
        """The series and the cultures that the keys keep."""
        distinct = list(dict.fromkeys(owners))
        names = {one: [whose(owner, one.culture) for owner in distinct] for one in roles.values}
        if self.kind != READING:
            return roles.values, set(chain(*names.values()))
        self.ledger.cultures |= dict.fromkeys(chain(*names.values()))
        chosen = chosen_cultures(self.ledger)
        values = [series for series, own in names.items() if not chosen.isdisjoint(own)]
        if not values:
            raise InputError(f"the keys leave no culture in the block '{roles.table.label}'")
        return values, chosen

    def _marks(self, roles: Roles, columns: Sequence[Column]) -> Marks:
        """log.decimal is the readings' own, and holds for another file only if that shows none."""
        values = set(chain.from_iterable(column.values for column in columns))
        declared = self.ledger.keys.decimal
        if declared and self.kind != READING:
            is_impossible = declared == "comma" and roles.table.sheet.delimiter == ","
            declared = None if is_impossible or marks_of(values).decimal else declared
        if declared:
            self.ledger.obey("decimal")
        marks = marks_of(values, declared)
        doubtful = sorted(filter(may_have_thousands_point, values))
        if marks.decimal or not doubtful or roles.table.sheet.delimiter == ",":
            return marks
        numeric = [one for one in roles.others if all(map(is_number, filter(None, one.texts)))]
        beside = marks_of(chain.from_iterable(column.values for column in numeric))
        marks = marks._replace(decimal=beside.decimal)  # They may refuse a number, but scale none.
        if not marks.decimal:
            self.ledger.warnings.append(
                f"the point in {doubtful[0]} is taken as a decimal mark, though no cell shows that;"
                " set log.decimal to point, or to comma if it marks thousands"
            )
        return marks

    def _lines(
        self,
        times: Sequence[Column],
        owners: list[str],
        is_wanted: Mask,
        roles: Roles,
        marks: Marks,
    ) -> Record:
        """An entry for each line, with its time and no value yet."""
        if not times:
            return Record.of_lines(np.zeros(len(owners)), owners, roles.values[0].column)
        time = joined_time(times)
        hours = np.full(len(owners), np.nan)

        def read(lines: Indices) -> None:
            own_owners = [owners[line] for line in lines]
            hours[lines] = self.timeline.hours(time[lines], own_owners, roles, marks)

        read(np.flatnonzero(is_wanted))
        if not is_wanted.all():
            try:
                read(np.flatnonzero(~is_wanted))
            except InputError as error:
                self.ledger.say(f"the cultures that are left out set no last visit, as in {error}")
        for name, own in grouped(owners).items():
            if not culture_named(name, self.ledger.keys.names("ignore")):
                self._spans_h.append((hours[own].min(), hours[own].max()))
        return Record.of_lines(hours, owners, time)

    def _with_values(self, entries: Record, kind: str, marks: Marks, is_timed: bool) -> Record:
        column = entries.column[0][entries.line]
        if kind == READING:
            return self._with_readings(entries, column, marks)

        def amplitude_of(cell: Cell) -> float:
            says_unknown = cell.is_missing and any(map(str.isalpha, cell.text))
            if says_unknown and is_timed and self.kind == AMPLITUDE:
                raise cell.error("is no dose; fill it in, or empty it if the last one held")
            return amplitude_in(cell, marks, *self.needs.range_of(entries.channel[0]))

        value_of = partial(number, marks=marks) if kind == TARGET else amplitude_of
        return entries.with_values(column.read(value_of))

    def _with_readings(self, entries: Record, column: Column, marks: Marks) -> Record:
        """A cell that will be left out may hold any words, such as why."""
        is_left_out = entries.is_excluded.copy()
        if self.ledger.keys.start_h is not None:
            first_h = entries.time_h.min() if self.start else 0.0
            is_left_out |= entries.time_h < first_h + self.ledger.keys.start_h - ROUNDING_H
        for line in np.flatnonzero(is_left_out):
            if not column.cell(line).is_number:
                column.values[line] = None
        value, bound = column.read(partial(reading, marks=marks)).T
        is_beyond = [column.cell(line).is_out_of_range for line in np.flatnonzero(np.isnan(value))]
        self.ledger.count("readings out of range with no number, taken as missing", is_beyond)
        self.ledger.count("readings missing", np.logical_not(is_beyond))
        self.ledger.count("readings that are bounds", bound != EXACT)
        return replace(entries, value=value, bound=bound.astype(int))

    def _keep(self, kind: str, series: Mapping[Series, Record]) -> None:
        earlier = [self.records[kind]] if kind in self.records else []
        self.records[kind] = Record.joined([*earlier, *series.values()])
        columns = list(dict.fromkeys(one.column for one in series))
        labelled = [one.column for one in series if not one.is_bare]
        units = {column.unit.casefold(): column.unit for column in labelled if column.unit}
        if len(units) > 1 and len({one.channel for one in series}) == 1:
            both = " and ".join(units.values())
            raise InputError(f"its {kind}s are in {both}; convert them, or keep one")
        is_one_unit = len(units) == 1 and not earlier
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
