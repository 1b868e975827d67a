"""What the estimator does not know, and what it believes before the first reading."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from t4exp.control.base import Context
from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Indices, Mask
from t4exp.world.sensor import Sensor
from t4exp.world.uncertainty import drawn_names

_PRIOR_DRAWS = 4096  # of the assumed world, from which its mean and covariance are taken
_BIAS_GRID = np.linspace(-3.0, 3.0, 1201)  # in half-widths of the assumed range
_BIAS_OUTSIDE_DENSITY = 0.01  # against 1 inside that range


class Places(NamedTuple):
    """Where each kind of unknown lies. Most have an entry for each output.

    The disturbance is split into a sine and a cosine, because the output is linear in those and
    not in the phase.
    """

    parameters: slice  # the logarithms of factors on them
    offset: slice
    sine: slice
    cosine: slice
    bias: slice
    trend: slice  # of each of the gains
    drift: slice  # of the sensor
    strength: slice  # the logarithm of a factor on each input
    gains: Indices  # the unknowns that act as the plant's gains
    of_gains: Mask  # (outputs, gains): which is each output's


def places_of(context: Context) -> Places:
    """Return them. An output with no main parameter has its input's strength as its gain."""
    plant = context.plant
    names = list(plant.nominal)
    own_gains = [
        names.index(loop.scales.main_parameters[0])
        if loop.scales.main_parameters
        else loop.pair.input - len(plant.inputs)
        for loop in context.channels.of_outputs
    ]
    gains = np.array(list(dict.fromkeys(own_gains)))
    outputs = len(plant.outputs)
    sizes = [len(names), *[outputs] * 4, len(gains), outputs, len(plant.inputs)]
    parameters, offset, sine, cosine, bias, trend, drift, strength = (
        slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))
    )
    of_gains = np.equal.outer(own_gains, gains)
    return Places(parameters, offset, sine, cosine, bias, trend, drift, strength, gains, of_gains)


def prior_ensemble(
    context: Context, places: Places, delay_sd: float, further_sds: Array, scenarios: int
) -> Array:
    """Return normal draws of the unknowns, with the mean and covariance of the assumed ranges.

    `further_sds` are those of the unknowns from the trend on. The shape is (scenarios, unknowns).
    """
    plant = context.plant
    generator = np.random.default_rng(0)
    draws = _draws_of_assumed_world(context, generator)
    further = len(further_sds)
    covariance = np.pad(np.cov(draws), (0, further))
    covariance[places.trend.start :, places.trend.start :] = np.diag(np.square(further_sds))
    if plant.delay_parameter in plant.varied:
        delay = list(plant.nominal).index(plant.delay_parameter)
        covariance[delay, delay] += delay_sd**2

    # An unknown that is constant has a variance of rounding errors, and no Cholesky factor.
    sizes = np.pad(np.abs(draws).max(axis=1), (0, further))
    varies = np.diag(covariance) > np.maximum(1e-20 * sizes**2, 1e-300)
    varying = np.ix_(varies, varies)
    root = np.zeros_like(covariance)
    root[varying] = np.linalg.cholesky(covariance[varying])

    mean = np.pad(draws.mean(axis=1), (0, further))
    return mean + _standard_ensemble(generator, scenarios, len(draws), further) @ root.T


def _draws_of_assumed_world(context: Context, generator: np.random.Generator) -> Array:
    """A row for each unknown before the trend, and a column for each draw, in mirrored pairs."""
    plant = context.plant
    half = generator.uniform(1e-9, 1 - 1e-9, (_PRIOR_DRAWS // 2, len(drawn_names(plant))))
    cultures = context.assumed.cultures(plant, np.vstack([half, 1 - half]))
    log_factors = []
    for name, nominal in plant.nominal.items():
        factor = cultures[name] / nominal if nominal else np.ones(_PRIOR_DRAWS)
        if name == plant.input_parameter:
            # A stimulator that is too strong looks like too sensitive a plant.
            factor /= 1 + cultures["gain_error"][:, 0]
        log_factors.append(np.log(factor))
    sine = cultures["disturbance_amplitude"] * np.cos(cultures["disturbance_phase"])
    cosine = cultures["disturbance_amplitude"] * np.sin(cultures["disturbance_phase"])
    offset = cultures["disturbance_offset"]
    return np.array([*log_factors, *offset.T, *sine.T, *cosine.T, *cultures["sensor_bias"].T])


def _standard_ensemble(
    generator: np.random.Generator, scenarios: int, width: int, further: int
) -> Array:
    """Mirrored pairs of draws with unit variance, uncorrelated as far as their number allows."""
    pairs = scenarios // 2
    # The further columns are drawn last, so that the others are the same with or without them.
    others = generator.standard_normal((pairs, width))
    draws = np.hstack([others, generator.standard_normal((further, pairs)).T])
    blocks = np.split(draws, range(pairs, width + further, pairs), axis=1)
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


def cultures_of(unknowns: Array, places: Places, context: Context) -> Cultures:
    """Return the culture that each row of unknowns describes."""
    cultures = context.plant.scaled_cultures(unknowns[:, places.parameters])
    # A gain error would be cut off at the top amplitude, and a filter needs effects that are even.
    cultures["input_scale"] /= np.exp(unknowns[:, places.strength])
    cultures["disturbance_offset"] = unknowns[:, places.offset]
    cultures["disturbance_amplitude"] = np.hypot(
        unknowns[:, places.sine], unknowns[:, places.cosine]
    )
    cultures["disturbance_phase"] = np.arctan2(unknowns[:, places.cosine], unknowns[:, places.sine])
    cultures["disturbance_rad_per_s"] = context.assumed.disturbance.rad_per_s
    return cultures
