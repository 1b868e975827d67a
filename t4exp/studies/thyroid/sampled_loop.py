"""The product's own loop as a map from one sample to the next, around its equilibrium.

States and disturbances are scaled by their natural sizes, so that 0.01 means 1% in each.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.pid import Pid
from t4exp.differences import linearised
from t4exp.plants.culture import Cultures
from t4exp.plants.thyroid.layout import FIRST_STAGE, PROMOTER, T4
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.protocol import LabProtocol
from t4exp.world.schedule import Staircase
from t4exp.world.steady import holding_amplitude

Mode = Literal["lock", "pid"]

# Sensor error and the T4 that a disturbance adds, both over the target, and actuator gain error.
DISTURBANCES = 3
_DIFFERENCE = 1e-4  # of a scaled state or disturbance
_AT_REST = 1e-4  # the most by which an equilibrium may move in one window


class _Remembered(NamedTuple):
    """One value of the controller's memory."""

    at_rest: Array | float
    size: Array | float


def frozen(controller: Pid, mode: Mode) -> Pid:
    """Return the controller with constant gains, and with its lock only in lock mode."""
    parts = {name: getattr(controller, name) for name in Pid.model_fields}
    parts["lock"] = controller.lock if mode == "lock" else None
    return Pid.model_construct(**parts)


class SampledLoop:
    """One loop for each culture. Its state is the plant's, then the controller's memory.

    `amplitude` is that of each loop's equilibrium, or NaN where it has none at the target.
    """

    def __init__(
        self, experiment: Experiment, controller: Pid, cultures: Cultures, target: float
    ) -> None:
        self.target = target
        self._simulator = experiment.model.precise()
        self._cultures = cultures.copy()
        self._cultures["disturbance_amplitude"] = 0  # A rhythm allows no equilibrium.
        self._controller = _started(experiment, controller, len(cultures), target)

        true_level = target - self._cultures["sensor_bias"]
        self.amplitude, state = holding_amplitude(self._simulator, self._cultures, true_level)
        self._species = state.shape[1]
        amplitude = np.nan_to_num(self.amplitude, nan=experiment.actuator.amplitude_max)
        self._command = experiment.actuator.command_for(amplitude)

        memory = self._memory_at_rest(controller, amplitude)
        self._names = list(memory)
        at_rest = [np.broadcast_to(value.at_rest, len(cultures)) for value in memory.values()]
        sizes = [np.broadcast_to(value.size, len(cultures)) for value in memory.values()]
        plant_sizes = np.abs(state)
        plant_sizes[:, PROMOTER] = state[:, FIRST_STAGE:-1].mean(axis=1)  # It is empty at samples.
        self._origin = np.column_stack([state, *at_rest])
        self._scale = np.maximum(np.column_stack([plant_sizes, *sizes]), 1e-12)

    @property
    def shape(self) -> tuple[int, ...]:
        """(loops, states)."""
        return tuple(self._origin.shape)

    @property
    def output_scale(self) -> Array:
        """T4 in a.u. for each unit of its scaled state."""
        return self._scale[:, T4] * self._cultures["output_scale"]

    def step(self, deviation: Array, disturbance: Array) -> tuple[Array, Array]:
        """Return the next deviation, and the tracking error of this sample's reading in a.u.

        The deviation from equilibrium has the loops' shape, and the disturbance (loops, 3).
        """
        values = self._origin + deviation * self._scale
        state = values[:, : self._species].copy()
        memory = self._controller.memory
        for name, value in zip(self._names, values[:, self._species :].T, strict=True):
            setattr(memory, name, value)
        memory.command = self._command
        memory.locked = np.full(len(values), bool(self._controller.lock))
        memory.entered = memory.locked

        sensor_error, added_t4, gain_error = disturbance.T
        cultures = self._cultures.copy()
        cultures["disturbance_offset"] += added_t4 * self.target * cultures["gamma_ext"]
        cultures["gain_error"] += gain_error
        level = self._simulator.output(cultures, state)
        reading = level + cultures["sensor_bias"] + sensor_error * self.target

        window_s = self._simulator.actuator.window_s
        sample = Sample(
            index=1,
            time_h=0.0,
            elapsed_h=window_s / SECONDS_PER_HOUR,
            setpoint=self.target,
            reading=reading,
            replicates=1,
            last_amplitude=memory.amplitude,
            true_state=None,
        )
        amplitude = self._controller.step(sample)
        state, _ = self._simulator.advance(cultures, state, amplitude, 0.0, np.array([window_s]))
        values = np.column_stack([state, *(getattr(memory, name) for name in self._names)])
        return (values - self._origin) / self._scale, self.target - reading

    def linearise(self) -> tuple[Array, Array]:
        """Return the matrices A and B of each loop; NaN where it has no equilibrium."""
        loops, states = self.shape

        def next_deviation(point: Array) -> Array:
            points = np.tile(point, (loops, 1))
            deviation, _ = self.step(points[:, :states], points[:, states:])
            return deviation

        steps = np.full(states + DISTURBANCES, _DIFFERENCE)
        at_each = partial(np.apply_along_axis, next_deviation, 1)
        drift, jacobian = linearised(at_each, steps, central=True)
        has_equilibrium = np.isfinite(self.amplitude) & (np.abs(drift).max(axis=1) < _AT_REST)
        jacobian[~has_equilibrium] = np.nan
        return jacobian[..., :states], jacobian[..., states:]

    def spectral_radius(self, without_bias: bool = False) -> Array:
        """Return each loop's largest eigenvalue by size. Under 1 is stable.

        The bias estimate is so slow that its mode hides the others, unless it is held still.
        """
        transition, _ = self.linearise()
        if without_bias and "bias" in self._names:
            transition = transition[:, :-1, :-1]  # The bias is the last of the states.
        radius = np.abs(np.linalg.eigvals(np.nan_to_num(transition))).max(axis=1)
        return np.where(np.isnan(transition[:, 0, 0]), np.nan, radius.round(9))

    def _memory_at_rest(self, controller: Pid, amplitude: Array) -> dict[str, _Remembered]:
        target = self.target
        memory = {
            "amplitude": _Remembered(amplitude, amplitude),
            "measured": _Remembered(target, target),
            "derivative": _Remembered(0.0, target / self._simulator.actuator.window_min),
        }
        if controller.lock:
            memory["basal"] = _Remembered(amplitude, amplitude)
        else:
            ki = controller.ki * controller.law.boost(np.zeros(1))
            integral = self._command / np.where(ki > 0, ki, 1.0)
            memory["integral"] = _Remembered(integral, integral)
        if controller.filter:
            memory["filtered"] = _Remembered(target, target)
            memory["reference"] = _Remembered(target, target)
            memory["bias"] = _Remembered(0.0, target)
        return memory


def _started(experiment: Experiment, controller: Pid, size: int, target: float) -> Pid:
    """A copy of the controller for one constant target and a reading in every window."""
    schedule = Staircase.parse(target)
    held = replace(experiment, protocol=LabProtocol(), controller=controller, schedule=schedule)
    started = held.driver(np.arange(size)).controller
    assert isinstance(started, Pid)
    return started
