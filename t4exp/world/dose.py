"""The dose: the input that reaches the plant, integrated over hours. Either sign adds to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.actuator import Actuator


def hours_on(actuator: Actuator, time_h: ArrayLike, delay_s: ArrayLike = 0.0) -> Array:
    """Return for how long the input is on from hour 0 until each hour.

    The bursts start late by `delay_s`, and those that then leave their window are cut.
    """
    train = actuator.train

    def on_s(into_window_s: ArrayLike) -> Array:
        into_train_s = np.clip(np.subtract(into_window_s, delay_s), 0, train.bursts * train.cycle_s)
        cycles, into_cycle_s = np.divmod(into_train_s, train.cycle_s)
        return cycles * train.burst_s + np.minimum(into_cycle_s, train.burst_s)

    windows, into_window_s = np.divmod(np.multiply(time_h, SECONDS_PER_HOUR), actuator.window_s)
    cut_s = on_s(0.0)
    total_s = windows * (on_s(actuator.window_s) - cut_s) + on_s(into_window_s) - cut_s
    return total_s / SECONDS_PER_HOUR


@dataclass(frozen=True)
class Delivery:
    """What a batch of members got of one input. Each value holds from its hour until the next."""

    actuator: Actuator
    starts_h: Array  # (changes,), from 0
    inputs: Array  # (members, changes), during the bursts
    delays_s: Array  # (members, changes), of the bursts

    def of_first(self, members: int) -> "Delivery":
        """Return a copy with only the first members."""
        inputs = self.inputs[:members].copy()
        return Delivery(self.actuator, self.starts_h, inputs, self.delays_s[:members].copy())

    def until(self, time_h: Array) -> Array:
        """Return each member's dose until hours of the shape (times,) or (members, times)."""
        time_h = np.maximum(np.atleast_2d(time_h), 0.0)
        change = np.searchsorted(self.starts_h, time_h, side="right") - 1
        members = np.arange(len(self.inputs))[:, None]
        on_h = self._on_h(self.starts_h[change], time_h, self.delays_s[members, change])
        return self._before[members, change] + np.abs(self.inputs[members, change]) * on_h

    def within(self, ends_h: Array, period_h: float | None) -> Array:
        """Return the dose of the period that ends at each hour. None is all time until then."""
        if period_h is None:
            return self.until(ends_h)
        return self.until(ends_h) - self.until(ends_h - period_h)

    def peak(self, period_h: float | None, until_h: float) -> Array:
        """Return each member's largest dose in any one period."""
        return self.within(self.turning_points_h(period_h, until_h), period_h).max(axis=1)

    def turning_points_h(
        self, period_h: float | None, until_h: float, from_h: float = 0.0
    ) -> Array:
        """Return the hours (members, times) among which the period with the largest dose ends.

        It begins as the input rises, or ends as that falls. Windows before `from_h` are left out.
        """
        if period_h is None:
            return np.full((len(self.inputs), 1), until_h)
        window_h = self.actuator.window_h
        train = self.actuator.train
        train_s = (train.bursts - 1) * train.cycle_s + train.burst_s
        windows_h = window_h * np.arange(max(from_h // window_h, 0), until_h // window_h + 1)
        change = np.searchsorted(self.starts_h, windows_h + window_h / 2) - 1
        first_bursts_h = windows_h + self.delays_s[:, change] / SECONDS_PER_HOUR
        changes_h = np.tile(np.append(self.starts_h, until_h), (len(self.inputs), 1))
        rises_h = np.hstack([first_bursts_h, changes_h])
        falls_h = np.hstack([first_bursts_h + train_s / SECONDS_PER_HOUR, changes_h])
        return np.minimum(np.hstack([rises_h + period_h, falls_h]), until_h)

    @cached_property
    def _before(self) -> Array:
        """The dose until each change."""
        on_h = self._on_h(self.starts_h[:-1], self.starts_h[1:], self.delays_s[:, :-1])
        return np.pad(np.cumsum(np.abs(self.inputs[:, :-1]) * on_h, axis=1), ((0, 0), (1, 0)))

    def _on_h(self, from_h: Array, until_h: Array, delay_s: Array) -> Array:
        if self.actuator.gives_amounts:  # A bolus is given as its amplitude is set.
            return hours_on(self.actuator, until_h - from_h, delay_s)
        return hours_on(self.actuator, until_h, delay_s) - hours_on(self.actuator, from_h, delay_s)
