"""Which of a table's columns is what. A key beats any guess."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from t4exp.errors import InputError
from t4exp.lab.cells import clean, is_number
from t4exp.lab.declared import Declared
from t4exp.lab.header import AMPLITUDE, CULTURE, READING, TARGET, Header, is_replicate_label
from t4exp.lab.keys import by_channel
from t4exp.lab.remarks import is_remark
from t4exp.lab.table import Column, any_filled
from t4exp.lab.times import holds_clock
from t4exp.lab.wells import CONTROL, culture_named, well_name
from t4exp.units import HOURS_PER_DAY
from t4exp.wording import first_few

WITH_VALUES = 2  # the last rank of a table whose headers name its values or its wells
_SHARE_OF_A_PLATE = 0.75  # With more of the columns headed as wells, the table is a plate's.
_REPLICATE_AT_END = re.compile(r"([_.-]rep(licate)?[_.-]?|[_.-])(\d+|[a-z])$", re.IGNORECASE)

Labelled = dict[Column, str]  # columns of one kind, each with its label


class Series(NamedTuple):
    """A column of values."""

    column: Column
    culture: str = ""  # or "" if the lines say whose they are
    channel: str = ""

    @property
    def is_bare(self) -> bool:
        """Whether its header is its culture's name alone, as an instrument writes it."""
        return bool(self.culture) and self.culture in (self.column.text, self.column.well)


