"""A culture is one concrete world: a plant with its own disturbance, stimulator and sensor errors.

A batch of cultures is a NumPy structured array: the plant's values, then the fields of SURROUNDS.
"""

from functools import lru_cache

import numpy as np

Cultures = np.ndarray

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
    return np.dtype([(name, np.float64) for name in (*parameters, *SURROUNDS)])


def blank_cultures(parameters: tuple[str, ...], count: int) -> Cultures:
    return np.zeros(count, culture_type(parameters))


def as_matrix(cultures: Cultures) -> np.ndarray:
    """A row a culture. NumPy copies a matrix many times faster than it does records."""
    return np.ascontiguousarray(cultures).view(np.float64).reshape(*cultures.shape, -1)


def pick(cultures: Cultures, rows: np.ndarray) -> Cultures:
    return as_matrix(cultures)[rows].view(cultures.dtype)[..., 0]


def copied(cultures: Cultures) -> Cultures:
    return as_matrix(cultures).copy().view(cultures.dtype)[..., 0]
