"""The switch that labs really use."""

import numpy as np

from t4exp.control.base import Context, Sample
from t4exp.settings import Array, Mask, NonNegative, Settings


class OnOff(Settings):
    """Gives the lowest or the highest amplitude, by the side of the target that the reading is on.

    Within `hysteresis` of the target, in the output's units, it stays as it was.
    """

    hysteresis: NonNegative

    _context: Context
    _is_on: Mask

    def start(self, context: Context) -> None:
        """Until the first reading, go by the nominal plant's starting level."""
        self._context = context
        error = context.scales.direction * (context.schedule.at(0.0) - context.starting_level)
        self._is_on = np.full(context.size, error > 0)

    def step(self, sample: Sample) -> Array:
        """Return the next amplitude, with the shape (members,). With no reading, it stays."""
        error = self._context.scales.direction * (sample.setpoint - sample.reading)
        self._is_on = np.where(np.abs(error) > self.hysteresis, error > 0, self._is_on)
        lowest, highest = self._context.actuator.amplitude_range
        return np.where(self._is_on, highest, lowest)
