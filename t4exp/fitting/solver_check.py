"""Checks the solver under a fit whose readings span many decades."""

from dataclasses import replace

import numpy as np

from t4exp.fitting.problem import Problem
from t4exp.fitting.runner import Runner
from t4exp.plants.solvers import CheckingSolver
from t4exp.settings import Array

_TOLERANCE = 1e-9
_FELT_SD = 0.2
_FELT_SHARE = 1e-3  # of a reading


def doubt_of_solver(problem: Problem, values: Array) -> str | None:
    """Return a doubt if a tighter solver with shorter steps gives other means, or else None."""
    readings = problem.readings
    runner = problem.model
    if not readings.spans_decades.any() or not isinstance(runner, Runner):
        return None
    solver = CheckingSolver(tolerance=_TOLERANCE, in_predictions=False)
    checking = replace(problem, model=runner.under(replace(runner.simulator, solver=solver)))
    found = problem.expected_at(values)
    checked = checking.expected_at(values).mean
    with np.errstate(all="ignore"):
        gaps = np.abs(readings.transformed(checked) - readings.transformed(found.mean))
    is_same = np.isclose(checked, found.mean, rtol=_FELT_SHARE, atol=0)
    is_wrong = ~is_same & ~(gaps < _FELT_SD * found.sd) & (readings.weights > 0)
    if not is_wrong.any():
        return None
    return (
        f"the readings span more decades than the solver resolves: a tighter one moves"
        f" {is_wrong.sum():,} of the model's values, at readings of up to"
        f" {np.abs(readings.measured[is_wrong]).max():.2g}. Leave out the smallest, or give the"
        " model the logarithm as its state"
    )
