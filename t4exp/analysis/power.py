"""How many cultures each arm of an experiment needs, to show a difference between two means.

The arms are independent, and are compared by Welch's two-sided t-test (Biometrika 34, 1947).
"""

import math

import numpy as np
from scipy.special import nctdtr, stdtrit

from t4exp.settings import Array

LEVEL = 0.05
POWER = 0.8
MAX_CULTURES = 1_000_000
_MOST_RESAMPLED = 300  # cultures an arm; the mean of more is close to normal
_EXPERIMENTS = 4000
_LEAST_RESAMPLED_POWER = POWER - 2 * math.sqrt(POWER * (1 - POWER) / _EXPERIMENTS)
_GROWTH = 1.04


def cultures_per_arm(first: Array, second: Array) -> float:
    """Return how many cultures give the test its power, for arms like these members.

    It is NaN for too few members or undefined values, and inf past MAX_CULTURES.
    """
    if len(first) < 2 or not np.isfinite([first, second]).all():
        return math.nan
    difference = abs(first.mean() - second.mean())
    variances = np.array([first.var(ddof=1), second.var(ddof=1)])
    if not variances.any():
        return 2 if difference else math.inf
    if normal_power(MAX_CULTURES, difference, variances) < POWER:
        return math.inf

    too_few = 1
    enough = MAX_CULTURES
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if normal_power(middle, difference, variances) < POWER:
            too_few = middle
        else:
            enough = middle
    # Errors are skewed, and a few such cultures may have less power than normal ones.
    while enough < _MOST_RESAMPLED and _lacks_power(enough, first, second):
        enough = math.ceil(_GROWTH * enough)
    return enough


def _lacks_power(count: int, first: Array, second: Array) -> bool:
    """By more than the resampling's own error."""
    return resampled_power(count, first, second) < _LEAST_RESAMPLED_POWER


def normal_power(count: int, difference: float, variances: Array) -> float:
    """Return the power for normal arms of this size, from the noncentral t distribution."""
    shares = variances / variances.sum()
    freedom = (count - 1) / (shares**2).sum()
    noncentrality = difference / math.sqrt(variances.sum() / count)
    missed = nctdtr(freedom, noncentrality, stdtrit(freedom, 1 - LEVEL / 2))
    return 1 - float(np.nan_to_num(missed))  # It is NaN only far out in the tail.


def resampled_power(count: int, first: Array, second: Array) -> float:
    """Return the share of experiments, drawn from these members, that show the difference."""
    generator = np.random.default_rng(0)
    arms = np.array([generator.choice(arm, (_EXPERIMENTS, count)) for arm in (first, second)])
    gap = np.sign(first.mean() - second.mean()) * (arms[0] - arms[1]).mean(axis=1)
    variances = arms.var(axis=2, ddof=1)
    total = variances.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = np.nan_to_num((count - 1) / ((variances / total) ** 2).sum(axis=0), nan=1.0)
    return float((gap > stdtrit(freedom, 1 - LEVEL / 2) * np.sqrt(total / count)).mean())
