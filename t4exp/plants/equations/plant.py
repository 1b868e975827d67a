"""A plant that is given by its equations, and solved by code compiled from them."""

import threading
from abc import abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from t4exp.errors import InputError, SolverError
from t4exp.plants.base import Derivative, Plant
from t4exp.plants.culture import Cultures, as_matrix
from t4exp.plants.equations import rosenbrock
from t4exp.plants.equations.integrator import LANE, Batch, integrate, lane_memory, rates_at
from t4exp.plants.equations.machine import LANES, Routine
from t4exp.plants.equations.system import INPUT, TIME_S, System
from t4exp.plants.equations.terms import Term, evaluate, in_order
from t4exp.plants.reference import reference_states
from t4exp.plants.solvers import BurstTrain, FastSolver, ReferenceSolver, Rollouts, Solver
from t4exp.settings import Array, Columns, Mask, Number

# solver.tolerance times this is the relative error of a step, with an input and with none.
_RELATIVE, _RELATIVE_ALONE = 1e-2, 1e-5
_FEW_BURSTS = 10
_TRIAL_WINDOWS = 12
_AVERAGING_ERROR = 5e-4  # of the output's largest size
_COMPILING = threading.RLock()
_AVERAGES: dict[tuple[Any, ...], bool] = {}


class EquationPlant(Plant):
    parameters: dict[str, Number] = {}

    @property
    @abstractmethod
    def system(self) -> System: ...

    @property
    def nominal(self) -> dict[str, float]:
        return self.system.parameters

    @property
    def notices(self) -> list[str]:
        return self.system.notices

    @property
    def signed_states(self) -> Mask:
        return np.array(self.system.signed, bool)

    @property
    def medium_states(self) -> list[int]:
        used = in_order([self.system.output])
        return [index for index, state in enumerate(self.system.states) if state in used]

    def initial_state(self, cultures: Cultures) -> Array:
        columns = self._evaluate(
            self.system.initial, cultures, np.empty((len(cultures), 0)), 0.0, 0.0
        )
        return np.array(columns).reshape(-1, len(cultures)).T.copy()

    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        return self._evaluate([self.system.output], cultures, state, time_s, 0.0)[0]

    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, level: Array
    ) -> Columns:
        named = self.system.named
        return dict(
            zip(
                named,
                self._evaluate([*named.values()], cultures, state, time_s, level),
                strict=True,
            )
        )

    def derivative(self, culture: Cultures) -> Derivative:
        routine, count = _routine(self.system, None), len(self.nominal)
        memory = lane_memory(routine.slots)
        first = rosenbrock.FIRST_STATE + 2 * len(self.system.initial)
        memory[first : first + count, 0] = as_matrix(culture)[0, :count]
        return lambda state, time_s, level: rates_at(state, time_s, level, routine.address, memory)

    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        if isinstance(solver, FastSolver):
            tolerance = solver.tolerance * (_RELATIVE if self.has_input else _RELATIVE_ALONE)
            state, output = self._integrate(
                rollouts, max(tolerance, 1e-12), self._averages(rollouts)
            )
        elif isinstance(solver, ReferenceSolver):
            states, levels = reference_states(
                self, rollouts, solver, 10.0 * self.system.follows_clock
            )
            cultures = rollouts.cultures[rollouts.rows, None]
            times_s = rollouts.start_s + rollouts.times_s
            state = states[:, -1]
            (output,) = self._evaluate([self.system.output], cultures, states, times_s, levels)
        else:
            raise InputError(
                "solver=fixed_step: is for the thyroid alone; choose fast or reference"
            )
        return state, _disturbed(output, rollouts)

    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        return {"parameters": self.parameters | values}

    def _evaluate(
        self, terms: list[Term], cultures: Cultures, state: Array, time_s: Any, level: Any
    ) -> list[Array]:
        values = {name: cultures[name] for name in self.nominal} | {
            TIME_S.value: time_s,
            INPUT.value: level,
        }
        values |= {
            x.value: column
            for x, column in zip(self.system.states, np.moveaxis(state, -1, 0), strict=False)
        }
        return [np.full(state.shape[:-1], found, dtype=float) for found in evaluate(terms, values)]

    def _integrate(
        self, rollouts: Rollouts, tolerance: float, averaged: bool
    ) -> tuple[Array, Array]:
        system, count = self.system, len(rollouts.rows)
        edges_s, duties = _input_edges(
            rollouts.train if self.has_input else BurstTrain(0, 0, 1), averaged
        )
        batch = Batch(
            values=as_matrix(rollouts.cultures),
            parameters=len(self.nominal),
            state=rollouts.state,
            shift_s=rollouts.shift_s,
            rows=rollouts.rows,
            level=rollouts.level,
            edges_s=edges_s,
            duties=duties,
            start_s=rollouts.start_s,
            times_s=np.maximum(rollouts.times_s, 0.0),
            tolerance=tolerance,
            follows_clock=system.follows_clock,
        )
        state = np.empty((count, len(system.initial)))
        output = np.empty((count, len(rollouts.times_s)))
        routine = _routine(system, averaged)
        stuck_s = integrate(
            batch, routine.address, lane_memory(routine.slots), np.zeros(LANES, LANE), state, output
        )
        if not np.isnan(stuck_s):
            raise SolverError(
                f"the plant cannot be followed past hour {stuck_s / 3600:.4g}: there it blows up,"
                " becomes undefined or switches without end. Check its equations and values"
            )
        return state, output

    def _averages(self, rollouts: Rollouts) -> bool:
        """May the bursts be replaced by their mean effect? Tried once, on the nominal plant."""
        train = rollouts.train
        if train.bursts <= _FEW_BURSTS or train.burst_s == train.cycle_s or not self.has_input:
            return False
        key = (self.system, train, rollouts.top_level)
        with _COMPILING:
            if key not in _AVERAGES:
                _AVERAGES[key] = self._averaging_is_harmless(rollouts)
        return _AVERAGES[key]

    def _averaging_is_harmless(self, rollouts: Rollouts) -> bool:
        level = rollouts.top_level * np.array([1, 0.3, 0.1, 0.03])
        cultures, span_s = self.cultures(len(level)), rollouts.train.bursts * rollouts.train.cycle_s
        times_s = span_s * np.sqrt(np.linspace(0.01, 2, 40))  # at no one phase of the bursts
        trial = rollouts._replace(
            cultures=cultures,
            shift_s=0 * level,
            rows=np.arange(len(level)),
            level=level,
            times_s=times_s,
        )
        states, outputs = [self.initial_state(cultures)] * 2, []
        for window in range(_TRIAL_WINDOWS):
            try:
                solved = [
                    self._integrate(
                        trial._replace(state=state, start_s=window * times_s[-1]), 1e-5, averaged
                    )
                    for state, averaged in zip(states, (False, True), strict=True)
                ]
            except SolverError:
                break
            states = [state for state, _ in solved]
            outputs.append([output for _, output in solved])
        if not outputs:
            return False
        exact, averaged_output = np.swapaxes(outputs, 0, 1)
        return bool(np.abs(exact - averaged_output).max() <= _AVERAGING_ERROR * np.abs(exact).max())


