"""Fits a PEtab problem as it stands: its own table says all that there is to choose."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from t4exp.control.estimator import INTERVAL_Z
from t4exp.errors import InputError, SolverError
from t4exp.fitting.descent import Descent, descend, starts_of
from t4exp.fitting.intervals import covariance_at, intervals_of, ridges_of
from t4exp.fitting.petab.plant import EVALUATION_TOLERANCE, FITTING_TOLERANCE
from t4exp.fitting.petab.reader import Petab
from t4exp.fitting.readings import root_mean_square, variance_inflation_of
from t4exp.fitting.result import Effort, Fit
from t4exp.fitting.solver_check import doubt_of_solver
from t4exp.settings import Array

_ROLLOUTS_FOR_STARTS = 8_000  # in one step of all of them together; it sets their default number
_FEWEST_STARTS = 4
_MOST_STARTS = 200
_CHANCE = 1e-4  # with which the residuals of a right model may be judged too large


def search_petab(petab: Petab, effort: Effort) -> list[Descent]:
    """Return where each start ends, the best first."""
    coordinates = petab.problem.coordinates
    typical = coordinates.start
    if not effort.has_given_start or np.isnan(typical).any():
        typical = np.median(coordinates.draw(np.random.default_rng(0), 101, False), axis=0)
    problem = petab.problem_at(coordinates.values_at(typical), FITTING_TOLERANCE)
    rollouts = (len(problem.names) + 1) * problem.model.rollouts
    affordable = int(np.clip(_ROLLOUTS_FOR_STARTS // rollouts, _FEWEST_STARTS, _MOST_STARTS))
    count = effort.starts or affordable
    return descend(problem, starts_of(problem, count, effort.has_given_start, effort.seed))


def fit_petab(petab: Petab, effort: Effort) -> Fit:
    """Return the best fit, or with no starts the given values' likelihood."""
    coordinates = petab.problem.coordinates
    if effort.starts == 0 or not len(coordinates):
        return _evaluated(petab, petab.problem.start_values)

    starts = search_petab(petab, effort)
    if not starts or math.isinf(starts[0].cost):
        raise SolverError("the model cannot be simulated from any start; narrow the bounds")
    problem = petab.problem_at(coordinates.values_at(starts[0].point), FITTING_TOLERANCE)
    (best,) = descend(problem, starts[0].point[None], fall=1e-6)
    fit = _evaluated(petab, coordinates.values_at(best.point))

    (sensitivities,) = problem.sensitivities(best.point[None], is_central=True)
    covariance = covariance_at(problem, best.point, sensitivities)
    critical = np.full(len(coordinates), INTERVAL_Z * math.sqrt(fit.variance_inflation))
    return replace(
        fit,
        starts=starts,
        intervals=intervals_of(problem, best.point, covariance, critical, effort.profiles),
        ridges=ridges_of(problem, best.point, sensitivities),
    )


def _evaluated(petab: Petab, values: Array) -> Fit:
    if np.isnan(values).any():
        name = petab.problem.parameters[int(np.isnan(values).argmax())].name
        raise InputError(f"study.starts=0: needs a nominalValue for {name}")
    problem = petab.problem_at(values, EVALUATION_TOLERANCE)
    expected = problem.expected_at(values)
    residuals = problem.readings.standardised_residuals(expected)
    if not np.isfinite(residuals).all():
        entry = petab.measurements[np.isfinite(residuals).argmin()].entry
        raise SolverError(
            f"{entry.file}, row {entry.row}: cannot be simulated with these values: the model fails"
            " or has no steady state, or its observable or noise is out of range"
        )
    inflation = variance_inflation_of(residuals, problem.readings.series)
    return Fit(problem, values, expected, variance_inflation=inflation)


def doubt_of_petab(fit: Fit) -> str | None:
    """Return why the fit is not to be trusted, or None."""
    readings = fit.problem.readings
    of_solver = doubt_of_solver(fit.problem, fit.values)
    if of_solver:
        return of_solver
    if len(fit.starts) > 1 and fit.agreeing_starts == 1:
        return (
            f"only one of {len(fit.starts)} starts reached this result, so a better one may exist."
            " Raise study.starts"
        )
    if fit.starts and not any(start.has_converged for start in fit.starts[: fit.agreeing_starts]):
        return "the optimiser was still descending when it had used up its steps"
    if chdtrc(len(readings), readings.squares(fit.expected).sum()) < _CHANCE:
        residuals = readings.standardised_residuals(fit.expected)
        return (
            f"the model misses the readings by {root_mean_square(residuals):.3g} times their"
            " stated noise. The likely cause is something that the model lacks, noise that is"
            " stated too small, or values that are not the best"
        )
    return None
