"""An ensemble square-root Kalman filter for the state, the plant and the sensors' biases.

The ensemble is a set of scenarios, each a possible culture with its state. Between readings every
scenario is simulated. A reading then shifts them all, by how each quantity varies with the expected
reading. The method is that of Whitaker and Hamill, "Ensemble Data Assimilation without Perturbed
Observations" (2002). The outputs' readings are taken in one after the other.

It sees readings and applied amplitudes only. Its draws come from a fixed seed, so the same readings
always give the same estimate.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.control.base import Context, Sample
from t4exp.control.outliers import is_outlier
from t4exp.control.prior import Places, bias_given_offset, cultures_of
from t4exp.plants.compiling import compiled
from t4exp.plants.culture import Cultures, as_matrix, pick
from t4exp.settings import (
    Array,
    Count,
    Indices,
    Mask,
    NonNegative,
    Pair,
    PerOutput,
    Positive,
    Settings,
)
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_LARGEST_LOG_FACTOR = 2.5  # Readings that no plant explains must not drive the model to absurdity.
_OUTLIER_COST = 4.5  # minus the log density of an outlier, beyond that of a reading that fits well
_LEAST_KEPT_SHARE = 0.1  # of an amount, in one correction


class Estimator(Settings):
    """The filter's settings. conf/estimator/ensemble.yaml explains each."""

    members: Annotated[Count, Field(ge=48, le=2048, multiple_of=2)]
    use_first_reading: bool
    delay_sd: Annotated[NonNegative, Field(le=1)]
    gain_drift_per_root_h: NonNegative
    bias_drift_per_root_h: PerOutput[NonNegative]
    noise_sd_min: PerOutput[Positive]
    surprise_sd: Positive
    recovery_gain_sd: Annotated[NonNegative, Field(le=1)]
    plausible_margin: Positive
    trend_sd_per_h: Annotated[NonNegative, Field(le=1)]
    drift_sd_per_h: PerOutput[NonNegative]

    @property
    def scenarios(self) -> int:
        """The size of the ensemble. Everywhere but in this key, a member is one of a population."""
        return self.members


@dataclass(frozen=True)
class Ensemble:
    """The scenarios of each member of a batch, at one time."""

    time_h: float
    unknowns: Array  # (members, scenarios, unknowns), as prior.py lays them out
    state: Array  # (members, scenarios, states)
    output: Array  # (members, scenarios, outputs)

    def of_members(self, rows: Indices) -> "Ensemble":
        """Return a copy with these members, which may repeat."""
        return Ensemble(self.time_h, self.unknowns[rows], self.state[rows], self.output[rows])

    def copy(self) -> "Ensemble":
        """Return one that shares no array with this."""
        return self.of_members(np.arange(len(self.output)))

    def with_members(self, rows: Indices, other: "Ensemble") -> "Ensemble":
        """Return a copy at the other's time, with the other's members in these rows."""
        copy = replace(self.copy(), time_h=other.time_h)
        copy.unknowns[rows] = other.unknowns
        copy.state[rows] = other.state
        copy.output[rows] = other.output
        return copy


