"""From libSBML's formula trees to terms."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from t4exp.errors import InputError
from t4exp.plants.equations.terms import (
    ONE,
    ZERO,
    Term,
    apply,
    larger,
    number,
    select,
    smaller,
    total,
)

MAX_NODES = 500_000
_AVOGADRO = 6.02214179e23  # as SBML defines it


def _not(x: Term) -> Term:
    return apply("eq", x, 0.0)


def _all(*terms: Term) -> Term:
    return reduce(operator.mul, (_not(_not(x)) for x in terms), ONE)


def _chain(operation: str, turned: bool = False) -> Callable[..., Term]:
    return lambda *x: _all(
        *(apply(operation, *pair) for pair in pairwise(x[:: -1 if turned else 1]))
    )


def _piecewise(*parts: Term) -> Term:
    result = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = select(condition, value, result)
    return result


def _quotient(a: Term, b: Term) -> Term:
    return select(apply("lt", a / b, 0.0), apply("ceil", a / b), apply("floor", a / b))


def _root(*x: Term) -> Term:
    degree = x[0] if len(x) > 1 else number(2)
    if degree.value == 2:
        return apply("sqrt", x[-1])
    is_odd = degree.operation == "number" and degree.value % 2 == 1
    return (
        select(apply("lt", x[-1], 0.0), -1.0, 1.0) * abs(x[-1]) ** (1.0 / degree)
        if is_odd
        else x[-1] ** (1.0 / degree)
    )


def _trigonometry() -> dict[str, Callable[..., Term]]:
    found: dict[str, Callable[..., Term]] = {}
    for plain, inverted in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
        for name, other in ((plain, inverted), (f"{plain}h", f"{inverted}h")):
            found[f"FUNCTION_{name.upper()}"] = partial(apply, name)
            found[f"FUNCTION_ARC{name.upper()}"] = partial(apply, f"a{name}")
            found[f"FUNCTION_{other.upper()}"] = partial(lambda f, x: 1.0 / apply(f, x), name)
            found[f"FUNCTION_ARC{other.upper()}"] = partial(
                lambda f, x: apply(f, 1.0 / x), f"a{name}"
            )
    return found


# By the name of libSBML's node type, after AST_.
_OPERATORS: dict[str, Callable[..., Term]] = {
    "PLUS": lambda *x: total(x),
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "TIMES": lambda *x: reduce(operator.mul, x, ONE),
    "DIVIDE": operator.truediv,
    "POWER": operator.pow,
    "FUNCTION_POWER": operator.pow,
    "FUNCTION_ROOT": _root,
    "FUNCTION_ABS": abs,
    "FUNCTION_EXP": partial(apply, "exp"),
    "FUNCTION_LN": partial(apply, "log"),
    "FUNCTION_LOG": lambda *x: apply("log", x[-1]) / apply("log", x[0] if len(x) > 1 else 10.0),
    "FUNCTION_FLOOR": partial(apply, "floor"),
    "FUNCTION_CEILING": partial(apply, "ceil"),
    "FUNCTION_FACTORIAL": lambda x: apply("tgamma", x + 1.0),
    "FUNCTION_MAX": lambda *x: reduce(larger, x),
    "FUNCTION_MIN": lambda *x: reduce(smaller, x),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    "FUNCTION_PIECEWISE": _piecewise,
    "LOGICAL_AND": _all,
    "LOGICAL_OR": lambda *x: _not(_all(*map(_not, x))),
    "LOGICAL_XOR": lambda *x: reduce(lambda a, b: _not(apply("eq", a, _all(b))), x, ZERO),
    "LOGICAL_NOT": _not,
    "LOGICAL_IMPLIES": lambda a, b: _not(_all(a, _not(b))),
    "RELATIONAL_EQ": _chain("eq"),
    "RELATIONAL_NEQ": lambda a, b: _not(apply("eq", a, b)),
    "RELATIONAL_LT": _chain("lt"),
    "RELATIONAL_LEQ": _chain("le"),
    "RELATIONAL_GT": _chain("lt", turned=True),
    "RELATIONAL_GEQ": _chain("le", turned=True),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_E": lambda: number(math.e),
    "NAME_AVOGADRO": lambda: number(_AVOGADRO),
    **_trigonometry(),
}
Lookup = Callable[[str], Term]


class Translator:
    def __init__(self, libsbml: Any, functions: Mapping[str, Any]) -> None:
        self._library, self._functions, self._nodes = libsbml, functions, 0
        self._operators = {getattr(libsbml, f"AST_{name}"): f for name, f in _OPERATORS.items()}

    def term(self, node: Any, value_of: Lookup, time: Term, rate_of: Lookup) -> Term:
        library = self._library
        if node is None:
            raise InputError("a rule, reaction or function has no formula")
        if (nodes := self._nodes + 1) > MAX_NODES:
            raise InputError(f"its formulas pass the limit of {MAX_NODES:,} parts")
        self._nodes, kind = nodes, node.getType()
        if node.isNumber():
            return number(node.getValue())
        if kind in (library.AST_NAME, library.AST_NAME_TIME):
            return value_of(node.getName()) if kind == library.AST_NAME else time
        if kind == library.AST_FUNCTION_DELAY:
            raise InputError("it has a delay(), which is not supported; write the delay as stages")
        if kind == library.AST_FUNCTION_RATE_OF:
            return rate_of(node.getChild(0).getName())

        arguments = [
            self.term(child, value_of, time, rate_of) for child in _operands(node, library)
        ]
        name = node.getName() or node.getOperatorName()
        try:
            if kind in self._operators:
                return self._operators[kind](*arguments)
            function = self._functions[name]
        except KeyError:
            raise InputError(f"it uses the function {name}, which is not known") from None
        except (TypeError, IndexError):
            raise InputError(f"it gives {name} the wrong number of arguments") from None
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise InputError(f"it gives {name} the wrong number of arguments")
        bound = dict(zip(names, arguments, strict=True))
        return self.term(function.getBody(), lambda x: bound.get(x) or value_of(x), time, _no_rate)


def _no_rate(name: str) -> Term:
    raise InputError("it has rateOf() inside a function, which is not supported")


def _operands(node: Any, library: Any) -> list[Any]:
    """libSBML nests a long sum or product to the left; this lays it flat."""
    kind, later = node.getType(), []
    if kind in (library.AST_PLUS, library.AST_TIMES):
        while node.getNumChildren() == 2 and node.getChild(0).getType() == kind:
            later.append(node.getChild(1))
            node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]
