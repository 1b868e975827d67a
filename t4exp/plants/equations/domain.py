"""Keeps a step where the formulas are defined: amounts at 0 or more, and short of every pole.

An error estimate sees only the points that a step samples. Monod's S/(K + S) is near 1 on both
sides of a narrow gap about S = 0, so a step could pass the gap, and go on to feed on nothing.
"""

from typing import NamedTuple

from t4exp.plants.equations.layout import (
    TOLERANCE,
    Layout,
    slot,
)
from t4exp.plants.equations.rosenbrock import OVERFLOWING, Step, Vector, finite, rounding_noise
from t4exp.plants.equations.signs import may_cancel, with_signs
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import (
    ONE,
    ZERO,
    Term,
    apply,
    derivatives,
    evaluate,
    in_order,
    is_at_most,
    is_below,
    larger,
    nodes_above,
    select,
    smaller,
    substitute,
    symbols_in,
    total,
)

_SLACK_BELOW_ZERO = 10.0  # tolerances of a state's peak
_MOST_LEFT_OF_AMOUNT = 0.1  # by a step that would have taken it below 0
_DENOMINATOR_TOLERANCES = 10.0
_DEEPEST_DIP = 0.25  # of a denominator, between the ends of one step
_NOISE_MARGIN = 100.0  # A denominator has no sign within so many times its rounding noise.


class Approach(NamedTuple):
    """How a step fared near the poles."""

    errors: list[Term]  # of each denominator, as a share of what is allowed
    crossings: Term  # how many changed their sign
    leaps: Term  # how many did so from further than rounding can blur, or passed a deep dip


def kept_from_negative(state: Term, rate: Term, end: Term, slack: Term) -> Term:
    """Return a state's value after a step: 0 or more, unless it was below or its rate can go there.

    It keeps a remnant, as its equation does, which can grow again or be divided by.
    """
    is_kept = is_at_most(-slack, state) * _stops_at_zero(state, rate)
    remnant = smaller(-end, _MOST_LEFT_OF_AMOUNT * abs(state))
    return select(is_kept, larger(end, remnant), end)


def amounts_of(system: System, rates: Vector) -> dict[Term, Term]:
    """Return 0 or more in the place of each state that can never be negative.

    This serves a solver whose steps are its own, and may overshoot.
    """
    signed = with_signs(system, may_be_signed=[True] * len(system.states)).signed
    amounts = {}
    lifted = {state: larger(state, 0.0) for i, state in enumerate(system.states) if not signed[i]}
    for state, rate in zip(system.states, rates, strict=True):
        if state in lifted:
            (stops,) = substitute([_stops_at_zero(state, rate)], lifted)
            amounts[state] = select(stops, lifted[state], state)
    return amounts


def _stops_at_zero(state: Term, rate: Term) -> Term:
    (rate_at_zero,) = substitute([rate], {state: ZERO})
    return is_at_most(0.0, rate_at_zero)


def denominators_of(system: System, formulas: Vector) -> list[Term]:
    """Return the moving terms at whose zeros the formulas have a pole."""
    waiting = []
    for term in in_order(formulas):
        if term.operation == "div":
            waiting.append(term.arguments[1])
        elif term.operation == "pow" and _is_negative(term.arguments[1], system):
            waiting.append(term.arguments[0])
        elif term.operation == "tan":
            waiting.append(apply("cos", *term.arguments))

    factors: dict[Term, None] = {}  # as an ordered set
    seen = set()
    while waiting:
        term = waiting.pop()
        if term in seen:
            continue
        seen.add(term)
        if term.operation == "mul":
            waiting += term.arguments
        elif term.operation in ("div", "pow", "sqrt", "fabs"):
            waiting.append(term.arguments[0])
        elif not _is_exponential(term):
            factors[term] = None
    changing = nodes_above([TIME_S, *system.moving_states], list(factors))
    return [factor for factor in factors if factor in changing]


def _is_negative(exponent: Term, system: System) -> bool:
    if not system.parameters.keys() >= symbols_in([exponent]):
        return False
    (value,) = evaluate([exponent], system.parameters)
    return bool(value < 0)


def _is_exponential(term: Term) -> bool:
    """1 + exp(x) has no zero. That of 1 - exp(x) is the numerator's too, in any ion channel."""
    if term.operation in ("add", "sub") and ONE in term.arguments:
        return any(part.operation == "exp" for part in term.arguments)
    return term.operation == "exp"


def _gaps_of(system: System, denominators: Vector) -> list[tuple[Term, Term]]:
    """Each denominator, with each moving term in it whose sign a power hides, as in K² + S²."""
    changing = nodes_above([TIME_S, *system.moving_states], denominators)
    pairs = []
    for denominator in denominators:
        for term in in_order([denominator]):
            is_square = term.operation == "mul" and term.arguments[0] is term.arguments[1]
            if (is_square or term.operation in ("pow", "fabs")) and term.arguments[0] in changing:
                pairs.append((denominator, term.arguments[0]))
    return list(dict.fromkeys(pairs))


