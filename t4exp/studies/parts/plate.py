"""Lays cultures out as what they are: the wells of one plate or of several, or plain vessels."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from t4exp.lab.logs import Logs
from t4exp.lab.wells import PLATES, ROW_LETTERS, place_of
from t4exp.output.outcome import BLANK, UNREAD, Figure, Panel, PlateMap

_PLATE_AND_WELL = re.compile(r"(?:(.+)[_ /:-])?([A-Z]{1,2}\d\d?)", re.IGNORECASE)
_MOST_PLATES = 16
_USUAL_ROWS = 8
_FEWEST_ON_A_LARGE_PLATE = 16  # Fewer that are called P06 or R1 are reactors.

Places = dict[str, tuple[int, int]]  # each culture's row and column


class Shown(NamedTuple):
    """What one map shows. With `kinds`, each value is the index of one of those, or NaN."""

    title: str
    values: Mapping[str, float]
    label: str = ""
    kinds: Sequence[str] = ()


def plate_figure(title: str, logs: Logs, maps: Sequence[Shown]) -> Figure:
    """Return each map for each plate, with the blanks and the wells that have no reading."""
    marks = {name: "" if len(log.readings) else UNREAD for name, log in logs.cultures.items()}
    marks |= dict.fromkeys(logs.empty, UNREAD) | dict.fromkeys(logs.blanks, BLANK)
    plates = _plates(list(marks))
    panels = [
        _panel(shown, plate, places, marks, are_wells=bool(plates))
        for plate, places in (plates or {"": _in_rows(list(marks))}).items()
        for shown in maps
    ]
    columns = 3 if len(plates) > 1 and len(maps) == 3 else 2
    return Figure(title, panels, columns)


def _plates(cultures: Sequence[str]) -> dict[str, Places]:
    """By each plate's name; or none, if these are no wells."""
    plates: dict[str, Places] = defaultdict(dict)
    for name in cultures:
        parts = _PLATE_AND_WELL.fullmatch(name)
        place = place_of(name) or (parts and place_of(parts[2]))
        if not place:
            return {}
        plates["" if place_of(name) or not parts else parts[1]][name] = place
    is_large = max(row for own in plates.values() for row, _ in own.values()) >= _USUAL_ROWS
    overlap = any(len(set(own.values())) < len(own) for own in plates.values())
    are_reactors = is_large and len(cultures) < _FEWEST_ON_A_LARGE_PLATE
    return {} if are_reactors or overlap or len(plates) > _MOST_PLATES else plates


def _in_rows(cultures: Sequence[str]) -> Places:
    width = math.ceil(math.sqrt(len(cultures)))
    return {name: divmod(index, width) for index, name in enumerate(cultures)}


def _panel(
    shown: Shown, plate: str, places: Places, marks: Mapping[str, str], are_wells: bool
) -> Panel:
    rows, columns = (int(most) + 1 for most in np.max(list(places.values()), axis=0))
    if are_wells:
        rows, columns = next(size for size in PLATES if size[0] >= rows and size[1] >= columns)
    finite = [value for value in shown.values.values() if math.isfinite(value)]
    plate_map = PlateMap(
        row_names=ROW_LETTERS[:rows] if are_wells else [""] * rows,
        columns=columns,
        places=list(places.values()),
        values=[shown.values.get(name, math.nan) for name in places],
        marks=[marks[name] for name in places],
        value_range=(min(finite, default=0.0), max(finite, default=0.0)),
        names=() if are_wells else list(places),
        label=shown.label,
        kinds=shown.kinds,
    )
    return Panel(f"{plate}: {shown.title}" if plate else shown.title, "", [plate_map], "")
