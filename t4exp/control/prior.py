"""What the estimator does not know, and what it believes before the first reading."""

import numpy as np
from scipy.special import softmax

from t4exp.model.culture import Cultures, scaled_cultures
from t4exp.model.plant import PARAMETERS, Plant
from t4exp.model.sensor import Sensor
from t4exp.model.uncertainty import DRAWN, Uncertainty
from t4exp.settings import Array

# Logarithms of factors on the nominal values, then terms that add. The disturbance is split into
# a sine and a cosine, because T4 is linear in those and not in the phase.
UNKNOWNS = (*PARAMETERS, "offset", "sine", "cosine", "bias")
DRIVE_GAIN, DELAY_RATE, OFFSET, SINE, COSINE, BIAS = (
    UNKNOWNS.index(name) for name in ("alpha", "a", "offset", "sine", "cosine", "bias")
)
_PRIOR_DRAWS = 4096
_BIAS_REACH = 3.0  # in half-widths of the assumed range
_BIAS_OUTSIDE_DENSITY = 0.01


def prior_ensemble(plant: Plant, assumed: Uncertainty, delay_sd: float, members: int) -> Array:
    """Normal draws of UNKNOWNS, with exactly the mean and covariance of the assumed ranges."""
    generator = np.random.default_rng(0)
    half = generator.uniform(1e-9, 1 - 1e-9, (_PRIOR_DRAWS // 2, len(DRAWN)))
    values = assumed.values(np.vstack([half, 1 - half]))
    factors = {name: values[f"{name}_factor"] for name in PARAMETERS}
    factors["a"] = factors["a"] / values["delay_factor"]
    # A stimulator that is too strong looks like a promoter that is too sensitive.
    factors["K"] = factors["K"] / (1 + values["gain_error"])
    amplitude, phase = values["disturbance_amplitude"], values["disturbance_phase"]
    added = [values["disturbance_offset"], amplitude * np.cos(phase), amplitude * np.sin(phase)]
    draws = np.array([*np.log(list(factors.values())), *added, values["sensor_bias"]])

    covariance = np.cov(draws)
    covariance[DELAY_RATE, DELAY_RATE] += delay_sd**2
    varying = np.ix_(*2 * [np.diag(covariance) > 1e-20])
    root = np.zeros_like(covariance)
    root[varying] = np.linalg.cholesky(covariance[varying])
    return draws.mean(axis=1) + standard_ensemble(generator, members, len(UNKNOWNS)) @ root.T


def standard_ensemble(generator: np.random.Generator, members: int, width: int) -> Array:
    """Mirrored pairs of normal draws, with mean zero and exactly unit covariance."""
    directions, _ = np.linalg.qr(generator.standard_normal((members // 2, width)))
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


def cultures_of(unknowns: Array, plant: Plant, assumed: Uncertainty) -> Cultures:
    """The culture that each row of unknowns describes."""
    cultures = scaled_cultures(plant, unknowns[:, :OFFSET])
    cultures["disturbance_offset"] = unknowns[:, OFFSET]
    cultures["disturbance_amplitude"] = np.hypot(unknowns[:, SINE], unknowns[:, COSINE])
    cultures["disturbance_phase"] = np.arctan2(unknowns[:, COSINE], unknowns[:, SINE])
    cultures["disturbance_rad_per_s"] = assumed.disturbance.rad_per_s
    return cultures
