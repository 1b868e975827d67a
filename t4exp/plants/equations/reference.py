"""SciPy's LSODA on a system, with its switches and events. Slow, and the measure of the other.

It shares the compiled rates, the search for switches and the firing of events with the fast solver.
The method, its steps, its linear algebra and its error control are its own.
"""

import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from t4exp.plants.compiling import compiled
from t4exp.plants.culture import as_matrix
from t4exp.plants.equations.calling import call
from t4exp.plants.equations.crossing import first_switch_s, rewind
from t4exp.plants.equations.events import (
    ENDLESS,
    STUCK,
    blank_agendas,
    failure_at,
    next_due_s,
    set_timers,
    settle,
)
from t4exp.plants.equations.layout import (
    DUTY,
    FIRST_STATE,
    HIDES_PULSE,
    OUTPUT_NOW,
    PROBE_FROM,
    PROBE_UNTIL,
    SHARES,
    SIDES,
    STEP,
    TIME,
    TO_QUARTIC,
    TOLERANCE,
    output_slots,
)
from t4exp.plants.equations.program import COMPILING, program_of
from t4exp.plants.equations.system import System
from t4exp.plants.reference import constant_stretches
from t4exp.plants.solvers import ReferenceSolver, Rollouts
from t4exp.settings import Array, Indices

_ONE_AT_A_TIME = threading.Lock()  # Older SciPy keeps LSODA's state for the whole process.
_NEAR_SWITCH = 1e-3  # of a step: within this, a quartic follows LSODA's own curve closely
_TOO_SHORT_FOR_LSODA = 1e-13  # of the time


@compiled
def _rates(state: Array, time_s: float, address: int, memory: Array, first_rate: int) -> Array:
    memory[TIME, 0] = time_s
    for i in range(len(state)):
        memory[FIRST_STATE + i, 0] = state[i]
    call(address, memory)
    return memory[first_rate : first_rate + len(state), 0].copy()


@compiled
def _answers(states: Array, times_s: Array, address: int, memory: Array, slots: Indices) -> Array:
    answers = np.empty((len(times_s), len(slots)))
    for k in range(len(times_s)):
        _rates(states[k], times_s[k], address, memory, 0)
        for i, slot in enumerate(slots):
            answers[k, i] = memory[slot, 0]
    return answers


@compiled
def _probe(address: int, memory: Array) -> None:
    call(address, memory)


