"""No feedback."""

from t4exp.control.base import Context, Sample
from t4exp.settings import NonNegative, Settings


class OpenLoop(Settings):
    amplitude: NonNegative

    def start(self, context: Context) -> None:
        """There is nothing to remember."""

    def step(self, sample: Sample) -> float:
        return self.amplitude
