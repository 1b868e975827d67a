"""The thyroid's default solver: an adaptive implicit method, vectorised across rollouts.

It takes a batch of rollouts, and gives their final states and T4 at the times asked for. The
rollouts go through in blocks. Each has a lane of the block, with its own clock and step size, and
lanes.py steps all lanes at once.

Short bursts are replaced by their mean drive, centred on them. Steps land on every edge of the
drive, and T4 between steps comes from cubic Hermite interpolation. The disturbance enters T4
linearly, so its response is added in closed form.
"""

import math

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.compiling import aligned_zeros, compiled, inlined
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
    Record,
)
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

_AVERAGING_LIMIT = 0.005  # the longest cycle that is averaged, over the delay's standard deviation
_FIRST_STEP_S = 100.0
_MAX_STEPS = 100_000  # beyond those that the edges of the drive need

# After each attempt the step is multiplied by _SAFETY / error^(1/4), within these limits.
_SAFETY = 0.85
_LEAST_GROWTH = 0.1
_MOST_GROWTH = 4.0

# What a lane needs only between steps: its drive as a train of bursts, and where it stands.
_LANE = np.dtype(
    [
        ("drive", np.float64),
        ("burst_s", np.float64),
        ("cycle_s", np.float64),
        ("shift_s", np.float64),
        ("edges", np.int64),
        ("next_edge", np.int64),
        ("next_output", np.int64),
    ]
)


def solve_fast(rollouts: Rollouts, tolerance: float) -> tuple[Array, Array]:
    """Return the final state (rollouts, states) and T4 (rollouts, times).

    The rollouts' input is the promoter's production during a burst. `tolerance` is the error of T4
    that one step may make, in a.u.
    """
    state = np.empty((len(rollouts.rows), rollouts.state.shape[1]))
    t4 = np.empty((len(rollouts.rows), len(rollouts.times_s)))
    block = aligned_zeros((1,), BLOCK)
    lanes = np.zeros(LANES, _LANE)
    succeeded = _solve(rollouts, tolerance, block, lanes, state, t4)
    if not succeeded:
        hour = rollouts.start_s / SECONDS_PER_HOUR
        raise SolverError(
            f"solver=fast cannot meet its tolerance after hour {hour:.4g}: check the plant's values"
        )
    return state, t4


@compiled
def can_average(train: BurstTrain, stage_rate: float, stages: int) -> bool:
    """Return whether the bursts are so quick, against the delay, that only their mean acts."""
    delay_sd_s = math.sqrt(stages) / stage_rate
    return train.cycle_s <= _AVERAGING_LIMIT * delay_sd_s or train.burst_s == train.cycle_s


@compiled
def _solve(
    rollouts: Rollouts, tolerance: float, blocks: Array, lanes: Array, state: Array, t4: Array
) -> bool:
    """Fill `state` and `t4`, a block at a time. Return False if a block takes too many steps."""
    block = blocks[0]
    count, species = state.shape
    width = len(lanes)
    end_s = rollouts.times_s[-1]
    for first in range(0, count, width):
        used = min(width, count - first)
        all_cubic = True
        for j in range(used):
            _load(rollouts, first + j, tolerance, block, lanes[j], j)
            all_cubic &= block.h[j] == 3
        for j in range(used, width):  # An idle lane has finished before it starts.
            block.now_s[j] = end_s
            block.edge_s[j] = end_s

        running = True
        steps = 0
        while running:
            steps += 1
            if steps > _MAX_STEPS + 4 * rollouts.train.bursts:
                return False
            for j in range(width):
                block.step_s[j] = min(block.next_step_s[j], block.edge_s[j] - block.now_s[j])
            try_step(block, width, species, all_cubic)
            _control_step_size(block, width, tolerance)
            running = False
            for j in range(used):
                if block.error[j] <= 1:
                    _pass_outputs(block, lanes[j], j, rollouts.times_s, t4, first + j)
                    if block.now_s[j] >= block.edge_s[j]:
                        _pass_edges(block, lanes[j], j, end_s)
                running |= block.now_s[j] < end_s
            _keep_accepted(block, width, species)

        for j in range(used):
            _unload(rollouts, first + j, block, lanes[j], j, state)
    _add_disturbance(rollouts, state, t4)
    return True


@inlined
def _keep_accepted(block: Record, width: int, species: int) -> None:
    for i in range(species):
        for j in range(width):
            # Both are read first, so that the choice is one vector instruction and no branch.
            trial = block.trial[i, j]
            old = block.state[i, j]
            block.state[i, j] = trial if block.error[j] <= 1 else old


