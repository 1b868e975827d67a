"""Finds the kinetic blocks in a plate reader's export, by their shape and for any instrument.

A block has a time for each reading, and its wells as columns, as rows, or as a plate for each time.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice, takewhile

from t4exp.errors import InputError, one_line
from t4exp.lab.cells import SHEET_ERROR, Cell, clean
from t4exp.lab.header import Header
from t4exp.lab.sheet import UNCLOSED_QUOTE, Row, Sheet
from t4exp.lab.times import looks_like_time
from t4exp.lab.wells import ROW_LETTERS, cell_at, numbered_columns, place_of, plate_below, well_name
from t4exp.wording import first_few

_ROWS_ABOVE_WELLS = 6  # among which the row of times is sought
_TIME_WORDS = {"time", "duration", "zeit", "temps"}
_TEMPERATURE = re.compile(r"temp|T\W|T$", re.IGNORECASE)
_PLATE_KEY = re.compile(r"plate( number| id| name)?:?", re.IGNORECASE)
_TIME_IN_TITLE = re.compile(r"(?:cycle|time|read|kinetic)\b.*\((.+)\)", re.IGNORECASE)
_WELL_IN_BRACKETS = re.compile(r".*\((\w+)\)")


@dataclass
class Kinetic:
    """One channel of one plate."""

    title: str
    time_header: Header | None
    times: list[Cell]
    wells: dict[str, list[Cell]]  # a cell for each time
    first_index: int  # among the sheet's rows
    plate: str = ""
    is_softmax: bool = False  # That program writes 0:30 for half a minute.

    @property
    def label(self) -> str:
        """What log.channel may name."""
        return "/".join(filter(None, (self.plate, self.title)))


def blocks_of(sheets: list[Sheet], takes_any_name: bool = False) -> list[Kinetic]:
    """Return the blocks of a workbook, or of a text at the delimiter that shows the most wells.

    With `takes_any_name`, each column beside a time is a culture, even if no well has that name.
    """
    by_sheet = [_blocks_in(sheet, takes_any_name) for sheet in sheets]
    if sheets[0].delimiter is not None:
        return max(by_sheet, key=lambda blocks: sum(len(block.wells) for block in blocks))
    filled = [(sheet, own) for sheet, own in zip(sheets, by_sheet, strict=True) if own]
    if len(filled) > 1:
        for sheet, own in filled:
            for block in own:
                block.plate = "/".join(filter(None, (sheet.name, block.plate)))
    return [block for _, own in filled for block in own]


def chosen_block(blocks: list[Kinetic], channel: str | None) -> Kinetic:
    """Return the block that log.channel names, by its label, a part of that, or its number."""
    if channel is None and len(blocks) == 1:
        return blocks[0]
    wanted = one_line(channel or "").casefold()
    ways: list[Callable[[int, Kinetic], bool]] = [
        lambda _, block: wanted == block.label.casefold(),
        lambda _, block: wanted == block.title.casefold(),
        lambda place, _: wanted == str(place),
        lambda _, block: wanted in block.label.casefold(),
    ]
    for matches in ways:
        found = [block for place, block in enumerate(blocks, 1) if matches(place, block)]
        if wanted and len(found) == 1:
            return found[0]
        if found:
            break
    labels = first_few((f"{n} '{block.label}'" for n, block in enumerate(blocks, 1)), 24)
    if channel is None:
        raise InputError(f"holds {len(blocks)} blocks; set log.channel to one of {labels}")
    raise InputError(f"log.channel={channel}: must name just one of the blocks {labels}")


def _blocks_in(sheet: Sheet, takes_any_name: bool) -> list[Kinetic]:
    rows = sheet.rows
    blocks: list[Kinetic] = []
    index = 0
    while index < len(rows):
        if rows[index].values == [UNCLOSED_QUOTE] and blocks:
            raise InputError(f"row {rows[index].number}: a quotation mark is opened and not closed")
        found, end = _wells_as_columns(rows, index, takes_any_name)
        if not found:
            found, end = _wells_as_rows(rows, index)
        if not found:
            found, end = _plates_beside_times(rows, index)
        if not found:
            found, end = _plates_under_titles(rows, index)
        blocks += found
        index = end if found else index + 1

    plates = [_plate_above(rows, block.first_index) for block in blocks]
    for block, plate in zip(blocks, plates, strict=True):
        block.is_softmax = clean(rows[0].values[0]).startswith("##BLOCKS")
        block.plate = plate if len(set(plates)) > 1 else ""
        block.wells = {
            well: cells for well, cells in block.wells.items() if any(cell.text for cell in cells)
        }
    return _joined([block for block in blocks if block.wells])


def _wells_as_columns(
    rows: list[Row], index: int, takes_any_name: bool
) -> tuple[list[Kinetic], int]:
    """The block whose header is this row, and the index of the row after it."""
    headers = [Header(k, one_line(clean(value))) for k, value in enumerate(rows[index].values)]
    wells = {header: _well_in(header.text) for header in headers if _well_in(header.text)}
    times = [header for header in headers if header not in wells and _heads_time(header)]
    if takes_any_name and times:
        others = [header for header in headers if header.text and header not in times]
        wells = {one: well_name(one.text) for one in others if not _TEMPERATURE.match(one.text)}
    if not wells or (not times and (headers[0].text or headers[0] in wells)):
        return [], index
    with_unit = [header for header in times if header.unit_h]
    time = (with_unit or times or headers)[0]

    body: list[tuple[Cell, list[Cell]]] = []
    end = index + 1
    for row in islice(rows, index + 1, None):
        cell = cell_at(row, time.index, time.text)
        cells = [cell_at(row, header.index, header.text) for header in wells]
        if not looks_like_time(cell):
            follows_directly = row.number == rows[end - 1].number + 1
            has_readings = sum(one.is_number for one in cells) > len(cells) / 2
            is_in_table = bool(body) and follows_directly and not cell_at(row, 0).text.isalpha()
            if has_readings and (is_in_table or SHEET_ERROR.fullmatch(cell.text)):
                raise cell.error("is no time")
            if body or end > index + 1:  # One row of units or of names may come first.
                break
        elif any(one.text for one in cells):  # Rows are laid out ahead for readings never taken.
            body.append((cell, cells))
        end += 1
    if not body:
        return [], index
    columns = map(list, zip(*(cells for _, cells in body), strict=True))
    by_well = _by_well(wells.values(), columns, rows[index].number)
    title = _title_above(rows, index) or _channel_in(headers)
    return [Kinetic(title, time, [cell for cell, _ in body], by_well, index)], end


def _wells_as_rows(rows: list[Row], index: int) -> tuple[list[Kinetic], int]:
    """The block whose first well is in this row."""
    if not _well_of_row(rows[index]):
        return [], index
    above = range(index - 1, max(index - 1 - _ROWS_ABOVE_WELLS, -1), -1)
    candidates = []
    for place in takewhile(lambda place: not _well_of_row(rows[place]), above):
        cells = [cell_at(rows[place], k) for k in range(len(rows[place].values))]
        times = {k: cell for k, cell in enumerate(cells) if k and looks_like_time(cell)}
        names = [Header(0, cell.text) for cell in cells[: min(times, default=0)] if cell.text]
        header = next(filter(_heads_time, names), None)
        is_unnamed = all(
            name.words & {"well", "wells", "sample", "content", "id"} for name in names
        )
        rises = len({cell.text for cell in times.values()}) == len(times)
        # Over lone letters, plain numbers are the columns of a plate.
        is_other = any("°" in cell.text for cell in cells) or cell_at(rows[index], 0).text.isalpha()
        if len(times) > 1 and (header or (is_unnamed and rises and not is_other)):
            candidates.append((header is None, place, header, times))
    if not candidates:
        return [], index
    _, place, header, times = min(candidates, key=lambda candidate: candidate[:2])

    body = list(takewhile(_well_of_row, islice(rows, index, None)))
    names_of_wells = [_well_of_row(row) for row in body]
    read = [k for k in times if any(cell_at(row, k).text for row in body)]
    channels = _channels_side_by_side(rows, place, read) or {_title_above(rows, place): read}
    blocks = []
    for title, columns in channels.items():
        lines = ([cell_at(row, k, _well_of_row(row)) for k in columns] for row in body)
        by_well = _by_well(names_of_wells, lines, body[0].number)
        blocks.append(Kinetic(title, header, [times[k] for k in columns], by_well, index))
    return blocks, index + len(body)


def _channels_side_by_side(rows: list[Row], place: int, read: list[int]) -> dict[str, list[int]]:
    """Each channel's columns, where the row above the times names a few channels many times."""
    if not place:
        return {}
    channels = defaultdict(list)
    for column in read:
        channels[one_line(cell_at(rows[place - 1], column).text)].append(column)
    has_names = all(any(map(str.isalpha, name)) for name in channels)
    has_series = all(len(columns) > 1 for columns in channels.values())
    return channels if len(channels) > 1 and has_names and has_series else {}


