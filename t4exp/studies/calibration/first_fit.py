"""Fits a plate's plant before study=advise, where the given one is far from the readings."""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.holdout import MIN_TIMES
from t4exp.fitting.logs.names import NOISE_CV, NOISE_SD
from t4exp.fitting.logs.source import LogPriors, Stages
from t4exp.fitting.parameters import Choices, Parameter
from t4exp.fitting.readings import Readings, root_mean_square
from t4exp.settings import Array, Columns
from t4exp.studies.base import Job
from t4exp.studies.calibrate import Calibrate
from t4exp.studies.calibration.configs import config_files, with_fitted
from t4exp.studies.calibration.quick_fit import quick_fit
from t4exp.studies.calibration.source import source_of

_FEWEST_CULTURES = 6
_FAR_SHARE = 0.25  # of the readings' range, by which the given plant misses them
_DEAD_SHARE = 0.25  # of the wells, which are no reason for a fit


class FirstFit(NamedTuple):
    """The job with the fitted plant, and what to say and to store of that."""

    job: Job
    text: str
    caution: str
    files: dict[str, str | Columns]


def needs_fit(job: Job) -> bool:
    """Return whether the log is a plate's, and its plant is unfitted and far from the readings."""
    logs = [log for log in job.logs.cultures.values() if len(log.readings) >= MIN_TIMES]
    is_fitted = job.config["plant"]["name"] == "fitted" or job.experiment.assumed.fitted
    if is_fitted or len(logs) < _FEWEST_CULTURES or not job.experiment.plant.nominal:
        return False
    if not any((abs(log.amplitudes[:-1]) > 0).any() for log in logs):
        return False
    source = source_of(job, Choices(), LogPriors(1.0, 1.0, 1.0), Stages()).sample
    given = source.given | {NOISE_SD: 1.0, NOISE_CV: 0.0}
    problem = source.problem([Parameter(name, start) for name, start in given.items()])
    return _is_far(problem.readings, problem.start_mean)


def _is_far(readings: Readings, mean: Array) -> bool:
    """From the plate as a whole, and from more of the wells that move than may be dead.

    One well alone counts only if no other moves, and it outruns the model, as no dead one does.
    """
    (size,) = readings.sizes
    residuals = readings.residuals(mean)
    if not np.isfinite(residuals).all():
        return True
    if root_mean_square(residuals) <= _FAR_SHARE * size:
        return False
    misses = np.array([root_mean_square(residuals[part]) for part in readings.of_series])
    ranges = np.array(
        [np.ptp([readings.measured[part], mean[part]]) for part in readings.of_series]
    )
    moves = ranges > _FAR_SHARE * size
    is_missed = moves & (misses > _FAR_SHARE * np.minimum(ranges, size))
    if is_missed.sum() == 1:
        well = readings.of_series[is_missed.argmax()]
        outruns_model = np.ptp(readings.measured[well]) > np.ptp(mean[well])
        return bool(outruns_model and moves.sum() == 1)
    return bool(is_missed.sum() > _DEAD_SHARE * moves.sum())


def first_fit(job: Job) -> FirstFit:
    """Fit as study=calibrate does by default, with no held-out test and no profiles."""
    calibrate = Calibrate.of(job)
    source = source_of(job, Choices(), calibrate.priors, calibrate.stages)
    fit, groups, doubt = quick_fit(job, source)
    (rmse,) = fit.problem.readings.rmse(fit.as_plant(fit.problem).start_mean, ~fit.is_outlier)
    text = (
        f"The plant was fitted to this log first, to an RMSE of {rmse:.3g}. To save that time, add"
        " plant=DIR/plant.yaml uncertainty=DIR/uncertainty.yaml, where DIR is the folder of these"
        " results. study=calibrate tests the fit, and study.fit_first=false leaves it out."
    )
    caution = f"The fit behind this advice is not trusted: {doubt}." if doubt else ""
    return FirstFit(with_fitted(job, groups), text, caution, config_files(groups))
