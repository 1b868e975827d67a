"""What the misses of a fit say of the sensor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from t4exp.analysis.calibration.trial import Trial
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Mask

_PRIOR_READINGS = 2
_PROPORTIONAL_SHARES = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.96, 0.99)
_LEAST_EVIDENCE = 4.0  # in twice the logarithm of the likelihood
_WILD_SD = 6.0


@dataclass(frozen=True)
class Noise:
    sd: float
    cv: float = 0.0
    freedom: float = np.inf  # the degrees of freedom of its estimate
    repetition: float = 1.0  # how many readings in a row say no more than one

    def at(self, level: Array) -> Array:
        return np.hypot(self.sd, self.cv * level)


def noise_of(trial: Trial, misses: Array, level: Array, used: float, prior_sd: float) -> Noise:
    """`used` is the number of unknowns that the readings have had to settle."""
    exact = trial.bounds == EXACT
    misses, level, cultures = misses[exact], level[exact], trial.cultures[exact]
    typical = float(np.sqrt(np.mean(level**2))) or 1.0
    shapes = np.array(
        [1 - share + share * (level / typical) ** 2 for share in _PROPORTIONAL_SHARES]
    )
    # Many readings show the noise well enough; the prior must not outweigh a very quiet sensor.
    prior = _PRIOR_READINGS * min(prior_sd**2, 10 * np.mean(misses**2) + 1e-6 * prior_sd**2)
    squares = (misses**2 / shapes).sum(axis=1) + prior
    costs = len(misses) * np.log(squares) + np.log(shapes).sum(axis=1)
    best = int(costs.argmin()) if costs[0] - costs.min() > _LEAST_EVIDENCE else 0
    freedom = max(len(misses) - used, 0.0) + _PRIOR_READINGS
    sd, share = np.sqrt(squares[best] / freedom), _PROPORTIONAL_SHARES[best]

    scores = misses / np.sqrt(shapes[best])
    likeness = (scores[1:] * scores[:-1])[np.diff(cultures) == 0].sum() / ((scores**2).sum() or 1.0)
    likeness = min(likeness, 0.98) if likeness > 2.5 / np.sqrt(len(scores)) else 0.0
    return Noise(
        float(sd * np.sqrt(1 - share)),
        float(sd * np.sqrt(share) / typical),
        float(freedom),
        float((1 + likeness) / (1 - likeness)),
    )


def scores_of(trial: Trial, expected: Array, sd: Array | float) -> tuple[Array, Array]:
    """Each reading's miss in standard deviations, and its slope by the expected reading.

    For a bound, the score is that of a reading which would be as unlikely as its being passed.
    """
    scores, slopes = (expected - trial.values) / sd, np.ones_like(expected) / sd
    if (bounded := trial.bounds != EXACT).any():
        side = trial.bounds[bounded]
        inside = np.minimum(side * scores[bounded], 6.0)
        scores[bounded] = np.sqrt(-2 * log_ndtr(inside))
        hazard = np.exp(-(inside**2) / 2 - log_ndtr(inside)) / np.sqrt(2 * np.pi)
        slopes[bounded] *= -side * hazard / scores[bounded]
    return scores, slopes


def wild_readings(trial: Trial, expected: Array, least_sd: float) -> Mask:
    """Far from the fit, and from their neighbours too: a run of misses is the model's fault."""
    from scipy.ndimage import median_filter

    misses = trial.values - expected
    lone = misses - np.concatenate(
        [median_filter(misses[part], 5, mode="mirror") for part in trial.parts]
    )
    level = np.maximum(np.abs(expected), 0.05 * trial.size)
    sd = np.maximum(
        1.4826 * np.median(np.abs(misses)), 1.4826 * np.median(np.abs(misses / level)) * level
    )
    limit = _WILD_SD * np.maximum(sd, least_sd)
    return np.asarray((np.minimum(np.abs(misses), np.abs(lone)) > limit) & (trial.bounds == EXACT))
