"""One attempt at a step: whether it stands, and how long the next may be.

It takes a system's rates and outputs, and emits the term that the attempt writes into each slot of
a lane's memory. machine.py compiles those, and integrator.py calls the result.

The step size follows the standard rule of Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations I" (1993), Section II.4. Every size here is a share of a state's own.
"""

from functools import reduce
from operator import mul
from typing import NamedTuple

from t4exp.plants.equations.domain import (
    approach_of,
    bases_of_roots,
    denominators_of,
    kept_from_negative,
    lifted_to_zero,
    slack_below_zero,
    with_guarded_roots,
)
from t4exp.plants.equations.layout import (
    ACCEPTED,
    FIRST_STATE,
    GROWTH,
    OUTPUT_QUARTIC,
    OUTPUT_SLACK,
    QUARTIC_TERMS,
    SHARES,
    SHORTEST,
    STEP,
    TO_QUARTIC,
    TOLERANCE,
    Layout,
    output_slots,
    slot,
)
from t4exp.plants.equations.rosenbrock import OVERFLOWING, Step, Vector, rounding_noise
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import (
    JUMPS,
    ONE,
    ZERO,
    Term,
    apply,
    derivatives,
    in_order,
    is_at_most,
    is_below,
    larger,
    nodes_above,
    polynomial,
    select,
    smaller,
    substitute,
    total,
)

# A state is resolved down to this share of its peak. One that multiplies itself can grow back from
# very little, and one that acts only in proportion matters little once it is small.
_PEAK_SHARE = 1e-3
_PEAK_SHARE_IF_MULTIPLYING = 1e-9
_PEAK_SHARE_IF_LINEAR = 0.2
_TESTED_SHARE = 0.1  # of a step; near its ends a quartic strays most
_OUTPUT_SLACK_ERRORS = 10.0  # allowed errors, by which a quartic may dip below 0
_STEPS_BACK = 1000.0
_REJECTED = 1e4  # an error that shrinks the next step as much as is allowed
_SMALLEST_PIVOT = 1e-3  # of the pivot that an empty Jacobian would give

# The error of a state that only passes something on dies with it, and the states that it feeds show
# what it did. It may be so many times larger for each e-fold of decay in a step, up to one.
_LENIENCY_IF_FLEETING = 30.0

# The limits of the factor from one step to the next, and the share of the ideal factor to take.
_LEAST_GROWTH = 0.1
_MOST_GROWTH = 6.0
_SAFETY = 0.9


def multiplying_states(system: System) -> list[int]:
    """Return the states whose rate is a varying multiple of themselves, as a population's is."""
    multiplying = []
    for index in system.moving:
        state = system.states[index]
        rate = system.rates_per_s[index]
        (at_zero,) = substitute([rate], {state: ZERO})
        if at_zero is ZERO:
            multiplying.append(index)
    return multiplying


