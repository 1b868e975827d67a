"""From one of libSBML's events to an Event."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.mathml import truth
from t4exp.plants.equations.system import Event, state_symbol, value_symbol
from t4exp.plants.equations.terms import ZERO, Term, number, substitute


class Target(NamedTuple):
    """The state that keeps a symbol."""

    column: int
    amount_factor: Term  # what is kept, over what the symbol means


def assigned_by(event: Sbml) -> dict[str, Sbml]:
    """Return the formula of each symbol that an event sets."""
    assignments = event.getListOfEventAssignments()
    return {one.getVariable(): one.getMath() for one in assignments if one.isSetMath()}


def read_event(
    event: Sbml,
    term_of: Callable[[Sbml], Term],
    targets: Mapping[str, Target],
    volumes: Mapping[int, Term],
    unit_s: float,
) -> Event:
    """Return the event, with only its assignments to the symbols in `targets`.

    `volumes` has the volume of each state that is kept as a concentration.
    """

    def optional(part: Sbml, otherwise: Term) -> Term:
        return term_of(part.getMath()) if part and part.isSetMath() else otherwise

    formulas = {name: formula for name, formula in assigned_by(event).items() if name in targets}
    assignments = {}
    for position, name in enumerate(formulas):
        index, amount_factor = targets[name]
        assignments[index] = value_symbol(position) * amount_factor

    # A change of volume leaves amounts as they are.
    changes = {state_symbol(index): assigned for index, assigned in assignments.items()}
    for index, volume in volumes.items():
        (new_volume,) = substitute([volume], changes)
        if new_volume is not volume:
            assignments[index] = assignments.get(index, state_symbol(index)) * volume / new_volume

    trigger = event.getTrigger()
    return Event(
        trigger=truth(optional(trigger, ZERO)),
        values=[term_of(formula) for formula in formulas.values()],
        assignments=assignments,
        delay_s=optional(event.getDelay(), ZERO) * unit_s,
        priority=optional(event.getPriority(), number(-math.inf)),
        was_true_before_start=not trigger or trigger.getInitialValue(),
        is_persistent=not trigger or trigger.getPersistent(),
        takes_values_at_trigger=event.getUseValuesFromTriggerTime(),
    )
