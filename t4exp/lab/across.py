"""Finds the tables whose times run along a row, with a row for each culture."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from t4exp.errors import InputError
from t4exp.lab.cells import is_number
from t4exp.lab.header import READING, Header
from t4exp.lab.keys import LogKeys
from t4exp.lab.record import grouped
from t4exp.lab.remarks import is_remark
from t4exp.lab.sheet import Row, Sheet
from t4exp.lab.table import HEADER_ROWS, TIME, Column, Table, cells_of
from t4exp.lab.times import kind_of_time
from t4exp.lab.wells import ROW_LETTERS, well_in
from t4exp.wording import set_of

_OVER_WELLS = set_of("well wells sample content id row col column no position positions")


def times_across(sheet: Sheet, index: int, keys: LogKeys) -> list[Table]:
    """Return the tables whose times are in this row."""
    top = sheet.rows[index]
    at = times_in(top)
    below = sheet.rows[index + 1 : index + 1 + HEADER_ROWS]
    if len(at) < 2 or not below:
        return []
    labels = [Header(text) for text in top.texts[: at[0]] if text]
    time = next((label.text for label in labels if label.heads_time(keys)), "")
    wells = list(filter(_well_of, below))
    if not time:
        rises = len({top.text(k) for k in at}) == len(at)
        is_over_wells = not labels or labels[0].words & _OVER_WELLS
        # Over lone letters, plain numbers are the columns of a plate.
        if not (wells and rises and is_over_wells) or wells[0].text(0).isalpha():
            return []
    elif not wells and _may_run_down(top, below, top.texts.index(time)):
        return []
    end = _end_of(sheet, index, at, wells[0].number if wells else None, keys)
    return tables_across(sheet, range(index, end), time or TIME)


def times_in(row: Row) -> list[int]:
    """Return the indices of its times, past the first cell. The well D2 is no day."""
    return [k for k, text in enumerate(row.texts) if k and kind_of_time(text) and not well_in(text)]


def tables_across(sheet: Sheet, span: range, time: str) -> list[Table]:
    """Return one, or one for each channel where the row above names a few many times."""
    top, *body = (sheet.rows[k] for k in span)
    if not body:
        return []
    at = _times_over(top, body, time)
    above = sheet.rows[span.start - 1] if span.start else Row(0, [])
    channels = {name: [at[k] for k in own] for name, own in grouped(map(above.text, at)).items()}
    has_series = all(len(own) > 1 and any(map(str.isalpha, name)) for name, own in channels.items())
    if len(channels) < 2 or not has_series:
        channels = {"": at}

    # The cells before the readings may say more of each well, such as its channel or dilution.
    headers = [
        top.text(k) if top.text(k) not in ("", time) else above.text(k) for k in range(at[0])
    ]
    traits = {
        k: text for k, text in enumerate(headers) if k and not Header(text).words <= _OVER_WELLS
    }
    heads = [cells_of(row, 2 if row.text(0) in ROW_LETTERS else 1) for row in body]
    tables = []
    for title, own in channels.items():
        if traits and all(map(_well_of, body)):
            columns = _long_form(top, body, own, time, traits)
        else:
            lines = [(time, top), *((_label_of(row, at[0]), row) for row in body)]
            columns = [Column.of(name, [row] * len(own), own) for name, row in lines if name]
        tables.append(Table(sheet, columns, span, heads, title))
    return tables


def _may_run_down(top: Row, below: Sequence[Row], at: int) -> bool:
    """Numbers beside a time's header may name cultures, if times stand below it too."""
    first = top.text(times_in(top)[0])
    under = [row.text(at) for row in below if row.count_numbers()]
    if not is_number(first) or not all(map(kind_of_time, under)):
        return False
    starts_at_0 = re.fullmatch(r"[0.,]+", first)
    if starts_at_0 and under and re.fullmatch(r"0*[1-9][\d.,]*", under[0]):
        raise InputError(
            f"row {top.number}: the times may run along it or down; give the names a letter"
        )
    return True


def _end_of(sheet: Sheet, index: int, at: list[int], first_well: int | None, keys: LogKeys) -> int:
    """The index after the last row with a label and values. Past wells, a gap begins a footer."""
    end = index + 1
    declared = [*keys.names("blanks"), *keys.names("only")]
    for k, row in enumerate(islice(sheet.rows, end, None), end):
        label = Header(_label_of(row, at[0]))
        is_in_footer = first_well and row.number > first_well and sheet.follows_gap(k)
        if label.heads_time(keys) or (is_in_footer and not label.well):
            break
        has_numbers = sum(is_number(row.text(place)) for place in at) > 1
        if (
            label.well
            or is_remark(label)
            or label.is_among(declared)
            or (label.text and has_numbers)
        ):
            end = k + 1
        elif k > end + HEADER_ROWS or not (first_well or row.only_text):
            break
    return end


def _times_over(top: Row, body: Sequence[Row], time: str) -> list[int]:
    """A cell in doubt over readings is kept, to be refused later. A word heads a summary."""
    at = times_in(top)
    first = top.texts.index(time) + 1 if time in top.texts[: at[0]] else at[0]
    others = [k for k in range(first, max(len(row.values) for row in body)) if k not in at]
    others = [k for k in others if at[0] < k < at[-1] or not top.text(k).isalpha()]
    others = [k for k in others if k > at[0] or top.text(k)]
    return sorted(at + [k for k in others if any(is_number(row.text(k)) for row in body)])


def _long_form(
    top: Row, body: Sequence[Row], at: list[int], time: str, traits: dict[int, str]
) -> list[Column]:
    """The columns of a table with a line for each row and time."""
    rows = [row for row in body for _ in at]
    indices = at * len(body)
    wells = replace(Column.of("well", rows, 0), values=list(map(_well_of, rows)))
    others = [Column.of(header, rows, k) for k, header in traits.items()]
    times = Column.of(time, [top] * len(rows), indices)
    return [wells, times, Column.of(READING, rows, indices), *others]


def _well_of(row: Row) -> str:
    """It is in the first cell that is filled, or its letter and its number are in the first two."""
    first = row.text(0)
    return well_in(first + row.text(1) if first in ROW_LETTERS else first or row.text(1))


def _label_of(row: Row, first_time: int) -> str:
    return _well_of(row) or next(filter(None, map(row.text, range(first_time))), "")
