"""Formulas as graphs in which equal parts are one node, and the algebra that a solver needs.

A Term is built with Python's operators, from numbers and symbols. This module simplifies terms as
they are built, substitutes in them, evaluates them with NumPy and differentiates them.

Equal parts are shared ("hash-consing": Filliâtre and Conchon, "Type-Safe Modular Hash-Consing",
2006), so `is` tests equality, and compiled code computes each part once. Truth is a number: 1 or 0.
Nothing here recurses, so a formula may be of any depth.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

from t4exp.settings import Array

Values = Array | float

# Each operation in NumPy. Those of one argument have the names that the C library gives them.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "lt": lambda a, b: np.where(a < b, 1.0, 0.0),
    "le": lambda a, b: np.where(a <= b, 1.0, 0.0),
    "eq": lambda a, b: np.where(a == b, 1.0, 0.0),
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
    "rough_reciprocal": np.reciprocal,  # Compiled, it is within 0.3%, and far quicker.
    "tgamma": special.gamma,
    "fabs": np.fabs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.asin,
    "acos": np.acos,
    "atan": np.atan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.asinh,
    "acosh": np.acosh,
    "atanh": np.atanh,
}
COMPARISONS = ("lt", "le", "eq")
JUMPS = (*COMPARISONS, "floor", "ceil")  # constant, but for where they jump
EQUAL_WITHIN = 1e-12  # of a moving value, which may pass another between two floats


class Term:
    """One node of a formula. Make it with `number`, `symbol`, `apply` or an operator."""

    __slots__ = ("__weakref__", "arguments", "operation", "value")
    operation: str  # one of OPERATIONS, "number" or "symbol"
    arguments: tuple["Term", ...]
    value: Any  # of a number, or the name of a symbol

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must be the one node of its kind too."""
        return _node, (self.operation, self.arguments, self.value)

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


def _node(operation: str, arguments: tuple[Term, ...], value: float | str | None) -> Term:
    """The one node of this kind, which is made if it does not yet exist."""
    key = (operation, *map(id, arguments), repr(value))
    term = _EXISTING.get(key)
    if term is None:
        term = Term()
        term.operation = operation
        term.arguments = arguments
        term.value = value
        _EXISTING[key] = term
    return term


def number(value: float) -> Term:
    """Return a constant."""
    return _node("number", (), float(value) + 0.0)  # The sum turns -0.0 into 0.0.


def symbol(name: str) -> Term:
    """Return a variable, whose value is given later by its name."""
    return _node("symbol", (), name)


ZERO = number(0)
ONE = number(1)


def apply(operation: str, *operands: Operand) -> Term:
    """Return one of OPERATIONS on the operands, in its simplest form."""
    arguments = tuple(x if isinstance(x, Term) else number(x) for x in operands)
    if all(argument.operation == "number" for argument in arguments):
        values = [np.float64(argument.value) for argument in arguments]
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*values))
    return _simpler(operation, *arguments) or _node(operation, arguments, None)


def _simpler(operation: str, first: Term, second: Term = ONE, third: Term = ONE) -> Term | None:
    """A shorter formula with the same value, or None."""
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
    """Return `if_true` where the condition is not 0, and `if_false` where it is."""
    return apply("select", condition, if_true, if_false)


def is_below(a: Operand, b: Operand) -> Term:
    """Return 1 where a < b, and else 0."""
    return apply("lt", a, b)


def is_at_most(a: Operand, b: Operand) -> Term:
    """Return 1 where a ≤ b, and else 0."""
    return apply("le", a, b)


def is_equal(a: Operand, b: Operand) -> Term:
    """Return 1 where a = b, and else 0."""
    return apply("eq", a, b)


def larger(a: Operand, b: Operand) -> Term:
    """Return the larger of the two."""
    return select(is_below(a, b), b, a)


def smaller(a: Operand, b: Operand) -> Term:
    """Return the smaller of the two."""
    return select(is_below(b, a), b, a)


def total(terms: Iterable[Term]) -> Term:
    """Return the sum, which is 0 if there are no terms."""
    return sum(terms, ZERO)


def polynomial(coefficients: Sequence[Term], x: Operand) -> Term:
    """Return its value by Horner's rule. The constant comes first."""
    value = ZERO
    for coefficient in reversed(coefficients):
        value = coefficient + x * value
    return value


def in_order(roots: Sequence[Term]) -> list[Term]:
    """Return every node under these, each after its arguments."""
    done: dict[Term, None] = {}  # as an ordered set
    waiting = list(reversed(roots))
    while waiting:
        term = waiting[-1]
        missing = [argument for argument in reversed(term.arguments) if argument not in done]
        if missing:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return list(done)


def symbols_in(roots: Sequence[Term]) -> set[str]:
    """Return the names of the symbols that these formulas hold."""
    return {term.value for term in in_order(roots) if term.operation == "symbol"}


def nodes_above(leaves: Iterable[Term], roots: Sequence[Term]) -> set[Term]:
    """Return these leaves, and every node under the roots that holds one of them."""
    above = set(leaves)
    for term in in_order(roots):
        if not above.isdisjoint(term.arguments):
            above.add(term)
    return above


def is_truth(term: Term) -> bool:
    """Return whether the term can only be 1 or 0."""
    if term.operation == "mul":
        return all(map(is_truth, term.arguments))
    return term.operation in COMPARISONS


def substitute(roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
    """Return the formulas with each key of `replacements` replaced by its value."""
    new = dict(replacements)
    for term in in_order(roots):
        if term in new:
            continue
        if term.arguments:
            new[term] = apply(term.operation, *(new[argument] for argument in term.arguments))
        else:
            new[term] = term
    return [new[root] for root in roots]


def evaluate(roots: Sequence[Term], symbols: Mapping[str, Values]) -> list[Values]:
    """Return the value of each formula. The symbols' values may be arrays that broadcast."""
    values: dict[Term, Values] = {}
    with np.errstate(all="ignore"):
        for term in in_order(roots):
            if term.operation == "number":
                values[term] = term.value
            elif term.operation == "symbol":
                values[term] = symbols[term.value]
            else:
                arguments = [values[argument] for argument in term.arguments]
                values[term] = OPERATIONS[term.operation](*arguments)
    return [values[root] for root in roots]


def derivatives(roots: Sequence[Term], variables: Sequence[Term]) -> list[dict[int, Term]]:
    """Return each root's derivatives that are not zero, by the index of the variable.

    This is forward differentiation: the chain rule, applied to each node after its arguments.
    """
    gradients = {variable: {index: ONE} for index, variable in enumerate(variables)}
    for term in in_order(roots):
        if term in gradients:
            continue
        of_arguments = [gradients[argument] for argument in term.arguments]
        gradients[term] = {}
        for index in sorted(set().union(*of_arguments)):
            inner = [gradient.get(index, ZERO) for gradient in of_arguments]
            derivative = _derivative(term, *inner)
            if derivative is not ZERO:
                gradients[term][index] = derivative
    return [gradients[root] for root in roots]


def _derivative(term: Term, dx: Term, dy: Term = ZERO, dz: Term = ZERO) -> Term:
    """The derivative of a node, from those of its arguments x, y and z."""
    x = term.arguments[0]
    y = term.arguments[1] if len(term.arguments) > 1 else ZERO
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
        case operation if operation in JUMPS:
            return ZERO
    return dx * _SLOPES[term.operation](x, term)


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
