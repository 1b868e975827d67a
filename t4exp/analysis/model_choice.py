"""Whether the same readings can tell two fitted models apart.

One judge is Akaike's criterion, on the scale of Burnham and Anderson (2002). The other is the test
of Diebold and Mariano (1995), on the squared errors of the held-out readings.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from t4exp.fitting.readings import variance_inflation_of
from t4exp.settings import Array, Indices, Mask

DECISIVE_AIC = 10.0
SIGNIFICANCE = 0.01
_FELT_RATIO = 1.1  # of two mean squared errors


class Candidate(NamedTuple):
    """A fitted model. Its AIC is over the same readings as its rivals'."""

    aic: float
    variance_inflation: float
    errors: Array  # of its prediction of each reading, as shares of their output's range


class Verdict(Enum):
    """What the readings say of a rival, beside the model that ranks first."""

    WORSE = "worse"
    UNDECIDED = "cannot be told from the first"
    CONFLICT = "worse by AIC, but predicts better"


class Comparison(NamedTuple):
    """A rival against the first."""

    aic_above: float  # over the variance inflation
    p_value: float  # of their held-out errors being alike; NaN if there are too few
    verdict: Verdict


def compared(first: Candidate, rival: Candidate, is_tested: Mask, series: Indices) -> Comparison:
    """Return the comparison. `is_tested` marks the held-out readings."""
    aic_above = (rival.aic - first.aic) / min(first.variance_inflation, rival.variance_inflation)
    own, others = (candidate.errors[is_tested] ** 2 for candidate in (first, rival))
    p_value = p_value_of(others - own, series[is_tested])
    differs = p_value < SIGNIFICANCE
    if differs and own.sum() > _FELT_RATIO * others.sum():
        return Comparison(aic_above, p_value, Verdict.CONFLICT)
    is_worse = aic_above > DECISIVE_AIC or (differs and others.sum() > _FELT_RATIO * own.sum())
    return Comparison(aic_above, p_value, Verdict.WORSE if is_worse else Verdict.UNDECIDED)


def p_value_of(differences: Array, series: Indices) -> float:
    """Return the chance of a mean so far from 0. Differences in streaks count as fewer."""
    if len(differences) < 3 or not np.isfinite(differences).all():
        return math.nan
    count = len(differences) / variance_inflation_of(differences - differences.mean(), series)
    if count < 2 or not differences.std():
        return 1.0
    t = differences.mean() / differences.std(ddof=1) * math.sqrt(count)
    return float(2 * stdtr(count - 1, -abs(t)))
