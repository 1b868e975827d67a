"""An ensemble square-root Kalman filter for the state, the plant and the sensor bias.

It sees readings and applied amplitudes only. Its draws come from a fixed seed, so the same
readings always give the same estimate.
"""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context, Sample, is_plausible
from t4exp.control.prior import (
    BIAS,
    DELAY_RATE,
    DRIVE_GAIN,
    OFFSET,
    bias_given_offset,
    cultures_of,
    prior_ensemble,
)
from t4exp.model.culture import Cultures
from t4exp.model.plant import T4
from t4exp.settings import Array, Columns, Count, NonNegative, Positive, Settings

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


class Belief:
    """One ensemble for each member of a batch. Axis 0 is the member and axis 1 its ensemble."""

    def __init__(self, settings: Estimator, context: Context) -> None:
        self.settings, self.context = settings, context
        prior = prior_ensemble(context.plant, context.assumed, settings.delay_sd, settings.members)
        self.unknowns = np.repeat(prior[None], context.size, axis=0)
        state = context.plant.initial_state(self.cultures().ravel())
        self.state = state.reshape(context.size, settings.members, -1)
        self.surprise = np.zeros(context.size)  # the latest reading's miss, in standard deviations
        self._time_s = 0.0
        self._last_miss = np.zeros(context.size)  # the same, for the latest usable reading
        self._lost = np.zeros(context.size, bool)
        self._generator = np.random.default_rng(1)

    def cultures(self) -> Cultures:
        rows = self.unknowns.reshape(-1, self.unknowns.shape[-1])
        cultures = cultures_of(rows, self.context.plant, self.context.assumed)
        return cultures.reshape(self.unknowns.shape[:2])

    def update(self, sample: Sample) -> None:
        if sample.time_h > 0:
            self._predict(sample.last_amplitude, 3600 * sample.time_h)
            self._correct(sample)
        elif self.settings.use_first_reading:
            self._read_bias(sample)

    def columns(self) -> Columns:
        t4, bias = self.state[..., T4], self.unknowns[..., BIAS]
        level, reach = t4.mean(axis=1), INTERVAL_Z * t4.std(axis=1, ddof=1)
        delay_factor = np.exp(-self.unknowns[..., DELAY_RATE].mean(axis=1))
        return {
            "t4_estimate": level,
            "t4_estimate_low": level - reach,
            "t4_estimate_high": level + reach,
            "bias_estimate": bias.mean(axis=1),
            "bias_estimate_sd": bias.std(axis=1, ddof=1),
            "delay_estimate_h": delay_factor * self.context.plant.mean_delay_s / 3600,
            "surprise": self.surprise,
        }

    @property
    def noise_sd(self) -> float:
        return max(self.context.assumed.sensor.noise_sd, self.settings.noise_sd_min)

    def _read_bias(self, sample: Sample) -> None:
        """At time 0 the level is known, so the reading tells the bias and nothing else."""
        sensor, bias = self.context.assumed.sensor, self.unknowns[..., BIAS]
        noise_sd = self.noise_sd / np.sqrt(sample.replicates)
        offset, prior_sd = sample.reading - self.context.plant.initial_level, bias[0].std(ddof=1)
        self.surprise = (offset - sensor.bias) / np.hypot(prior_sd, noise_sd)
        used = np.abs(self.surprise) <= self.settings.surprise_sd
        if sensor.bias_spread > 0:
            mean, sd = bias_given_offset(sensor, offset[used], noise_sd)
            bias[used] = mean[:, None] + sd[:, None] * (bias[0] - bias[0].mean()) / prior_sd

    def _predict(self, amplitude: Array, time_s: float) -> None:
        settings, elapsed_s = self.settings, time_s - self._time_s
        gain_noise, bias_noise = self._generator.standard_normal((2, settings.members))
        root_h = np.sqrt(elapsed_s / 3600)
        gain_sd = settings.gain_drift_per_root_h * root_h + settings.recovery_gain_sd * self._lost
        bias_sd = settings.bias_drift_per_root_h * root_h
        self.unknowns[..., DRIVE_GAIN] += gain_sd[:, None] * (gain_noise - gain_noise.mean())
        self.unknowns[..., BIAS] += bias_sd * (bias_noise - bias_noise.mean())
        self.unknowns[..., BIAS] += self.context.assumed.sensor.drift_per_h * elapsed_s / 3600

        state, _ = self.context.simulator.advance(
            self.cultures().ravel(), self.state.reshape(-1, self.state.shape[-1]),
            np.repeat(amplitude, settings.members), self._time_s, np.array([elapsed_s]),
        )  # fmt: skip
        self.state, self._time_s = state.reshape(self.state.shape), time_s

    def _correct(self, sample: Sample) -> None:
        settings = self.settings
        noise_variance = self.noise_sd**2 / sample.replicates
        expected = self.state[..., T4] + self.unknowns[..., BIAS]
        scatter = expected - expected.mean(axis=1, keepdims=True)
        variance = expected.var(axis=1, ddof=1) + noise_variance
        innovation = sample.reading - expected.mean(axis=1)
        self.surprise = innovation / np.sqrt(variance)

        # One surprising reading is taken as wild. A second on the same side means that the
        # culture has changed: it counts, and the ensemble widens to find the culture again.
        plausible = is_plausible(sample.reading, self.context.plant, settings.plausible_margin)
        miss = np.where(plausible, self.surprise, 0.0)
        surprising = np.abs(miss) > settings.surprise_sd
        self._lost = surprising & (np.sign(miss) * self._last_miss > settings.surprise_sd / 2)
        self._last_miss = np.where(plausible, miss, self._last_miss)
        used = plausible & (self._lost | ~surprising)

        shrink = 1 / (1 + np.sqrt(noise_variance / variance))
        pull = np.where(used[:, None], innovation[:, None] - shrink[:, None] * scatter, 0.0)
        weights = scatter / (variance[:, None] * (settings.members - 1))
        for values in (self.state, self.unknowns):
            gain = (weights[..., None] * (values - values[:, :1])).sum(axis=1)
            values += pull[..., None] * gain[:, None]

        t4 = self.state[..., T4].copy()
        self.state = np.maximum(self.state, 0.0)
        self.state[..., T4] = t4
        logs = self.unknowns[..., :OFFSET]
        np.clip(logs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR, out=logs)