def _plates_beside_times(rows: list[Row], index: int) -> tuple[list[Kinetic], int]:
    """SoftMax Pro's form: the time stands beside row A, and wavelengths stand side by side."""
    texts = [clean(value) for value in rows[index].values]
    runs = numbered_columns(texts)
    if not runs or not any(text.casefold().startswith("temp") for text in texts[:2]):
        return [], index
    times: list[Cell] = []
    plates: list[dict[str, dict[int, Cell]]] = [defaultdict(dict) for _ in runs]
    end = index + 1
    for row in islice(rows, index + 1, None):
        cell = cell_at(row, 0, "time")
        if looks_like_time(cell):
            times.append(cell)
        elif cell.text or not times:
            break
        end += 1
        down = row.number - times[-1].row
        if down >= len(ROW_LETTERS):
            continue
        for run, plate in zip(runs, plates, strict=True):
            for k, column in run.items():
                well = f"{ROW_LETTERS[down]}{column}"
                plate[well][len(times) - 1] = cell_at(row, k, well)
    titles = [f"wavelength {n}" if len(runs) > 1 else "" for n in range(1, len(runs) + 1)]
    blocks = [
        Kinetic(title, None, times, _filled(plate, times), index)
        for title, plate in zip(titles, plates, strict=True)
    ]
    return blocks if times else [], end


