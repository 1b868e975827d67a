"""Tells a model's rates from its switches, counts and times, which cultures do not differ in.

A file does not say which is which, so this goes by where a parameter stands in the formulas.
"""

import math

from t4exp.plants.equations.system import TIME_S, System, value_symbol
from t4exp.plants.equations.terms import JUMPS, ONE, ZERO, Term, in_order, nodes_above, symbols_in


def exact_parameters(system: System) -> set[str]:
    """Return the parameters that act as a switch, a count, a whole power or a time."""
    terms = [*system.terms, *system.initial]
    clocks = _clocks(system)
    varying = system.moving_states
    of_varying = nodes_above({*system.inputs, *varying} - clocks, terms)
    of_clocks = nodes_above(clocks, terms)

    exact = [part for event in system.events for part in (event.delay_s, event.priority)]
    for term in in_order(terms):
        if term.operation in JUMPS and term not in of_varying:
            exact.append(term)
        elif term.operation in ("eq", "floor", "ceil") or _shifts_clock(term, clocks):
            exact += [part for part in term.arguments if part not in of_varying]
        elif term.operation == "pow" and _value_of(term.arguments[1], system) % 1 == 0:
            exact.append(term.arguments[1])
        elif term.operation == "sub" and term.arguments[0] is ONE:
            exact += [part for part in term.arguments if _value_of(part, system) == 1]
        elif term.operation in ("sin", "cos") and term in of_clocks - of_varying:
            exact.append(term)
    return _with_their_sources(system, exact) & system.parameters.keys() | system.counts


def _clocks(system: System) -> set[Term]:
    """The time, and each state that runs at a fixed number as its rate."""
    rates = system.rates_per_s
    running = [index for index in system.moving if rates[index].operation == "number"]
    return {TIME_S, *(system.states[index] for index in running)}


def _shifts_clock(term: Term, clocks: set[Term]) -> bool:
    """Whether it is like time - t₀."""
    if term.operation != "sub":
        return False
    unscaled = [part.arguments[0] if part.operation == "div" else part for part in term.arguments]
    return not clocks.isdisjoint(unscaled)


def _value_of(term: Term, system: System) -> float:
    """Of a parameter; NaN for anything else."""
    return system.parameters.get(term.value, math.nan) if term.operation == "symbol" else math.nan


def _with_their_sources(system: System, terms: list[Term]) -> set[str]:
    """What sets a counter, or the time of the next dose, is as exact as that is."""
    names: set[str] = set()
    while symbols_in(terms) != names:
        names = symbols_in(terms)
        for index, state in enumerate(system.states):
            if state.value not in names:
                continue
            terms.append(system.initial[index])
            for event in system.events:
                used = in_order([event.assignments.get(index, ZERO)])
                terms += [value for k, value in enumerate(event.values) if value_symbol(k) in used]
    return names
