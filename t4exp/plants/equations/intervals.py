"""Bounds on a formula over ranges of its symbols, as formulas themselves.

The bounds always hold, but may be wide; they close in as the ranges shrink. This is the interval
arithmetic of Moore, "Interval Analysis" (1966), without its directed rounding.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

from t4exp.plants.equations.terms import (
    ZERO,
    Term,
    apply,
    in_order,
    is_at_most,
    is_below,
    larger,
    number,
    select,
    smaller,
)

_RISING = (
    *("sqrt", "floor", "ceil", "exp", "log"),
    *("asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh"),
)
_TURN = 2 * math.pi


class Bounds(NamedTuple):
    """The least and the most that a term can be."""

    low: Term
    high: Term

    @property
    def holds_zero(self) -> Term:
        """1 where 0 lies within the bounds."""
        return is_at_most(self.low, 0.0) * is_at_most(0.0, self.high)


def hull(*terms: Term) -> Bounds:
    """Return the least and the most of these terms."""
    distinct = list(dict.fromkeys(terms))
    return Bounds(reduce(smaller, distinct), reduce(larger, distinct))


def bounds_of(roots: Sequence[Term], ranges: Mapping[Term, Bounds]) -> list[Bounds]:
    """Return the bounds of each root, where each key of `ranges` may be anywhere in its range."""
    known = dict(ranges)
    for term in in_order(roots):
        if term in known:
            continue
        arguments = [known[argument] for argument in term.arguments]
        if all(low is high for low, high in arguments):
            known[term] = Bounds(term, term)
        else:
            known[term] = _bounds(term, *arguments)
    return [known[root] for root in roots]


def _bounds(term: Term, x: Bounds, *others: Bounds) -> Bounds:
    y = others[0] if others else x
    match term.operation:
        case "add":
            return Bounds(x.low + y.low, x.high + y.high)
        case "sub":
            return Bounds(x.low - y.high, x.high - y.low)
        case "mul" if term.arguments[0] is term.arguments[1]:
            return _even(x, lambda end: end * end)
        case "mul":
            return _corners("mul", x, y)
        case "div":
            return _unbounded_if(y.holds_zero, _corners("div", x, y))
        case "pow":
            at_zero = select(x.holds_zero, 0.0, x.high) ** y.low
            return hull(*_corners("pow", x, y), at_zero)
        case "fabs":
            return _even(x, abs)
        case "cosh":
            return _even(x, partial(apply, "cosh"))
        case "sin":
            return _wave("sin", x, crest=_TURN / 4)
        case "cos":
            return _wave("cos", x, crest=0.0)
        case "tan":
            return _unbounded_if(_holds_phase(x, math.pi / 2, math.pi), _at_ends("tan", x))
        case "lt" | "le":
            surely = apply(term.operation, x.high, y.low)
            return Bounds(surely, apply(term.operation, x.low, y.high))
        case "eq":
            surely = is_at_most(x.high, y.low) * is_at_most(y.high, x.low)
            return Bounds(surely, is_at_most(x.low, y.high) * is_at_most(y.low, x.high))
        case "select":
            ends = zip(*others, strict=True)
            low, high = (hull(*(select(truth, a, b) for truth in x)) for a, b in ends)
            return Bounds(low.low, high.high)
        case operation if operation in _RISING:
            return Bounds(apply(operation, x.low), apply(operation, x.high))
        case "acos" | "tgamma":
            return _at_ends(term.operation, x)
    return Bounds(number(-math.inf), number(math.inf))


def _at_ends(function: str, x: Bounds) -> Bounds:
    return hull(*(apply(function, end) for end in x))


def _corners(operation: str, x: Bounds, y: Bounds) -> Bounds:
    return hull(*(apply(operation, a, b) for a in x for b in y))


def _even(x: Bounds, function: Callable[[Term], Term]) -> Bounds:
    """Of a function that rises on both sides of 0."""
    low, high = hull(*map(function, x))
    return Bounds(select(x.holds_zero, function(ZERO), low), high)


def _wave(function: str, x: Bounds, crest: float) -> Bounds:
    low, high = _at_ends(function, x)
    holds_trough = _holds_phase(x, crest + _TURN / 2, _TURN)
    return Bounds(select(holds_trough, -1.0, low), select(_holds_phase(x, crest, _TURN), 1.0, high))


def _holds_phase(x: Bounds, phase: float, period: float) -> Term:
    first, last = (apply("floor", (end - phase) / period) for end in x)
    return is_below(first, last)


def _unbounded_if(condition: Term, bounds: Bounds) -> Bounds:
    low = select(condition, -math.inf, bounds.low)
    return Bounds(low, select(condition, math.inf, bounds.high))
