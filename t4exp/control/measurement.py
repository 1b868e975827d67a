"""RAPID's filters for the reading, its bias and the reference."""

import numpy as np

from t4exp.control.memory import Memory
from t4exp.settings import Array, NonNegative, Positive, Settings, Share


class MeasurementFilter(Settings):
    reading_weight: Share
    bias_leak: Share
    bias_gain: NonNegative
    reference_lag_windows: Positive

    def follow_target(self, memory: Memory, target: float, elapsed_windows: float) -> None:
        kept = np.exp(-elapsed_windows / self.reference_lag_windows)
        memory.reference = target + kept * (memory.reference - target)

    def measure(self, memory: Memory, reading: Array) -> Array:
        """The filtered reading less the bias estimate."""
        blended = memory.filtered + self.reading_weight * (reading - memory.filtered)
        memory.filtered = np.where(np.isnan(memory.filtered), reading, blended)
        error = memory.reference - (memory.filtered - memory.bias)
        memory.bias = (1 - self.bias_leak) * memory.bias - self.bias_gain * error
        return memory.filtered - memory.bias
