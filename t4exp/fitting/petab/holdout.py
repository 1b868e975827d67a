"""Tests a PEtab fit on conditions that it has not seen."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from t4exp.errors import InputError, nearest
from t4exp.fitting.intervals import covariance_at
from t4exp.fitting.petab.plant import EVALUATION_TOLERANCE
from t4exp.fitting.petab.reader import Petab
from t4exp.fitting.problem import Problem, Sensitivities
from t4exp.fitting.readings import Expected, root_mean_square
from t4exp.fitting.result import Fit
from t4exp.settings import Mask
from t4exp.wording import first_few_and_count

_CHANCE = 1e-4  # with which the predictions of a right model may be judged too far off
_POOR_IN_SD = 1.5  # Less is excused, as the noise may itself have been fitted.


class PetabHoldout(NamedTuple):
    """The whole problem, at the values of a fit to a part of it."""

    problem: Problem
    expected: Expected
    is_held_out: Mask
    doubt: str | None


def experiments_named(petab: Petab, names: Collection[str]) -> list[str]:
    """Return the experiments that these names of experiments or conditions stand for."""
    design = petab.design
    meanings = {name: [name] for name in design.experiments} | design.conditions
    for name in names:
        if name not in meanings:
            raise InputError(
                f"study.holdout_cultures={name}: is no measured condition or experiment;"
                f" choose from {first_few_and_count(meanings, 30)}{nearest(name, meanings)}"
            )
        if design.version == 2 and name in design.experiments and meanings[name] != [name]:
            raise InputError(
                f"study.holdout_cultures={name}: names an experiment, and also a condition of"
                " others; rename one"
            )
    experiments = list(dict.fromkeys(own for name in names for own in meanings[name]))
    if len(experiments) == len(design.experiments):
        raise InputError("study.holdout_cultures: leaves no experiment to fit")
    return experiments


def holdout_of(whole: Petab, held_out: Collection[str], fit: Fit) -> PetabHoldout:
    """Predict all experiments by a fit to those that are not `held_out`."""
    if not held_out:
        return PetabHoldout(fit.problem, fit.expected, np.zeros(len(fit.expected.sd), bool), None)
    careful = replace(whole, restarts=True)  # whatever the held-out readings are
    problem = careful.problem_at(fit.values, EVALUATION_TOLERANCE).starting_at(fit.values)
    expected = problem.expected_at(fit.values)
    is_held_out = np.isin(problem.experiment_names, list(held_out))[problem.readings.experiments]
    return PetabHoldout(problem, expected, is_held_out, _doubt(problem, expected, is_held_out, fit))


def _doubt(problem: Problem, expected: Expected, is_held_out: Mask, fit: Fit) -> str | None:
    readings = problem.readings
    residuals = readings.standardised_residuals(expected)[is_held_out]
    if not np.isfinite(residuals).all():
        return "the model cannot be simulated under the held-out conditions with these values"
    chi2 = readings.squares(expected)[is_held_out].sum()
    if fit.starts:
        (sensitivities,) = problem.sensitivities(problem.coordinates.start[None])
        unseen = _unseen_names(problem, sensitivities, is_held_out)
        if unseen:
            return (
                f"only the held-out conditions say anything of {first_few_and_count(unseen, 12)},"
                " so their predictions rest on values that were never fitted. Hold those in"
                " study.hold, or hold out others"
            )
        chi2 -= excused_chi2(problem, sensitivities, is_held_out)
    is_significant = chdtrc(len(residuals), max(chi2, 0.0) / fit.variance_inflation) < _CHANCE
    if not is_significant or root_mean_square(residuals) < _POOR_IN_SD:
        return None
    worst = int(np.bincount(readings.experiments[is_held_out], residuals**2).argmax())
    return (
        f"it misses the held-out readings by {root_mean_square(residuals):.3g} times their noise,"
        f" most of all in {problem.experiment_names[worst]}. The likely cause is"
        " something that the model lacks"
    )


def excused_chi2(problem: Problem, at: Sensitivities, is_held_out: Mask) -> float:
    """Return the part of the held-out χ² that the fitted values' uncertainty explains.

    The problem starts at those values. What is left has the covariance of a prediction.
    """
    residuals = problem.readings.standardised_residuals(at.expected)[is_held_out]
    score = np.nan_to_num(at.of_mean[is_held_out]).T @ residuals
    return float(score @ covariance_at(problem, problem.coordinates.start, at) @ score)


def _unseen_names(problem: Problem, at: Sensitivities, is_held_out: Mask) -> list[str]:
    acts = np.nan_to_num(np.abs(at.of_mean) + np.abs(at.of_log_sd)) > 0
    is_unseen = acts[is_held_out].any(axis=0) & ~acts[~is_held_out].any(axis=0)
    return np.array(problem.names)[is_unseen].tolist()
