"""Drives a system's compiled routines through a batch of rollouts.

It emits each rollout's final state, and its outputs at the times asked for. Each lane has its own
clock, step size and events, and takes the next rollout when its own has ended. The loop knows
nothing of the model, so Numba compiles it once for all.

An output at the very time of an event is the one after the event.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from t4exp.plants.compiling import compiled, inlined
from t4exp.plants.equations.calling import Code, call
from t4exp.plants.equations.crossing import first_switch_s, rewind
from t4exp.plants.equations.events import (
    ENDLESS,
    MAX_WAITING,
    STUCK,
    TOO_MANY_WAIT,
    next_due_s,
    set_timers,
    settle,
)
from t4exp.plants.equations.layout import (
    ACCEPTED,
    DUTY,
    FIRST_STATE,
    GROWTH,
    HIDES_PULSE,
    MAY_SWITCH,
    OUTPUT_NOW,
    OUTPUT_QUARTIC,
    OUTPUT_SLACK,
    OUTPUT_SLOTS,
    PROBE_FROM,
    PROBE_UNTIL,
    SHORTEST,
    STEP,
    TIME,
    TOLERANCE,
)
from t4exp.plants.equations.machine import LANES
from t4exp.settings import Array, Indices

_SAME_TIME_S = 1e-7
_PULSE_HUNT_STEPS = 30_000  # after which bounds that never close no longer hold a lane back
_PULSE_SHRINKING = 0.3
_SEARCH_STEPS = 20  # that take as long as the search for a switch

# Jumps that follow each other within this share of the batch's span are in quick succession.
_QUICK_SUCCESSION = 1e-7
_ENDLESS_FIRINGS = 12
# A state that slides along a switch would flip it without end. It then takes short, blind steps.
_FLIPS_UNTIL_SLIDING = 8
_SLIDING_STEPS = 200
_LEAST_SLIDING_SHARE = 1e-5  # of the span, for one such step; or else ten tolerances of it

_IDLE = -1
LANE = np.dtype(
    [
        ("now_s", np.float64),
        ("planned_s", np.float64),  # the step that the error allows
        ("stop_s", np.float64),  # where this step ends
        ("edge_s", np.float64),  # where the input next changes
        ("due_s", np.float64),  # where the next timer rings, or delayed event happens
        ("last_jump_s", np.float64),
        ("rollout", np.int64),  # or _IDLE
        ("next_edge", np.int64),
        ("next_output", np.int64),
        ("steps", np.int64),  # since the last edge
        ("quick_firings", np.int64),
        ("quick_flips", np.int64),
        ("sliding_steps", np.int64),  # that are left
    ]
)
Lane = Any  # one record of that type


class Batch(NamedTuple):
    """The rollouts as plain arrays, with the meanings that they have in Rollouts."""

    values: Array  # a row for each culture, which begins with its parameters
    state: Array
    shift_s: Array
    rows: Indices
    input_value: Array
    edges_s: Array  # from the shift, the times at which the input changes
    duties: Array  # the share of the time for which it is on, before each edge and after the last
    start_s: float
    times_s: Array  # on the same clock as start_s
    moving: Indices  # the states that change between events
    least_peaks: Array  # of each state, and then of each output
    tolerance: float
    first_step_s: float
    longest_step_s: float
    max_steps: int  # between two edges of the input


class Answers(NamedTuple):
    """A row for each rollout. What one did not reach is left as it was."""

    state: Array
    output: Array  # (rollouts, outputs, times)
    states_on_the_way: Array  # (rollouts, times, states); with no rows, these are not kept
    failure: Indices  # 0, or one of those in events.py
    failed_at_s: Array
    calls: Indices  # one number: how many steps of all lanes the work is worth


@compiled
def integrate(
    batch: Batch,
    code: Code,
    memory: Array,
    lanes: Array,
    agendas: Array,
    answers: Answers,
    keeps_going: bool,
) -> None:
    """Fill the answers. A failure ends the whole batch, unless it `keeps_going`."""
    rollouts = len(batch.rows)
    end_s = batch.times_s[-1]
    shortest_s = 1e-12 * (end_s - batch.start_s) + 1e-15 * max(end_s, batch.first_step_s)
    for j in range(LANES):
        memory[SHORTEST, j] = shortest_s
        memory[TOLERANCE, j] = batch.tolerance
        lanes[j].rollout = _IDLE

    started = 0
    busy = 0
    while True:
        for j in range(LANES):
            lane = lanes[j]
            while lane.rollout != _IDLE or started < rollouts:
                if lane.rollout == _IDLE:
                    _load(batch, code, memory, lane, j, agendas, started)
                    started += 1
                    busy += 1
                if lane.now_s >= lane.edge_s and not answers.failure[lane.rollout]:
                    _pass_edge(batch, code, memory, lane, j, agendas, answers)
                failure = answers.failure[lane.rollout]
                if failure and not keeps_going:
                    return
                if not failure and lane.next_output < len(batch.times_s):
                    _prepare_step(batch, memory, lane, j, answers)
                    break
                _unload(code, memory, lane, j, agendas, answers)
                busy -= 1
        if not busy:
            return

        call(code.step, memory)
        answers.calls[0] += 1
        if code.probe:
            call(code.probe, memory)
        for j in range(LANES):
            if lanes[j].rollout != _IDLE:
                _finish_step(batch, code, memory, lanes[j], j, agendas, answers)


@inlined
def _load(
    batch: Batch, code: Code, memory: Array, lane: Lane, j: int, agendas: Array, index: int
) -> None:
    """Put a rollout into lane j."""
    layout = code.layout
    row = batch.rows[index]
    states = layout.peaks - FIRST_STATE
    for i in range(states):
        memory[FIRST_STATE + i, j] = batch.state[row, i]
        memory[layout.peaks + i, j] = max(abs(batch.state[row, i]), batch.least_peaks[i])
    for i in range(states, len(batch.least_peaks)):
        memory[layout.peaks + i, j] = batch.least_peaks[i]
    for i in range(layout.quartics - layout.parameters):
        memory[layout.parameters + i, j] = batch.values[row, i]
    agendas[j, len(code.events)] = 0
    for i in range(batch.state.shape[1] - states):
        agendas[j, i] = batch.state[row, states + i]
    if code.inspect:
        set_timers(code, memory, j, batch.start_s, batch.times_s[-1])
    lane.rollout = index
    lane.now_s = batch.start_s
    lane.edge_s = batch.start_s
    lane.due_s = math.inf
    lane.last_jump_s = -math.inf
    lane.planned_s = min(batch.first_step_s, batch.longest_step_s)
    lane.next_edge = 0
    lane.next_output = 0
    lane.quick_firings = 0
    lane.quick_flips = 0
    lane.sliding_steps = 0


@inlined
def _unload(
    code: Code, memory: Array, lane: Lane, j: int, agendas: Array, answers: Answers
) -> None:
    states = code.layout.peaks - FIRST_STATE
    for i in range(states):
        answers.state[lane.rollout, i] = memory[FIRST_STATE + i, j]
    for i in range(answers.state.shape[1] - states):
        answers.state[lane.rollout, states + i] = agendas[j, i]
    if agendas[j, len(code.events)] > MAX_WAITING and not answers.failure[lane.rollout]:
        _fail(lane, answers, TOO_MANY_WAIT)
    lane.rollout = _IDLE


@inlined
def _fail(lane: Lane, answers: Answers, failure: int) -> None:
    answers.failure[lane.rollout] = failure
    answers.failed_at_s[lane.rollout] = lane.now_s


@inlined
def _pass_edge(
    batch: Batch, code: Code, memory: Array, lane: Lane, j: int, agendas: Array, answers: Answers
) -> None:
    """Set the lane's inputs, and the time at which they next change."""
    if lane.next_output == len(batch.times_s):
        return
    shift_s = batch.start_s + batch.shift_s[batch.rows[lane.rollout]]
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
    for i in range(batch.input_value.shape[1]):
        value = batch.input_value[lane.rollout, i]
        memory[code.layout.inputs + i, j] = value if memory[DUTY, j] else 0.0
    if code.inspect:
        _settle(batch, code, memory, lane, j, agendas, answers)


