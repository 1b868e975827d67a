"""Finds the tables whose times run down a column, by their shape and for any source."""

import json
import re
from dataclasses import replace
from itertools import islice

from t4exp.errors import InputError
from t4exp.lab.across import tables_across, times_across, times_in
from t4exp.lab.cells import SHEET_ERROR, Cell, is_number
from t4exp.lab.header import CULTURE, READING, UNITS_H, Header
from t4exp.lab.keys import LogKeys
from t4exp.lab.remarks import MEDIUM_CHANGE, refuse_row_of_remarks
from t4exp.lab.sheet import UNCLOSED_QUOTE, Row, Sheet
from t4exp.lab.table import HEADER_ROWS, TIME, Column, Table, cells_of
from t4exp.lab.times import kind_of_time
from t4exp.lab.wells import well_in

SEARCHED_ROWS = 1000  # past a table's end, for more of it or for another
_MOST_FIELDS = 60


def times_down(sheet: Sheet, index: int, keys: LogKeys) -> list[Table]:
    """Return the table that this row heads, with a row for each time."""
    at = _time_index(sheet.rows[index], keys)
    first = None if at is None else _first_line(sheet, index, at, keys)
    if at is None or first is None:
        return []
    for row in sheet.rows[index + 1 : first]:
        refuse_row_of_remarks(row, row.text(at))
    start, headers, heads = _headers(sheet, index, first, at)
    body, end = _body(sheet, index, first, at, keys)
    return [_table_down(sheet, headers, body, range(start, end), heads)]


def with_no_times(sheet: Sheet, index: int, keys: LogKeys) -> list[Table]:
    """Return the table that this row heads, with a row for each culture."""
    top = sheet.rows[index]
    headers = [Header(text) for text in top.texts if text]
    named = keys.names("culture")
    if len(headers) < 2 or not any(one.words & CULTURE or one.is_among(named) for one in headers):
        return []
    body = [
        row for row in sheet.rows[index + 1 :] if not row.is_comment() and row.texts != top.texts
    ]
    if top.count_numbers() or not any(row.count_numbers() for row in body[:HEADER_ROWS]):
        return []
    return [_table_down(sheet, top.texts, body, range(index, len(sheet.rows)), [top])]


def declared(sheet: Sheet, keys: LogKeys) -> list[Table]:
    """Return all of a sheet as one table, whatever its words. It may have no header."""
    top, *body = sheet.rows
    span = range(len(sheet.rows))
    numbers = keys.time_numbers
    if numbers and kind_of_time(top.text(numbers[0] - 1)):
        return [_table_down(sheet, [""] * len(top.values), sheet.rows, span, [])]
    if body and len(times_in(top)) > 1 and not (numbers or kind_of_time(body[0].text(0))):
        time = top.text(0) if Header(top.text(0)).heads_time(keys) else TIME
        return tables_across(sheet, span, time, keys, READING)
    return [_table_down(sheet, top.texts, body, span, [top])] if body else []


def _count_wells(row: Row) -> int:
    return sum(bool(well_in(text)) for text in row.texts)


def _time_index(row: Row, keys: LogKeys) -> int | None:
    """Of the column of times that a row heads. Beside wells it may have no header."""
    if row.only_text or row.is_comment():
        return None
    headers = list(map(Header, row.texts))
    times = [header for header in headers if header.heads_time(keys)]
    if not times:
        return 0 if not row.text(0) and _count_wells(row) and not row.count_numbers() else None

    def rank(time: Header) -> tuple[bool, ...]:
        return time.is_keyed_time(keys), time.text != "T", bool(time.unit_h), time.is_time

    return headers.index(max(times, key=rank))


def _first_line(sheet: Sheet, index: int, at: int, keys: LogKeys) -> int | None:
    """Of the table under a header, or None if no times follow. Units or names may come between."""
    has_wells = _count_wells(sheet.rows[index]) > 1
    for k, row in enumerate(sheet.rows[index + 1 : index + 1 + HEADER_ROWS], index + 1):
        _refuse_unclosed(row)
        has_time = re.search(r"\d", row.text(at)) or SHEET_ERROR.fullmatch(row.text(at))
        if not row.is_comment(at) and (has_time or (row.count_numbers() and not has_wells)):
            lines = sheet.rows[k : k + HEADER_ROWS]
            return k if any(kind_of_time(line.text(at)) for line in lines) else None
        if row.text(at) not in UNITS_H and _time_index(row, keys) is not None:
            return None
    return None


