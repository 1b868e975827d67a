"""Reads a fit's predictions.csv back, in an order that is the same for every model."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.fitting.readings import NORMAL, Readings
from t4exp.settings import Array, Mask

# A file lacks those that would say nothing. The readings follow these, under the plant's own name.
_LABELS = ("culture", "channel")
_TIMES = ("time_h", "time")


class Predictions(NamedTuple):
    """Each array has an entry for each reading. An outlier has no weight."""

    readings: Readings
    predicted: Array
    is_held_out: Mask
    identity: tuple[tuple[object, ...], ...]  # equal for fits to the same readings and hold-out


def predictions_in(folder: Path) -> Predictions:
    """Return those of a finished fit."""
    with (folder / "predictions.csv").open(encoding="utf-8", newline="") as lines:
        header, *rows = csv.reader(lines)
    cells = dict(zip(header, np.array(rows).T, strict=True))
    zeros = np.full(len(rows), "0")
    (time,) = cells.keys() & _TIMES
    reading = next(key for key in header if key not in (*_LABELS, *_TIMES))

    def numbers(key: str) -> Array:
        return np.array([text or "nan" for text in cells.get(key, zeros)], float)

    # Two plants may have their outputs in different orders.
    cultures, channels = (cells.get(key, zeros) for key in _LABELS)
    order = np.lexsort((numbers(reading), numbers(time), channels, cultures))
    cells = {key: column[order] for key, column in cells.items()}
    cultures = cultures[order]
    channels = channels[order]
    readings = Readings(
        measured=numbers(reading),
        times=numbers(time),
        experiments=np.unique(cultures, return_inverse=True)[1],
        outputs=np.unique(channels, return_inverse=True)[1],
        sides=numbers("bound").astype(int),
        distributions=np.full(len(rows), NORMAL),
        log_bases=np.zeros(len(rows)),
        weights=1 - numbers("left_out"),
    )
    is_held_out = numbers("held_out") > 0
    identity = zip(cultures, channels, readings.times, readings.measured, is_held_out, strict=True)
    return Predictions(readings, numbers("predicted"), is_held_out, tuple(identity))