def step_of(
    system: System, formulas: Vector, layout: Layout, with_quartics: bool
) -> dict[int, Term]:
    """Return what one attempt at a step writes into each slot. The state moves if it is accepted.

    `formulas` has the rate of each state, and then the outputs.
    """
    states = system.moving_states
    guarded = with_guarded_roots(system, formulas, layout)
    guarded = _with_reciprocals(guarded, states)
    count = len(system.states)
    rates = [guarded[index] for index in system.moving]
    step = Step(states, rates, slot(STEP))
    shares = _peak_shares(system)
    least_sizes = [share * slot(layout.peaks + column) for column, share in enumerate(shares)]

    # What an amount would overshoot 0 by counts as error.
    ends = []
    errors = []
    sizes = {}
    passing = _passing_states(system, shares)
    for i, column in enumerate(system.moving):
        slack = ZERO if system.signed[column] else slot(TOLERANCE) * least_sizes[column]
        end = kept_from_negative(states[i], rates[i], step.ends[i], slack)
        ends.append(end)
        sizes[column] = larger(abs(states[i]), abs(end))
        allowed = slot(TOLERANCE) * (sizes[column] + least_sizes[column]) + step.rounding_noise[i]
        if column in passing:
            allowed *= larger(1.0, _LENIENCY_IF_FLEETING * smaller(step.decays[i], 1.0))
        errors.append(_share_of(abs(step.error_estimate[i]) + (end - step.ends[i]), allowed))

    curves = [
        _curve_of(output, step, ends, least_size)
        for output, least_size in zip(guarded[count:], least_sizes[count:], strict=True)
    ]
    sizes |= {column: curve.size for column, curve in enumerate(curves, count)}

    # The shortest step may pass a denominator's zero, if nothing grows without bound there.
    approach = approach_of(system, denominators_of(system, formulas), layout, step, ends)
    is_finite = is_below(
        total(map(abs, [*step.ends, *(curve.gap for curve in curves)])), OVERFLOWING
    )
    output_errors = [curve.error for curve in curves]
    error = select(is_finite, _largest([*errors, *approach.errors, *output_errors]), _REJECTED)
    is_harmless = is_at_most(_largest([*errors, ZERO]), 1.0)
    for formula, output in zip(formulas[count:], guarded[count:], strict=True):
        if denominators_of(system, [formula]):
            is_harmless *= _is_bounded(output, states, ends, step)
    may_force = is_finite * select(approach.crossings, is_harmless, 1.0)
    written = _verdict(select(approach.leaps, _REJECTED, error), may_force, step.pivots)

    for first, curve, is_signed in zip(
        output_slots(layout, 0), curves, system.signed_outputs, strict=True
    ):
        written |= dict(enumerate(curve.quartic, first + OUTPUT_QUARTIC))
        if not is_signed:
            written[first + OUTPUT_SLACK] = curve.slack
    accepted = written[ACCEPTED]
    for column, size in sizes.items():
        peak = slot(layout.peaks + column)
        written[layout.peaks + column] = select(accepted, larger(peak, size), peak)
    ends = _emptied_under_roots(system, formulas, layout, step, ends)
    for i, column in enumerate(system.moving):
        written[FIRST_STATE + column] = select(accepted, ends[i], states[i])
        if with_quartics:
            written |= dict(enumerate(step.quartic(i), layout.quartics + QUARTIC_TERMS * column))
    return written


class _Curve(NamedTuple):
    """One output through a step. Its error is that of the quartic through some of its values."""

    quartic: list[Term]
    gap: Term
    error: Term  # the gap, as a share of what is allowed
    size: Term
    slack: Term  # by which the quartic of an amount may dip below 0


def _curve_of(output: Term, step: Step, ends: Vector, least_size: Term) -> _Curve:
    values = [step.value_at(output, share) for share in SHARES[:-1]]
    values += step.moved([output], 1.0, ends)
    quartic = _quartic_through(values)
    gap = step.value_at(output, _TESTED_SHARE) - polynomial(quartic, _TESTED_SHARE)
    size = larger(abs(output), abs(values[-1]))
    allowed = slot(TOLERANCE) * (size + least_size) + rounding_noise([output])[0]
    is_amount = is_at_most(-slot(TOLERANCE) * least_size, smaller(output, values[-1]))
    slack = select(is_amount, _OUTPUT_SLACK_ERRORS * allowed, 0.0)
    return _Curve(quartic, gap, _share_of(abs(gap), allowed), size, slack)


def _emptied_under_roots(
    system: System, formulas: Vector, layout: Layout, step: Step, ends: Vector
) -> list[Term]:
    """A state under a root runs out in a finite time, and leaves no remnant."""
    under_roots = set(in_order(bases_of_roots(formulas)))
    emptied = list(ends)
    for i, column in enumerate(system.moving):
        if system.states[column] in under_roots:
            end = select(is_below(step.ends[i], 0.0), smaller(ends[i], 0.0), ends[i])
            emptied[i] = lifted_to_zero(end, slack_below_zero(layout, column))
    return emptied


