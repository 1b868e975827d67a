"""The primary controller of a Smith predictor, designed on the nominal plant's linear model.

It is an integrating law on the errors that are predicted across the delay. Its gains are the least
squares inverse of the step response, as in dynamic matrix control, which also serves a plant that
swings or first moves the wrong way.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from t4exp.control.base import Context
from t4exp.errors import InputError
from t4exp.settings import Array
from t4exp.world.equilibrium import Equilibria, equilibria_at
from t4exp.world.linear import MEAN, LinearModel, Points, linear_models, spectral_radius

_FEWEST_WINDOWS = 4  # that a prediction looks ahead
_MOST_WINDOWS = 400
_DELAYS_AHEAD = 6  # are enough for a slow plant
_LONG_WINDOWS = 5000  # in which a step shows its direction
_MOST_GROWTH = 1e3  # of an unstable plant's step response, within those
_ARRIVED = 0.98  # of the step response
_NEARLY_FASTEST = 0.9
_LEAST_EFFECT = 1e-2  # of the actuator's whole effect, that the linear model must give it
_POINTS_PER_WINDOW = 8
_KEPT: dict[str, "Design"] = {}
_MOST_KEPT = 64


@dataclass(frozen=True)
class Design:
    """The law for the linear model at one point."""

    equilibria: Equilibria
    point: Points
    model: LinearModel
    move_weight: float

    @cached_property
    def delay_windows(self) -> int:
        """Until a step has turned the right way for good, and moves the output about fastest."""
        step = self._long_step * np.sign(self._long_step[-1])
        rises = np.diff(step, prepend=0.0)
        fastest = np.argmax(rises >= _NEARLY_FASTEST * rises.max())
        is_wrong = step < -(1 - _ARRIVED) * _LEAST_EFFECT * step[-1]
        turned = np.flatnonzero(is_wrong).max(initial=-1) + 1
        return min(1 + int(max(fastest, turned)), _MOST_WINDOWS)

    @cached_property
    def windows(self) -> int:
        """How far a prediction looks ahead: far enough to make the model's own loop stable."""
        step = self._long_step
        is_moving = np.abs(step - step[-1]) > (1 - _ARRIVED) * np.abs(step[-1])
        settled = 2 + np.flatnonzero(is_moving).max(initial=0)
        enough = min(settled, _DELAYS_AHEAD * (self.delay_windows + 1))
        windows = int(np.clip(enough, _FEWEST_WINDOWS, _MOST_WINDOWS))
        while self.model.spectral_radius < 1 and windows < _MOST_WINDOWS:
            if self._radius_of_loop(windows) < 1:
                break
            windows = min(2 * windows, _MOST_WINDOWS)
        return windows

    @cached_property
    def gains(self) -> Array:
        """The move of the amplitude for a unit of predicted error in each coming window."""
        return self._gains(self.windows)

    def gains_if_held(self, held_windows: int) -> Array:
        """Return the same for a move that will be held for so many windows."""
        if held_windows <= 1:
            return self.gains
        held_windows = min(held_windows, _MOST_WINDOWS)
        return self._gains(self.windows + held_windows - 1, held_windows)

    def equivalent_move(self, effects: Array) -> Array:
        """Return the move that comes nearest to these effects (..., windows) on the model."""
        step = self.model.mean_step_response(effects.shape[-1])
        return (effects * step).sum(axis=-1) / (step @ step or 1.0)

    @cached_property
    def _long_step(self) -> Array:
        growth = math.log(max(self.model.spectral_radius, 1.0)) / math.log(_MOST_GROWTH)
        windows = 1 / max(growth, 1 / _LONG_WINDOWS)
        return self.model.mean_step_response(max(round(windows), _FEWEST_WINDOWS))

    def _gains(self, windows: int, held_windows: int = 1) -> Array:
        """The first of the moves that cancel the errors. Their cost suits any length of window."""
        from scipy.linalg import toeplitz

        step = self.model.mean_step_response(windows)
        starts = [0, *range(held_windows, windows)]
        effects = toeplitz(step, np.zeros(windows))[:, starts]
        early_effect = np.abs(step[: self.delay_windows + 1]).max()
        if early_effect == 0:
            return np.zeros(windows)
        effects = effects / early_effect
        cost = self.move_weight * self.delay_windows**2 * np.eye(len(starts))
        return np.linalg.solve(effects.T @ effects + cost, effects.T)[0] / early_effect

    def _radius_of_loop(self, windows: int) -> float:
        model = self.model
        amplitude = np.append(np.zeros(len(model.a)), 1.0)
        amplitude -= self._gains(windows) @ predictor(model, windows)
        states = np.pad(model.a, ((0, 0), (0, 1))) + np.outer(model.b, amplitude)
        return spectral_radius(np.vstack([states, amplitude]))


def predictor(model: LinearModel, windows: int) -> Array:
    """Return the means of coming windows, by the state and a held amplitude: (windows, both)."""
    by_state = [model.c_mean]
    for _ in range(windows - 1):
        by_state.append(by_state[-1] @ model.a)
    return np.column_stack([np.array(by_state), model.mean_step_response(windows)])


def points_ahead(windows: int) -> Array:
    """Return the times, in windows, over which the mean of each of these windows is taken."""
    return (np.arange(windows * _POINTS_PER_WINDOW) + 0.5) / _POINTS_PER_WINDOW


def window_means(values: Array) -> Array:
    """Return the means (..., windows) of values at those times."""
    return values.reshape(*values.shape[:-1], -1, _POINTS_PER_WINDOW).mean(axis=-1)


def design_for(context: Context, move_weight: float) -> Design:
    """Return the design at the median target. It is made once for each plant and actuator."""
    windows = math.ceil(context.horizon_h / context.actuator.window_h)
    target = float(np.median(context.schedule.at(np.linspace(0, context.horizon_h, windows + 1))))
    key = f"{context.plant.fingerprint}{context.actuator!r}{target} {move_weight}"
    design = _KEPT.get(key)
    if design is None:
        if len(_KEPT) > _MOST_KEPT:
            _KEPT.clear()
        design = _design(equilibria_at(context.simulator, target, MEAN), move_weight)
        _KEPT[key] = design
    return design


def _design(equilibria: Equilibria, move_weight: float) -> Design:
    """Where the target is out of reach, or the plant is deaf there, another point serves."""
    model = equilibria.model and equilibria.model.one_loop
    if model and not _is_deaf(model, equilibria):
        return Design(equilibria, equilibria.nominal.of_rows(np.arange(1)), model, move_weight)
    point = equilibria.halfway()
    (model,) = linear_models(equilibria.simulator, point)
    if model is None:
        raise InputError("controller=smith: needs a stable plant, but this one runs away")
    return Design(equilibria, point, model, move_weight)


def _is_deaf(model: LinearModel, equilibria: Equilibria) -> bool:
    if model.spectral_radius >= 1:
        return False
    effect = abs(model.gain) * np.ptp(equilibria.amplitudes)
    levels = equilibria.last_levels
    return bool(effect < _LEAST_EFFECT * np.ptp(levels[np.isfinite(levels)]))
