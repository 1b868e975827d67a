"""An ensemble square-root Kalman filter for the state, the plant and the sensor bias.

The ensemble is a set of scenarios, each a possible culture with its state. Between readings every
scenario is simulated. A reading then shifts them all, by how each quantity varies with the expected
reading. The method is that of Whitaker and Hamill, "Ensemble Data Assimilation without Perturbed
Observations" (2002).

It sees readings and applied amplitudes only. Its draws come from a fixed seed, so the same readings
always give the same estimate.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context, Sample
from t4exp.control.prior import BIAS, OFFSET, TREND, bias_given_offset, cultures_of, prior_ensemble
from t4exp.plants.culture import Cultures
from t4exp.settings import LEVEL, Array, Columns, Count, Mask, NonNegative, Positive, Settings, Unit
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.world.steady import starting_state

INTERVAL = 0.9  # the probability within every interval that is reported
INTERVAL_Z = float(ndtri(0.5 + INTERVAL / 2))  # its half-width, in standard deviations
_LARGEST_LOG_FACTOR = 2.5  # Readings that no plant explains must not drive the model to absurdity.


class Estimator(Settings):
    """The filter's settings. conf/estimator/ensemble.yaml explains each."""

    members: Annotated[Count, Field(ge=48, le=2048, multiple_of=2)]
    use_first_reading: bool
    delay_sd: Annotated[NonNegative, Field(le=1)]
    gain_drift_per_root_h: NonNegative
    bias_drift_per_root_h: NonNegative
    noise_sd_min: Annotated[Positive, LEVEL]
    surprise_sd: Positive
    recovery_gain_sd: Annotated[NonNegative, Field(le=1)]
    plausible_margin: Positive
    trend_sd_per_h: Annotated[NonNegative, Field(le=1), Unit(haste=1)] = 0.0


@dataclass(frozen=True)
class Ensemble:
    """The scenarios of each member of a batch, at one time."""

    time_h: float
    unknowns: Array  # (members, scenarios, unknowns), as prior.py lays them out
    state: Array  # (members, scenarios, states)
    output: Array  # (members, scenarios)


