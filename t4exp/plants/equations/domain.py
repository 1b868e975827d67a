"""Keeps a step where the formulas are defined."""

from t4exp.plants.equations.layout import (
    TOLERANCE,
    Layout,
    slot,
)
from t4exp.plants.equations.rosenbrock import Vector, finite
from t4exp.plants.equations.system import System
from t4exp.plants.equations.terms import (
    ZERO,
    Term,
    apply,
    derivatives,
    in_order,
    is_below,
    larger,
    select,
    total,
)

_SLACK_BELOW_ZERO = 10.0  # tolerances of a state's peak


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
