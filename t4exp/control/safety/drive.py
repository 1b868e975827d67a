"""Which outputs have been driven from their rest."""

import numpy as np

from t4exp.control.base import Context, Sample
from t4exp.units import SECONDS_PER_HOUR

_LEAST_SHARE = 0.05  # of the strongest amplitude


class Drive:
    """`is_driven` (members, outputs) holds once a dose has had the time to show its effect."""

    def __init__(self, context: Context) -> None:
        loops = context.channels.of_outputs
        self._actuator = context.actuator
        self._inputs = [loop.pair.input for loop in loops]
        self._delays_h = np.array([loop.scales.mean_delay_s for loop in loops]) / SECONDS_PER_HOUR
        self._first_dose_h = np.full((context.size, len(loops)), np.inf)
        self.is_driven = np.zeros(self._first_dose_h.shape, bool)

    def note(self, sample: Sample) -> None:
        """Take in what was applied before this sample."""
        beyond_rest = np.abs(sample.last_amplitude - self._actuator.resting_amplitude)
        is_dose = beyond_rest > _LEAST_SHARE * np.abs(self._actuator.strongest_amplitude)
        dose_h = np.where(is_dose[:, self._inputs], sample.time_h, np.inf)
        self._first_dose_h = np.minimum(self._first_dose_h, dose_h)
        taken_h = sample.time_h - sample.reading_age_h
        self.is_driven = taken_h >= self._first_dose_h + self._delays_h
