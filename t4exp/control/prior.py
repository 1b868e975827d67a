"""What the estimator does not know, and what it believes before the first reading."""

import numpy as np
from scipy.special import softmax

from t4exp.control.base import Context
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.world.sensor import Sensor
from t4exp.world.uncertainty import drawn_names

# The unknowns are the logarithms of factors on the nominal values, then these. The disturbance is
# split into a sine and a cosine, because the output is linear in those and not in the phase.
OFFSET, SINE, COSINE, BIAS, TREND = range(-5, 0)
_PRIOR_DRAWS = 4096
_BIAS_REACH = 3.0  # in half-widths of the assumed range
_BIAS_OUTSIDE_DENSITY = 0.01


def prior_ensemble(context: Context, delay_sd: float, trend_sd_per_h: float, members: int) -> Array:
    """Normal draws of the unknowns, with the mean and covariance of the assumed ranges."""
    plant, generator = context.plant, np.random.default_rng(0)
    half = generator.uniform(1e-9, 1 - 1e-9, (_PRIOR_DRAWS // 2, len(drawn_names(plant))))
    cultures = context.assumed.cultures(plant, np.vstack([half, 1 - half]))
    factors = {
        name: cultures[name] / value if value else np.ones(_PRIOR_DRAWS)
        for name, value in plant.nominal.items()
    }
    if plant.input_parameter:  # A stimulator that is too strong looks like too sensitive a plant.
        factors[plant.input_parameter] /= 1 + cultures["gain_error"]
    amplitude, phase = cultures["disturbance_amplitude"], cultures["disturbance_phase"]
    added = [cultures["disturbance_offset"], amplitude * np.cos(phase), amplitude * np.sin(phase)]
    draws = np.array([*map(np.log, factors.values()), *added, cultures["sensor_bias"]])

    covariance = np.pad(np.cov(draws), (0, 1))
    covariance[TREND, TREND] = trend_sd_per_h**2
    if plant.delay_parameter:
        delay = list(factors).index(plant.delay_parameter)
        covariance[delay, delay] += delay_sd**2
    sizes = np.append(np.abs(draws).max(axis=1), 0.0)
    varying = np.ix_(*2 * [np.diag(covariance) > np.maximum(1e-20 * sizes**2, 1e-300)])
    root = np.zeros_like(covariance)
    root[varying] = np.linalg.cholesky(covariance[varying])
    scores = _standard_ensemble(generator, members, len(covariance))
    return np.append(draws.mean(axis=1), 0.0) + scores @ root.T


def _standard_ensemble(generator: np.random.Generator, members: int, width: int) -> Array:
    """Mirrored pairs of draws with unit variance, uncorrelated as far as their number allows."""
    pairs = members // 2
    # The trend's column is drawn last, so that the others are the same with or without it.
    draws = np.hstack([generator.standard_normal((pairs, count)) for count in (width - 1, 1)])
    blocks = np.split(draws, range(pairs, width, pairs), axis=1)
    directions = np.hstack([np.linalg.qr(block)[0] for block in blocks])
    return np.vstack([directions, -directions]) * np.sqrt((members - 1) / 2)


def bias_given_offset(sensor: Sensor, offset: Array, noise_sd: float) -> tuple[Array, Array]:
    """The mean and standard deviation of the bias, after one reading of a known level.

    This is Bayes' rule on a grid: a normal prior would pull every bias toward the centre, which a
    range does not. A little weight lies outside the range, in case the range is wrong.
    """
    place = np.linspace(-_BIAS_REACH, _BIAS_REACH, 1201)
    bias = sensor.bias + sensor.bias_spread * place
    log_prior = np.where(np.abs(place) <= 1, 0.0, np.log(_BIAS_OUTSIDE_DENSITY))
    log_weight = log_prior - 0.5 * ((offset[:, None] - bias) / noise_sd) ** 2
    weight = softmax(log_weight, axis=1)
    mean = (weight * bias).sum(axis=1)
    return mean, np.sqrt((weight * (bias - mean[:, None]) ** 2).sum(axis=1))


def cultures_of(unknowns: Array, context: Context) -> Cultures:
    """The culture that each row of unknowns describes."""
    cultures = context.plant.scaled_cultures(unknowns[:, :OFFSET])
    cultures["disturbance_offset"] = unknowns[:, OFFSET]
    cultures["disturbance_amplitude"] = np.hypot(unknowns[:, SINE], unknowns[:, COSINE])
    cultures["disturbance_phase"] = np.arctan2(unknowns[:, COSINE], unknowns[:, SINE])
    cultures["disturbance_rad_per_s"] = context.assumed.disturbance.rad_per_s
    return cultures
