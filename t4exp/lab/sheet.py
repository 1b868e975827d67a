"""Opens a CSV or xlsx file as rows of cells, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t4exp.errors import InputError, one_line
from t4exp.inputs import read_input
from t4exp.lab.cells import SHEET_ERROR, clean, is_number
from t4exp.lab.workbook import Unseen, worksheets
from t4exp.settings import Indices

MAX_BYTES = 100_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 4000
MAX_CELLS = 12_000_000
UNCLOSED_QUOTE = "\0unclosed quote"  # stands for a row that could not be split
_NUMERIC = re.compile(r" *[-+.,/:T]*\d[-+.,/:\dTeE ]*")  # a number or a timestamp
_NOTHING_UNSEEN = Unseen()
_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_ZIP_START = b"PK\x03\x04"
_SNIFFED_BYTES = 200
_SNIFFED_FOR_DELIMITERS = 200_000  # characters
_WIDE_NUMBERS = re.compile(rb"([\d.,]\0){3}")
_NARROW_NUMBERS = re.compile(rb"\d,[^,\0]*,[\d.e-]+\r?\n")


class Row(NamedTuple):
    """A row that is not empty."""

    number: int  # in the file, from 1
    values: list[Any]  # text; or in a workbook also numbers, dates and None

    @property
    def texts(self) -> list[str]:
        """Each cell's, on one line."""
        return [one_line(clean(value)) for value in self.values]

    @property
    def only_text(self) -> str:
        """That of its one filled cell, or else ""."""
        texts = list(filter(None, self.texts))
        return texts[0] if len(texts) == 1 else ""

    def at(self, index: int) -> Any:
        """Return a cell's value. It is None past the row's end."""
        return self.values[index] if index < len(self.values) else None

    def text(self, index: int) -> str:
        """Return a cell's text."""
        return clean(self.at(index))

    def count_numbers(self) -> int:
        """Return how many of its cells are numbers."""
        return sum(map(is_number, self.texts))

    def is_comment(self, time_index: int = 0) -> bool:
        """Return whether it begins with #, which begins no sheet's error, and has no time."""
        opening = self.text(0)
        if not opening.startswith("#") or SHEET_ERROR.fullmatch(opening):
            return False
        return not re.match(r"[-+.]?\d", self.text(time_index))

    def is_filled_like(self, other: "Row") -> bool:
        """Return whether more than half of the cells that the other fills are filled here."""
        filled = [bool(self.text(k)) for k, text in enumerate(other.texts) if text]
        return sum(filled) > len(filled) / 2


@dataclass(frozen=True)
class Sheet:
    """One way to see the file: a worksheet, or the text split at one delimiter."""

    name: str
    rows: list[Row]
    delimiter: str | None = None
    unseen: Unseen = _NOTHING_UNSEEN
    is_ended: bool = True  # A text whose last line has no end may still be being written.

    def follows_gap(self, index: int) -> bool:
        """Return whether the line above one of its rows is empty, or there is none."""
        return not index or self.rows[index].number > self.rows[index - 1].number + 1

    @cached_property
    def width(self) -> int:
        """The cells of its longest row."""
        return max(len(row.values) for row in self.rows)

    @cached_property
    def numbers(self) -> Indices:
        """Those of its rows."""
        return np.array([row.number for row in self.rows])


def open_sheets(path: Path) -> list[Sheet]:
    """Return each worksheet of a workbook, or a text file as each likely delimiter splits it."""
    content = _content_of(path)
    if content.startswith(_OLD_EXCEL_START):
        raise InputError("is an old or locked Excel file; save it as xlsx or CSV, with no password")
    if content.startswith(_ZIP_START):
        return worksheets(content, _sheet)

    text = _decode(content)
    is_ended = text.rstrip(" ").endswith(("\n", "\r"))
    return [
        replace(_sheet("", _split(text, mark)), delimiter=mark, is_ended=is_ended)
        for mark in _DELIMITERS
        if mark == "," or mark in text[:_SNIFFED_FOR_DELIMITERS]
    ]


def read_text(path: Path) -> str:
    """Return the text of a file, in whichever encoding it was saved."""
    return _decode(_content_of(path))


def _content_of(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES:,} bytes")
        return read_input(path)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from error


def _decode(content: bytes) -> str:
    """Any legacy code page will do: numbers, and the column names that matter, are ASCII."""
    encoding = _wide_encoding(content)
    if (_NARROW_NUMBERS if encoding else _WIDE_NUMBERS).search(content):
        raise InputError("mixes two encodings, as when one file is appended to another")
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", errors="replace")
    return text.rstrip("\0\x1a")


def _wide_encoding(content: bytes) -> str | None:
    """By the byte order mark; or with none, by where the zero bytes of ASCII letters lie."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:_SNIFFED_BYTES]
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for values in reader:
            if any(_holds_rows(value, delimiter) for value in values if "\n" in value):
                values = [UNCLOSED_QUOTE]
            yield values
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: is not CSV ({error})") from error


def _holds_rows(cell: str, delimiter: str) -> bool:
    """A note may span lines, but rows of numbers in it mean that a quote was never closed."""
    for line in cell.split("\n")[1:]:
        values = line.split(delimiter)
        numbers = [value for value in values if _NUMERIC.fullmatch(value)]
        if len(values) > 2 and len(numbers) > 1:
            return True
    return False


def _sheet(name: str, lines: Iterator[list[Any]], unseen: Unseen = _NOTHING_UNSEEN) -> Sheet:
    rows: list[Row] = []
    width = 0
    for number, values in enumerate(lines, 1):
        while values and values[-1] is None:
            values.pop()
        if any(value is not None and str(value).strip() for value in values):
            if any(values[MAX_COLUMNS:]):
                raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns")
            rows.append(Row(number, values[:MAX_COLUMNS]))
            width = max(width, len(rows[-1].values))
        if len(rows) > MAX_ROWS or len(rows) * width > MAX_CELLS:
            raise InputError(f"has more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    return Sheet(name, rows, unseen=unseen)
