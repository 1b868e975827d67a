"""Finds the spread between cultures, in just those parameters in which the readings show one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.differences import linearised
from t4exp.fitting.logs.mixed_model import (
    Evidence,
    Linear,
    MixedModel,
    evidence_of,
    linear_model,
    mixed_model,
    prior_precision,
)
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Expected, root_mean_square
from t4exp.settings import Array, Mask

_FELT_SPREAD = 0.3  # A culture informs on a parameter if its readings would show such a departure.
_LEAST_AIC_FALL = 2.0
_MAIN_PARAMETERS = 4  # for each output, where the plant names none
_LINEAR_WITHIN = 0.5  # of what the effects change
_ROUNDS = 4  # of the spread and the noise in turn


class Spread(NamedTuple):
    """The mixed model, and what stands behind it."""

    mixed: MixedModel
    informs: Mask  # (cultures, names): whether those readings say anything of that parameter
    unseen: list[str]  # in which cultures may differ, but on which fewer than two inform
    gain: float = 0.0  # of the log-likelihood over the shared fit's, with no autocorrelation
    is_cut_short: bool = False  # the cultures differ by more than a linear model can say


def spread_of(source: Source, problem: Problem, noise: Noise, prior_sd: Array) -> Spread:
    """Return how the cultures differ, around the fit at which the problem starts.

    They differ in study.per_culture; or else in the main parameters and in what sets their start.
    """
    linear = linear_model(problem)
    evidence = evidence_of(linear, noise)
    is_own = np.isin(problem.names, source.choices.per_culture)
    may_differ = is_own if is_own.any() else _candidates(source, problem, evidence)
    may_differ = may_differ & source.stages.spread & (len(source.logs) > 1)
    spread = np.diag(_own_variances(problem, evidence) * is_own * may_differ)
    mixed = mixed_model(problem, evidence, spread, noise)

    is_cut_short = False
    while not is_own.any():
        wider = _with_one_more(problem, linear, mixed, may_differ, prior_sd)
        is_cut_short = wider is not None and not _is_linear(source, problem, linear, wider)
        if wider is None or is_cut_short:
            break
        mixed = wider

    informs = _informs(evidence_of(linear, mixed.noise))
    is_unseen = may_differ & (informs.sum(axis=0) < 2) & (not is_cut_short)
    unseen = np.array(problem.names, object)[is_unseen].tolist()
    gain = 0.0 if is_own.any() else _independent(linear, mixed.noise).gain(mixed.spread)
    return Spread(mixed, informs, unseen, gain, is_cut_short)


def _informs(evidence: Evidence) -> Mask:
    return np.einsum("cii->ci", evidence.informations) > _FELT_SPREAD**-2


def _independent(linear: Linear, noise: Noise) -> Evidence:
    """The evidence as if no residuals ran in streaks."""
    return evidence_of(linear, noise._replace(variance_inflation=np.ones(len(noise.sd))))


def _with_one_more(
    problem: Problem, linear: Linear, mixed: MixedModel, may_differ: Mask, prior_sd: Array
) -> MixedModel | None:
    """The model with a spread in the likeliest further name, if that clearly lowers the AIC."""
    differs = np.diag(mixed.spread) > 0
    evidence = _independent(linear, mixed.noise)
    is_open = may_differ & ~differs & (_informs(evidence).sum(axis=0) > 1)
    trials = [evidence.likeliest_spread(differs | own) for own in np.diag(is_open)[is_open]]
    if not trials:
        return None
    wider = _with_noise(problem, linear, evidence, max(trials, key=evidence.gain), prior_sd)

    def log_likelihood(model: MixedModel) -> float:
        shared = linear.readings.log_likelihood(Expected(linear.mean, linear.noise_sd(model.noise)))
        return shared + _independent(linear, model.noise).gain(model.spread)

    rise = (log_likelihood(wider) - log_likelihood(mixed)) / wider.noise.variance_inflation.max()
    count = np.count_nonzero(np.diag(wider.spread))  # A name brings a row of the covariance.
    return wider if count > differs.sum() and 2 * (rise - count) > _LEAST_AIC_FALL else None


def _with_noise(
    problem: Problem, linear: Linear, evidence: Evidence, spread: Array, prior_sd: Array
) -> MixedModel:
    """The spread in the names of this one, and the noise that it leaves, found in turn."""
    differs = np.diag(spread) > 0
    for _ in range(_ROUNDS):
        effects, left = evidence.effects(spread)
        shared = evidence.shared_information(spread)
        used = np.trace(np.linalg.solve(shared + prior_precision(problem), shared))
        used += np.einsum("cij,cji", left, evidence.informations)
        noise = noise_of(linear.readings, linear.mean_with(effects), linear.bias, used, prior_sd)
        evidence = evidence_of(linear, noise)
        spread = evidence.likeliest_spread(differs)
    # The shared fit has taken up one culture's worth of their variance.
    counts = np.maximum(_informs(evidence).sum(axis=0), 2)
    factors = np.sqrt(counts / (counts - 1))
    return mixed_model(problem, evidence, spread * np.outer(factors, factors), noise)


def _is_linear(source: Source, problem: Problem, linear: Linear, mixed: MixedModel) -> bool:
    """Whether the plant itself, with each culture's effects, does about what the model says."""
    variances = np.diag(mixed.spread)
    if variances.max(initial=0.0) < _FELT_SPREAD**2:
        return True
    effects, _ = evidence_of(linear, mixed.noise).effects(mixed.spread)
    choices = source.choices._replace(per_culture=problem.names)
    own = replace(source, choices=choices).problem(problem.parameters)
    point = own.coordinates.start + effects.T.ravel()
    actual = own.expected_at(own.coordinates.values_at(point)).mean
    claimed = linear.mean_with(effects)
    sd = linear.noise_sd(mixed.noise)
    error = root_mean_square((actual - claimed) / sd)
    return error < _LINEAR_WITHIN * root_mean_square((claimed - linear.mean) / sd)


def _candidates(source: Source, problem: Problem, evidence: Evidence) -> Mask:
    main = source.main
    if not main:
        precisions = np.einsum("cii->i", evidence.informations)
        ranked = [problem.names[place] for place in np.argsort(-precisions)]
        main = [name for name in ranked if name in source.simulator.plant.nominal]
        main = main[: _MAIN_PARAMETERS * len(source.read)]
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
