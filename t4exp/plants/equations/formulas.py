"""From formulas as PEtab writes them to terms. The formulas in conf/ have the same syntax.

Python's parser builds the tree, because its precedence of signs is PEtab's. Nothing is evaluated:
each node of the tree is looked up among the few that are allowed.
"""

import ast
import math
import re
import sys
from collections.abc import Callable, Iterator

from t4exp.errors import InputError
from t4exp.plants.equations.document import check_formula
from t4exp.plants.equations.mathml import MATHML_OPERATORS
from t4exp.plants.equations.terms import Operand, Term, apply, is_below, number, symbol

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>[A-Za-z_]\w*)"
    r"|(?P<sign>\*\*|&&|\|\||[<>=!]=|[-+*/^(),<>!]))",
    re.ASCII,
)
_SIGNS = {"^": "**", "&&": "and", "||": "or", "!": "~"}
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": math.inf, "pi": math.pi}
_NODES: dict[type, str] = {
    ast.Add: "PLUS",
    ast.UAdd: "PLUS",
    ast.Sub: "MINUS",
    ast.USub: "MINUS",
    ast.Mult: "TIMES",
    ast.Div: "DIVIDE",
    ast.Pow: "POWER",
    ast.Invert: "LOGICAL_NOT",
    ast.And: "LOGICAL_AND",
    ast.Or: "LOGICAL_OR",
    ast.Eq: "RELATIONAL_EQ",
    ast.NotEq: "RELATIONAL_NEQ",
    ast.Lt: "RELATIONAL_LT",
    ast.LtE: "RELATIONAL_LEQ",
    ast.Gt: "RELATIONAL_GT",
    ast.GtE: "RELATIONAL_GEQ",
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


def parse_formula(text: str) -> Term:
    """Return a formula, with a symbol for each name in it."""
    check_formula(text)
    _refuse_mixed_logic(text)
    try:
        return _term(ast.parse(" ".join(_tokens(text.strip())), mode="eval").body)
    except (SyntaxError, TypeError, IndexError, RecursionError, MemoryError) as error:
        raise InputError("is not a valid formula") from error


def _tokens(text: str) -> Iterator[str]:
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if not token:
            raise InputError(f"has the sign {text[position:].strip()[0]}, which no formula may")
        position = token.end()
        if token["name"]:
            yield f"_{token['name']}"  # so that no name is one of Python's words
        elif token["number"]:
            yield repr(min(float(token["number"]), sys.float_info.max))
        else:
            yield _SIGNS.get(token["sign"], token["sign"])


def _refuse_mixed_logic(text: str) -> None:
    """Languages disagree on whether && binds more tightly than ||."""
    while "&&" in text and "||" in text:
        innermost = re.search(r"\(([^()]*)\)", text)
        parts = (innermost[1] if innermost else text).split(",")
        if any("&&" in part and "||" in part for part in parts):
            raise InputError("mixes && with ||; add brackets")
        if not innermost:
            return
        text = text.replace(innermost[0], " ")


def _term(node: ast.expr) -> Term:
    match node:
        case ast.Constant(value=float(value)):
            return number(value)
        case ast.Name(id=name):
            return symbol(name[1:])
        case ast.UnaryOp(op=sign, operand=operand):
            return MATHML_OPERATORS[_NODES[type(sign)]](_term(operand))
        case ast.BinOp(op=sign, left=left, right=right):
            return MATHML_OPERATORS[_NODES[type(sign)]](_term(left), _term(right))
        case ast.BoolOp(op=sign, values=operands):
            return MATHML_OPERATORS[_NODES[type(sign)]](*map(_term, operands))
        case ast.Compare(ops=[sign], left=left, comparators=[right]):
            return MATHML_OPERATORS[_NODES[type(sign)]](_term(left), _term(right))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name[1:] not in _FUNCTIONS:
                raise InputError(f"uses the function {name[1:]}, which is not known")
            return _FUNCTIONS[name[1:]](*map(_term, arguments))
    raise InputError("is not a valid formula")


def constant_named(name: str) -> Term | None:
    """Return what a name such as `true` stands for, where the problem does not define it."""
    value = _CONSTANTS.get(name.lower())
    return None if value is None else number(value)
