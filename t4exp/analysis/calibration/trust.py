"""Whether a fit predicts what it has not seen, and if not, the likely cause."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from t4exp.analysis.calibration.fit import INTERVAL, Fit, Prediction
from t4exp.analysis.calibration.trial import Trial
from t4exp.settings import Array, Mask

_CHANCE = 0.005  # with which a good fit may fail each test
_ONE_SIDED_SD = 3.0
_FELT = 0.5  # of an interval's reach: a smaller shift leaves the intervals about right
_FAIR_COVERAGE = 0.75
_NEGLIGIBLE, _POOR, _SYSTEMATIC = 0.003, 0.2, 0.06  # misses, over the range of the readings
_WILD_SHARE = 0.1


@dataclass(frozen=True)
class Score:
    rmse: float
    coverage: float
    doubt: str | None


def misses_of(trial: Trial, expected: Array) -> Array:
    """A bound is missed only from its wrong side."""
    misses = trial.values - expected
    return np.where(trial.bounds * misses < 0, 0.0, misses)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def score(trial: Trial, fit: Fit, prediction: Prediction, held_out: Mask) -> Score:
    misses = misses_of(trial, prediction.expected)
    inside, count = int((np.abs(misses) <= prediction.reach)[held_out].sum()), int(held_out.sum())
    found = Score(rms(misses[held_out]), inside / max(count, 1), None)
    if not count:
        return Score(np.nan, np.nan, "no held-out reading is left to test it on")
    variance = fit.noise.repetition * (prediction.noise_sd[held_out] ** 2).sum()
    sums = np.array([prediction.roots[part][held_out[part]].sum(axis=0) for part in trial.parts])
    variance += (sums**2).sum()
    mean = misses[held_out].mean()
    is_one_sided = abs(mean) * count > _ONE_SIDED_SD * np.sqrt(variance)
    is_one_sided &= abs(mean) > _FELT * prediction.reach[held_out].mean()
    is_uncovered = found.coverage < _FAIR_COVERAGE and bdtr(inside, count, INTERVAL) < _CHANCE
    if found.rmse < _NEGLIGIBLE * trial.size or not (
        is_one_sided or is_uncovered or found.rmse > 1.5 * _POOR * trial.size
    ):
        return found
    side = "above" if mean > 0 else "below"
    if is_one_sided or abs(mean) > 0.7 * found.rmse:
        doubt = (
            f"the held-out readings lie {side} its predictions, by {abs(mean):.3g} on average. The"
            " likely cause is a culture or a sensor that changed, or cultures that differ"
        )
    else:
        doubt = (
            f"it misses the held-out readings by {found.rmse:.3g}, and"
            f" {100 * found.coverage:.0f}% lie"
            " within their intervals. The likely cause is something that the model lacks, or a log"
            " that is too short"
        )
    return Score(found.rmse, found.coverage, doubt)


def doubt_of_fit(trial: Trial, fit: Fit, expected: Array) -> str | None:
    """From the readings that were fitted."""
    scatter = rms(misses_of(trial, expected)[~fit.wild])
    if fit.wild.mean() > _WILD_SHARE:
        return f"{fit.wild.sum()} of the readings are wild. The likely cause is a faulty sensor"
    if scatter > trial.size * (_POOR if fit.noise.repetition == 1 else _SYSTEMATIC):
        return (
            f"it leaves a scatter of {scatter:.3g} in readings that span"
            f" {trial.size:.3g}. The likely"
            " cause is a response that this plant cannot make, wrong times or amplitudes, or"
            " unmarked changes of medium"
        )
    return None