@inlined
def _load(
    rollouts: Rollouts, index: int, tolerance: float, block: Record, lane: Record, j: int
) -> None:
    """Put a rollout into lane j. Its T4 is held without the disturbance's response."""
    row = rollouts.rows[index]
    cell = rollouts.cultures[row]
    species = rollouts.state.shape[1]
    _load_values(cell, block, j)
    for i in range(species):
        block.state[i, j] = rollouts.state[row, i]
    level, _, cosine = _disturbance_response(cell, rollouts.start_s)
    block.state[T4, j] -= level + cosine

    drive = rollouts.input_value[index]
    shift_s = rollouts.shift_s[row]
    averaged = can_average(rollouts.train, cell.a, species - FIRST_STAGE - 1)
    _load_drive(rollouts.train, drive, shift_s, averaged, lane)
    block.state[PROMOTER, j] -= _drive_owed(rollouts.train, drive, shift_s, lane, 0.0)

    block.longest_step_s[j] = _longest_step_s(cell, lane.drive, rollouts.state, row, tolerance)
    block.next_step_s[j] = min(_FIRST_STEP_S, block.longest_step_s[j])
    block.now_s[j] = 0.0
    lane.next_edge = 0
    lane.next_output = 0
    _pass_edges(block, lane, j, rollouts.times_s[-1])


@inlined
def _load_values(cell: Record, block: Record, j: int) -> None:
    block.gamma1[j] = cell.gamma1
    block.a[j] = cell.a
    block.alpha[j] = cell.alpha
    block.beta[j] = cell.beta
    block.c[j] = cell.c
    block.kappa[j] = cell.kappa
    block.inverse_K2[j] = 1 / cell.K2
    block.h[j] = cell.h
    block.omega[j] = cell.omega
    block.alpha_I[j] = cell.alpha_I
    block.alpha_Tg[j] = cell.alpha_Tg
    block.loss[IODIDE, j] = cell.gamma_I
    block.loss[THYROGLOBULIN, j] = cell.gamma_Tg
    block.loss[T4_INTERNAL, j] = cell.omega + cell.gamma_int
    block.loss[T4, j] = cell.gamma_ext


@inlined
def _load_drive(
    train: BurstTrain, drive: float, shift_s: float, averaged: bool, lane: Record
) -> None:
    if averaged:  # One long burst of the mean drive. It starts half a gap early, to be centred.
        lane.drive = drive * train.burst_s / train.cycle_s
        lane.edges = 2
        lane.burst_s = train.bursts * train.cycle_s
        lane.cycle_s = lane.burst_s
        lane.shift_s = shift_s - (train.cycle_s - train.burst_s) / 2
    else:
        lane.drive = drive
        lane.edges = 2 * train.bursts
        lane.burst_s = train.burst_s
        lane.cycle_s = train.cycle_s
        lane.shift_s = shift_s


@inlined
def _longest_step_s(cell: Record, drive: float, state: Array, row: int, tolerance: float) -> float:
    """Errors made early in the cascade reach T4 hours later, so step control cannot see them.

    Steps therefore also shrink with a faster, shorter or more strongly driven cascade. The
    constants are empirical; the solver's accuracy tests hold them to account.
    """
    stages = state.shape[1] - FIRST_STAGE - 1
    signal = drive / cell.gamma1
    for i in range(FIRST_STAGE, FIRST_STAGE + stages):
        signal = max(signal, state[row, i])
    strength = cell.alpha * signal / (cell.beta * cell.K2)
    share = 1.7 * math.sqrt(math.sqrt(tolerance / (strength + 0.03))) * min(1.0, stages / 10)
    return float(share / cell.a)


@inlined
def _unload(
    rollouts: Rollouts, index: int, block: Record, lane: Record, j: int, state: Array
) -> None:
    drive = rollouts.input_value[index]
    shift_s = rollouts.shift_s[rollouts.rows[index]]
    block.state[PROMOTER, j] += _drive_owed(rollouts.train, drive, shift_s, lane, block.now_s[j])
    for i in range(state.shape[1]):
        # A species that has decayed to nothing may end a rounding error below it.
        state[index, i] = block.state[i, j] if i == T4 else max(block.state[i, j], 0.0)