class Roles(Declared):
    """What the keys leave open is guessed from the headers."""

    @cached_property
    def others(self) -> list[Column]:
        """The open columns that hold neither times nor values."""
        taken = {*self.times, *(series.column for series in (*self.values, *self.amplitudes))}
        rest = [column for column in self.open if column not in taken]
        return [one for one in rest if one.words & CULTURE or not self.is_ignored(one)]

    @property
    def rank(self) -> int:
        """How surely this is the table that is wanted, by its headers. The surest is 0."""
        has_values = bool(self._labelled(self.kind))
        has_amplitude = self.kind != READING or self.named(AMPLITUDE) or self._amplitude_labels
        is_whole = bool(self.named(self.kind) or (has_values and has_amplitude))
        wells = len(self.table.wells)
        names_cultures = any(column.names_cultures for column in self.open)
        return [is_whole, wells > 1, has_values, wells > 0 or names_cultures, True].index(True)

    @cached_property
    def times(self) -> list[Column]:
        """None, one, or a date and a time of day; or one before each channel or group of wells."""
        loose = [column for column in self.open if column.may_be_time]
        if self.kind != READING and (self._amplitude_labels or self._has_culture_column):
            loose = [column for column in loose if column.is_time]  # A duration is no start.
        named = self.named("time")
        times = named or [one for one in loose if one.is_time and one.text != "T"] or loose
        if not times and self.kind == READING:
            headers = first_few(self.table.columns, 30)
            raise InputError(f"has no column time; name one in log.time, of {headers}")
        if self.other_clocks:
            return self._side_by_side(times)
        are_alike = len({column.text for column in times}) == 1
        if len(times) < 2 or (are_alike and (self.keys.reading or self.keys.channel)):
            return times
        clocks = [column for column in times if holds_clock(column.texts)]
        elapsed = [column for column in times if column.unit_h and column not in clocks]
        elapsed = [column for column in elapsed if column.is_plain_time] or elapsed
        is_sure = len(elapsed) == 1 and not named and not self.is_ignored(elapsed[0])
        if is_sure and not (clocks and elapsed[0].unit_h == HOURS_PER_DAY):
            return elapsed
        if len(times) == 2 and len(clocks) == 1 and not are_alike:
            return sorted(times, key=clocks.__contains__)
        if len(self.table.wells) > 1 and not named:  # An instrument's clocks say the same.
            return (elapsed or times)[:1]
        if are_alike and all(_agree(one, times[0]) for one in times):
            return times[:1]
        if are_alike:
            raise _ambiguous([one for one in self.open if one not in times], self.kind)
        raise _ambiguous(times, "time")

    @cached_property
    def other_clocks(self) -> list[Column]:
        """The times amid the wells that differ from the first, as of tables side by side."""
        columns = self.table.columns
        at = [k for k, column in enumerate(columns) if column.well]
        if not at:
            return []
        firsts = [one for one in columns[: at[0]] if one.may_be_time]
        amid = [one for one in columns[at[0] : at[-1]] if one.may_be_time]
        differing = [one for one in amid if not any(_agree(one, first) for first in firsts)]
        return [one for one in differing if not self.is_ignored(one)]

    def _side_by_side(self, times: list[Column]) -> list[Column]:
        """Each table must have one time, before its wells."""
        columns = [one for one in self.table.columns if one in times or one.well]
        kinds = "".join("w" if one.well else "t" for one in columns)
        if not re.fullmatch("(tw+)+", kinds) or not set(self.other_clocks) <= set(times):
            raise InputError(
                f"the column {self.other_clocks[0]} may time the wells after it; keep one column of"
                " times before each group of wells, with no log.time,"
                " or name it in log.ignore if it does not"
            )
        return times

    @cached_property
    def time(self) -> Column:
        """Each line's, as one column. With several channels it is the first one's."""
        return joined_time(self.time_columns(self.values[0]))

    def time_columns(self, series: Series) -> tuple[Column, ...]:
        """Return those of `times` that belong to a column of values."""
        is_date_and_clock = len({one.text for one in self.times}) > 1 and not self.other_clocks
        if len(self.times) < 2 or is_date_and_clock:
            return tuple(self.times)
        before = self.table.columns[: self.table.columns.index(series.column)]
        return (next((one for one in reversed(before) if one in self.times), self.times[0]),)

    @cached_property
    def amplitudes(self) -> list[Series]:
        """Those beside a log's readings."""
        if self.kind != READING:
            return []
        labels = self._amplitude_labels
        if self.keys.reading:  # That is of one culture.
            own = [one for one, label in labels.items() if _bears(label, self.named(READING))]
            is_anothers = len(labels) == 1 and self.is_of_another_culture(*labels.values())
            labels = dict.fromkeys(own if own or is_anothers else labels, "")
        return self._declared(AMPLITUDE) or _each_of(labels, AMPLITUDE)

    def is_of_another_culture(self, label: str) -> bool:
        """Return whether a label is that of other readings than those of log.reading."""
        chosen = self.named(READING)
        amplitudes = self._amplitude_labels
        rest = [one for one in self.table.columns if one not in chosen and one not in amplitudes]
        readings = [one for one in rest if one.well or one.label(READING, self.names[READING])]
        return bool(chosen) and _bears(label, readings) and not _bears(label, chosen)

    @cached_property
    def values(self) -> list[Series]:
        """Those that the file is read for."""
        if self.kind == READING:
            return self._declared(READING) or self._readings()
        if self.kind == TARGET:
            return _each_of(self._labelled(TARGET), TARGET) or self._of_cultures()
        found = self._declared(AMPLITUDE) or _each_of(self._amplitude_labels, AMPLITUDE)
        return found or self._of_cultures()

    def _declared(self, kind: str) -> list[Series]:
        """By a key; or else, where several channels are known, by their names."""
        declared = [
            Series(self.keyed[kind, name], "", channel)
            for channel, names in by_channel(getattr(self.keys, kind)).items()
            for name in names
            if (kind, name) in self.keyed
        ]
        if declared or len(self.names[kind]) < 2:
            return declared
        return [
            Series(column, "", name)
            for name in self.names[kind]
            for column in self.open
            if column.is_among([name, f"{kind}_{name}", f"{name}_raw"])
        ]

    def _labelled(self, kind: str) -> Labelled:
        names = [*self.names[kind], *(["dose"] if kind == self.kind == AMPLITUDE else [])]
        columns = self.open
        if kind == READING:
            columns = [one for one in columns if one not in self._amplitude_labels]
            columns = [one for one in columns if not one.words & {"time", "date", "dilution"}]
        labels = {column: column.label(kind, names) for column in columns}
        return {column: label for column, label in labels.items() if label is not None}

    @cached_property
    def _amplitude_labels(self) -> Labelled:
        labelled = self._labelled(AMPLITUDE)
        plain = [column for column, label in labelled.items() if not label]
        plain = plain or [column for column in self.open if column.is_amplitude_alone]
        return dict.fromkeys(plain, "") or labelled

    @property
    def _has_culture_column(self) -> bool:
        return bool(self.named("culture")) or any(one.names_cultures for one in self.open)

    def _readings(self) -> list[Series]:
        readings = self._labelled(READING)
        owners = {series.culture for series in self.amplitudes}
        is_plate = len(self.table.wells) > 1 and not owners and not self._has_culture_column
        if not readings or is_plate:
            return self._of_cultures()
        raw = [one for one in readings if one.text in ("t4_raw", "output_raw")]
        if raw and any(one.text in ("t4_measured", "output_measured") for one in readings):
            return [Series(raw[0])]  # A run's own samples.csv has the controller's version too.

        # One stimulated culture may stand beside controls, which need no amplitude.
        labels = readings.values()
        are_cultures = all(
            culture_named(own, owners) is not None or (own and not is_replicate_label(own))
            for own in labels
        )
        if len(owners) > 1 or (len(readings) > 1 and are_cultures and "" not in owners):
            return _paired(readings, owners)
        if len(readings) > 1 and not _are_replicates(readings):
            raise _ambiguous(list(readings), READING, "; a list of several makes them replicates")
        first, label = next(iter(readings.items()))
        if first.is_instrument_signal or not (label in {"", *owners} or is_replicate_label(label)):
            raise InputError(
                f"the column {first} may not be the level itself; if it is, name it in log.reading"
            )
        return list(map(Series, readings))

    def _of_cultures(self) -> list[Series]:
        """Where no header names the kind of value, the headers name the cultures."""
        owners = {series.culture for series in self.amplitudes} - {""}
        columns, sure = self._headed_as_cultures(owners)
        if self._has_culture_column and len(columns) == 1 and self.kind != READING:
            return [Series(columns[0])]
        wells = [column for column in columns if column.well]
        is_plate = len(wells) > _SHARE_OF_A_PLATE * len({*wells, *(set(columns) - sure)})
        if is_plate or self.amplitudes or self._has_culture_column:
            columns = [column for column in columns if column in sure]
        elif 0 < sum(one.is_instrument_signal for one in columns if one not in sure) < len(columns):
            raise _ambiguous(columns, self.kind, ", or list them in log.only if they are cultures")
        if not columns:
            remedy = "call one so" if self.kind == TARGET else f"name one in log.{self.kind}"
            headers = first_few(self.table.columns, 30)
            raise InputError(f"has no column {self.kind}; {remedy}, of {headers}")

        names = {column: (is_plate and column.well) or column.text for column in columns}
        ((commonest, count),) = Counter(names.values()).most_common(1)
        if count > 1:
            raise InputError(f"the table has the well {commonest} twice; rename one")
        return _paired({one: one.stem for one in columns} if owners else names, owners)

    def _headed_as_cultures(self, owners: set[str]) -> tuple[list[Column], set[Column]]:
        """The columns that may be a culture's, and among them the wells and the named ones."""
        keys = self.keys
        named = {*keys.names("only"), *keys.names("blanks"), *owners, *self.ledger.cultures}
        taken = {*self.times, *(series.column for series in self.amplitudes)}
        ignored_wells = [one for one in self.table.wells if self.is_ignored(one)]
        free = {*self.open, *ignored_wells} - taken
        sure = {one for one in free if one.well or one.is_among(named)}
        likely = {one for one in free if one in sure or _may_be_culture(one)}
        return [column for column in self.table.columns if column in likely], sure


