"""Fires events, as SBML Level 3 Version 2 Core defines them in Section 4.12.

What a culture must remember of its events is its agenda: each trigger's last value, the number of
events that wait, and for each of those its time, its index and its values. The agenda follows the
states in a culture's row of state. Of events that are due with equal priority, one is drawn by lot,
from the time alone, so a run repeats. Events without a priority go in the order of their triggers.
"""

import math

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.compiling import compiled, inlined
from t4exp.plants.equations.calling import (
    EXECUTE,
    IS_PERSISTENT,
    READ,
    TAKES_VALUES_AT_TRIGGER,
    VALUE_COUNT,
    Code,
    call,
)
from t4exp.plants.equations.layout import CHOSEN, DELAY, NEXT_TIMER, PRIORITY, TIME, TRIGGER
from t4exp.plants.equations.system import System
from t4exp.plants.equations.terms import ZERO
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

MAX_WAITING = 40  # delayed events of one culture, at the end of a window
_ROOM_WITHIN_WINDOW = 400
_LONGEST_CASCADE = 20_000

# Why a rollout can go no further.
STUCK = -1
ENDLESS = -2
TOO_MANY_WAIT = -3

# The parts of a waiting event's entry.
_DUE = 0
_EVENT = 1
_VALUES = 2


def first_agenda(system: System) -> Array:
    """Return the part of an agenda that is kept between windows, as it is before hour 0."""
    triggers = np.array([event.was_true_before_start for event in system.events], float)
    if all(event.delay_s is ZERO for event in system.events):
        return triggers
    return np.append(triggers, np.zeros(1 + MAX_WAITING * _entry_size_of(system)))


def next_event_s(system: System, state: Array) -> Array:
    """Return when the next waiting event of each row of state is due, or infinity."""
    waiting = state[:, len(system.states) + len(system.events) :]
    due_s = waiting[:, 1 + _DUE :: _entry_size_of(system)]
    is_filled = np.arange(due_s.shape[1]) < waiting[:, :1]
    return due_s.min(axis=1, where=is_filled, initial=math.inf)


def blank_agendas(system: System, count: int) -> Array:
    """Return room for this many agendas while they are in use."""
    events = len(system.events)
    entries = _ROOM_WITHIN_WINDOW + 2 * events if events else 0
    return np.zeros((count, events + 1 + entries * _entry_size_of(system)))


def _entry_size_of(system: System) -> int:
    return _VALUES + max((len(event.values) for event in system.events), default=0)


@compiled
def set_timers(code: Code, memory: Array, j: int, now_s: float, until_s: float) -> None:
    """Write lane j's timetable for this span, in which every event is read at first."""
    first = code.layout.timetable
    memory[NEXT_TIMER, j] = first
    end = first
    for event in range(len(code.events)):
        memory[end, j] = now_s
        memory[end + 1, j] = event
        end += 2
    if code.timers:
        call(code.timers, memory)
    for wake in range(len(code.wakes)):
        time_s = memory[code.layout.timers + code.wakes[wake, 0], j]
        if now_s < time_s <= until_s:
            place = end
            while place > first and memory[place - 2, j] > time_s:
                memory[place, j] = memory[place - 2, j]
                memory[place + 1, j] = memory[place - 1, j]
                place -= 2
            memory[place, j] = time_s
            memory[place + 1, j] = code.wakes[wake, 1]
            end += 2
    memory[end, j] = math.inf


@compiled
def settle(code: Code, memory: Array, j: int, agenda: Array, now_s: float) -> int:
    """Fire all that is due in lane j, and set its modes. Return how many fired, or a failure."""
    memory[TIME, j] = now_s
    for fired in range(_LONGEST_CASCADE):
        _call_for_lane(code.inspect, memory, j)
        failure = _follow_triggers(code, memory, j, agenda, now_s)
        if failure:
            return failure
        entry = _most_urgent(code, memory, j, agenda, now_s)
        if entry < 0:
            return fired
        if not _execute(code, memory, j, agenda, entry):
            return STUCK
    return ENDLESS


@inlined
def _call_for_lane(address: int, memory: Array, j: int) -> None:
    memory[CHOSEN, j] = 1
    call(address, memory)
    memory[CHOSEN, j] = 0


@inlined
def waiting(code: Code, agenda: Array) -> int:
    """Return how many events wait."""
    return int(agenda[len(code.events)])


@compiled
def next_due_s(code: Code, memory: Array, j: int, agenda: Array) -> float:
    """Return the time of lane j's next timer or waiting event, or infinity."""
    due_s: float = memory[int(memory[NEXT_TIMER, j]), j]
    for entry in range(waiting(code, agenda)):
        due_s = min(due_s, agenda[_start_of(code, entry) + _DUE])
    return due_s


@inlined
def _start_of(code: Code, entry: int) -> int:
    entry_size = _VALUES + code.layout.inputs - code.layout.values
    return len(code.events) + 1 + entry * entry_size


