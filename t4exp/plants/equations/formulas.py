"""From formulas as PEtab writes them to terms. The formulas in conf/ have the same syntax.

The grammar is that of PEtab 2.0, "Math expressions syntax". Unlike Python's, it gives && and || one
precedence, and reads a < b == c as (a < b) == c. The parser climbs precedences, as in Pratt (1973).
"""

import math
import re
import sys
from collections import deque
from collections.abc import Callable, Iterator

from t4exp.errors import InputError
from t4exp.plants.equations.document import check_formula
from t4exp.plants.equations.mathml import MATHML_OPERATORS
from t4exp.plants.equations.terms import Operand, Term, apply, is_below, number, symbol

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_TOKEN = re.compile(
    rf"\s*({_NUMBER.pattern}|[A-Za-z_]\w*|\*\*|&&|\|\||[<>=!]=|[-+*/^(),<>!])", re.ASCII
)
_END = ""
_INVALID = "is not a valid formula"
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": math.inf, "pi": math.pi}

_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER = range(5)  # from the loosest to the tightest
_UNARY = {"+": "PLUS", "-": "MINUS", "!": "LOGICAL_NOT"}
_BINARY = {
    "&&": (_LOGIC, "LOGICAL_AND"),
    "||": (_LOGIC, "LOGICAL_OR"),
    "==": (_COMPARISON, "RELATIONAL_EQ"),
    "!=": (_COMPARISON, "RELATIONAL_NEQ"),
    "<": (_COMPARISON, "RELATIONAL_LT"),
    "<=": (_COMPARISON, "RELATIONAL_LEQ"),
    ">": (_COMPARISON, "RELATIONAL_GT"),
    ">=": (_COMPARISON, "RELATIONAL_GEQ"),
    "+": (_SUM, "PLUS"),
    "-": (_SUM, "MINUS"),
    "*": (_PRODUCT, "TIMES"),
    "/": (_PRODUCT, "DIVIDE"),
    "^": (_POWER, "POWER"),
    "**": (_POWER, "POWER"),
}


def _logarithm(x: Term, base: Operand = math.e) -> Term:
    return apply("log", x) / apply("log", base)


_FUNCTIONS: dict[str, Callable[..., Term]] = {
    name.removeprefix("FUNCTION_").lower(): function
    for name, function in MATHML_OPERATORS.items()
    if name.startswith("FUNCTION_")
} | {
    "log": _logarithm,
    "log10": lambda x: _logarithm(x, 10.0),
    "log2": lambda x: _logarithm(x, 2.0),
    "sqrt": lambda x: apply("sqrt", x),
    "pow": lambda x, y: x**y,
    "sign": lambda x: is_below(0.0, x) - is_below(x, 0.0),
}
_ARGUMENT_COUNTS = {  # of the functions that do not take just one
    **dict.fromkeys(("log", "root"), range(1, 3)),
    **dict.fromkeys(("pow", "power", "quotient", "rem"), range(2, 3)),
    **dict.fromkeys(("min", "max", "piecewise"), range(1, sys.maxsize)),
}


def parse_formula(text: str) -> Term:
    """Return a formula, with a symbol for each name in it."""
    check_formula(text)
    tokens = deque(_tokens(text.strip()))
    try:
        formula = _expression(tokens)
    except RecursionError as error:
        raise InputError(_INVALID) from error
    _expect(tokens, _END)
    return formula


def _tokens(text: str) -> Iterator[str]:
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if not token:
            raise InputError(f"has the sign {text[position:].strip()[0]}, which no formula may")
        position = token.end()
        yield token[1]
    yield _END


def _expression(tokens: deque[str], loosest: int = _LOGIC) -> Term:
    """Take an operand, and each operator after it that binds at least as tightly as `loosest`."""
    left = _operand(tokens)
    while tokens[0] in _BINARY and _BINARY[tokens[0]][0] >= loosest:
        precedence, operator = _BINARY[tokens.popleft()]
        right = _expression(tokens, min(precedence + 1, _POWER))  # Powers group from the right.
        left = MATHML_OPERATORS[operator](left, right)
    return left


def _operand(tokens: deque[str]) -> Term:
    token = tokens.popleft()
    if token in _UNARY:
        return MATHML_OPERATORS[_UNARY[token]](_expression(tokens, _POWER))
    if token == "(":
        inner = _expression(tokens)
        _expect(tokens, ")")
        return inner
    if _NUMBER.fullmatch(token):
        return number(min(float(token), sys.float_info.max))
    if not token.isidentifier():
        raise InputError(_INVALID)
    return _call(token, tokens) if tokens[0] == "(" else symbol(token)


def _call(name: str, tokens: deque[str]) -> Term:
    if name not in _FUNCTIONS:
        raise InputError(f"uses the function {name}, which is not known")
    _expect(tokens, "(")
    arguments = [_expression(tokens)]
    while tokens[0] == ",":
        tokens.popleft()
        arguments.append(_expression(tokens))
    _expect(tokens, ")")
    if len(arguments) not in _ARGUMENT_COUNTS.get(name, range(1, 2)):
        raise InputError(f"gives {name} the wrong number of arguments")
    return _FUNCTIONS[name](*arguments)


def _expect(tokens: deque[str], token: str) -> None:
    if tokens.popleft() != token:
        raise InputError(_INVALID)


def constant_named(name: str) -> Term | None:
    """Return what a name such as `true` stands for, where the problem does not define it."""
    value = _CONSTANTS.get(name.lower())
    return None if value is None else number(value)
