"""Finds the spread between cultures, in just those parameters in which the readings show one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.differences import linearised
from t4exp.fitting.logs.evidence import Evidence
from t4exp.fitting.logs.fixed_fit import FixedFit, at_start
from t4exp.fitting.logs.mixed_fit import MixedFit
from t4exp.fitting.logs.mixed_model import Linear, MixedModel, linear_model, with_effects
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem
from t4exp.progress import stage
from t4exp.settings import Array, Mask

_FELT_SPREAD = 0.3  # A culture informs on a parameter if its readings would show such a departure.
_LEAST_AIC_FALL = 2.0
_BEST_KNOWN = 4  # parameters, for each output
_WIDEST_WITH_MISFIT = 0.6


class Spread(NamedTuple):
    """The mixed model, and what stands behind it."""

    mixed: MixedModel
    linear: Linear  # whose problem starts at the shared values
    informs: Mask  # (cultures, names): whether those readings say anything of that parameter
    unseen: list[str]  # in which cultures may differ, but on which fewer than two inform
    log_likelihood: float  # with the effects summed out, and as if no residuals ran in streaks
    unpooled: FixedFit | None = None  # with each culture's likeliest values as rows of its own


@stage("spread")
def spread_of(pooled: FixedFit) -> Spread:
    """Return how the cultures differ, from the fit to all of them.

    They differ in study.per_culture; or else in the main parameters and in what sets their start.
    """
    source = pooled.source
    problem = pooled.problem
    noise = pooled.noise
    linear = linear_model(source, problem)
    no_spread = np.zeros((len(problem.names), len(problem.names)))
    alike = MixedFit(source, pooled.prior_sd, linear, no_spread, noise)
    is_wanted = source.stages.spread and len(source.logs) > 1
    is_own = np.isin(problem.names, source.choices.per_culture)
    if is_own.any():
        variances = _own_variances(problem, linear.evidence(noise)) * is_own * is_wanted
        return _stated(alike, np.diag(variances), is_own & is_wanted)

    may_differ = _candidates(source, problem, linear.evidence(noise)) & is_wanted
    found = _selected(alike, may_differ)
    unpooled = _unpooled(found)
    if found.noise.shows_misfit:
        # Where the model misses each culture, the fit to all at once predicts a new one best.
        found = _selected(replace(alike, moves_shared=False), may_differ)
    return _stated(found, found.spread, may_differ)._replace(unpooled=unpooled)


def _unpooled(found: MixedFit) -> FixedFit | None:
    if not found.linear.has_effects:
        return None
    source, own, point = with_effects(found.source, found.linear.problem, found.linear.effects)
    coordinates = own.coordinates
    values = coordinates.values_at(np.clip(point, coordinates.lower, coordinates.upper))
    return at_start(source, own.starting_at(values), found.prior_sd)


def _stated(found: MixedFit, spread: Array, may_differ: Mask) -> Spread:
    linear = linear_model(found.source, found.linear.problem, found.linear.effects, is_central=True)
    evidence = linear.evidence(found.noise)
    informs = _informs(evidence)
    _, covariance = evidence.shared(spread)
    is_unseen = may_differ & (informs.sum(axis=0) < 2)
    unseen = np.array(linear.problem.names, object)[is_unseen].tolist()
    mixed = MixedModel(covariance, spread, found.noise)
    return Spread(mixed, linear, informs, unseen, found.log_likelihood())


def _selected(mixed: MixedFit, may_differ: Mask) -> MixedFit:
    """Try a spread in the likeliest further name, for as long as one may clearly lower the AIC."""
    is_untried = may_differ.copy()
    # Beside a misfit, further names would only make up for what the model lacks.
    while mixed.moves_shared or not mixed.differs.any():
        evidence = mixed.independent_evidence()
        is_open = is_untried & (_informs(evidence).sum(axis=0) > 1)
        trials = _spreads_with_one_switched(evidence, mixed.differs, is_open)
        if not trials:
            return mixed
        place = max(trials, key=lambda place: evidence.restricted_gain(trials[place]))
        likeliest = trials[place]
        promise = evidence.restricted_gain(likeliest) - evidence.restricted_gain(mixed.spread)
        if not _lowers_aic(promise):
            return mixed
        wider = mixed.settled(likeliest)
        is_untried[place] = False
        if _is_better(wider, mixed):
            mixed = _pruned(wider)
    return mixed


def _pruned(mixed: MixedFit) -> MixedFit:
    """Without a spread that only stood in for one that has been found since."""
    if mixed.differs.sum() < 2:
        return mixed
    evidence = mixed.independent_evidence()
    trials = _spreads_with_one_switched(evidence, mixed.differs, mixed.differs)
    narrower = max(trials.values(), key=evidence.restricted_gain)
    if _lowers_aic(evidence.restricted_gain(mixed.spread) - evidence.restricted_gain(narrower)):
        return mixed
    effects = mixed.linear.effects * (np.diag(narrower) > 0)
    linear = linear_model(mixed.source, mixed.linear.problem, effects)
    return replace(mixed, linear=linear).settled(narrower)


def _spreads_with_one_switched(
    evidence: Evidence, differs: Mask, may_switch: Mask
) -> dict[int, Array]:
    """The likeliest spread once one name has joined or left those that differ, by its place."""
    alone = np.eye(len(differs), dtype=bool)
    places = np.flatnonzero(may_switch).tolist()
    return {place: evidence.likeliest_spread(differs ^ alone[place]) for place in places}


def _is_better(wider: MixedFit, narrower: MixedFit) -> bool:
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
