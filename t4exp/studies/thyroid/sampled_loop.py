"""The product's own loop as a map from one sample to the next, around its equilibrium.

States and disturbances are scaled by their natural sizes, so that 0.01 means 1% in each.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.pid import Pid
from t4exp.plants.culture import Cultures
from t4exp.plants.thyroid.layout import FIRST_STAGE, PROMOTER, T4
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.world.protocol import LabProtocol
from t4exp.world.schedule import Schedule
from t4exp.world.steady import holding_amplitude

Mode = Literal["lock", "pid"]

# Sensor error and the T4 that a disturbance adds, both over the target, and actuator gain error.
DISTURBANCES = 3
_DIFFERENCE = 1e-4
_AT_REST = 1e-4


def frozen(controller: Pid, mode: Mode) -> Pid:
    """The controller with constant gains, and with its lock only in lock mode."""
    parts = {name: getattr(controller, name) for name in Pid.model_fields}
    parts["lock"] = controller.lock if mode == "lock" else None
    return Pid.model_construct(**parts)


class SampledLoop:
    """One loop for each culture. Its state is the plant's, then the controller's memory."""

    def __init__(
        self, experiment: Experiment, controller: Pid, cultures: Cultures, target: float
    ) -> None:
        self.target, self._simulator = target, experiment.model.precise()
        self._cultures = cultures = cultures.copy()
        cultures["disturbance_amplitude"] = 0  # A rhythm allows no equilibrium; it is an input.
        held = replace(
            experiment,
            protocol=LabProtocol(),
            controller=controller,
            schedule=Schedule((0.0,), (target,)),
        )
        driven = held.driver(np.arange(len(cultures))).controller
        assert isinstance(driven, Pid)
        self._controller = driven

        level = target - cultures["sensor_bias"]
        self.amplitude, state = holding_amplitude(self._simulator, cultures, level)
        self._reachable, self._species = np.isfinite(self.amplitude), state.shape[1]
        amplitude = np.nan_to_num(self.amplitude, nan=experiment.actuator.amplitude_max)
        self._command = experiment.actuator.command_for(amplitude)

        # Each remembered value at rest, and its natural size.
        rest: dict[str, tuple[Array | float, Array | float]] = {
            "amplitude": (amplitude, amplitude),
            "measured": (target, target),
            "derivative": (0.0, target / experiment.actuator.window_min),
        }
        if controller.lock:
            rest["basal"] = (amplitude, amplitude)
        else:
            ki = controller.ki * controller.law.boost(np.zeros(1))
            integral = self._command / np.where(ki > 0, ki, 1.0)
            rest["integral"] = (integral, integral)
        if controller.filter:
            rest |= {
                "filtered": (target, target),
                "reference": (target, target),
                "bias": (0.0, target),
            }
        self._names = list(rest)
        values, sizes = (
            np.column_stack([np.broadcast_to(pair[i], len(cultures)) for pair in rest.values()])
            for i in (0, 1)
        )
        plant_sizes = np.abs(state)
        plant_sizes[:, PROMOTER] = state[:, FIRST_STAGE:-1].mean(axis=1)  # It is empty at samples.
        self._origin = np.hstack([state, values])
        self._scale = np.maximum(np.hstack([plant_sizes, sizes]), 1e-12)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._origin.shape)

    @property
    def output_scale(self) -> Array:
        """T4 in a.u. for each unit of its scaled state."""
        return self._scale[:, T4] * self._cultures["output_scale"]

    def step(self, deviation: Array, disturbance: Array) -> tuple[Array, Array]:
        """The next deviation, and the tracking error of this sample's reading in a.u."""
        values, memory = self._origin + deviation * self._scale, self._controller.memory
        state, size = values[:, : self._species].copy(), len(values)
        for name, value in zip(self._names, values[:, self._species :].T, strict=True):
            setattr(memory, name, value)
        memory.command, memory.locked = self._command, np.full(size, bool(self._controller.lock))
        memory.entered = memory.locked

        sensor, added, gain = disturbance.T
        cultures = self._cultures.copy()
        cultures["disturbance_offset"] += added * self.target * cultures["gamma_ext"]
        cultures["gain_error"] += gain
        reading = (
            self._simulator.output(cultures, state) + cultures["sensor_bias"] + sensor * self.target
        )
        window_s = self._simulator.actuator.window_s
        sample = Sample(1, 0.0, window_s / 3600, self.target, reading, 1, memory.amplitude, None)
        amplitude = self._controller.step(sample)
        state, _ = self._simulator.advance(cultures, state, amplitude, 0.0, np.array([window_s]))
        values = np.column_stack([state, *(getattr(memory, name) for name in self._names)])
        return (values - self._origin) / self._scale, self.target - reading

    def linearise(self) -> tuple[Array, Array]:
        """The matrices A and B of each loop; NaN where it has no equilibrium at the target."""
        size, states = self.shape

        def image(point: Array) -> Array:
            points = np.tile(point, (size, 1))
            return self.step(points[:, :states], points[:, states:])[0]

        nudges = _DIFFERENCE * np.eye(states + DISTURBANCES)
        slopes = np.stack([image(nudge) - image(-nudge) for nudge in nudges], axis=-1)
        at_rest = np.abs(image(0 * nudges[0])).max(axis=1) < _AT_REST
        slopes[~(self._reachable & at_rest)] = np.nan
        slopes /= 2 * _DIFFERENCE
        return slopes[..., :states], slopes[..., states:]

    def spectral_radius(self, without_bias: bool = False) -> Array:
        """The bias estimate is so slow that its mode hides the others, unless it is held still."""
        transition, _ = self.linearise()
        if without_bias and "bias" in self._names:
            transition = transition[:, :-1, :-1]
        radius = np.abs(np.linalg.eigvals(np.nan_to_num(transition))).max(axis=1)
        return np.where(np.isnan(transition[:, 0, 0]), np.nan, radius.round(9))
