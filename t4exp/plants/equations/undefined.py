"""Names the value that keeps a rollout from going on: one that is undefined, or that blows up."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from t4exp.plants.equations.domain import denominators_of
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import ZERO, Term, evaluate, in_order

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^"}
_SIGNS |= {"lt": "<", "le": "<=", "eq": "=="}
_FUNCTIONS = {"fabs": "abs", "log": "ln", "select": "if", "tgamma": "gamma"}
_NEVER_UNDEFINED = ("add", "sub", "mul", "exp", "sinh", "cosh")
_SHOWN_LEVELS = 4  # of a formula
_AHEAD = 10.0 ** np.arange(8)  # shortest steps, over which to look for what the solver met

Numbers = Mapping[Term, float]


def obstacle_of(system: System, point: Numbers, peaks: Sequence[float], shortest_s: float) -> str:
    """Return what is wrong at a point, or just after it. `point` has the value of each symbol."""
    names = _names(system)
    rates = zip(system.rates_per_s, system.state_names, strict=True)
    formulas = [(rate, f"the rate of {name}") for rate, name in rates]
    for output, name in zip(system.outputs, system.output_names, strict=True):
        formulas.append((output, f"the output {name}" if system.outputs[1:] else "the output"))
    denominators = denominators_of(system, [*system.rates_per_s, *system.outputs])
    roots = [*system.terms, *system.states, *denominators]
    here = _values_at(roots, point)

    for number, event in enumerate(system.events, 1):
        if here[event.trigger] or event.delay_s is not ZERO:
            formulas += [(value, f"a value of event {number}") for value in event.values]
        if here[event.trigger]:
            formulas.append((event.delay_s, f"the delay of event {number}"))
            if here[event.delay_s] < 0:
                return f"the delay of event {number} is negative"

    for ahead_s in (0.0, *(shortest_s * _AHEAD)):
        there = _values_at(roots, _moved(system, point, here, ahead_s))
        for formula, name in formulas:
            if not math.isfinite(there[formula]):
                return _undefined(formula, name, there, names)
        for denominator in denominators:
            if here[denominator] * there[denominator] < 0:
                return f"it divides by {_written(denominator, names)}, which reaches 0"

    if not system.moving:
        return "its output changes too fast to follow"
    speeds = [abs(here[system.rates_per_s[i]]) / max(peaks[i], 1e-300) for i in system.moving]
    fastest = system.state_names[system.moving[int(np.argmax(speeds))]]
    return f"{fastest} blows up, or changes too fast to follow"


def _values_at(roots: Sequence[Term], point: Numbers) -> Numbers:
    terms = in_order(roots)
    symbols = {symbol.value: value for symbol, value in point.items()}
    return dict(zip(terms, map(float, evaluate(terms, symbols)), strict=True))


def _moved(system: System, point: Numbers, values: Numbers, ahead_s: float) -> Numbers:
    """By Euler's method."""
    if not ahead_s:
        return point
    moved = {**point, TIME_S: point[TIME_S] + ahead_s}
    for state, rate in zip(system.states, system.rates_per_s, strict=True):
        moved[state] += ahead_s * values[rate]
    return moved


def _undefined(formula: Term, name: str, values: Numbers, names: Mapping[Term, str]) -> str:
    """Follow the undefined parts down to the one whose own parts are all defined."""
    while True:
        name = names.get(formula, name)
        parts = formula.arguments
        if formula.operation == "select":
            parts = (parts[1] if values[parts[0]] else parts[2],)
        undefined = [part for part in parts if not math.isfinite(values[part])]
        if not undefined:
            break
        formula = undefined[0]

    if not formula.arguments:
        result = "0/0 or the like" if math.isnan(values[formula]) else "infinite"
        return f"{name} is undefined: its constants make it {result}"
    as_written = _joined(formula, [_operand(part, names, _SHOWN_LEVELS) for part in parts])
    if formula.operation in _NEVER_UNDEFINED:
        return f"{name} blows up: {as_written} overflows"
    in_numbers = _joined(formula, [_number(values[part]) for part in parts])
    return f"{name} is undefined: {as_written} is {in_numbers}"


def _number(value: float) -> str:
    """Short, unless that would hide that it is just past a whole number."""
    text = f"{value:.3g}"
    if float(text).is_integer():
        text = f"{value:.14g}"
    return f"({text})" if value < 0 else text


def _names(system: System) -> dict[Term, str]:
    """The file's own names, for the terms that have one."""
    names = dict(zip(system.states, system.state_names, strict=True))
    for name, term in system.named.items():
        if term.arguments or (term.operation == "number" and not math.isfinite(term.value)):
            names.setdefault(term, name)
    input_names = system.input_names if system.inputs[1:] else ["input"]
    return names | dict(zip(system.inputs, input_names, strict=True)) | {TIME_S: "time"}


def _written(term: Term, names: Mapping[Term, str], levels: int = _SHOWN_LEVELS) -> str:
    if term in names:
        return names[term]
    if not term.arguments:
        return term.value if term.operation == "symbol" else f"{term.value:g}"
    if _is_clock(term):
        return names[TIME_S]
    if not levels:
        return "…"
    return _joined(term, [_operand(part, names, levels - 1) for part in term.arguments])


def _operand(term: Term, names: Mapping[Term, str], levels: int) -> str:
    text = _written(term, names, levels)
    return f"({text})" if term.operation in _SIGNS and " " in text else text


def _joined(term: Term, parts: list[str]) -> str:
    if term.operation in _SIGNS:
        return f" {_SIGNS[term.operation]} ".join(parts)
    function = _FUNCTIONS.get(term.operation, term.operation)
    if len(parts) == 1 and parts[0].startswith("("):
        return function + parts[0]
    return f"{function}({', '.join(parts)})"


def _is_clock(term: Term) -> bool:
    """The time in the file's own unit."""
    is_quotient = term.operation == "div" and term.arguments[1].operation == "number"
    return is_quotient and term.arguments[0] is TIME_S
