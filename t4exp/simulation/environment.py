"""A Gymnasium environment over the same bench that the controllers run on."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from t4exp.errors import InputError
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.simulation.result import column_name
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.schedule import MAX_TARGET
from t4exp.world.steady import starting_levels

_LARGEST_READING = 10 * MAX_TARGET  # Gymnasium asks for finite bounds.


class LoopEnv(gymnasium.Env[Array, Array]):
    """One step is one window, and the reward is minus its true IAE.

    The action, from 0 to 1, spans each input's amplitudes. The observation holds the readings, 1
    for each that is new and 0 if it went missing, the targets, the last action and the share of
    time gone. The channels are in the order in which the user lists them.
    """

    def __init__(self, experiment: Experiment, first_member: int | None) -> None:
        self._experiment = experiment
        self._first_member = first_member
        self._member: int | None = None
        self._inputs = experiment.plant.listed_inputs
        self._outputs = experiment.plant.listed_outputs
        self._aimed = [index for index in self._outputs if index in experiment.channels.aimed]
        self.action_space = gymnasium.spaces.Box(0.0, 1.0, (len(self._inputs),), np.float64)
        level = (-_LARGEST_READING, _LARGEST_READING)
        outputs = len(self._outputs)
        counts = [outputs, outputs, len(self._aimed), len(self._inputs) + 1]
        low, high = np.repeat([level, (0, 1), level, (0, 1)], counts, axis=0).T
        self.observation_space = gymnasium.spaces.Box(low, high, dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode: on the first member with a seed, and on the next one without."""
        super().reset(seed=seed)
        if seed is not None:
            self._experiment = replace(self._experiment, seed=seed)
            self._member = self._first_member or 0
        elif self._member is not None:
            self._member += 1
        elif self._first_member is not None:
            self._member = self._first_member
        else:  # As Gymnasium asks: with no seed, no two environments are alike.
            self._member = int(self.np_random.integers(2**40))
        self._bench = Bench(self._experiment, np.array([self._member]))
        self._reading = starting_levels(self._experiment.model)
        return self._observe(np.zeros(len(self._inputs)))

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply one window. Return the observation, reward, terminated, truncated and info."""
        if self._member is None or self._bench.finished:
            raise gymnasium.error.ResetNeeded("call reset() to start an episode")
        inputs = len(self._inputs)
        if np.size(action) != inputs or not np.isfinite(action).all():
            each = " for each input" if inputs > 1 else ""
            raise InputError(f"action={action}: must be one number from 0 to 1{each}")
        action = np.clip(np.ravel(action).astype(float), 0, 1)
        shares = np.empty((1, inputs))
        shares[0, self._inputs] = action
        actuator = self._experiment.actuator
        lowest, highest = actuator.amplitude_range
        filled = self._bench.stimulate(actuator.given(lowest + shares * (highest - lowest)))
        reward = -self._true_iae(slice(filled.start - 1, filled.stop))
        observation, info = self._observe(action)
        return observation, reward, False, self._bench.finished, info

    def _true_iae(self, points: slice) -> float:
        times_h = self._bench.times_s[points] / SECONDS_PER_HOUR
        errors = self._bench.output[0, self._aimed, points] - self._targets_at(times_h)
        weights = self._experiment.weights[self._aimed]
        return float(weights @ np.trapezoid(np.abs(errors), times_h))

    def _targets_at(self, time_h: Array | float) -> Array:
        outputs = self._experiment.of_outputs
        return np.array([outputs[index].schedule.at(time_h) for index in self._aimed])

    def _observe(self, last_action: Array) -> tuple[Array, dict[str, Any]]:
        experiment = self._experiment
        _, known = self._bench.read()
        is_new = ~np.isnan(known.value[0])
        self._reading = np.where(is_new, known.value[0], self._reading)
        time_h = min(self._bench.time_s / SECONDS_PER_HOUR, experiment.horizon_h)
        of_outputs = [self._reading[self._outputs], is_new[self._outputs], self._targets_at(time_h)]
        observation = np.concatenate([*of_outputs, last_action, [time_h / experiment.horizon_h]])
        info: dict[str, Any] = {"time_h": time_h, "member": self._member}
        for index in self._outputs:
            name = column_name(experiment.plant, "output_true", index)
            info[name] = float(self._bench.level[0, index])
        return observation, info
