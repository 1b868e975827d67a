"""Finds the spread between cultures, in just those parameters in which the readings show one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from t4exp.differences import linearised
from t4exp.fitting.logs.evidence import Evidence
from t4exp.fitting.logs.mixed_model import Linear, MixedModel, biases_in, linear_model
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Expected
from t4exp.progress import stage
from t4exp.settings import Array, Mask

_FELT_SPREAD = 0.3  # A culture informs on a parameter if its readings would show such a departure.
_LEAST_AIC_FALL = 2.0
_BEST_KNOWN = 4  # parameters, for each output
_MOST_ROUNDS = 12
_SETTLED_FALL = 0.05  # of the cost, in a round
_STEP_SHARES = (1.0, 0.3, 0.1)
_LONGEST_STEP = 1.0  # of a coordinate
_MISFIT_INFLATION = 2.0
_WIDEST_WITH_MISFIT = 0.6


class Spread(NamedTuple):
    """The mixed model, and what stands behind it."""

    mixed: MixedModel
    linear: Linear  # whose problem starts at the shared values
    informs: Mask  # (cultures, names): whether those readings say anything of that parameter
    unseen: list[str]  # in which cultures may differ, but on which fewer than two inform
    log_likelihood: float  # with the effects summed out, and as if no residuals ran in streaks

    @property
    def has_misfit(self) -> bool:
        """Whether the model misses the cultures in streaks, even with values of their own."""
        return _has_misfit(self.mixed.noise)


def _has_misfit(noise: Noise) -> bool:
    return bool(noise.variance_inflation.max() > _MISFIT_INFLATION)


@stage("spread")
def spread_of(source: Source, problem: Problem, noise: Noise, prior_sd: Array) -> Spread:
    """Return how the cultures differ, from the fit to all of them at which the problem starts.

    They differ in study.per_culture; or else in the main parameters and in what sets their start.
    """
    linear = linear_model(source, problem)
    evidence = linear.evidence(noise)
    is_own = np.isin(problem.names, source.choices.per_culture)
    may_differ = is_own if is_own.any() else _candidates(source, problem, evidence)
    may_differ = may_differ & source.stages.spread & (len(source.logs) > 1)
    pooled = _Mixed(source, prior_sd, linear, np.zeros_like(evidence.prior_precision), noise)
    found = pooled if is_own.any() else _selected(pooled, may_differ)
    if _has_misfit(found.noise) and not is_own.any():
        # Where the model misses each culture, the fit to all at once predicts a new one best.
        found = _selected(replace(pooled, moves_shared=False), may_differ)

    evidence = found.linear.evidence(found.noise)
    informs = _informs(evidence)
    spread = found.spread + np.diag(_own_variances(problem, evidence) * is_own * may_differ)
    mixed = MixedModel(evidence.shared(spread)[1], spread, found.noise)
    unseen = np.array(problem.names, object)[may_differ & (informs.sum(axis=0) < 2)].tolist()
    return Spread(mixed, found.linear, informs, unseen, found.log_likelihood())


@dataclass(frozen=True)
class _Mixed:
    """A mixed model on its way."""

    source: Source
    prior_sd: Array
    linear: Linear
    spread: Array
    noise: Noise
    moves_shared: bool = True

    @property
    def differs(self) -> Mask:
        return np.diag(self.spread) > 0

    def independent_evidence(self) -> Evidence:
        """As if no residuals ran in streaks, since those may be just the cultures' effects."""
        noise = self.noise._replace(variance_inflation=np.ones(len(self.noise.sd)))
        return self.linear.evidence(noise)

    def log_likelihood(self) -> float:
        """By Laplace's method."""
        readings = self.linear.problem.readings
        at_effects = readings.log_likelihood(self._expected(self.linear))
        informations = self.independent_evidence().informations
        _, logarithms = np.linalg.slogdet(np.eye(len(self.spread)) + self.spread @ informations)
        return at_effects - self._effects_cost(self.linear) - logarithms.sum() / 2

    def settled(self, spread: Array) -> "_Mixed":
        """The shared values, the effects, the spread in its names, and the noise, in turn."""
        mixed = replace(self, spread=spread)
        evidence = mixed.independent_evidence()
        for round_number in range(_MOST_ROUNDS):
            before = mixed._cost(mixed.linear)
            mixed = mixed._stepped(evidence)
            fall = before - mixed._cost(mixed.linear)
            mixed = replace(mixed, noise=mixed._noise(evidence))
            evidence = mixed.independent_evidence()
            mixed = replace(mixed, spread=evidence.likeliest_spread(mixed.differs))
            if round_number and fall < _SETTLED_FALL:
                return mixed
        return mixed

    def _stepped(self, evidence: Evidence) -> "_Mixed":
        """One step of Gauss and Newton, shortened until it lowers the cost."""
        problem = self.linear.problem
        coordinates = problem.coordinates
        shift = evidence.shared(self.spread)[0] * self.moves_shared
        shift = np.clip(coordinates.start + shift, coordinates.lower, coordinates.upper)
        shift -= coordinates.start
        change = (
            evidence.shifted(shift).effects(self.spread)[0] * self.differs - self.linear.effects
        )
        limit = min(1.0, _LONGEST_STEP / np.abs(shift).max(initial=1e-9))
        for share in limit * np.array(_STEP_SHARES):
            moved = problem.starting_at(coordinates.values_at(coordinates.start + share * shift))
            effects = self.linear.effects + np.clip(share * change, -_LONGEST_STEP, _LONGEST_STEP)
            linear = linear_model(self.source, moved, effects)
            if self._cost(linear) < self._cost(self.linear):
                return replace(self, linear=linear)
        return self

    def _noise(self, evidence: Evidence) -> Noise:
        _, left = evidence.effects(self.spread)
        _, covariance = evidence.shared(self.spread)
        used = len(covariance) - np.trace(covariance @ evidence.prior_precision)
        used += np.einsum("cij,cji", left, evidence.informations)
        problem = self.linear.problem
        bias = biases_in(problem)
        return noise_of(problem.readings, self.linear.own_mean, bias, used, self.prior_sd)

    def _expected(self, linear: Linear) -> Expected:
        return Expected(linear.own_mean, self.linear.noise_sd(self.noise))

    def _effects_cost(self, linear: Linear) -> float:
        differs = self.differs
        return float((linear.effects[:, differs] ** 2 / np.diag(self.spread)[differs]).sum() / 2)

    def _cost(self, linear: Linear) -> float:
        readings = linear.problem.readings
        coordinates = linear.problem.coordinates
        prior_cost, _, _ = coordinates.prior_cost(coordinates.start)
        return (
            prior_cost
            - readings.log_likelihood(self._expected(linear))
            + self._effects_cost(linear)
        )


