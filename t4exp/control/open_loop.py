"""No feedback."""

from t4exp.control.base import Context, Sample
from t4exp.settings import NonNegative, Settings


class OpenLoop(Settings):
    """Applies one amplitude throughout."""

    amplitude: NonNegative

    def start(self, context: Context) -> None:
        """There is nothing to remember."""

    def step(self, sample: Sample) -> float:
        """Return the amplitude, whatever the reading."""
        return self.amplitude
