"""An ensemble square-root Kalman filter for the state, the plant and the sensor bias.

It sees readings and applied amplitudes only. Its draws come from a fixed seed, so the same
readings always give the same estimate.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context, Sample
from t4exp.control.prior import BIAS, OFFSET, TREND, bias_given_offset, cultures_of, prior_ensemble
from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Columns, Count, NonNegative, Positive, Settings
from t4exp.world.steady import starting_state

INTERVAL = 0.9
INTERVAL_Z = float(ndtri(0.5 + INTERVAL / 2))
_LARGEST_LOG_FACTOR = 2.5  # Readings that no plant explains must not drive the model to absurdity.


class Estimator(Settings):
    members: Annotated[Count, Field(ge=48, le=2048, multiple_of=2)]
    use_first_reading: bool
    delay_sd: Annotated[NonNegative, Field(le=1)]
    gain_drift_per_root_h: NonNegative
    bias_drift_per_root_h: NonNegative
    noise_sd_min: Positive
    surprise_sd: Positive
    recovery_gain_sd: Annotated[NonNegative, Field(le=1)]
    plausible_margin: Positive
    trend_sd_per_h: Annotated[NonNegative, Field(le=1)] = 0.0


@dataclass(frozen=True)
class Ensemble:
    """One for each member of a batch. Axis 0 is the member and axis 1 its ensemble."""

    time_h: float
    unknowns: Array
    state: Array
    output: Array


class Belief:
    """Each reading is weighed at the time of its sample; `now` is predicted forward from there."""

    def __init__(self, settings: Estimator, context: Context) -> None:
        self.settings, self.context = settings, context
        names, main = list(context.plant.nominal), context.traits.main_parameters
        self._gain = [names.index(name) for name in main[:1]]  # empty if the plant has no values
        prior = prior_ensemble(
            context, settings.delay_sd, settings.trend_sd_per_h, settings.members
        )
        cultures = cultures_of(prior, context)
        state = starting_state(context.simulator, cultures)
        first = (prior, state, context.simulator.output(cultures, state))
        self._settled = Ensemble(0.0, *(np.repeat(x[None], context.size, axis=0) for x in first))
        self.now = self._settled
        self.surprise = np.zeros(context.size)  # the latest reading's miss, in standard deviations
        self.used = np.zeros(context.size, bool)  # whether that reading counted
        self._pending: list[Sample] = []  # since the settled ensemble's time
        self._last_miss = np.zeros(context.size)  # of the latest usable reading
        self._lost = np.zeros(context.size, bool)
        self._generator = np.random.default_rng(1)

    def cultures(self, unknowns: Array | None = None, ahead_h: float = 0.0) -> Cultures:
        """The cultures as they are now, or as their trends leave them `ahead_h` later."""
        unknowns = self._aged(self.now.unknowns if unknowns is None else unknowns, ahead_h)
        rows = unknowns.reshape(-1, unknowns.shape[-1])
        return cultures_of(rows, self.context).reshape(unknowns.shape[:2])

    def update(self, sample: Sample) -> None:
        if sample.time_h > 0:
            self._pending.append(sample)
        taken_h = sample.time_h - sample.reading_age_h
        while self._pending and self._pending[0].time_h <= taken_h + 1e-9:
            self._settled = self._predict(self._wander(self._pending[0]), self._pending.pop(0))
        if taken_h > 1e-9:
            self._correct(sample)
        elif taken_h > -1e-9 and self.settings.use_first_reading:
            is_known = np.ptp(self._settled.output[0]) == 0
            self._read_bias(sample) if is_known else self._correct(sample)
        self.now = self._settled
        for later in self._pending:
            self.now = self._predict(self.now, later)
        if sample.medium_changed:
            state = self.context.simulator.emptied(self.now.state)
            self.now = self._settled = replace(self.now, state=state)

    def columns(self) -> Columns:
        now, plant = self.now, self.context.plant
        level, reach = now.output.mean(axis=1), INTERVAL_Z * now.output.std(axis=1, ddof=1)
        columns = {
            "output_estimate": level,
            "output_estimate_low": level - reach,
            "output_estimate_high": level + reach,
            "bias_estimate": now.unknowns[..., BIAS].mean(axis=1),
            "bias_estimate_sd": now.unknowns[..., BIAS].std(axis=1, ddof=1),
        }
        if plant.delay_parameter:
            rate = now.unknowns[..., list(plant.nominal).index(plant.delay_parameter)].mean(axis=1)
            columns["delay_estimate_h"] = np.exp(-rate) * self.context.traits.mean_delay_s / 3600
        return columns | {"surprise": self.surprise}

    def noise_sd(self, level: Array) -> Array:
        return np.maximum(self.context.assumed.sensor.noise_at(level), self.settings.noise_sd_min)

    def _read_bias(self, sample: Sample) -> None:
        """At time 0 the level is known, so the reading tells the bias and nothing else."""
        sensor, bias = self.context.assumed.sensor, self._settled.unknowns[..., BIAS]
        level = self._settled.output[0, 0]
        noise_sd = float(self.noise_sd(level)) / np.sqrt(sample.replicates)
        offset, prior_sd = sample.reading - level, bias[0].std(ddof=1)
        self.surprise = (offset - sensor.bias) / np.hypot(prior_sd, noise_sd)
        self.used = used = np.abs(self.surprise) <= self.settings.surprise_sd
        if sensor.bias_spread > 0:
            mean, sd = bias_given_offset(sensor, offset[used], noise_sd)
            bias[used] = mean[:, None] + sd[:, None] * (bias[0] - bias[0].mean()) / prior_sd

    def _aged(self, unknowns: Array, hours: float) -> Array:
        if not (hours and self.settings.trend_sd_per_h):
            return unknowns
        aged = unknowns.copy()
        aged[..., self._gain] += hours * unknowns[..., TREND, None]
        return aged

    def _wander(self, until: Sample) -> Ensemble:
        """Let the unknowns take their random steps."""
        settings, unknowns = self.settings, self._settled.unknowns.copy()
        elapsed_h = until.time_h - self._settled.time_h
        noises = self._generator.standard_normal((2, settings.members))
        gain_noise, bias_noise = noises - noises.mean(axis=1, keepdims=True)
        root_h = np.sqrt(elapsed_h)
        gain_sd = settings.gain_drift_per_root_h * root_h + settings.recovery_gain_sd * self._lost
        unknowns[..., self._gain] += (gain_sd[:, None] * gain_noise)[..., None]
        unknowns[..., BIAS] += settings.bias_drift_per_root_h * root_h * bias_noise
        unknowns[..., BIAS] += self.context.assumed.sensor.drift_per_h * elapsed_h
        return replace(self._settled, unknowns=unknowns)

    def _predict(self, ensemble: Ensemble, until: Sample) -> Ensemble:
        elapsed_h = until.time_h - ensemble.time_h
        state, output = self.context.simulator.advance(
            self.cultures(ensemble.unknowns, elapsed_h / 2).ravel(),
            ensemble.state.reshape(ensemble.output.size, -1),
            np.repeat(until.last_amplitude, self.settings.members),
            start_s=3600 * ensemble.time_h,
            times_s=np.array([3600 * until.time_h - 3600 * ensemble.time_h]),
        )
        state, output = state.reshape(ensemble.state.shape), output.reshape(ensemble.output.shape)
        return Ensemble(until.time_h, self._aged(ensemble.unknowns, elapsed_h), state, output)

    def _correct(self, sample: Sample) -> None:
        settings, ensemble = self.settings, self._settled
        noise_variance = self.noise_sd(ensemble.output.mean(axis=1)) ** 2 / sample.replicates
        expected = ensemble.output + ensemble.unknowns[..., BIAS]
        scatter = expected - expected.mean(axis=1, keepdims=True)
        variance = expected.var(axis=1, ddof=1) + noise_variance
        innovation = sample.reading - expected.mean(axis=1)
        self.surprise = innovation / np.sqrt(variance)
        self.used = used = self._weigh(
            self.context.is_plausible(sample.reading, settings.plausible_margin)
        )

        shrink = 1 / (1 + np.sqrt(noise_variance / variance))
        pull = np.where(used[:, None], innovation[:, None] - shrink[:, None] * scatter, 0.0)
        weights = scatter / (variance[:, None] * (settings.members - 1))
        for values in (ensemble.state, ensemble.unknowns, ensemble.output[..., None]):
            gain = (weights[..., None] * (values - values[:, :1])).sum(axis=1)
            values += pull[..., None] * gain[:, None]

        floor = np.where(self.context.plant.signed_states, -np.inf, 0.0)
        np.maximum(ensemble.state, floor, out=ensemble.state)
        logs = ensemble.unknowns[..., :OFFSET]
        np.clip(logs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR, out=logs)

    def _weigh(self, plausible: Array) -> Array:
        """Which readings count.

        One surprising reading is taken as wild. A second on the same side means that the culture
        has changed: it counts, and the ensemble widens to find the culture again.
        """
        settings = self.settings
        miss = np.where(plausible, self.surprise, 0.0)
        surprising, before = np.abs(miss) > settings.surprise_sd, np.sign(miss) * self._last_miss
        self._lost = surprising & (before > settings.surprise_sd / 2)
        self._last_miss = np.where(plausible, miss, self._last_miss)
        return np.asarray(plausible & (self._lost | ~surprising))
