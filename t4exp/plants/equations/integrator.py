"""Drives a compiled step through a batch of rollouts. Each lane has its own clock and step size."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from t4exp.plants.compiling import compiled, inlined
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
_CLOCK_STEP_S = 60.0
_SMALLEST_LEVEL = 1e-12  # that is resolved to the tolerance
LANE = np.dtype(
    [(name, np.float64) for name in ("now_s", "planned_s", "stop_s", "edge_s")]
    + [(name, np.int64) for name in ("rollout", "next_edge", "next_output", "steps")]
)


class Batch(NamedTuple):
    values: Array  # a row a culture, which begins with its parameters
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
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [data])

    return types.void(address, memory), generate


def lane_memory(slots: int) -> Array:
    """Vector loads are fastest from the start of a cache line."""
    memory = np.zeros((slots + 1) * LANES)
    return memory[-memory.ctypes.data % 64 // 8 :][: slots * LANES].reshape(slots, LANES)


@compiled
def rates_at(state: Array, time_s: float, level: float, address: int, memory: Array) -> Array:
    """Run a routine of plain rates on lane 0."""
    count = len(state)
    memory[TIME, 0], memory[LEVEL, 0] = time_s, level
    for i in range(count):
        memory[FIRST_STATE + i, 0] = state[i]
    _call(address, memory)
    return memory[FIRST_STATE + count : FIRST_STATE + 2 * count, 0].copy()


@compiled
def integrate(
    batch: Batch, address: int, memory: Array, lanes: Any, state: Array, output: Array
) -> float:
    """Fill `state` and `output`. Return NaN, or the time at which a rollout could go no further."""
    end_s, started, running = batch.times_s[-1], 0, 0
    shortest_s = 1e-11 * max(end_s, 1.0) + 1e-15 * batch.start_s
    for j in range(LANES):
        memory[SHORTEST, j] = shortest_s
        memory[TOLERANCE, j] = batch.tolerance
        lanes[j].rollout = -1
    while running or started < len(state):
        for j in range(LANES):
            lane = lanes[j]
            if lane.rollout < 0 and started < len(state):
                _load(batch, started, memory, lane, j)
                started, running = started + 1, running + 1
            if lane.rollout >= 0:
                _aim(batch, memory, lane, j, shortest_s)
        _call(address, memory)
        for j in range(LANES):
            lane = lanes[j]
            if lane.rollout < 0:
                continue
            step_s, error, accepted = memory[STEP, j], memory[ERROR, j], memory[ACCEPTED, j] != 0
            if lane.steps > _MAX_STEPS or (step_s <= shortest_s and not accepted):
                return float(batch.start_s + lane.now_s)
            growth = min(max(0.9 / math.sqrt(math.sqrt(error + 1e-12)), 0.1), 6.0)
            # A step that an edge cut short says nothing against the one that was planned.
            kept_s = (
                lane.planned_s if accepted and lane.now_s + lane.planned_s > lane.stop_s else 0.0
            )
            lane.planned_s, lane.steps = max(growth * step_s, kept_s), lane.steps + 1
            if lane.steps == _PATIENT_STEPS:
                for i in range(state.shape[1]):
                    memory[FLOOR, j] = max(memory[FLOOR, j], 1e-9 * abs(memory[FIRST_STATE + i, j]))
            if accepted:
                _pass_outputs(batch.times_s, memory, lane, j, output)
                if lane.now_s >= end_s:
                    for i in range(state.shape[1]):
                        state[lane.rollout, i] = memory[FIRST_STATE + i, j]
                    lane.rollout, running = -1, running - 1
    return math.nan


@inlined
def _load(batch: Batch, index: int, memory: Array, lane: Any, j: int) -> None:
    row, count = batch.rows[index], batch.state.shape[1]
    for i in range(count):
        value = batch.state[row, i]
        memory[FIRST_STATE + i, j], memory[FIRST_STATE + count + i, j] = value, abs(value)
    for i in range(batch.parameters):
        memory[FIRST_STATE + 2 * count + i, j] = batch.values[row, i]
    memory[FLOOR, j], memory[OUTPUT_PEAK, j] = _SMALLEST_LEVEL, 0.0
    lane.rollout, lane.next_edge, lane.next_output, lane.steps = index, 0, 0, 0
    lane.now_s, lane.edge_s, lane.planned_s = 0.0, 0.0, min(batch.times_s[-1], 30.0)


@inlined
def _aim(batch: Batch, memory: Array, lane: Any, j: int, shortest_s: float) -> None:
    """Set the input and the size of the next step, which stops at an edge of the input."""
    if lane.now_s >= lane.edge_s:
        shift_s = batch.shift_s[batch.rows[lane.rollout]]
        lane.edge_s = batch.times_s[-1]
        lane.steps = 0
        while lane.next_edge < len(batch.edges_s):
            edge_s = batch.edges_s[lane.next_edge] + shift_s
            if edge_s > lane.now_s + 1e-7:
                lane.edge_s = edge_s if edge_s < lane.edge_s - 1e-7 else lane.edge_s
                break
            lane.next_edge += 1
        memory[DUTY, j] = batch.duties[lane.next_edge]
        memory[LEVEL, j] = batch.level[lane.rollout] if memory[DUTY, j] else 0.0
    step_s, limit_s = max(lane.planned_s, shortest_s), lane.edge_s
    if batch.follows_clock:
        step_s, limit_s = min(step_s, _CLOCK_STEP_S), min(limit_s, batch.times_s[lane.next_output])
    lane.stop_s = min(lane.now_s + step_s, limit_s)
    memory[TIME, j] = batch.start_s + lane.now_s
    memory[STEP, j] = max(min(step_s, limit_s - lane.now_s), 1e-3 * shortest_s)


@inlined
def _pass_outputs(times_s: Array, memory: Array, lane: Any, j: int, output: Array) -> None:
    """Give the output at the times within an accepted step, from the cubic through four points."""
    a = memory[OUTPUTS, j]
    b = memory[OUTPUTS + 1, j]
    c = memory[OUTPUTS + 2, j]
    d = memory[OUTPUTS + 3, j]
    square, cube, thirds_per_s = (c - 2 * b + a) / 2, (d - 3 * (c - b) - a) / 6, 3 / memory[STEP, j]
    k = np.uint64(lane.next_output)  # unsigned, so that indexing needs no sign check
    while k < len(times_s) and times_s[k] <= lane.stop_s:
        x = (times_s[k] - lane.now_s) * thirds_per_s
        value = a + x * (b - a + (x - 1) * (square + (x - 2) * cube))
        output[lane.rollout, k] = d if times_s[k] == lane.stop_s else value
        k += np.uint64(1)
    lane.now_s, lane.next_output = lane.stop_s, k