class Filter:
    """The ensemble at the time of the latest reading's sample, and what the readings have shown.

    Every array has the members along its first axis, and most the outputs along their second.
    `prior` is the ensemble at hour 0.
    """

    def __init__(
        self, settings: Estimator, context: Context, places: Places, prior: Ensemble
    ) -> None:
        size, self._scenarios, outputs = prior.output.shape
        shape = (size, outputs)
        self._settings = settings
        self._context = context
        self._generator = np.random.default_rng(1)

        self.places = places
        self.ensemble = prior
        self.normalised_innovation = np.zeros(shape)  # of the latest reading
        self.used = np.zeros(shape, bool)  # whether that reading counted
        self.cost = np.zeros(size)  # the negative log-likelihood of all readings
        self.worst_miss = np.full(size, np.nan)  # of any forecast, in the spread of its levels
        self.has_changed = np.zeros(shape, bool)  # the culture, by its latest readings
        self._has_outliers = np.zeros(shape, bool)  # the sensor, by its earlier readings
        self._last_innovation = np.zeros(shape)  # of the last plausible reading, normalised
        self._run = np.zeros(shape, int)  # of far readings that the one before has confirmed
        self._is_tentative = np.zeros(shape, bool)  # the last was the first to show a change
        self._tentative_shift = np.zeros_like(prior.unknowns)  # what that did to the unknowns
        self._last_blank_innovation = np.zeros(shape)

    def for_trials(self) -> "Filter":
        """Return one for predictions that may run away, which is then no error."""
        return Filter(self._settings, self._context.for_trials, self.places, self.ensemble)

    def adopt(self, rows: Indices, other: "Filter", other_rows: Indices) -> None:
        """Give these members what another filter, at the same time, has for some of its own."""
        for own, others in ((self, other), (self.ensemble, other.ensemble)):
            for name, values in vars(own).items():
                if isinstance(values, np.ndarray):
                    values[rows] = getattr(others, name)[other_rows]

    def go_back(self, rows: Indices, former: Ensemble, normalised_innovation: Array) -> None:
        """Give these members an ensemble from before a change, which the latest reading fits."""
        self.ensemble = self.ensemble.with_members(rows, former)
        self.normalised_innovation[rows] = normalised_innovation
        self._last_innovation[rows] = np.nan_to_num(normalised_innovation)
        self.used[rows] = np.isfinite(normalised_innovation)
        self.has_changed[rows] = False
        self._is_tentative[rows] = False
        self._run[rows] = 0

    @property
    def is_far(self) -> Mask:
        """Which of the latest readings lay far from the forecast."""
        return np.abs(self.normalised_innovation) > self._settings.surprise_sd

    def move_on(self, until: Sample) -> None:
        """Move on to a sample's time."""
        self.ensemble = self.predicted(self._random_walk(until), until)

    def weigh(self, sample: Sample) -> None:
        """Take in a sample's readings, which were taken at the ensemble's time."""
        ensemble = self.ensemble
        is_first = ensemble.time_h <= ROUNDING_H
        if is_first and self._settings.use_first_reading:
            is_certain = np.ptp(ensemble.output, axis=1) == 0
            self._learn_bias(sample, is_certain)
            self._correct(sample, ~is_certain)
        elif not is_first:
            self._correct(sample, np.ones_like(self.used))
        if sample.blank is not None:
            self._read_blank(sample.blank)

    def expected(self, ensemble: Ensemble) -> Array:
        """Return the readings (members, scenarios, outputs) that each scenario would give."""
        return ensemble.output + ensemble.unknowns[..., self.places.bias]

    def cultures(self, unknowns: Array, ahead_h: Array | float) -> Cultures:
        """Return the cultures of unknowns (members, scenarios, ...), as their trends leave them.

        An array of hours adds a first axis.
        """
        places = self.places
        cultures = cultures_of(unknowns.reshape(-1, unknowns.shape[-1]), places, self._context)
        later = pick(cultures[None], np.zeros(np.size(ahead_h), int))
        growth = np.exp(np.multiply.outer(ahead_h, unknowns[..., places.trend])).reshape(
            *later.shape, -1
        )
        for index, gain in enumerate(places.gains.tolist()):
            if gain >= 0:
                as_matrix(later)[..., gain] *= growth[..., index]
            else:
                later["input_scale"][..., gain] /= growth[..., index]
        return later.reshape(*np.shape(ahead_h), *unknowns.shape[:2])

    def noise_sd(self, level: Array) -> Array:
        """Return the standard deviation assumed for one reading at levels (..., outputs)."""
        assumed = self._context.assumed.sensor.noise_at(level)
        return np.maximum(assumed, self._settings.noise_sd_min)

    def predicted(self, ensemble: Ensemble, until: Sample) -> Ensemble:
        """Return every scenario at a later sample, under the amplitude that was applied."""
        elapsed_h = until.time_h - ensemble.time_h
        start_s = SECONDS_PER_HOUR * ensemble.time_h
        stop_s = SECONDS_PER_HOUR * until.time_h
        state, output = self._context.simulator.to_next_sample(
            cultures=self.cultures(ensemble.unknowns, elapsed_h / 2).ravel(),
            state=ensemble.state.reshape(len(ensemble.state) * self._scenarios, -1),
            amplitude=np.repeat(until.last_amplitude, self._scenarios, axis=0),
            start_s=start_s,
            elapsed_s=stop_s - start_s,
        )
        return Ensemble(
            time_h=until.time_h,
            unknowns=self._aged(ensemble.unknowns, elapsed_h),
            state=state.reshape(ensemble.state.shape),
            output=output.reshape(ensemble.output.shape),
        )

    def drifted(self, ensemble: Ensemble, until: Sample) -> Ensemble:
        """Return the scenarios with the bias that their sensor has at a later sample."""
        unknowns = ensemble.unknowns.copy()
        drift_per_h = self._context.assumed.sensor.drift_per_h + unknowns[..., self.places.drift]
        unknowns[..., self.places.bias] += drift_per_h * (until.time_h - ensemble.time_h)
        return replace(ensemble, unknowns=unknowns)

    def _aged(self, unknowns: Array, hours: float) -> Array:
        """The unknowns after each scenario's gains have followed their trends for some hours."""
        if hours == 0 or self._settings.trend_sd_per_h == 0:
            return unknowns
        aged = unknowns.copy()
        aged[..., self.places.gains] += hours * unknowns[..., self.places.trend]
        return aged

    def _random_walk(self, until: Sample) -> Ensemble:
        """Let the gains and the biases take their random steps: the filter's process noise."""
        settings = self._settings
        unknowns = self.ensemble.unknowns.copy()
        elapsed_h = until.time_h - self.ensemble.time_h
        root_h = np.sqrt(elapsed_h)
        outputs, gains = self.places.of_gains.shape
        draws = self._generator.standard_normal((gains + outputs, self._scenarios))
        gain_draws, bias_draws = np.hsplit((draws - draws.mean(axis=1, keepdims=True)).T, [gains])

        widening = np.where(self.has_changed @ self.places.of_gains, settings.recovery_gain_sd, 0.0)
        gain_sd = settings.gain_drift_per_root_h * root_h + widening
        unknowns[..., self.places.gains] += gain_sd[:, None] * gain_draws
        unknowns[..., self.places.bias] += settings.bias_drift_per_root_h * root_h * bias_draws
        return self.drifted(replace(self.ensemble, unknowns=unknowns), until)

    def _learn_bias(self, sample: Sample, is_certain: Mask) -> None:
        """Where the starting level is certain, all that the reading can teach is the bias."""
        if not is_certain.any():
            return
        sensors = self._context.assumed.sensor
        biases = self.ensemble.unknowns[..., self.places.bias]
        level = self.ensemble.output[:, 0]
        offset = sample.reading - level
        noise_sd = self.noise_sd(level) / np.sqrt(sample.replicates)
        prior_sd = biases.std(axis=1, ddof=1)
        self._note(is_certain, offset - sensors.bias, prior_sd**2 + noise_sd**2)
        is_far = is_outlier(self.normalised_innovation, self._settings.surprise_sd)
        self.used = is_certain & np.isfinite(offset) & ~is_far
        self._has_outliers |= is_certain & is_far
        for output, used in enumerate(self.used.T):
            sensor = sensors.of_pair(Pair(output=output))
            if sensor.bias_spread > 0:
                mean, sd = bias_given_offset(sensor, offset[used, output], noise_sd[used, output])
                bias = biases[used, :, output]
                deviations = (bias - bias.mean(axis=1, keepdims=True)) / prior_sd[
                    used, output, None
                ]
                biases[used, :, output] = mean[:, None] + sd[:, None] * deviations

    def _note(self, members: Mask, innovation: Array, variance: Array) -> None:
        """Keep these members' innovations, and add to their negative log-likelihood."""
        sd = np.sqrt(variance)
        self.normalised_innovation = np.where(members, innovation / sd, self.normalised_innovation)
        least_sd = self.noise_sd(self.ensemble.output.mean(axis=1))
        cost = self.normalised_innovation**2 / 2 + np.log(sd / least_sd)
        self.cost = self.cost + (members * np.nan_to_num(np.minimum(cost, _OUTLIER_COST))).sum(
            axis=1
        )

    def _correct(self, sample: Sample, members: Mask) -> None:
        if not members.any():
            return
        ensemble = self.ensemble
        noise_variance = self.noise_sd(ensemble.output.mean(axis=1)) ** 2 / sample.replicates
        expected = self.expected(ensemble)
        variance = expected.var(axis=1, ddof=1) + noise_variance
        innovation = sample.reading - expected.mean(axis=1)
        self._note(members, innovation, variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            misses = np.where(members, np.abs(innovation) / ensemble.output.std(axis=1), np.nan)
        self.worst_miss = np.fmax(self.worst_miss, np.fmax.reduce(misses, axis=1))
        plausible = self._context.is_plausible(sample.reading, self._settings.plausible_margin)
        plausible &= members
        self._take_back_refuted(plausible)
        counts = self._screen_outliers(plausible)
        self.used = np.where(members, counts, self.used)

        is_tentative = (self._is_tentative & plausible).any(axis=1)
        before = ensemble.unknowns[is_tentative]
        self._update(sample.reading, noise_variance, counts, is_blank=False)
        self._tentative_shift[is_tentative] = ensemble.unknowns[is_tentative] - before

    def _take_back_refuted(self, plausible: Mask) -> None:
        """A change that the next reading contradicts was two outliers, and is taken back."""
        turns_back = self._last_innovation * self.normalised_innovation < 0
        is_refuted = self._is_tentative & plausible & turns_back
        rows = is_refuted.any(axis=1)
        self.ensemble.unknowns[rows] -= self._tentative_shift[rows]
        self._tentative_shift[rows] = 0.0
        self._has_outliers |= is_refuted

    def _read_blank(self, blank: Array) -> None:
        """A blank reads the bias alone, so it tells a drifting sensor from changing cells."""
        expected = self.ensemble.unknowns[..., self.places.bias]
        noise_variance = self.noise_sd(np.zeros(blank.shape)) ** 2
        sd = np.sqrt(expected.var(axis=1, ddof=1) + noise_variance)
        innovation = (blank - expected.mean(axis=1)) / sd
        is_read = np.isfinite(innovation)
        before = self._last_blank_innovation
        counts = is_read & ~is_outlier(innovation, self._settings.surprise_sd, before)
        self._last_blank_innovation = np.where(is_read, innovation, before)
        self._update(blank, noise_variance, counts, is_blank=True)

    def _update(self, reading: Array, noise_variance: Array, counts: Mask, is_blank: bool) -> None:
        """The Kalman update, in place, by the readings that count."""
        ensemble = self.ensemble
        before = ensemble.state.copy()
        arrays = (ensemble.state, ensemble.unknowns, ensemble.output)
        _take_in(
            arrays, self.places.bias.start, is_blank, reading.astype(float), noise_variance, counts
        )

        plant = self._context.plant
        possible = plant.possible(ensemble.state)
        # A population that is set to 0 would never grow back.
        possible = np.where(possible > ensemble.state, _LEAST_KEPT_SHARE * before, possible)
        ensemble.state[:] = np.where(plant.continuous_states, possible, before)
        for kind in (self.places.parameters, self.places.strength):
            logarithms = ensemble.unknowns[..., kind]
            np.clip(logarithms, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR, out=logarithms)

    def _screen_outliers(self, plausible: Mask) -> Mask:
        """Which readings count.

        A far reading that the one before it confirms is no outlier: the culture has changed, and
        the ensemble widens to find it again. From a sensor that has given outliers, which may come
        in pairs, that takes a third reading.
        """
        limit = self._settings.surprise_sd
        innovation = self.normalised_innovation
        last = self._last_innovation
        # A model that lags also leaves lone far readings, so only a clear case blames the sensor.
        was_outlier = is_outlier(last, 2 * limit) & (self._run == 0)
        self._has_outliers |= was_outlier & plausible & (np.sign(last) * innovation < limit / 2)

        is_far = plausible & self.is_far
        is_confirmed = is_far & ~is_outlier(innovation, limit, last)
        self._run = np.where(plausible, is_confirmed * (self._run + 1), self._run)
        needed = np.where(self._has_outliers, 2, 1)
        self.has_changed = is_confirmed & (self._run >= needed)
        self._is_tentative = np.where(plausible, self._run == needed, self._is_tentative)
        self._last_innovation = np.where(plausible, innovation, last)
        return plausible & (self.has_changed | ~is_far)


@compiled
def _take_in(
    arrays: tuple[Array, Array, Array],
    first_bias: int,
    is_blank: bool,
    reading: Array,
    noise_variance: Array,
    counts: Mask,
) -> None:
    """Correct the states, the unknowns and the outputs, by one reading after the other."""
    _, unknowns, output = arrays
    for member, own in np.argwhere(counts):
        expected = unknowns[member, :, first_bias + own].copy()
        if not is_blank:
            expected += output[member, :, own]
        deviations = expected - expected.mean()
        variance = (deviations**2).sum() / (len(expected) - 1) + noise_variance[member, own]

        # The mean moves by the Kalman gain times the innovation. The deviations shrink by a
        # reduced gain, which leaves the right variance with no noise added to the reading.
        reduction = 1 / (1 + np.sqrt(noise_variance[member, own] / variance))
        shift = reading[member, own] - expected.mean() - reduction * deviations
        weights = deviations / (variance * (len(expected) - 1))
        for values in arrays:
            _shift(values[member], weights, shift)


@compiled
def _shift(values: Array, weights: Array, shift: Array) -> None:
    """Add to each scenario of `values` (scenarios, columns) its shift times the gain."""
    scenarios, columns = values.shape
    # Counted from the first scenario, a value that all of them share gets a gain of just 0.
    gain = np.zeros(columns)
    for scenario in range(scenarios):
        for k in range(columns):
            gain[k] += weights[scenario] * (values[scenario, k] - values[0, k])
    for scenario in range(scenarios):
        for k in range(columns):
            values[scenario, k] += shift[scenario] * gain[k]