class Belief:
    """What the readings so far say of each member's culture.

    A result may come late, so there are two ensembles. One stands at the time of the latest
    result's sample, where readings are weighed. `now` is predicted forward from there.
    """

    def __init__(self, settings: Estimator, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.now = self._prior()
        self.surprise = np.zeros(context.size)  # the latest reading's miss, in standard deviations
        self.used = np.zeros(context.size, bool)  # whether that reading counted

        self._at_result = self.now
        self._since_result: deque[Sample] = deque()
        self._last_miss = np.zeros(context.size)  # of the latest plausible reading
        self._has_changed = np.zeros(context.size, bool)  # the culture, by its latest two readings
        self._generator = np.random.default_rng(1)
        # The column of the value that acts as the plant's gain; none if the plant has no values.
        names = list(context.plant.nominal)
        self._gain = [names.index(name) for name in context.traits.main_parameters[:1]]

    def update(self, sample: Sample) -> None:
        """Move on to this sample's time, and take in its reading."""
        if sample.time_h > 0:
            self._since_result.append(sample)
        taken_h = sample.time_h - sample.reading_age_h
        while self._since_result and self._since_result[0].time_h <= taken_h + ROUNDING_H:
            until = self._since_result.popleft()
            self._at_result = self._predict(self._random_walk(until), until)

        if taken_h > ROUNDING_H:
            self._correct(sample)
        elif taken_h > -ROUNDING_H and self.settings.use_first_reading:
            self._use_first_reading(sample)

        self.now = self._at_result
        for later in self._since_result:
            self.now = self._predict(self.now, later)
        if sample.medium_changed:
            self.now = replace(self.now, state=self.context.simulator.emptied(self.now.state))
            self._at_result = self.now

    def cultures(self, unknowns: Array | None = None, ahead_h: float = 0.0) -> Cultures:
        """Return the cultures (members, scenarios) now, or as their trends leave them later."""
        if unknowns is None:
            unknowns = self.now.unknowns
        unknowns = self._aged(unknowns, ahead_h)
        rows = unknowns.reshape(-1, unknowns.shape[-1])
        return cultures_of(rows, self.context).reshape(unknowns.shape[:2])

    def columns(self) -> Columns:
        """Return the estimates for samples.csv, each of the shape (members,)."""
        level = self.now.output.mean(axis=1)
        half_width = INTERVAL_Z * self.now.output.std(axis=1, ddof=1)
        bias = self.now.unknowns[..., BIAS]
        columns = {
            "output_estimate": level,
            "output_estimate_low": level - half_width,
            "output_estimate_high": level + half_width,
            "bias_estimate": bias.mean(axis=1),
            "bias_estimate_sd": bias.std(axis=1, ddof=1),
        }
        plant = self.context.plant
        if plant.delay_parameter:
            column = list(plant.nominal).index(plant.delay_parameter)
            log_rate = self.now.unknowns[..., column].mean(axis=1)
            delay_s = np.exp(-log_rate) * self.context.traits.mean_delay_s
            columns["delay_estimate_h"] = delay_s / SECONDS_PER_HOUR
        columns["surprise"] = self.surprise
        return columns

    def noise_sd(self, level: Array) -> Array:
        """Return the standard deviation that is assumed for one reading at each level."""
        return np.maximum(self.context.assumed.sensor.noise_at(level), self.settings.noise_sd_min)

    def _prior(self) -> Ensemble:
        """Every member starts from the same scenarios."""
        settings = self.settings
        context = self.context
        unknowns = prior_ensemble(
            context, settings.delay_sd, settings.trend_sd_per_h, settings.members
        )
        cultures = cultures_of(unknowns, context)
        state = starting_state(context.simulator, cultures)
        output = context.simulator.output(cultures, state)

        def for_each_member(values: Array) -> Array:
            return np.repeat(values[None], context.size, axis=0)

        return Ensemble(
            0.0, for_each_member(unknowns), for_each_member(state), for_each_member(output)
        )

    def _use_first_reading(self, sample: Sample) -> None:
        """Where the starting level is certain, all that the reading can teach is the bias."""
        start_is_certain = np.ptp(self._at_result.output[0]) == 0
        if start_is_certain:
            self._learn_bias(sample)
        else:
            self._correct(sample)

    def _learn_bias(self, sample: Sample) -> None:
        sensor = self.context.assumed.sensor
        bias = self._at_result.unknowns[..., BIAS]
        level = self._at_result.output[0, 0]
        noise_sd = float(self.noise_sd(level)) / np.sqrt(sample.replicates)
        offset = sample.reading - level
        prior_sd = bias[0].std(ddof=1)
        self.surprise = (offset - sensor.bias) / np.hypot(prior_sd, noise_sd)
        self.used = np.abs(self.surprise) <= self.settings.surprise_sd
        if sensor.bias_spread > 0:
            mean, sd = bias_given_offset(sensor, offset[self.used], noise_sd)
            deviations = bias[0] - bias[0].mean()
            bias[self.used] = mean[:, None] + sd[:, None] * deviations / prior_sd

    def _aged(self, unknowns: Array, hours: float) -> Array:
        """The unknowns after each scenario's gain has followed its trend for some hours."""
        if hours == 0 or self.settings.trend_sd_per_h == 0:
            return unknowns
        aged = unknowns.copy()
        aged[..., self._gain] += hours * unknowns[..., TREND, None]
        return aged

    def _random_walk(self, until: Sample) -> Ensemble:
        """Let the gain and the bias take their random steps: the filter's process noise."""
        settings = self.settings
        unknowns = self._at_result.unknowns.copy()
        elapsed_h = until.time_h - self._at_result.time_h
        root_h = np.sqrt(elapsed_h)
        draws = self._generator.standard_normal((2, settings.members))
        gain_draws, bias_draws = draws - draws.mean(axis=1, keepdims=True)

        widening = np.where(self._has_changed, settings.recovery_gain_sd, 0.0)
        gain_sd = settings.gain_drift_per_root_h * root_h + widening
        gain_steps = gain_sd[:, None] * gain_draws
        unknowns[..., self._gain] += gain_steps[..., None]
        unknowns[..., BIAS] += settings.bias_drift_per_root_h * root_h * bias_draws
        unknowns[..., BIAS] += self.context.assumed.sensor.drift_per_h * elapsed_h
        return replace(self._at_result, unknowns=unknowns)

    def _predict(self, ensemble: Ensemble, until: Sample) -> Ensemble:
        """Simulate every scenario up to a sample, under the amplitude that was applied."""
        elapsed_h = until.time_h - ensemble.time_h
        start_s = SECONDS_PER_HOUR * ensemble.time_h
        stop_s = SECONDS_PER_HOUR * until.time_h
        state, output = self.context.simulator.advance(
            cultures=self.cultures(ensemble.unknowns, elapsed_h / 2).ravel(),
            state=ensemble.state.reshape(ensemble.output.size, -1),
            amplitude=np.repeat(until.last_amplitude, self.settings.members),
            start_s=start_s,
            times_s=np.array([stop_s - start_s]),
        )
        return Ensemble(
            time_h=until.time_h,
            unknowns=self._aged(ensemble.unknowns, elapsed_h),
            state=state.reshape(ensemble.state.shape),
            output=output.reshape(ensemble.output.shape),
        )

    def _correct(self, sample: Sample) -> None:
        """The Kalman update, in place, for the members whose reading counts."""
        ensemble = self._at_result
        noise_variance = self.noise_sd(ensemble.output.mean(axis=1)) ** 2 / sample.replicates
        expected = ensemble.output + ensemble.unknowns[..., BIAS]
        deviations = expected - expected.mean(axis=1, keepdims=True)
        innovation = sample.reading - expected.mean(axis=1)
        innovation_variance = expected.var(axis=1, ddof=1) + noise_variance
        self.surprise = innovation / np.sqrt(innovation_variance)
        plausible = self.context.is_plausible(sample.reading, self.settings.plausible_margin)
        self.used = self._screen_outliers(plausible)

        # The mean moves by the Kalman gain times the innovation. The deviations shrink by a
        # reduced gain, which leaves the right variance with no noise added to the reading.
        reduction = 1 / (1 + np.sqrt(noise_variance / innovation_variance))
        shift = innovation[:, None] - reduction[:, None] * deviations
        shift = np.where(self.used[:, None], shift, 0.0)
        weights = deviations / (innovation_variance[:, None] * (self.settings.members - 1))
        is_record = ~self.context.plant.continuous_states
        records = ensemble.state[..., is_record]
        for values in (ensemble.state, ensemble.unknowns, ensemble.output[..., None]):
            # Counted from the first scenario, a value that all of them share gets a gain of just 0.
            kalman_gain = (weights[..., None] * (values - values[:, :1])).sum(axis=1)
            values += shift[..., None] * kalman_gain[:, None]
        ensemble.state[..., is_record] = records
        self._keep_within_bounds(ensemble)

    def _keep_within_bounds(self, ensemble: Ensemble) -> None:
        ensemble.state[:] = self.context.plant.possible(ensemble.state)
        log_factors = ensemble.unknowns[..., :OFFSET]
        np.clip(log_factors, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR, out=log_factors)

    def _screen_outliers(self, plausible: Mask) -> Mask:
        """Return which readings count.

        One surprising reading is taken as an outlier. A second on the same side means that the
        culture has changed: it counts, and the ensemble widens to find the culture again.
        """
        limit = self.settings.surprise_sd
        miss = np.where(plausible, self.surprise, 0.0)
        is_surprising = np.abs(miss) > limit
        last_miss_on_this_side = np.sign(miss) * self._last_miss
        self._has_changed = is_surprising & (last_miss_on_this_side > limit / 2)
        self._last_miss = np.where(plausible, miss, self._last_miss)
        return plausible & (self._has_changed | ~is_surprising)