class ReferenceRollout:
    """One rollout on its way. `sizes` has the size of each state, for the absolute tolerance.

    It comes as near as it can to a denominator's zero, and goes on only if it `may_pass_poles`.
    """

    def __init__(
        self,
        system: System,
        rollouts: Rollouts,
        index: int,
        solver: ReferenceSolver,
        sizes: Array,
        may_pass_poles: bool,
    ) -> None:
        with COMPILING:
            program = program_of(system, averaged=False)
            self._code = program.jump_code
            self._address = program.rates_address
        self._rollouts = rollouts
        self._index = index
        self._may_pass_poles = may_pass_poles
        self._pole_before_s = -math.inf
        self._solver = solver
        self._absolute_tolerances = solver.absolute_tolerance * sizes
        self._moving = np.array(system.moving, np.int64)
        self._steps_left = solver.max_steps

        row = rollouts.rows[index]
        self._state, kept = np.split(rollouts.state[row], [len(system.states)])
        self._kept_size = len(kept)
        self._agenda = blank_agendas(system, 1)[0]
        self._agenda[: len(kept)] = kept
        self._now_s = rollouts.start_s
        self._times_s = rollouts.start_s + np.maximum(rollouts.times_s, 0.0)
        self._output: list[list[float]] = []

        layout = program.layout
        self._inputs = slice(layout.inputs, layout.outputs)
        self._outputs = np.array(output_slots(layout, OUTPUT_NOW))
        self._memory = program.memory()
        self._lane = self._memory[:, 0]
        values = as_matrix(rollouts.cultures)[row, : len(system.parameters)]
        self._lane[layout.parameters : layout.quartics] = values
        self._lane[layout.peaks : layout.peaks + len(sizes)] = sizes
        self._lane[TOLERANCE] = solver.relative_tolerance
        self._lane[DUTY] = 1.0
        set_timers(self._code, self._memory, 0, float(self._now_s), self._times_s[-1])

    def solve(self) -> tuple[Array, Array]:
        """Return the final state, and the output (outputs, times)."""
        rollouts = self._rollouts._replace(times_s=self._rollouts.times_s[-1:])
        with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
            for stop_s, input_value in zip(*constant_stretches(rollouts, self._index), strict=True):
                self._lane[self._inputs] = input_value
                self._steps_left = self._solver.max_steps
                self._follow(rollouts.start_s + max(stop_s, 0.0))
        _rates(self._state, self._now_s, self._address, self._memory, 0)
        lifted = self._lane[FIRST_STATE : FIRST_STATE + len(self._state)]
        return np.append(lifted, self._agenda[: self._kept_size]), np.transpose(self._output)

    def _follow(self, stop_s: float) -> None:
        """Go on to `stop_s` under one input, from jump to jump."""
        while True:
            self._settle()
            self._give_outputs(self._now_s, self._resting)
            if self._now_s >= stop_s:
                return
            until_s = min(stop_s, next_due_s(self._code, self._memory, 0, self._agenda))
            if self._now_s < self._pole_before_s:
                until_s = min(until_s, self._pole_before_s)
            if until_s - self._now_s < _TOO_SHORT_FOR_LSODA * until_s:
                self._give_outputs(np.nextafter(until_s, 0), self._resting)
                self._now_s = until_s
            elif self._code.probe or not len(self._state):
                self._step_to_jump(until_s)
            else:
                self._glide(until_s)

    def _resting(self, times_s: Array) -> Array:
        return np.tile(self._state[:, None], len(times_s))

    def _settle(self) -> None:
        if not self._code.inspect:
            return
        in_memory = self._lane[FIRST_STATE : FIRST_STATE + len(self._state)]
        in_memory[:] = self._state
        fired = settle(self._code, self._memory, 0, self._agenda, self._now_s)
        if fired < 0:
            raise failure_at(fired, self._now_s)
        self._state = in_memory.copy()

    def _give_outputs(self, until_s: float, states_at: Callable[[Array], Array]) -> None:
        """`states_at` gives the states at some times, with a column for each."""
        times_s = self._times_s[
            len(self._output) : np.searchsorted(self._times_s, until_s, "right")
        ]
        if len(times_s):
            states = np.ascontiguousarray(states_at(times_s)[: len(self._state)].T)
            outputs = _answers(states, times_s, self._address, self._memory, self._outputs)
            if not np.isfinite(outputs).all():
                raise failure_at(STUCK, self._now_s)
            self._output += outputs.tolist()

    def _glide(self, until_s: float) -> None:
        """Nothing can jump, so LSODA need not stop after each step."""
        from scipy.integrate import odeint

        ahead_s = self._times_s[len(self._output) :]
        times_s = np.array([self._now_s, *ahead_s[ahead_s < until_s], until_s])
        states, report = odeint(
            _rates,
            self._state,
            times_s,
            args=(self._address, self._memory, self._code.layout.quartics),
            rtol=self._solver.relative_tolerance,
            atol=self._absolute_tolerances,
            tcrit=times_s[-1:],
            mxstep=self._steps_left,
            full_output=True,
        )
        if "successful" not in report["message"] or not np.isfinite(states).all():
            raise failure_at(STUCK, self._now_s)
        if self._passes_pole(states, times_s):
            self._glide((self._now_s + until_s) / 2)
            return
        self._give_outputs(np.nextafter(until_s, 0), lambda _: states[1:-1].T)
        self._state = states[-1]
        self._now_s = until_s

    def _step_to_jump(self, until_s: float) -> None:
        """Take steps until the first switch changes, or else to `until_s`."""
        stepper = self._stepper(until_s)
        while stepper.status == "running":
            stepper.step()
            self._steps_left -= 1
            if stepper.status == "failed" or not np.isfinite(stepper.y).all():
                raise failure_at(STUCK, self._now_s)
            if self._steps_left < 0:
                raise failure_at(ENDLESS if len(self._code.events) else STUCK, self._now_s)
            curve = stepper.dense_output()
            ends = np.array([self._state, stepper.y[: len(self._state)]])
            passes_pole = self._passes_pole(ends, np.array([self._now_s, stepper.t]))
            if passes_pole or self._hides_pulse(stepper.t):
                self._step_to_jump((self._now_s + stepper.t) / 2)
                return
            switch_s = self._first_switch_s(curve, stepper.t)
            stop_s = stepper.t if math.isnan(switch_s) else switch_s
            state = stepper.y[: len(self._state)].copy()
            if not math.isnan(switch_s):
                rewind(self._code, self._memory, 0, self._moving, switch_s)
                state[self._moving] = self._lane[FIRST_STATE + self._moving]
            self._give_outputs(np.nextafter(stop_s, 0), curve)
            self._state = state
            self._now_s = stop_s
            if not math.isnan(switch_s):
                return

    def _stepper(self, until_s: float) -> Any:
        """LSODA needs a state, so a system that has none gets one that stays 0."""
        from scipy.integrate import LSODA

        first_rate = self._code.layout.quartics

        def rates(time_s: float, state: Array) -> Array:
            if not len(self._state):
                return np.zeros(1)
            return _rates(state, time_s, self._address, self._memory, first_rate)

        return LSODA(
            rates,
            self._now_s,
            self._state if len(self._state) else np.zeros(1),
            until_s,
            rtol=self._solver.relative_tolerance,
            atol=self._absolute_tolerances if len(self._state) else 1.0,
        )

    def _can_halve(self, until_s: float) -> bool:
        return until_s - self._now_s >= 10 * _TOO_SHORT_FOR_LSODA * until_s

    def _passes_pole(self, states: Array, times_s: Array) -> bool:
        """Whether a denominator changes its sign among these states, which begin now."""
        sides = _answers(states, times_s, self._address, self._memory, np.array([SIDES]))
        if (sides == sides[0]).all():
            return False
        if not self._can_halve(times_s[-1]) and not self._may_pass_poles:
            raise failure_at(STUCK, self._now_s)
        self._pole_before_s = times_s[-1]
        return self._can_halve(times_s[-1])

    def _hides_pulse(self, until_s: float) -> bool:
        if not self._code.probe or not self._can_halve(until_s):
            return False
        self._lane[[PROBE_FROM, PROBE_UNTIL]] = self._now_s, until_s
        _probe(self._code.probe, self._memory)
        return bool(self._lane[HIDES_PULSE])

    def _first_switch_s(self, curve: Callable[[Array], Array], until_s: float) -> float:
        if not self._code.probe:
            return math.nan
        switch_s = self._search(curve, self._now_s, until_s)
        if math.isnan(switch_s):
            return switch_s
        near_s = _NEAR_SWITCH * (until_s - self._now_s)
        from_s = max(self._now_s, switch_s - near_s)
        refined_s = self._search(curve, from_s, min(until_s, switch_s + near_s))
        return switch_s if math.isnan(refined_s) else refined_s

    def _search(self, curve: Callable[[Array], Array], from_s: float, until_s: float) -> float:
        """Look along the quartic through five points of the curve."""
        points = curve(from_s + (until_s - from_s) * SHARES)[: len(self._state)]
        quartics = (points - points[:, :1]) @ TO_QUARTIC.T
        quartics[:, 0] = self._state if from_s == self._now_s else points[:, 0]
        self._lane[self._code.layout.quartics : self._code.layout.modes] = quartics.ravel()
        self._lane[[TIME, STEP]] = from_s, max(until_s - from_s, math.ulp(from_s))
        return first_switch_s(self._code, self._memory, 0, from_s, until_s)
