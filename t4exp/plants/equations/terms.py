"""Formulas as graphs in which equal parts are one node, and the little algebra that a solver needs.

Truth is a number: 1 or 0. Nothing here recurses, so a formula may be of any depth.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

# Each operation in NumPy. Those of one argument have the names that the C library gives them.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
    "tgamma": special.gamma,
    **{name: getattr(np, name) for name in ("fabs", "sqrt", "floor", "ceil", "exp", "log")},
    **{
        name: getattr(np, name)
        for plain in ("sin", "cos", "tan")
        for name in (plain, f"a{plain}", f"{plain}h", f"a{plain}h")
    },
}
JUMPS = ("lt", "le", "eq", "floor", "ceil")


class Term:
    __slots__ = ("__weakref__", "arguments", "operation", "value")
    operation: str  # one of OPERATIONS, "number" or "symbol"
    arguments: tuple["Term", ...]
    value: Any  # of a number, or the name of a symbol

    def __add__(self, other: "Operand") -> "Term":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Term":
        return apply("add", other, self)

    def __sub__(self, other: "Operand") -> "Term":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Term":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Term":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Term":
        return apply("mul", other, self)

    def __truediv__(self, other: "Operand") -> "Term":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Term":
        return apply("div", other, self)

    def __pow__(self, other: "Operand") -> "Term":
        return apply("pow", self, other)

    def __neg__(self) -> "Term":
        return apply("sub", 0.0, self)

    def __abs__(self) -> "Term":
        return apply("fabs", self)


Operand = Term | float
_EXISTING: WeakValueDictionary[Any, Term] = WeakValueDictionary()


def _node(operation: str, arguments: tuple[Term, ...], value: Any) -> Term:
    key = (operation, *map(id, arguments), repr(value))
    if (term := _EXISTING.get(key)) is None:
        term = _EXISTING[key] = Term()
        term.operation, term.arguments, term.value = operation, arguments, value
    return term


def number(value: float) -> Term:
    return _node("number", (), float(value) + 0.0)


def symbol(name: str) -> Term:
    return _node("symbol", (), name)


ZERO, ONE = number(0), number(1)


def apply(operation: str, *operands: Operand) -> Term:
    arguments = tuple(x if isinstance(x, Term) else number(x) for x in operands)
    if all(x.operation == "number" for x in arguments):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(np.float64(x.value) for x in arguments)))
    return _simpler(operation, *arguments) or _node(operation, arguments, None)


def _simpler(operation: str, first: Term, second: Term = ONE, third: Term = ONE) -> Term | None:
    match operation:
        case "add" if first is ZERO:
            return second
        case "add" | "sub" if second is ZERO:
            return first
        case "mul" if ZERO in (first, second):
            return ZERO
        case "mul" if first is ONE:
            return second
        case "mul" | "div" | "pow" if second is ONE:
            return first
        case "div" if first is ZERO:
            return ZERO
        case "pow" if second is ZERO:
            return ONE
        case "pow" if second.value in (2, 3, 4):
            return first * first ** (second.value - 1)
        case "select" if first.operation == "number" or second is third:
            return second if first.value else third
    return None


def select(condition: Operand, if_true: Operand, if_false: Operand) -> Term:
    return apply("select", condition, if_true, if_false)


def larger(a: Operand, b: Operand) -> Term:
    return select(apply("lt", a, b), b, a)


def smaller(a: Operand, b: Operand) -> Term:
    return select(apply("lt", b, a), b, a)


def total(terms: Iterable[Term]) -> Term:
    return sum(terms, ZERO)


def in_order(roots: Sequence[Term]) -> list[Term]:
    """Every node under these, each after its arguments."""
    done: dict[Term, None] = {}
    waiting = list(reversed(roots))
    while waiting:
        term = waiting[-1]
        if missing := [x for x in reversed(term.arguments) if x not in done]:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return list(done)


def symbols_in(roots: Sequence[Term]) -> set[str]:
    return {term.value for term in in_order(roots) if term.operation == "symbol"}


def substitute(roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
    new = dict(replacements)
    for term in in_order(roots):
        if term not in new:
            new[term] = (
                apply(term.operation, *map(new.__getitem__, term.arguments))
                if term.arguments
                else term
            )
    return [new[root] for root in roots]


def evaluate(roots: Sequence[Term], values: Mapping[str, Any]) -> list[Any]:
    """With NumPy, for arrays of the symbols' values."""
    found: dict[Term, Any] = {}
    with np.errstate(all="ignore"):
        for term in in_order(roots):
            if term.arguments:
                found[term] = OPERATIONS[term.operation](*map(found.__getitem__, term.arguments))
            else:
                found[term] = values[term.value] if term.operation == "symbol" else term.value
    return [found[root] for root in roots]


def slopes(roots: Sequence[Term], variables: Sequence[Term]) -> list[dict[int, Term]]:
    """Each root's derivatives that are not zero, by the index of the variable."""
    found: dict[Term, dict[int, Term]] = {x: {i: ONE} for i, x in enumerate(variables)}
    for term in in_order(roots):
        if term not in found:
            parts = [found[x] for x in term.arguments]
            indices = sorted({index for part in parts for index in part})
            every = {i: _slope(term, *(part.get(i, ZERO) for part in parts)) for i in indices}
            found[term] = {index: slope for index, slope in every.items() if slope is not ZERO}
    return [found[root] for root in roots]


def _slope(term: Term, dx: Term, dy: Term = ZERO, dz: Term = ZERO) -> Term:
    x, y = (*term.arguments, ZERO)[:2]
    match term.operation:
        case "add" | "sub":
            return apply(term.operation, dx, dy)
        case "mul":
            return dx * y + x * dy
        case "div":
            return (dx - term * dy) / y
        case "pow":
            return y * x ** (y - 1.0) * dx + term * apply("log", x) * dy
        case "select":
            return select(x, dy, dz)
    return ZERO if term.operation in JUMPS else dx * _SLOPES[term.operation](x, term)


_SLOPES: dict[str, Callable[[Term, Term], Term]] = {  # of the argument and the function's value
    "fabs": lambda x, _: select(apply("lt", x, 0.0), -1.0, 1.0),
    "sqrt": lambda _, f: 0.5 / f,
    "exp": lambda _, f: f,
    "log": lambda x, _: 1.0 / x,
    "sin": lambda x, _: apply("cos", x),
    "cos": lambda x, _: -apply("sin", x),
    "tan": lambda _, f: 1.0 + f * f,
    "asin": lambda x, _: 1.0 / apply("sqrt", 1.0 - x * x),
    "acos": lambda x, _: -1.0 / apply("sqrt", 1.0 - x * x),
    "atan": lambda x, _: 1.0 / (1.0 + x * x),
    "sinh": lambda x, _: apply("cosh", x),
    "cosh": lambda x, _: apply("sinh", x),
    "tanh": lambda _, f: 1.0 - f * f,
    "asinh": lambda x, _: 1.0 / apply("sqrt", x * x + 1.0),
    "acosh": lambda x, _: 1.0 / apply("sqrt", x * x - 1.0),
    "atanh": lambda x, _: 1.0 / (1.0 - x * x),
    "tgamma": lambda x, _: (apply("tgamma", x + 1e-5) - apply("tgamma", x - 1e-5)) / 2e-5,
}
