"""Finds the few cultures that do not fit, where the others agree with each other.

By each measure, the suspects are those that depart most, and the witnesses are the others that
could have departed as well. A culture is odd if it departs far more than the witnesses do.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import compress
from operator import attrgetter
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


class _Contrast(NamedTuple):
    """How far each culture departs by one measure, and which ones stand out from the witnesses."""

    departures: Array
    is_witness: Mask
    is_odd: Mask
    usual: float  # the upper quartile of the witnesses' departures

    @property
    def least(self) -> float:
        """The least departure of an odd one."""
        return float(self.departures[self.is_odd].min(initial=np.inf))

    @property
    def is_beyond_chance(self) -> bool:
        """By Student's test on both sides, where any culture might have been the suspect."""
        witnesses = self.is_witness.sum()
        critical = stdtrit(witnesses - 1, 1 - _CHANCE / 2 / (witnesses + 1))
        return bool(self.least / self.usual > critical)

    def only(self, may_be_odd: Mask) -> "_Contrast":
        """Return it with no other odd ones than these."""
        return self._replace(is_odd=self.is_odd & may_be_odd)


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
    doses = fit.source.doses
    own = doses[:, None]
    others = doses[~is_odd]
    is_alike = (np.minimum(own, others) >= _LIKE_DOSE * np.maximum(own, others)).all(axis=-1)
    return is_alike.sum(axis=1) > 1


def _by_range(fit: LogFit, shared: Misses, refit: _Refit) -> OddCultures | None:
    found = _contrast_of_misses(fit, attrgetter("of_range"), shared, refit)
    if not found:
        return None
    evidence = (
        f"a fit to the others misses those by {found.usual:.1%} of the readings' range, against at"
        f" least {found.least:.0%}"
    )
    # An end point or two may just lie where the level, and with it the spread, is highest.
    have_courses = (np.bincount(fit.problem.readings.experiments)[found.is_odd] > 2).all()
    is_clear = have_courses and found.least > _POOR_SHARE and found.is_beyond_chance
    return OddCultures(found.is_odd, evidence, bool(is_clear))


def _by_response(fit: LogFit, shared: Misses, refit: _Refit) -> OddCultures | None:
    found = _contrast_of_misses(fit, attrgetter("of_response"), shared, refit)
    if not found:
        return None
    found = found.only(found.departures > _POOR_LOGARITHM)
    # A control has so little response that any miss is large.
    found = found.only(has_peers(fit, found.is_odd))
    evidence = (
        f"a fit to the others misses those by {math.expm1(found.usual):.0%} of their response,"
        f" against a factor of at least {math.exp(found.least):.1f}"
    )
    return OddCultures(found.is_odd, evidence, found.is_beyond_chance)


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
        found = _contrast(departures, is_witness).only(departures > _POOR_LOGARITHM)
        evidence = (
            f"most others have their {fit.problem.names[place]} within"
            f" {math.expm1(found.usual):.0%} of the median, against a factor of at least"
            f" {math.exp(found.least):,.1f}"
        )
        yield OddCultures(found.is_odd, evidence, found.is_beyond_chance)


def _is_suspect(departures: Array) -> Mask:
    return departures > _NEAR_THE_WORST * departures.max()


def _contrast_of_misses(
    fit: LogFit, measure: Callable[[Misses], Array], shared: Misses, refit: _Refit
) -> _Contrast | None:
    """By a fit without the suspects; None if they have fewer than two witnesses."""
    is_suspect = _is_suspect(measure(shared))
    doses = fit.source.doses
    # A culture that got little fits any gain, and proves nothing.
    least_dose = _LIKE_DOSE * doses[is_suspect].min(axis=0, initial=np.inf)
    is_witness = (doses >= least_dose).all(axis=1) & ~is_suspect
    if is_witness.sum() < 2:
        return None
    refitted = refit(tuple(compress(fit.source.logs, ~is_suspect)))
    if not refitted:
        return None
    return _contrast(measure(refitted), is_witness, measure(shared))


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


def _contrast(departures: Array, is_witness: Mask, of_shared: Array | float = np.inf) -> _Contrast:
    """The odd ones lie beyond a gap, which the tail of a wide spread lacks."""
    usual = max(float(np.percentile(departures[is_witness], 75)), 1e-12)
    # One that the shared fit can follow has only had amplitudes that the others have not.
    by_either_fit = np.minimum(departures, of_shared)
    ranked = np.sort(by_either_fit)
    ends_gap = (ranked[1:] > _GAP * ranked[:-1]) & (ranked[1:] > _ODD_MISS * usual)
    is_odd = by_either_fit >= ranked[1:][ends_gap].min(initial=np.inf)
    return _Contrast(departures, is_witness, is_odd, usual)
