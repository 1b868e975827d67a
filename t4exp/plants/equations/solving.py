"""Poses a batch of rollouts to the integrator."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from t4exp.plants.culture import Cultures, as_matrix
from t4exp.plants.equations.events import blank_agendas, failure_at
from t4exp.plants.equations.integrator import LANE, Answers, Batch, integrate
from t4exp.plants.equations.machine import LANES
from t4exp.plants.equations.program import COMPILING, program_of
from t4exp.plants.equations.system import System
from t4exp.plants.solvers import BurstTrain, Rollouts
from t4exp.settings import Array
from t4exp.units import ROUNDING_S

NEVER_ON = BurstTrain(burst_s=0, cycle_s=0, bursts=1)
UNKNOWN_PEAK = 1e-60  # for a state whose size nothing has shown yet


class Precision(NamedTuple):
    """How to solve a batch. Batch says what most of these mean."""

    tolerance: float  # the relative error of a step
    least_peaks: Array | None = None
    averaged: bool = False  # the bursts are replaced by their mean effect
    max_steps: int = 400_000
    least_steps: int = 1  # over the whole span
    first_steps: int = 30  # The first step is so small a part of the span.


def solve_batch(
    system: System,
    rollouts: Rollouts,
    precision: Precision,
    keeps_states: bool = False,
    keeps_going: bool = False,
) -> Answers:
    """Return the answers. With `keeps_going`, a rollout that fails has NaN in place of an error."""
    edges_s, duties = _input_edges(rollouts.train, precision.averaged, rollouts.is_held)
    least_peaks = precision.least_peaks
    if least_peaks is None:
        least_peaks = np.full(len(system.states) + len(system.outputs), UNKNOWN_PEAK)
    span_s = max(float(rollouts.times_s[-1]), ROUNDING_S)
    batch = Batch(
        values=as_matrix(rollouts.cultures),
        state=rollouts.state,
        shift_s=rollouts.shift_s,
        rows=rollouts.rows,
        input_value=rollouts.input_value,
        edges_s=edges_s,
        duties=duties,
        start_s=float(rollouts.start_s),
        times_s=rollouts.start_s + np.maximum(rollouts.times_s, 0.0),
        moving=np.array(system.moving, np.int64),
        least_peaks=least_peaks,
        tolerance=precision.tolerance,
        first_step_s=span_s / precision.first_steps,
        longest_step_s=span_s / precision.least_steps,
        max_steps=precision.max_steps,
    )
    count = len(rollouts.rows)
    times = len(rollouts.times_s)
    blank = partial(np.full, fill_value=np.nan) if keeps_going else np.empty
    answers = Answers(
        state=np.empty((count, rollouts.state.shape[1])),
        output=blank((count, len(system.outputs), times)),
        states_on_the_way=blank((count if keeps_states else 0, times, len(system.states))),
        failure=np.zeros(count, np.int64),
        failed_at_s=np.empty(count),
        calls=np.zeros(1, np.int64),
    )
    with COMPILING:
        program = program_of(system, precision.averaged)
        code = program.code
    lanes = np.zeros(LANES, LANE)
    agendas = blank_agendas(system, LANES)
    memory = program.memory()
    integrate(batch, code, memory, lanes, agendas, answers, keeps_going)

    if np.count_nonzero(answers.failure):
        failed = np.flatnonzero(answers.failure)
        if not keeps_going:
            first = failed[0]
            obstacle = program.obstacle_in(memory[:, np.argmax(lanes["rollout"] == first)])
            raise failure_at(answers.failure[first], answers.failed_at_s[first], obstacle)
        answers.state[failed] = np.nan
    return answers


def unstimulated(cultures: Cultures, state: Array, start_s: float, times_s: Array) -> Rollouts:
    """Return a rollout with no input for each culture."""
    count = len(cultures)
    return Rollouts(
        cultures=cultures,
        state=np.ascontiguousarray(state),
        shift_s=np.zeros(count),
        rows=np.arange(count),
        input_value=np.zeros(cultures["gain_error"].shape),
        top_input=np.zeros(cultures["gain_error"].shape[1]),
        train=NEVER_ON,
        start_s=start_s,
        times_s=times_s,
    )


@lru_cache(maxsize=16)
def _input_edges(train: BurstTrain, averaged: bool, is_held: bool) -> tuple[Array, Array]:
    """The times at which the input changes, and its duty before each and after the last."""
    if is_held:
        return np.zeros(1), np.array([0.0, 1.0])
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
