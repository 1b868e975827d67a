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
from typing import Any

from t4exp.errors import InputError, one_line

MAX_BYTES = 20_000_000
MAX_ROWS = 250_000
UNCLOSED_QUOTE = "\0unclosed quote"  # stands for a row that could not be split
_MAX_UNPACKED_BYTES = 200_000_000
MAX_COLUMNS = 4000
_NUMERIC = re.compile(r" *[-+.,/:T]*\d[-+.,/:\dTeE ]*")  # a number or a timestamp
_DELIMITERS = ",;\t|"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """One way to see the file: a worksheet, or the text split at one delimiter."""

    name: str
    rows: list[tuple[int, list[Any]]]  # each with its number in the file
    delimiter: str | None = None


def open_sheets(path: Path) -> list[Sheet]:
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES:,} bytes")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from error
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or locked Excel file; save it as xlsx or CSV, with no password")
    if content.startswith(b"PK\x03\x04"):
        return _worksheets(content)
    text = _decode(content)
    return [
        Sheet("", _limited(_split(text, mark)), mark) for mark in _DELIMITERS if mark in f",{text}"
    ]


def _decode(content: bytes) -> str:
    """Any legacy code page will do: numbers, and the column names that matter, are ASCII."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not encoding and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", errors="replace")
    return text.rstrip("\0\x1a")


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[Any]]]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for number, row in enumerate(reader, 1):
            swallows = any(_holds_rows(cell, delimiter) for cell in row if "\n" in cell)
            yield number, [UNCLOSED_QUOTE] if swallows else row
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: is not CSV ({error})") from error


def _holds_rows(cell: str, delimiter: str) -> bool:
    """A note may span lines, but rows of numbers in it mean that a quote was never closed."""
    rows = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(row) > 2 and sum(map(bool, map(_NUMERIC.fullmatch, row))) > 1 for row in rows)


def _worksheets(content: bytes) -> list[Sheet]:
    import openpyxl

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > _MAX_UNPACKED_BYTES
        ):
            raise InputError(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES:,} bytes")
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return [Sheet(pair[0].title, _limited(_cells(*pair))) for pair in pairs]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise InputError(f"is not a readable xlsx workbook ({one_line(error)})") from error


def _cells(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    """A formula with no stored result stays as its text, so that it is not taken as missing."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, typed) in enumerate(rows, 1):
        pairs = zip(cells, typed, strict=True)
        yield number, [t if c.value is None and c.data_type == "n" else c.value for c, t in pairs]


def _limited(rows: Iterator[tuple[int, list[Any]]]) -> list[tuple[int, list[Any]]]:
    filled = ((n, row) for n, row in rows if any(cell not in (None, "") for cell in row))
    kept = list(islice(filled, MAX_ROWS + 1))
    if len(kept) > MAX_ROWS:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} rows")
    if any(cell not in (None, "") for _, row in kept for cell in row[MAX_COLUMNS:]):
        raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns")
    return kept
