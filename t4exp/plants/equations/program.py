"""The compiled routines of one system. Each reads and writes the memory of layout.py.

step     attempts one step in every lane
probe    says whether a switch may have changed within a part of that step
inspect  sets a lane's modes, and gives its outputs and the watched events' triggers
timers   gives the time at which each timer rings
read     gives one event's trigger, delay, priority and values
execute  carries out one event
rates    gives the plain rates of change, for other solvers
"""

import threading
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from t4exp.errors import InputError
from t4exp.plants.compiling import aligned_zeros
from t4exp.plants.equations.calling import Code
from t4exp.plants.equations.domain import amounts_of, denominators_of, sides_of, with_guarded_roots
from t4exp.plants.equations.layout import (
    CHOSEN,
    DELAY,
    DUTY,
    FIRST_STATE,
    OUTPUT_NOW,
    PRIORITY,
    SHORTEST,
    SIDES,
    TRIGGER,
    layout_of,
    mode_symbol,
    output_slots,
    slot,
    slot_symbols,
)
from t4exp.plants.equations.machine import LANES, Routines
from t4exp.plants.equations.step import step_of
from t4exp.plants.equations.switches import Switches
from t4exp.plants.equations.system import Event, System
from t4exp.plants.equations.terms import ZERO, Term, in_order, select, substitute
from t4exp.plants.equations.timers import timetable_of
from t4exp.plants.equations.undefined import obstacle_of
from t4exp.settings import Array, Indices

COMPILING = threading.RLock()
_CALL_S = 1e-7
_OPERATION_S = 3e-10


class Program:
    """With `averaged`, the inputs are on for the share DUTY of the time, and off for the rest."""

    def __init__(self, system: System, averaged: bool) -> None:
        self.system = system
        self._averaged = averaged
        self._timetable = timetable_of(system)
        self._switches = Switches(self._timetable)
        timers = len(self._timetable.times_s)
        self.layout = layout_of(
            system, len(self._switches.live), timers, len(self._timetable.wakes)
        )
        self._routines: list[Routines] = []  # Their code lives for as long as they do.

    @property
    def can_average(self) -> bool:
        """Whether nothing jumps at the edges of each burst."""
        of_events = [term for event in self.system.events for term in event.terms]
        return set(self.system.inputs).isdisjoint(in_order([*self._switches.live, *of_events]))

    @cached_property
    def jump_code(self) -> Code:
        """All routines but the step, which takes by far the longest to compile."""
        switches = self._switches
        timetable = self._timetable
        events = self.system.events
        timers = dict(enumerate(timetable.times_s, self.layout.timers))
        jumps = switches.need_probes or timers or events
        return Code(
            step=0,
            probe=self._address_of(switches.probe(self.layout)) if switches.need_probes else 0,
            inspect=self._address_of(self._inspect()) if jumps else 0,
            timers=self._address_of(timers) if timers else 0,
            layout=self.layout,
            events=self._event_table(),
            watched=np.array([*timetable.watched, len(events)], np.int64),
            wakes=np.array(timetable.wakes, np.int64).reshape(-1, 2),
        )

    @cached_property
    def code(self) -> Code:
        """All that the integrator calls."""
        return self.jump_code._replace(step=self._step.addresses[0])

    @cached_property
    def _step(self) -> Routines:
        switches = self._switches
        formulas = self._with_duty([*switches.held_rates, *switches.held_outputs])
        return self._compile(step_of(self.system, formulas, self.layout, switches.need_probes))

    @cached_property
    def rates_address(self) -> int:
        """Of the routine that writes the outputs, SIDES, and the rates in the quartics' place.

        It first lifts each amount that has overshot 0.
        """
        system = self.system
        switches = self._switches
        formulas = [*switches.held_rates, *switches.held_outputs]
        guarded = with_guarded_roots(system, formulas, self.layout)
        count = len(system.states)
        written = dict(enumerate(system.states, FIRST_STATE))
        written |= dict(enumerate(guarded[:count], self.layout.quartics))
        written |= dict(zip(output_slots(self.layout, OUTPUT_NOW), guarded[count:], strict=True))
        written[SIDES] = sides_of(system, denominators_of(system, formulas), self.layout)
        lifted = substitute(list(written.values()), amounts_of(system, switches.held_rates))
        return self._address_of(dict(zip(written, lifted, strict=True)))

    @property
    def step_effort_s(self) -> float:
        """About the time of one step in all lanes."""
        return _CALL_S + _OPERATION_S * self._step.operations

    def memory(self) -> Array:
        """Return empty memory for the routines that have been compiled: (slots, LANES)."""
        slots = max([self.layout.end, *(routine.slots for routine in self._routines)])
        return aligned_zeros((slots, LANES), np.dtype(np.float64))

    def obstacle_in(self, lane: Array) -> str:
        """Return what keeps a lane from going on. `lane` is its column of the memory."""
        point = dict(zip(slot_symbols(self.system, self.layout), lane.tolist(), strict=False))
        peaks = lane[self.layout.peaks :].tolist()
        return obstacle_of(self.system, point, peaks, lane[SHORTEST])

    def _address_of(self, written: Mapping[int, Term]) -> int:
        return self._compile(written).addresses[0]

    def _compile(self, *written: Mapping[int, Term]) -> Routines:
        try:
            with COMPILING:
                routines = Routines(slot_symbols(self.system, self.layout), written)
        except InputError as error:
            raise InputError(f"plant: {error}") from error
        self._routines.append(routines)
        return routines

    def _with_duty(self, formulas: list[Term]) -> list[Term]:
        if not self._averaged:
            return formulas
        means = []
        no_input = dict.fromkeys(self.system.inputs, ZERO)
        for on, off in zip(formulas, substitute(formulas, no_input), strict=True):
            means.append(on if on is off else off + slot(DUTY) * (on - off))
        return means

    def _inspect(self) -> dict[int, Term]:
        layout = self.layout
        outputs = self._with_duty(self._timetable.system.outputs)
        guarded = with_guarded_roots(self.system, outputs, layout)
        written = dict(zip(output_slots(layout, OUTPUT_NOW), guarded, strict=True))
        for index, live in enumerate(self._switches.live):
            written[layout.modes + index] = select(slot(CHOSEN), live, mode_symbol(index))
        for index in self._timetable.watched:
            written[layout.triggers + index] = self._switches.triggers[index]
        return written

    def _read(self, event: Event, trigger: Term) -> dict[int, Term]:
        written = {TRIGGER: trigger, DELAY: event.delay_s, PRIORITY: event.priority}
        return written | dict(enumerate(event.values, self.layout.values))

    def _execute(self, event: Event) -> dict[int, Term]:
        return {
            FIRST_STATE + index: select(slot(CHOSEN), assigned, self.system.states[index])
            for index, assigned in event.assignments.items()
        }

    def _event_table(self) -> Indices:
        events = self.system.events
        reads = list(map(self._read, events, self._switches.triggers))
        executes = map(self._execute, events)
        addresses = self._compile(*reads, *executes).addresses if events else []
        columns = [
            addresses[: len(events)],
            addresses[len(events) :],
            [len(event.values) for event in events],
            [event.is_persistent for event in events],
            [event.takes_values_at_trigger for event in events],
        ]
        return np.array(columns, np.int64).T.copy()


@lru_cache(maxsize=64)
def program_of(system: System, averaged: bool) -> Program:
    """Return the one program of a system. Its routines are compiled when they are first needed."""
    return Program(system, averaged)
