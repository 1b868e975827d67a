"""From libSBML's formula trees to terms.

It takes one tree, and a scope that says what its names stand for. It emits a Term made of the few
operations in terms.py, so that the compiler need not know MathML's many. The meanings are those of
SBML Level 3 Version 2 Core, Section 3.4.
"""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

from t4exp.errors import InputError, import_extra
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.terms import (
    ONE,
    ZERO,
    Term,
    apply,
    is_below,
    is_equal,
    is_truth,
    larger,
    number,
    select,
    smaller,
    total,
)

MAX_NODES = 500_000  # of all of a model's formulas, with its functions written out
_AVOGADRO = 6.02214179e23  # as SBML defines it

Operator = Callable[..., Term]


def _not(x: Term) -> Term:
    return is_equal(x, 0.0)


def truth(x: Term) -> Term:
    """Return 1 for any number but 0."""
    return x if is_truth(x) else _not(_not(x))


def _all(*terms: Term) -> Term:
    return reduce(operator.mul, map(truth, terms), ONE)


def _any(*terms: Term) -> Term:
    return _not(_all(*map(_not, terms)))


def _odd_number_of(*terms: Term) -> Term:
    is_odd = ZERO
    for term in terms:
        is_odd = _not(is_equal(is_odd, truth(term)))
    return is_odd


def _ascending(operation: str, *terms: Term) -> Term:
    """A chain of comparisons, as in a < b < c."""
    return _all(*(apply(operation, left, right) for left, right in pairwise(terms)))


def _descending(operation: str, *terms: Term) -> Term:
    return _ascending(operation, *reversed(terms))


def _piecewise(*parts: Term) -> Term:
    """The parts are value, condition, value, condition, and at last perhaps a default."""
    has_default = len(parts) % 2 == 1
    result = parts[-1] if has_default else number(math.nan)
    pieces = list(zip(parts[::2], parts[1::2], strict=False))
    for value, condition in reversed(pieces):
        result = select(truth(condition), value, result)
    return result


def _minus(a: Term, b: Term | None = None) -> Term:
    return -a if b is None else a - b


def _quotient(a: Term, b: Term) -> Term:
    """Rounded toward 0."""
    ratio = a / b
    return select(is_below(ratio, 0.0), apply("ceil", ratio), apply("floor", ratio))


def _root(*terms: Term) -> Term:
    """The degree comes first, if it is given. An odd root of a negative number is negative."""
    degree = terms[0] if len(terms) > 1 else number(2)
    x = terms[-1]
    if degree.value == 2:
        return apply("sqrt", x)
    if degree.operation == "number" and degree.value % 2 == 1:
        sign = select(is_below(x, 0.0), -1.0, 1.0)
        return sign * abs(x) ** (1.0 / degree)
    return x ** (1.0 / degree)


def _logarithm(*terms: Term) -> Term:
    """The base comes first, if it is given."""
    base = terms[0] if len(terms) > 1 else number(10)
    return apply("log", terms[-1]) / apply("log", base)


def _reciprocal_of(function: str, x: Term) -> Term:
    return 1.0 / apply(function, x)


def _of_reciprocal(function: str, x: Term) -> Term:
    return apply(function, 1.0 / x)


def _trigonometry() -> dict[str, Operator]:
    reciprocals = {"sin": "csc", "cos": "sec", "tan": "cot"}
    reciprocals |= {"sinh": "csch", "cosh": "sech", "tanh": "coth"}
    operators: dict[str, Operator] = {}
    for name, reciprocal in reciprocals.items():
        operators[f"FUNCTION_{name.upper()}"] = partial(apply, name)
        operators[f"FUNCTION_ARC{name.upper()}"] = partial(apply, f"a{name}")
        operators[f"FUNCTION_{reciprocal.upper()}"] = partial(_reciprocal_of, name)
        operators[f"FUNCTION_ARC{reciprocal.upper()}"] = partial(_of_reciprocal, f"a{name}")
    return operators