def _headers(sheet: Sheet, index: int, first: int, at: int) -> tuple[int, list[str], list[Row]]:
    """Where they start, their texts and their rows. Wells and units may have rows of their own."""
    rows = sheet.rows
    header = rows[index]
    above = index if sheet.follows_gap(index) else index - 1
    names_at = max([index, *range(above, first)], key=lambda k: _count_wells(rows[k]))
    if _count_wells(rows[names_at]) <= len(list(filter(None, header.texts))) / 2:
        names_at = index
    texts = rows[names_at].texts
    texts += [""] * (at + 1 - len(texts))
    over_time = rows[above].text(at)
    texts[at] = header.text(at) or (over_time if Header(over_time).is_time else TIME)
    heads = [header, rows[names_at]]

    units = [text.strip("()[]") for text in rows[index + 1].texts]
    if index + 1 < first and not UNITS_H.keys().isdisjoint(units):
        heads.append(rows[index + 1])
        for k, unit in enumerate(units[: len(texts)]):
            texts[k] += (
                f" ({unit})" if unit and (k == at or _count_wells(rows[names_at]) < 2) else ""
            )
    return min(index, names_at), texts, heads


def _body(sheet: Sheet, index: int, first: int, at: int, keys: LogKeys) -> tuple[list[Row], int]:
    """A table's rows, and the index after its last. A row in doubt is kept, to be refused later."""
    rows = sheet.rows
    top = rows[first]
    kind = next(filter(None, (kind_of_time(row.text(at)) for row in islice(rows, first, None))))
    has_wells = _count_wells(rows[index]) > 1

    def belongs(k: int, own_kind: str) -> bool:
        row = rows[k]
        if k == end and not sheet.follows_gap(k):
            has_word = row.text(0).isalpha() and not top.text(0).isalpha()
            is_summary = has_word and (has_wells or Header(row.text(0)).is_beside_wells)
            is_change = any(MEDIUM_CHANGE.fullmatch(text.casefold()) for text in row.texts)
            return bool(own_kind or row.count_numbers() or is_change) and not is_summary
        starts_alike = is_number(row.text(0)) == is_number(top.text(0))
        if k == end:
            has_digit = re.search(r"\d", row.text(at))
            return bool(starts_alike or (has_digit and not has_wells)) and row.is_filled_like(top)
        return starts_alike and own_kind == kind and row.is_filled_like(top)

    body = [top]
    end = first + 1
    for k, row in enumerate(islice(rows, end, None), end):
        _refuse_unclosed(row)
        own_kind = kind_of_time(row.text(at))
        if k == end and (row.values == rows[index].values or row.is_comment(at)):
            end += 1
        elif k > end + SEARCHED_ROWS or (not own_kind and _heads_table(sheet, k, keys)):
            break
        elif (k == end and own_kind == kind) or belongs(k, own_kind):
            body += [one for one in rows[end : k + 1] if not one.is_comment(at)]
            end = k + 1
    # A lone number over the next table is its title, such as 600.
    has_wells_below = end < len(rows) and _count_wells(rows[end]) > 1
    if has_wells_below and body[-1].only_text and sheet.follows_gap(end - 1):
        return body[:-1], end - 1
    return body, end


def _heads_table(sheet: Sheet, index: int, keys: LogKeys) -> bool:
    at = _time_index(sheet.rows[index], keys)
    has_times_down = at is not None and _first_line(sheet, index, at, keys) is not None
    return has_times_down or bool(times_across(sheet, index, keys))


def _table_down(
    sheet: Sheet, headers: list[str], body: list[Row], span: range, heads: list[Row]
) -> Table:
    while heads and not headers[-1]:
        headers = headers[:-1]
    for row in body:
        _refuse_unclosed(row)
        surplus = next(filter(is_number, map(row.text, range(len(headers), len(row.values)))), "")
        if surplus and sheet.delimiter == ",":
            raise Cell(row.number, "past the last column", surplus).error(
                "has no header; is a decimal comma splitting a number, or are two rows on one line?"
            )
    columns = []
    for k, header in enumerate(headers):
        column = Column.of(header or f"column {k + 1}", body, k)
        if header or any(column.texts):
            columns += [column, *_fields_of(column)]
    return Table(sheet, columns, span, list(map(cells_of, heads)))


def _refuse_unclosed(row: Row) -> None:
    if row.values == [UNCLOSED_QUOTE]:
        raise InputError(f"row {row.number}: a quotation mark is opened and not closed")


def _fields_of(column: Column) -> list[Column]:
    """A column of JSON objects, as a reactor's events have, holds a column for each key."""
    if not any(str(value).startswith('{"') for value in column.values[:SEARCHED_ROWS]):
        return []
    try:
        objects = [dict(json.loads(text or "{}")) for text in column.texts]
    except (ValueError, TypeError, RecursionError):
        return []
    names = dict.fromkeys(name for own in objects for name in own)
    return [
        replace(column, text=name, values=[_plain(own.get(name)) for own in objects])
        for name in islice(names, _MOST_FIELDS)
    ]


def _plain(value: object) -> object:
    return str(value) if isinstance(value, list | dict) else value
