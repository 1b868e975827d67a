"""Tests a fit on readings that it has not seen."""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.fit import LogFit, refit
from t4exp.fitting.logs.mixed_model import Prediction
from t4exp.fitting.logs.sensor import outliers_of, root_mean_square
from t4exp.fitting.logs.source import Source
from t4exp.fitting.logs.trust import Validation, validate
from t4exp.fitting.readings import Readings
from t4exp.lab.log import LabLog
from t4exp.progress import stage
from t4exp.settings import Mask

MIN_TIMES = 8  # with readings, that a fit needs


class Holdout(NamedTuple):
    """Each array has an entry for each reading of all the cultures."""

    readings: Readings
    prediction: Prediction
    is_held_out: Mask
    is_outlier: Mask
    validation: Validation
    nominal_rmse: float  # of the plant as it was given, on the held-out readings


@stage("hold-out")
def holdout_of(fit: LogFit, whole: Source, share: float) -> Holdout:
    """Predict the cultures of `whole` that the fit has not seen, or else the last share of each."""
    problem = whole.problem(fit.problem.parameters)
    readings = problem.readings
    is_new = np.array([name not in fit.source.logs for name in whole.logs])
    is_held_out = _held_out(list(whole.logs.values()), is_new, share)
    is_outlier = np.zeros(len(readings), bool)
    is_outlier[~is_new[readings.series]] = fit.is_outlier
    is_known = ~is_held_out & ~is_outlier

    tested = fit
    if not is_new.any():
        tested = refit(fit, is_known)
        problem = tested.problem
    prediction = tested.mixed.predict(problem, is_known, bool(is_new.any()))
    is_far = outliers_of(readings, prediction.mean, fit.prior_noise_sd)
    is_outlier |= is_new[readings.series] & is_far

    is_tested = is_held_out & ~is_outlier
    validation = validate(readings, tested.mixed.noise, prediction, is_tested)
    given = [whole.given.get(row.name, row.start) for row in problem.parameters]
    nominal_residuals = readings.residuals(problem.expected_at(np.array(given)).mean)
    nominal_rmse = root_mean_square(nominal_residuals[is_tested])
    return Holdout(readings, prediction, is_held_out, is_outlier, validation, nominal_rmse)


def _held_out(logs: list[LabLog], is_new: Mask, share: float) -> Mask:
    """All but the first reading of the new cultures; or else the last part of every one."""
    if is_new.any():
        pairs = zip(logs, is_new, strict=True)
        return np.concatenate([new & (log.reading_at > log.reading_at[0]) for log, new in pairs])
    parts = []
    for log in logs:
        times = np.unique(log.reading_at)
        parts.append(log.reading_at >= times[-max(1, round(share * len(times)))])
    is_held_out = np.concatenate(parts)
    if (~is_held_out).sum() < MIN_TIMES // 2:  # Each culture was read only once or twice.
        return np.arange(len(is_held_out)) % 4 == 3
    return is_held_out
