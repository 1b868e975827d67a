"""A plant that is given by its equations, and solved by code compiled from them.

It takes a System, and gives what every Plant gives. Code is compiled when it is first needed. A
culture's row of state holds the System's states, and then the agenda of its events.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from t4exp.errors import InputError, SolverError
from t4exp.plants.base import Plant
from t4exp.plants.compiling import compiled
from t4exp.plants.culture import Cultures
from t4exp.plants.effort import spend
from t4exp.plants.equations.events import first_agenda, next_event_s
from t4exp.plants.equations.program import COMPILING, program_of
from t4exp.plants.equations.reference import ReferenceRollout
from t4exp.plants.equations.solving import (
    NEVER_ON,
    UNKNOWN_PEAK,
    Precision,
    solve_batch,
    unstimulated,
)
from t4exp.plants.equations.step import multiplying_states
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import Term, Values, evaluate, in_order
from t4exp.plants.equations.trial import (
    Findings,
    findings_of,
    least_peaks_without_input,
)
from t4exp.plants.solvers import (
    BurstTrain,
    CheckingSolver,
    FastSolver,
    PlanningSolver,
    ReferenceSolver,
    Rollouts,
    Solver,
    TrialSolver,
)
from t4exp.settings import Array, Columns, Indices, Mask, Number

# solver.tolerance times one of these is the relative error of a step.
_TOLERANCE_FACTOR = 3e-2
_TOLERANCE_FACTOR_WITHOUT_INPUT = 1e-5  # Such a plant is solved once, not in every prediction.
_TIGHTEST_TOLERANCE = 1e-12
_CHECK_TIGHTENING = 1e-2
_LEAST_CHECK_STEPS = 50  # in a window, so that a check looks where the run took long steps
_PLANNING_LENIENCY = 3.0
_FIRST_STEPS_OF_PLANS = 3
_TRIAL_STEPS = 20_000
_SIZING = Precision(tolerance=1e-4)
_FINDINGS: dict[tuple[System, BurstTrain, bytes], Findings] = {}


class EquationPlant(Plant):
    """A Plant whose subclass gives only its System. `parameters` holds the user's values."""

    parameters: dict[str, Number] = {}

    @property
    @abstractmethod
    def system(self) -> System:
        """The plant's equations."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.system.input_names

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.system.output_names

    @property
    def time_unit_s(self) -> float:
        return self.system.time_unit_s

    @property
    def nominal(self) -> dict[str, float]:
        return self.system.parameters

    @property
    def notices(self) -> list[str]:
        return self.system.notices

    @property
    def signed_states(self) -> Mask:
        return _masks_of(self.system)[0]

    @property
    def continuous_states(self) -> Mask:
        return _masks_of(self.system)[1]

    def states_behind(self, outputs: Iterable[int]) -> Mask:
        system = self.system
        return _row_mask(system, system.states_behind([system.outputs[index] for index in outputs]))

    @property
    def column_names(self) -> list[str]:
        return self.system.state_names

    @property
    def medium_states(self) -> list[int]:
        used = in_order(self.system.outputs)
        return [index for index in self.system.moving if self.system.states[index] in used]

    @property
    def before_start(self) -> Plant:
        if self.system.before_start is self.system:
            return self
        return self.with_system(self.system.before_start)

    def with_system(self, system: System) -> Self:
        """Return a copy that has other equations."""
        copy = self.model_copy()
        vars(copy)["system"] = system  # where a cached property is kept
        return copy

    def initial_state(self, cultures: Cultures) -> Array:
        state = start_of(self.system, cultures)
        if not self.system.events:
            return state
        at_start = unstimulated(cultures, state, 0.0, np.zeros(1))
        return solve_batch(self.system, at_start, _SIZING).state

    def next_event_s(self, state: Array) -> Array:
        return next_event_s(self.system, state)

    def events_are_idle(self, cultures: Cultures, state: Array) -> bool:
        system = self.system
        values = [value for event in system.events for value in event.values]
        read = set(in_order([*system.rates_per_s, *system.outputs, *values]))
        jumps = [pair for event in system.events for pair in event.jumps.items()]
        felt = [jump for index, jump in jumps if system.states[index] in read]
        return not np.any(values_of(system, felt, cultures, state, 0.0, 0.0))

    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        outputs = values_of(self.system, self.system.outputs, cultures, state, time_s, 0.0)
        return np.stack(outputs, axis=-1)

    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, input_value: Array
    ) -> Columns:
        named = self.system.named
        columns = values_of(self.system, list(named.values()), cultures, state, time_s, input_value)
        return dict(zip(named, columns, strict=True))

    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        if not self.has_input:
            rollouts = rollouts._replace(train=NEVER_ON, is_held=False)
        if isinstance(solver, FastSolver):
            precision = self._precision(rollouts, solver)
            is_trial = isinstance(solver, TrialSolver)
            answers = solve_batch(self.system, rollouts, precision, keeps_going=is_trial)
            spend(answers.calls.item() * program_of(self.system, precision.averaged).step_effort_s)
            return answers.state, _disturbed(answers.output, rollouts)
        if isinstance(solver, ReferenceSolver):
            state, output = self._solve_by_reference(rollouts, solver)
            return state, _disturbed(output, rollouts)
        raise InputError("solver=fixed_step: is for the thyroid alone; choose fast or reference")

    def can_hold_across_windows(self, solver: Solver) -> bool:
        return self.has_input and isinstance(solver, FastSolver)

    @property
    def signed_outputs(self) -> Mask:
        return np.array(self.system.signed_outputs)

    def checks_of(self, solver: Solver) -> list[Solver]:
        """LSODA would take many times as long as the run."""
        tolerance = solver.tolerance if isinstance(solver, FastSolver) else 1e-4
        tighter = max(_CHECK_TIGHTENING * tolerance, 1e-9)
        return [CheckingSolver(tolerance=tighter, in_predictions=False)]

    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        return {"parameters": self.parameters | values}

    def _step_tolerance(self, tolerance: float) -> float:
        factor = _TOLERANCE_FACTOR if self.has_input else _TOLERANCE_FACTOR_WITHOUT_INPUT
        return max(tolerance * factor, _TIGHTEST_TOLERANCE)

    def _precision(self, rollouts: Rollouts, solver: FastSolver) -> Precision:
        reach = rollouts.top_input if self.has_input else rollouts.times_s[-1]
        key = (self.system, rollouts.train, reach.tobytes())
        with COMPILING:
            if key not in _FINDINGS:
                _FINDINGS[key] = self._trial(rollouts)
        least_peaks, may_average = _FINDINGS[key]
        tolerance = self._step_tolerance(solver.tolerance)
        kind = type(solver)  # isinstance is slow on pydantic's classes, and every move asks.
        if kind is CheckingSolver:
            return Precision(tolerance, least_peaks, least_steps=_LEAST_CHECK_STEPS)
        if kind is PlanningSolver:
            tolerance *= _PLANNING_LENIENCY
            return Precision(
                tolerance, least_peaks, may_average, _TRIAL_STEPS, first_steps=_FIRST_STEPS_OF_PLANS
            )
        if kind is TrialSolver:
            return Precision(tolerance, least_peaks, may_average, _TRIAL_STEPS)
        return Precision(tolerance, least_peaks, may_average)

    def _trial(self, rollouts: Rollouts) -> Findings:
        nominal = self.cultures()
        start = self.initial_state(nominal)
        if self.has_input:
            return findings_of(self.system, rollouts, nominal, start)
        span_s = rollouts.times_s[-1]
        return Findings(least_peaks_without_input(self.system, nominal, start, span_s), False)

    def _solve_by_reference(
        self, rollouts: Rollouts, solver: ReferenceSolver
    ) -> tuple[Array, Array]:
        rough = solve_batch(self.system, rollouts, _SIZING, keeps_states=True, keeps_going=True)
        count = len(self.system.states)
        solved = []
        for index, row in enumerate(rollouts.rows):
            start = rollouts.state[row, :count]
            seen = np.abs(np.vstack([start, rough.states_on_the_way[index]]))
            sizes = np.nan_to_num(seen).max(axis=0)
            # A state that multiplies itself must be resolved where it is least.
            multiplying = multiplying_states(self.system)
            sizes[multiplying] = np.fmin(sizes, np.where(seen > 0, seen, np.inf).min(axis=0))[
                multiplying
            ]
            sizes = np.maximum(sizes, UNKNOWN_PEAK)
            is_passable = not rough.failure[index]
            rollout = ReferenceRollout(self.system, rollouts, index, solver, sizes, is_passable)
            try:
                solved.append(rollout.solve())
            except SolverError:
                solve_batch(self.system, rollouts, _SIZING)  # If it fails too, it names the cause.
                raise
        states, outputs = zip(*solved, strict=True)
        return np.array(states), np.array(outputs)


def _row_mask(system: System, states: ArrayLike) -> Mask:
    width = len(system.states) + len(first_agenda(system))
    return np.isin(np.arange(width), states)


@lru_cache(maxsize=64)
def _masks_of(system: System) -> Mask:
    """The signed and the continuous states, which a filter asks for at every sample."""
    continuous = _row_mask(system, system.moving)
    masks = np.array([_row_mask(system, np.flatnonzero(system.signed)) | ~continuous, continuous])
    masks.flags.writeable = False
    return masks


def start_of(system: System, cultures: Cultures) -> Array:
    """Return each culture's row of state as the model declares it, before any event at hour 0."""
    no_state = np.empty((len(cultures), 0))
    columns = values_of(system, system.initial, cultures, no_state, 0.0, 0.0)
    agendas = np.tile(first_agenda(system), (len(cultures), 1))
    return np.column_stack([*columns, agendas])