@inlined
def _drive_owed(
    train: BurstTrain, drive: float, shift_s: float, lane: Record, time_s: float
) -> float:
    """By how much the real bursts are ahead of the lane's drive, integrated up to `time_s`."""
    used = BurstTrain(lane.burst_s, lane.cycle_s, lane.edges // 2)
    given: float = lane.drive * on_time_s(used, time_s - lane.shift_s)
    return drive * on_time_s(train, time_s - shift_s) - given


@inlined
def _pass_edges(block: Record, lane: Record, j: int, end_s: float) -> None:
    """Set the lane's drive, and the time at which it next changes."""
    block.edge_s[j] = end_s
    while lane.next_edge < lane.edges:
        burst = lane.next_edge // 2
        falling = lane.next_edge % 2
        edge_s = lane.shift_s + burst * lane.cycle_s + falling * lane.burst_s
        if edge_s > block.now_s[j]:
            block.edge_s[j] = min(edge_s, end_s)
            break
        lane.next_edge += 1
    within_burst = lane.next_edge % 2 == 1
    block.drive[j] = lane.drive if within_burst else 0.0


@inlined
def _control_step_size(block: Record, width: int, tolerance: float) -> None:
    """Scale the error so that 1 is the limit, and choose the next step."""
    for j in range(width):
        allowed = tolerance * max(1.0, 0.01 * block.state[T4, j])  # relative above 100 a.u.
        error = block.error[j] / allowed
        step_s = block.step_s[j]
        planned_s = block.next_step_s[j]
        growth = _SAFETY / math.sqrt(math.sqrt(error + 1e-12))
        growth = min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
        # A step that an edge cut short says nothing against the one that was planned.
        kept_s = planned_s if (error <= 1) & (step_s < planned_s) else 0.0
        block.next_step_s[j] = min(max(growth * step_s, kept_s), block.longest_step_s[j])
        # A lane that has finished must not move, not even by the rounding of an empty step.
        block.error[j] = error if step_s > 0 else math.inf


@inlined
def _pass_outputs(
    block: Record, lane: Record, j: int, times_s: Array, t4: Array, index: int
) -> None:
    """Move the lane's clock over an accepted step, and give T4 at the output times in it."""
    start_s = block.now_s[j]
    step_s = block.step_s[j]
    reaches_edge = step_s >= block.edge_s[j] - start_s
    stop_s = block.edge_s[j] if reaches_edge else start_s + step_s

    # Hermite's cubic in x, the share of the step, from the values and slopes at its two ends.
    start = block.state[T4, j]
    rise = block.trial[T4, j] - start
    first_slope = block.change[0, T4, j]
    last_slope = block.change[-1, T4, j]
    square = 3 * rise - 2 * first_slope - last_slope
    cube = first_slope + last_slope - 2 * rise

    share_per_s = 1 / step_s
    k = np.uint64(lane.next_output)  # unsigned, so that indexing needs no sign check
    while k < len(times_s) and times_s[k] <= stop_s:
        x = (times_s[k] - start_s) * share_per_s
        t4[index, k] = start + x * (first_slope + x * (square + x * cube))
        k += np.uint64(1)
    block.now_s[j] = stop_s
    lane.next_output = k


@inlined
def _disturbance_response(cell: Record, start_s: float) -> tuple[float, float, float]:
    """The lasting response of T4: level + sine·sin(ωt) + cosine·cos(ωt), with t from start_s."""
    level = cell.disturbance_offset[0] / cell.gamma_ext
    if cell.disturbance_amplitude[0] == 0:
        return level, 0.0, 0.0
    frequency = cell.disturbance_rad_per_s[0]
    phase = frequency * start_s + cell.disturbance_phase[0]
    sin = math.sin(phase)
    cos = math.cos(phase)
    size = cell.disturbance_amplitude[0] / (cell.gamma_ext**2 + frequency**2)
    sine = size * (cell.gamma_ext * cos + frequency * sin)
    cosine = size * (cell.gamma_ext * sin - frequency * cos)
    return level, sine, cosine


@compiled
def _add_disturbance(rollouts: Rollouts, state: Array, t4: Array) -> None:
    """Sines are slow, so each is reused for as long as the culture or frequency stays the same."""
    sines = np.empty(t4.shape[1])
    cosines = np.empty(t4.shape[1])
    frequency = np.nan
    last_row = -1
    level = sine = cosine = 0.0
    for index, row in enumerate(rollouts.rows):
        if row != last_row:
            last_row = row
            cell = rollouts.cultures[row]
            level, sine, cosine = _disturbance_response(cell, rollouts.start_s)
            if cell.disturbance_rad_per_s[0] != frequency:
                frequency = cell.disturbance_rad_per_s[0]
                for k, time_s in enumerate(rollouts.times_s):
                    sines[k] = math.sin(frequency * time_s)
                    cosines[k] = math.cos(frequency * time_s)
        for k in range(t4.shape[1]):
            t4[index, k] += level + sine * sines[k] + cosine * cosines[k]
        state[index, T4] = t4[index, -1]
