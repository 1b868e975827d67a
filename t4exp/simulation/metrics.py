"""Every metric of a run, for many members at once. Undefined values are NaN."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from t4exp.control.safety.findings import State
from t4exp.settings import Array, Columns, Mask
from t4exp.simulation.combining import Parts, of_all_inputs, of_all_outputs
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.trace import Trace, Traces
from t4exp.simulation.tracking import TRACKING, integral_over_hours
from t4exp.units import ROUNDING_H
from t4exp.world.constraints import Constraints

METRICS = (
    *TRACKING,
    *(f"true_{name}" for name in TRACKING),
    *(f"raw_{name}" for name in TRACKING),
    "true_window_settling_time_h",
    "true_trough",
    "mean_amplitude",
    "saturated_pct",
    "dose",
    "time_above_ceiling_h",
    "time_below_floor_h",
    "constraint_broken",
    "loop_failed",
)
STEP_METRICS = (
    "recovery_time_h",
    "peak_error_after_step",
    "true_recovery_time_h",
    "true_peak_error_after_step",
    "raw_recovery_time_h",
    "raw_peak_error_after_step",
)
TIME_OUTSIDE = {1: "time_above_ceiling_h", -1: "time_below_floor_h"}  # by the bound's side
_ROUNDING_SHARE = 1e-9  # so that rounding hides no saturation, and breaks no budget

_FAR_SHARE = 0.25
_END_SHARE = 0.1
_LEAST_SHARE_OF_WAY = 0.1
_SAME_LEVEL = 1e-6  # of its size


def measure(experiment: Experiment, traces: Traces) -> Columns:
    """Return every metric by name, each with the shape (members,)."""

    def of_each(loops: list[Experiment], part: Callable[[Experiment, Trace], Columns]) -> Parts:
        return [(own, part(own, traces.of_pair(own.pair))) for own in loops]

    targets = experiment.of_targets
    inputs = experiment.of_inputs
    metrics = of_all_outputs(experiment, of_each(targets, _tracking))
    metrics |= of_all_inputs(of_each(inputs, _effort))
    metrics |= of_all_outputs(experiment, of_each(experiment.of_outputs, _against_bounds))
    is_broken = metrics.pop("constraint_broken")
    metrics |= of_all_inputs(of_each(inputs, _against_budget))
    metrics["constraint_broken"] = is_broken | metrics.pop("constraint_broken", 0)
    if "sensor_state" in traces.samples:
        metrics |= _supervision(traces)
    return metrics | of_all_outputs(experiment, of_each(targets, _raw_tracking))


def _supervision(traces: Traces) -> Columns:
    """These count from hour 0, and of several sensors take the worst."""
    state = traces.samples["sensor_state"].max(axis=1)
    held_h = np.diff(traces.sample_times_h, append=traces.times_h[-1])
    return {
        "sensor_flagged": (state >= State.DEPARTS).any(axis=1).astype(int),
        "time_flagged_h": (state >= State.DEPARTS) @ held_h,
        "time_overruled_h": traces.samples["is_overruled"] @ held_h,
    }


def _raw_tracking(experiment: Experiment, trace: Trace) -> Columns:
    tracking = experiment.tracking(start=trace.output[:, 0])
    return tracking.metrics(trace.sample_times_h, trace.samples["output_raw"], "raw_")


def _tracking(experiment: Experiment, trace: Trace) -> Columns:
    tracking = experiment.tracking(start=trace.output[:, 0])
    measured = trace.samples["output_measured"]
    raw = trace.samples["output_raw"]
    metrics = tracking.metrics(trace.sample_times_h, measured)
    metrics |= tracking.metrics(trace.times_h, trace.output, "true_")

    # The ripple may leave the band in every window, so true settling goes by the windows' means.
    starts_h, means = _means_against_target(experiment, trace)
    metrics["true_window_settling_time_h"] = tracking.metrics(starts_h, means)["settling_time_h"]
    metrics["loop_failed"] = _has_failed(experiment, trace, starts_h, means).astype(int)

    changes_h = experiment.scored_changes_h
    if changes_h:
        for prefix, signal in (("", measured), ("raw_", raw)):
            on_samples = (trace.sample_times_h, signal)
            metrics[f"{prefix}recovery_time_h"] = tracking.recovery_h(changes_h, *on_samples)
            peak_error = tracking.peak_error_after(changes_h[0], *on_samples)
            metrics[f"{prefix}peak_error_after_step"] = peak_error
        metrics["true_recovery_time_h"] = tracking.recovery_h(changes_h, starts_h, means)
        peak_error = tracking.peak_error_after(changes_h[0], trace.times_h, trace.output)
        metrics["true_peak_error_after_step"] = peak_error
    return metrics


def _means_against_target(experiment: Experiment, trace: Trace) -> tuple[Array, Array]:
    """The windows' means. Each is set against the target at its start, so a curve's move is out."""
    schedule = experiment.schedule
    starts_h, means = window_means(trace)
    _, (mean_target,) = window_means(replace(trace, output=schedule.at(trace.times_h)[None]))
    moves = mean_target - schedule.at(starts_h)
    for step in experiment.steps.values():
        is_held = (starts_h >= step.start_h - ROUNDING_H) & (starts_h < step.end_h - ROUNDING_H)
        moves[is_held] = 0.0
    return starts_h, means - moves


def _has_failed(experiment: Experiment, trace: Trace, starts_h: Array, means: Array) -> Mask:
    """Which members end far from the target: in the last window, or over the last tenth."""
    in_last_step = np.count_nonzero(starts_h >= experiment.last_step_h(starts_h[-1]) - ROUNDING_H)
    ending = min(math.ceil(_END_SHARE * len(starts_h)), int(in_last_step))
    targets = experiment.schedule.at(starts_h[-ending:])
    distance = np.abs(means[:, -ending:] - targets)
    far = far_from(experiment, targets, trace.output[:, 0])
    # A controller that looks ahead leaves its target in time for a jump just after the end.
    upcoming = experiment.schedule.at(experiment.horizon_h + experiment.window_h / 2)
    in_last_window = means[:, -1]
    is_between = (in_last_window - targets[-1]) * (in_last_window - upcoming) < 0
    distance[is_between, -1] = 0.0
    return ~(np.maximum(distance.mean(axis=1), distance[:, -1]) <= far)


def far_from(experiment: Experiment, targets: Array, start: Array) -> Array:
    """Return the distance from these targets that counts as a failure, for each starting level.

    It is a quarter of the step from the start. That is taken as half to all of the target's height
    over the plant's origin, so that nothing depends on where the output's zero lies.
    """
    scales = experiment.scales
    step = np.abs(targets - start[:, None]).max(axis=1)
    height = (scales.direction * (targets - scales.origin)).max()
    if (step < height / 2).any():  # A plant that runs away has no origin within sight.
        step = np.maximum(step, min(height / 2, scales.early_reach))

    # A target at the origin has no height. Then the run's longest way counts, or else the input's.
    way = np.abs(np.array(experiment.schedule.targets) - start[:, None]).max(axis=1)
    rounding = _SAME_LEVEL * abs(scales.origin)
    if height <= rounding and (way <= rounding).any():
        way = np.where(way <= rounding, scales.early_reach, way)
    return _FAR_SHARE * np.maximum(np.minimum(step, height), _LEAST_SHARE_OF_WAY * way)


def _effort(experiment: Experiment, trace: Trace) -> Columns:
    amplitude = trace.samples["amplitude"]
    from_h = experiment.metrics.from_h
    horizon_h = trace.times_h[-1]
    edges_h = np.maximum(np.append(trace.sample_times_h, horizon_h), from_h)
    share_of_run = np.diff(edges_h) / (horizon_h - from_h)
    saturated = experiment.actuator.is_saturated(amplitude, _ROUNDING_SHARE)
    unscored, whole = trace.delivery.until(np.array([from_h, horizon_h])).T
    return {
        "mean_amplitude": (amplitude * share_of_run).sum(axis=1),
        "saturated_pct": 100 * (saturated * share_of_run).sum(axis=1),
        "dose": whole - unscored,
    }


def _against_bounds(experiment: Experiment, trace: Trace) -> Columns:
    """A bound that is not set is never passed."""
    constraints = experiment.constraints
    members = len(trace.output)
    first = np.searchsorted(trace.times_h, experiment.metrics.from_h - ROUNDING_H)
    metrics = {name: np.zeros(members) for name in TIME_OUTSIDE.values()}
    metrics["true_trough"] = trace.output[:, first:].min(axis=1)
    if not experiment.has_target:
        metrics["true_peak"] = trace.output[:, first:].max(axis=1)
    is_broken = np.zeros(members, bool)
    unscored_h = np.zeros(members)
    for side, bound in constraints.bounds.items():
        is_outside = side * (trace.output - bound.at(trace.times_h)) > 0
        scored = is_outside[:, first:]
        metrics[TIME_OUTSIDE[side]] = integral_over_hours(trace.times_h[first:], scored)
        is_broken |= scored.any(axis=1)
        if first:
            unscored_h += integral_over_hours(
                trace.times_h[: first + 1], is_outside[:, : first + 1]
            )
            metrics["time_outside_unscored_h"] = unscored_h
    return metrics | {"constraint_broken": is_broken.astype(int)}


def _against_budget(experiment: Experiment, trace: Trace) -> Columns:
    """It counts from hour 0."""
    constraints = experiment.constraints
    if constraints.dose_max is None:
        return {}
    doses = trace.delivery.within(trace.times_h, constraints.dose_period_h)
    peak = trace.delivery.peak(constraints.dose_period_h, trace.times_h[-1])
    return {
        "peak_dose": peak,
        "time_over_dose_max_h": integral_over_hours(
            trace.times_h, is_over_budget(constraints, doses)
        ),
        "constraint_broken": is_over_budget(constraints, peak).astype(int),
    }


def is_over_budget(constraints: Constraints, dose: Array) -> Mask:
    """Return which doses of one period pass the budget by more than rounding."""
    assert constraints.dose_max is not None
    return dose > constraints.dose_max * (1 + _ROUNDING_SHARE)


def window_means(trace: Trace) -> tuple[Array, Array]:
    """Return when each whole window starts, and the true output's mean over it."""
    edges = np.searchsorted(trace.times_h, trace.sample_times_h - ROUNDING_H)
    if len(edges) < 2:
        return trace.sample_times_h, trace.output.mean(axis=1, keepdims=True)
    sums = np.add.reduceat(trace.output[:, : edges[-1]], edges[:-1], axis=1)
    sums += np.diff(trace.output[:, edges], axis=1) / 2  # the trapezoid rule's ends
    return trace.sample_times_h[:-1], sums / np.diff(edges)