# By the name of libSBML's node type, after AST_.
MATHML_OPERATORS: dict[str, Operator] = {
    "PLUS": lambda *x: total(x),
    "MINUS": _minus,
    "TIMES": lambda *x: reduce(operator.mul, x, ONE),
    "DIVIDE": operator.truediv,
    "POWER": operator.pow,
    "FUNCTION_POWER": operator.pow,
    "FUNCTION_ROOT": _root,
    "FUNCTION_ABS": abs,
    "FUNCTION_EXP": partial(apply, "exp"),
    "FUNCTION_LN": partial(apply, "log"),
    "FUNCTION_LOG": _logarithm,
    "FUNCTION_FLOOR": partial(apply, "floor"),
    "FUNCTION_CEILING": partial(apply, "ceil"),
    "FUNCTION_FACTORIAL": lambda x: apply("tgamma", x + 1.0),
    "FUNCTION_MAX": lambda *x: reduce(larger, x),
    "FUNCTION_MIN": lambda *x: reduce(smaller, x),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    "FUNCTION_PIECEWISE": _piecewise,
    "LOGICAL_AND": _all,
    "LOGICAL_OR": _any,
    "LOGICAL_XOR": _odd_number_of,
    "LOGICAL_NOT": _not,
    "LOGICAL_IMPLIES": lambda a, b: _not(_all(a, _not(b))),
    "RELATIONAL_EQ": partial(_ascending, "eq"),
    "RELATIONAL_NEQ": lambda a, b: _not(is_equal(a, b)),
    "RELATIONAL_LT": partial(_ascending, "lt"),
    "RELATIONAL_LEQ": partial(_ascending, "le"),
    "RELATIONAL_GT": partial(_descending, "lt"),
    "RELATIONAL_GEQ": partial(_descending, "le"),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_E": lambda: number(math.e),
    "NAME_AVOGADRO": lambda: number(_AVOGADRO),
    **_trigonometry(),
}
Lookup = Callable[[str], Term]


class Scope(NamedTuple):
    """What the names in a formula stand for."""

    value_of: Lookup
    rate_of: Lookup  # for SBML's rateOf
    time: Term  # in the model's unit


class Translator:
    """Translates the formulas of one model. `functions` holds that model's own, by name."""

    def __init__(self, functions: Mapping[str, Sbml]) -> None:
        self._libsbml = import_extra("libsbml", "sbml")
        self._functions = functions
        self._nodes = 0
        self._operators = {
            getattr(self._libsbml, f"AST_{name}"): function
            for name, function in MATHML_OPERATORS.items()
        }

    def term(self, node: Sbml, scope: Scope) -> Term:
        """Return the term of a formula's tree."""
        if node is None:
            raise InputError("a rule, reaction or function has no formula")
        self._nodes += 1
        if self._nodes > MAX_NODES:
            raise InputError(f"its formulas pass the limit of {MAX_NODES:,} parts")

        if node.isNumber():
            return number(node.getValue())
        kind = node.getType()
        if kind == self._libsbml.AST_NAME:
            return scope.value_of(node.getName())
        if kind == self._libsbml.AST_NAME_TIME:
            return scope.time
        if kind == self._libsbml.AST_FUNCTION_DELAY:
            raise InputError("it has a delay(), which is not supported; write the delay as stages")
        if kind == self._libsbml.AST_FUNCTION_RATE_OF:
            return scope.rate_of(node.getChild(0).getName())

        arguments = [self.term(operand, scope) for operand in self._operands(node)]
        name = node.getName() or node.getOperatorName()
        if kind not in self._operators:
            return self._call(name, arguments, scope)
        try:
            return self._operators[kind](*arguments)
        except (TypeError, IndexError):
            raise _wrong_arguments(name) from None

    def _call(self, name: str, arguments: list[Term], scope: Scope) -> Term:
        """Write out one of the model's own functions."""
        if name not in self._functions:
            raise InputError(f"it uses the function {name}, which is not known")
        function = self._functions[name]
        if function.getNumArguments() != len(arguments):
            raise _wrong_arguments(name)
        bound = {function.getArgument(i).getName(): value for i, value in enumerate(arguments)}

        def value_of(symbol_name: str) -> Term:
            return bound.get(symbol_name) or scope.value_of(symbol_name)

        return self.term(function.getBody(), Scope(value_of, _no_rate, scope.time))

    def _operands(self, node: Sbml) -> list[Sbml]:
        """libSBML nests a long sum or product to the left; this lays it flat."""
        kind = node.getType()
        from_the_right = []
        if kind in (self._libsbml.AST_PLUS, self._libsbml.AST_TIMES):
            while node.getNumChildren() == 2 and node.getChild(0).getType() == kind:
                from_the_right.append(node.getChild(1))
                node = node.getChild(0)
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        return children + from_the_right[::-1]


def _wrong_arguments(name: str) -> InputError:
    return InputError(f"it gives {name} the wrong number of arguments")


def _no_rate(name: str) -> Term:
    raise InputError("it has rateOf() inside a function, which is not supported")
