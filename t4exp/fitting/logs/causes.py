"""Why a fit is not to be trusted. A cause that can be named goes before a mere symptom."""

import math

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.held_values import rejected_value
from t4exp.fitting.logs.names import BIAS, kind_of
from t4exp.fitting.logs.odd_cultures import odd_cultures
from t4exp.fitting.logs.score_test import critical_chi2, score_tests_of
from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.logs.spread import sets_the_start
from t4exp.fitting.logs.wrong_start import doubt_of_start
from t4exp.fitting.readings import root_mean_square
from t4exp.fitting.result import Fit
from t4exp.fitting.solver_check import doubt_of_solver
from t4exp.progress import stage
from t4exp.wording import first_few_and_count

_MOST_OUTLIERS = 0.1  # of the readings
_WIDEST_SPREAD = 1.0  # of a logarithm
_MOST_NAMED = 12

# Residuals, as shares of their yardsticks.
_POOR = 0.2
_POOR_IF_AUTOCORRELATED = 0.06
_POOR_CULTURE = 0.15


@stage("verdict")
def doubt_of_logs(fit: LogFit, result: Fit, of_holdout: str | None = None) -> str | None:
    """Return why the fit is not to be trusted, or None. `of_holdout` is that test's doubt."""
    symptom = _symptom(fit) or _unlike_cultures(fit) or of_holdout
    return (
        doubt_of_solver(fit.problem, fit.problem.start_values)
        or doubt_of_start(fit)
        or _wrong_bound(fit, result, symptom is not None)
        or _wrong_held_value(fit)
        or _wrong_cultures(fit, symptom is not None)
        or symptom
    )


def _symptom(fit: LogFit) -> str | None:
    if fit.is_outlier.mean() > _MOST_OUTLIERS:
        return f"{fit.is_outlier.sum()} readings are outliers. The likely cause is a faulty sensor"
    readings = fit.problem.readings
    names = fit.problem.output_names
    shares = readings.residuals(fit.own_mean) / fit.yardsticks(readings, fit.own_mean)
    for output, own in enumerate(readings.of_outputs):
        has_streaks = fit.mixed.noise.variance_inflation[output] > 1
        scatter = root_mean_square(shares[own][~fit.is_outlier[own]])
        if scatter > (_POOR_IF_AUTOCORRELATED if has_streaks else _POOR):
            which = f" of {names[output]}" if len(names) > 1 else ""
            size = "size" if readings.spans_decades[output] else "range"
            return (
                f"it misses the readings{which} by {scatter:.0%} of their {size}"
                f"{', in streaks' if has_streaks else ''}. {_cause_of_scatter(fit)}"
            )
    return None


def _cause_of_scatter(fit: LogFit) -> str:
    if not fit.source.stages.spread and len(fit.source.logs) > 1:
        return "The cultures may differ, which study.stages.spread=false leaves out"
    return (
        "The likely cause is a response that this plant cannot make, wrong times or amplitudes, or"
        " unmarked changes of medium"
    )


def _unlike_cultures(fit: LogFit) -> str | None:
    """No one plant stands for them. They may well start from unlike levels, though."""
    problem = fit.problem
    is_logarithmic = problem.coordinates.is_logarithmic
    effects = fit.spread.linear.effects
    if not fit.spread.has_effects:
        return None
    sds = np.sqrt(np.diag(fit.mixed.spread)) * is_logarithmic * ~sets_the_start(fit.source, problem)
    if sds.max() < _WIDEST_SPREAD:
        return None
    own = effects[:, sds.argmax()]
    lowest, highest = (problem.experiment_names[int(one)] for one in (own.argmin(), own.argmax()))
    return (
        f"the cultures are too unlike for one plant: {problem.names[sds.argmax()]} is"
        f" {np.exp(np.ptp(own)):.2g} times as large in {highest} as in {lowest}. Check those two"
    )


def _wrong_bound(fit: LogFit, result: Fit, is_in_doubt: bool) -> str | None:
    """One of the user's; or any, if something is known to be wrong."""
    for label in result.on_bounds:
        name = label.partition(" ")[0]
        if (is_in_doubt or name in fit.source.choices.bounds) and _pushes_on_bound(fit, name):
            return f"{label} rests on its bound, and the readings call for more. Widen study.bounds"
    return None


def _pushes_on_bound(fit: LogFit, name: str) -> bool:
    if name in fit.source.choices.per_culture:
        return True
    for fixed in fit.fixed_fits:
        if name not in fixed.source.choices.per_culture:
            free = with_rows(
                fixed.problem, [name], lower=-math.inf, upper=math.inf, is_fitted=False
            )
            if score_tests_of(free, [name])[0].chi2 > critical_chi2(fixed.problem):
                return True
    return False


def _wrong_held_value(fit: LogFit) -> str | None:
    rejected = rejected_value(fit)
    if not rejected:
        return None
    held = fit.plant_values[rejected.name]
    remedy = "Correct it, or list it in study.fit with the others"
    if kind_of(rejected.name) == BIAS:
        remedy = "Subtract that from the readings, or fit it within a range in study.bounds"
    return (
        f"{rejected.name} is held at {held:.4g}, but the readings call for a"
        f" {'higher' if rejected.value > held else 'lower'} value, of about {rejected.value:.3g}."
        f" {remedy}"
    )


def _wrong_cultures(fit: LogFit, is_in_doubt: bool) -> str | None:
    odd = odd_cultures(fit)
    if not odd or not (is_in_doubt or (odd.is_beyond_chance and odd.least_miss > _POOR_CULTURE)):
        return None
    names = first_few_and_count(odd.names, _MOST_NAMED)
    is_one = len(odd.names) == 1
    them = "it" if is_one else "them"
    values = first_few_and_count([f"{name} {value:.3g}" for name, value in odd.values.items()], 6)
    return (
        f"{f'culture {names} does' if is_one else f'the cultures {names} do'} not fit. A fit to the"
        f" others misses those by {odd.usual_miss:.1%} of the readings' range, and {them} by"
        f" {odd.least_miss:.0%}{'' if is_one else ' or more'}; it has {values}. Check {them}, or"
        f" leave {them} out with log.ignore"
    )
