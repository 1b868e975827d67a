"""Fit the plant, the sensor bias and the noise to readings, with the nominal values as priors.

A first fit moves every value. It shows which few the readings can tell apart; the final fit moves
only those, and each stands in for the others that act like it.
"""

from dataclasses import dataclass

import numpy as np

from t4exp.analysis.sensitivity import OpenLoopTrial
from t4exp.model.plant import PARAMETERS
from t4exp.settings import Array, Indices, Mask

INTERVAL = 0.9
# Where values act alike, the first is fitted: gain, scale, delay and basal level, then the shapes.
_MAIN = ("alpha", "gamma_ext", "a", "c")
_ORDER = [PARAMETERS.index(name) for name in dict.fromkeys([*_MAIN, "n", "h", *PARAMETERS])]
_BIAS = len(PARAMETERS)  # The unknowns are the logarithms of PARAMETERS' factors, then the bias.
_LEAST_INFORMATION = 0.7  # the effect of one prior deviation that nothing else explains, in noises
_LEAST_EVIDENCE = 2.0  # in standard errors
_NOISE_PRIOR_READINGS = 2
_WILD_SD = 6.0
_STARTS, _REFINED_STARTS = 256, 3
_LARGEST_LOG = 4.0


@dataclass(frozen=True)
class Prior:
    log_sd: float
    bias_sd: float
    noise_sd: float

    @property
    def sd(self) -> Array:
        return np.append(np.full(len(PARAMETERS), self.log_sd), self.bias_sd)


@dataclass(frozen=True)
class Readings:
    trial: OpenLoopTrial
    values: Array
    at: Indices  # into trial.times_s

    def only(self, chosen: Mask) -> "Readings":
        return Readings(self.trial, self.values[chosen], self.at[chosen])

    def expected(self, unknowns: Array) -> Array:
        """The readings for each row of unknowns."""
        logs = np.clip(unknowns[:, :_BIAS], -_LARGEST_LOG, _LARGEST_LOG)
        return self.trial.t4(logs)[:, self.at] + unknowns[:, _BIAS:]

    def slopes(self, unknowns: Array) -> Array:
        logs = np.clip(unknowns[:_BIAS], -_LARGEST_LOG, _LARGEST_LOG)
        return np.column_stack([self.trial.slopes(logs)[self.at], np.ones(len(self.at))])


