"""The ends of an assay's range, at which its readings stop."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.source import Source
from t4exp.lab.cells import ABOVE, BELOW, EXACT

_REPEATS_OF_A_CAP = 3  # times those of the values next to it


class Cap(NamedTuple):
    """A highest or lowest value that recurs as no other does."""

    output: int
    side: int
    level: float


def caps_of(source: Source) -> list[Cap]:
    """Return those that the readings show."""
    readings = source.readings
    # A culture that rests at first, read by a coarse sensor, repeats its first value too.
    series = [readings.measured[own] for own in readings.of_series]
    has_moved = np.concatenate([np.cumsum(own != own[0]) > 0 for own in series])
    is_telling = (readings.sides == EXACT) & has_moved
    caps = []
    for output, own in enumerate(readings.of_outputs):
        measured = readings.measured[own]
        distinct, counts = np.unique(measured[is_telling[own]], return_counts=True)
        if len(distinct) <= 3:
            continue
        for side, inward in ((ABOVE, slice(None, None, -1)), (BELOW, slice(None))):
            level = float(distinct[inward][0])
            recurs = counts[inward][0] >= _REPEATS_OF_A_CAP * counts[inward][1:4].max()
            if recurs and not (side * (measured - level) > 0).any():
                caps.append(Cap(output, side, level))
    return caps


def with_caps(source: Source, caps: list[Cap]) -> Source:
    """Return the source with the readings at these caps as bounds."""
    logs = dict(source.logs)
    for output, side, level in caps:
        for name, log in logs.items():
            is_at_cap = (log.readings == level) & (log.output_of == output) & (log.bounds == EXACT)
            logs[name] = replace(log, bounds=np.where(is_at_cap, side, log.bounds))
    return replace(source, logs=logs)
