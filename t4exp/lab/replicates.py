"""Makes one reading of each culture's replicates, without those that lie far from the others."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.estimator import Belief
from t4exp.control.outliers import LIMIT_IN_ESTIMATED_SD, SD_PER_MEDIAN_DEVIATION, is_outlier
from t4exp.lab.cells import EXACT
from t4exp.settings import Mask

Replicates = Sequence[tuple[float, int]]  # of one culture at one time: each value, and its bound


def with_readings(
    unread: Sample, readings: Sequence[Replicates], belief: Belief
) -> tuple[Sample, Mask]:
    """Return the sample with each culture's mean, and for which a replicate was left out."""
    expected = belief.filter.expected(belief.move_on(unread)).mean(axis=1).ravel().tolist()
    values = [_informative(own, level) for own, level in zip(readings, expected, strict=True)]
    kept = [_agreeing(own, level, belief) for own, level in zip(values, expected, strict=True)]
    means = np.array([sum(own) / len(own) if own else np.nan for own in kept])
    counts = np.array([len(own) or 1 for own in kept])
    replicates = int(counts[0]) if np.ptp(counts) == 0 else counts[:, None]
    has_outlier = counts < np.array([len(own) for own in values])
    return replace(unread, reading=means[:, None], replicates=replicates), has_outlier


def _informative(replicates: Replicates, expected: float) -> list[float]:
    """The exact values; with none, the bounds that the forecast lies on the wrong side of."""
    values = [value for value, bound in replicates if bound == EXACT]
    return values or [value for value, bound in replicates if bound * (value - expected) > 0]


def _agreeing(values: list[float], expected: float, belief: Belief) -> list[float]:
    if len(values) < 2:
        return values
    if len(values) == 2:  # The forecast decides between them.
        centre = statistics.median([*values, expected])
        spread = 0.0
    else:
        centre = statistics.median(values)
        deviation = statistics.median(abs(value - centre) for value in values)
        spread = SD_PER_MEDIAN_DEVIATION * deviation
    sd = max(float(belief.filter.noise_sd(np.array(centre))), spread)
    is_far = is_outlier(np.subtract(values, centre), LIMIT_IN_ESTIMATED_SD * sd)
    return values if is_far.all() else np.array(values)[~is_far].tolist()