def _is_bounded(output: Term, states: Vector, ends: Vector, step: Step) -> Term:
    """Whether the output is not far larger than some way back. It may jump, as x/|x| does."""
    pairs = zip(states, ends, strict=True)
    back = [state - _STEPS_BACK * (end - state) for state, end in pairs]
    (earlier,) = step.moved([output], -_STEPS_BACK, back)
    return is_at_most(abs(output), 2.0 * abs(earlier))


def _share_of(error: Term, allowed: Term) -> Term:
    return error * apply("rough_reciprocal", allowed)


def _quartic_through(values: Vector) -> list[Term]:
    """From the changes, so that a value which stays is kept to its last digit."""
    changes = [value - values[0] for value in values[1:]]
    return [values[0], *(total(map(mul, changes, weights)) for weights in TO_QUARTIC[1:, 1:])]


def _peak_shares(system: System) -> list[float]:
    """For each state, and then for each output."""
    jacobian = derivatives(system.terms, system.states)
    in_jacobian = [derivative for row in jacobian for derivative in row.values()]
    in_jumps = [term for term in in_order(system.terms) if term.operation in JUMPS]
    bending = set(in_order([*in_jacobian, *in_jumps]))
    multiplying = multiplying_states(system)
    shares = []
    for index, state in enumerate(system.states):
        if index in multiplying:
            shares.append(_PEAK_SHARE_IF_MULTIPLYING)
        else:
            shares.append(_PEAK_SHARE if state in bending else _PEAK_SHARE_IF_LINEAR)
    return shares + [_PEAK_SHARE] * len(system.outputs)


def _passing_states(system: System, shares: list[float]) -> list[int]:
    """The states that act in proportion, and reach the output only through the rates of others."""
    of_events = [term for event in system.events for term in event.terms]
    read = set(in_order([*system.outputs, *of_events]))
    behind = set(system.states_behind(system.outputs))
    linear = [index for index in system.moving if shares[index] == _PEAK_SHARE_IF_LINEAR]
    return [index for index in linear if index in behind and system.states[index] not in read]


def _with_reciprocals(formulas: Vector, states: Vector) -> list[Term]:
    """Division is slow. What stays the same through a step is inverted once, for all stages."""
    changing = nodes_above([TIME_S, *states], formulas)
    new: dict[Term, Term] = {}
    for term in in_order(formulas):
        parts = [new[argument] for argument in term.arguments]
        if term.operation == "div" and term in changing and term.arguments[1] not in changing:
            new[term] = parts[0] * (1.0 / parts[1])
        else:
            new[term] = apply(term.operation, *parts) if parts else term
    return [new[term] for term in formulas]


def _verdict(error: Term, may_force: Term, pivots: Vector) -> dict[int, Term]:
    """Whether the step stands, and how long the next may be."""
    # The pivots are chosen once for all steps. A small one spoils the step; a shorter one cures it.
    smallest_pivot = reduce(smaller, map(abs, pivots), ONE)
    error = select(is_below(smallest_pivot, _SMALLEST_PIVOT), _REJECTED, error)
    error = smaller(_REJECTED, error)

    # The shortest step may leave a corner, but not pass a point at which the solution runs away.
    is_calm = is_below(0.5, reduce(smaller, pivots, ONE))
    forced = is_at_most(slot(STEP), slot(SHORTEST)) * is_calm * may_force

    root = apply("sqrt", error)
    eighth_root = apply("sqrt", apply("sqrt", root))
    fifth_root = eighth_root * apply("sqrt", eighth_root)  # nearly, and far quicker than a power
    # A rejected step has mostly met a sudden change, over which the error falls more slowly.
    growth = _SAFETY / select(is_at_most(error, 1.0), fifth_root, root)
    return {
        ACCEPTED: larger(is_at_most(error, 1.0), forced),
        GROWTH: smaller(larger(growth, _LEAST_GROWTH), _MOST_GROWTH),
    }


def _largest(terms: Vector) -> Term:
    """In pairs, so that the processor need not wait for each comparison in turn."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return larger(_largest(terms[:half]), _largest(terms[half:]))