def _selected(mixed: _Mixed, may_differ: Mask) -> _Mixed:
    """Try a spread in the likeliest further name, for as long as one may clearly lower the AIC."""
    is_untried = may_differ.copy()
    # Beside a misfit, further names would only make up for what the model lacks.
    while mixed.moves_shared or not mixed.differs.any():
        evidence = mixed.independent_evidence()
        is_open = is_untried & (_informs(evidence).sum(axis=0) > 1)
        trials = [
            evidence.likeliest_spread(mixed.differs | own) for own in np.diag(is_open)[is_open]
        ]
        likeliest = max(trials, key=evidence.restricted_gain, default=mixed.spread)
        promise = evidence.restricted_gain(likeliest) - evidence.restricted_gain(mixed.spread)
        if not _lowers_aic(promise):
            return mixed
        wider = mixed.settled(likeliest)
        is_untried &= ~wider.differs
        if _is_better(wider, mixed):
            mixed = wider
    return mixed


def _is_better(wider: _Mixed, narrower: _Mixed) -> bool:
    if not wider.moves_shared and wider.spread.max() > _WIDEST_WITH_MISFIT**2:
        return False
    readings = wider.linear.problem.readings
    longest = len(readings) / len(readings.of_series)  # A series counts as one reading at least.
    inflation = min(wider.noise.variance_inflation.max(), longest)
    return _lowers_aic((wider.log_likelihood() - narrower.log_likelihood()) / inflation)


def _lowers_aic(rise: float) -> bool:
    """`rise` is what one further variance adds to the log-likelihood."""
    return 2 * (rise - 1) > _LEAST_AIC_FALL


def _informs(evidence: Evidence) -> Mask:
    return np.einsum("cii->ci", evidence.informations) > _FELT_SPREAD**-2


def _candidates(source: Source, problem: Problem, evidence: Evidence) -> Mask:
    """The main parameters, what sets the start, and unless those are declared the best known."""
    plant = source.simulator.plant
    main = list(source.main)
    if not plant.scales.main_parameters:
        precisions = np.einsum("cii->i", evidence.informations)
        ranked = [problem.names[place] for place in np.argsort(-precisions)]
        main += [name for name in ranked if name in plant.nominal][: _BEST_KNOWN * len(source.read)]
    return np.isin(problem.names, main) | sets_the_start(source, problem)


def _own_variances(problem: Problem, evidence: Evidence) -> Array:
    """Of each name that cultures have for themselves, less what their estimates' errors explain."""
    point = problem.coordinates.start
    variances = np.zeros(len(problem.names))
    for index, cultures in enumerate(_informs(evidence).T):
        own = point[problem.name_of_coordinate == index]
        if len(own) > 1 and cultures.sum() > 1:
            errors = 1 / evidence.informations[cultures, index, index]
            variances[index] = max(own[cultures].var(ddof=1) - errors.mean(), 0.0)
    return variances


def sets_the_start(source: Source, problem: Problem) -> Mask:
    """Return which of the fitted names change an output at hour 0."""
    plant = source.simulator.plant

    def first_outputs(shares: Array) -> Array:
        cultures = plant.cultures(len(shares))
        for row in problem.parameters:
            if row.name in plant.nominal:
                cultures[row.name] = row.start
        for name, share in zip(problem.names, shares.T, strict=True):
            if name in plant.nominal and plant.start_amplitude is None:
                cultures[name] *= 1 + share
        return source.simulator.output(cultures, plant.initial_state(cultures))[:, source.read]

    _, jacobian = linearised(first_outputs, np.full(len(problem.names), 0.01))
    return np.abs(jacobian).sum(axis=0) != 0
