"""Finds where a system's formulas can jump, and holds them still for the length of a step.

A switch is a comparison, floor or ceiling of anything that moves. During a step each is held at its
mode, so the step sees smooth equations. A probe then asks whether any switch may have changed
within a part of that step. It answers by interval arithmetic, so no pulse is too short for it.
A timer's switch needs no probe, since every step stops where it changes.

Holding is the "discontinuity locking" of Park and Barton, "State Event Location in
Differential-Algebraic Models" (1996).
"""

from t4exp.plants.equations.intervals import Bounds, bounds_of, hull
from t4exp.plants.equations.layout import (
    HAS_SWITCHED,
    HIDES_PULSE,
    MAY_SWITCH,
    PROBE_FROM,
    PROBE_UNTIL,
    QUARTIC_TERMS,
    STEP,
    Layout,
    mode_symbol,
    slot,
    timer_symbol,
)
from t4exp.plants.equations.system import TIME_S
from t4exp.plants.equations.terms import (
    EQUAL_WITHIN,
    JUMPS,
    ZERO,
    Term,
    apply,
    derivatives,
    in_order,
    is_at_most,
    is_below,
    is_equal,
    nodes_above,
    polynomial,
    select,
    substitute,
    total,
)
from t4exp.plants.equations.timers import Timetable

_PARTIAL = {"pow", "sqrt", "log", "asin", "acos", "acosh", "atanh"}  # undefined for some numbers
_UNSEEN_SHARE = 0.02  # of a term's size: how far it may stray between the ends of a step


