"""A culture is one concrete world: a plant with its own disturbance, stimulator and sensor errors.

A batch of cultures is a NumPy structured array: the plant's parameters, then SURROUNDS.
"""

from functools import lru_cache

import numpy as np

from t4exp.settings import Array, Indices

Cultures = np.ndarray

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


@lru_cache
def culture_type(parameters: tuple[str, ...]) -> np.dtype:
    """Return the record type of a culture of a plant that has these parameters."""
    return np.dtype([(name, np.float64) for name in (*parameters, *SURROUNDS)])


def blank_cultures(parameters: tuple[str, ...], count: int) -> Cultures:
    """Return cultures in which every field is 0."""
    return np.zeros(count, culture_type(parameters))


def as_matrix(cultures: Cultures) -> np.ndarray:
    """Return the cultures as plain numbers, with the fields along a last axis.

    NumPy copies a matrix many times faster than it does records.
    """
    fields = len(cultures.dtype.names or ())
    return np.ascontiguousarray(cultures).view(np.float64).reshape(*cultures.shape, fields)


def pick(cultures: Cultures, rows: Indices) -> Cultures:
    """Return cultures[rows], quickly."""
    return _as_cultures(as_matrix(cultures)[rows], cultures.dtype)


def copied(cultures: Cultures) -> Cultures:
    """Return cultures.copy(), quickly."""
    return _as_cultures(as_matrix(cultures).copy(), cultures.dtype)


def _as_cultures(matrix: Array, dtype: np.dtype) -> Cultures:
    return matrix.view(dtype)[..., 0]
