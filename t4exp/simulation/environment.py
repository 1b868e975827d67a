"""A Gymnasium environment over the same bench that the controllers run on."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from t4exp.errors import InputError
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.world.steady import starting_level

_LARGEST = 1e12


class LoopEnv(gymnasium.Env[Array, Array]):
    """One step is one window, and the reward is minus its true IAE.

    The action, from 0 to 1, spans the actuator's amplitudes. The observation holds the reading,
    1 if that is new and 0 if it went missing, the target, the last action and the share of time
    gone.
    """

    def __init__(self, experiment: Experiment, first_member: int | None) -> None:
        self._experiment, self._first = experiment, first_member
        self._member: int | None = None
        self.action_space = gymnasium.spaces.Box(0.0, 1.0, (1,), np.float64)
        low, high = np.array([-_LARGEST, 0, 0, 0, 0]), np.array([_LARGEST, 1, _LARGEST, 1, 1])
        self.observation_space = gymnasium.spaces.Box(low, high, dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """A seed starts at the first member; each reset without one takes the next."""
        super().reset(seed=seed)
        if seed is not None:
            self._experiment, self._member = replace(self._experiment, seed=seed), self._first or 0
        elif self._member is not None:
            self._member += 1
        elif self._first is None:  # As Gymnasium asks: with no seed, no two environments are alike.
            self._member = int(self.np_random.integers(2**40))
        else:
            self._member = self._first
        self._bench = Bench(self._experiment, np.array([self._member]))
        self._reading = starting_level(self._experiment.model)
        return self._observe(0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._member is None or self._bench.finished:
            raise gymnasium.error.ResetNeeded("call reset() to start an episode")
        if np.size(action) != 1 or not np.isfinite(action).all():
            raise InputError(f"action={action}: must be one number from 0 to 1")
        bench, actuator = self._bench, self._experiment.actuator
        share = np.clip(np.asarray(action, dtype=float).reshape(1), 0, 1)
        span = actuator.amplitude_max - actuator.amplitude_min
        filled = bench.stimulate(actuator.amplitude_min + share * span)
        part = slice(filled.start - 1, filled.stop)
        times_h = bench.times_s[part] / 3600
        iae = np.trapezoid(
            np.abs(bench.output[0, part] - self._experiment.schedule.at(times_h)), times_h
        )
        observation, info = self._observe(share[0])
        return observation, -float(iae), False, bench.finished, info

    def _observe(self, action: float) -> tuple[Array, dict[str, Any]]:
        bench, experiment = self._bench, self._experiment
        reading, time_h = bench.read()[1].value[0], min(bench.time_s / 3600, experiment.horizon_h)
        is_new = not np.isnan(reading)
        self._reading = reading if is_new else self._reading
        target = experiment.schedule.at(time_h)
        observation = np.array(
            [self._reading, is_new, target, action, time_h / experiment.horizon_h]
        )
        return observation, {
            "time_h": time_h,
            "member": self._member,
            f"{experiment.plant.column}_true": float(bench.level[0]),
        }
