"""The final fit moves only the few values that the readings can tell apart.

Each stands in for the others that act like it. Several cultures share one fit, around which each
has values of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from t4exp.analysis.calibration.descent import Descent, descend
from t4exp.analysis.calibration.noise import Noise, noise_of, scores_of, wild_readings
from t4exp.analysis.calibration.search import Guess, Prior, descent_from, search
from t4exp.analysis.calibration.trial import BIAS, INPUT_SCALE, OUTPUT_SCALE, TREND, Trial
from t4exp.settings import Array, Mask
from t4exp.world.steady import starting_state

INTERVAL = 0.9
_LEAST_INFORMATION = 0.7  # the effect of one prior deviation that nothing else explains, in noises
_LEAST_EVIDENCE, _LEAST_TREND_EVIDENCE = 2.0, 2.8  # in standard errors
_SLOW_MISSES = 5.0  # the repetition beyond which misses are the model's
_SAME_UNITS = np.log(2)
_SPREAD_PRIOR, _START_SPREAD = 0.05, 0.2  # of a logarithm; each weighs as much as one culture
_SPREAD_ROUNDS = 40


@dataclass(frozen=True)
class Fit:
    unknowns: Array
    free: list[int]  # the fitted unknowns
    covariance: Array  # of those
    spread: Array  # their covariance between cultures
    start_spread: Array  # the variance that a new culture has besides, in what sets its first level
    noise: Noise
    likenesses: dict[int, list[int]]  # for each value that was not fitted, those that imitate it
    wild: Mask  # the readings that were left out
    guess: Guess

    @property
    def reach(self) -> float:
        """Standard deviations to each end of an interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self.noise.freedom, 0.5 + INTERVAL / 2))

    def predict(self, trial: Trial, known: Mask, is_new: bool = False) -> "Prediction":
        """Every reading, from those of the same culture that are `known`."""
        (expected,), (slopes,) = trial.linearised(self.unknowns[None], self.free)
        spread = self.spread + is_new * np.diag(self.start_spread)
        weights = known * (trial.bounds == 0) / self.noise.at(expected - self.unknowns[BIAS]) ** 2
        roots = np.zeros_like(slopes)
        for part in trial.parts:
            own = slopes[part]
            weighted = slopes[part].T * weights[part] / (1 if is_new else self.noise.repetition)
            learnt = np.linalg.solve(
                np.eye(len(spread)) + spread @ weighted @ own,
                np.hstack([spread, np.eye(len(spread))]),
            )
            left, kept = np.hsplit(learnt, 2)
            expected[part] += own @ left @ weighted @ (trial.values[part] - expected[part])
            values, vectors = np.linalg.eigh((left + left.T) / 2 + kept @ self.covariance @ kept.T)
            roots[part] = own @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        sd = self.noise.at(expected - self.unknowns[BIAS])
        return Prediction(expected, self.reach * np.sqrt((roots**2).sum(axis=1) + sd**2), sd, roots)


@dataclass(frozen=True)
class Prediction:
    expected: Array
    reach: Array  # to each end of the interval
    noise_sd: Array
    roots: Array  # within a culture, roots @ roots.T is the covariance of the model's error


