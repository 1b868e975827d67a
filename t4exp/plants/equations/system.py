"""A plant as differential equations, whatever they were read from.

Readers emit a System and the solver takes one, so that neither knows of the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from t4exp.plants.equations.terms import ZERO, Term, in_order, number, substitute, symbol
from t4exp.units import SECONDS_PER_HOUR

# No name in a model can begin with a sign, so these and the states never meet a parameter's.
TIME_S = symbol("#time_s")


def input_symbol(index: int) -> Term:
    """Return the symbol of the input in this column."""
    return symbol(f"#input_{index}")


def state_symbol(index: int) -> Term:
    """Return the symbol of the state in this column."""
    return symbol(f"#state_{index}")


def value_symbol(index: int) -> Term:
    """Return the symbol by which an event's assignments know one of its values."""
    return symbol(f"#value_{index}")


class Event(NamedTuple):
    """Something that happens at once, when a condition becomes true. The meanings are SBML's."""

    trigger: Term
    values: list[Term]
    assignments: dict[int, Term]  # each changed state, of the states and the values' symbols
    delay_s: Term = ZERO
    priority: Term = ZERO
    was_true_before_start: bool = True
    is_persistent: bool = True  # it happens even if the trigger turns false during the delay
    takes_values_at_trigger: bool = True

    @property
    def terms(self) -> list[Term]:
        """All of its formulas."""
        return [self.trigger, self.delay_s, self.priority, *self.values, *self.assignments.values()]

    @property
    def jumps(self) -> dict[int, Term]:
        """What it would add to each state that it sets."""
        values = {value_symbol(index): value for index, value in enumerate(self.values)}
        jumps = [new - state_symbol(index) for index, new in self.assignments.items()]
        return dict(zip(self.assignments, substitute(jumps, values), strict=True))


@dataclass(frozen=True, eq=False)
class System:
    """The terms hold TIME_S, the symbols of the inputs and the states, and the parameters by name.

    A value that only events change is a state whose rate is 0.
    """

    parameters: dict[str, float]  # the nominal values
    state_names: list[str]
    initial: list[Term]  # for each state, of the parameters alone
    rates_per_s: list[Term]  # for each state
    outputs: list[Term]
    named: dict[str, Term]  # what states.csv holds
    signed: list[bool]  # for each state, whether it may be negative
    input_names: tuple[str, ...] = ("input",)  # With no input, this one acts on nothing.
    output_names: tuple[str, ...] = ("output",)
    signed_inputs: tuple[bool, ...] = (False,)
    signed_outputs: tuple[bool, ...] = (False,)
    time_unit_s: float = SECONDS_PER_HOUR  # that the model itself counts in
    events: list[Event] = field(default_factory=list)
    counts: frozenset[str] = frozenset()  # the parameters that are stoichiometries
    written_in: tuple[str, ...] = ()  # the zeros and the starts that stand as plain numbers
    notices: list[str] = field(default_factory=list)

    def __deepcopy__(self, memo: object) -> Self:
        """It never changes, and its compiled code is kept by its identity."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Each node goes after its arguments, so that pickle need not recurse into a deep one."""
        nodes = in_order([*self.terms, *self.initial, *self.named.values()])
        return _unpickled, (nodes, *(getattr(self, own.name) for own in fields(self)))

    @cached_property
    def states(self) -> list[Term]:
        """The symbol of each state."""
        return [state_symbol(index) for index in range(len(self.initial))]

    @cached_property
    def inputs(self) -> list[Term]:
        """The symbol of each input."""
        return [input_symbol(index) for index in range(len(self.input_names))]

    @cached_property
    def idle_inputs(self) -> list[str]:
        """The names of those that no formula uses."""
        used = set(in_order(self.terms))
        pairs = zip(self.input_names, self.inputs, strict=True)
        return [name for name, own in pairs if own not in used]

    @cached_property
    def moving(self) -> list[int]:
        """The states that change between events."""
        return [index for index, rate in enumerate(self.rates_per_s) if rate is not ZERO]

    @cached_property
    def moving_states(self) -> list[Term]:
        """The symbols of those states."""
        return [self.states[index] for index in self.moving]

    @cached_property
    def terms(self) -> list[Term]:
        """The formulas that the solver follows."""
        of_events = [term for event in self.events for term in event.terms]
        return [*self.rates_per_s, *self.outputs, *of_events]

    def states_behind(self, terms: Sequence[Term]) -> list[int]:
        """Return the states that can affect these terms, at once or through other states."""
        reached = list(terms)
        found: list[int] = []
        while True:
            used = set(in_order(reached))
            behind = [index for index, state in enumerate(self.states) if state in used]
            if behind == found:
                return found
            found = behind
            reached = [*terms, *(self.states[index] for index in found)]
            reached += [self.rates_per_s[index] for index in found]
            for event in self.events:
                if not event.assignments.keys().isdisjoint(found):
                    reached += event.terms

    @cached_property
    def before_start(self) -> "System":
        """The system with its clock stopped at 0, and with no event that the clock triggers."""
        if TIME_S not in in_order(self.terms):
            return self

        def stopped(*terms: Term) -> list[Term]:
            return substitute(terms, {TIME_S: ZERO})

        events = []
        for event in self.events:
            if TIME_S in in_order([event.trigger]):
                event = event._replace(trigger=number(event.was_true_before_start))
            events.append(event._replace(values=stopped(*event.values)))
        rates_per_s = stopped(*self.rates_per_s)
        return replace(self, rates_per_s=rates_per_s, outputs=stopped(*self.outputs), events=events)


def _unpickled(_: list[Term], *values: Any) -> System:
    return System(*values)
