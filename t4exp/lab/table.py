"""Finds the table in a file, and which of its columns is what."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from t4exp.errors import InputError, nearest, one_line
from t4exp.lab.cells import SHEET_ERROR, Cell, clean
from t4exp.lab.header import UNITS_H, Header, is_replicate_label
from t4exp.lab.keys import LogKeys, listed
from t4exp.lab.sheet import UNCLOSED_QUOTE, Row, Sheet
from t4exp.lab.times import CLOCK
from t4exp.units import HOURS_PER_DAY
from t4exp.wording import first_few

_SEARCHED_ROWS = 100  # from the top, for the header
_SAMPLED_ROWS = 50  # to tell whether a column holds times of day
_COLUMN_KEYS = ("time", "amplitude", "reading", "culture", "ignore", "exclude", "dilution")
CONTROL = re.compile(
    r"(neg(ative)?[ _-]?)?(control|ctrl|ctl|sham|unstim(ulated)?)[ _-]?\d*", re.IGNORECASE
)


@dataclass(frozen=True)
class Names:
    """What the plant calls its input and its output, which may head their columns."""

    input: str = ""
    output: str = ""


@dataclass(frozen=True)
class Series:
    """The columns of one culture in a wide table, or of all in a long one."""

    amplitude: Header | None  # None for a control that has no such column
    readings: list[Header]


Labelled = dict[Header, str]  # columns of one kind, each with its label


@dataclass
class Table:
    """A sheet, with one of its rows taken as the header."""

    sheet: Sheet
    header_index: int
    keys: LogKeys
    names: Names
    needs_amplitude: bool = True
    comments: list[int] = field(default_factory=list)  # rows, by their number

    @cached_property
    def headers(self) -> list[Header]:
        """The columns that have a header, with any unit from the row below."""
        texts = [one_line(clean(value)) for value in self.sheet.rows[self.header_index].values]
        for index, unit in enumerate(self._row_of_units[: len(texts)]):
            if unit:
                texts[index] += f" ({unit})"
        return [Header(index, text) for index, text in enumerate(texts) if text]

    @cached_property
    def open_headers(self) -> list[Header]:
        """The columns that no key has named."""
        named = [text for key in _COLUMN_KEYS for text in listed(getattr(self.keys, key))]
        return [header for header in self.headers if not _is_among(header, named)]

    def named(self, key: str) -> list[Header]:
        """Return the columns that one of the `log.` keys names."""
        headers = []
        for text in listed(getattr(self.keys, key)):
            exact = [header for header in self.headers if header.text == text]
            matches = exact or [header for header in self.headers if _is_named(header, text)]
            if len(matches) > 1:
                raise InputError(f"log.{key}={text}: several columns have that header")
            if not matches:
                hint = nearest(text, [header.text for header in self.headers])
                raise InputError(f"log.{key}={text}: no column has that header{hint}")
            headers += matches
        return headers

    def lacking(self) -> list[str]:
        """Return the keys for the columns that this row does not seem to head."""
        recognised = {
            "time": any(header.is_time for header in self.open_headers),
            "amplitude": bool(self._labelled_amplitudes() or self._amplitudes_by_other_words()),
            "reading": bool(self._labelled_readings()),
        }
        lacking = []
        for key, is_there in recognised.items():
            texts = listed(getattr(self.keys, key))
            if texts:
                is_there = any(_is_among(header, texts) for header in self.headers)
            if not is_there and (key != "amplitude" or self.needs_amplitude):
                lacking.append(key)
        return lacking

    @cached_property
    def time(self) -> list[Header]:
        """One column, or a date and a time of day."""
        headers = self.named("time") or [header for header in self.open_headers if header.is_time]
        if len(headers) == 1:
            return headers
        if not self.keys.time:
            elapsed = self._elapsed_time_among(headers)
            if elapsed:
                return [elapsed]
        headers.sort(key=self._holds_clock)
        is_date_and_clock = [self._holds_clock(header) for header in headers] == [False, True]
        if not is_date_and_clock:
            raise _ambiguous(headers, "time")
        return headers

    @cached_property
    def series(self) -> dict[str, Series]:
        """The columns by culture. A table that is not wide has one series, with no name."""
        if not self.needs_amplitude:
            return self._series_of_readings()
        amplitudes = dict.fromkeys(self.named("amplitude"), "") or self._labelled_amplitudes()
        unlabelled = [header for header, label in amplitudes.items() if not label]
        unlabelled = unlabelled or self._amplitudes_by_other_words()
        readings = self._labelled_readings()
        if not self.keys.reading and len(amplitudes) > 1 and not unlabelled:
            return _wide(amplitudes, readings)

        candidates = unlabelled or list(amplitudes)
        if len(candidates) > 1:
            raise _ambiguous(candidates, "amplitude")
        amplitude = candidates[0]
        if self.keys.reading:
            return {"": Series(amplitude, self.named("reading"))}
        raw = _raw_readings_of_a_run(readings)
        if raw:
            return {"": Series(amplitude, raw)}

        # One stimulated culture may stand beside controls, which need no amplitude.
        labels_are_cultures = all(
            label in amplitudes.values() or not is_replicate_label(label)
            for label in readings.values()
        )
        if not unlabelled and len(readings) > 1 and labels_are_cultures:
            return _wide(amplitudes, readings)
        _check_readings_of_one_culture(readings, amplitudes.get(amplitude))
        return {"": Series(amplitude, list(readings))}

    @cached_property
    def rows(self) -> list[Row]:
        """The rows below the header, padded to its width. Comments go to `comments`."""
        width = self.headers[-1].index + 1
        header_values = self.sheet.rows[self.header_index].values
        first = self.header_index + (2 if self._row_of_units else 1)
        rows = []
        for number, values in self.sheet.rows[first:]:
            if values == [UNCLOSED_QUOTE]:
                raise InputError(f"row {number}: a quotation mark is opened and not closed")
            padded = values + [None] * (width - len(values))
            if values == header_values or self._is_comment(padded):
                self.comments.append(number)
                continue
            if self.sheet.delimiter == "," and len(values) > width:
                surplus = Cell(number, "past the last column", values[width])
                if surplus.is_number:
                    raise surplus.error("has no header; is a decimal comma splitting a number?")
            rows.append(Row(number, padded))
        return rows

    def column(self, header: Header) -> list[Cell]:
        """Return a column's cell in each of the rows."""
        return [Cell(number, header.text, values[header.index]) for number, values in self.rows]

    @cached_property
    def _row_of_units(self) -> list[str]:
        """The row below the header, if it holds a unit of time and no number."""
        if self.header_index + 1 == len(self.sheet.rows):
            return []
        below = self.sheet.rows[self.header_index + 1]
        texts = [clean(value).strip("()[]") for value in below.values]
        has_number = any(re.match(r"[-+.,]?\d", text) for text in texts)
        if has_number or not any(text in UNITS_H for text in texts):
            return []
        return texts

    def _series_of_readings(self) -> dict[str, Series]:
        """Where the amplitudes are in another file, or are not needed."""
        if self.keys.reading:
            return {"": Series(None, self.named("reading"))}
        readings = self._labelled_readings()
        if len(readings) > 1 and not _are_replicates(readings) and all(readings.values()):
            return {label: Series(None, [header]) for header, label in readings.items()}
        _check_readings_of_one_culture(readings, None)
        return {"": Series(None, list(readings))}

    def _is_comment(self, values: list[Any]) -> bool:
        """A row that begins with # is one, unless it has a time or # begins a sheet's error."""
        opening = clean(values[0])
        if not opening.startswith("#") or SHEET_ERROR.fullmatch(opening):
            return False
        for header in self.headers:
            is_time = header.is_time or _is_among(header, listed(self.keys.time))
            if is_time and re.match(r"[-+.]?\d", clean(values[header.index])):
                return False
        return True

    def _elapsed_time_among(self, headers: list[Header]) -> Header | None:
        """The one column of elapsed time, which wins over dates and clocks beside it."""
        elapsed = [header for header in headers if header.unit_h and not self._holds_clock(header)]
        candidates = [header for header in elapsed if header.is_plain_time] or elapsed
        if len(candidates) != 1:
            return None
        is_in_days = candidates[0].unit_h == HOURS_PER_DAY
        if is_in_days and any(map(self._holds_clock, headers)):  # The clock may complete it.
            return None
        return candidates[0]

    def _holds_clock(self, header: Header) -> bool:
        texts = [clean(row.values[header.index]) for row in self.rows[:_SAMPLED_ROWS]]
        filled = [text for text in texts if text]
        return bool(filled) and all(map(_is_time_of_day, filled))

    def _amplitudes_by_other_words(self) -> list[Header]:
        return [header for header in self.open_headers if header.is_amplitude_alone]

    def _labelled_amplitudes(self) -> Labelled:
        return _labelled(self.open_headers, Header.amplitude_label, self.names.input)

    def _labelled_readings(self) -> Labelled:
        amplitudes = self._labelled_amplitudes()
        headers = [
            header
            for header in self.open_headers
            if header not in amplitudes and not header.words & {"time", "date", "dilution"}
        ]
        readings = _labelled(headers, Header.reading_label, self.names.output)
        if readings:
            return readings
        # In a wide table, a culture's name alone may head its readings.
        names = {header: "_".join(header.tokens) for header in headers if header.tokens}
        return {header: name for header, name in names.items() if name in amplitudes.values()}


