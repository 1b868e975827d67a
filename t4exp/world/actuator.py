"""Actuators: one that holds its amplitude, one that gives boluses, and the paper's bursts."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.errors import InputError
from t4exp.plants.solvers import BurstTrain
from t4exp.settings import (
    Array,
    Count,
    KeyValueError,
    Mask,
    NonNegative,
    Number,
    PerInput,
    Positive,
    Settings,
    ShareBelowOne,
    of_channel,
    require_order,
)
from t4exp.units import MINUTES_PER_HOUR, ROUNDING_S, SECONDS_PER_MINUTE
from t4exp.wording import first_few_and_count

MAX_LEVELS = 1000
MAX_BURSTS = 1_000_000  # in one window
_MOST_NAMED = 10
_MICROSECONDS_PER_SECOND = 1e6
_ROUNDING_CYCLES = 1e-9  # keeps a cycle that fits exactly from being lost to rounding


class Actuator(Settings):
    """Turns a controller's command into an amplitude, and that into the plant's input.

    Amplitudes are in the lab's units. Each method takes and returns arrays of one shape, whose last
    axis is that of the inputs if there are several. All inputs share the timing.
    """

    window_min: Annotated[Positive, Field(ge=0.01, le=1440)]
    amplitude_min: PerInput[Number]
    amplitude_max: PerInput[Number]
    threshold: PerInput[NonNegative]
    map_slope: PerInput[Positive]
    levels: PerInput[Annotated[list[Number], Field(max_length=MAX_LEVELS)] | None] = None

    is_timed: ClassVar[bool] = True  # delay and jitter move its bursts
    fills_window: ClassVar[bool] = False
    gives_amounts: ClassVar[bool] = False  # so that the plant's input is a rate

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        require_order(self, "amplitude_min", "amplitude_max")
        return self

    @property
    @abstractmethod
    def train(self) -> BurstTrain:
        """When the input is on, within one window."""

    @property
    def window_s(self) -> float:
        """The time between changes of amplitude, in seconds."""
        return SECONDS_PER_MINUTE * self.window_min

    @property
    def window_h(self) -> float:
        """The time between changes of amplitude, in hours."""
        return self.window_min / MINUTES_PER_HOUR

    @property
    def amplitude_range(self) -> tuple[float, float]:
        """The lowest and the highest amplitude."""
        return self.amplitude_min, self.amplitude_max

    @property
    def resting_amplitude(self) -> Array:
        """The one nearest to 0."""
        return self.given(np.zeros(np.shape(self.amplitude_max - self.amplitude_min)))

    @property
    def strongest_amplitude(self) -> Array:
        """The one furthest from 0."""
        lowest, highest = self.amplitude_range
        return np.where(highest >= -lowest, highest, lowest)

    @property
    def longest_way(self) -> Array:
        """The largest change that it can be asked for, from 0 at the start or from its lowest."""
        return np.maximum(self.amplitude_max, 0.0) - np.minimum(self.amplitude_min, 0.0)

    @property
    def is_two_sided(self) -> bool:
        """Whether an amplitude may lie on either side of 0."""
        return (self.amplitude_min < 0) & (self.amplitude_max > 0)

    @property
    def bolus_h(self) -> float:
        """How long a bolus lasts, or 0 if it gives none."""
        return 1 / self.input_per_amplitude if self.gives_amounts else 0.0

    @property
    def has_levels(self) -> bool:
        """Whether any input has only some amplitudes."""
        return self.levels is not None

    @property
    def input_per_amplitude(self) -> float:
        """The plant's input during a burst, for a unit of amplitude."""
        return self.pulse_duty

    @property
    def pulse_duty(self) -> float:
        """The share of a burst during which the field is on: the paper's δ."""
        return 1.0

    def allows(self, amplitude: float | Array) -> bool:
        """Return whether the amplitude lies within the bounds."""
        return bool(np.all((self.amplitude_min <= amplitude) & (amplitude <= self.amplitude_max)))

    def require(self, key: str, amplitude: float) -> None:
        """Refuse an amplitude of its one input that it cannot give."""
        if self.levels is not None and amplitude not in self.levels:
            levels = first_few_and_count([f"{level:g}" for level in self.levels], _MOST_NAMED)
            raise InputError(f"{key}={amplitude}: must be one of actuator.levels: {levels}")
        if not self.allows(amplitude):
            lowest, highest = self.amplitude_range
            raise InputError(f"{key}={amplitude}: must lie between {lowest:g} and {highest:g}")

    def is_saturated(self, amplitude: Array, share: float) -> Mask:
        """Return which amplitudes lie within this share of a bound that is away from 0."""
        lowest, highest = self.amplitude_range
        at_top = (highest > 0) & (amplitude >= highest * (1 - share))
        return at_top | ((lowest < 0) & (amplitude <= lowest * (1 - share)))

    def spread(self, shares: Array) -> Array:
        """Return amplitudes of one input in order, at these shares of the way to each bound.

        The shares rise from 0 to 1, and count from the amplitude that is nearest to 0.
        """
        rest = self.clip(np.zeros(()))
        return np.unique([rest + (bound - rest) * shares for bound in self.amplitude_range])

    def given(self, amplitude: Array) -> Array:
        """Return the nearest amplitude that the device can give."""
        amplitude = self.clip(amplitude)
        if not self.has_levels:
            return amplitude
        below, above = self.levels_around(amplitude)
        return np.where(above - amplitude < amplitude - below, above, below)

    def levels_around(self, amplitude: Array) -> tuple[Array, Array]:
        """Return two neighbouring levels that each amplitude lies between; with none, itself."""
        inputs = np.size(self.levels) if isinstance(self.levels, np.ndarray) else 1
        around = np.tile(np.reshape(amplitude, (-1, inputs)), (2, 1, 1))
        for index in range(inputs):
            levels = np.unique(of_channel(self.levels, index) or [])
            if len(levels):
                upper = np.searchsorted(levels, around[0, :, index]).clip(1, len(levels) - 1)
                around[..., index] = levels[upper - 1], levels[upper]
        below, above = around.reshape(2, *np.shape(amplitude))
        return below, above

    def clip(self, amplitude: Array) -> Array:
        """Return the amplitude within the bounds."""
        return np.minimum(np.maximum(amplitude, self.amplitude_min), self.amplitude_max)

    def limit(self, amplitude: Array, previous: Array, largest_step: float) -> Array:
        """Return the amplitude after a rate limit of `largest_step`, and then the bounds."""
        return self.clip(rate_limit(amplitude, previous, largest_step))

    def as_held(self, changes_s: Array, amplitudes: Array, end_s: float) -> tuple[Array, Array]:
        """Return a log's times, and its amplitudes (cultures, times, ...), as they hold.

        A bolus is given once, so 0 follows wherever the next window would repeat it.
        """
        if not self.gives_amounts:
            return changes_s, amplitudes
        repeats_s = changes_s + self.window_s
        places = np.flatnonzero(repeats_s < np.append(changes_s[1:], end_s) - ROUNDING_S)
        changes_s = np.insert(np.asarray(changes_s, float), places + 1, repeats_s[places])
        return changes_s, np.insert(amplitudes, places + 1, 0.0, axis=1)

    def amplitude_for(self, command: Array) -> Array:
        """Return the amplitude for a command, by the paper's thresholded map: equation (5).

        A negative command gives the mirror image.
        """
        is_positive = command >= self.threshold
        is_negative = (command <= -self.threshold) & (self.amplitude_min < 0)
        beyond = command - np.where(is_positive, self.threshold, -self.threshold)
        return np.where(is_positive | is_negative, self.clip(self.map_slope * beyond), 0.0)

    def command_for(self, amplitude: Array) -> Array:
        """Return the command that gives an amplitude: the inverse map of Algorithm 3."""
        return np.sign(amplitude) * self.threshold + amplitude / self.map_slope

    def field(self, amplitude: Array, gain_error: Array) -> Array:
        """Return the plant's input during a burst, averaged over its micro-pulses: equation (4).

        `gain_error` is the share by which the stimulator is too strong.
        """
        return self.input_per_amplitude * self.clip(amplitude * (1 + gain_error))


