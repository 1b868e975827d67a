"""Frees those held parameters of a fit that the readings call for."""

from t4exp.fitting.logs.fixed_fit import FixedFit
from t4exp.fitting.logs.names import BIAS, TREND, kind_of
from t4exp.fitting.logs.score_test import CHANCE, critical_chi2
from t4exp.fitting.logs.source import Source


def with_added(fit: FixedFit) -> tuple[FixedFit, list[str]]:
    """Free them one by one, that with the strongest score test first. Return their names too."""
    names: list[str] = []
    while fit.source.stages.added_parameters:
        tests = [test for test in fit.held if may_be_added(fit.source, test.name)]
        strongest = max(tests, key=lambda test: test.chi2, default=None)
        # The tests share the chance of a false alarm, by Bonferroni's rule.
        if not strongest or strongest.chi2 < critical_chi2(fit.problem, CHANCE / len(tests)):
            break
        names.append(strongest.name)
        fit = fit.freeing(names)
    return fit, names


def may_be_added(source: Source, name: str) -> bool:
    """Return False for what the user has listed or held, and for a switch, a count or a time."""
    plant = source.simulator.plant
    is_rate_or_start = name in plant.varied_by_default or name in plant.state_names
    is_left_open = source.choices.fit is None and name not in source.choices.hold
    return is_left_open and (is_rate_or_start or kind_of(name) in (BIAS, TREND))
