"""device=simulated: the cultures of a plain run."""

from t4exp.live.journal import Event
from t4exp.live.plate import Plate
from t4exp.settings import Array, Settings
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench


class Simulated(Settings):
    """It has no keys. `uncertainty`, `seed` and `population` say what its cultures are."""


class Emulator:
    """Each reading but the first comes one window after the one before."""

    def __init__(self, experiment: Experiment, plate: Plate) -> None:
        self._bench = Bench(experiment, plate.members, keeps_output=False)
        self._plate = plate
        self._amplitude: Array | None = None

    def read(self) -> object:
        """Return the result that is known at the next sample."""
        if self._amplitude is not None:
            self._bench.stimulate(self._amplitude)
        _, known = self._bench.read()
        return self._plate.readings.nested(known.value)

    def apply(self, amplitude: object) -> None:
        """Give these amplitudes in the coming window."""
        self._amplitude = self._plate.amplitudes.array(amplitude)

    def repeat(self, event: Event) -> None:
        """Do again what an earlier process had it do."""
        if event["event"] == "reading":
            self.read()
        elif event["event"] == "decision" and event["amplitude"] is not None:
            self.apply(event["amplitude"])
