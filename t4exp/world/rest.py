"""Tells from a system's equations whether a state that looks still will stay so.

No wait can show that, since a slower process or a later event may always exist. A state is at rest
if no event can still change it, and if Newton's step to where the rates vanish is negligible at
every later time.
"""

from functools import lru_cache

import numpy as np

from t4exp.plants.culture import Cultures, as_matrix, pick
from t4exp.plants.equations.events import next_event_s
from t4exp.plants.equations.intervals import Bounds, bounds_of, hull
from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import (
    Term,
    Values,
    derivatives,
    evaluate,
    in_order,
    nodes_above,
    substitute,
    symbol,
)
from t4exp.settings import Array, Indices, Mask
from t4exp.world.settling import settle
from t4exp.world.simulator import Simulator

_SPANS = [10.0**power for power in range(25)]  # of a period; waiting is cheap with no input
_NEGLIGIBLE_STEP = 1e-8  # of each state's size
_ROUNDING = 1e-14  # of the flows that a rate is the balance of
_AHEAD = 10.0 ** np.arange(31) - 1  # in multiples of the present time
_MOST_ENTRIES = 2_000_000  # of the Jacobians in memory at once
_UNTIL_S = symbol("#until_s")
_ARITHMETIC = ("add", "sub", "mul", "div", "pow", "exp", "sqrt", "log", "symbol")


def rested(
    simulator: Simulator, cultures: Cultures, state: Array, now_s: float, period_s: float
) -> Array:
    """Return the state once it is steady with no input, or NaN for one that never is.

    The waits are counted in `period_s`, or if that is 0 in the plant's unit of time.
    """
    plant = simulator.plant
    assert isinstance(plant, EquationPlant)
    period_s = period_s or plant.time_unit_s
    columns = np.arange(len(plant.system.states))
    parameters = as_matrix(cultures)[:, : len(plant.nominal)]

    def flow(rows: Indices, before: Array, past: float, periods: float) -> Array:
        no_input = np.zeros((len(rows), len(plant.inputs)))
        ahead_s = np.array([period_s * periods])
        own = pick(cultures, rows)
        return simulator.advance(own, before, no_input, now_s + period_s * past, ahead_s)[0]

    def lasts(rows: Indices, still: Array, sizes: Array, past: float) -> Mask:
        return _rest_of(plant.system).lasts(parameters[rows], still, sizes, now_s + period_s * past)

    steady, failed = settle(flow, state, columns, _SPANS, lasts=lasts)
    steady[np.ix_(failed, columns)] = np.nan
    return steady


@lru_cache(maxsize=8)
def _rest_of(system: System) -> "Rest":
    return Rest(system)


