"""Tells a model's amounts from the quantities that may be negative, such as a voltage.

A species is an amount. A file does not say what a rate rule's symbol is, so this tries its rate at
many states. It is an amount if it starts at 0 or more, and nothing lowers it once it is 0.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from t4exp.plants.equations.system import TIME_S, Event, System, value_symbol
from t4exp.plants.equations.terms import Term, Values, evaluate, in_order, substitute

_TRIALS = 200
_DECADES = 8  # to either side of 1, over which the states and the inputs are tried
_NEVER_NEGATIVE = ("add", "mul", "div", "pow", "sqrt", "exp", "fabs")  # if their arguments are not


def with_signs(system: System, may_be_signed: Sequence[bool]) -> System:
    """Return the system with `signed` and `signed_outputs` worked out."""
    generator = np.random.default_rng(0)
    count = len(system.states)
    sizes = 10 ** generator.uniform(-_DECADES, _DECADES, (count + len(system.inputs) + 1, _TRIALS))
    signs = generator.choice([-1.0, 1.0], (count + len(system.inputs), _TRIALS))
    signed = [bool(start < 0) for start in evaluate(system.initial, system.parameters)]

    def can_be_negative(terms: Sequence[Term], at_zero: int | None = None) -> bool:
        symbols: dict[str, Values] = {**system.parameters}
        symbols[TIME_S.value] = sizes[-1]
        are_signed = [*signed, *system.signed_inputs]
        for index, term in enumerate([*system.states, *system.inputs]):
            symbols[term.value] = sizes[index] * (signs[index] if are_signed[index] else 1.0)
        if at_zero is not None:
            symbols[system.states[at_zero].value] = np.zeros(_TRIALS)
        return any(np.any(np.less(value, 0)) for value in evaluate(terms, symbols))

    def can_pass_zero(index: int) -> bool:
        assigned = [
            substitute([event.assignments[index]], _values_of(event))[0]
            for event in system.events
            if index in event.assignments
        ]
        return can_be_negative([system.rates_per_s[index]], index) or can_be_negative(assigned)

    while True:  # One state that may be negative can take others with it.
        found = [i for i in range(count) if may_be_signed[i] and not signed[i] and can_pass_zero(i)]
        if not found:
            signed_outputs = tuple(can_be_negative([output]) for output in system.outputs)
            return replace(system, signed=signed, signed_outputs=signed_outputs)
        for index in found:
            signed[index] = True


def _values_of(event: Event) -> dict[Term, Term]:
    return {value_symbol(index): value for index, value in enumerate(event.values)}


def may_cancel(term: Term, system: System) -> bool:
    """Return False if it is made of amounts alone, and so is as well resolved as they are.

    A fit may give any parameter either sign.
    """
    signs = zip(
        [*system.states, *system.inputs], [*system.signed, *system.signed_inputs], strict=True
    )
    signed = {variable for variable, is_signed in signs if is_signed}

    def may_be_negative(part: Term) -> bool:
        if part.operation == "number":
            return bool(part.value < 0)
        if part.operation == "symbol":
            return part in signed or part.value in system.parameters
        return part.operation not in _NEVER_NEGATIVE

    return any(map(may_be_negative, in_order([term])))
