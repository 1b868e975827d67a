"""Whether a fit predicts what it has not seen."""

import math

import numpy as np
from scipy.special import bdtr

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.holdout import Holdout
from t4exp.fitting.readings import root_mean_square
from t4exp.settings import Indices

_CHANCE = 0.005  # with which a good fit may fail each test
_ONE_SIDED_SD = 3.0
_FELT = 0.5  # of an interval's half-width: a smaller shift leaves the intervals about right
_FAIR_COVERAGE = 0.75
_MOST_OF_THE_MISS = 0.75  # of the sum of squares

# Residuals, as shares of their yardsticks.
_NEGLIGIBLE = 0.003
_POOR = 0.3


def doubt_of_holdout(tested: LogFit, holdout: Holdout, cultures: list[str]) -> str | None:
    """Return how the held-out readings contradict the fit, or None. `cultures` names all."""
    if not holdout.is_tested.any():
        return "no held-out reading is left to test it on"
    is_lost = ~np.isfinite(holdout.of_cultures.mean)
    if is_lost.any():
        return "the fitted plant cannot be simulated along the held-out part of the log"
    for output, own in enumerate(holdout.readings.of_outputs):
        own = own[holdout.is_tested[own]]
        if len(own) and _is_missed(tested, holdout, own):
            which = tested.problem.which(output)
            return f"{_miss(holdout, own, which)}. {_cause(tested, holdout, own, cultures)}"
    return None


def _is_missed(tested: LogFit, holdout: Holdout, own: Indices) -> bool:
    """Too many of one output's readings lie outside their intervals, or to one side."""
    readings = holdout.readings
    mean, half_width, noise_sd, roots = holdout.of_cultures
    yardsticks = tested.yardsticks(readings, mean)[own]
    residuals = readings.residuals(mean)[own] / yardsticks
    half_widths = half_width[own] / yardsticks
    if root_mean_square(residuals) < _NEGLIGIBLE:
        return False

    inflation = tested.mixed.noise.variance_inflation[readings.outputs[own[0]]]
    variance = inflation * ((noise_sd[own] / yardsticks) ** 2).sum()
    by_culture = np.zeros((len(readings.of_experiments), roots.shape[1]))
    np.add.at(by_culture, readings.experiments[own], roots[own] / yardsticks[:, None])
    variance += (by_culture**2).sum()
    is_one_sided = abs(residuals.sum()) > _ONE_SIDED_SD * math.sqrt(variance)
    is_one_sided &= abs(residuals.mean()) > _FELT * half_widths.mean()
    inside = int((np.abs(residuals) <= half_widths).sum())
    is_uncovered = inside < _FAIR_COVERAGE * len(own) and bdtr(inside, len(own), INTERVAL) < _CHANCE
    return bool(is_one_sided or is_uncovered or root_mean_square(residuals) > _POOR)


def _miss(holdout: Holdout, own: Indices, which: str) -> str:
    residuals = holdout.readings.residuals(holdout.of_cultures.mean)[own]
    if _is_shifted(holdout, own):
        side = "above" if residuals.mean() > 0 else "below"
        return (
            f"the held-out readings{which} lie {side} its predictions, by"
            f" {abs(residuals.mean()):.3g} on average"
        )
    coverage = np.mean(np.abs(residuals) <= holdout.of_cultures.half_width[own])
    return (
        f"it misses the held-out readings{which} by {root_mean_square(residuals):.4g}, and"
        f" {coverage:.0%} lie within their intervals"
    )


def _is_shifted(holdout: Holdout, own: Indices) -> bool:
    residuals = holdout.readings.residuals(holdout.of_cultures.mean)[own]
    return bool(abs(residuals.mean()) > 0.7 * root_mean_square(residuals))


def _cause(tested: LogFit, holdout: Holdout, own: Indices, cultures: list[str]) -> str:
    readings = holdout.readings
    logs = tested.source.logs.values()
    if not any(np.nan_to_num(log.amplitudes[: log.reading_at.max()]).any() for log in logs):
        return "The cause is that no reading that was left to fit follows any stimulation"
    mean = holdout.of_cultures.mean
    residuals = (readings.residuals(mean) / tested.yardsticks(readings, mean))[own]
    squares = np.bincount(readings.experiments[own], residuals**2)
    if np.count_nonzero(squares) > 1 and squares.max() > _MOST_OF_THE_MISS * squares.sum():
        return (
            f"Culture {cultures[squares.argmax()]} alone makes {squares.max() / squares.sum():.0%}"
            " of the squared error, so check its readings and amplitudes first"
        )
    if _is_shifted(holdout, own):
        return (
            "The likely cause is a culture, a sensor or surroundings that changed, or cultures"
            " that differ"
        )
    return "The likely cause is something that the model lacks, or a log that is too short"
