"""A filtered Smith predictor.

The nominal plant runs beside the culture, under the same amplitudes, and shows what those will
still do. The readings only correct that prediction, by their filtered mismatch with the model. So
the delay is outside the loop of the primary controller, which smith_design.py derives.
"""

from collections import deque
from collections.abc import Callable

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
_TRIED_FACTORS = np.array([0, 1e-3, 0.03, 0.3, 0.8, 1.25, 3, 20, 1e9])  # on a move
_FINER_SHARES = np.array([0, 0.01, 0.1, 0.3, 0.6, 0.9, 0.99, 0.999, 0.9999, 1])  # between two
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
    def rollouts_per_member(self) -> int:
        """How many predictions run side by side, which sets the size of a population's chunks."""
        return len(_FINER_SHARES)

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

    @np.errstate(all="ignore")  # The model of an unstable plant may run away.
    def step(self, sample: Sample) -> Array:
        """Return the next amplitude, with the shape (members,)."""
        self._follow(sample)
        self._take_result(sample)

        actuator = self._context.actuator
        gains = self._design.gains_if_held(round(sample.hold_h / actuator.window_h))
        ahead_h = actuator.window_h * points_ahead(len(gains))
        held = actuator.clip(sample.last_move)[:, None]
        if_held = self._predict(held, sample.time_h, ahead_h)
        targets = window_means(self._context.schedule.at(sample.time_h + ahead_h))
        errors = targets - if_held - self._mismatch[:, None, None]
        move = np.nan_to_num((errors * gains).sum(axis=-1))

        def share_of_move(amplitudes: Array) -> Array:
            effects = self._predict(amplitudes, sample.time_h, ahead_h) - if_held
            return self._design.equivalent_move(effects) / move

        # The plant's gain changes with its state and its amplitude, so the move is tried out.
        return _where_whole(share_of_move, actuator.clip(held + move * _TRIED_FACTORS))

    def columns(self) -> Columns:
        """Return the sensor's bias, and by how much the culture lies above the model."""
        return {"bias_estimate": self._bias.value, "mismatch": self._mismatch}

    @property
    def _mismatch(self) -> Array:
        return np.where(self._offset.count > 0, self._offset.value - self._bias.value, 0.0)

    def _predict(self, amplitudes: Array, now_h: float, ahead_h: Array) -> Array:
        """The model's means (members, trials, windows) under amplitudes (members, trials)."""
        members, trials = amplitudes.shape
        _, output = self._context.simulator.one_loop.advance(
            self._cultures,
            self._state,
            amplitudes.ravel(),
            start_s=SECONDS_PER_HOUR * now_h,
            times_s=SECONDS_PER_HOUR * ahead_h,
            rows=np.repeat(np.arange(members), trials),
        )
        return window_means(output.reshape(members, trials, -1))

    def _follow(self, sample: Sample) -> None:
        """Bring the model to this sample, under the amplitude that was applied."""
        simulator = self._context.simulator
        level = np.full(self._context.size, self._context.starting_level)
        if sample.elapsed_h > 0:
            start_s = SECONDS_PER_HOUR * (sample.time_h - sample.elapsed_h)
            elapsed_s = SECONDS_PER_HOUR * sample.elapsed_h
            self._state, output = simulator.to_next_sample(
                self._cultures, self._state, sample.last_amplitude[:, None], start_s, elapsed_s
            )
            level = output[:, 0, 0]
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
        levels = context.simulator.one_loop.output(
            cultures, starting_state(context.simulator, cultures)
        )
        sd = np.hypot(noise_sd, levels.std())
        bias, _ = bias_given_offset(context.assumed.sensor, np.nan_to_num(offset), sd)
        self._bias.value = np.where(is_usable, bias, self._bias.value)
        self._bias.count = self._bias.count + is_usable
        self._offset.value = self._bias.value


def _where_whole(share_at: Callable[[Array], Array], trials: Array) -> Array:
    """In each row of trials, where the share first reaches 1; or else where it is largest."""
    ends, _ = _bracket(trials, share_at(trials))
    finer = ends[:, :1] + np.diff(ends) * _FINER_SHARES
    ends, shares = _bracket(finer, share_at(finer))
    rise = np.diff(shares)[:, 0]
    back = np.clip((shares[:, 1] - 1) / np.where(rise > 0, rise, np.inf), 0, 1)
    return ends[:, 1] - back * np.diff(ends)[:, 0]


def _bracket(trials: Array, shares: Array) -> tuple[Array, Array]:
    """The two trials that lead up to that place, and their shares: (members, 2)."""
    shares = np.nan_to_num(shares, posinf=0, neginf=0)
    wanted = np.minimum(shares.max(axis=1, keepdims=True), 1.0)
    places = np.maximum(np.argmax(shares >= wanted, axis=1)[:, None] + [-1, 0], 0)
    return np.take_along_axis(trials, places, axis=1), np.take_along_axis(shares, places, axis=1)