def joined_time(columns: Sequence[Column]) -> Column:
    """Return one column of times, from itself or from a date and a time of day."""
    if len(columns) == 1:
        return columns[0]
    days, clocks = columns
    is_half = any_filled([days]) != any_filled([clocks])
    if is_half.any():
        lone = days if days.texts[is_half.argmax()] else clocks
        raise lone.cell(is_half.argmax()).error("needs both a date and a time of day")
    dates = [one.date() if isinstance(one, datetime) else clean(one) for one in days.values]
    stamps = [f"{date} {clock}" for date, clock in zip(dates, clocks.texts, strict=True)]
    return replace(days, values=stamps)


def _agree(times: Column, first: Column) -> bool:
    """A shorter table may end in empty cells."""
    pairs = zip(times.texts, first.texts, strict=True)
    return times.unit_h == first.unit_h and all(own in ("", other) for own, other in pairs)


def _bears(label: str, columns: Sequence[Column]) -> bool:
    """Does one of their headers hold this label, in any spelling?"""
    headers = ["_".join(map(well_name, column.tokens)) for column in columns]
    words = "_".join(map(well_name, Header(label).tokens))
    return bool(label) and any(f"_{words}_" in f"_{header}_" for header in headers)


def _may_be_culture(column: Column) -> bool:
    filled = list(filter(None, column.texts))
    is_other = column.is_beside_wells or column.may_be_time or column.names_cultures
    has_header = not re.fullmatch(r"column \d+", column.text)
    has_numbers = any(map(is_number, filled)) or not filled
    return has_header and has_numbers and not (is_other or is_remark(column))


def _each_of(labelled: Labelled, kind: str) -> list[Series]:
    """One column for all cultures, or one for each."""
    if len(set(labelled.values())) < len(labelled):
        raise _ambiguous(list(labelled), kind)
    return [Series(column, label) for column, label in labelled.items()]


def _paired(readings: Labelled, owners: set[str]) -> list[Series]:
    """Each culture's readings, by the labels that they share with its amplitude, if any."""
    paired = []
    for column, label, _ in _each_of(readings, READING):
        stem = _REPLICATE_AT_END.sub("", label)
        name = (
            culture_named(label, owners)
            or culture_named(stem, owners)
            or (stem if owners else label)
        )
        if owners and name not in owners and not CONTROL.fullmatch(name):
            raise InputError(
                f"the column {column} has no amplitude column of its own;"
                f" add amplitude_{label}, name it in log.ignore,"
                " or choose one culture with log.reading and log.amplitude"
            )
        paired.append(Series(column, name))
    return paired


def _are_replicates(readings: Labelled) -> bool:
    """Do the headers differ in a last number or lone letter, and in nothing else?"""
    last_part = r"(?<![^\W\d])\w$|\d+$"
    stems = {re.sub(last_part, "", " ".join(one.tokens)) + one.unit for one in readings}
    labels = set(readings.values())
    return len(stems) == 1 and len(labels) == len(readings) and all(map(is_replicate_label, labels))


def _ambiguous(headers: Sequence[Header], key: str, more: str = "") -> InputError:
    remedy = "keep one" if key == TARGET else f"choose with log.{key}{more}"
    return InputError(f"the columns {first_few(headers, 8)} could each be the {key}; {remedy}")