@inlined
def _prepare_step(batch: Batch, memory: Array, lane: Lane, j: int, answers: Answers) -> None:
    """Set the size of the next step, which stops at an edge of the input, or at what is due."""
    step_s = max(lane.planned_s, memory[SHORTEST, j])
    if lane.sliding_steps:
        share = max(_LEAST_SLIDING_SHARE, 10 * batch.tolerance)
        step_s = min(step_s, share * (batch.times_s[-1] - batch.start_s))
    limit_s = min(lane.edge_s, lane.due_s)
    if len(answers.states_on_the_way):
        limit_s = min(limit_s, batch.times_s[lane.next_output])
    lane.stop_s = min(lane.now_s + step_s, limit_s)
    memory[TIME, j] = lane.now_s
    memory[STEP, j] = max(min(step_s, limit_s - lane.now_s), 1e-3 * memory[SHORTEST, j])
    memory[PROBE_FROM, j] = lane.now_s
    memory[PROBE_UNTIL, j] = lane.stop_s


@inlined
def _finish_step(
    batch: Batch, code: Code, memory: Array, lane: Lane, j: int, agendas: Array, answers: Answers
) -> None:
    """Move the lane over an accepted step, or up to the first jump within it."""
    accepted = memory[ACCEPTED, j] != 0
    if lane.steps > batch.max_steps or (memory[STEP, j] <= memory[SHORTEST, j] and not accepted):
        _fail(lane, answers, STUCK)
        return
    _plan_next_step(batch, memory, lane, j, accepted)
    if not accepted:
        return
    if code.inspect:
        _finish_among_jumps(batch, code, memory, lane, j, agendas, answers)
    else:
        _pass_outputs(batch, code, memory, lane, j, answers, lane.stop_s)
        lane.now_s = lane.stop_s


