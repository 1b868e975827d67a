"""What the estimator does not know, and what it believes before the first reading."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from t4exp.control.base import Context
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.world.sensor import Sensor
from t4exp.world.uncertainty import drawn_names

# The unknowns are the logarithms of factors on the parameters, then these. The disturbance is
# split into a sine and a cosine, because the output is linear in those and not in the phase.
OFFSET, SINE, COSINE, BIAS, TREND, DRIFT, STRENGTH = range(-7, 0)
# The last three are optional: the gain's trend, the sensor's drift, and the stimulator's error.
_OPTIONAL = 3
_PRIOR_DRAWS = 4096  # of the assumed world, from which its mean and covariance are taken
_BIAS_GRID = np.linspace(-3.0, 3.0, 1201)  # in half-widths of the assumed range
_BIAS_OUTSIDE_DENSITY = 0.01  # against 1 inside that range


def prior_ensemble(
    context: Context, delay_sd: float, optional_sds: Sequence[float], scenarios: int
) -> Array:
    """Return normal draws of the unknowns, with the mean and covariance of the assumed ranges.

    The shape is (scenarios, unknowns).
    """
    plant = context.plant
    generator = np.random.default_rng(0)
    draws = _draws_of_assumed_world(context, generator)
    covariance = np.pad(np.cov(draws), (0, _OPTIONAL))
    optional = [TREND, DRIFT, STRENGTH]
    covariance[optional, optional] = np.square(optional_sds)
    if plant.delay_parameter in plant.varied:
        delay = list(plant.nominal).index(plant.delay_parameter)
        covariance[delay, delay] += delay_sd**2

    # An unknown that is constant has a variance of rounding errors, and no Cholesky factor.
    sizes = np.pad(np.abs(draws).max(axis=1), (0, _OPTIONAL))
    varies = np.diag(covariance) > np.maximum(1e-20 * sizes**2, 1e-300)
    varying = np.ix_(varies, varies)
    root = np.zeros_like(covariance)
    root[varying] = np.linalg.cholesky(covariance[varying])

    mean = np.pad(draws.mean(axis=1), (0, _OPTIONAL))
    return mean + _standard_ensemble(generator, scenarios, len(covariance)) @ root.T


def _draws_of_assumed_world(context: Context, generator: np.random.Generator) -> Array:
    """A row for each unknown but the optional, and a column for each draw, in mirrored pairs."""
    plant = context.plant
    half = generator.uniform(1e-9, 1 - 1e-9, (_PRIOR_DRAWS // 2, len(drawn_names(plant))))
    cultures = context.assumed.cultures(plant, np.vstack([half, 1 - half]))
    log_factors = []
    for name, nominal in plant.nominal.items():
        factor = cultures[name] / nominal if nominal else np.ones(_PRIOR_DRAWS)
        if name == plant.input_parameter:
            # A stimulator that is too strong looks like too sensitive a plant.
            factor /= 1 + cultures["gain_error"]
        log_factors.append(np.log(factor))
    sine = cultures["disturbance_amplitude"] * np.cos(cultures["disturbance_phase"])
    cosine = cultures["disturbance_amplitude"] * np.sin(cultures["disturbance_phase"])
    offset = cultures["disturbance_offset"]
    return np.array([*log_factors, offset, sine, cosine, cultures["sensor_bias"]])


def _standard_ensemble(generator: np.random.Generator, scenarios: int, width: int) -> Array:
    """Mirrored pairs of draws with unit variance, uncorrelated as far as their number allows."""
    pairs = scenarios // 2
    # The optional columns are drawn last, so that the others are the same with or without them.
    others = generator.standard_normal((pairs, width - _OPTIONAL))
    optional = generator.standard_normal((_OPTIONAL, pairs)).T
    blocks = np.split(np.hstack([others, optional]), range(pairs, width, pairs), axis=1)
    orthonormal = np.hstack([np.linalg.qr(block).Q for block in blocks])
    return np.vstack([orthonormal, -orthonormal]) * np.sqrt((scenarios - 1) / 2)


def bias_given_offset(sensor: Sensor, offset: Array, noise_sd: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the bias, after one reading of a known level.

    `offset` is each member's reading less that level. This is Bayes' rule on a grid: a normal prior
    would pull every bias toward the centre, which a range does not. A little weight lies outside
    the range, in case the range is wrong.
    """
    bias = sensor.bias + sensor.bias_spread * _BIAS_GRID
    log_prior = np.where(np.abs(_BIAS_GRID) <= 1, 0.0, np.log(_BIAS_OUTSIDE_DENSITY))
    log_likelihood = -0.5 * ((offset[:, None] - bias) / noise_sd[:, None]) ** 2
    weight = softmax(log_prior + log_likelihood, axis=1)
    mean = (weight * bias).sum(axis=1)
    variance = (weight * (bias - mean[:, None]) ** 2).sum(axis=1)
    return mean, np.sqrt(variance)


def cultures_of(unknowns: Array, context: Context) -> Cultures:
    """Return the culture that each row of unknowns describes."""
    cultures = context.plant.scaled_cultures(unknowns[:, :OFFSET])
    # A gain error would be cut off at the top amplitude, and a filter needs effects that are even.
    cultures["input_scale"] /= np.exp(unknowns[:, STRENGTH])
    cultures["disturbance_offset"] = unknowns[:, OFFSET]
    cultures["disturbance_amplitude"] = np.hypot(unknowns[:, SINE], unknowns[:, COSINE])
    cultures["disturbance_phase"] = np.arctan2(unknowns[:, COSINE], unknowns[:, SINE])
    cultures["disturbance_rad_per_s"] = context.assumed.disturbance.rad_per_s
    return cultures