class HoldActuator(Actuator):
    """Holds the amplitude for the whole window, so that it is the plant's input itself."""

    is_timed: ClassVar[bool] = False
    fills_window: ClassVar[bool] = True

    @property
    def train(self) -> BurstTrain:
        """One burst that fills the window."""
        return BurstTrain(burst_s=self.window_s, cycle_s=self.window_s, bursts=1)


class BolusActuator(Actuator):
    """Gives the amplitude as an amount, at an even rate over the first part of each window."""

    duration_min: Annotated[Positive, Field(ge=1e-4)]

    is_timed: ClassVar[bool] = False
    gives_amounts: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.duration_min > self.window_min:
            allowed = f"must not be longer than the window (window_min={self.window_min:g})"
            raise KeyValueError("duration_min", self.duration_min, allowed)
        return self

    @property
    def input_per_amplitude(self) -> float:
        """The rate is counted per hour here, so that the dose is the sum of the amounts."""
        return MINUTES_PER_HOUR / self.duration_min

    @property
    def train(self) -> BurstTrain:
        """One burst at the window's start."""
        return BurstTrain(SECONDS_PER_MINUTE * self.duration_min, self.window_s, bursts=1)

    def field(self, amplitude: Array, gain_error: Array) -> Array:
        """Return the rate. An amount of 0 is no bolus, even if the least one is larger."""
        return np.where(amplitude == 0, 0.0, super().field(amplitude, gain_error))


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
    rest_share: ShareBelowOne | None  # in place of min_rest_s

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rest_s >= self.window_s:
            raise KeyValueError(
                "min_rest_s",
                self.min_rest_s,
                f"must be shorter than the window (window_min={self.window_min:g});"
                " or set actuator.rest_share",
            )
        if not 1 <= self.train.bursts <= MAX_BURSTS:
            available_s = self.window_s - self.rest_s
            raise KeyValueError(
                "pulses_per_burst",
                self.pulses_per_burst,
                f"a burst (t1_us to t4_us a pulse) and its gap_s last {self.train.cycle_s:g} s,"
                f" but 1 to {MAX_BURSTS:,} must fit the {available_s:g} s"
                " that window_min leaves after the rest",
            )
        return self

    @property
    def rest_s(self) -> float:
        """The least time without bursts at the end of a window."""
        if self.rest_share is None:
            return self.min_rest_s
        return self.rest_share * self.window_s

    @property
    def pulse_period_s(self) -> float:
        """The length of one micro-pulse: two phases, each followed by a pause."""
        period_us = self.t1_us + self.t2_us + self.t3_us + self.t4_us
        return period_us / _MICROSECONDS_PER_SECOND

    @property
    def pulse_duty(self) -> float:
        """The share of a micro-pulse that its two phases fill: the paper's δ."""
        on_s = (self.t1_us + self.t3_us) / _MICROSECONDS_PER_SECOND
        return on_s / self.pulse_period_s

    @property
    def train(self) -> BurstTrain:
        """As many whole cycles of a burst and its gap as fit before the rest."""
        burst_s = self.pulses_per_burst * self.pulse_period_s
        cycle_s = burst_s + self.gap_s
        available_s = self.window_s - self.rest_s
        bursts = math.floor(available_s / cycle_s + _ROUNDING_CYCLES)
        return BurstTrain(burst_s, cycle_s, bursts)


def rate_limit(value: Array, previous: Array, largest_step: Array | float) -> Array:
    """Return the value at most `largest_step` from the previous one: the paper's rlim."""
    return np.minimum(np.maximum(value, previous - largest_step), previous + largest_step)
