"""A culture is one concrete world: a plant with its own disturbance, stimulator and sensor errors.

A batch of cultures is a NumPy structured array, which compiled code reads by field name.
"""

import numpy as np

from t4exp.model.plant import PARAMETERS, Plant
from t4exp.settings import Array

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
CULTURE = np.dtype(
    [(name, np.float64) for name in (*PARAMETERS, *IMPERFECTIONS, "disturbance_rad_per_s")]
)


def nominal_cultures(plant: Plant, count: int = 1) -> Cultures:
    """Copies of the nominal plant, with perfect hardware and no disturbance."""
    cultures = np.zeros(count, CULTURE)
    for name in PARAMETERS:
        cultures[name] = getattr(plant, name)
    return cultures


def scaled_cultures(plant: Plant, log_factors: Array) -> Cultures:
    """A culture for each row of logarithmic factors on PARAMETERS."""
    cultures = nominal_cultures(plant, len(log_factors))
    for name, factor in zip(PARAMETERS, np.exp(log_factors).T, strict=True):
        cultures[name] *= factor
    return cultures
