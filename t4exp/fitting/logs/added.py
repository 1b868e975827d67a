"""Frees those held parameters of a fit that the readings call for."""

import math

import numpy as np

from t4exp.fitting.logs.fixed_fit import FixedFit
from t4exp.fitting.logs.names import BIAS, TREND, kind_of
from t4exp.fitting.logs.score_test import CHANCE, ScoreTest, critical_chi2
from t4exp.fitting.logs.source import Source

_TIE = 4.0  # in twice the logarithm of the likelihood
_FEWEST_IN_A_FLOOR = 10  # readings
_ONE_SIDED = 3.0  # standard deviations; noise that is folded at 0 has 1.3

Added = dict[str, list[str]]  # each freed parameter, with those that would have done as well


def with_added(fit: FixedFit) -> tuple[FixedFit, Added]:
    """Free them one by one, that with the strongest score test first."""
    added: Added = {}
    while fit.source.stages.added_parameters:
        tests = [test for test in fit.held if may_be_added(fit.source, test.name)]
        # The tests share the chance of a false alarm, by Bonferroni's rule.
        critical = critical_chi2(fit.problem, CHANCE / max(len(tests), 1))
        tests = [test for test in tests if test.chi2 >= critical]
        if not tests:
            break
        strongest, *others = sorted(tests, key=lambda test: -test.chi2)
        added[strongest.name] = [own.name for own in others if _is_tie(fit, strongest, own)]
        fit = fit.freeing(added)
    backgrounds = _backgrounds_in(fit) if fit.source.stages.added_parameters else {}
    if not backgrounds:
        return fit, added
    return fit.freeing(backgrounds), added | backgrounds


def _backgrounds_in(fit: FixedFit) -> Added:
    """The biases that pass for a floor of noise, though that lies all to one side.

    They make streaks, under which all readings weigh alike, and that hides them from their test.
    """
    readings = fit.problem.readings
    found: Added = {}
    has_floor = fit.noise.sd < readings.sizes  # A larger bias needs a search of its own.
    for output in np.flatnonzero(has_floor & (fit.noise.variance_inflation > 1)):
        name = fit.source.names(BIAS)[output]
        if name in fit.problem.names or not may_be_added(fit.source, name):
            continue
        mean = fit.problem.start_mean
        is_low = (readings.outputs == output) & (np.abs(mean) < fit.noise.sd[output])
        floor = readings.residuals(mean)[is_low & readings.is_counted]
        if len(floor) >= _FEWEST_IN_A_FLOOR and abs(floor.mean()) > _ONE_SIDED * floor.std():
            found[name] = []
    return found


def _is_tie(fit: FixedFit, stronger: ScoreTest, weaker: ScoreTest) -> bool:
    """Each χ² is over the variance that it leaves, so this is their likelihood ratio."""
    freedom = fit.noise.freedom.sum()
    return freedom * math.log((freedom + stronger.chi2) / (freedom + weaker.chi2)) < _TIE


def may_be_added(source: Source, name: str) -> bool:
    """Return False for what the user has listed or held, and for a switch, a count or a time."""
    plant = source.simulator.plant
    is_rate_or_start = name in plant.varied_by_default or name in plant.state_names
    is_left_open = source.choices.fit is None and name not in source.choices.hold
    return is_left_open and (is_rate_or_start or kind_of(name) in (BIAS, TREND))