class Rest:
    """The test for one system with no input."""

    def __init__(self, system: System) -> None:
        self._system = system
        has_clock = TIME_S in in_order(system.terms)
        self._ahead = _AHEAD if has_clock else _AHEAD[[0, -1]]
        self._rates = [system.rates_per_s[index] for index in system.moving]
        gradients = derivatives(self._rates, system.moving_states)
        self._entries = [(row, column) for row, own in enumerate(gradients) for column in own]
        self._slopes = [gradients[row][column] for row, column in self._entries]
        self._gross_rates = _gross(self._rates)
        self._rate_bounds = _bounds_ahead(self._rates) if has_clock else []
        timed = [event for event in system.events if TIME_S in in_order([event.trigger])]
        self._timed = [
            (_bounds_ahead([event.trigger, *event.jumps.values()]), list(event.assignments))
            for event in timed
        ]

    def lasts(self, parameters: Array, state: Array, sizes: Array, now_s: float) -> Mask:
        """Return which rows stay as they are. `state` has the agenda; `sizes` is (rows, states)."""
        parts = 1 + len(state) * len(self._rates) ** 2 // _MOST_ENTRIES
        chunks = np.array_split(np.arange(len(state)), min(parts, len(state)))
        with np.errstate(all="ignore"):
            found = [self._lasts(parameters[own], state[own], sizes[own], now_s) for own in chunks]
        return np.concatenate(found) & np.isinf(next_event_s(self._system, state))

    def _lasts(self, parameters: Array, state: Array, sizes: Array, now_s: float) -> Mask:
        system = self._system
        levels = state[:, : len(system.states)]
        # A root of an amount is undefined where rounding has taken that below 0.
        levels = np.where(-levels < _NEGLIGIBLE_STEP * sizes, np.maximum(levels, 0.0), levels)
        names = [*system.parameters, *(term.value for term in system.states)]
        columns = np.hstack([parameters, levels]).T[..., None]
        times_s = now_s + (abs(now_s) + 1.0) * self._ahead
        symbols: dict[str, Values] = dict(zip(names, columns, strict=True))
        symbols[TIME_S.value] = times_s
        symbols[_UNTIL_S.value] = np.append(times_s[1:], times_s[-1])

        lasts = np.ones(len(state), bool)
        for bounds, targets in self._timed:
            low, high = _ends(bounds, symbols, len(state))
            may_fire = low[:, 0].min(axis=1) < high[:, 0].max(axis=1)
            jumps = np.maximum(-low[:, 1:], high[:, 1:])
            matters = (jumps > _NEGLIGIBLE_STEP * sizes[:, targets, None]).any(axis=(1, 2))
            lasts &= ~(may_fire & matters)
        if self._rates:
            lasts &= self._balances(symbols, levels[:, system.moving], sizes[:, system.moving])
        return lasts

    def _balances(self, symbols: dict[str, Values], levels: Array, sizes: Array) -> Mask:
        count, width = levels.shape
        times_s = np.asarray(symbols[TIME_S.value])
        jacobian = np.zeros((count, width, width))
        present = symbols | {TIME_S.value: times_s[0]}
        for (row, column), slope in zip(
            self._entries, evaluate(self._slopes, present), strict=True
        ):
            jacobian[:, row, column] = np.ravel(slope)
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
        # What multiplies itself matters however little is left of it.
        sizes = np.where(jacobian.diagonal(axis1=1, axis2=2) > 0, np.abs(levels), sizes)
        jacobian *= sizes[:, None]

        rates = _table(self._rates, symbols, count)
        low = high = rates
        if self._rate_bounds:
            low, high = _ends(self._rate_bounds, symbols, count)
        most_change = np.maximum(-low, high)[..., :-1] @ np.diff(times_s)
        fades = (most_change <= _NEGLIGIBLE_STEP * sizes)[..., None]
        flows = np.abs(jacobian).sum(axis=2, keepdims=True)
        for row, gross in enumerate(evaluate(self._gross_rates, present)):
            flows[:, row] += gross
        flows = np.maximum(flows, np.finfo(float).tiny)
        slides = self._slides(symbols, sizes, rates, jacobian)
        imbalance = np.where(fades | slides, 0.0, rates / flows)

        above = high[..., :-1] - np.maximum(rates[..., :-1], rates[..., 1:])
        below = np.minimum(rates[..., :-1], rates[..., 1:]) - low[..., :-1]
        hides_pulse = (np.maximum(above, below) > _ROUNDING * flows) & ~fades
        is_open = np.isfinite(rates[..., 0]).all(axis=1) & ~hides_pulse.any(axis=(1, 2))

        # A conserved total has the singular value 0, so along it only rounding may be left.
        balances = is_open & ~(np.abs(imbalance) > _ROUNDING).any(axis=(1, 2))
        rows = is_open & ~balances
        directions, singular_values, _ = np.linalg.svd(jacobian[rows] / flows[rows])
        along = np.abs(directions.mT @ np.nan_to_num(imbalance[rows], posinf=1, neginf=-1))
        allowed = _NEGLIGIBLE_STEP * singular_values[..., None] + _ROUNDING
        balances[rows] = (along <= allowed).all(axis=(1, 2))
        return balances

    def _slides(
        self, symbols: dict[str, Values], sizes: Array, rates: Array, jacobian: Array
    ) -> Mask:
        """Where a switch just ahead of a state turns its rate back, and so holds it."""
        steps = _NEGLIGIBLE_STEP * sizes[..., None] * np.sign(rates)
        names = [state.value for state in self._system.moving_states]
        ahead = {name: symbols[name] + steps[:, row] for row, name in enumerate(names)}
        turned = _table(self._rates, symbols | ahead, len(rates))
        smooth_change = _NEGLIGIBLE_STEP * np.abs(jacobian).sum(axis=2, keepdims=True)
        return (rates * turned < 0) & (np.abs(turned) > 10 * smooth_change)


def _gross(rates: list[Term]) -> list[Term]:
    """The rates with nothing cancelling in their sums. Their rounding is in proportion to that."""
    gross: dict[Term, Term] = {}
    for term in in_order(rates):
        parts = [gross[argument] for argument in term.arguments]
        match term.operation:
            case "add" | "sub":
                gross[term] = parts[0] + parts[1]
            case "mul":
                gross[term] = parts[0] * parts[1]
            case "div":
                gross[term] = parts[0] / abs(term.arguments[1])
            case _:
                gross[term] = abs(term)
    return [gross[rate] for rate in rates]


def _bounds_ahead(roots: list[Term]) -> list[Bounds]:
    """Bounds from TIME_S until _UNTIL_S.

    Those of a ratio such as t/(1 + t) would never close, so it is taken to stay between its ends.
    """
    ranges = {TIME_S: Bounds(TIME_S, _UNTIL_S)}
    of_time = nodes_above([TIME_S], roots)
    uneven = nodes_above([term for term in of_time if term.operation not in _ARITHMETIC], roots)
    for term in of_time - uneven:
        if term.operation == "div" and of_time.issuperset(term.arguments):
            ranges[term] = hull(term, *substitute([term], {TIME_S: _UNTIL_S}))
    return bounds_of(roots, ranges)


def _table(terms: list[Term], symbols: dict[str, Values], count: int) -> Array:
    """The values, with the shape (rows, terms, times)."""
    table = np.empty((count, len(terms), np.size(symbols[TIME_S.value])))
    for place, value in enumerate(evaluate(terms, symbols)):
        table[:, place] = value
    return table


def _ends(bounds: list[Bounds], symbols: dict[str, Values], count: int) -> tuple[Array, Array]:
    table = _table([end for own in bounds for end in own], symbols, count)
    return table[:, ::2], table[:, 1::2]
