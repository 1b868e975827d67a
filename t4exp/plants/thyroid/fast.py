"""The default solver: an adaptive implicit method, vectorised across rollouts.

Short bursts are replaced by their mean drive, centred on them. Steps land on every edge of the
drive, and T4 between steps comes from cubic Hermite interpolation. The disturbance enters T4
linearly, so its response is added in closed form.
"""

import math
from typing import Any

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.compiling import compiled, inlined
from t4exp.plants.solvers import BurstTrain, Rollouts
from t4exp.plants.thyroid.equations import on_time_s
from t4exp.plants.thyroid.lanes import BLOCK, LANES, try_step
from t4exp.plants.thyroid.layout import (
    FIRST_STAGE,
    IODIDE,
    PROMOTER,
    T4,
    T4_INTERNAL,
    THYROGLOBULIN,
)
from t4exp.settings import Array

_AVERAGING_LIMIT = 0.005
_FIRST_STEP_S = 100.0
_MAX_STEPS = 100_000  # beyond those that the edges of the drive need

# What a lane needs only between steps.
_LANE = np.dtype(
    [(name, np.float64) for name in ("level", "burst_s", "cycle_s", "shift_s")]
    + [(name, np.int64) for name in ("edges", "next_edge", "next_output")]
)


def solve_fast(rollouts: Rollouts, tolerance: float) -> tuple[Array, Array]:
    state = np.empty((len(rollouts.rows), rollouts.state.shape[1]))
    t4 = np.empty((len(rollouts.rows), len(rollouts.times_s)))
    # Vector loads are fastest from the start of a cache line.
    memory = np.zeros(BLOCK.itemsize + 64, np.uint8)
    block = memory[-memory.ctypes.data % 64 :][: BLOCK.itemsize].view(BLOCK)
    if not _solve(rollouts, tolerance, block, np.zeros(LANES, _LANE), state, t4):
        raise SolverError(
            f"solver=fast cannot meet its tolerance after hour {rollouts.start_s / 3600:.4g}: check"
            " the plant's values"
        )
    return state, t4


@compiled
def can_average(train: BurstTrain, stage_rate: float, stages: int) -> bool:
    """Are the bursts so quick, against the spread of the delay, that only their mean acts?"""
    delay_sd_s = math.sqrt(stages) / stage_rate
    return train.cycle_s <= _AVERAGING_LIMIT * delay_sd_s or train.burst_s == train.cycle_s


@compiled
def _solve(
    rollouts: Rollouts, tolerance: float, blocks: Any, lanes: Any, state: Array, t4: Array
) -> bool:
    block, count, species, times_s = blocks[0], len(state), state.shape[1], rollouts.times_s
    width, end_s = len(lanes), times_s[-1]
    for first in range(0, count, width):
        used = min(width, count - first)
        all_cubic = True
        for j in range(used):
            _load(rollouts, first + j, tolerance, block, lanes[j], j)
            all_cubic &= block.h[j] == 3
        for j in range(used, width):
            block.now_s[j] = block.edge_s[j] = end_s

        running, steps = True, 0
        while running:
            steps += 1
            if steps > _MAX_STEPS + 4 * rollouts.train.bursts:
                return False
            for j in range(width):
                block.step_s[j] = min(block.next_step_s[j], block.edge_s[j] - block.now_s[j])
            try_step(block, width, species, all_cubic)
            _judge(block, width, tolerance)
            running = False
            for j in range(used):
                if block.error[j] <= 1:
                    _pass_outputs(block, lanes[j], j, times_s, t4, first + j)
                    if block.now_s[j] >= block.edge_s[j]:
                        _pass_edges(block, lanes[j], j, end_s)
                running |= block.now_s[j] < end_s
            for i in range(species):
                for j in range(width):
                    trial, old = block.trial[i, j], block.state[i, j]
                    block.state[i, j] = trial if block.error[j] <= 1 else old

        for j in range(used):
            _unload(rollouts, first + j, block, lanes[j], j, state)
    _add_disturbance(rollouts, state, t4)
    return True


