"""The linear laws of the controllers that have one, around a loop's rest at its target."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.pid import Pid
from t4exp.control.smith import Smith
from t4exp.control.smith_design import predictor
from t4exp.differences import linearised
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.world.actuator import Actuator
from t4exp.world.linear import LinearModel
from t4exp.world.schedule import Staircase

Mode = Literal["lock", "pid"]

_DIFFERENCE_STEP = 1e-4  # of each size
_AT_REST = 1e-4  # likewise: the most by which the memory may move in one step
_NO_LIMIT = 1e100


class Law(NamedTuple):
    """One sample's step, as a matrix from (memory, reading) to (next memory, amplitude)."""

    read: Array
    unread: Array  # at a sample that brings no result


class _Remembered(NamedTuple):
    """One value of the controller's memory."""

    at_rest: Array | float
    size: Array | float


def frozen(controller: Pid, mode: Mode) -> Pid:
    """Return the controller with constant gains, and with its lock only in lock mode."""
    parts = {name: getattr(controller, name) for name in Pid.model_fields}
    parts["lock"] = controller.lock if mode == "lock" else None
    return Pid.model_construct(**parts)


class PidAtRest:
    """The product's own PID, a copy for each amplitude that it rests at with no error.

    Its memory has the shape (loops, names), and is `at_rest` there. It takes a step at each
    reading of the experiment's protocol.
    """

    def __init__(
        self, experiment: Experiment, controller: Pid, amplitude: Array, target: float, size: float
    ) -> None:
        """`size` is that of the output."""
        held = replace(experiment, controller=controller, schedule=Staircase.parse(target))
        started = held.driver(np.arange(len(amplitude))).controller
        assert isinstance(started, Pid)
        self._controller = started
        self._window_h = experiment.window_h
        self._target = target
        self._size = size
        self._command = experiment.actuator.command_for(amplitude)

        memory = self._remembered(amplitude, experiment.actuator)
        self.names = list(memory)
        self.at_rest, self.sizes = (
            np.column_stack([np.broadcast_to(value, len(amplitude)) for value in values])
            for values in zip(*memory.values(), strict=True)
        )

    def step(self, remembered: Array, reading: Array) -> Array:
        """Return the next memory. Its first column is the amplitude."""
        memory = self._controller.memory
        for name, value in zip(self.names, remembered.T, strict=True):
            setattr(memory, name, value)
        memory.command = self._command
        memory.locked = np.full(len(remembered), bool(self._controller.lock))
        memory.entered = memory.locked
        sample = Sample(
            index=1,
            time_h=0.0,
            elapsed_h=self._window_h,
            setpoint=self._target,
            reading=reading,
            replicates=1,
            last_amplitude=memory.amplitude,
            true_state=None,
        )
        self._controller.step(sample)
        return np.column_stack([getattr(memory, name) for name in self.names])

    def laws(self) -> list[Law | None]:
        """Return each loop's law; None where a leak or a limit keeps it from resting."""
        sizes = np.pad(self.sizes, ((0, 0), (0, 1)), constant_values=self._size)

        def next_memory(perturbations: Array) -> Array:
            moves = perturbations[:, None] * sizes
            return np.array(
                [self.step(self.at_rest + own[:, :-1], self._target + own[:, -1]) for own in moves]
            )

        steps = np.full(sizes.shape[1], _DIFFERENCE_STEP)
        memory, jacobians = linearised(next_memory, steps, central=True)
        rests = (np.abs(memory - self.at_rest) <= _AT_REST * self.sizes).all(axis=1)
        keeps = np.eye(len(self.names), len(steps))
        rows = [*range(len(self.names)), 0]
        return [
            Law(jacobian[rows] / size, keeps[rows]) if at_rest else None
            for jacobian, size, at_rest in zip(jacobians, sizes, rests, strict=True)
        ]

    def _remembered(self, amplitude: Array, actuator: Actuator) -> dict[str, _Remembered]:
        controller = self._controller
        level = _Remembered(self._target, self._size)
        memory = {
            "amplitude": _Remembered(amplitude, amplitude),
            "measured": level,
            "derivative": _Remembered(0.0, self._size / actuator.window_min),
        }
        if controller.lock:
            memory["basal"] = _Remembered(amplitude, amplitude)
        else:
            ki = controller.ki * controller.law.boost(np.zeros(1))
            ki = np.where(ki > 0, ki, 1.0)
            integral = self._command / ki
            least_size = amplitude / actuator.map_slope / ki
            memory["integral"] = _Remembered(integral, np.maximum(integral, least_size))
        if controller.filter:
            memory["filtered"] = level
            memory["reference"] = level
            memory["bias"] = _Remembered(0.0, self._size)
        return memory


