"""A Gymnasium environment over the same bench that the controllers run on."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from t4exp.errors import InputError
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.schedule import MAX_TARGET
from t4exp.world.steady import starting_level

_LARGEST_READING = 10 * MAX_TARGET  # Gymnasium asks for finite bounds.


class LoopEnv(gymnasium.Env[Array, Array]):
    """One step is one window, and the reward is minus its true IAE.

    The action, from 0 to 1, spans the actuator's amplitudes. The observation holds the reading,
    1 if that is new and 0 if it went missing, the target, the last action and the share of time
    gone.
    """

    def __init__(self, experiment: Experiment, first_member: int | None) -> None:
        self._experiment = experiment
        self._first_member = first_member
        self._member: int | None = None
        self.action_space = gymnasium.spaces.Box(0.0, 1.0, (1,), np.float64)
        low = np.array([-_LARGEST_READING, 0, 0, 0, 0])
        high = np.array([_LARGEST_READING, 1, _LARGEST_READING, 1, 1])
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
        self._reading = starting_level(self._experiment.model)
        return self._observe(last_action=0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply one window. Return the observation, reward, terminated, truncated and info."""
        if self._member is None or self._bench.finished:
            raise gymnasium.error.ResetNeeded("call reset() to start an episode")
        if np.size(action) != 1 or not np.isfinite(action).all():
            raise InputError(f"action={action}: must be one number from 0 to 1")
        share = np.clip(np.asarray(action, dtype=float).reshape(1), 0, 1)
        lowest, highest = self._experiment.actuator.amplitude_range
        filled = self._bench.stimulate(lowest + share * (highest - lowest) * np.ones((1, 1)))
        reward = -self._true_iae(slice(filled.start - 1, filled.stop))
        observation, info = self._observe(last_action=share[0])
        return observation, reward, False, self._bench.finished, info

    def _true_iae(self, points: slice) -> float:
        times_h = self._bench.times_s[points] / SECONDS_PER_HOUR
        error = self._bench.output[0, 0, points] - self._experiment.schedule.at(times_h)
        return float(np.trapezoid(np.abs(error), times_h))

    def _observe(self, last_action: float) -> tuple[Array, dict[str, Any]]:
        experiment = self._experiment
        _, known = self._bench.read()
        is_new = not np.isnan(known.value[0, 0])
        if is_new:
            self._reading = known.value[0, 0]
        time_h = min(self._bench.time_s / SECONDS_PER_HOUR, experiment.horizon_h)
        target = experiment.schedule.at(time_h)
        share_gone = time_h / experiment.horizon_h
        observation = np.array([self._reading, is_new, target, last_action, share_gone])
        info = {
            "time_h": time_h,
            "member": self._member,
            f"{experiment.plant.column}_true": float(self._bench.level[0, 0]),
        }
        return observation, info