@inlined
def _load(rollouts: Rollouts, index: int, tolerance: float, block: Any, lane: Any, j: int) -> None:
    row, train = rollouts.rows[index], rollouts.train
    cell, species = rollouts.cultures[row], rollouts.state.shape[1]
    block.gamma1[j], block.a[j], block.alpha[j] = cell.gamma1, cell.a, cell.alpha
    block.beta[j], block.c[j], block.kappa[j] = cell.beta, cell.c, cell.kappa
    block.inverse_K2[j], block.h[j], block.omega[j] = 1 / cell.K2, cell.h, cell.omega
    block.alpha_I[j], block.alpha_Tg[j] = cell.alpha_I, cell.alpha_Tg
    block.loss[IODIDE, j], block.loss[THYROGLOBULIN, j] = cell.gamma_I, cell.gamma_Tg
    block.loss[T4_INTERNAL, j], block.loss[T4, j] = cell.omega + cell.gamma_int, cell.gamma_ext
    for i in range(species):
        block.state[i, j] = rollouts.state[row, i]
    level, _, cosine = _disturbance_response(cell, rollouts.start_s)
    block.state[T4, j] -= level + cosine

    drive, shift_s = rollouts.level[index], rollouts.shift_s[row]
    if can_average(train, cell.a, species - FIRST_STAGE - 1):
        lane.level, lane.edges = drive * train.burst_s / train.cycle_s, 2
        lane.burst_s = lane.cycle_s = train.bursts * train.cycle_s
        lane.shift_s = shift_s - (train.cycle_s - train.burst_s) / 2
    else:
        lane.level, lane.edges = drive, 2 * train.bursts
        lane.burst_s, lane.cycle_s, lane.shift_s = train.burst_s, train.cycle_s, shift_s
    block.state[PROMOTER, j] -= _drive_owed(train, drive, shift_s, lane, 0.0)

    block.longest_step_s[j] = _longest_step_s(cell, lane.level, rollouts.state, row, tolerance)
    block.next_step_s[j] = min(_FIRST_STEP_S, block.longest_step_s[j])
    block.now_s[j], lane.next_edge, lane.next_output = 0.0, 0, 0
    _pass_edges(block, lane, j, rollouts.times_s[-1])


@inlined
def _longest_step_s(cell: Any, drive: float, state: Array, row: int, tolerance: float) -> float:
    """Errors made early in the cascade reach T4 hours later, so step control cannot see them.

    Steps therefore also shrink with a faster, shorter or more strongly driven cascade. The
    constants are empirical; the solver's accuracy tests hold them to account.
    """
    signal, stages = drive / cell.gamma1, state.shape[1] - FIRST_STAGE - 1
    for i in range(FIRST_STAGE, FIRST_STAGE + stages):
        signal = max(signal, state[row, i])
    strength = cell.alpha * signal / (cell.beta * cell.K2)
    share = 1.7 * math.sqrt(math.sqrt(tolerance / (strength + 0.03))) * min(1.0, stages / 10)
    return float(share / cell.a)


@inlined
def _unload(rollouts: Rollouts, index: int, block: Any, lane: Any, j: int, state: Array) -> None:
    drive, shift_s = rollouts.level[index], rollouts.shift_s[rollouts.rows[index]]
    block.state[PROMOTER, j] += _drive_owed(rollouts.train, drive, shift_s, lane, block.now_s[j])
    for i in range(state.shape[1]):
        # A species that has decayed to nothing may end a rounding error below it.
        state[index, i] = block.state[i, j] if i == T4 else max(block.state[i, j], 0.0)


