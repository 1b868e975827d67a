"""Lays cultures out as their plate."""

import math
from collections.abc import Sequence

import numpy as np

from t4exp.lab.wells import ROW_LETTERS, place_of
from t4exp.output.outcome import Panel, PlateMap

_PLATES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24), (32, 48))  # rows and columns


def plate_panel(
    title: str,
    cultures: Sequence[str],
    values: Sequence[float],
    label: str = "",
    kinds: Sequence[str] = (),
) -> Panel:
    """Return a plate map. Cultures that are not named as wells fill its rows in their order.

    With `kinds`, each value is the index of one of those, or NaN.
    """
    places = [place for place in map(place_of, cultures) if place]
    are_wells = len(set(places)) == len(cultures)
    if not are_wells:
        width = math.ceil(math.sqrt(1.5 * len(cultures)))
        places = [divmod(index, width) for index in range(len(cultures))]
    rows, columns = (int(most) + 1 for most in np.max(places, axis=0))
    if are_wells:
        rows, columns = next(size for size in _PLATES if size[0] >= rows and size[1] >= columns)
    row_names = ROW_LETTERS[:rows] if are_wells else [str(row + 1) for row in range(rows)]
    note = "" if are_wells else "Cultures in the log's order"
    return Panel(title, "", [PlateMap(row_names, columns, places, values, label, kinds)], note)
