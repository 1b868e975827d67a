"""Frees those held parameters of a fit that the readings call for."""

from typing import NamedTuple

from t4exp.fitting.logs.names import BIAS, TREND, UNITS, kind_of
from t4exp.fitting.logs.pooled import Pooled
from t4exp.fitting.logs.score_test import CHANCE, ScoreTest, critical_chi2, score_tests_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem


class Added(NamedTuple):
    """The fit with the freed parameters, and the tests of those that are still held."""

    pooled: Pooled
    names: list[str]
    held: list[ScoreTest]


def with_added(pooled: Pooled) -> Added:
    """Free them one by one, that with the strongest score test first."""
    source = pooled.source
    names: list[str] = []
    held = _held_tests(pooled.problem)
    while source.stages.added_parameters:
        tests = [test for test in held if may_be_added(source, test.name)]
        strongest = max(tests, key=lambda test: test.chi2, default=None)
        # The tests share the chance of a false alarm, by Bonferroni's rule.
        if not strongest or strongest.chi2 < critical_chi2(pooled.problem, CHANCE / len(tests)):
            break
        names.append(strongest.name)
        pooled = pooled.freeing(names)
        held = _held_tests(pooled.problem)
    return Added(pooled, names, held)


def may_be_added(source: Source, name: str) -> bool:
    """Return False for what the user has listed or held, and for a switch, a count or a time."""
    plant = source.simulator.plant
    is_rate_or_start = name in plant.varied_by_default or name in plant.state_names
    is_left_open = source.choices.fit is None and name not in source.choices.hold
    return is_left_open and (is_rate_or_start or kind_of(name) in (BIAS, TREND))


def _held_tests(problem: Problem) -> list[ScoreTest]:
    held = [row.name for row in problem.parameters if not row.is_fitted and row.prior]
    return score_tests_of(problem, [name for name in held if kind_of(name) not in UNITS])
