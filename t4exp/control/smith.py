"""A filtered Smith predictor.

The nominal plant runs beside the culture, under the same amplitudes, and shows what those will
still do. The readings only correct that prediction, by their filtered mismatch with the model. So
the delay is outside the loop of the primary controller, which smith_design.py derives.
"""

from collections import deque

import numpy as np

from t4exp.control.base import Context, Sample
from t4exp.control.outliers import LIMIT_IN_ESTIMATED_SD, is_outlier
from t4exp.control.prior import bias_given_offset
from t4exp.control.smith_design import Design, design_for, points_ahead, window_means
from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Columns, Mask, Positive, Settings
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.world.steady import starting_state
from t4exp.world.uncertainty import drawn_names

_START_DRAWS = 32  # of assumed cultures, to see how well their starting level is known
_DOUBT_OF_FIRST_GUESS = 2.5  # widens the limit for outliers


class _Average:
    """For each member, the mean of all values so far, until a first-order lag is quicker."""

    def __init__(self, first_guess: Array, lag_h: float) -> None:
        self.value = first_guess
        self.count = np.zeros(len(first_guess))
        self._lag_h = lag_h
        self._last_h = np.zeros(len(first_guess))
        self._last_residual = np.zeros(len(first_guess))

    def take(self, values: Array, time_h: float, outlier_limit: Array) -> None:
        """A value that is NaN, or a lone outlier, changes nothing."""
        residual = values - self.value
        is_read = np.isfinite(residual)
        limit = outlier_limit * np.where(self.count > 0, 1, _DOUBT_OF_FIRST_GUESS)
        counts = is_read & ~is_outlier(residual, limit, self._last_residual)
        self._last_residual = np.where(is_read, residual, self._last_residual)
        of_lag = -np.expm1((self._last_h - time_h) / self._lag_h)
        weight = np.maximum(1 / (self.count + 1), of_lag)
        self.value = np.where(counts, self.value + weight * residual, self.value)
        self.count = self.count + counts
        self._last_h = np.where(counts, time_h, self._last_h)