@compiled
def _finish_among_jumps(
    batch: Batch, code: Code, memory: Array, lane: Lane, j: int, agendas: Array, answers: Answers
) -> None:
    may_shrink = lane.steps < _PULSE_HUNT_STEPS and memory[STEP, j] > 10 * memory[SHORTEST, j]
    if memory[HIDES_PULSE, j] and may_shrink:
        rewind(code, memory, j, batch.moving, lane.now_s)
        lane.planned_s = _PULSE_SHRINKING * memory[STEP, j]
        return

    jumps = lane.stop_s >= lane.due_s or lane.sliding_steps > 0
    if lane.sliding_steps:
        lane.sliding_steps -= 1
    elif memory[MAY_SWITCH, j]:
        answers.calls[0] += _SEARCH_STEPS
        switch_s = first_switch_s(code, memory, j, lane.now_s, lane.stop_s)
        if not math.isnan(switch_s):
            jumps = True
            lane.stop_s = switch_s
            rewind(code, memory, j, batch.moving, switch_s)

    until_s = np.nextafter(lane.stop_s, -math.inf) if jumps else lane.stop_s
    _pass_outputs(batch, code, memory, lane, j, answers, until_s)
    lane.now_s = lane.stop_s
    if jumps:
        fired = _settle(batch, code, memory, lane, j, agendas, answers)
        _count_jump(batch, lane, answers, fired)