def pid_law(experiment: Experiment, controller: Pid, target: float) -> Law:
    """Return a frozen PID's law between its limits, whether or not it can rest at the target."""
    limits = ("integral_max", "command_max", "command_step_max", "amplitude_step_max")
    unlimited = dict.fromkeys(limits, np.inf) | {"command_min": -np.inf}
    parts = {"law": controller.law.model_copy(update=unlimited), "plausible_margin": _NO_LIMIT}
    if controller.lock:
        parts["lock"] = controller.lock.model_copy(update={"eta_out": _NO_LIMIT})

    # With this map no command is needed at rest, so a leak or a lack of Ki moves nothing.
    width = float(np.ptp(experiment.actuator.amplitude_range))
    amplitude = np.array([width / 2])
    threshold = -width / 2 / experiment.actuator.map_slope
    plain = {"threshold": threshold, "amplitude_min": 0.0, "amplitude_max": width, "levels": None}
    centred = replace(experiment, actuator=experiment.actuator.model_copy(update=plain))
    gains = [controller.kp, controller.ki * experiment.actuator.window_min]
    size = min(experiment.scales.output_span, -threshold / max(*gains, 1 / _NO_LIMIT))
    (law,) = PidAtRest(centred, controller.model_copy(update=parts), amplitude, target, size).laws()
    assert law is not None
    return _without_idle_memory(law)


def smith_law(experiment: Experiment, controller: Smith, model: LinearModel) -> Law:
    """Return the law of a started Smith predictor, once its filter has forgotten the start.

    `model` is that of the nominal plant under the amplitude at which the loop rests.
    """
    design = controller.design
    protocol = experiment.protocol
    width = len(model.a)
    delay = protocol.delay_windows(experiment.window_h)
    # Each quantity is a row of weights on the memory and the reading.
    *memory, last_amplitude, offset, reading = np.eye(width + delay + 3)
    state = np.array(memory[:width]).reshape(width, len(reading))
    levels = [model.c @ state, *memory[width:]]
    predicted = predictor(model, design.windows) @ np.vstack([state, last_amplitude])
    relative_gain = design.equivalent_move(model.mean_step_response(design.windows)) or np.inf

    def step(weight: float) -> Array:
        mismatch = offset + weight * (reading - levels[-1] - offset)
        move = -design.gains @ (predicted + mismatch)
        applied = last_amplitude + move / relative_gain
        next_state = model.a @ state + np.outer(model.b, applied)
        return np.vstack([next_state, *levels[:-1], applied, mismatch, applied])

    between_readings_h = protocol.read_every_h or experiment.window_h
    return Law(read=step(-np.expm1(-between_readings_h / controller.lag_h)), unread=step(0.0))


def _without_idle_memory(law: Law) -> Law:
    """What the reading cannot change, or what cannot change the amplitude, is no part of a loop."""
    from scipy.sparse.csgraph import connected_components

    # The last node is both the reading and the amplitude, as the plant joins them.
    _, groups = connected_components((law.read != 0) | (law.unread != 0), connection="strong")
    kept = np.flatnonzero(groups == groups[-1])
    return Law(*(matrix[np.ix_(kept, kept)] for matrix in law))
