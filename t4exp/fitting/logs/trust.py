"""Whether a fit predicts what it has not seen, and if not, the likely cause."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.descent import descend
from t4exp.fitting.logs.fit import SIGNIFICANT_CHI2, LogFit
from t4exp.fitting.logs.mixed_model import Prediction
from t4exp.fitting.logs.score_test import score_tests_of
from t4exp.fitting.logs.sensor import Noise, root_mean_square
from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.readings import Readings
from t4exp.fitting.result import Fit
from t4exp.settings import Array, Mask

_CHANCE = 0.005  # with which a good fit may fail each test
_ONE_SIDED_SD = 3.0
_FELT = 0.5  # of an interval's half-width: a smaller shift leaves the intervals about right
_FAIR_COVERAGE = 0.75
_MOST_OUTLIERS = 0.1  # of the readings
_WRONGLY_HELD = 15.0  # χ² with one degree of freedom passes this once in 10,000 times.

# Residuals, as shares of the range of the readings.
_NEGLIGIBLE = 0.003
_POOR = 0.2
_POOR_IF_AUTOCORRELATED = 0.06
_POOR_WHEN_HELD_OUT = 0.3


class Validation(NamedTuple):
    """How well the held-out readings were predicted."""

    rmse: float
    coverage: float  # the share that lies within its interval
    doubt: str | None


def validate(readings: Readings, noise: Noise, predicted: Prediction, held_out: Mask) -> Validation:
    """Return how well a prediction does on readings that it has not seen."""
    count = int(held_out.sum())
    if not count:
        return Validation(math.nan, math.nan, "no held-out reading is left to test it on")
    residuals = readings.residuals(predicted.mean)[held_out]
    inside = int((np.abs(residuals) <= predicted.half_width[held_out]).sum())
    found = Validation(root_mean_square(residuals), inside / count, None)

    shift = residuals.mean()
    variance = noise.variance_inflation * (predicted.noise_sd[held_out] ** 2).sum()
    for part in readings.parts:
        variance += (predicted.roots[part][held_out[part]].sum(axis=0) ** 2).sum()
    is_one_sided = abs(shift) * count > _ONE_SIDED_SD * math.sqrt(variance)
    is_one_sided &= abs(shift) > _FELT * predicted.half_width[held_out].mean()
    is_uncovered = found.coverage < _FAIR_COVERAGE and bdtr(inside, count, INTERVAL) < _CHANCE
    is_poor = found.rmse > _POOR_WHEN_HELD_OUT * readings.size
    if found.rmse < _NEGLIGIBLE * readings.size or not (is_one_sided or is_uncovered or is_poor):
        return found

    if is_one_sided or abs(shift) > 0.7 * found.rmse:
        doubt = (
            f"the held-out readings lie {'above' if shift > 0 else 'below'} its predictions, by"
            f" {abs(shift):.3g} on average. The likely cause is a culture, a sensor or surroundings"
            " that changed, or cultures that differ"
        )
    else:
        doubt = (
            f"it misses the held-out readings by {found.rmse:.3g}, and {found.coverage:.0%} lie"
            " within their intervals. The likely cause is something that the model lacks, or a log"
            " that is too short"
        )
    return found._replace(doubt=doubt)


def doubt_of_logs(fit: LogFit, result: Fit, fitted_mean: Array) -> str | None:
    """Return why the fit is not to be trusted, from the readings that it has seen, or None."""
    readings = fit.problem.readings
    amplitude = _likelier_start(fit)
    if amplitude is not None:
        how = "already running" if amplitude else "at rest, with the medium not empty,"
        return (
            f"the culture seems to have been {how} at hour 0, which the fit takes for sensor bias."
            f" If so, set plant.start_amplitude={amplitude:g}"
        )
    cause = _declared_cause(fit, result)
    if cause:
        return cause
    if fit.is_outlier.mean() > _MOST_OUTLIERS:
        return f"{fit.is_outlier.sum()} readings are outliers. The likely cause is a faulty sensor"
    scatter = root_mean_square(readings.residuals(fitted_mean)[~fit.is_outlier])
    poor = _POOR if fit.mixed.noise.variance_inflation == 1 else _POOR_IF_AUTOCORRELATED
    if scatter > poor * readings.size:
        return (
            f"it leaves a scatter of {scatter:.3g} in readings that span {readings.size:.3g}."
            " The likely cause is a response that this plant cannot make, wrong times or"
            " amplitudes, or unmarked changes of medium"
        )
    return None


def _declared_cause(fit: LogFit, result: Fit) -> str | None:
    """A parameter that is held, or kept within bounds, against the readings."""
    for label in result.on_bounds:
        name = label.partition(" ")[0]
        if name in fit.source.choices.bounds and _pushes_on_bound(fit, name):
            return f"{label} rests on its bound, and the readings call for more. Widen study.bounds"
    significant = [test for test in fit.held if test.chi2 > _WRONGLY_HELD]
    if not significant:
        return None
    name, _, is_too_low, _ = max(significant, key=lambda test: test.chi2)
    return (
        f"{name} is held at {result.value_of(name):.4g}, but the readings call for a"
        f" {'higher' if is_too_low else 'lower'} value. Add it to study.fit, or correct it"
    )


def _pushes_on_bound(fit: LogFit, name: str) -> bool:
    if name in fit.source.choices.per_culture:
        return True
    unbounded = with_rows(fit.problem, [name], lower=-math.inf, upper=math.inf, is_fitted=False)
    return score_tests_of(unbounded, [name])[0].chi2 > SIGNIFICANT_CHI2


def _likelier_start(fit: LogFit) -> float | None:
    """The amplitude under which the cultures seem to have settled before the log, if they do."""
    source = fit.source.only(list(fit.source.logs)[:6])
    plant = source.simulator.plant
    hours = fit.problem.readings.times
    has_early_reading = hours.min() <= hours.max() / 8
    if plant.start_amplitude is not None or not has_early_reading or not fit.starts:
        return None
    if fit.mixed.sets_the_start.any():  # The fit has found the first level itself.
        return None
    first = {float(np.nan_to_num(log.amplitudes[0])) for log in source.logs.values()}
    amplitudes = dict.fromkeys([None, 0.0, *(first if len(first) == 1 else [])])

    costs = {}
    for amplitude in amplitudes:
        started = plant.model_copy(update={"start_amplitude": amplitude})
        simulator = replace(source.simulator, plant=started)
        problem = replace(source, simulator=simulator).problem(fit.problem.parameters)
        problem = problem.weighted(fit.problem.readings.weights[: len(problem.readings)] > 0)
        (descent,) = descend(problem, problem.coordinates.start[None], 15, fall=0.02)
        costs[amplitude] = descent.cost
    best = min(costs, key=lambda amplitude: costs[amplitude])
    # A plant that starts at rest anyway gains little from either.
    margin = 1.25 if plant.parameters_are_known else 5.0 * fit.mixed.noise.variance_inflation
    return best if costs[best] < costs[None] - margin else None
