"""Finds the comparisons of the clock with a fixed time, which need no search.

Each becomes a timer: the moment at which it changes is worked out once for a culture, and the
solver stops there. An event that timers alone can trigger costs nothing until one of them rings,
so a long table of doses takes a time in proportion to its length.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from t4exp.plants.equations.layout import timer_symbol
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import (
    COMPARISONS,
    EQUAL_WITHIN,
    JUMPS,
    ONE,
    ZERO,
    Term,
    apply,
    derivatives,
    in_order,
    is_at_most,
    is_below,
    nodes_above,
    select,
    substitute,
)

_HALF_ULP = 2.0**-53  # of a float
_BISECTION = (16, 8, 4, 2, 1, 1)  # in those halves
_JUST_AFTER_ZERO_S = 1e-300


class Timetable(NamedTuple):
    """A system whose fixed times are timers."""

    system: System
    times_s: list[Term]  # when each timer rings, of the parameters alone
    wakes: list[tuple[int, int]]  # a timer and its event; one past the last event stands for none
    watched: list[int]  # the events whose trigger may change at any other time


def timetable_of(system: System) -> Timetable:
    """Return the system with its timers."""
    times_s: list[Term] = []
    timed: dict[Term, Term] = {}
    for comparison in _comparisons_with_clock(system):
        timed[comparison] = ONE
        for bound in _as_inequalities(comparison):
            timer = timer_symbol(len(times_s))
            ends_true = _slope_of(bound).value < 0
            times_s.append(_first_moment_s(bound, ends_true))
            timed[comparison] *= is_at_most(timer, TIME_S) if ends_true else is_below(TIME_S, timer)
    index_of = {timer_symbol(index): index for index in range(len(times_s))}

    def timers_in(*terms: Term) -> list[int]:
        return [index_of[term] for term in in_order(terms) if term in index_of]

    old_triggers = [event.trigger for event in system.events]
    rates = substitute(system.rates_per_s, timed)
    outputs = substitute(system.outputs, timed)
    triggers = substitute(old_triggers, timed)
    untimed = substitute(old_triggers, dict.fromkeys(timed, timer_symbol(0)))
    varying = nodes_above([TIME_S, *system.inputs, *system.states], untimed)
    watched = [index for index, trigger in enumerate(untimed) if trigger in varying]

    wakes = [(timer, index) for index, own in enumerate(triggers) for timer in timers_in(own)]
    wakes += [(timer, len(triggers)) for timer in timers_in(*rates, *outputs)]
    events = [old._replace(trigger=new) for old, new in zip(system.events, triggers, strict=True)]
    system = replace(system, rates_per_s=rates, outputs=outputs, events=events)
    return Timetable(system, times_s, wakes, watched)


def _comparisons_with_clock(system: System) -> list[Term]:
    """Those whose sides differ by a straight line in time, at a known slope."""
    roots = [*system.rates_per_s, *system.outputs, *(event.trigger for event in system.events)]
    terms = in_order(roots)
    of_clock = nodes_above([TIME_S], roots) - nodes_above([*system.inputs, *system.states], roots)
    stepped = nodes_above((term for term in of_clock if term.operation in JUMPS), roots)
    found = []
    for term in terms:
        if (
            term.operation in COMPARISONS
            and term in of_clock
            and stepped.isdisjoint(term.arguments)
        ):
            slope = _slope_of(term)
            is_line = slope.operation == "number" and 0 < abs(slope.value) < math.inf
            has_fixed_side = not of_clock.issuperset(term.arguments)
            if is_line and has_fixed_side:
                found.append(term)
    return found


def _slope_of(comparison: Term) -> Term:
    left, right = comparison.arguments
    return derivatives([left - right], [TIME_S])[0].get(0, ZERO)


def _as_inequalities(comparison: Term) -> list[Term]:
    """An equality holds for a moment, between two bounds."""
    if comparison.operation != "eq":
        return [comparison]
    fixed, clock = sorted(comparison.arguments, key=lambda side: TIME_S in in_order([side]))
    margin = EQUAL_WITHIN * abs(fixed)
    return [is_at_most(fixed - margin, clock), is_at_most(clock, fixed + margin)]


def _first_moment_s(comparison: Term, ends_true: bool) -> Term:
    """To the clock's last digit, which decides what an output at that very time shows."""

    def if_changed_by(time_s: Term, otherwise_s: Term) -> Term:
        (holds,) = substitute([comparison], {TIME_S: time_s})
        return select(holds, *((time_s, otherwise_s) if ends_true else (otherwise_s, time_s)))

    (gap_at_zero,) = substitute([apply("sub", *comparison.arguments)], {TIME_S: ZERO})
    about_s = -gap_at_zero / _slope_of(comparison)
    half_ulp_s = select(is_below(abs(about_s), math.inf), _HALF_ULP * abs(about_s), 0.0)
    later_s = about_s + _BISECTION[0] * half_ulp_s + _JUST_AFTER_ZERO_S
    moment_s = if_changed_by(about_s, later_s)
    for halves in _BISECTION:
        moment_s = if_changed_by(moment_s - halves * half_ulp_s, moment_s)
    return moment_s
