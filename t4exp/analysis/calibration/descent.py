"""Levenberg-Marquardt from several starts at once, so that they share each batch of rollouts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from t4exp.analysis.calibration.noise import scores_of
from t4exp.analysis.calibration.trial import BIAS, Trial
from t4exp.settings import Array

_TAIL = 4.0  # the degrees of freedom of the robust loss
_LARGEST_STEP = 1.0  # of a logarithm
_ENOUGH = 2e-4  # the fall in cost for each reading at which a descent ends


@dataclass(eq=False)
class Descent:
    """The unknowns are centre + root @ scores, and the scores' prior is standard normal.

    With no `sd`, the noise is found along the way and wild readings count for little.
    """

    centre: Array
    root: Array
    scores: Array
    least_sd: float
    sd: Array | None = None
    is_done: bool = False
    evidence: float = np.inf  # minus twice the logarithm of the readings' probability
    expected: Array = field(init=False)
    _slopes: Array | None = None
    _damping: float = 1e-3
    _tried: Array | None = None

    @property
    def unknowns(self) -> Array:
        return np.asarray(self.centre + self.root @ self.scores)

    def proposal(self) -> Array:
        return np.asarray(
            self.centre + self.root @ (self.scores if self._tried is None else self._tried)
        )

    def receive(self, trial: Trial, expected: Array, slopes: Array) -> None:
        """`slopes` are by the scores."""
        is_valid = bool(np.isfinite(expected).all() and np.isfinite(slopes).all())
        if self._tried is None:
            self.expected, self._slopes, self.is_done = expected, slopes, not is_valid
            if not is_valid:
                return
        else:
            sd = self._sd(trial)
            before = self._cost(trial, self.expected, self.scores, sd)
            fall = before - self._cost(trial, expected, self._tried, sd) if is_valid else -np.inf
            if fall > 0:
                self.scores, self.expected, self._slopes = self._tried, expected, slopes
            small = abs(fall) < _ENOUGH * len(expected) and self._damping < 1e-4
            self._damping *= 0.1 if fall > 0 else 8.0
            self.is_done = small or self._damping > 1e3
        self._aim(trial)

    def _aim(self, trial: Trial) -> None:
        assert self._slopes is not None
        sd = self._sd(trial)
        misses, steepness = scores_of(trial, self.expected, sd)
        weights = (_TAIL + 1) / (_TAIL + misses**2) if self.sd is None else np.ones_like(misses)
        slopes = self._slopes * steepness[:, None]
        curvature = (slopes.T * weights) @ slopes + np.eye(len(self.scores))
        gradient = slopes.T @ (weights * misses) + self.scores
        step = -np.linalg.solve(curvature + self._damping * np.diag(np.diag(curvature)), gradient)
        self._tried = self.scores + step / max(
            1.0, np.abs(self.root @ step)[:BIAS].max() / _LARGEST_STEP
        )
        cost = self._cost(trial, self.expected, self.scores, sd)
        self.evidence = float(cost + 2 * np.log(sd).sum() + np.linalg.slogdet(curvature)[1])

    def _sd(self, trial: Trial) -> Array:
        if self.sd is not None:
            return self.sd
        misses = np.abs(self.expected - trial.values)[trial.bounds == 0]
        return np.full(len(trial.values), max(np.percentile(misses, 68), self.least_sd))

    def _cost(self, trial: Trial, expected: Array, scores: Array, sd: Array) -> float:
        squares = scores_of(trial, expected, sd)[0] ** 2
        losses = (_TAIL + 1) * np.log1p(squares / _TAIL) if self.sd is None else squares
        return float(losses.sum() + scores @ scores)


def descend(trial: Trial, descents: Sequence[Descent], iterations: int) -> None:
    free = np.flatnonzero(
        np.any([descent.root.any(axis=1) for descent in descents], axis=0)
    ).tolist()
    for _ in range(iterations):
        if not (going := [descent for descent in descents if not descent.is_done]):
            return
        found = trial.linearised(np.array([descent.proposal() for descent in going]), free)
        for descent, expected, slopes in zip(going, *found, strict=True):
            descent.receive(trial, expected, slopes @ descent.root[free])
