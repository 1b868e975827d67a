"""The limit: the least true IAE that a search finds for one actuator, on a known culture."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from t4exp.control.loss import Goal, Objective
from t4exp.control.planner import LOST, SMALL_SHARE, Plan, Planner, Prediction
from t4exp.plants.culture import Cultures
from t4exp.plants.solvers import tolerant
from t4exp.progress import each, stage
from t4exp.settings import Array, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.simulation.population import in_threads
from t4exp.simulation.tracking import integral_over_hours
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.world.steady import starting_state
from t4exp.world.uncertainty import drawn_names

_POINTS_PER_WINDOW = 12
_KINK_WIDTHS = np.geomspace(0.05, 0.002, 14)  # of the target; the corner sharpens step by step
_REWEIGHTINGS = 8
_LONGEST_SEARCH = 64  # windows. A longer run is searched in parts that overlap by half.
_SHORTEST_SEARCH = 6
_SWAMPING = 30.0  # times the target, that one move may change the output by within a part
_SHRINKING = 0.4  # of the reach of a member's next step, after one that made matters worse
_UNSCORED_WEIGHT = 1e-3
_MEMBERS_AT_ONCE = 16


def typical_culture(experiment: Experiment) -> Cultures:
    """Return the culture in the middle of the true world's ranges, with no sine and no lag."""
    plant = experiment.plant
    world = experiment.uncertainty
    middle = np.full((1, len(drawn_names(plant))), 0.5)
    for place, name in enumerate(drawn_names(plant)):
        if name.partition(".")[0] in ("disturbance_amplitude", "delay_s", "jitter_bound_s"):
            middle[0, place] = 0.0
    return world.cultures(plant, middle)


@stage("the limit")
def least_true_iae(
    experiment: Experiment,
    members: Indices,
    cultures: Cultures | None = None,
    rivals: Sequence[Array] = (),
) -> Array:
    """Return the best true IAE that a search over all amplitudes finds for each member.

    It is counted as the metric true_iae is. The members have their drawn cultures, unless others
    are given. Each of `rivals` holds a controller's amplitudes, (members, samples, inputs). The
    search starts from the best of them too, so that none of them beats the limit.
    """
    if cultures is None:
        cultures = experiment.cultures(members)

    def of_part(part: slice) -> Array:
        true_iae = partial(_true_iae, experiment, members[part], cultures[part])
        tried = [amplitudes[part] for amplitudes in rivals]
        scores = [true_iae(amplitudes) for amplitudes in tried]
        starts = [_holding(experiment, len(members[part]))]
        if tried:
            best = np.argmin(scores, axis=0)
            starts.append(np.array(tried)[best, np.arange(len(best))])
        if experiment.plant.scales.settles_monotonically:  # All starts then agree.
            starts = starts[-1:]
        with np.errstate(all="ignore"):
            found = _searched(experiment, np.tile(cultures[part], len(starts)), np.vstack(starts))
        scores += [true_iae(amplitudes) for amplitudes in np.split(found, len(starts))]
        searched.update(len(starts[0]))
        return np.min(scores, axis=0)

    parts = [slice(k, k + _MEMBERS_AT_ONCE) for k in range(0, len(members), _MEMBERS_AT_ONCE)]
    with stage("culture", len(members), is_even=True) as searched:
        return np.concatenate(list(in_threads(of_part, parts, experiment.threads)))


def _holding(experiment: Experiment, count: int) -> Array:
    """The amplitudes that would hold each target by the time that they are felt."""
    amplitudes = np.tile(experiment.channels.holding, (count, len(experiment.sample_times_s), 1))
    if experiment.plant.is_one_loop:
        felt_h = (experiment.sample_times_s + experiment.scales.mean_delay_s) / SECONDS_PER_HOUR
        amplitudes[..., 0] = experiment.scales.holding_for(experiment.schedule.at(felt_h))
    return amplitudes


def _targets_at(experiment: Experiment, times_h: Array) -> Array:
    """With the shape (outputs that have one, times)."""
    return np.array([own.schedule.at(times_h) for own in experiment.of_targets])


def _true_iae(
    experiment: Experiment, members: Indices, cultures: Cultures, amplitudes: Array
) -> Array:
    """On the very bench that the controllers meet. It is infinite where the plant is lost."""
    bench = Bench(replace(experiment, solver=tolerant(experiment.solver)), members, cultures)
    for amplitude in amplitudes.swapaxes(0, 1):
        bench.stimulate(amplitude)
    times_h = bench.times_s / SECONDS_PER_HOUR
    is_scored = times_h >= experiment.metrics.from_h - ROUNDING_H
    aimed = experiment.channels.aimed
    distances = np.abs(bench.output[:, aimed] - _targets_at(experiment, times_h))
    distance = (experiment.weights[aimed, None] * distances).sum(axis=1)[:, is_scored]
    return integral_over_hours(times_h[is_scored], np.nan_to_num(distance, nan=np.inf))


