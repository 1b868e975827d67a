"""Finds that a sensor's steps are too coarse for a fit's intervals to hold.

Rounding's error is a sawtooth of the level. So all readings of one level share it, unless noise
dithers them: Widrow and Kollár, "Quantization Noise" (2008).
"""

import math

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.mixed_model import Linear, MixedModel
from t4exp.settings import Array

_MOST_SHIFT_IN_SD = 2.0
_NEGLIGIBLE_SHIFT = 0.02  # of a value


def doubt_of_rounding(fit: LogFit) -> str | None:
    """Return which value an output's rounding may move far beyond its interval, or None."""
    if not fit.starts:
        return None
    problem = fit.problem
    sizes = problem.coordinates.sizes_at(problem.coordinates.start)[problem.first_coordinates]
    sds = np.sqrt(np.diag(fit.mixed.covariance))
    tolerated = np.maximum(_MOST_SHIFT_IN_SD * sds, _NEGLIGIBLE_SHIFT * sizes)
    for output in np.flatnonzero(problem.readings.steps).tolist():
        excesses = shifts_by_rounding(fit.spread.linear, fit.mixed, output) / tolerated
        if excesses.max(initial=0.0) > 1:
            return (
                f"the readings{problem.which(output)} lie on steps of"
                f" {problem.readings.steps[output]:.3g}, and those of one level share their error."
                f" That may move {problem.names[excesses.argmax()]} far beyond its interval. Read"
                " more finely, or vary the amplitudes more"
            )
    return None


def shifts_by_rounding(linear: Linear, mixed: MixedModel, output: int) -> Array:
    """Return the standard deviation that it gives each shared value, wherever its steps lie."""
    readings = linear.problem.readings
    noise = mixed.noise
    # A control that reads 0 is taken at its word, or no plate with one could be trusted.
    is_own = readings.is_counted & (readings.outputs == output) & (readings.measured != 0)
    weights = is_own / linear.noise_sd(noise) ** 2 / noise.variance_inflation[output]
    evidence = linear.evidence(noise)._replace(prior_score=np.zeros(len(mixed.spread)))

    def shift_by(errors: Array) -> Array:
        terms = linear.jacobian * (weights * errors)[:, None]
        scores = np.array([terms[own].sum(axis=0) for own in readings.of_experiments])
        shift, _ = evidence._replace(scores=scores).shared(mixed.spread)
        return shift

    phases = 2 * math.pi * linear.own_mean / readings.steps[output]
    return _shared_sd(linear, output) * np.hypot(shift_by(np.cos(phases)), shift_by(np.sin(phases)))


def _shared_sd(linear: Linear, output: int) -> float:
    """What the dither leaves of the sawtooth. Successive residuals show it, whatever the misfit."""
    readings = linear.problem.readings
    own = readings.of_outputs[output]
    own = own[readings.is_counted[own]]
    changes = np.diff(readings.residuals(linear.own_mean)[own]) / readings.steps[output]
    dither_variance = max(changes @ changes / max(len(changes), 1) / 2 - 1 / 12, 0.0)
    return readings.rounding_sd[output] * math.exp(-2 * math.pi**2 * dither_variance)
