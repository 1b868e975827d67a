"""Where each number lies in the memory that the compiled routines and their callers share.

The memory has a row for each slot, and a column for each lane.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from t4exp.plants.equations.system import INPUT, TIME_S, System, value_symbol
from t4exp.plants.equations.terms import Term, symbol

# What the caller sets.
TIME = 0  # at the step's start, in seconds
INPUT_VALUE = 1
DUTY = 2  # the share of the time for which the input is on
STEP = 3  # in seconds
SHORTEST = 4  # a step of this many seconds is taken whatever its error
TOLERANCE = 5
PROBE_FROM = 6  # the part of the last step to probe, in seconds
PROBE_UNTIL = 7
INSPECTED = 8  # 1 in the lane to inspect
CHOSEN = 9  # the event to execute in this lane, counted from 1

# What the routines answer.
ACCEPTED = 10
GROWTH = 11  # the factor for the next step
MAY_SWITCH = 12  # somewhere in the probed part
HAS_SWITCHED = 13  # at the end of the probed part
HIDES_PULSE = 14
OUTPUT_NOW = 15
SIDES = 16  # changes when a pole is passed
OUTPUT_SLACK = 17  # an output that is less than this below 0 is 0
OUTPUT_QUARTIC = 18  # five slots

FIRST_STATE = 23

# A quartic follows a value through a step. It is kept as the coefficients of the powers of θ, the
# step's share, and can be found from the values at these shares.
QUARTIC_TERMS = 5
SHARES = np.linspace(0, 1, QUARTIC_TERMS)
TO_QUARTIC = np.linalg.inv(np.vander(SHARES, increasing=True))


class Layout(NamedTuple):
    """The first slot of each part whose size depends on the system."""

    peaks: int  # the largest size of each state so far, and then of the output
    parameters: int
    quartics: int  # of each state
    modes: int  # the value at which each switch is held
    triggers: int
    delays: int
    priorities: int
    values: int  # of all events, one after the other
    chosen_values: int  # of the event to execute
    end: int


def layout_of(system: System, switches: int) -> Layout:
    """Return the layout for a system that has this many switches."""
    states = len(system.states)
    events = len(system.events)
    values = [len(event.values) for event in system.events]
    sizes = [states, states + 1, len(system.parameters), QUARTIC_TERMS * states, switches]
    sizes += [events, events, events, sum(values), max(values, default=0)]
    return Layout(*(FIRST_STATE + end for end in accumulate(sizes)))


def slot(index: int) -> Term:
    """Return the symbol of a slot that has no other name."""
    return symbol(f"#slot_{index}")


def mode_symbol(index: int) -> Term:
    """Return the symbol of the value at which a switch is held."""
    return symbol(f"#mode_{index}")


def slot_symbols(system: System, layout: Layout) -> list[Term]:
    """Return the symbol that each slot holds."""
    named = {TIME: TIME_S, INPUT_VALUE: INPUT}
    named |= dict(enumerate(system.states, FIRST_STATE))
    named |= dict(enumerate(map(symbol, system.parameters), layout.parameters))
    for index in range(layout.modes, layout.triggers):
        named[index] = mode_symbol(index - layout.modes)
    for index in range(layout.chosen_values, layout.end):
        named[index] = value_symbol(index - layout.chosen_values)
    return [named.get(index) or slot(index) for index in range(layout.end)]