@lru_cache(maxsize=64)
def _compiled_once(system: System, averaged: bool | None) -> Routine:
    try:
        terms = (
            rosenbrock.rates_of(system)
            if averaged is None
            else rosenbrock.step_of(system, averaged)
        )
        return Routine(rosenbrock.slots_of(system), terms)
    except InputError as error:
        raise InputError(f"plant: {error}") from error


def _routine(system: System, averaged: bool | None) -> Routine:
    """A step with or without averaged bursts; for None, the plain rates."""
    with _COMPILING:
        return _compiled_once(system, averaged)


@lru_cache(maxsize=16)
def _input_edges(train: BurstTrain, averaged: bool) -> tuple[Array, Array]:
    last_s = (train.bursts - 1) * train.cycle_s
    if train.burst_s == train.cycle_s:
        return np.array([0.0, last_s + train.burst_s]), np.array([0.0, 1.0, 0.0])
    if averaged:  # Half a burst at each end centres the mean on the real bursts.
        edges_s = np.array(
            [0.0, train.burst_s / 2, last_s + train.burst_s / 2, last_s + train.burst_s]
        )
        return edges_s, np.array([0.0, 1.0, train.burst_s / train.cycle_s, 1.0, 0.0])
    starts_s = train.cycle_s * np.arange(train.bursts)
    edges_s = np.column_stack([starts_s, starts_s + train.burst_s]).ravel()
    return edges_s, np.arange(len(edges_s) + 1) % 2.0


def _disturbed(output: Array, rollouts: Rollouts) -> Array:
    """The equations say nothing of a disturbance, so it is added to their output."""
    cultures, rows = rollouts.cultures, rollouts.rows[:, None]
    output += cultures["disturbance_offset"][rows]
    if cultures["disturbance_amplitude"].any():
        angle = cultures["disturbance_rad_per_s"][0] * (rollouts.start_s + rollouts.times_s)
        size, phase = cultures["disturbance_amplitude"][rows], cultures["disturbance_phase"][rows]
        output += size * np.cos(phase) * np.sin(angle) + size * np.sin(phase) * np.cos(angle)
    return output
