"""Opens an xlsx workbook, with the cells as its spreadsheet would show them."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from t4exp.errors import InputError, one_line
from t4exp.wording import first_few_and_count

S = TypeVar("S")

_MAX_UNPACKED_BYTES = 200_000_000
_END_OF_ZIP = b"PK\x05\x06"
_END_OF_ZIP_BYTES = 22
_FIRST_REAL_YEAR = 1910  # A date before it is a duration, in a format that shows no days.
# A program that writes formulas and cannot compute them stores 0, and asks for this.
_ASKS_TO_BE_COMPUTED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([\w:]+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col)\b([^>]*\bhidden="(?:1|true)"[^>]*)>')


class Unseen(NamedTuple):
    """What a sheet's cells do not tell."""

    hidden: str = ""  # in words
    merged: Sequence[Any] = ()  # openpyxl's ranges


def worksheets(
    content: bytes, sheet_of: Callable[[str, Iterator[list[Any]], Unseen], S]
) -> list[S]:
    """Return what is made of each sheet's name, its rows, and what those do not tell."""
    import openpyxl
    from openpyxl.utils.datetime import MAC_EPOCH

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES:,} bytes")
        if not content[-_END_OF_ZIP_BYTES - len(archive.comment) :].startswith(_END_OF_ZIP):
            raise InputError("is a workbook with text appended to it, which it cannot show")
        is_stale = bool(_ASKS_TO_BE_COMPUTED.search(archive.read("xl/workbook.xml")))
        with warnings.catch_warnings(action="ignore"):
            computed = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            typed = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            computed.epoch = MAC_EPOCH  # That of 1900 has a leap day that never was.
            return [
                sheet_of(own.title, _rows(own, formulas, is_stale), _unseen_in(own, archive))
                for own, formulas in zip(computed.worksheets, typed.worksheets, strict=True)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise InputError(f"is not a readable xlsx workbook ({one_line(error)})") from error


def _rows(results: Any, formulas: Any, is_stale: bool) -> Iterator[list[Any]]:
    results.reset_dimensions()  # Some programs state them wrongly.
    formulas.reset_dimensions()
    for pairs in map(zip, results.iter_rows(), formulas.iter_rows()):
        yield [_value(result, typed, is_stale) for result, typed in pairs]


def _value(result: Any, typed: Any, is_stale: bool) -> Any:
    """A formula with no result stays as its text, so that it is taken neither as 0 nor as empty."""
    value = result.value
    has_no_result = (value is None and result.data_type == "n") or (is_stale and value == 0)
    if has_no_result:
        return typed.value
    if not isinstance(value, datetime):
        return value
    since_day_0 = value - result.parent.parent.epoch
    if value.year < _FIRST_REAL_YEAR:
        return since_day_0
    return typed.parent.parent.epoch + since_day_0 if typed.data_type == "f" else typed.value


def _unseen_in(sheet: Any, archive: zipfile.ZipFile) -> Unseen:
    """openpyxl tells this only of a sheet that it holds whole in memory."""
    from openpyxl.worksheet.cell_range import CellRange

    xml = archive.read(sheet._worksheet_path)
    hidden = _hidden_in(xml) if sheet.sheet_state == "visible" else "all of itself"
    return Unseen(hidden, [CellRange(cells.decode()) for cells in _MERGED.findall(xml)])


def _hidden_in(xml: bytes) -> str:
    found: dict[bytes, list[str]] = {b"row": [], b"col": []}
    for kind, attributes in _HIDDEN.findall(xml):
        numbers = re.findall(r'\b(?:r|min|max)="(\d+)"', attributes.decode())
        found[kind].append("–".join(dict.fromkeys(numbers)))
    named = {"rows": found[b"row"], "columns": found[b"col"]}
    parts = [f"the {what} {first_few_and_count(own, 20)}" for what, own in named.items() if own]
    return " and ".join(parts)
