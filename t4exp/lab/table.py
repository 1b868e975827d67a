"""Finds the table in a file, and which of its columns is what."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from t4exp.errors import InputError, nearest
from t4exp.lab.cells import Cell, clean
from t4exp.lab.header import Header, is_replicate_label
from t4exp.lab.keys import LogKeys, listed
from t4exp.lab.sheet import UNCLOSED_QUOTE, Sheet
from t4exp.lab.times import CLOCK, UNITS_H

_SEARCHED_ROWS = 100
_SHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|#+)", re.IGNORECASE)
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


@dataclass
class Table:
    sheet: Sheet
    header_index: int
    keys: LogKeys
    names: Names
    comments: list[int] = field(default_factory=list)  # rows, by their number

    @cached_property
    def headers(self) -> list[Header]:
        texts = [" ".join(clean(value).split()) for value in self.sheet.rows[self.header_index][1]]
        following = self.sheet.rows[self.header_index + 1 : self.header_index + 2]
        units = [clean(value).strip("()[]") for _, row in following for value in row]
        if any(unit in UNITS_H for unit in units) and not any(
            re.match(r"[-+.,]?\d", unit) for unit in units
        ):
            texts = [
                f"{text} ({unit})" if unit else text
                for text, unit in zip(texts, units + [""] * len(texts), strict=False)
            ]
            self.sheet = Sheet(
                self.sheet.name,
                [r for r in self.sheet.rows if r is not following[0]],
                self.sheet.delimiter,
            )
        return [Header(index, text) for index, text in enumerate(texts) if text]

    @cached_property
    def open_headers(self) -> list[Header]:
        """Those that no key has named."""
        keys = self.keys
        texts = [
            keys.time,
            keys.amplitude,
            keys.reading,
            keys.culture,
            keys.ignore,
            keys.exclude,
            keys.dilution,
        ]
        named = [text for value in texts for text in listed(value)]
        return [
            header for header in self.headers if not any(_is_named(header, text) for text in named)
        ]

    def named(self, key: str) -> list[Header]:
        found = []
        for text in listed(getattr(self.keys, key)):
            matches = [h for h in self.headers if h.text == text] or [
                h for h in self.headers if _is_named(h, text)
            ]
            if len(matches) != 1:
                cause = "several columns have" if matches else "no column has"
                hint = "" if matches else nearest(text, [header.text for header in self.headers])
                raise InputError(f"log.{key}={text}: {cause} that header{hint}")
            found += matches
        return found

    def lacking(self) -> list[str]:
        """The keys for the columns that this row does not seem to head."""
        headers = self.open_headers
        found = {
            "time": any(header.is_time for header in headers),
            "amplitude": self._labelled_amplitudes() or any(h.is_amplitude_alone for h in headers),
            "reading": self._labelled_readings(),
        }
        for key in found:
            if texts := listed(getattr(self.keys, key)):
                found[key] = any(
                    _is_named(header, text) for header in self.headers for text in texts
                )
        return [key for key, is_there in found.items() if not is_there]

    @cached_property
    def time(self) -> list[Header]:
        """One column, or a date and a time of day."""
        found = self.named("time") or [h for h in self.open_headers if h.is_time]
        if len(found) > 1 and not self.keys.time:
            elapsed = [
                header for header in found if header.unit_h and not self._holds_clock(header)
            ]
            is_plain = [header for header in elapsed if header.is_plain_time]
            if len(is_plain or elapsed) == 1 and (
                (is_plain or elapsed)[0].unit_h != 24 or not any(map(self._holds_clock, found))
            ):
                return is_plain or elapsed
        found.sort(key=self._holds_clock)
        if len(found) > 2 or (
            len(found) == 2 and [*map(self._holds_clock, found)] != [False, True]
        ):
            raise _same(found, "the time", "time")
        return found

    @cached_property
    def series(self) -> dict[str, Series]:
        """By culture; a table that is not wide has one, with no name."""
        amplitudes = dict.fromkeys(self.named("amplitude"), "") or self._labelled_amplitudes()
        plain = [h for h, label in amplitudes.items() if not label]
        plain = plain or [h for h in self.open_headers if h.is_amplitude_alone]
        readings = self._labelled_readings()
        if not self.keys.reading and len(amplitudes) > 1 and not plain:
            return self._wide(amplitudes, readings)
        if len(chosen := plain or list(amplitudes)) > 1:
            raise _same(chosen, "the amplitude", "amplitude")
        if self.keys.reading:
            return {"": Series(chosen[0], self.named("reading"))}

        # A run's own samples.csv has both the raw reading and the controller's version of it.
        own = [h for h in readings if re.fullmatch(r"(t4|output)_raw", h.text)]
        if own and any(re.fullmatch(r"(t4|output)_measured", h.text) for h in readings):
            return {"": Series(chosen[0], own)}
        labels = list(readings.values())
        if (
            not plain
            and len(readings) > 1
            and all(not is_replicate_label(x) or x in amplitudes.values() for x in labels)
        ):
            return self._wide(amplitudes, readings)
        is_alike = (
            len(
                {re.sub(r"(?<![^\W\d])\w$|\d+$", "", " ".join(h.tokens)) + h.unit for h in readings}
            )
            == 1
        )
        are_replicates = (
            is_alike and len(set(labels)) == len(labels) and all(map(is_replicate_label, labels))
        )
        if len(readings) > 1 and not are_replicates:
            raise _same(
                list(readings),
                "the reading",
                "reading",
                "; a list of several makes them replicates",
            )
        first = next(iter(readings))
        if first.is_instrument_signal or not (
            labels[0] in ("", amplitudes.get(chosen[0])) or is_replicate_label(labels[0])
        ):
            raise InputError(
                f"the column {first} may not be the level itself; if it is, name it in log.reading"
            )
        return {"": Series(chosen[0], list(readings))}

    @cached_property
    def rows(self) -> list[tuple[int, list[Any]]]:
        width = self.headers[-1].index + 1
        first, found = self.sheet.rows[self.header_index][1], []
        times = [
            h.index
            for h in self.headers
            if h.is_time or any(_is_named(h, x) for x in listed(self.keys.time))
        ]
        for number, values in self.sheet.rows[self.header_index + 1 :]:
            if values == [UNCLOSED_QUOTE]:
                raise InputError(f"row {number}: a quotation mark is opened and not closed")
            padded, opening = [*values, *[None] * (width - len(values))], clean(values[0])
            has_time = any(re.match(r"[-+.]?\d", clean(padded[index])) for index in times)
            if values == first or (
                opening.startswith("#") and not has_time and not _SHEET_ERROR.fullmatch(opening)
            ):
                self.comments.append(number)
                continue
            surplus = Cell(
                number, "past the last column", padded[width] if len(padded) > width else ""
            )
            if self.sheet.delimiter == "," and surplus.is_number:
                raise surplus.error("has no header; is a decimal comma splitting a number?")
            found.append((number, padded))
        return found

    def column(self, header: Header) -> list[Cell]:
        return [Cell(number, header.text, values[header.index]) for number, values in self.rows]

    def _holds_clock(self, header: Header) -> bool:
        texts = [text for _, values in self.rows[:50] if (text := clean(values[header.index]))]
        return bool(texts) and all(
            CLOCK.fullmatch(text) and int(text.partition(":")[0]) < 24 for text in texts
        )

    def _labelled_amplitudes(self) -> dict[Header, str]:
        names = {self.names.input.casefold()}
        whole = {
            h: "" for h in self.open_headers if self.names.input and _is_named(h, self.names.input)
        }
        return {
            h: label for h in self.open_headers if (label := h.amplitude_label(names)) is not None
        } | whole

    def _labelled_readings(self) -> dict[Header, str]:
        names, amplitudes = {self.names.output.casefold()}, self._labelled_amplitudes()
        headers = [
            h
            for h in self.open_headers
            if h not in amplitudes and not h.words & {"time", "date", "dilution"}
        ]
        found = {h: label for h in headers if (label := h.reading_label(names)) is not None}
        found |= {h: "" for h in headers if self.names.output and _is_named(h, self.names.output)}
        # In a wide table, a culture's name alone may head its readings.
        return found or {
            h: "_".join(h.tokens)
            for h in headers
            if h.tokens and "_".join(h.tokens) in amplitudes.values()
        }

    def _wide(
        self, amplitudes: dict[Header, str], readings: dict[Header, str]
    ) -> dict[str, Series]:
        by_label = {label: header for header, label in amplitudes.items()}
        if len(by_label) < len(amplitudes):
            raise _same(list(amplitudes), "the amplitude", "amplitude")
        found: dict[str, Series] = {}
        for header, label in readings.items():
            name = (
                label
                if label in by_label
                else re.sub(r"(_rep(licate)?)?_(\d+|[a-z])$", "", label, flags=re.IGNORECASE)
            )
            if name not in by_label and not CONTROL.fullmatch(name):
                raise InputError(
                    f"the column {header} has no amplitude column of its own; add"
                    f" amplitude_{label},"
                    " name it in log.ignore, or choose one culture with log.reading and"
                    " log.amplitude"
                )
            found.setdefault(name, Series(by_label.get(name), [])).readings.append(header)
        for series in found.values():
            if max(Counter(readings[header] for header in series.readings).values()) > 1:
                raise _same(series.readings, "the reading", "reading")
        return found


def find_table(sheets: list[Sheet], keys: LogKeys, names: Names) -> Table:
    if keys.sheet is not None and sheets[0].delimiter is None:
        if not (chosen := [sheet for sheet in sheets if sheet.name == keys.sheet]):
            raise InputError(
                f"log.sheet={keys.sheet}: must be one of {', '.join(s.name for s in sheets)}"
            )
        sheets = chosen
    found: list[Table] = []
    nearly: list[Table] = []
    for sheet in sheets:
        for index in range(min(len(sheet.rows), _SEARCHED_ROWS)):
            if not (table := Table(sheet, index, keys, names)).lacking():
                found.append(table)
                break
            nearly += [table] * (len(table.headers) > 1 and len(table.lacking()) < 3)
    if len(found) > 1 and found[0].sheet.delimiter is None:
        titles = " and ".join(table.sheet.name for table in found)
        raise InputError(f"the sheets {titles} each hold a log; choose one with log.sheet")
    if found:
        return found[0]
    if not nearly:
        raise InputError(
            "no row heads a time, an amplitude and a reading; name them in log.time,"
            " log.amplitude and log.reading"
        )
    table = min(nearly, key=lambda table: len(table.lacking()))
    lacking = table.lacking()
    for key in lacking:
        table.named(key)
    raise InputError(
        f"row {table.sheet.rows[table.header_index][0]}: the header has no column"
        f" {' or '.join(lacking)};"
        f" set {' and '.join(f'log.{key}' for key in lacking)}, from"
        f" {', '.join(map(str, table.headers[:30]))}"
    )


def _is_named(header: Header, text: str) -> bool:
    wanted = " ".join(clean(text).casefold().split())
    return wanted in (header.text.casefold(), re.sub(r" ?[(\[].*", "", header.text.casefold()))


def _same(headers: list[Header], what: str, key: str, more: str = "") -> InputError:
    names = ", ".join(map(str, headers[:6])) + ", …" * (len(headers) > 6)
    return InputError(f"the columns {names} could each be {what}; choose with log.{key}{more}")
