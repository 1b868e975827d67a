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
)
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import root_mean_square
from t4exp.settings import Array, Mask

_PRIOR_SPREAD = 0.05  # of a logarithm; it weighs as much as one culture
_FELT_SPREAD = 0.3  # A culture informs on a parameter if its readings would show such a departure.
_MAIN_PARAMETERS = 4  # for each output, where the plant names none
_LINEAR_WITHIN = 0.5  # of what the effects change
_ROUNDS = 8  # of expectation and maximisation, under one noise
_NOISES = 5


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
    informs = np.einsum("cii->ci", evidence.informations) > _FELT_SPREAD**-2
    is_seen = informs.sum(axis=0) > 1
    is_own = np.isin(problem.names, source.choices.per_culture)
    may_differ = is_own if is_own.any() else _candidates(source, problem, evidence)
    may_differ = may_differ & source.stages.spread & (len(informs) > 1)
    unseen = np.array(problem.names, object)[may_differ & ~is_seen].tolist()
    if is_own.any():
        spread = np.diag(_own_variances(problem, evidence, informs) * may_differ)
        return Spread(mixed_model(problem, evidence, spread, noise), informs, unseen)

    mixed = _with_noise(problem, linear, noise, prior_sd, may_differ & is_seen)
    is_shown = _shown(evidence_of(linear, mixed.noise), mixed.spread)
    mixed = _with_noise(problem, linear, noise, prior_sd, is_shown)
    is_cut_short = False
    while not _is_linear(source, problem, linear, mixed):
        is_cut_short = True
        is_shown[np.diag(mixed.spread).argmax()] = False
        mixed = _with_noise(problem, linear, noise, prior_sd, is_shown)
    independent = mixed.noise._replace(variance_inflation=np.ones(len(source.read)))
    gain = evidence_of(linear, independent).gain(mixed.spread)
    return Spread(mixed, informs, unseen, gain, is_cut_short)


def _with_noise(
    problem: Problem, linear: Linear, noise: Noise, prior_sd: Array, differs: Mask
) -> MixedModel:
    """The spread in these names and the noise that it leaves, found in turn."""
    spread = np.diag(differs * (2 * _PRIOR_SPREAD) ** 2)
    if not differs.any():
        return mixed_model(problem, evidence_of(linear, noise), spread, noise)
    for _ in range(_NOISES):
        evidence = evidence_of(linear, noise)
        spread = _maximised(evidence, spread)
        covariance = mixed_model(problem, evidence, spread, noise).covariance
        effects, left = evidence.effects(spread)
        used = np.trace(covariance @ evidence.shared_information(spread))
        used += np.einsum("cij,cji", left, evidence.informations)
        noise = noise_of(linear.readings, linear.mean_with(effects), linear.bias, used, prior_sd)
    return mixed_model(problem, evidence, spread, noise)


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


def _maximised(evidence: Evidence, spread: Array) -> Array:
    """The likeliest spread, from this one on, in the names that it has."""
    differs = np.diag(spread) > 0
    prior = np.diag(differs * _PRIOR_SPREAD**2)
    for _ in range(_ROUNDS):
        effects, left = evidence.effects(spread)
        spread = (effects.T @ effects + left.sum(axis=0) + prior) / len(effects)
        spread *= np.outer(differs, differs)
    return spread


def _shown(evidence: Evidence, spread: Array) -> Mask:
    """Drop names one by one, while AIC gains by it: each takes a row of the covariance along."""
    while spread.any():
        others = 1 - np.eye(len(spread))[np.diag(spread) > 0]
        trials = [_maximised(evidence, spread * np.outer(kept, kept)) for kept in others]
        best = max(trials, key=evidence.gain)
        if evidence.gain(spread) - evidence.gain(best) > len(trials):
            break
        spread = best
    return np.diag(spread) > 0


def _candidates(source: Source, problem: Problem, evidence: Evidence) -> Mask:
    main = source.main
    if not main:
        precisions = np.einsum("cii->i", evidence.informations)
        ranked = [problem.names[place] for place in np.argsort(-precisions)]
        main = [name for name in ranked if name in source.simulator.plant.nominal]
        main = main[: _MAIN_PARAMETERS * len(source.read)]
    return np.isin(problem.names, main) | sets_the_start(source, problem)


def _own_variances(problem: Problem, evidence: Evidence, informs: Mask) -> Array:
    """Of each name that cultures have for themselves, less what their estimates' errors explain."""
    point = problem.coordinates.start
    variances = np.zeros(len(problem.names))
    for index, cultures in enumerate(informs.T):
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
