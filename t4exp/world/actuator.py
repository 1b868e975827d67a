"""Stimulators: one that holds its amplitude, and the paper's, which gives it in bursts."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.plants.solvers import BurstTrain
from t4exp.settings import (
    Array,
    Count,
    KeyValueError,
    NonNegative,
    Positive,
    Settings,
    ShareBelowOne,
    require_order,
)

MAX_BURSTS = 1_000_000


class Actuator(Settings):
    window_min: Annotated[Positive, Field(ge=0.01, le=1440)]
    amplitude_min: NonNegative
    amplitude_max: Positive
    threshold: NonNegative = 0.0
    map_slope: Positive = 1.0

    is_timed: ClassVar[bool] = True  # delay and jitter move its bursts

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        require_order(self, "amplitude_min", "amplitude_max")
        return self

    @property
    @abstractmethod
    def train(self) -> BurstTrain: ...

    @property
    def window_s(self) -> float:
        return 60 * self.window_min

    @property
    def pulse_duty(self) -> float:
        return 1.0

    def allows(self, amplitude: float) -> bool:
        return self.amplitude_min <= amplitude <= self.amplitude_max

    def clip(self, amplitude: Array) -> Array:
        return np.minimum(np.maximum(amplitude, self.amplitude_min), self.amplitude_max)

    def limit(self, amplitude: Array, previous: Array, largest_step: float) -> Array:
        """Apply a rate limit, then the bounds."""
        return self.clip(rate_limit(amplitude, previous, largest_step))

    def amplitude_for(self, command: Array) -> Array:
        """The paper's thresholded affine map."""
        mapped = self.clip(self.map_slope * (command - self.threshold))
        return np.where(command < self.threshold, 0.0, mapped)

    def command_for(self, amplitude: Array) -> Array:
        """The inverse of the map."""
        return np.where(amplitude > 0, self.threshold + amplitude / self.map_slope, 0.0)

    def field(self, amplitude: Array, gain_error: Array) -> Array:
        """The plant's input during a burst, averaged over its micro-pulses."""
        return self.pulse_duty * self.clip(amplitude * (1 + gain_error))


class HoldActuator(Actuator):
    is_timed: ClassVar[bool] = False

    @property
    def train(self) -> BurstTrain:
        return BurstTrain(self.window_s, self.window_s, 1)


class BurstActuator(Actuator):
    """Micro-pulses make a burst, and bursts fill the first part of each window."""

    window_min: Annotated[Positive, Field(ge=1, le=1440)]
    t1_us: Positive
    t2_us: NonNegative
    t3_us: NonNegative
    t4_us: NonNegative
    pulses_per_burst: Count
    gap_s: NonNegative
    min_rest_s: NonNegative
    rest_share: ShareBelowOne | None = None  # in place of min_rest_s

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rest_s >= self.window_s:
            allowed = (
                f"must be shorter than the window (window_min={self.window_min:g}); or set"
                " actuator.rest_share"
            )
            raise KeyValueError("min_rest_s", self.min_rest_s, allowed)
        train = self.train
        if not 1 <= train.bursts <= MAX_BURSTS:
            raise KeyValueError(
                "pulses_per_burst",
                self.pulses_per_burst,
                f"a burst (t1_us to t4_us a pulse) and its gap_s last {train.cycle_s:g} s, but 1 "
                f"to {MAX_BURSTS:,} must fit the {self.window_s - self.rest_s:g} s that "
                "window_min leaves after the rest",
            )
        return self

    @property
    def rest_s(self) -> float:
        return self.min_rest_s if self.rest_share is None else self.rest_share * self.window_s

    @property
    def pulse_period_s(self) -> float:
        return (self.t1_us + self.t2_us + self.t3_us + self.t4_us) / 1e6

    @property
    def pulse_duty(self) -> float:
        return (self.t1_us + self.t3_us) / 1e6 / self.pulse_period_s

    @property
    def train(self) -> BurstTrain:
        burst_s = self.pulses_per_burst * self.pulse_period_s
        cycle_s = burst_s + self.gap_s
        # The margin keeps a cycle that fits exactly from being lost to rounding.
        bursts = math.floor((self.window_s - self.rest_s) / cycle_s + 1e-9)
        return BurstTrain(burst_s, cycle_s, bursts)


def rate_limit(value: Array, previous: Array, largest_step: float) -> Array:
    return np.minimum(np.maximum(value, previous - largest_step), previous + largest_step)
