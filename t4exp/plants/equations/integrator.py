"""Drives a compiled step through a batch of rollouts.

It takes the address of the code that attempts one step in every lane, and emits each rollout's
final state and its output at the times asked for. Each lane has its own clock and step size, and
takes the next rollout when its own has ended. The loop knows nothing of the model, so Numba
compiles it once for all.

The step size follows the standard rule of Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations I" (1993), Section II.4.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from t4exp.plants.compiling import aligned_zeros, compiled, inlined
from t4exp.plants.equations.machine import LANES
from t4exp.plants.equations.rosenbrock import (
    ACCEPTED,
    DUTY,
    ERROR,
    FIRST_STATE,
    FLOOR,
    LEVEL,
    OUTPUT_PEAK,
    OUTPUTS,
    SHORTEST,
    STEP,
    TIME,
    TOLERANCE,
)
from t4exp.settings import Array, Indices

_MAX_STEPS = 200_000  # between two edges of the input
_PATIENT_STEPS = 3_000  # after which rounding noise in a tiny state no longer holds a lane back
_FIRST_STEP_S = 30.0
_CLOCK_STEP_S = 60.0  # the longest, for a model that follows the clock
_SAME_TIME_S = 1e-7
_SMALLEST_LEVEL = 1e-12  # that is resolved to the tolerance

# After each attempt the step is multiplied by _SAFETY / error^(1/4), within these limits.
_SAFETY = 0.9
_LEAST_GROWTH = 0.1
_MOST_GROWTH = 6.0

_IDLE = -1
LANE = np.dtype(
    [
        ("now_s", np.float64),
        ("planned_s", np.float64),  # the step that the error allows
        ("stop_s", np.float64),  # where this step ends
        ("edge_s", np.float64),  # where the input next changes
        ("rollout", np.int64),  # or _IDLE
        ("next_edge", np.int64),
        ("next_output", np.int64),
        ("steps", np.int64),  # since the last edge
    ]
)
Lane = Any  # one record of that type


class Batch(NamedTuple):
    """The rollouts as plain arrays, with the meanings that they have in Rollouts."""

    values: Array  # a row for each culture, which begins with its parameters
    parameters: int
    state: Array
    shift_s: Array
    rows: Indices
    level: Array
    edges_s: Array  # from the shift, the times at which the input changes
    duties: Array  # the share of the time for which it is on, before each edge and after the last
    start_s: float
    times_s: Array
    tolerance: float
    follows_clock: bool


@intrinsic
def _call(_: Any, address: Any, memory: Any) -> Any:
    """In compiled code, call the C function at an address on an array's memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [data])

    return types.void(address, memory), generate


def lane_memory(slots: int) -> Array:
    """Return empty memory for a routine, with the shape (slots, LANES)."""
    return aligned_zeros((slots, LANES), np.dtype(np.float64))


@compiled
def rates_at(state: Array, time_s: float, level: float, address: int, memory: Array) -> Array:
    """Return the rates of change per second of one state, from a routine of plain rates."""
    count = len(state)
    memory[TIME, 0] = time_s
    memory[LEVEL, 0] = level
    for i in range(count):
        memory[FIRST_STATE + i, 0] = state[i]
    _call(address, memory)
    return memory[FIRST_STATE + count : FIRST_STATE + 2 * count, 0].copy()


@compiled
def integrate(
    batch: Batch, address: int, memory: Array, lanes: Array, state: Array, output: Array
) -> float:
    """Fill `state` and `output`. Return NaN, or the time at which a rollout could go no further."""
    rollouts, states = state.shape
    end_s = batch.times_s[-1]
    shortest_s = 1e-11 * max(end_s, 1.0) + 1e-15 * batch.start_s  # that the clock can resolve
    for j in range(LANES):
        memory[SHORTEST, j] = shortest_s
        memory[TOLERANCE, j] = batch.tolerance
        lanes[j].rollout = _IDLE

    started = 0
    finished = 0
    while finished < rollouts:
        for j in range(LANES):
            lane = lanes[j]
            if lane.rollout == _IDLE and started < rollouts:
                _load(batch, started, memory, lane, j)
                started += 1
            if lane.rollout != _IDLE:
                _prepare_step(batch, memory, lane, j, shortest_s)

        _call(address, memory)

        for j in range(LANES):
            lane = lanes[j]
            if lane.rollout == _IDLE:
                continue
            accepted = memory[ACCEPTED, j] != 0
            if lane.steps > _MAX_STEPS or (memory[STEP, j] <= shortest_s and not accepted):
                return float(batch.start_s + lane.now_s)
            _plan_next_step(memory, lane, j, accepted)
            if lane.steps == _PATIENT_STEPS:
                _raise_floor(memory, j, states)
            if not accepted:
                continue
            _pass_outputs(batch.times_s, memory, lane, j, output)
            if lane.now_s >= end_s:
                for i in range(states):
                    state[lane.rollout, i] = memory[FIRST_STATE + i, j]
                lane.rollout = _IDLE
                finished += 1
    return math.nan


