"""A plant that is given by its equations, and solved by code compiled from them.

It takes a System, and gives what every Plant gives. Code is compiled when it is first needed.
Thousands of short bursts would each need a step, so they are replaced by their mean effect wherever
a trial shows that to be harmless.
"""

import threading
from abc import abstractmethod
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from t4exp.errors import InputError, SolverError
from t4exp.plants.base import Derivative, Plant
from t4exp.plants.culture import Cultures, as_matrix
from t4exp.plants.equations import rosenbrock
from t4exp.plants.equations.integrator import LANE, Batch, integrate, lane_memory, rates_at
from t4exp.plants.equations.machine import LANES, Routine
from t4exp.plants.equations.system import INPUT, TIME_S, System, state_symbol
from t4exp.plants.equations.terms import Term, Values, evaluate, in_order
from t4exp.plants.reference import reference_states
from t4exp.plants.solvers import BurstTrain, FastSolver, ReferenceSolver, Rollouts, Solver
from t4exp.settings import Array, Columns, Mask, Number
from t4exp.units import SECONDS_PER_HOUR

# solver.tolerance times this is the relative error of a step, with an input and with none.
# solver.tolerance times one of these is the relative error of a step.
_TOLERANCE_FACTOR = 1e-2
_TOLERANCE_FACTOR_WITHOUT_INPUT = 1e-5  # Such a plant is solved once, not in every prediction.
_TIGHTEST_TOLERANCE = 1e-12
_REFERENCE_CLOCK_STEP_S = 10.0  # the longest, for a model that follows the clock

_FEW_BURSTS = 10  # in a window; so few are never averaged
_TRIAL_LEVELS = np.array([1, 0.3, 0.1, 0.03])  # of the highest input
_TRIAL_WINDOWS = 12
_TRIAL_TOLERANCE = 1e-5
_AVERAGING_ERROR = 5e-4  # of the output's largest size
_MAY_AVERAGE: dict[tuple[System, BurstTrain, float], bool] = {}
_COMPILING = threading.RLock()


class EquationPlant(Plant):
    """A Plant whose subclass gives only its System. `parameters` holds the user's values."""

    parameters: dict[str, Number] = {}

    @property
    @abstractmethod
    def system(self) -> System:
        """The plant's equations."""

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
        no_state = np.empty((len(cultures), 0))
        columns = self._evaluate(self.system.initial, cultures, no_state, 0.0, 0.0)
        return np.array(columns).reshape(-1, len(cultures)).T.copy()

    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        (output,) = self._evaluate([self.system.output], cultures, state, time_s, 0.0)
        return output

    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, level: Array
    ) -> Columns:
        named = self.system.named
        columns = self._evaluate(list(named.values()), cultures, state, time_s, level)
        return dict(zip(named, columns, strict=True))

    def derivative(self, culture: Cultures) -> Derivative:
        routine = _routine(self.system, averaged=None)
        memory = lane_memory(routine.slots)
        count = len(self.nominal)
        first = rosenbrock.FIRST_STATE + 2 * len(self.system.initial)
        memory[first : first + count, 0] = as_matrix(culture)[0, :count]
        return lambda state, time_s, level: rates_at(state, time_s, level, routine.address, memory)

    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        if isinstance(solver, FastSolver):
            factor = _TOLERANCE_FACTOR if self.has_input else _TOLERANCE_FACTOR_WITHOUT_INPUT
            tolerance = max(solver.tolerance * factor, _TIGHTEST_TOLERANCE)
            state, output = self._integrate(rollouts, tolerance, self._may_average(rollouts))
        elif isinstance(solver, ReferenceSolver):
            state, output = self._solve_by_reference(rollouts, solver)
        else:
            raise InputError(
                "solver=fixed_step: is for the thyroid alone; choose fast or reference"
            )
        return state, _disturbed(output, rollouts)

    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        return {"parameters": self.parameters | values}

    def _evaluate(
        self, terms: list[Term], cultures: Cultures, state: Array, time_s: Values, level: Values
    ) -> list[Array]:
        """Each term, with the shape of `state` less its last axis."""
        symbols: dict[str, Values] = {name: cultures[name] for name in self.nominal}
        symbols[TIME_S.value] = time_s
        symbols[INPUT.value] = level
        for index in range(state.shape[-1]):
            symbols[state_symbol(index).value] = state[..., index]
        return [np.full(state.shape[:-1], value, dtype=float) for value in evaluate(terms, symbols)]

    def _solve_by_reference(
        self, rollouts: Rollouts, solver: ReferenceSolver
    ) -> tuple[Array, Array]:
        longest_step_s = _REFERENCE_CLOCK_STEP_S if self.system.follows_clock else 0.0
        states, levels = reference_states(self, rollouts, solver, longest_step_s)
        cultures = rollouts.cultures[rollouts.rows, None]
        times_s = rollouts.start_s + rollouts.times_s
        (output,) = self._evaluate([self.system.output], cultures, states, times_s, levels)
        return states[:, -1], output

    def _integrate(
        self, rollouts: Rollouts, tolerance: float, averaged: bool
    ) -> tuple[Array, Array]:
        never_on = BurstTrain(burst_s=0, cycle_s=0, bursts=1)
        edges_s, duties = _input_edges(rollouts.train if self.has_input else never_on, averaged)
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
            follows_clock=self.system.follows_clock,
        )
        state = np.empty((len(rollouts.rows), len(self.system.initial)))
        output = np.empty((len(rollouts.rows), len(rollouts.times_s)))
        routine = _routine(self.system, averaged)
        memory = lane_memory(routine.slots)
        stuck_s = integrate(batch, routine.address, memory, np.zeros(LANES, LANE), state, output)
        if not np.isnan(stuck_s):
            raise SolverError(
                f"the plant cannot be followed past hour {stuck_s / SECONDS_PER_HOUR:.4g}:"
                " there it blows up, becomes undefined or switches without end."
                " Check its equations and values"
            )
        return state, output

    def _may_average(self, rollouts: Rollouts) -> bool:
        """May the bursts be replaced by their mean effect? Tried once, on the nominal plant."""
        train = rollouts.train
        if train.bursts <= _FEW_BURSTS or train.is_unbroken or not self.has_input:
            return False
        key = (self.system, train, rollouts.top_level)
        with _COMPILING:
            if key not in _MAY_AVERAGE:
                _MAY_AVERAGE[key] = self._averaging_is_harmless(rollouts)
        return _MAY_AVERAGE[key]

    def _averaging_is_harmless(self, rollouts: Rollouts) -> bool:
        count = len(_TRIAL_LEVELS)
        bursting_s = rollouts.train.bursts * rollouts.train.cycle_s
        trial = rollouts._replace(
            cultures=self.cultures(count),
            shift_s=np.zeros(count),
            rows=np.arange(count),
            level=rollouts.top_level * _TRIAL_LEVELS,
            times_s=bursting_s * np.sqrt(np.linspace(0.01, 2, 40)),  # at no one phase of the bursts
        )
        exact = self._trial_windows(trial, averaged=False)
        averaged = self._trial_windows(trial, averaged=True)
        windows = min(len(exact), len(averaged))
        if windows == 0:
            return False
        gap = np.abs(np.subtract(exact[:windows], averaged[:windows])).max()
        return bool(gap <= _AVERAGING_ERROR * np.abs(exact[:windows]).max())

    def _trial_windows(self, trial: Rollouts, averaged: bool) -> list[Array]:
        """The output in each window, for as long as the plant can be followed."""
        state = self.initial_state(trial.cultures)
        outputs = []
        with suppress(SolverError):
            for window in range(_TRIAL_WINDOWS):
                rollouts = trial._replace(state=state, start_s=window * trial.times_s[-1])
                state, output = self._integrate(rollouts, _TRIAL_TOLERANCE, averaged)
                outputs.append(output)
        return outputs


