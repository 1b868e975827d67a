"""Finds the header of a log, and what its columns hold."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from t4exp.errors import InputError
from t4exp.lab.sheet import Sheet

_SEARCHED_ROWS = 100
_UNITS_H = (
    dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 1.0)
    | dict.fromkeys(["min", "mins", "minute", "minutes"], 1 / 60)
    | dict.fromkeys(["s", "sec", "second", "seconds"], 1 / 3600)
    | dict.fromkeys(["d", "days"], 24.0)
)
_TIME_WORDS = {"time", "t", "elapsed", "timestamp", "datetime", "date", "stamp"}
_READING_WORDS = {"t4", "reading"}
_READING_DETAILS = {"raw", "measured", "ext", "rep", "replicate", "level", "a", "u", "au", "b", "c"}


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    header_index: int
    time: list[int]  # one column, or a date and a time of day
    unit_h: float | None  # if the header names one
    amplitude: int
    readings: list[int]  # more than one for replicates

    @property
    def names(self) -> list[Any]:
        return self.sheet.rows[self.header_index][1]


def find_layout(sheets: list[Sheet]) -> Layout:
    found: list[Layout] = []
    closest = "no row names the columns time_h, amplitude and t4"
    for sheet in sheets:
        for index, (number, row) in enumerate(sheet.rows[:_SEARCHED_ROWS]):
            kinds = {"time_h": _times(row), "amplitude": _amplitudes(row), "t4": _readings(row)}
            lacking = [name for name, columns in kinds.items() if not columns]
            if len(lacking) == 1:
                closest = f"row {number}: the header has no column {lacking[0]}"
            if not lacking:
                found.append(_layout(sheet, index))
                break
    if not found:
        raise InputError(closest)
    if len(found) > 1 and found[0].sheet.delimiter is None:
        names = " and ".join(layout.sheet.name for layout in found)
        raise InputError(f"the sheets {names} each hold a log; keep one in a file")
    return found[0]


def _layout(sheet: Sheet, index: int) -> Layout:
    number, row = sheet.rows[index]
    time, amplitudes, readings = _times(row), _amplitudes(row), _readings(row)
    time = [i for i in time if _unit_h(row[i])] or time
    words = [_words(row[i]) for i in time]
    is_date_and_time = sorted(words) == [["date"], ["time"]]
    if is_date_and_time and words[0] == ["time"]:
        time.reverse()
    # A run's own samples.csv has both the raw reading and the controller's version of it.
    readings = [i for i in readings if "raw" in _words(row[i])] or readings
    labels = [_words(row[i])[-1] for i in readings]
    are_replicates = len(set(labels)) == len(labels) and all(
        len(x) == 1 or x.isdigit() for x in labels
    )
    for columns, fine in (
        (time, is_date_and_time),
        (amplitudes, False),
        (readings, are_replicates),
    ):
        if len(columns) > 1 and not fine:
            names = " and ".join(f"'{row[i]}'" for i in columns)
            raise InputError(f"row {number}: the columns {names} mean the same; rename all but one")
    return Layout(sheet, index, time, _unit_h(row[time[0]]), amplitudes[0], readings)


def _words(cell: Any, with_brackets: bool = False) -> list[str]:
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    text = text if with_brackets else re.sub(r"[(\[].*?[)\]]", " ", text)
    return re.findall(r"t4|[^\W\d_]+|\d+", text)


def _unit_h(cell: Any) -> float | None:
    return next((_UNITS_H[w] for w in _words(cell, with_brackets=True) if w in _UNITS_H), None)


def _times(row: list[Any]) -> list[int]:
    def is_time(words: set[str]) -> bool:
        named = words & _TIME_WORDS or words & {"hour", "hours", "minutes"}
        return bool(named) and words <= _TIME_WORDS | _UNITS_H.keys() | {"in"}

    return [i for i, cell in enumerate(row) if is_time(set(_words(cell)))]


def _amplitudes(row: list[Any]) -> list[int]:
    def is_amplitude(words: set[str]) -> bool:
        return words - {"applied", "field", "ef", "a", "u", "au"} in ({"amplitude"}, {"amp"})

    return [i for i, cell in enumerate(row) if is_amplitude(set(_words(cell)))]


def _readings(row: list[Any]) -> list[int]:
    def is_reading(words: set[str]) -> bool:
        others = words - _READING_WORDS - _READING_DETAILS
        return bool(words & _READING_WORDS) and all(word.isdigit() for word in others)

    return [i for i, cell in enumerate(row) if is_reading(set(_words(cell)))]