def calibrate(trial: Trial, prior: Prior, main: tuple[str, ...]) -> Fit:
    guess, unknowns = search(trial, prior)
    prior_sd = prior.noise_sd * guess.level
    wild = wild_readings(trial, trial.expected(unknowns[None])[0], prior_sd)
    trial, first = trial.only(~wild), descent_from(guess, unknowns, prior)
    unknowns, noise = _with_noise(trial, first, prior_sd, rounds=2)

    active = np.flatnonzero(guess.sd).tolist()
    (expected,), (some,) = trial.linearised(unknowns[None], active, central=True)
    slopes = np.zeros((len(expected), len(unknowns)))
    misses, steepness = scores_of(trial, expected, noise.at(expected - unknowns[BIAS]))
    slopes[:, active] = some * steepness[:, None]
    # A value whose nominal size says little stays where the first fit left it, as does a unit.
    centre = np.where(guess.is_wide, unknowns, 0.0)
    for unit in (OUTPUT_SCALE, INPUT_SCALE):
        centre[unit] = (
            unknowns[unit] if abs(unknowns[unit]) > _SAME_UNITS or guess.is_wide.any() else 0.0
        )
    signal = (slopes @ (unknowns - centre) - misses) / np.sqrt(noise.repetition)
    free = _identifiable(
        trial, slopes * guess.sd, signal, guess, main, _trend_evidence(trial, noise)
    )
    mimics = np.linalg.lstsq(slopes[:, free] * guess.sd[free], slopes)[0] * guess.sd[free, None]
    root = np.zeros((len(unknowns), len(free)))
    root[free] = np.linalg.cholesky((mimics * guess.sd**2) @ mimics.T)
    scores = np.linalg.solve(root[free], mimics @ (unknowns - centre))
    unknowns, noise = _with_noise(
        trial, Descent(centre, root, scores, first.least_sd), prior_sd, rounds=2, noise=noise
    )

    sizes, likenesses = np.linalg.norm(slopes, axis=0), {}
    for index in set(range(len(unknowns) + OUTPUT_SCALE)) - set(free):
        parts = np.abs(mimics[:, index]) * sizes[free]
        is_felt = sizes[index] * guess.sd[index] > 1
        likenesses[index] = [
            i for i, part in zip(free, parts, strict=True) if is_felt and part > 0.3 * parts.max()
        ]
    starting = _sets_the_start(trial, unknowns)[free]
    own = (starting | np.isin(free, [trial.names.index(name) for name in main])) * (
        len(trial.logs) > 1
    )
    covariance, spread, noise = _between_cultures(
        trial, unknowns, free, root[free], own, noise, prior_sd
    )
    return Fit(
        unknowns,
        free,
        covariance,
        spread,
        starting * _START_SPREAD**2,
        noise,
        likenesses,
        wild,
        guess,
    )


def likelier_start(trial: Trial, fit: Fit, prior: Prior) -> float | None:
    """The amplitude under which the cultures seem to have settled before the log, if they do."""
    trial = trial.only(~fit.wild)
    trial = replace(trial, logs=[log for log in trial.logs if len(log.readings)][:6])
    plant = trial.simulator.plant
    first = {float(np.nan_to_num(log.amplitudes[0])) for log in trial.logs}
    if plant.start_amplitude is not None or trial.hours.min() > trial.hours.max() / 8:
        return None
    amplitudes = dict.fromkeys([None, 0.0, *(first if len(first) == 1 else [])])
    if fit.start_spread.any():  # The fit has found the first level itself, whatever it is.
        del amplitudes[0.0]
    evidence = {}
    for amplitude in amplitudes:
        started = replace(
            trial.simulator, plant=plant.model_copy(update={"start_amplitude": amplitude})
        )
        descent = descent_from(fit.guess, fit.unknowns, prior)
        descent.sd = fit.noise.at(trial.values - fit.unknowns[BIAS])
        descend(replace(trial, simulator=started), [descent], 10)
        evidence[amplitude] = descent.evidence
    best = min(evidence, key=lambda amplitude: evidence[amplitude])
    # A plant that starts at rest anyway, or has a value for its start, gains little from either.
    margin = 2.5 if plant.known_traits() else 10.0 * fit.noise.repetition
    return best if evidence[best] < evidence[None] - margin else None


def _trend_evidence(trial: Trial, noise: Noise) -> float:
    """A trend would soak up any slow error of the model, so there it must halve the scatter."""
    halving = (
        np.sqrt(3 * len(trial.values) / noise.repetition)
        if noise.repetition > _SLOW_MISSES
        else 0.0
    )
    return max(_LEAST_TREND_EVIDENCE, float(halving))


def _identifiable(
    trial: Trial,
    effects: Array,
    signal: Array,
    guess: Guess,
    main: tuple[str, ...],
    least_for_trend: float,
) -> list[int]:
    """Take each value whose effect those already taken cannot imitate.

    Beyond the main ones, the readings must also call for it: `signal` is what they show, in noises.
    """
    plant, count = trial.simulator.plant, len(trial.names)
    bias, trend = count + BIAS, count + TREND
    leading = [*[bias] * (plant.known_traits() is not None), *map(trial.names.index, main)]
    wide = np.flatnonzero(guess.is_wide).tolist()
    order = [
        *leading,
        *wide,
        trend,
        *map(trial.names.index, plant.exponents),
        *range(count + OUTPUT_SCALE),
        bias,
    ]
    chosen: list[int] = []
    for index in dict.fromkeys(order):
        basis, own = effects[:, chosen], effects[:, index]
        unexplained = own - basis @ np.linalg.lstsq(basis, own)[0]
        information = np.linalg.norm(unexplained)
        least = least_for_trend if index == trend else _LEAST_EVIDENCE
        called_for = index in (*leading, *wide) or abs(unexplained @ signal) > least * information
        if own.any() and (not chosen or (information > _LEAST_INFORMATION and called_for)):
            chosen.append(index)
    return chosen