class Smith(Settings):
    """conf/controller/smith.yaml explains each setting."""

    move_weight: Positive
    filter_delays: Positive
    use_first_reading: bool
    noise_sd_min: Positive
    plausible_margin: Positive

    _context: Context
    _design: Design
    _cultures: Cultures  # nominal ones
    _state: Array  # of the model
    _awaiting_result: deque[tuple[float, Array]]  # the hour of a sample, and the model's level
    _offset: _Average  # of the readings from the model
    _bias: _Average  # the part of that which is the sensor's

    @property
    def design(self) -> Design:
        """The primary controller, once this one has started."""
        return self._design

    @property
    def lag_h(self) -> float:
        """The time constant of the filter on the mismatch, likewise."""
        delay_h = self._design.delay_windows * self._context.actuator.window_h
        return self.filter_delays * (delay_h + self._context.protocol.result_delay_h)

    @property
    def caution(self) -> str:
        """Why it does not suit the plant, likewise; or else ""."""
        model = self._design.equilibria.model or self._design.model
        if model.spectral_radius < 1:
            return ""
        kind = "integrates" if model.spectral_radius == 1 else "is unstable"
        return (
            f"controller=smith needs a stable plant, but this one {kind}"
            f" (its largest pole has the size {model.spectral_radius:.4g}),"
            " so a culture may drift from the model for good; choose mpc"
        )

    def start(self, context: Context) -> None:
        """Design the law, and start the model."""
        self._context = context.for_trials
        self._design = design_for(context, self.move_weight)
        self._cultures = context.plant.cultures(context.size)
        self._state = starting_state(context.simulator, self._cultures)
        self._awaiting_result = deque()
        assumed_bias = np.full(context.size, context.assumed.sensor.bias)
        self._offset = _Average(assumed_bias, self.lag_h)
        self._bias = _Average(assumed_bias, self.lag_h)

    def step(self, sample: Sample) -> Array:
        """Return the next amplitude, with the shape (members,)."""
        self._follow(sample)
        self._take_result(sample)

        context = self._context
        gains = self._design.gains_if_held(round(sample.hold_h / context.actuator.window_h))
        now_s = SECONDS_PER_HOUR * sample.time_h
        ahead_s = context.actuator.window_s * points_ahead(len(gains))
        held = context.actuator.clip(sample.last_amplitude)
        _, predicted = context.simulator.advance(self._cultures, self._state, held, now_s, ahead_s)
        targets = context.schedule.at((now_s + ahead_s) / SECONDS_PER_HOUR)
        with np.errstate(all="ignore"):  # The model of an unstable plant may run away.
            errors = window_means(targets - predicted) - self._mismatch[:, None]
            move = np.nan_to_num((errors * gains).sum(axis=1))
        return self._design.curve.moved(held, move)

    def columns(self) -> Columns:
        """Return the sensor's bias, and by how much the culture lies above the model."""
        return {"bias_estimate": self._bias.value, "mismatch": self._mismatch}

    @property
    def _mismatch(self) -> Array:
        return np.where(self._offset.count > 0, self._offset.value - self._bias.value, 0.0)

    def _follow(self, sample: Sample) -> None:
        """Bring the model to this sample, under the amplitude that was applied."""
        simulator = self._context.simulator
        level = np.full(self._context.size, self._context.starting_level)
        if sample.elapsed_h > 0:
            start_s = SECONDS_PER_HOUR * (sample.time_h - sample.elapsed_h)
            end_s = np.array([SECONDS_PER_HOUR * sample.elapsed_h])
            self._state, output = simulator.advance(
                self._cultures, self._state, sample.last_amplitude, start_s, end_s
            )
            level = output[:, 0]
        self._awaiting_result.append((sample.time_h, level))
        if sample.medium_changed:
            self._state = simulator.emptied(self._state)

    def _take_result(self, sample: Sample) -> None:
        """Compare the reading with the model as it was when that sample was taken."""
        taken_h = sample.time_h - sample.reading_age_h
        if self._awaiting_result[0][0] > taken_h + ROUNDING_H:
            return
        _, level = self._awaiting_result.popleft()
        sensor = self._context.assumed.sensor
        drift = sensor.drift_per_h * taken_h
        is_plausible = self._context.is_plausible(sample.reading, self.plausible_margin)
        offset = np.where(is_plausible, sample.reading - drift - level, np.nan)
        noise_sd = np.maximum(sensor.noise_at(level), self.noise_sd_min)
        outlier_limit = LIMIT_IN_ESTIMATED_SD * noise_sd

        if taken_h > ROUNDING_H:
            self._offset.take(offset, taken_h, outlier_limit)
        elif self.use_first_reading:
            is_usable = np.abs(offset - sensor.bias) <= sensor.bias_spread + outlier_limit / 2
            self._learn_bias(offset, noise_sd / np.sqrt(sample.replicates), is_usable)
        if sample.blank is not None:
            self._bias.take(sample.blank - drift, taken_h, outlier_limit)

    def _learn_bias(self, offset: Array, noise_sd: Array, is_usable: Mask) -> None:
        """At hour 0 the offset is the sensor's, as far as the starting level is known."""
        context = self._context
        shape = (_START_DRAWS, len(drawn_names(context.plant)))
        cultures = context.assumed.cultures(context.plant, np.random.default_rng(0).random(shape))
        levels = context.simulator.output(cultures, starting_state(context.simulator, cultures))
        sd = np.hypot(noise_sd, levels.std())
        bias, _ = bias_given_offset(context.assumed.sensor, np.nan_to_num(offset), sd)
        self._bias.value = np.where(is_usable, bias, self._bias.value)
        self._bias.count = self._bias.count + is_usable
        self._offset.value = self._bias.value
