"""Keeps one input's amplitudes within its dose budget, and spreads that over its period."""

import numpy as np

from t4exp.control.base import Context
from t4exp.settings import Array
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.world.actuator import Actuator
from t4exp.world.dose import Delivery, hours_on

_LEAST_KEPT = 200  # changes of the input
_ROUNDING_SHARE = 1e-9


class Budget:
    """It allows for the strongest stimulator, and the most jitter, that the lab assumes.

    Its context is that of the input's own loop. Amplitudes count by their size, whatever the sign.
    """

    def __init__(self, context: Context) -> None:
        constraints = context.constraints
        actuator = context.actuator
        assert constraints.dose_max is not None
        self._context = context
        self._dose_max = constraints.dose_max
        self._period_h = constraints.dose_period_h
        if self._period_h is not None and actuator.is_timed:
            self._period_h += 2 * context.assumed.timing.jitter_max_s / SECONDS_PER_HOUR
        self._gain_error = context.assumed.actuator.gain_error_max
        self._input_per_amplitude = actuator.input_per_amplitude * (1 + self._gain_error)
        self.is_rationed = np.zeros(context.size, bool)  # at the latest sample
        self._saved = np.zeros(context.size)  # what a level has left of the pace, for later ones
        self._times_h = [0.0]
        self._inputs: list[Array] = []  # from each of those times on
        self._most_kept = _LEAST_KEPT
        self._condensed = np.zeros(context.size)  # the dose that counts for good, and has no times

    @classmethod
    def of_inputs(cls, context: Context) -> dict[int, "Budget"]:
        """Return one for each input that has a budget, by its index."""
        return {
            index: cls(context.of_loop(loop))
            for index, loop in enumerate(context.channels.of_inputs)
            if context.constraints.of_pair(loop.pair).dose_max is not None
        }

    def record(self, time_h: float, last_amplitude: Array) -> None:
        """Note what was applied since the last sample."""
        if time_h > self._times_h[-1]:
            since_s, until_s = SECONDS_PER_HOUR * np.array([self._times_h[-1], time_h])
            changes_s, held = self._context.actuator.as_held(
                np.array([since_s]), last_amplitude[:, None], until_s
            )
            self._times_h.extend(changes_s[1:] / SECONDS_PER_HOUR)  # where a bolus's window ends
            self._times_h.append(time_h)
            self._inputs.extend(self._input_of(amplitude) for amplitude in held.T)
        if len(self._inputs) > self._most_kept:
            self._condense()

    def cap(self, planned: Array, hold_h: float) -> Array:
        """Return the most that there is now, for a plan with the shape (members, windows)."""
        self._allowed = self._paced(np.abs(planned)) + self._saved
        self._cap = np.minimum(self._allowed, self._most(hold_h)).clip(min=0.0)
        actuator = self._context.actuator
        first = planned[:, 0]
        wanted = np.abs(actuator.levels_around(first)).max(axis=0)  # Either level may be needed.
        self.is_rationed = (self._cap < wanted) & (first != actuator.resting_amplitude)
        return self._cap

    def granted(self, first: Array) -> Array:
        """Return that plan's first amplitude, or what there is of it."""
        actuator = self._context.actuator
        granted = _capped(actuator, first, self._cap)
        if actuator.has_levels:
            strongest = abs(actuator.strongest_amplitude)
            saved = np.clip(self._allowed - np.abs(granted), 0.0, strongest)
            self._saved = np.where(np.isfinite(self._allowed), saved, 0.0)
        return granted

    def limited(self, amplitude: Array, hold_h: float) -> Array:
        """Return the amplitudes (members,), cut only where they would break the budget."""
        most = self._most(hold_h).clip(min=0.0)
        is_over = np.abs(amplitude) > most * (1 + _ROUNDING_SHARE)
        actuator = self._context.actuator
        return np.where(is_over, actuator.given(_capped(actuator, amplitude, most)), amplitude)

    def _condense(self) -> None:
        """Drop the times that no period can hold any more, so that a long run does not slow."""
        now_h = self._times_h[-1]
        first = len(self._inputs)
        if self._period_h is None:
            self._condensed = self._condensed + self._at_least().until(np.array([now_h]))[:, 0]
        else:
            first = int(np.searchsorted(self._times_h, now_h - self._period_h)) - 1
        if first > 1:
            self._times_h = [0.0, *self._times_h[first:]]
            self._inputs = [np.zeros(self._context.size), *self._inputs[first:]]
        self._most_kept = _LEAST_KEPT + len(self._inputs)

    def _paced(self, planned: Array) -> Array:
        """A cap that lets the budget last, or inf. Past the plan, its end follows the target."""
        context = self._context
        window_h = context.actuator.window_h
        now_h = self._times_h[-1]
        ahead_h = context.horizon_h - now_h
        if ahead_h <= ROUNDING_H:  # A real culture may outlast the horizon.
            ahead_h = self._period_h or window_h * planned.shape[1]
        left = np.full(context.size, self._dose_max)
        if self._period_h is None or self._period_h >= now_h + ahead_h:
            left -= self._condensed + self._at_least().until(np.array([now_h]))[:, 0]
        else:
            ahead_h = min(ahead_h, self._period_h)

        edges_h = now_h + np.append(np.arange(0, ahead_h, window_h), ahead_h)
        doses_per_amplitude = self._input_per_amplitude * np.diff(self._on_h(edges_h))
        level = water_level(self._wanted(planned, edges_h[:-1]), doses_per_amplitude, left)
        # Spread thinner than that, the dose would do less than it does for a part of the time.
        return np.maximum(level, context.scales.thriftiest_amplitude)

    def _most(self, hold_h: float) -> Array:
        """The highest amplitude that no period minds, held so long and followed by the lowest."""
        now_h = self._times_h[-1]
        until_h = now_h + hold_h
        period_h = self._period_h or np.inf
        last_h = max(until_h, min(until_h + period_h, self._context.horizon_h))
        least = self._at_least(until_h)
        ends_h = least.turning_points_h(self._period_h, last_h, now_h - period_h)[0]
        ends_h = ends_h[ends_h > now_h]
        left = self._dose_max - self._condensed[:, None] - least.within(ends_h, self._period_h)
        held_h = np.clip([ends_h - period_h, ends_h], now_h, until_h)
        (on_h,) = np.diff(self._on_h(held_h), axis=0)
        is_on = on_h > ROUNDING_H
        more = left[:, is_on] / (self._input_per_amplitude * on_h[is_on])
        return abs(self._context.actuator.resting_amplitude) + more.min(axis=1, initial=np.inf)

    def _at_least(self, *later_h: float) -> Delivery:
        """What was given until now, and the lowest amplitude from now and from any later hours."""
        actuator = self._context.actuator
        lowest = self._input_of(np.full(self._context.size, actuator.resting_amplitude))
        inputs = np.column_stack([*self._inputs, lowest, *[lowest] * len(later_h)])
        times_h = np.array([*self._times_h, *later_h])
        return Delivery(actuator, times_h, inputs, np.zeros_like(inputs))

    def _input_of(self, amplitude: Array) -> Array:
        return self._context.actuator.field(amplitude, np.array(self._gain_error))

    def _wanted(self, planned: Array, starts_h: Array) -> Array:
        context = self._context
        known = planned[:, : len(starts_h)]
        felt_h = starts_h + context.scales.mean_delay_s / SECONDS_PER_HOUR
        holding = np.abs(context.scales.holding_for(context.schedule.at(felt_h)))
        during_plan, later = np.split(holding, [known.shape[1]])
        of_last_move = during_plan[len(during_plan) // 4 :].max()  # the most that it may serve
        ratio = known[:, -1:] / of_last_move if of_last_move > 0 else np.ones((len(known), 1))
        ends = np.abs([context.actuator.resting_amplitude, context.actuator.strongest_amplitude])
        return np.hstack([known, np.clip(ratio * later, *ends)])

    def _on_h(self, times_h: Array) -> Array:
        actuator = self._context.actuator
        return hours_on(
            actuator, times_h - self._times_h[-1] if actuator.gives_amounts else times_h
        )


def _capped(actuator: Actuator, amplitude: Array, cap: Array) -> Array:
    capped = np.sign(amplitude) * np.minimum(np.abs(amplitude), cap)
    return _level_toward_rest(actuator, capped) if actuator.has_levels else capped


def _level_toward_rest(actuator: Actuator, amplitude: Array) -> Array:
    """The strongest level that is no stronger than the amplitude, or else the weakest of all."""
    below, above = actuator.levels_around(actuator.clip(amplitude))
    is_above = np.where(amplitude > 0, amplitude >= above, amplitude > below)
    level = np.where(is_above, above, below)
    return np.where(np.abs(level) <= np.abs(amplitude), level, actuator.resting_amplitude)


def water_level(wanted: Array, weights: Array, total: Array) -> Array:
    """Return for each row the cap c at which Σ weights · min(wanted, c) is its total, or inf.

    This is water-filling: the highest wishes are cut first.
    """
    order = np.argsort(wanted, axis=1)
    sorted_weights = weights[order]
    amounts = np.take_along_axis(wanted, order, axis=1) * sorted_weights
    granted = np.cumsum(amounts, axis=1) - amounts  # to those below each wish
    weight_of_rest = np.cumsum(sorted_weights[:, ::-1], axis=1)[:, ::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.where(weight_of_rest > 0, (total[:, None] - granted) / weight_of_rest, -np.inf)
    return np.where(amounts.sum(axis=1) > total, levels.max(axis=1), np.inf)
