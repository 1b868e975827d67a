"""Fits a nonlinear mixed model whose spread lies in given parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.fitting.logs.evidence import Evidence
from t4exp.fitting.logs.mixed_model import Linear, biases_in, linear_model
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.readings import Expected
from t4exp.settings import Array, Mask

_MOST_ROUNDS = 12
_SETTLED_FALL = 0.05  # of the cost, in a round
_STEP_SHARES = (1.0, 0.3, 0.1)
_LONGEST_STEP = 1.0  # of a coordinate
_DRAWS = 48
_LEAST_DRAWN_SD = 0.5  # of a coordinate


@dataclass(frozen=True)
class MixedFit:
    """A mixed model on its way."""

    source: Source
    prior_sd: Array
    linear: Linear
    spread: Array
    noise: Noise
    moves_shared: bool = True

    @property
    def differs(self) -> Mask:
        """The fitted names that have a spread."""
        return np.diag(self.spread) > 0

    def independent_evidence(self) -> Evidence:
        """Return it as if no residuals ran in streaks, which may be just the cultures' effects."""
        noise = self.noise._replace(variance_inflation=np.ones(len(self.noise.sd)))
        return self.linear.evidence(noise)

    def log_likelihood(self) -> float:
        """Return it with the effects summed out, by Laplace's method."""
        at_effects = -float(self._own_costs(self.linear.own_mean, self.linear.effects).sum())
        informations = self.independent_evidence().informations
        _, logarithms = np.linalg.slogdet(np.eye(len(self.spread)) + self.spread @ informations)
        return at_effects - logarithms.sum() / 2

    def settled(self, spread: Array) -> "MixedFit":
        """Find the shared values, the effects, the noise and the spread in its names, in turn."""
        mixed = replace(self, spread=spread)._restarted()._descended()
        again = mixed._restarted()
        return mixed if again is mixed else again._descended()

    def _descended(self) -> "MixedFit":
        mixed = self
        evidence = mixed.independent_evidence()
        for round_number in range(_MOST_ROUNDS):
            mixed, fall = mixed._stepped(evidence)
            mixed = replace(mixed, noise=mixed._noise(evidence))
            evidence = mixed.independent_evidence()
            mixed = replace(mixed, spread=evidence.likeliest_spread(mixed.differs))
            if round_number and fall < _SETTLED_FALL:
                return mixed
        return mixed

    def _restarted(self) -> "MixedFit":
        """Each culture at drawn effects if those suit it better, as a descent may be trapped."""
        problem = self.linear.problem
        coordinates = problem.coordinates
        sd = np.maximum(np.sqrt(np.diag(self.spread)), _LEAST_DRAWN_SD) * self.differs
        drawn = coordinates.start + sd * np.random.default_rng(0).normal(size=(_DRAWS, len(sd)))
        drawn = np.clip(drawn, coordinates.lower, coordinates.upper)
        means = problem.expected(coordinates.values_at(drawn)).mean
        tried = drawn - coordinates.start
        costs = np.array([self._own_costs(*own) for own in zip(means, tried[:, None], strict=True)])
        is_better = costs.min(axis=0) < self._own_costs(self.linear.own_mean, self.linear.effects)
        if not is_better.any():
            return self
        effects = np.where(is_better[:, None], tried[costs.argmin(axis=0)], self.linear.effects)
        return replace(self, linear=linear_model(self.source, problem, effects))

    def _gauss_newton_step(self, evidence: Evidence) -> tuple[Array, Array]:
        """The shift of the shared values, within their bounds; and the change of the effects."""
        coordinates = self.linear.problem.coordinates
        free_shift, _ = evidence.shared(self.spread)
        point = coordinates.start + free_shift * self.moves_shared
        shift = np.clip(point, coordinates.lower, coordinates.upper) - coordinates.start
        effects, _ = evidence.shifted(shift).effects(self.spread)
        return shift, effects * self.differs - self.linear.effects

    def _stepped(self, evidence: Evidence) -> tuple["MixedFit", float]:
        """One step of Gauss and Newton on, shortened until it lowers the cost; and by how much."""
        problem = self.linear.problem
        coordinates = problem.coordinates
        shift, change = self._gauss_newton_step(evidence)
        limit = min(1.0, _LONGEST_STEP / np.abs(shift).max(initial=1e-9))
        cost = self._cost(self.linear)
        for share in limit * np.array(_STEP_SHARES):
            moved = problem.starting_at(coordinates.values_at(coordinates.start + share * shift))
            effects = self.linear.effects + np.clip(share * change, -_LONGEST_STEP, _LONGEST_STEP)
            linear = linear_model(self.source, moved, effects)
            fall = cost - self._cost(linear)
            if fall > 0:
                return replace(self, linear=linear), fall
        return self, 0.0

    def _noise(self, evidence: Evidence) -> Noise:
        _, left = evidence.effects(self.spread)
        _, covariance = evidence.shared(self.spread)
        used = len(covariance) - np.trace(covariance @ evidence.prior_precision)
        used += np.einsum("cij,cji", left, evidence.informations)
        problem = self.linear.problem
        bias = biases_in(problem)
        return noise_of(problem.readings, self.linear.own_mean, bias, used, self.prior_sd)

    @cached_property
    def _noise_sd(self) -> Array:
        return self.linear.noise_sd(self.noise)

    def _own_costs(self, mean: Array, effects: Array) -> Array:
        """Minus the logarithm of each culture's likelihood, times the density of its effects."""
        readings = self.linear.problem.readings
        costs = readings.misfit(Expected(mean, self._noise_sd)).cost
        of_readings = np.bincount(readings.experiments, np.where(readings.weights > 0, costs, 0.0))
        differs = self.differs
        of_effects = (effects[:, differs] ** 2 / np.diag(self.spread)[differs]).sum(axis=1) / 2
        return np.nan_to_num(of_readings + of_effects, nan=np.inf, posinf=np.inf)

    def _cost(self, linear: Linear) -> float:
        coordinates = linear.problem.coordinates
        prior_cost, _, _ = coordinates.prior_cost(coordinates.start)
        return prior_cost + float(self._own_costs(linear.own_mean, linear.effects).sum())
