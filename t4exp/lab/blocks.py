"""All the tables of a file, and which of them is to be read."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from t4exp.errors import InputError, one_line
from t4exp.lab.across import times_across
from t4exp.lab.cells import marks_of
from t4exp.lab.durations import Clues
from t4exp.lab.grids import grids_beside_times, grids_under_titles, plate_map
from t4exp.lab.header import READING
from t4exp.lab.keys import LogKeys
from t4exp.lab.layouts import SEARCHED_ROWS, declared, times_down, with_no_times
from t4exp.lab.sheet import Sheet
from t4exp.lab.table import Table, any_filled
from t4exp.lab.times import read_times
from t4exp.wording import first_few

_PLATE_KEY = re.compile(r"plate( number| id| name)?:?", re.IGNORECASE)

Layout = Callable[[Sheet, int], list[Table]]  # gives the tables that begin at a row, or none


def tables_in(sheet: Sheet, keys: LogKeys, kind: str) -> list[Table]:
    """Return a sheet's tables, each with its title. Only those of readings must have times."""
    across = partial(times_across, keys=keys, kind=kind)
    layouts: list[Layout] = [
        grids_under_titles,
        grids_beside_times,
        across,
        partial(times_down, keys=keys),
    ]
    if kind != READING:
        layouts = [plate_map, *layouts, partial(with_no_times, keys=keys)]

    tables: list[Table] = []
    index = end = 0
    while index < min(len(sheet.rows), end + SEARCHED_ROWS):
        found = next(filter(None, (layout(sheet, index) for layout in layouts)), [])
        tables += found
        index = found[0].span.stop if found else index + 1
        end = index if found else end
    is_declared = keys.rows or keys.time_numbers
    if sheet.rows and is_declared and kind == READING and not tables:
        tables = declared(sheet, keys)

    plates = _plates_above(sheet, tables)
    has_several = len(set(plates)) > 1
    titled = [
        replace(table, title=table.title or _title_of(table), plate=plate if has_several else "")
        for table, plate in zip(tables, plates, strict=True)
    ]
    return [part for table in _joined(titled) for part in _unstacked(table, keys)]


def chosen_block(tables: Sequence[Table], channel: str) -> Table | None:
    """Return the table that log.channel names: by its label, its number, or a part of its label.

    It is None if the only table has another name, for the key may mean something within that.
    """
    wanted = one_line(channel).casefold()
    ways: list[Callable[[int, Table], bool]] = [
        lambda _, table: wanted == table.label.casefold(),
        lambda _, table: wanted == table.title.casefold(),
        lambda place, table: wanted == str(place) and bool(len(tables) > 1 or table.wells),
        lambda _, table: wanted in table.label.casefold(),
    ]
    matches = ([one for n, one in enumerate(tables, 1) if way(n, one)] for way in ways)
    found = next(filter(None, matches), []) if wanted else []
    if len(found) == 1 or len(tables) == 1:
        return found[0] if found else None
    labels = first_few((f"{n} '{table.label}'" for n, table in enumerate(tables, 1)), 24)
    if channel:
        raise InputError(f"log.channel={channel}: must name just one of the blocks {labels}")
    raise InputError(
        f"holds {len(tables)} blocks; if they are one run, join them on one clock,"
        f" and otherwise set log.channel to one of {labels}"
    )


def _title_of(table: Table) -> str:
    """The line of one cell just above, or else the channel in a header such as Gen5's "T° 600"."""
    above = table.sheet.rows[max(table.span.start - 2, 0) : table.span.start]
    lines = [row.only_text for row in above if not row.text(0).casefold().startswith("cycle n")]
    names = [re.fullmatch(r"T\W+ (.+)", column.text) for column in table.columns]
    return "".join(lines[-1:]) or next((name[1] for name in names if name), "")


def _plates_above(sheet: Sheet, tables: Sequence[Table]) -> list[str]:
    """The name of each table's plate, from the latest line such as "Plate Number, 2"."""
    plates = [""]
    for start, stop in pairwise([0, *(table.span.start for table in tables)]):
        names = [row.text(1) for row in sheet.rows[start:stop] if _PLATE_KEY.fullmatch(row.text(0))]
        plates.append(names[-1] if names else plates[-1])
    return plates[1:]


def _joined(tables: Sequence[Table]) -> list[Table]:
    """An instrument may cut one wide block into several, each with other wells."""
    joined = list(tables[:1])
    for table in tables[1:]:
        last = joined[-1]
        goes_on = last.plate == table.plate and table.title in ("", last.title)
        wells = [{column.well for column in own.wells} for own in (last, table)]
        times = [[one for one in own.columns if one.may_be_time] for own in (last, table)]
        same_times = [one.texts for one in times[0]] == [one.texts for one in times[1]]
        if goes_on and same_times and all(wells) and not set.intersection(*wells):
            columns = [*last.columns, *(one for one in table.columns if one not in times[1])]
            span = range(last.span.start, table.span.stop)
            heads = [*last.heads, *table.heads, *times[1]]
            joined[-1] = replace(last, columns=columns, span=span, heads=heads)
        else:
            joined.append(table)
    return joined


def _unstacked(table: Table, keys: LogKeys) -> list[Table]:
    """Channels may stand one below the other, with the same times, and their names above all."""
    time = next((column for column in table.columns if column.may_be_time), None)
    if len(table.wells) < 2 or time is None:
        return [table]
    is_read = any_filled(table.wells)
    lines = np.flatnonzero(is_read)
    starts = []
    with suppress(InputError, IndexError):  # A fault among the times is named when they are read.
        cells = list(map(time.cell, lines))
        hours = np.array(read_times(cells, Clues(1.0, True), marks_of(time.values), keys).hours)
        starts = np.flatnonzero(np.diff(hours, prepend=np.inf) < 0).tolist()
    lengths = np.diff([*starts, len(lines)])
    if len(starts) < 2 or lengths.min() < 2 or hours[starts].max() >= hours[1:][starts].min():
        return [table]

    above = range(table.span.start)[-len(starts) :]
    names = [table.sheet.rows[k].only_text for k in above if not table.sheet.follows_gap(k + 1)]
    if len(names) < len(starts) or not all(names):
        names = [f"from row {time.rows[line]}" for line in lines[starts]]
    parts = pairwise([0, *lines[starts[1:]], len(is_read)])
    return [
        replace(table[np.arange(*part)], title=name)
        for name, part in zip(names, parts, strict=True)
    ]
