"""Finds the tables whose times run along a row, with a row for each culture."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import is_number
from t4exp.lab.header import AMPLITUDE, READING, Header
from t4exp.lab.keys import COLUMN_KEYS, LogKeys
from t4exp.lab.record import grouped
from t4exp.lab.remarks import is_remark
from t4exp.lab.sheet import Row, Sheet
from t4exp.lab.table import HEADER_ROWS, TIME, Column, Table, cells_of
from t4exp.lab.times import kind_of_time
from t4exp.lab.wells import ROW_LETTERS, well_in
from t4exp.wording import set_of

_OVER_WELLS = set_of("well wells sample content id row col column no position positions")


def times_across(sheet: Sheet, index: int, keys: LogKeys, kind: str = READING) -> list[Table]:
    """Return the tables whose times are in this row, and whose values are of that kind."""
    top = sheet.rows[index]
    at = times_in(top)
    below = sheet.rows[index + 1 : index + 1 + HEADER_ROWS]
    if len(at) < 2 or not below:
        return []
    labels = [Header(text) for text in top.texts[: at[0]] if text]
    time = next((label.text for label in labels if label.heads_time(keys)), "")
    wells = [row for row in below if _well_of(row, top)]
    if not time:
        rises = len({top.text(k) for k in at}) == len(at)
        is_over_wells = not labels or labels[0].words & _OVER_WELLS or _wells_at(top)
        # Over lone letters, plain numbers are the columns of a plate.
        if not (wells and rises and is_over_wells) or wells[0].text(_wells_at(top)).isalpha():
            return []
    elif not wells and (1 in keys.time_numbers or _may_run_down(top, below, top.texts.index(time))):
        return []
    end = _end_of(sheet, index, at, wells[0].number if wells else None, keys)
    return tables_across(sheet, range(index, end), time or TIME, keys, kind)


def times_in(row: Row) -> list[int]:
    """Return the indices of its times, past the first cell. The well D2 is no day."""
    return [k for k, text in enumerate(row.texts) if k and kind_of_time(text) and not well_in(text)]


def tables_across(sheet: Sheet, span: range, time: str, keys: LogKeys, kind: str) -> list[Table]:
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

    labels = [_label_of(row, top, at[0]) for row in body]
    traits = _traits(top, above, body, at, time)
    needs_long_form = any(_matters(trait, keys) for trait in traits)
    heads = [cells_of(row, 2 if row.text(0) in ROW_LETTERS else 1 + _wells_at(top)) for row in body]
    over_names = top.text(_wells_at(top))
    if not Header(over_names).is_among(keys.names("culture")):
        over_names = "culture"
    tables = []
    for title, own in channels.items():
        rows = zip([time, *labels], [top, *body], strict=True)
        columns = [Column.of(label, [row] * len(own), own) for label, row in rows]
        if needs_long_form:
            tables.append(
                Table(sheet, _long_form(columns, traits, over_names, kind), span, heads, title)
            )
        else:
            labelled = [column for column in columns if column.text]
            tables.append(Table(sheet, labelled, span, heads, title, asides=traits))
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
            f"row {top.number}: the times may run along it or down;"
            " give the names a letter, or set log.time=1 if they run down the first column"
        )
    return True


def _end_of(sheet: Sheet, index: int, at: list[int], first_well: int | None, keys: LogKeys) -> int:
    """The index after the last row with a label and values. Past wells, a gap begins a footer."""
    end = index + 1
    declared = [*keys.names("blanks"), *keys.names("only")]
    for k, row in enumerate(islice(sheet.rows, end, None), end):
        label = Header(_label_of(row, sheet.rows[index], at[0]))
        is_in_footer = first_well and row.number > first_well and sheet.follows_gap(k)
        if label.heads_time(keys) or (is_in_footer and not label.well):
            break
        has_numbers = sum(is_number(row.text(place)) for place in at) > 1
        is_known = label.well or is_remark(label) or label.is_among(declared)
        if is_known or (label.text and has_numbers):
            end = k + 1
        elif k > end + HEADER_ROWS or not (first_well or row.only_text):
            break
    return end


def _times_over(top: Row, body: Sequence[Row], time: str) -> list[int]:
    """A cell in doubt over readings is kept, to be refused later. A word heads a summary."""
    at = times_in(top)
    first = top.texts.index(time) + 1 if time in top.texts[: at[0]] else at[0]
    others = [k for k in range(first, max(len(row.values) for row in body)) if k not in at]
    others = [k for k in others if at[0] < k < at[-1] or not top.text(k)[:1].isalpha()]
    others = [k for k in others if k > at[0] or top.text(k)]
    return sorted(at + [k for k in others if any(is_number(row.text(k)) for row in body)])


def _traits(top: Row, above: Row, body: Sequence[Row], at: list[int], time: str) -> list[Column]:
    """The columns that say more of each row's culture, such as its channel or its dilution."""
    traits = []
    for k in sorted(set(range(len(top.values))) - {_wells_at(top), *at}):
        is_open = top.text(k) in ("", time)
        trait = Column.of(above.text(k) if is_open else top.text(k), body, k)
        if not trait.words <= _OVER_WELLS and any(trait.texts):
            traits.append(trait)
    return traits


def _matters(trait: Column, keys: LogKeys) -> bool:
    names = [name for key in (*COLUMN_KEYS, "ignore") for name in keys.names(key)]
    return (
        is_remark(trait)
        or bool(trait.words & {"channel", "plate", AMPLITUDE})
        or trait.is_among(names)
    )


def _long_form(
    columns: list[Column], traits: list[Column], over_names: str, kind: str
) -> list[Column]:
    """A line for each culture and time. A row that is no culture's goes with each of them."""
    time, *rows = columns
    is_aside = [not one.text or is_remark(one) or one.is_beside_wells for one in rows]
    cultures = [one for one, aside in zip(rows, is_aside, strict=True) if not aside] or rows
    count = len(time.values)
    at_times = np.tile(np.arange(count), len(cultures))
    at_rows = np.repeat([rows.index(one) for one in cultures], count)
    values = Column(
        kind,
        [value for one in cultures for value in one.values],
        np.concatenate([one.rows for one in cultures]),
        time.indices[at_times],
    )
    names = [one.text for one in cultures for _ in range(count)]
    labels = Column(over_names, names, values.rows, np.zeros_like(at_rows))
    shared = [one[at_times] for one in rows if one.text and one not in cultures]
    return [labels, time[at_times], values, *shared, *(trait[at_rows] for trait in traits)]


def _wells_at(top: Row) -> int:
    """The index of the wells' names, which a column of plates may precede."""
    return int("plate" in Header(top.text(0)).words and Header(top.text(1)).names_cultures)


def _well_of(row: Row, top: Row) -> str:
    """It is in the first cell that is filled, or its letter and its number are in the first two."""
    first = row.text(_wells_at(top))
    return well_in(first + row.text(1) if first in ROW_LETTERS else first or row.text(1))


def _label_of(row: Row, top: Row, first_time: int) -> str:
    texts = map(row.text, range(_wells_at(top), first_time))
    return _well_of(row, top) or next(filter(None, texts), "")