def values_of(
    system: System,
    terms: Sequence[Term],
    cultures: Cultures,
    state: Array,
    time_s: Values,
    input_value: Values,
) -> list[Array]:
    """Return each term, with the shape of `state` less its last axis.

    The inputs lie along the last axis of `input_value`, unless one number stands for all.
    """
    symbols: dict[str, Values] = {name: cultures[name] for name in system.parameters}
    symbols[TIME_S.value] = time_s
    for index, term in enumerate(system.inputs):
        symbols[term.value] = (
            np.take(input_value, index, -1) if np.ndim(input_value) else input_value
        )
    for index, term in enumerate(system.states[: state.shape[-1]]):
        symbols[term.value] = state[..., index]
    return [np.full(state.shape[:-1], value, dtype=float) for value in evaluate(terms, symbols)]


def _disturbed(output: Array, rollouts: Rollouts) -> Array:
    """The equations say nothing of a disturbance, so it is added to their output."""
    cultures = rollouts.cultures
    offset = cultures["disturbance_offset"]
    size = cultures["disturbance_amplitude"]
    if np.count_nonzero(offset) or np.count_nonzero(size):
        values = np.array([offset, size, cultures["disturbance_phase"]])
        times_s = rollouts.start_s + rollouts.times_s
        angles = cultures["disturbance_rad_per_s"][0, :, None] * times_s
        _add_waves(output, rollouts.rows, values, angles)
    return output


@compiled
def _add_waves(output: Array, rows: Indices, values: Array, angles: Array) -> None:
    """This adds offset + size·sin(angle + phase), with no sine for each time of each rollout."""
    sines = np.sin(angles)
    cosines = np.cos(angles)
    for rollout, row in enumerate(rows):
        for own in range(len(angles)):
            offset, size, phase = values[:, row, own]
            of_sine = size * math.cos(phase)
            of_cosine = size * math.sin(phase)
            for k in range(angles.shape[1]):
                wave = of_sine * sines[own, k] + of_cosine * cosines[own, k]
                output[rollout, own, k] += offset + wave
