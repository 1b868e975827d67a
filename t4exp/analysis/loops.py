"""The chosen controller's linear loops, on any cultures of a linearised experiment."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.analysis.laws import Law, Mode, PidAtRest, frozen, pid_law, smith_law
from t4exp.analysis.linearisation import Linearisation
from t4exp.analysis.margins import Loop, loop_of
from t4exp.control.mpc import Mpc
from t4exp.control.on_off import OnOff
from t4exp.control.open_loop import OpenLoop
from t4exp.control.pid import AdaptivePid, Pid
from t4exp.control.smith import Smith
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.world.linear import LinearModel, linear_models
from t4exp.world.settling import NoSteadyStateError, settled_state

_MOST_DELAY_WINDOWS = 200
_NOT_LINEAR: dict[type, str] = {
    Mpc: "is not linear, as it optimises at each sample",
    OnOff: "is not linear, as it switches",
    OpenLoop: "has no feedback",
}


@dataclass(frozen=True)
class Loops:
    """A PID has a mode with its band lock and one without. Smith has one mode."""

    linearisation: Linearisation

    @property
    def obstacle(self) -> str:
        """Why there is no linear loop, or else ""."""
        experiment = self.linearisation.experiment
        name = f"controller={experiment.controller_name}"
        if not isinstance(experiment.controller, Pid | Smith):
            reason = _NOT_LINEAR.get(type(experiment.controller), "has no law known to be linear")
            return f"{name} {reason}"
        if experiment.protocol.visit_hours is not None:
            return "protocol.visit_hours spaces the readings unevenly; give read_every_h instead"
        if self.delay_windows > _MOST_DELAY_WINDOWS:
            return f"protocol.result_delay_h passes the limit of {_MOST_DELAY_WINDOWS} windows"
        return ""

    @property
    def delay_windows(self) -> int:
        """From a sample to its result."""
        experiment = self.linearisation.experiment
        return experiment.protocol.delay_windows(experiment.window_h)

    @property
    def read_every(self) -> int:
        """The windows between two readings."""
        experiment = self.linearisation.experiment
        return round((experiment.protocol.read_every_h or 0.0) / experiment.window_h) or 1

    def of(self, cultures: Cultures) -> dict[str, list[Loop | None]]:
        """Return each culture's loop, or None with no equilibrium, by the mode's name.

        The mode in which the loop rests comes first.
        """
        if not self._pids:
            return {"smith": self._of_smith(cultures)}
        linearisation = self.linearisation
        points = linearisation.points_of(cultures)
        models = linear_models(linearisation.equilibria.simulator, points)
        loops: dict[str, list[Loop | None]] = {}
        for mode, pid in self._pids.items():
            law = pid_law(linearisation.experiment, pid, linearisation.target)
            loops[mode] = [self._loop(model, law) if model else None for model in models]
        return loops

    def cautions(self) -> list[str]:
        """Return a sentence for each way in which the controller is not its linear law."""
        linearisation = self.linearisation
        experiment = linearisation.experiment
        name = f"controller={experiment.controller_name}"
        if not self._pids:
            return [f"{self._smith.caution}."] if self._smith.caution else []
        found = []
        if isinstance(experiment.controller, AdaptivePid):
            found.append(
                f"{name} is not linear, as it adapts its gains."
                " The margins are those of its law with the gains frozen as they start."
            )
        resting = next(iter(self._pids.values()))
        target = linearisation.target
        size = abs(target) or experiment.scales.output_span
        amplitude = linearisation.point.amplitude[:, 0]
        lowest, highest = experiment.actuator.amplitude_range
        if not lowest < linearisation.amplitude < highest:
            found.append("The amplitude rests on a limit, so the loop is linear to one side only.")
        elif not PidAtRest(experiment, resting, amplitude, target, size).laws()[0]:
            found.append(
                f"{name} does not rest at the target, for a limit, a leak or a lack of integral"
                " action. The margins are those that its law would have there."
            )
        return found

    @cached_property
    def _pids(self) -> dict[Mode, Pid]:
        controller = self.linearisation.experiment.controller
        if not isinstance(controller, Pid):
            return {}
        modes: list[Mode] = ["pid"]
        if controller.lock and self.linearisation.target != 0:  # Its band is a share of that.
            modes.insert(0, "lock")
        return {mode: frozen(controller, mode) for mode in modes}

    @cached_property
    def _smith(self) -> Smith:
        started = self.linearisation.experiment.driver(np.arange(1)).controller
        assert isinstance(started, Smith)
        return started

    def _of_smith(self, cultures: Cultures) -> list[Loop | None]:
        """It holds the output's mean at the target, and takes the sensor's bias off."""
        experiment = self.linearisation.experiment
        equilibria = self._smith.design.equilibria
        points = equilibria.of_cultures(cultures, np.full((len(cultures), 1), equilibria.level))
        models = linear_models(equilibria.simulator, points)
        amplitudes = np.nan_to_num(points.amplitude, nan=self._smith.design.point.amplitude.item())
        own_models = self._models_of_smith(amplitudes)
        return [
            self._loop(model, smith_law(experiment, self._smith, own)) if model else None
            for model, own in zip(models, own_models, strict=True)
        ]

    def _models_of_smith(self, amplitudes: Array) -> list[LinearModel]:
        """The nominal plant, as it settles inside the predictor under each of these."""
        design = self._smith.design
        simulator = design.equilibria.simulator
        points = design.point.of_rows(np.zeros(len(amplitudes), int))
        models: list[LinearModel | None] = [None] * len(amplitudes)
        if design.model.spectral_radius < 1:
            with suppress(NoSteadyStateError):
                settling = replace(simulator, solver=self.linearisation.experiment.predictor)
                state = settled_state(settling.precise(), points.cultures, amplitudes)
                settled = points._replace(state=state, amplitude=amplitudes)
                models = linear_models(simulator, settled)
        return [model or design.model for model in models]

    def _loop(self, model: LinearModel, law: Law) -> Loop:
        return loop_of(model, law, self.delay_windows, self.read_every)