def _searched(experiment: Experiment, cultures: Cultures, moves: Array) -> Array:
    """The moves (cultures, samples, inputs), improved from the first window to the last."""
    window_s = experiment.actuator.window_s
    windows = math.ceil(SECONDS_PER_HOUR * experiment.horizon_h / window_s - 1e-9)
    course = experiment.uncertainty.course()
    simulator = replace(experiment.model, course=course, solver=tolerant(experiment.predictor))
    state = starting_state(experiment.model, cultures)
    strongest = np.abs(experiment.actuator.strongest_amplitude)

    def planner_of(first: int, count: int) -> Planner:
        return Planner(
            simulator,
            cultures=np.tile(cultures[:, None], (count, 1, 1)),
            state=state[:, None],
            start_s=first * window_s,
            windows=[1] * count,
            points_per_window=_POINTS_PER_WINDOW,
            reweightings=_REWEIGHTINGS,
            outputs=experiment.channels.aimed,
            small_amplitude=np.full(moves.shape[2], SMALL_SHARE * strongest),
            forgets=True,
        )

    moves = moves.copy()
    first = 0
    longest = min(windows, _LONGEST_SEARCH)
    length = _windows_in_reach(experiment, planner_of(0, longest), moves[:, :longest])
    while True:
        part = slice(first, min(first + length, windows))
        planner = planner_of(first, part.stop - first)
        moves[:, part] = _descended(experiment, planner, moves[:, part])
        if part.stop == windows:
            return moves
        kept = first + np.arange(length // 2)
        first += len(kept)
        end_s = np.array([first * window_s])
        state, _ = simulator.follow(cultures, state, window_s * kept, moves[:, kept], end_s)


def _windows_in_reach(experiment: Experiment, planner: Planner, moves: Array) -> int:
    """On an unstable plant the first move's effect soon swamps all else, so parts must be short."""
    if experiment.plant.scales.settles_monotonically:
        return _LONGEST_SEARCH
    prediction = planner.linearise(_open_loop(moves))
    output = prediction.output
    strongest = np.abs(experiment.actuator.strongest_amplitude)
    of_first_move = prediction.jacobian[:, 0, :, : moves.shape[2]]
    effect = (np.abs(of_first_move) * strongest).max(axis=-1)
    is_lost = np.abs(output[:, 0]) >= LOST
    targets = experiment.of_targets
    sizes = [own.scales.size_of(np.array(own.schedule.targets)).max() for own in targets]
    is_swamped = is_lost | (effect > _SWAMPING * np.repeat(sizes, len(planner.times_h)))
    points = np.flatnonzero(is_swamped.reshape(-1, len(planner.times_h)).any(axis=0))
    if not len(points):
        return _LONGEST_SEARCH
    return max(_SHORTEST_SEARCH, int(points[0]) // _POINTS_PER_WINDOW)


def _descended(experiment: Experiment, planner: Planner, moves: Array) -> Array:
    """A step that makes matters worse is taken back, and the next one is shorter."""
    lowest, highest = experiment.actuator.amplitude_range
    targets = _targets_at(experiment, planner.times_h)
    target = targets.ravel()
    pairs = zip(experiment.of_targets, targets, strict=True)
    size = np.concatenate([own.scales.size_of(levels) for own, levels in pairs])
    # The start-up still counts a little, so that a part of the search within it has an aim.
    weight = np.where(planner.times_h < experiment.metrics.from_h, _UNSCORED_WEIGHT, 1.0)
    weight *= planner.times_h <= experiment.horizon_h
    weight = np.tile(np.outer(experiment.weights[planner.outputs], weight).ravel(), (len(moves), 1))

    def judged(moves: Array) -> tuple[Array, Prediction]:
        prediction = planner.linearise(_open_loop(moves))
        return (weight * np.abs(prediction.output[:, 0] - target)).sum(axis=1), prediction

    errors, best = judged(moves)
    reach = np.ones((len(moves), 1, 1))  # as a share of each range
    for width in each("step", _KINK_WIDTHS):
        moves = best.plan.moves
        goal = Goal(
            target, width * size, weight, target, 0.0, np.ones_like(size), np.ones(len(moves))
        )
        low = np.maximum(moves - reach * (highest - lowest), lowest)
        high = np.minimum(moves + reach * (highest - lowest), highest)
        tried, _ = planner.step(best, Objective.of(goal, []), low, high)
        new_errors, found = judged(tried)
        is_better = new_errors < errors
        taken = (np.abs(tried - moves) / (highest - lowest)).max(axis=(1, 2), keepdims=True)
        reach = np.where(is_better[:, None, None], 2 * reach, _SHRINKING * taken)
        errors[is_better] = new_errors[is_better]
        kept_arrays = (best.plan.moves, best.output, best.jacobian)
        for kept, new in zip(kept_arrays, (tried, found.output, found.jacobian), strict=True):
            kept[is_better] = new[is_better]
    return best.plan.moves


def _open_loop(moves: Array) -> Plan:
    return Plan(moves.copy(), np.empty((*moves.shape[:2], 0)))
