"""Why a fit is not to be trusted. A cause that can be named goes before a mere symptom."""

import math
from itertools import compress

import numpy as np
from scipy.special import stdtrit

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.held_values import rejected_value
from t4exp.fitting.logs.names import BIAS, kind_of
from t4exp.fitting.logs.odd_cultures import has_peers, odd_cultures
from t4exp.fitting.logs.rounding import Rounding, rounding_of
from t4exp.fitting.logs.score_test import CHANCE, critical_chi2, score_tests_of
from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.logs.tail import doubt_of_tail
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


@stage("verdict")
def doubt_of_logs(fit: LogFit, result: Fit, of_holdout: str | None = None) -> str | None:
    """Return why the fit is not to be trusted, or None. `of_holdout` is that test's doubt."""
    rounding = rounding_of(fit)
    symptom = _symptom(fit) or doubt_of_tail(fit) or _unlike_cultures(fit) or of_holdout
    return (
        doubt_of_solver(fit.problem, fit.problem.start_values)
        or _coarse_sensor(fit, rounding)
        or doubt_of_start(fit)
        or _wrong_bound(fit, result, symptom is not None)
        or _wrong_held_value(fit)
        or _wrong_cultures(fit, symptom is not None)
        or symptom
        or (rounding.doubt if rounding else None)
    )


def _coarse_sensor(fit: LogFit, rounding: Rounding | None) -> str | None:
    """Rounding can pass for a wrong start or held value, but not for a culture that is far off."""
    if not rounding or not rounding.doubt:
        return None
    of_cultures = _wrong_cultures(fit, is_in_doubt=False)
    return of_cultures or (rounding.doubt if rounding.explains_misses else None)


def _symptom(fit: LogFit) -> str | None:
    if fit.is_outlier.mean() > _MOST_OUTLIERS:
        return f"{fit.is_outlier.sum()} readings are outliers. The likely cause is a faulty sensor"
    readings = fit.problem.readings
    shares = readings.residuals(fit.own_mean) / fit.yardsticks(readings, fit.own_mean)
    for output, own in enumerate(readings.of_outputs):
        has_streaks = fit.mixed.noise.variance_inflation[output] > 1
        scatter = root_mean_square(shares[own][~fit.is_outlier[own]])
        if scatter > (_POOR_IF_AUTOCORRELATED if has_streaks else _POOR):
            which = fit.problem.which(output)
            size = "size" if readings.spans_decades[output] else "range"
            return (
                f"it misses the readings{which} by {scatter:.0%} of their {size}"
                f"{', in streaks' if has_streaks else ''}. {_cause_of_scatter(fit, output)}"
            )
    return None


def _cause_of_scatter(fit: LogFit, output: int) -> str:
    readings = fit.problem.readings
    if readings.rmse(fit.own_mean, ~fit.is_outlier)[output] < readings.steps[output] / 2:
        return f"The likely cause is their rounding, to steps of {readings.steps[output]:.3g}"
    if not fit.starts:
        others = ", or the cultures may differ" if len(fit.source.logs) > 1 else ""
        return f"The given values may be wrong{others}, and nothing is fitted"
    if not fit.source.stages.spread and len(fit.source.logs) > 1:
        return "The cultures may differ, which study.stages.spread=false leaves out"
    return (
        "The likely cause is a response that this plant cannot make, wrong times or amplitudes, or"
        " unmarked changes of medium"
    )


def _unlike_cultures(fit: LogFit) -> str | None:
    """No one plant stands for them."""
    problem = fit.problem
    effects = fit.spread.linear.effects
    sds = np.sqrt(np.diag(fit.mixed.spread)) * fit.spreads_by_factors
    if sds.max(initial=0.0) < _WIDEST_SPREAD:
        return None
    own = effects[:, sds.argmax()]
    lowest, highest = (problem.experiment_names[int(one)] for one in (own.argmin(), own.argmax()))
    return (
        f"the cultures are too unlike for one plant: {problem.names[sds.argmax()]} is"
        f" {np.exp(np.ptp(own)):,.1f} times as large in {highest} as in {lowest}. Check those two"
    )


def _wrong_bound(fit: LogFit, result: Fit, is_in_doubt: bool) -> str | None:
    """One of the user's; or any, if something is known to be wrong."""
    for label in result.on_bounds:
        name = label.partition(" ")[0]
        if (is_in_doubt or name in fit.source.choices.bounds) and _pushes_on_bound(fit, name):
            return f"{label} rests on its bound, and the readings push past it. Widen study.bounds"
    return None


def _pushes_on_bound(fit: LogFit, name: str) -> bool:
    if name in fit.source.choices.per_culture:
        return True
    if name in fit.problem.names and _effects_lie_to_one_side(fit, fit.problem.names.index(name)):
        return True
    for fixed in (fit.pooled, fit.spread.unpooled):
        if fixed and name not in fixed.source.choices.per_culture:
            free = with_rows(
                fixed.problem, [name], lower=-math.inf, upper=math.inf, is_fitted=False
            )
            if score_tests_of(free, [name])[0].chi2 > critical_chi2(fixed.problem):
                return True
    return False


def _effects_lie_to_one_side(fit: LogFit, place: int) -> bool:
    """The cultures' effects then make up for a shared value that its bound holds back."""
    effects = fit.spread.linear.effects[fit.spread.informs[:, place], place]
    if len(effects) < 2 or not effects.any():
        return False
    error = effects.std(ddof=1) / math.sqrt(len(effects))
    return bool(abs(effects.mean()) > stdtrit(len(effects) - 1, 1 - CHANCE) * error)


def _wrong_held_value(fit: LogFit) -> str | None:
    rejected = rejected_value(fit)
    if not rejected:
        return None
    held = fit.plant_values[rejected.name]
    remedy = "Correct it, or list it in study.fit with the others"
    if kind_of(rejected.name) == BIAS:
        if doubt_of_tail(fit):  # A bias would only stand in for it.
            return None
        remedy = "Subtract that from the readings, or fit it within a range in study.bounds"
    return (
        f"{rejected.name} is held at {held:.4g}, but the readings call for a"
        f" {'higher' if rejected.value > held else 'lower'} value, of about {rejected.value:.3g}."
        f" {remedy}"
    )


def _wrong_cultures(fit: LogFit, is_in_doubt: bool) -> str | None:
    odd = odd_cultures(fit)
    if not odd or not (is_in_doubt or odd.is_clear):
        return None
    names = first_few_and_count(list(compress(fit.source.logs, odd.is_odd)), _MOST_NAMED)
    is_one = odd.is_odd.sum() == 1
    opening = f"culture {names} does not fit" if is_one else f"the cultures {names} do not fit"
    them = "it" if is_one else "them"
    if has_peers(fit, odd.is_odd)[odd.is_odd].any():
        return f"{opening}: {odd.evidence}. Check {them}, or leave {them} out with log.ignore"
    return (
        f"{opening}: {odd.evidence}. Fewer than two others were dosed alike, so the cause may also"
        " be the model's response to such doses"
    )
