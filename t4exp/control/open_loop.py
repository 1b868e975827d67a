"""No feedback."""

from t4exp.control.base import ArrayController, Context, Sample
from t4exp.settings import Number, PerInput


class OpenLoop(ArrayController):
    """Applies one amplitude of each input throughout."""

    amplitude: PerInput[Number]

    def start(self, context: Context) -> None:
        """There is nothing to remember."""

    def step(self, sample: Sample) -> float:
        """Return the amplitude, whatever the reading."""
        return self.amplitude