@inlined
def _follow_triggers(code: Code, memory: Array, j: int, agenda: Array, now_s: float) -> int:
    """Read the events whose timer has rung or whose trigger has changed, in the file's order."""
    no_event = len(code.events)  # which ends `watched`, so that every timer is reached
    for place in range(len(code.watched)):
        watched = code.watched[place]
        if watched < no_event:
            is_true = memory[code.layout.triggers + watched, j] != 0
            if is_true == agenda[watched]:
                continue
        # Timers that have rung for earlier events go first.
        while True:
            timer = int(memory[NEXT_TIMER, j])
            has_rung = memory[timer, j] <= now_s and memory[timer + 1, j] <= watched
            event = int(memory[timer + 1, j]) if has_rung else watched
            if event < no_event:
                failure = _follow_trigger(code, memory, j, agenda, now_s, event)
                if failure:
                    return failure
            if not has_rung:
                break
            memory[NEXT_TIMER, j] += 2
    return 0


@inlined
def _follow_trigger(
    code: Code, memory: Array, j: int, agenda: Array, now_s: float, event: int
) -> int:
    """Enter the event if its trigger has become true, and strike it out if it has lapsed."""
    call(code.events[event, READ], memory)
    is_true = memory[TRIGGER, j] != 0
    was_true = agenda[event] != 0
    agenda[event] = is_true
    if is_true and not was_true:
        start = _start_of(code, waiting(code, agenda))
        if not memory[DELAY, j] >= 0:
            return STUCK
        if _start_of(code, waiting(code, agenda) + 1) > len(agenda):
            return TOO_MANY_WAIT
        agenda[len(code.events)] += 1
        agenda[start + _DUE] = now_s + memory[DELAY, j]
        agenda[start + _EVENT] = event
        for k in range(code.events[event, VALUE_COUNT]):
            agenda[start + _VALUES + k] = memory[code.layout.values + k, j]
    elif was_true and not is_true and not code.events[event, IS_PERSISTENT]:
        for entry in range(waiting(code, agenda) - 1, -1, -1):
            if agenda[_start_of(code, entry) + _EVENT] == event:
                _strike_out(code, agenda, entry)
    return 0


@inlined
def _most_urgent(code: Code, memory: Array, j: int, agenda: Array, now_s: float) -> int:
    """The entry that is due with the highest priority, or -1."""
    chosen = -1
    highest = (-math.inf, 0.0)
    for entry in range(waiting(code, agenda)):
        start = _start_of(code, entry)
        if agenda[start + _DUE] > now_s:
            continue
        event = int(agenda[start + _EVENT])
        call(code.events[event, READ], memory)
        priority = memory[PRIORITY, j]
        urgency = (priority, _lot(now_s, event) if priority > -math.inf else 0.0)
        if chosen < 0 or urgency > highest:
            chosen = entry
            highest = urgency
    return chosen


@inlined
def _lot(now_s: float, event: int) -> float:
    """A number from 0 to 1 with no pattern in the time or the event."""
    return 1e7 * math.sin(1e3 * now_s + 7 * event + 1) % 1


@inlined
def _execute(code: Code, memory: Array, j: int, agenda: Array, entry: int) -> bool:
    """Carry out a waiting event, unless one of its values is undefined."""
    start = _start_of(code, entry)
    event = int(agenda[start + _EVENT])
    if code.events[event, TAKES_VALUES_AT_TRIGGER]:
        for k in range(code.events[event, VALUE_COUNT]):
            memory[code.layout.values + k, j] = agenda[start + _VALUES + k]
    else:
        call(code.events[event, READ], memory)
    for k in range(code.events[event, VALUE_COUNT]):
        if math.isnan(memory[code.layout.values + k, j]):
            return False
    _call_for_lane(code.events[event, EXECUTE], memory, j)
    _strike_out(code, agenda, entry)
    return True


@inlined
def _strike_out(code: Code, agenda: Array, entry: int) -> None:
    entry_size = _start_of(code, 1) - _start_of(code, 0)
    for k in range(_start_of(code, entry), _start_of(code, waiting(code, agenda) - 1)):
        agenda[k] = agenda[k + entry_size]
    agenda[len(code.events)] -= 1


def failure_at(failure: int, time_s: float, obstacle: str = "") -> SolverError:
    """Return the error that says why a rollout could go no further, with what it is stuck at."""
    causes = {
        STUCK: obstacle or "it blows up, becomes undefined or changes too fast to follow",
        ENDLESS: "its events set each other off without end",
        TOO_MANY_WAIT: f"more than {MAX_WAITING} of its delayed events wait at once",
    }
    return SolverError(
        f"the plant cannot be followed past hour {time_s / SECONDS_PER_HOUR:.4g}:"
        f" there {causes[failure]}. Check its equations and values"
    )