def _is_difference(term: Term, system: System) -> bool:
    while term.operation in ("div", "fabs"):
        term = term.arguments[0]
    return term.operation in ("add", "sub") and may_cancel(term, system)


def approach_of(
    system: System, denominators: Vector, layout: Layout, step: Step, ends: Vector
) -> Approach:
    """Judge a step that ends in these states. Each denominator is held to a share of its size."""
    gaps = _gaps_of(system, denominators)
    bases = [base for _, base in gaps]
    # A difference that runs out, such as S₀ - X, is far smaller than its states' errors.
    differences = [base for base in bases if _is_difference(base, system)]
    resolved = list(dict.fromkeys([*denominators, *differences]))
    watched = [*resolved, *bases]
    at_end = dict(zip(watched, step.moved(watched, 1.0, ends), strict=True))
    at_lower_order = step.moved(resolved, 1.0, step.lower_order_ends)
    floors = _floors(system, resolved, layout)

    errors = []
    crossings = []
    leaps = []
    for start, other, floor in zip(resolved, at_lower_order, floors, strict=True):
        end = at_end[start]
        size = larger(abs(start), abs(end))
        allowed = _DENOMINATOR_TOLERANCES * slot(TOLERANCE) * size + floor
        error = abs(end - other) * apply("rough_reciprocal", allowed)
        errors.append(select(is_below(error, OVERFLOWING), error, 0.0))  # NaN in an idle branch
        if start in denominators:
            crossings.append(is_below(start * end, 0.0))
            leaps.append(crossings[-1] * is_below(floor, size))
    for denominator, base in gaps:
        (dip,) = substitute([denominator], {base: ZERO})
        rim = smaller(abs(denominator), abs(at_end[denominator]))
        leaps.append(is_below(base * at_end[base], 0.0) * is_below(abs(dip), _DEEPEST_DIP * rim))
    return Approach(errors, total(crossings), total(leaps))


def sides_of(system: System, denominators: Vector, layout: Layout) -> Term:
    """Return a number that changes when a denominator passes 0, or leaves a dip on its far side."""
    floors = _floors(system, denominators, layout)
    sides = [is_below(term, -floor) for term, floor in zip(denominators, floors, strict=True)]
    for denominator, base in _gaps_of(system, denominators):
        (dip,) = substitute([denominator], {base: ZERO})
        sides.append(is_below(base, 0.0) * is_below(abs(dip), _DEEPEST_DIP * abs(denominator)))
    return total(place * side for place, side in enumerate(sides, 1))


def _floors(system: System, denominators: Vector, layout: Layout) -> list[Term]:
    """How near to 0 each can be resolved, by its own rounding and by that of its states' peaks."""
    floors = []
    by_states = derivatives(denominators, system.states)
    for noise, by_state in zip(rounding_noise(denominators), by_states, strict=True):
        peaks = [slot(layout.peaks + column) for column in by_state]
        pairs = zip(by_state.values(), rounding_noise(peaks), strict=True)
        of_peaks = total(abs(finite(entry)) * peak_noise for entry, peak_noise in pairs)
        floors.append(_NOISE_MARGIN * (noise + of_peaks))
    return floors


def with_guarded_roots(system: System, formulas: Vector, layout: Layout) -> list[Term]:
    """Return the formulas, safe from a state that has run out and ends a little below 0."""
    bases = bases_of_roots(formulas)
    slack_of = {}
    for base, by_state in zip(bases, derivatives(bases, system.states), strict=True):
        parts = [
            abs(finite(entry)) * slack_below_zero(layout, column)
            for column, entry in by_state.items()
        ]
        slack_of[base] = total(parts)
    guarded: dict[Term, Term] = {}
    for term in in_order(formulas):
        arguments = [guarded[argument] for argument in term.arguments]
        if _is_root(term) and slack_of[term.arguments[0]] is not ZERO:
            arguments[0] = lifted_to_zero(arguments[0], slack_of[term.arguments[0]])
        guarded[term] = apply(term.operation, *arguments) if arguments else term
    return [guarded[term] for term in formulas]


def _is_root(term: Term) -> bool:
    if term.operation != "pow":
        return term.operation == "sqrt"
    exponent = term.arguments[1]
    return exponent.operation != "number" or not exponent.value.is_integer()


def bases_of_roots(formulas: Vector) -> list[Term]:
    """Return the terms of which a root is taken."""
    return [term.arguments[0] for term in in_order(formulas) if _is_root(term)]


def slack_below_zero(layout: Layout, column: int) -> Term:
    """Return how far below 0 a state that has run out may be found."""
    return _SLACK_BELOW_ZERO * slot(TOLERANCE) * slot(layout.peaks + column)


def lifted_to_zero(value: Term, slack: Term) -> Term:
    """Return 0 for a value that is less than `slack` below it."""
    return select(is_below(-slack, value), larger(value, 0.0), value)