class NoTableError(InputError):
    """No row of the file heads a log."""


def find_table(
    sheets: list[Sheet], keys: LogKeys, names: Names, needs_amplitude: bool = True
) -> Table:
    """Return the table whose header has a time, a reading, and an amplitude if one is needed."""
    is_workbook = sheets[0].delimiter is None

    complete: list[Table] = []
    partial_tables: list[Table] = []
    for sheet in sheets:
        for index in range(min(len(sheet.rows), _SEARCHED_ROWS)):
            table = Table(sheet, index, keys, names, needs_amplitude)
            lacking = table.lacking()
            if not lacking:
                complete.append(table)
                break
            if len(table.headers) > 1 and len(lacking) < 3:
                partial_tables.append(table)

    if is_workbook and len(complete) > 1:
        titles = " and ".join(table.sheet.name for table in complete)
        raise InputError(f"the sheets {titles} each hold a log; choose one with log.sheet")
    if not complete:
        raise _no_table(partial_tables)
    return complete[0]


def sheets_named(name: str | None, sheets: list[Sheet]) -> list[Sheet]:
    """Return the sheet of log.sheet, or else all."""
    if name is None or sheets[0].delimiter is not None:
        return sheets
    for sheet in sheets:
        if sheet.name == name:
            return [sheet]
    raise InputError(
        f"log.sheet={name}: must be one of {', '.join(sheet.name for sheet in sheets)}"
    )


