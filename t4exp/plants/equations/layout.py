"""Where each number lies in the memory that the compiled routines and their callers share.

The memory has a row for each slot, and a column for each lane.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from t4exp.plants.equations.system import TIME_S, System, value_symbol
from t4exp.plants.equations.terms import Term, symbol

# What the caller sets.
TIME = 0  # at the step's start, in seconds
DUTY = 1  # the share of the time for which the inputs are on
STEP = 2  # in seconds
SHORTEST = 3  # a step of this many seconds is taken whatever its error
TOLERANCE = 4
PROBE_FROM = 5  # the part of the last step to probe, in seconds
PROBE_UNTIL = 6
CHOSEN = 7  # 1 in the lane whose modes or states are to change
NEXT_TIMER = 8  # the slot at which the rest of the lane's timetable begins

# What the routines answer.
ACCEPTED = 9
GROWTH = 10  # the factor for the next step
MAY_SWITCH = 11  # somewhere in the probed part
HAS_SWITCHED = 12  # at the end of the probed part
HIDES_PULSE = 13
TRIGGER = 14  # of the event that was last read, as are the next two
DELAY = 15  # in seconds
PRIORITY = 16
SIDES = 17  # changes when a pole is passed

FIRST_STATE = 18

# Each output has OUTPUT_SLOTS, and these count from the first of its own.
OUTPUT_NOW = 0
OUTPUT_SLACK = 1  # an output that is less than this below 0 is 0
OUTPUT_QUARTIC = 2  # five slots
OUTPUT_SLOTS = 7

# A quartic follows a value through a step. It is kept as the coefficients of the powers of θ, the
# step's share, and can be found from the values at these shares.
QUARTIC_TERMS = 5
SHARES = np.linspace(0, 1, QUARTIC_TERMS)
TO_QUARTIC = np.linalg.inv(np.vander(SHARES, increasing=True))


class Layout(NamedTuple):
    """The first slot of each part whose size depends on the system."""

    peaks: int  # the largest size of each state so far, and then of each output
    parameters: int
    quartics: int  # of each state
    modes: int  # the value at which each switch is held
    triggers: int  # of each event, though only the watched ones are written
    timers: int  # when each rings
    timetable: int  # pairs of a time and an event to read then, in order, and at last infinity
    values: int  # of one event
    inputs: int
    outputs: int
    end: int


def output_slots(layout: Layout, offset: int) -> range:
    """Return the slot at this offset for each output."""
    return range(layout.outputs + offset, layout.end, OUTPUT_SLOTS)


def layout_of(system: System, switches: int, timers: int, wakes: int) -> Layout:
    """Return the layout for a system with so many switches, timers, and uses of those timers."""
    states = len(system.states)
    values = max((len(event.values) for event in system.events), default=0)
    outputs = len(system.outputs)
    sizes = [states, states + outputs, len(system.parameters), QUARTIC_TERMS * states, switches]
    sizes += [len(system.events), timers, 2 * (len(system.events) + wakes + 1), values]
    sizes += [len(system.inputs), OUTPUT_SLOTS * outputs]
    return Layout(*(FIRST_STATE + end for end in accumulate(sizes)))


def slot(index: int) -> Term:
    """Return the symbol of a slot that has no other name."""
    return symbol(f"#slot_{index}")


def mode_symbol(index: int) -> Term:
    """Return the symbol of the value at which a switch is held."""
    return symbol(f"#mode_{index}")


def timer_symbol(index: int) -> Term:
    """Return the symbol of the time at which a timer rings."""
    return symbol(f"#timer_{index}")


def slot_symbols(system: System, layout: Layout) -> list[Term]:
    """Return the symbol that each slot holds."""
    named = {TIME: TIME_S} | dict(enumerate(system.inputs, layout.inputs))
    named |= dict(enumerate(system.states, FIRST_STATE))
    named |= dict(enumerate(map(symbol, system.parameters), layout.parameters))
    for first, end, symbol_of in (
        (layout.modes, layout.triggers, mode_symbol),
        (layout.timers, layout.timetable, timer_symbol),
        (layout.values, layout.inputs, value_symbol),
    ):
        named |= dict(enumerate(map(symbol_of, range(end - first)), first))
    return [named.get(index) or slot(index) for index in range(layout.end)]
