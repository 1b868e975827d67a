"""RAPID's filters for the reading, its bias and the reference: the paper's Section 5."""

import numpy as np

from t4exp.control.memory import Memory
from t4exp.settings import Array, NonNegative, Positive, Settings, Share


class MeasurementFilter(Settings):
    """Forms the filtered, bias-corrected measurement of Algorithm 5."""

    reading_weight: Share
    bias_leak: Share
    bias_gain: NonNegative
    reference_lag_windows: Positive

    def follow_target(self, memory: Memory, target: float, elapsed_windows: float) -> None:
        """Move the reference r_f toward the target, through a first-order lag."""
        kept = np.exp(-elapsed_windows / self.reference_lag_windows)
        memory.reference = target + kept * (memory.reference - target)

    def measure(self, memory: Memory, reading: Array) -> Array:
        """Return the filtered reading less the bias estimate, for readings of the shape (members,).

        The estimate integrates the tracking error, so it cannot find a sensor's true bias.
        """
        blended = memory.filtered + self.reading_weight * (reading - memory.filtered)
        memory.filtered = np.where(np.isnan(memory.filtered), reading, blended)
        error = memory.reference - (memory.filtered - memory.bias)
        memory.bias = (1 - self.bias_leak) * memory.bias - self.bias_gain * error
        return memory.filtered - memory.bias