@dataclass(frozen=True)
class Fit:
    unknowns: Array
    free: list[int]  # the fitted unknowns; the bias is last
    covariance: Array  # of those
    noise_sd: float
    freedom: float  # degrees of freedom of the noise estimate
    mimics: Array  # for each unknown, the change in the fitted ones that has the same effect
    slope_sizes: Array  # for each unknown, the norm of its effect on the readings
    influence: Array  # the same for one prior deviation, in noises
    wild: Mask  # the readings that were left out

    @property
    def names(self) -> list[str]:
        return [PARAMETERS[i] for i in self.free[:-1]]

    @property
    def reach(self) -> float:
        """Standard deviations to each end of an interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self.freedom, 0.5 + INTERVAL / 2))

    def predict(self, readings: Readings) -> tuple[Array, Array]:
        """The expected readings, and the half-widths of their prediction intervals."""
        slopes = readings.slopes(self.unknowns)[:, self.free]
        variance = ((slopes @ self.covariance) * slopes).sum(axis=1) + self.noise_sd**2
        return readings.expected(self.unknowns[None])[0], self.reach * np.sqrt(variance)


def calibrate(readings: Readings, prior: Prior) -> Fit:
    everything, wide = list(range(_BIAS + 1)), np.diag(prior.sd**2)
    starts = np.random.default_rng(0).standard_normal((_STARTS, _BIAS + 1)) * prior.sd
    starts[0] = 0
    misfit = np.abs(readings.expected(starts) - readings.values).sum(axis=1)
    tried = [
        _solve(readings, start, everything, wide, prior.noise_sd, robust=True)
        for start in starts[np.argsort(misfit)[:_REFINED_STARTS]]
    ]
    unknowns = min(tried, key=lambda found: found[1])[0]

    residuals = np.abs(readings.expected(unknowns[None])[0] - readings.values)
    wild = residuals > _WILD_SD * max(1.4826 * np.median(residuals), prior.noise_sd)
    readings = readings.only(~wild)
    unknowns, _, noise_sd, _ = _with_noise(readings, unknowns, everything, wide, prior)

    slopes = readings.slopes(unknowns)
    signal = slopes @ unknowns + readings.values - readings.expected(unknowns[None])[0]
    free = _identifiable(slopes * prior.sd / noise_sd, signal / noise_sd)
    mimics = np.linalg.lstsq(slopes[:, free], slopes)[0]
    start = np.zeros_like(unknowns)
    start[free] = mimics @ unknowns
    unknowns, covariance, noise_sd, freedom = _with_noise(
        readings, start, free, mimics @ wide @ mimics.T, prior
    )
    sizes = np.linalg.norm(slopes, axis=0)
    influence = sizes * prior.sd / noise_sd
    return Fit(unknowns, free, covariance, noise_sd, freedom, mimics.T, sizes, influence, wild)


def _identifiable(effects: Array, signal: Array) -> list[int]:
    """Take each value whose effect those already taken cannot imitate.

    Beyond the main four, the readings must also call for it: `signal` is what they show, in noises.
    """
    chosen = [_BIAS]
    for index in _ORDER:
        basis, own = effects[:, chosen], effects[:, index]
        unexplained = own - basis @ np.linalg.lstsq(basis, own)[0]
        information = np.linalg.norm(unexplained)
        called_for = abs(unexplained @ signal) > _LEAST_EVIDENCE * information
        if information > _LEAST_INFORMATION and (PARAMETERS[index] in _MAIN or called_for):
            chosen.insert(-1, index)
    return chosen


def _with_noise(
    readings: Readings, unknowns: Array, free: list[int], prior_covariance: Array, prior: Prior
) -> tuple[Array, Array, float, float]:
    """Alternate between the unknowns and the noise."""
    noise_sd = prior.noise_sd
    for _ in range(3):
        unknowns, _ = _solve(readings, unknowns, free, prior_covariance, noise_sd)
        slopes = readings.slopes(unknowns)[:, free]
        information = slopes.T @ slopes / noise_sd**2
        used = np.trace(np.linalg.solve(information + np.linalg.inv(prior_covariance), information))
        squares = np.sum((readings.expected(unknowns[None])[0] - readings.values) ** 2)
        freedom = len(readings.values) - used + _NOISE_PRIOR_READINGS
        noise_sd = np.sqrt((squares + _NOISE_PRIOR_READINGS * prior.noise_sd**2) / freedom)
    covariance = np.linalg.inv(slopes.T @ slopes / noise_sd**2 + np.linalg.inv(prior_covariance))
    return unknowns, (covariance + covariance.T) / 2, float(noise_sd), float(freedom)


def _solve(
    readings: Readings,
    start: Array,
    free: list[int],
    prior_covariance: Array,
    noise_sd: float,
    robust: bool = False,
) -> tuple[Array, float]:
    """The most probable unknowns and their cost. The search is in units of the prior."""
    from scipy.optimize import least_squares

    root = np.linalg.cholesky(prior_covariance)

    def unknowns_of(scores: Array) -> Array:
        unknowns = np.zeros_like(start)
        unknowns[free] = root @ scores
        return unknowns

    def residuals(scores: Array) -> Array:
        misses = readings.expected(unknowns_of(scores)[None])[0] - readings.values
        return np.append(misses / noise_sd, scores)

    def jacobian(scores: Array) -> Array:
        slopes = readings.slopes(unknowns_of(scores))[:, free] @ root
        return np.vstack([slopes / noise_sd, np.eye(len(free))])

    found = least_squares(
        residuals, np.linalg.solve(root, start[free]), jacobian, ftol=1e-5, max_nfev=60,
        loss="soft_l1" if robust else "linear", f_scale=3.0,
    )  # fmt: skip
    return unknowns_of(found.x), found.cost