@inlined
def _load(batch: Batch, index: int, memory: Array, lane: Lane, j: int) -> None:
    """Put a rollout into lane j."""
    row = batch.rows[index]
    states = batch.state.shape[1]
    for i in range(states):
        memory[FIRST_STATE + i, j] = batch.state[row, i]
        memory[FIRST_STATE + states + i, j] = abs(batch.state[row, i])
    for i in range(batch.parameters):
        memory[FIRST_STATE + 2 * states + i, j] = batch.values[row, i]
    memory[FLOOR, j] = _SMALLEST_LEVEL
    memory[OUTPUT_PEAK, j] = 0.0
    lane.rollout = index
    lane.next_edge = 0
    lane.next_output = 0
    lane.steps = 0
    lane.now_s = 0.0
    lane.edge_s = 0.0
    lane.planned_s = min(batch.times_s[-1], _FIRST_STEP_S)


@inlined
def _prepare_step(batch: Batch, memory: Array, lane: Lane, j: int, shortest_s: float) -> None:
    """Set the input and the size of the next step, which stops at an edge of the input."""
    if lane.now_s >= lane.edge_s:
        _pass_edges(batch, memory, lane, j)
    step_s = max(lane.planned_s, shortest_s)
    limit_s = lane.edge_s
    if batch.follows_clock:
        step_s = min(step_s, _CLOCK_STEP_S)
        limit_s = min(limit_s, batch.times_s[lane.next_output])
    lane.stop_s = min(lane.now_s + step_s, limit_s)
    memory[TIME, j] = batch.start_s + lane.now_s
    memory[STEP, j] = max(min(step_s, limit_s - lane.now_s), 1e-3 * shortest_s)


@inlined
def _pass_edges(batch: Batch, memory: Array, lane: Lane, j: int) -> None:
    """Set the lane's input, and the time at which it next changes."""
    shift_s = batch.shift_s[batch.rows[lane.rollout]]
    lane.edge_s = batch.times_s[-1]
    lane.steps = 0
    while lane.next_edge < len(batch.edges_s):
        edge_s = batch.edges_s[lane.next_edge] + shift_s
        if edge_s > lane.now_s + _SAME_TIME_S:
            if edge_s < lane.edge_s - _SAME_TIME_S:
                lane.edge_s = edge_s
            break
        lane.next_edge += 1
    memory[DUTY, j] = batch.duties[lane.next_edge]
    memory[LEVEL, j] = batch.level[lane.rollout] if memory[DUTY, j] else 0.0


@inlined
def _plan_next_step(memory: Array, lane: Lane, j: int, accepted: bool) -> None:
    growth = _SAFETY / math.sqrt(math.sqrt(memory[ERROR, j] + 1e-12))
    next_s = min(max(growth, _LEAST_GROWTH), _MOST_GROWTH) * memory[STEP, j]
    # A step that an edge cut short says nothing against the one that was planned.
    if accepted and lane.now_s + lane.planned_s > lane.stop_s:
        next_s = max(next_s, lane.planned_s)
    lane.planned_s = next_s
    lane.steps += 1


@inlined
def _raise_floor(memory: Array, j: int, states: int) -> None:
    """Stop resolving what is below a billionth of the largest state."""
    for i in range(states):
        memory[FLOOR, j] = max(memory[FLOOR, j], 1e-9 * abs(memory[FIRST_STATE + i, j]))


@inlined
def _pass_outputs(times_s: Array, memory: Array, lane: Lane, j: int, output: Array) -> None:
    """Move the lane's clock over an accepted step, and give the output at the times within it."""
    # Newton's forward differences, through four evenly spaced points.
    y0 = memory[OUTPUTS, j]
    y1 = memory[OUTPUTS + 1, j]
    y2 = memory[OUTPUTS + 2, j]
    y3 = memory[OUTPUTS + 3, j]
    first = y1 - y0
    second = (y2 - 2 * y1 + y0) / 2
    third = (y3 - 3 * (y2 - y1) - y0) / 6

    thirds_per_s = 3 / memory[STEP, j]
    k = np.uint64(lane.next_output)  # unsigned, so that indexing needs no sign check
    while k < len(times_s) and times_s[k] <= lane.stop_s:
        x = (times_s[k] - lane.now_s) * thirds_per_s
        value = y0 + x * (first + (x - 1) * (second + (x - 2) * third))
        output[lane.rollout, k] = y3 if times_s[k] == lane.stop_s else value
        k += np.uint64(1)
    lane.now_s = lane.stop_s
    lane.next_output = k