def _routine(system: System, averaged: bool | None) -> Routine:
    """A step with or without averaged bursts; for None, the plain rates."""
    with _COMPILING:
        return _compiled_once(system, averaged)


@lru_cache(maxsize=64)
def _compiled_once(system: System, averaged: bool | None) -> Routine:
    try:
        if averaged is None:
            written = rosenbrock.rates_of(system)
        else:
            written = rosenbrock.step_of(system, averaged)
        return Routine(rosenbrock.slots_of(system), written)
    except InputError as error:
        raise InputError(f"plant: {error}") from error


@lru_cache(maxsize=16)
def _input_edges(train: BurstTrain, averaged: bool) -> tuple[Array, Array]:
    """The times at which the input changes, and its duty before each and after the last."""
    last_start_s = (train.bursts - 1) * train.cycle_s
    end_s = last_start_s + train.burst_s
    if train.is_unbroken:
        return np.array([0.0, end_s]), np.array([0.0, 1.0, 0.0])
    if averaged:  # Half a burst at each end centres the mean on the real bursts.
        half_s = train.burst_s / 2
        edges_s = np.array([0.0, half_s, last_start_s + half_s, end_s])
        return edges_s, np.array([0.0, 1.0, train.burst_s / train.cycle_s, 1.0, 0.0])
    edges_s = train.edges_s()
    return edges_s, np.arange(len(edges_s) + 1) % 2.0


def _disturbed(output: Array, rollouts: Rollouts) -> Array:
    """The equations say nothing of a disturbance, so it is added to their output."""
    cultures = rollouts.cultures
    rows = rollouts.rows[:, None]
    output += cultures["disturbance_offset"][rows]
    if cultures["disturbance_amplitude"].any():
        angle = cultures["disturbance_rad_per_s"][0] * (rollouts.start_s + rollouts.times_s)
        size = cultures["disturbance_amplitude"][rows]
        phase = cultures["disturbance_phase"][rows]
        # This is size·sin(angle + phase), with no sine for each pair of a time and a rollout.
        output += size * np.cos(phase) * np.sin(angle) + size * np.sin(phase) * np.cos(angle)
    return output