def _plates_under_titles(rows: list[Row], index: int) -> tuple[list[Kinetic], int]:
    """A plate for each time, each under a line such as "Cycle 2 (10 min)"."""
    times: list[Cell] = []
    plate: dict[str, dict[int, Cell]] = defaultdict(dict)
    end = index
    while end + 1 < len(rows):
        title = _TIME_IN_TITLE.fullmatch(_only_text(rows[end]))
        time = Cell(rows[end].number, "time", title[1] if title else "")
        cells = plate_below(rows, end + 1) if looks_like_time(time) else {}
        if not cells or (times and time.text == times[0].text):
            break
        for well, cell in cells.items():
            plate[well][len(times)] = cell
        times.append(time)
        end += 2 + len({cell.row for cell in cells.values()})
    if not times:
        return [], index
    return [Kinetic(_title_above(rows, index), None, times, _filled(plate, times), index)], end


def _filled(plate: dict[str, dict[int, Cell]], times: list[Cell]) -> dict[str, list[Cell]]:
    return {
        well: [cells.get(k) or time.holding("") for k, time in enumerate(times)]
        for well, cells in plate.items()
    }


def _by_well(names: Iterable[str], lines: Iterable[list[Cell]], row: int) -> dict[str, list[Cell]]:
    by_well = {}
    for name, cells in zip(names, lines, strict=True):
        if name in by_well:
            raise InputError(f"row {row}: the block has the well {name} twice")
        by_well[name] = cells
    return by_well


def _joined(blocks: list[Kinetic]) -> list[Kinetic]:
    """An instrument may cut one wide block into several, each with other wells."""
    joined: list[Kinetic] = []
    for block in blocks:
        last = joined[-1] if joined else block
        goes_on = last.plate == block.plate and block.title in ("", last.title)
        same_times = [cell.text for cell in last.times] == [cell.text for cell in block.times]
        if goes_on and same_times and last.wells.keys().isdisjoint(block.wells):
            last.wells |= block.wells
        else:
            joined.append(block)
    return joined


def _heads_time(header: Header) -> bool:
    is_named = bool(header.words & _TIME_WORDS) or header.text == "Kinetic read"
    return (header.is_time and header.words != {"t"}) or is_named or header.text == "t"


def _well_in(text: str) -> str:
    """The well that a text such as A01 or "Sample 3 (A1)" names, or else ""."""
    bracketed = _WELL_IN_BRACKETS.fullmatch(text)
    name = bracketed[1] if bracketed else text
    return well_name(name) if place_of(name) else ""


def _well_of_row(row: Row) -> str:
    """It is in the first cell, or its letter and its number are in the first two."""
    first = cell_at(row, 0).text
    return _well_in(first + cell_at(row, 1).text if first in ROW_LETTERS else first)


def _only_text(row: Row) -> str:
    texts = [text for text in map(clean, row.values) if text]
    return one_line(texts[0]) if len(texts) == 1 else ""


def _title_above(rows: list[Row], index: int) -> str:
    """The line of one cell just above a block; a row that counts the cycles may lie between."""
    for row in reversed(rows[max(index - 2, 0) : index]):
        if not cell_at(row, 0).text.casefold().startswith("cycle n"):
            return _only_text(row)
    return ""


def _channel_in(headers: list[Header]) -> str:
    """Gen5 names the channel in the header of its temperature, as in "T° 600"."""
    names = [re.fullmatch(r"T\W+ (.+)", header.text) for header in headers]
    return next((name[1] for name in names if name), "")


def _plate_above(rows: list[Row], index: int) -> str:
    for row in reversed(rows[:index]):
        if _PLATE_KEY.fullmatch(cell_at(row, 0).text):
            return cell_at(row, 1).text
    return ""
