"""The first fit: from several guesses that the data suggest, it moves every value."""

from dataclasses import dataclass, replace

import numpy as np

from t4exp.analysis.calibration.descent import Descent, descend
from t4exp.analysis.calibration.trial import BIAS, INPUT_SCALE, OUTPUT_SCALE, TREND, Trial
from t4exp.errors import SolverError
from t4exp.settings import Array, Mask

WIDE_LOG_SD = 1.5
_FLAT_LOG_SD = 3.0
_EXPONENT_LOG_SD = 0.5
_TREND_SD_PER_H = 0.01
_PAPER_SPAN, _PAPER_AMPLITUDE, _PAPER_AMPLITUDE_MAX = 40.0, 0.025, 0.1
_OTHER_UNITS = np.log(3)
_CULTURES = 6
_STARTS, _REFINED_STARTS, _FINISHED_STARTS = 96, 3, 2


@dataclass(frozen=True)
class Prior:
    """The bias and the noise are in the paper's a.u., and are carried to the scale of the data."""

    log_sd: float
    bias_sd: float
    noise_sd: float


@dataclass(frozen=True)
class Guess:
    centre: Array
    sd: Array
    is_wide: Mask  # the values whose nominal size says little
    level: float  # what one of the paper's a.u. is in these readings


def search(trial: Trial, prior: Prior) -> tuple[Guess, Array]:
    """The best guess, and the unknowns that were found from it."""
    read = [log for log in trial.logs if len(log.readings)]
    ranked = sorted(read, key=lambda log: log.readings.mean())
    few = replace(
        trial,
        logs=[
            ranked[i]
            for i in np.unique(np.linspace(0, len(ranked) - 1, _CULTURES).round().astype(int))
        ],
    )
    guesses = {
        descent: guess for guess in _guesses(few, prior) for descent in _starts(few, guess, prior)
    }
    descend(few, list(guesses), 8)
    best = sorted(guesses, key=lambda descent: descent.evidence)[:_FINISHED_STARTS]
    descend(few, best, 40)
    found = min(best, key=lambda descent: descent.evidence)
    if not np.isfinite(found.evidence):
        raise SolverError(
            "the plant cannot be simulated along this log; check its values and time unit"
        )
    return guesses[found], found.unknowns


def descent_from(guess: Guess, unknowns: Array, prior: Prior) -> Descent:
    free = guess.sd > 0
    scores = (unknowns - guess.centre)[free] / guess.sd[free]
    return Descent(
        guess.centre, np.diag(guess.sd)[:, free], scores, 0.05 * prior.noise_sd * guess.level
    )


def _guesses(trial: Trial, prior: Prior) -> list[Guess]:
    plant, actuator = trial.simulator.plant, trial.simulator.actuator
    nominal, is_known = plant.nominal, plant.known_traits() is not None
    duration_h, guesses = trial.hours.max(), []
    for values in [{}, *plant.values_for(duration_h)]:
        centre, is_wide = np.zeros(len(trial.names)), np.zeros(len(trial.names), bool)
        is_wide[:OUTPUT_SCALE] = [name in values or not is_known for name in nominal]
        centre[:OUTPUT_SCALE] = [
            np.log(values[n] / x) if n in values and x else 0 for n, x in nominal.items()
        ]
        sd = np.where(is_wide, WIDE_LOG_SD, prior.log_sd)
        sd[:OUTPUT_SCALE] *= [bool(x) for x in nominal.values()]
        sd[[trial.names.index(name) for name in plant.exponents]] = (
            prior.log_sd if is_known else _EXPONENT_LOG_SD
        )
        sd[[OUTPUT_SCALE, INPUT_SCALE]], sd[TREND] = 0.0, min(_TREND_SD_PER_H, 1 / duration_h)
        # An actuator with a quite other range than the paper's means other units of amplitude.
        if (
            is_known
            and abs(np.log(actuator.amplitude_max / plant.input_scale / _PAPER_AMPLITUDE_MAX))
            > _OTHER_UNITS
        ):
            top = (
                max(np.nanmax(log.amplitudes, initial=0) for log in trial.logs)
                or actuator.amplitude_max
            )
            centre[INPUT_SCALE] = np.log(top / plant.input_scale / _PAPER_AMPLITUDE)
            sd[INPUT_SCALE] = WIDE_LOG_SD

        sizes = np.percentile(np.abs([trial.values, trial.expected(centre[None])[0]]), 80, axis=1)
        ratio = float(sizes[0] / sizes[1]) if sizes.min() > 0 else 1.0
        level = ratio * plant.output_scale if is_known and not values else trial.size / _PAPER_SPAN
        sd[BIAS] = prior.bias_sd * level
        if plant.has_own_units:
            guesses.append(Guess(centre.copy(), sd.copy(), is_wide, level))
        if not plant.has_own_units or abs(np.log(ratio)) > _OTHER_UNITS:
            centre[OUTPUT_SCALE], sd[OUTPUT_SCALE] = np.log(ratio), _FLAT_LOG_SD
            guesses.append(Guess(centre, sd, is_wide, level))
    return guesses


def _starts(trial: Trial, guess: Guess, prior: Prior) -> list[Descent]:
    """The centre, and the random points that fit best once each has its best scale."""
    points = np.random.default_rng(0).standard_normal((_STARTS, len(guess.sd))) * guess.sd * 0.7
    points[0], points[:, [OUTPUT_SCALE, BIAS, TREND]] = 0, 0
    points += guess.centre
    expected = trial.expected(points)
    if guess.sd[OUTPUT_SCALE]:
        with np.errstate(all="ignore"):
            factors = np.percentile(np.abs(trial.values), 80) / np.percentile(
                np.abs(expected), 80, axis=1
            )
        factors = np.where(np.isfinite(factors) & (factors > 0), factors, 1.0)
        points[:, OUTPUT_SCALE] += np.log(factors)
        expected *= factors[:, None]
    misfit = np.nan_to_num(np.abs(expected - trial.values).sum(axis=1), nan=np.inf)
    chosen = dict.fromkeys([0, *np.argsort(misfit)])
    return [descent_from(guess, points[index], prior) for index in list(chosen)[:_REFINED_STARTS]]