class Switches:
    """The switches of a system, and its formulas with each of them held."""

    def __init__(self, timetable: Timetable) -> None:
        system = timetable.system
        self._system = system
        self.live: list[Term] = []  # each switch as it truly is, even if one holds another
        self._probed: dict[int, Term] = {}  # by their place there, with the switches inside held
        self._live_of: dict[Term, Term] = {}
        self._held_of: dict[Term, Term] = {}
        self._moving = {TIME_S, *system.moving_states}
        self._timers = set(map(timer_symbol, range(len(timetable.times_s))))
        triggers = [event.trigger for event in system.events]
        watched = [triggers[index] for index in timetable.watched]
        for term in in_order([*system.rates_per_s, *system.outputs, *watched]):
            self._take(term)
        self.triggers = [self._live_of.get(trigger, trigger) for trigger in triggers]
        held = self._safely_held([*system.rates_per_s, *system.outputs])
        self.held_rates = held[: len(system.states)]
        self.held_outputs = held[len(system.states) :]
        self._pulses = self._curves_of_time()

    @property
    def need_probes(self) -> bool:
        """Whether a step could pass over something."""
        return bool(self._probed or self._pulses)

    def probe(self, layout: Layout) -> dict[int, Term]:
        """Return what a probe of a part of the last step writes into each slot."""
        ranges = {TIME_S: Bounds(slot(PROBE_FROM), slot(PROBE_UNTIL))}
        first, last = ((end - TIME_S) / slot(STEP) for end in ranges[TIME_S])
        at_end = {TIME_S: slot(PROBE_UNTIL)}
        for index in self._system.moving:
            state = self._system.states[index]
            first_slot = layout.quartics + QUARTIC_TERMS * index
            quartic = [slot(first_slot + power) for power in range(QUARTIC_TERMS)]
            ranges[state] = _quartic_bounds(quartic, first, last)
            at_end[state] = polynomial(quartic, last)

        modes = [mode_symbol(index) for index in self._probed]
        live = [self.live[index] for index in self._probed]
        has_switched = total(map(_differs, substitute(live, at_end), modes))
        may_switch = has_switched
        for bounds, mode in zip(bounds_of([*self._probed.values()], ranges), modes, strict=True):
            may_switch += is_below(bounds.low, mode) + is_below(mode, bounds.high)
        return {
            MAY_SWITCH: may_switch,
            HAS_SWITCHED: has_switched,
            HIDES_PULSE: self._hides_pulse(ranges[TIME_S]),
        }

    def _take(self, term: Term) -> None:
        """Work out both forms of a node, from those of its arguments."""
        if not term.arguments:
            self._live_of[term] = term
            self._held_of[term] = term
            return
        live = [self._live_of[argument] for argument in term.arguments]
        held = [self._held_of[argument] for argument in term.arguments]
        moves = not self._moving.isdisjoint(held)
        if moves and term.operation in JUMPS:
            self._live_of[term] = _jump(term.operation, live)
            self._held_of[term] = mode_symbol(len(self.live))
            if self._timers.isdisjoint(term.arguments):
                self._probed[len(self.live)] = _jump(term.operation, held)
            self.live.append(self._live_of[term])
            return
        self._live_of[term] = apply(term.operation, *live)
        self._held_of[term] = apply(term.operation, *held)
        if moves:
            self._moving.add(self._held_of[term])

    def _safely_held(self, roots: list[Term]) -> list[Term]:
        """A held branch may be undefined past its switch. There the true branch stands in."""
        terms = in_order(roots)
        partial_terms = nodes_above((t for t in terms if t.operation in _PARTIAL), roots)
        safe: dict[Term, Term] = {}
        for term in terms:
            if not term.arguments or term.operation in JUMPS:
                safe[term] = self._held_of[term]
                continue
            arguments = [safe[argument] for argument in term.arguments]
            safe[term] = apply(term.operation, *arguments)
            if term.operation == "select" and term in partial_terms:
                true_branch = select(self._live_of[term.arguments[0]], *arguments[1:])
                safe[term] = select(is_equal(safe[term], safe[term]), safe[term], true_branch)
        return [safe[root] for root in roots]

    def _curves_of_time(self) -> list[Term]:
        """The largest parts of the formulas that follow the clock alone, and not as a line."""
        system = self._system
        roots = [self._held_of[term] for term in (*system.rates_per_s, *system.outputs)]
        of_states = nodes_above(system.moving_states, roots)
        of_time = nodes_above([TIME_S], roots) - of_states
        parts = [part for term in in_order(roots) if term in of_states for part in term.arguments]
        largest = [term for term in dict.fromkeys([*parts, *roots]) if term in of_time]
        by_time = [row.get(0, ZERO) for row in derivatives(largest, [TIME_S])]
        curved = nodes_above([TIME_S], by_time)
        return [term for term, rate in zip(largest, by_time, strict=True) if rate in curved]

    def _hides_pulse(self, times: Bounds) -> Term:
        """Whether a curve of time may go much further than its values at the two ends show."""
        firsts, lasts = (substitute(self._pulses, {TIME_S: end}) for end in times)
        bounds = bounds_of(self._pulses, {TIME_S: times})
        hidden = []
        for first, last, (low, high) in zip(firsts, lasts, bounds, strict=True):
            seen = 2.0 * abs(last - first) + _UNSEEN_SHARE * (abs(first) + abs(last))
            hidden.append(is_below(seen, high - low))
        return total(hidden)


def _jump(operation: str, arguments: list[Term]) -> Term:
    if operation != "eq":
        return apply(operation, *arguments)
    left, right = arguments
    return is_at_most(abs(left - right), EQUAL_WITHIN * abs(right))


def _differs(a: Term, b: Term) -> Term:
    """0 if either is undefined."""
    return is_below(a, b) + is_below(b, a)


def _quartic_bounds(coefficients: list[Term], first: Term, last: Term) -> Bounds:
    """A quartic stays among its five Bézier points."""
    _, linear, square, cube, fourth = coefficients
    quarter = (last - first) * 0.25
    points = []
    for share, inward in ((last, -quarter), (first, quarter)):
        value = polynomial(coefficients, share)
        slope = polynomial([linear, 2.0 * square, 3.0 * cube, 4.0 * fourth], share)
        points += [value, value + inward * slope]
    curvature = polynomial([2.0 * square, 6.0 * cube, 12.0 * fourth], first)
    middle = value + quarter * (2.0 * slope + 4 / 3 * quarter * curvature)
    return hull(*points, middle)