@compiled
def _settle(
    batch: Batch, code: Code, memory: Array, lane: Lane, j: int, agendas: Array, answers: Answers
) -> int:
    """Fire what is due, and give the outputs of this very time."""
    fired = settle(code, memory, j, agendas[j], lane.now_s)
    if fired < 0:
        _fail(lane, answers, fired)
        return 0
    lane.due_s = next_due_s(code, memory, j, agendas[j])
    while lane.next_output < len(batch.times_s) and batch.times_s[lane.next_output] <= lane.now_s:
        for i in range(answers.output.shape[1]):
            now = code.layout.outputs + OUTPUT_SLOTS * i + OUTPUT_NOW
            answers.output[lane.rollout, i, lane.next_output] = memory[now, j]
        _keep_states(memory, lane, j, answers, lane.next_output)
        lane.next_output += 1
    return fired


@inlined
def _count_jump(batch: Batch, lane: Lane, answers: Answers, fired: int) -> None:
    """Notice jumps that follow each other ever faster."""
    span_s = batch.times_s[-1] - batch.start_s
    if lane.now_s - lane.last_jump_s > _QUICK_SUCCESSION * span_s:
        lane.quick_firings = 0
        lane.quick_flips = 0
    elif fired:
        lane.quick_firings += 1
    else:
        lane.quick_flips += 1
    lane.last_jump_s = lane.now_s
    if lane.quick_firings > _ENDLESS_FIRINGS:
        _fail(lane, answers, ENDLESS)
    if lane.quick_flips > _FLIPS_UNTIL_SLIDING + 2 * lane.quick_firings:
        lane.sliding_steps = _SLIDING_STEPS


@inlined
def _plan_next_step(batch: Batch, memory: Array, lane: Lane, j: int, accepted: bool) -> None:
    next_s = memory[GROWTH, j] * memory[STEP, j]
    # A step that an edge cut short says nothing against the one that was planned.
    if accepted and lane.now_s + lane.planned_s > lane.stop_s:
        next_s = max(next_s, lane.planned_s)
    lane.planned_s = min(next_s, batch.longest_step_s)
    lane.steps += 1


@inlined
def _pass_outputs(
    batch: Batch, code: Code, memory: Array, lane: Lane, j: int, answers: Answers, until_s: float
) -> None:
    """Give the outputs at the times within the last step."""
    times_s = batch.times_s
    k = np.uint64(lane.next_output)  # unsigned, so that indexing needs no sign check
    if times_s[k] > until_s:
        return
    rollout = np.uint64(lane.rollout)
    now_s = lane.now_s
    per_s = 1 / memory[STEP, j]
    for i in range(np.uint64(answers.output.shape[1])):
        first = np.uint64(code.layout.outputs + OUTPUT_SLOTS * np.int64(i))
        quartic = first + np.uint64(OUTPUT_QUARTIC)
        constant = memory[quartic, j]
        linear = memory[quartic + np.uint64(1), j]
        square = memory[quartic + np.uint64(2), j]
        cube = memory[quartic + np.uint64(3), j]
        fourth = memory[quartic + np.uint64(4), j]
        slack = memory[first + np.uint64(OUTPUT_SLACK), j]

        k = np.uint64(lane.next_output)
        while k < len(times_s) and times_s[k] <= until_s:
            x = (times_s[k] - now_s) * per_s
            output = constant + x * (linear + x * (square + x * (cube + x * fourth)))
            answers.output[rollout, i, k] = 0.0 if -slack < output < 0 else output
            k += np.uint64(1)
    if len(answers.states_on_the_way):
        for passed in range(lane.next_output, np.int64(k)):
            _keep_states(memory, lane, j, answers, passed)
    lane.next_output = k


@inlined
def _keep_states(memory: Array, lane: Lane, j: int, answers: Answers, time: int) -> None:
    if len(answers.states_on_the_way):
        for i in range(answers.states_on_the_way.shape[2]):
            answers.states_on_the_way[lane.rollout, time, i] = memory[FIRST_STATE + i, j]