@inlined
def _drive_owed(train: BurstTrain, drive: float, shift_s: float, lane: Any, time_s: float) -> float:
    """By how much the real bursts are ahead of the lane's drive, integrated up to `time_s`."""
    used = BurstTrain(lane.burst_s, lane.cycle_s, lane.edges // 2)
    given: float = lane.level * on_time_s(used, time_s - lane.shift_s)
    return drive * on_time_s(train, time_s - shift_s) - given


@inlined
def _pass_edges(block: Any, lane: Any, j: int, end_s: float) -> None:
    """Set the lane's drive, and the time at which it next changes."""
    block.edge_s[j] = end_s
    while lane.next_edge < lane.edges:
        burst, falling = lane.next_edge >> 1, lane.next_edge & 1
        edge_s = lane.shift_s + burst * lane.cycle_s + falling * lane.burst_s
        if edge_s > block.now_s[j]:
            block.edge_s[j] = min(edge_s, end_s)
            break
        lane.next_edge += 1
    block.drive[j] = lane.level * (lane.next_edge & 1)


@inlined
def _judge(block: Any, width: int, tolerance: float) -> None:
    """Scale the error so that 1 is the limit, and choose the next step."""
    for j in range(width):
        error = block.error[j] / (tolerance * max(1.0, 0.01 * block.state[T4, j]))
        step_s, planned_s = block.step_s[j], block.next_step_s[j]
        growth = min(max(0.85 / math.sqrt(math.sqrt(error + 1e-12)), 0.1), 4.0)
        # A step that an edge cut short says nothing against the one that was planned.
        kept_s = planned_s if (error <= 1) & (step_s < planned_s) else 0.0
        block.next_step_s[j] = min(max(growth * step_s, kept_s), block.longest_step_s[j])
        # A lane that has finished must not move, not even by the rounding of an empty step.
        block.error[j] = error if step_s > 0 else math.inf


@inlined
def _pass_outputs(block: Any, lane: Any, j: int, times_s: Array, t4: Array, index: int) -> None:
    """Move the lane's clock over an accepted step, and give T4 at the output times in it."""
    start_s, step_s = block.now_s[j], block.step_s[j]
    stop_s = block.edge_s[j] if step_s >= block.edge_s[j] - start_s else start_s + step_s
    start, rise = block.state[T4, j], block.trial[T4, j] - block.state[T4, j]
    first, last = block.change[0, T4, j], block.change[-1, T4, j]
    square, cube, per_s = 3 * rise - 2 * first - last, first + last - 2 * rise, 1 / step_s
    k = np.uint64(lane.next_output)  # unsigned, so that indexing needs no sign check
    while k < len(times_s) and times_s[k] <= stop_s:
        x = (times_s[k] - start_s) * per_s
        t4[index, k] = start + x * (first + x * (square + x * cube))
        k += np.uint64(1)
    block.now_s[j], lane.next_output = stop_s, k


@inlined
def _disturbance_response(cell: Any, start_s: float) -> tuple[float, float, float]:
    """The lasting response of T4: level + sine·sin(ωt) + cosine·cos(ωt), with t from start_s."""
    level, frequency = cell.disturbance_offset / cell.gamma_ext, cell.disturbance_rad_per_s
    if cell.disturbance_amplitude == 0:
        return level, 0.0, 0.0
    phase = frequency * start_s + cell.disturbance_phase
    sin, cos = math.sin(phase), math.cos(phase)
    size = cell.disturbance_amplitude / (cell.gamma_ext**2 + frequency**2)
    sine = size * (cell.gamma_ext * cos + frequency * sin)
    return level, sine, size * (cell.gamma_ext * sin - frequency * cos)


@compiled
def _add_disturbance(rollouts: Rollouts, state: Array, t4: Array) -> None:
    sines, cosines = np.empty(t4.shape[1]), np.empty(t4.shape[1])
    frequency, last_row, level, sine, cosine = np.nan, -1, 0.0, 0.0, 0.0
    for index, row in enumerate(rollouts.rows):
        if row != last_row:
            cell, last_row = rollouts.cultures[row], row
            level, sine, cosine = _disturbance_response(cell, rollouts.start_s)
            if cell.disturbance_rad_per_s != frequency:
                frequency = cell.disturbance_rad_per_s
                for k, time_s in enumerate(rollouts.times_s):
                    sines[k] = math.sin(frequency * time_s)
                    cosines[k] = math.cos(frequency * time_s)
        for k in range(t4.shape[1]):
            t4[index, k] += level + sine * sines[k] + cosine * cosines[k]
        state[index, T4] = t4[index, -1]
