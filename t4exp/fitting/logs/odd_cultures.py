"""Finds the few cultures that do not fit, where the others agree with each other."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.search import robust, solved
from t4exp.fitting.logs.source import Source
from t4exp.fitting.parameters import Parameter
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import root_mean_square
from t4exp.settings import Array, Mask

_NEAR_THE_WORST = 0.6  # of its miss; cultures that are missed by more are suspects
_ODD_MISS = 6.0  # times the upper quartile of the others' misses
_GAP = 1.5  # between the least of their misses and the largest of the others'
_LIKE_DOSE = 1 / 3  # of a suspect's, which another must have to speak against it
_CHANCE = 0.02  # with which one of a normal spread may seem odd, by Student's t
_FALL = 0.01


class OddCultures(NamedTuple):
    """Misses are shares of the readings' range, from a fit to the other cultures."""

    names: list[str]
    least_miss: float  # of the odd ones
    usual_miss: float
    is_beyond_chance: bool  # so few others may also happen to lie close together
    values: dict[str, float]  # of that fit


def odd_cultures(fit: LogFit) -> OddCultures | None:
    """Return them, or None if none stands out.

    The suspects are those that the shared fit misses most. The witnesses are the others that were
    dosed as they were. A fit without the suspects then shows whom it misses far more than those.
    """
    source = fit.source
    names = np.array(list(source.logs), object)
    shared_misses = _misses(fit, fit.pooled.problem.start_mean)
    is_suspect = shared_misses > _NEAR_THE_WORST * shared_misses.max()
    if not fit.starts or not is_suspect.any():
        return None
    is_witness = _is_dosed_alike(source, is_suspect) & ~is_suspect
    others = source.only(set(names[~is_suspect]))
    if is_witness.sum() < 2 or len(np.unique(others.readings.outputs)) < len(source.read):
        return None

    refitted = solved(robust(others.sample.problem(fit.pooled.problem.parameters)), _FALL)
    # The values that a culture has for itself stay as they were fitted.
    table = [
        row if row.culture else _row_of(refitted, row.name) for row in fit.pooled.problem.parameters
    ]
    misses = _misses(fit, source.problem(table).start_mean)
    usual_miss = float(np.percentile(misses[is_witness], 75))
    # One that the shared fit can follow has only had amplitudes that the others have not.
    is_odd = _is_beyond_gap(np.minimum(misses, shared_misses), _ODD_MISS * usual_miss)
    if not is_odd.any():
        return None
    least_miss = misses[is_odd].min()
    is_beyond_chance = bool(least_miss > _critical_t(is_witness.sum()) * usual_miss)
    values = {name: refitted.start_of(name) for name in refitted.names}
    return OddCultures(names[is_odd].tolist(), least_miss, usual_miss, is_beyond_chance, values)


def _is_beyond_gap(misses: Array, least: float) -> Mask:
    """Those above the first gap that ends over `least`. The tail of a wide spread has none."""
    ranked = np.sort(misses)
    ends_gap = (ranked[1:] > _GAP * ranked[:-1]) & (ranked[1:] > least)
    return misses >= ranked[1:][ends_gap].min(initial=np.inf)


def _critical_t(witnesses: int) -> float:
    """Student's, on both sides, where any one of the cultures might have been the suspect."""
    return float(stdtrit(witnesses - 1, 1 - _CHANCE / 2 / (witnesses + 1)))


def _row_of(problem: Problem, name: str) -> Parameter:
    return next(row for row in problem.parameters if row.name == name)


def _misses(fit: LogFit, mean: Array) -> Array:
    readings = fit.pooled.problem.readings
    shares = np.where(
        fit.is_outlier, 0.0, readings.residuals(mean) / fit.yardsticks(readings, mean)
    )
    return np.array([root_mean_square(shares[own]) for own in readings.of_experiments])


def _is_dosed_alike(source: Source, is_suspect: Mask) -> Mask:
    """A culture that got little fits any gain, and proves nothing."""
    doses = np.array([np.abs(log.stimulation()[1]).mean(axis=0) for log in source.logs.values()])
    return (doses >= _LIKE_DOSE * doses[is_suspect].min(axis=0)).all(axis=1)
