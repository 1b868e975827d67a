"""A culture is one concrete world: a plant with its own disturbance, stimulator and sensor errors.

A batch of cultures is a NumPy structured array: the plant's parameters, then SURROUNDS. Those
that belong to a channel have a further axis, with an entry for each input or for each output.
"""

from functools import lru_cache

import numpy as np

from t4exp.settings import Array, Indices, Pair

Cultures = np.ndarray
_FIELD_BYTES = np.dtype(np.float64).itemsize

# What uncertainty draws for each member, beside the plant's parameters.

IMPERFECTIONS = (
    "disturbance_offset",
    "disturbance_amplitude",
    "disturbance_phase",
    "gain_error",
    "delay_s",
    "jitter_bound_s",
    "sensor_bias",
)
SURROUNDS = (*IMPERFECTIONS, "disturbance_rad_per_s", "output_scale", "input_scale")
OF_INPUTS = ("gain_error", "input_scale")
OF_OUTPUTS = (
    "disturbance_offset",
    "disturbance_amplitude",
    "disturbance_phase",
    "disturbance_rad_per_s",
    "sensor_bias",
    "output_scale",
)


@lru_cache
def culture_type(parameters: tuple[str, ...], inputs: int = 1, outputs: int = 1) -> np.dtype:
    """Return the record type of a culture of a plant that has these parameters and channels."""
    shapes = dict.fromkeys(OF_INPUTS, (inputs,)) | dict.fromkeys(OF_OUTPUTS, (outputs,))
    return np.dtype(
        [(name, np.float64, shapes.get(name, ())) for name in (*parameters, *SURROUNDS)]
    )


def as_matrix(cultures: Cultures) -> np.ndarray:
    """Return the cultures as plain numbers, with the fields along a last axis.

    NumPy copies a matrix many times faster than it does records.
    """
    shape = (*cultures.shape, cultures.itemsize // _FIELD_BYTES)
    return np.ndarray(shape, np.float64, np.ascontiguousarray(cultures))  # quicker than a view


def of_one_pair(cultures: Cultures, pair: Pair) -> Cultures:
    """Return the cultures with one input and one output of theirs."""
    names = cultures.dtype.names or ()
    narrow = np.empty(len(cultures), culture_type(names[: -len(SURROUNDS)]))
    channels = dict.fromkeys(OF_INPUTS, pair.input) | dict.fromkeys(OF_OUTPUTS, pair.output)
    for name in names:
        narrow[name] = cultures[name][:, [channels[name]]] if name in channels else cultures[name]
    return narrow


def pick(cultures: Cultures, rows: Indices, axis: int = 0) -> Cultures:
    """Return the cultures at these places along an axis, quickly."""
    return _as_cultures(as_matrix(cultures).take(rows, axis), cultures.dtype)


def copied(cultures: Cultures) -> Cultures:
    """Return cultures.copy(), quickly."""
    return _as_cultures(as_matrix(cultures).copy(), cultures.dtype)


def _as_cultures(matrix: Array, dtype: np.dtype) -> Cultures:
    return np.ndarray(matrix.shape[:-1], dtype, matrix)
