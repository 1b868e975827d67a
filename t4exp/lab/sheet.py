"""Opens a CSV or xlsx file as rows of cells, however it was saved."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from t4exp.errors import InputError, one_line
from t4exp.inputs import read_input

MAX_BYTES = 20_000_000
MAX_ROWS = 250_000
UNCLOSED_QUOTE = "\0unclosed quote"  # stands for a row that could not be split
_MAX_UNPACKED_BYTES = 200_000_000
MAX_COLUMNS = 4000
_NUMERIC = re.compile(r" *[-+.,/:T]*\d[-+.,/:\dTeE ]*")  # a number or a timestamp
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


class Row(NamedTuple):
    """A row that is not empty."""

    number: int  # in the file, from 1
    values: list[Any]  # text; or in a workbook also numbers, dates and None


@dataclass(frozen=True)
class Sheet:
    """One way to see the file: a worksheet, or the text split at one delimiter."""

    name: str
    rows: list[Row]
    delimiter: str | None = None


def open_sheets(path: Path) -> list[Sheet]:
    """Return each worksheet of a workbook, or a text file as each likely delimiter splits it."""
    content = _content_of(path)
    if content.startswith(_OLD_EXCEL_START):
        raise InputError("is an old or locked Excel file; save it as xlsx or CSV, with no password")
    if content.startswith(_ZIP_START):
        return _worksheets(content)

    text = _decode(content)
    delimiters = [mark for mark in _DELIMITERS if mark == "," or mark in text]
    return [Sheet("", _limited(_split(text, mark)), mark) for mark in delimiters]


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


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for number, values in enumerate(reader, 1):
            if any(_holds_rows(value, delimiter) for value in values if "\n" in value):
                values = [UNCLOSED_QUOTE]
            yield Row(number, values)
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


def _worksheets(content: bytes) -> list[Sheet]:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > _MAX_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES:,} bytes")
        with warnings.catch_warnings(action="ignore"):
            computed = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            typed = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            return [
                Sheet(results.title, _limited(_worksheet_rows(results, formulas)))
                for results, formulas in zip(computed.worksheets, typed.worksheets, strict=True)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise InputError(f"is not a readable xlsx workbook ({one_line(error)})") from error


def _worksheet_rows(results: Any, formulas: Any) -> Iterator[Row]:
    """A formula with no stored result stays as its text, so that it is not taken as missing."""
    results.reset_dimensions()  # Some programs state them wrongly.
    formulas.reset_dimensions()
    rows = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, typed_values) in enumerate(rows, 1):
        values = []
        for cell, typed in zip(cells, typed_values, strict=True):
            has_no_result = cell.value is None and cell.data_type == "n"
            values.append(typed if has_no_result else cell.value)
        yield Row(number, values)


def _has_content(values: list[Any]) -> bool:
    return any(value not in (None, "") for value in values)


def _limited(rows: Iterator[Row]) -> list[Row]:
    filled = (row for row in rows if _has_content(row.values))
    kept = list(islice(filled, MAX_ROWS + 1))
    if len(kept) > MAX_ROWS:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} rows")
    if any(_has_content(row.values[MAX_COLUMNS:]) for row in kept):
        raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns")
    return kept
