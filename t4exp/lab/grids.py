"""Finds the tables that are laid out as a plate: a map, or a grid for each time."""

import re
from collections.abc import Sequence

from t4exp.errors import InputError
from t4exp.lab.sheet import Row, Sheet
from t4exp.lab.table import TIME, Column, Table, cells_of
from t4exp.lab.times import kind_of_time
from t4exp.lab.wells import PLATES, ROW_LETTERS

_TIME_IN_TITLE = re.compile(r"(?:cycle|time|read|kinetic)\b.*\((.+)\)", re.IGNORECASE)

Run = dict[int, int]  # for each cell's index in a row, its column of the plate
Grid = dict[str, Row]  # by the plate's letters


def plate_map(sheet: Sheet, index: int) -> list[Table]:
    """Return the table of one line that this row of column numbers heads."""
    run, grid = _grid_below(sheet.rows, index)
    if not grid:
        return []
    span = range(index, index + 1 + len(grid))
    return [Table(sheet, _wells(run, [grid]), span, [cells_of(sheet.rows[index])])]


def grids_under_titles(sheet: Sheet, index: int) -> list[Table]:
    """Return the grids from here on, each under a line such as "Cycle 2 (10 min)"."""
    rows = sheet.rows
    times: list[Row] = []
    grids: list[Grid] = []
    heads = []
    end = index
    while end + 1 < len(rows):
        time = _time_in(rows[end].only_text)
        if not time or (times and [time] == times[0].values):
            break
        run, grid = _grid_below(rows, end + 1)
        if not grid or (grids and run != _grid_below(rows, index + 1)[0]):
            break
        times.append(Row(rows[end].number, [time]))
        grids.append(grid)
        heads.append(cells_of(rows[end + 1]))
        end += 2 + len(grid)
    # Over a lone grid, a bare time may be the date of a plate's map.
    if len(grids) < (1 if _TIME_IN_TITLE.fullmatch(rows[index].only_text) else 2):
        return []
    wells = _wells(_grid_below(rows, index + 1)[0], grids)
    columns = [Column.of(TIME, times, 0), *wells]
    return [Table(sheet, columns, range(index, end), heads, is_of_grids=True)]


def untimed_grids(tables: Sequence[Table]) -> list[Table]:
    """Return the grids of numbers that a sheet of timed grids has outside these, its tables."""
    if not any(table.is_of_grids for table in tables):
        return []
    sheet = tables[0].sheet
    outside = set(range(len(sheet.rows))).difference(*(table.span for table in tables))
    grids = [grid for index in sorted(outside) for grid in plate_map(sheet, index)]
    return [grid for grid in grids if any(well.cell(0).is_number for well in grid.columns)]


def grids_beside_times(sheet: Sheet, index: int) -> list[Table]:
    """Return SoftMax Pro's grids: a time stands beside each, and wavelengths side by side."""
    header = sheet.rows[index]
    runs = _numbered_columns(header.texts)
    if not runs or not any(text.casefold().startswith("temp") for text in header.texts[:2]):
        return []
    most_rows = next(rows for rows, columns in PLATES if columns >= min(len(runs[0]), 48))
    times: list[Row] = []
    grids: list[Grid] = []
    end = index + 1
    for row in sheet.rows[end:]:
        if kind_of_time(row.text(0)):
            times.append(row)
            grids.append({})
        elif row.text(0) or not times:
            break
        # A grid has no letters, and its time stands beside the first row that was read.
        down = row.number - times[-1].number + times[0].number - header.number - 1
        if down >= max(most_rows, 8):
            raise InputError(f"row {row.number}: lies below its plate; were empty rows put in?")
        grids[-1][ROW_LETTERS[down]] = row
        end += 1
    if not times:
        return []
    time = Column.of(TIME, times, 0)
    heads = [cells_of(header)]
    titles = [f"wavelength {n}" if len(runs) > 1 else "" for n in range(1, len(runs) + 1)]
    return [
        Table(sheet, [time, *_wells(run, grids)], range(index, end), heads, title)
        for title, run in zip(titles, runs, strict=True)
    ]


def _time_in(title: str) -> str:
    """That of "Cycle 2 (10 min)", "Time: 1 h" or "1 h"; or else ""."""
    in_brackets = _TIME_IN_TITLE.fullmatch(title)
    time = in_brackets[1] if in_brackets else re.sub(r"(?i)^t(ime)? ?[:=] ?", "", title)
    is_wavelength = kind_of_time(title) == "number"
    return time if kind_of_time(time) and not is_wavelength else ""


def _numbered_columns(texts: Sequence[str]) -> list[Run]:
    """Each run of cells such as 1, 2, 3."""
    runs: list[Run] = []
    for index, text in enumerate(texts):
        if not re.fullmatch(r"\d\d?(\.0)?", text):
            continue
        column = int(float(text))
        if runs and runs[-1].get(index - 1) == column - 1:
            runs[-1][index] = column
        else:
            runs.append({index: column})
    return [run for run in runs if len(run) > 1 and min(run.values()) > 0]


def _grid_below(rows: Sequence[Row], index: int) -> tuple[Run, Grid]:
    """Where a row of column numbers heads rows that begin with letters."""
    runs = _numbered_columns(rows[index].texts)
    if len(runs) != 1 or min(runs[0]) == 0:
        return {}, {}
    grid = {}
    for row in rows[index + 1 : index + 1 + len(ROW_LETTERS)]:
        letter = row.text(min(runs[0]) - 1).upper()
        if letter not in ROW_LETTERS:
            break
        if letter in grid:
            raise InputError(f"row {row.number}: the plate has the row {letter} twice")
        grid[letter] = row
    return runs[0], grid


def _wells(run: Run, grids: Sequence[Grid]) -> list[Column]:
    columns = []
    for letter in sorted({letter for grid in grids for letter in grid}, key=ROW_LETTERS.index):
        rows = [grid.get(letter, Row(0, [])) for grid in grids]
        columns += [Column.of(f"{letter}{number}", rows, k) for k, number in run.items()]
    return columns