def _with_noise(
    trial: Trial, start: Descent, prior_sd: float, rounds: int, noise: Noise | None = None
) -> tuple[Array, Noise]:
    """Alternate between the unknowns and the noise."""
    used, descent = min(len(start.scores), 5), start
    expected = trial.expected(start.unknowns[None])[0]
    noise = noise or noise_of(
        trial, expected - trial.values, expected - start.unknowns[BIAS], used, prior_sd
    )
    for _ in range(rounds):
        sd = noise.at(expected - descent.unknowns[BIAS])
        if noise.repetition > 1:  # These misses are the model's, not the sensor's: all weigh alike.
            sd = np.full_like(sd, np.sqrt(noise.repetition * np.mean(sd**2)))
        if noise.repetition > _SLOW_MISSES:
            # At hour 0 the model has had no time to stray. That reading weighs as much as all the
            # others, or the start would move to soak up later misses.
            sd[trial.hours == 0] /= np.sqrt(len(sd) / len(trial.logs))
        descent = Descent(start.centre, start.root, descent.scores, start.least_sd, sd)
        descend(trial, [descent], 20)
        expected = descent.expected
        noise = noise_of(
            trial, expected - trial.values, expected - descent.unknowns[BIAS], used, prior_sd
        )
    return descent.unknowns, noise


def _sets_the_start(trial: Trial, unknowns: Array) -> Mask:
    count = len(unknowns) + OUTPUT_SCALE
    cultures = trial.simulator.plant.scaled_cultures(
        unknowns[:count] + 0.01 * np.eye(count + 1, count)
    )
    levels = trial.simulator.output(cultures, starting_state(trial.simulator, cultures))
    is_fixed = trial.simulator.plant.start_amplitude is None
    return np.append((levels[:-1] != levels[-1]) & is_fixed, [False] * -OUTPUT_SCALE)


def _between_cultures(
    trial: Trial,
    unknowns: Array,
    free: list[int],
    prior_root: Array,
    own: Mask,
    noise: Noise,
    prior_sd: float,
) -> tuple[Array, Array, Noise]:
    """The fit's covariance, the cultures' spread in the values marked `own`, and the noise left.

    It is a linear mixed model around the shared fit, solved by expectation and maximisation.
    """
    (expected,), (slopes,) = trial.linearised(unknowns[None], free)
    level, prior = expected - unknowns[BIAS], np.diag(own * _SPREAD_PRIOR**2)
    spread, identity = 4 * prior, np.eye(len(free))
    for _ in range(_SPREAD_ROUNDS if own.any() else 1):
        misses, steepness = scores_of(trial, expected, noise.at(level))
        scaled = slopes * steepness[:, None]
        informations = (
            np.array([scaled[part].T @ scaled[part] for part in trial.parts]) / noise.repetition
        )
        pulls = (
            np.array([-scaled[part].T @ misses[part] for part in trial.parts]) / noise.repetition
        )
        left = np.linalg.solve(identity + spread @ informations, spread[None])
        effects = (left @ pulls[..., None])[..., 0]
        spread = (effects.T @ effects + left.sum(axis=0) + prior) / len(effects)
        shared = (informations - informations @ left @ informations).sum(axis=0)
        covariance = prior_root @ np.linalg.solve(
            identity + prior_root.T @ shared @ prior_root, prior_root.T
        )
        used = np.trace(covariance @ shared) + np.trace(left @ informations, axis1=1, axis2=2).sum()
        explained = (slopes * effects[trial.cultures]).sum(axis=1)
        noise = noise_of(
            trial, expected + explained - trial.values, level + explained, used, prior_sd
        )
    return (covariance + covariance.T) / 2, (spread + spread.T) / 2 * np.outer(own, own), noise
