"""Finds the few cultures that do not fit, where the others agree with each other.

By each measure, the suspects are those that depart most, and the witnesses are the others that
could have departed as well. A culture is odd if it departs far more than the witnesses do.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.fixed_fit import fixed_fit
from t4exp.fitting.logs.misses import Misses, misses_of
from t4exp.settings import Array, Mask

_NEAR_THE_WORST = 0.6  # of its miss; cultures that are missed by more are suspects
_MOST_REFITTED = 24
_ODD_MISS = 6.0  # times the upper quartile of the witnesses' misses
_GAP = 1.5  # between the least of their misses and the largest of the others'
_LIKE_DOSE = 1 / 3  # of a suspect's, which another must have to speak against it
_CHANCE = 0.005  # with which one of a normal spread may seem odd, by each measure
_POOR_SHARE = 0.15  # of the range
_POOR_LOGARITHM = math.log(2)  # of a response, or of a parameter

_Refit = Callable[[tuple[str, ...]], Misses | None]


class OddCultures(NamedTuple):
    """Some that stand out by one measure."""

    is_odd: Mask
    evidence: str
    is_clear: bool  # It needs no other doubt: they depart far, and beyond chance.


def odd_cultures(fit: LogFit) -> OddCultures | None:
    """Return them, or None if none stands out."""
    if not fit.starts or len(fit.source.logs) < 3:
        return None
    shared = misses_of(fit, fit.pooled.problem.start_mean)
    refit = cache(partial(_misses_by, fit))  # Both measures often have the same suspects.
    found = [_by_range(fit, shared, refit), _by_response(fit, shared, refit), *_by_effects(fit)]
    found_any = [odd for odd in found if odd and odd.is_odd.any()]
    return max(found_any, key=lambda odd: (odd.is_clear, odd.is_odd.sum()), default=None)


def has_peers(fit: LogFit, is_odd: Mask) -> Mask:
    """Return which cultures were dosed like two that are not odd, and so clear the model."""
    doses = _doses(fit)
    own = doses[:, None]
    others = doses[~is_odd]
    is_alike = (np.minimum(own, others) >= _LIKE_DOSE * np.maximum(own, others)).all(axis=-1)
    return is_alike.sum(axis=1) > 1


def _by_range(fit: LogFit, shared: Misses, refit: _Refit) -> OddCultures | None:
    refitted, is_witness = _without_suspects(fit, shared.of_range, refit)
    if not refitted:
        return None
    is_odd, usual = _standing_out(refitted.of_range, is_witness, shared.of_range)
    least = refitted.of_range[is_odd].min(initial=np.inf)
    evidence = (
        f"a fit to the others misses those by {usual:.1%} of the readings' range, against at"
        f" least {least:.0%}"
    )
    # An end point or two may just lie where the level, and with it the spread, is highest.
    have_courses = (np.bincount(fit.problem.readings.experiments)[is_odd] > 2).all()
    is_clear = have_courses and least > _POOR_SHARE and _is_beyond_chance(least / usual, is_witness)
    return OddCultures(is_odd, evidence, bool(is_clear))


def _by_response(fit: LogFit, shared: Misses, refit: _Refit) -> OddCultures | None:
    refitted, is_witness = _without_suspects(fit, shared.of_response, refit)
    if not refitted:
        return None
    misses = refitted.of_response
    is_odd, usual = _standing_out(misses, is_witness, shared.of_response)
    is_odd &= misses > _POOR_LOGARITHM
    is_odd &= has_peers(fit, is_odd)  # A control has so little response that any miss is large.
    least = misses[is_odd].min(initial=np.inf)
    evidence = (
        f"a fit to the others misses those by {math.expm1(usual):.0%} of their response, against"
        f" a factor of at least {math.exp(least):.1f}"
    )
    return OddCultures(is_odd, evidence, _is_beyond_chance(least / usual, is_witness))


def _by_effects(fit: LogFit) -> Iterator[OddCultures]:
    """A spread can follow a dead culture, and is then far too wide for the others."""
    for place in np.flatnonzero(fit.spreads_by_factors):
        effects = fit.spread.linear.effects[:, place]
        informs = fit.spread.informs[:, place]
        if informs.sum() < 2:
            continue
        departures = np.abs(effects - np.median(effects[informs]))
        departures = np.where(informs, departures, np.minimum(departures, np.abs(effects)))
        is_witness = informs & ~_is_suspect(departures)
        if is_witness.sum() < 2:
            continue
        is_odd, usual = _standing_out(departures, is_witness)
        is_odd &= departures > _POOR_LOGARITHM
        least = departures[is_odd].min(initial=np.inf)
        evidence = (
            f"most others have their {fit.problem.names[place]} within {math.expm1(usual):.0%} of"
            f" the median, against a factor of at least {math.exp(least):,.1f}"
        )
        yield OddCultures(is_odd, evidence, _is_beyond_chance(least / usual, is_witness))


def _is_suspect(departures: Array) -> Mask:
    return departures > _NEAR_THE_WORST * departures.max()


def _doses(fit: LogFit) -> Array:
    """The mean size of each input's amplitudes: (cultures, inputs)."""
    return np.array([np.abs(log.stimulation()[1]).mean(axis=0) for log in fit.source.logs.values()])


def _without_suspects(fit: LogFit, misses: Array, refit: _Refit) -> tuple[Misses | None, Mask]:
    """The misses of a fit to the others, if there are witnesses among them; and which those are."""
    is_suspect = _is_suspect(misses)
    doses = _doses(fit)
    # A culture that got little fits any gain, and proves nothing.
    least_dose = _LIKE_DOSE * doses[is_suspect].min(axis=0, initial=np.inf)
    is_witness = (doses >= least_dose).all(axis=1) & ~is_suspect
    others = tuple(compress(fit.source.logs, ~is_suspect))
    return refit(others) if is_witness.sum() > 1 else None, is_witness


def _misses_by(fit: LogFit, others: tuple[str, ...]) -> Misses | None:
    """Those of all cultures, by a fit to the others; None if those lack an output."""
    source = fit.source.only(others[:: math.ceil(len(others) / _MOST_REFITTED)])
    if len(np.unique(source.readings.outputs)) < len(source.read):
        return None
    table = fit.pooled.problem.parameters
    problem = source.problem(table).weighted(fit.counts_in(source))
    refitted = {
        row.name: row for row in fixed_fit(source, problem, fit.pooled.prior_sd).problem.parameters
    }
    # The values that a culture has for itself stay as they were fitted.
    table = [row if row.culture else refitted[row.name] for row in table]
    return misses_of(fit, fit.source.problem(table).start_mean)


def _standing_out(
    departures: Array, is_witness: Mask, of_shared: Array | float = np.inf
) -> tuple[Mask, float]:
    """Those beyond a gap, which the tail of a wide spread lacks; and the witnesses' usual one."""
    usual = max(float(np.percentile(departures[is_witness], 75)), 1e-12)
    # One that the shared fit can follow has only had amplitudes that the others have not.
    departures = np.minimum(departures, of_shared)
    ranked = np.sort(departures)
    ends_gap = (ranked[1:] > _GAP * ranked[:-1]) & (ranked[1:] > _ODD_MISS * usual)
    return departures >= ranked[1:][ends_gap].min(initial=np.inf), usual


def _is_beyond_chance(t: float, is_witness: Mask) -> bool:
    """By Student's test on both sides, where any of the cultures might have been the suspect."""
    witnesses = is_witness.sum()
    return bool(t > stdtrit(witnesses - 1, 1 - _CHANCE / 2 / (witnesses + 1)))
