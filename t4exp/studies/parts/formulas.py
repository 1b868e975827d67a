"""Small formulas over the results of named cases. Nothing is passed to eval.

A formula is arithmetic on `case.metric`, which has a value for each member.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from t4exp.errors import InputError
from t4exp.settings import Array, Columns
from t4exp.simulation.summary import mean_interval
from t4exp.wording import shortened

MAX_CHARACTERS = 600

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "max": np.max,
    "min": np.min,
    "sum": np.sum,
    "ci_low": lambda values: mean_interval(np.atleast_1d(values))[0],
    "ci_high": lambda values: mean_interval(np.atleast_1d(values))[1],
}


@dataclass(frozen=True)
class Comparison:
    """The two sides of a check, as means, and how they are compared."""

    left: float
    right: float
    gaps: Array  # left minus right, for each member
    test: Callable[..., Any]
    is_drawn: bool  # another seed would give other members


@dataclass(frozen=True)
class Results:
    """Every metric of each case, to evaluate formulas on."""

    values: Mapping[str, Columns]
    drawn: Collection[str] = ()  # the cases whose members are random

    def each(self, formula: str) -> Array:
        """Return the formula's value for each member."""
        return self._evaluate(_parse(formula), formula, _FUNCTIONS)

    def compare(self, formula: str) -> Comparison:
        """Return the two sides of a formula such as `mpc.iae < rapid.iae / 2`."""
        node = _parse(formula)
        match node:
            case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
                test = _COMPARISONS[type(sign)]
            case _:
                raise _bad(formula, "a check is one comparison, with <, <=, > or >=")

        # The verdict makes an interval of its own, from the members.
        without_intervals = _FUNCTIONS | dict.fromkeys(("ci_low", "ci_high"), np.asarray)
        gaps = self._evaluate(ast.BinOp(left, ast.Sub(), right), formula, without_intervals)
        cases = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return Comparison(
            left=float(self._evaluate(left, formula, _FUNCTIONS).mean()),
            right=float(self._evaluate(right, formula, _FUNCTIONS).mean()),
            gaps=gaps.reshape(len(gaps), -1).mean(axis=1),
            test=test,
            is_drawn=not cases.isdisjoint(self.drawn),
        )

    def _evaluate(
        self, node: ast.expr, formula: str, functions: Mapping[str, Callable[..., Any]]
    ) -> Array:
        def value(node: ast.expr) -> Any:
            match node:
                case ast.Constant(int() | float() as number):
                    if not abs(number) < 1e300:
                        raise _bad(formula, "holds a number past the limit of 1e300")
                    return float(number)
                case ast.UnaryOp(ast.USub(), operand):
                    return -value(operand)
                case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                    return _ARITHMETIC[type(op)](value(left), value(right))
                case ast.Call(ast.Name(name), [argument], []) if name in functions:
                    return functions[name](value(argument))
                case ast.Attribute(ast.Name(case), metric):
                    if metric not in self.values.get(case, ()):
                        raise _bad(formula, f"there is no case {case} with a metric {metric}")
                    return self.values[case][metric]
            raise _bad(
                formula, f"may hold numbers, case.metric, + - * / and {', '.join(functions)}"
            )

        try:
            with np.errstate(all="ignore"):
                return np.atleast_1d(value(node)).astype(float)
        except InputError:
            raise
        except ValueError as error:
            raise _bad(formula, "joins cases of different sizes") from error


def _parse(formula: str) -> ast.expr:
    if len(formula) > MAX_CHARACTERS:
        raise _bad(formula, f"is longer than the limit of {MAX_CHARACTERS:,} characters")
    try:
        return ast.parse(formula.strip(), mode="eval").body
    except (SyntaxError, ValueError, MemoryError, RecursionError) as error:
        raise _bad(formula, "cannot be read") from error


def _bad(formula: str, reason: str) -> InputError:
    return InputError(f"study formula '{shortened(formula, 100)}': {reason}")
