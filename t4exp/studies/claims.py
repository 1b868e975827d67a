"""Claims and published numbers, as small formulas over the results of named cases.

A formula is arithmetic on `case.metric`, which has a value for each member. The result is averaged
over the members. Nothing is passed to eval.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from t4exp.analysis.summary import mean_interval
from t4exp.errors import InputError
from t4exp.output.outcome import Table, cell_text
from t4exp.settings import Columns, Number, Settings

CLAIMS_TITLE = "Claims"
Values = Mapping[str, Columns]

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "max": np.max,
    "min": np.min,
    "ci_low": lambda values: mean_interval(np.atleast_1d(values))[0],
    "ci_high": lambda values: mean_interval(np.atleast_1d(values))[1],
}


class Published(Settings):
    what: str
    paper: Number
    ours: str


class Claim(Settings):
    text: str
    checks: list[str]


def published_table(numbers: Sequence[Published], values: Values) -> Table:
    ours = [_mean(_parse(number.ours), number.ours, values) for number in numbers]
    rows = [[n.what, f"{n.paper:g}", f"{x:g}"] for n, x in zip(numbers, ours, strict=True)]
    return Table("Published beside ours", ["Quantity", "Paper", "Ours"], rows)


def judge(claim: Claim, values: Values) -> list[str]:
    """The claim's row in the table of claims."""
    return verdict_row(claim.text, [_check(formula, values) for formula in claim.checks])


def verdict_row(text: str, checks: Sequence[tuple[bool, str]]) -> list[str]:
    passed = [ok for ok, _ in checks]
    verdict = "holds" if all(passed) else "holds in part" if any(passed) else "does not hold"
    return [text, verdict, "\n".join(f"{'✓' if ok else '✗'} {figures}" for ok, figures in checks)]


def claims_table(rows: Sequence[Sequence[str]]) -> Table:
    return Table(CLAIMS_TITLE, ["Claim", "Verdict", "Evidence"], rows)


def _check(formula: str, values: Values) -> tuple[bool, str]:
    node = _parse(formula)
    if not (
        isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS
    ):
        raise _bad(formula, "a check is one comparison, with <, <=, > or >=")
    compare = _COMPARISONS[type(node.ops[0])]
    left, right = (_mean(side, formula, values) for side in (node.left, node.comparators[0]))
    return bool(compare(left, right)), f"{cell_text(left)} against {cell_text(right)}: {formula}"


def _parse(formula: str) -> ast.expr:
    try:
        return ast.parse(formula.strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise _bad(formula, "cannot be read") from error


def _mean(node: ast.expr, formula: str, values: Values) -> float:
    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](value(left), value(right))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
            case ast.Attribute(ast.Name(case), metric):
                if case not in values or metric not in values[case]:
                    raise _bad(formula, f"there is no case {case} with a metric {metric}")
                return values[case][metric]
        raise _bad(formula, f"may hold numbers, case.metric, + - * / and {', '.join(_FUNCTIONS)}")

    try:
        with np.errstate(all="ignore"):
            return float(np.mean(value(node)))
    except InputError:
        raise
    except ValueError as error:
        raise _bad(formula, "joins cases of different sizes") from error


def _bad(formula: str, reason: str) -> InputError:
    return InputError(f"study formula '{formula}': {reason}")
