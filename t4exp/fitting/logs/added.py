"""Frees those held parameters of a fit that the readings call for."""

import math

from t4exp.fitting.logs.fixed_fit import FixedFit
from t4exp.fitting.logs.names import BIAS, TREND, kind_of
from t4exp.fitting.logs.score_test import CHANCE, ScoreTest, critical_chi2
from t4exp.fitting.logs.source import Source

_TIE = 4.0  # in twice the logarithm of the likelihood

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
    return fit, added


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