def _no_table(partial_tables: list[Table]) -> InputError:
    if not partial_tables:
        return NoTableError(
            "no row heads a time, an amplitude and a reading;"
            " name them in log.time, log.amplitude and log.reading"
        )
    table = min(partial_tables, key=lambda table: len(table.lacking()))
    lacking = table.lacking()
    try:
        for key in lacking:
            table.named(key)
    except InputError as error:  # A key that names no column is the better cause.
        return NoTableError(str(error))
    row = table.sheet.rows[table.header_index].number
    keys = " and ".join(f"log.{key}" for key in lacking)
    headers = ", ".join(map(str, table.headers[:30]))
    return NoTableError(
        f"row {row}: the header has no column {' or '.join(lacking)}; set {keys}, from {headers}"
    )


def _labelled(
    headers: list[Header], label_of: Callable[[Header, set[str]], str | None], own_name: str
) -> Labelled:
    """The columns of one kind, which may also go by the plant's own name for it."""
    labelled = {}
    for header in headers:
        label = label_of(header, {own_name.casefold()})
        if label is not None:
            labelled[header] = label
    for header in headers:
        if own_name and _is_named(header, own_name):
            labelled[header] = ""
    return labelled


def _wide(amplitudes: Labelled, readings: Labelled) -> dict[str, Series]:
    """Pair each culture's readings with its amplitude, by their labels."""
    amplitude_of = {label: header for header, label in amplitudes.items()}
    if len(amplitude_of) < len(amplitudes):
        raise _ambiguous(list(amplitudes), "amplitude")
    cultures: dict[str, Series] = {}
    for header, label in readings.items():
        name = label
        if name not in amplitude_of:  # It may end in a replicate's number or letter.
            name = re.sub(r"(?i)(_rep(licate)?)?_(\d+|[a-z])$", "", label)
        if name not in amplitude_of and not CONTROL.fullmatch(name):
            raise InputError(
                f"the column {header} has no amplitude column of its own;"
                f" add amplitude_{label}, name it in log.ignore,"
                " or choose one culture with log.reading and log.amplitude"
            )
        cultures.setdefault(name, Series(amplitude_of.get(name), [])).readings.append(header)
    for series in cultures.values():
        labels = {readings[header] for header in series.readings}
        if len(labels) < len(series.readings):
            raise _ambiguous(series.readings, "reading")
    return cultures


def _raw_readings_of_a_run(readings: Labelled) -> list[Header]:
    """A run's own samples.csv has both the raw reading and the controller's version of it."""
    if not any(header.text in ("t4_measured", "output_measured") for header in readings):
        return []
    return [header for header in readings if header.text in ("t4_raw", "output_raw")]


def _check_readings_of_one_culture(readings: Labelled, amplitude_label: str | None) -> None:
    if len(readings) > 1 and not _are_replicates(readings):
        raise _ambiguous(list(readings), "reading", "; a list of several makes them replicates")
    first, label = next(iter(readings.items()))
    label_is_understood = label in ("", amplitude_label) or is_replicate_label(label)
    if first.is_instrument_signal or not label_is_understood:
        raise InputError(
            f"the column {first} may not be the level itself; if it is, name it in log.reading"
        )


def _are_replicates(readings: Labelled) -> bool:
    """Do the headers differ in a last number or lone letter, and in nothing else?"""
    stems = {
        re.sub(r"(?<![^\W\d])\w$|\d+$", "", " ".join(header.tokens)) + header.unit
        for header in readings
    }
    labels = set(readings.values())
    return len(stems) == 1 and len(labels) == len(readings) and all(map(is_replicate_label, labels))


def _is_time_of_day(text: str) -> bool:
    return bool(CLOCK.fullmatch(text)) and int(text.partition(":")[0]) < HOURS_PER_DAY


def _is_named(header: Header, text: str) -> bool:
    """In any case, and with or without its unit."""
    wanted = one_line(clean(text).casefold())
    whole = header.text.casefold()
    without_unit = re.sub(r" ?[(\[].*", "", whole)
    return wanted in (whole, without_unit)


def _is_among(header: Header, texts: list[str]) -> bool:
    return any(_is_named(header, text) for text in texts)


def _ambiguous(headers: list[Header], key: str, more: str = "") -> InputError:
    return InputError(
        f"the columns {first_few(headers, 6)} could each be the {key}; choose with log.{key}{more}"
    )
