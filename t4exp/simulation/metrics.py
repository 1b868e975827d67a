"""The paper's measures of tracking, for many members at once. Undefined values are NaN."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.settings import Array, Columns, Mask, NonNegative, Positive, Settings
from t4exp.units import ROUNDING_H
from t4exp.world.actuator import Actuator
from t4exp.world.schedule import Schedule

_TRACKING = (
    "iae",
    "overshoot_pct",
    "rise_time_h",
    "risen",
    "settling_time_h",
    "settled",
    "time_in_band_pct",
    "time_in_band_10_pct",
    "time_in_band_30_pct",
    "peak",
    "final_error",
)
METRICS = (
    *_TRACKING,
    *(f"true_{name}" for name in _TRACKING),
    "true_window_settling_time_h",
    "mean_amplitude",
    "saturated_pct",
    "loop_failed",
)
STEP_METRICS = (
    "recovery_time_h",
    "peak_error_after_step",
    "true_recovery_time_h",
    "true_peak_error_after_step",
)
_SATURATED_SHARE = 1 - 1e-9  # of the highest amplitude, so that rounding hides no saturation


_FAR_SHARE = 0.25
_END_SHARE = 0.1


class MetricSettings(Settings):
    """The band around the target, and the last share of a segment that settling must last."""

    band_pct: Annotated[Positive, Field(le=100)]
    settling_hold_pct: Annotated[NonNegative, Field(le=100)]


@dataclass(frozen=True)
class Trace:
    """What happened in a batch of runs."""

    sample_times_h: Array
    samples: Columns  # each (members, samples)
    times_h: Array
    output: Array  # the true one, (members, times)
    states: Sequence[Array] = ()  # at each sample, (members, states)
    solving_ns: int = 0  # the solver's effort on the true cultures


def run_metrics(
    trace: Trace,
    schedule: Schedule,
    actuator: Actuator,
    settings: MetricSettings,
    steps_h: Sequence[float] = (),
) -> Columns:
    """Return every metric by name, each with the shape (members,).

    `steps_h` holds the hours at which the culture changed suddenly, if it did.
    """
    start = trace.output[:, 0]
    measured = trace.samples["output_measured"]
    metrics = tracking_metrics(trace.sample_times_h, measured, start, schedule, settings)
    metrics |= tracking_metrics(trace.times_h, trace.output, start, schedule, settings, "true_")

    # The ripple may leave the band in every window, so true settling goes by the windows' means.
    starts_h, means = window_means(trace)
    windowed = tracking_metrics(starts_h, means, start, schedule, settings)
    metrics["true_window_settling_time_h"] = windowed["settling_time_h"]

    metrics["loop_failed"] = has_failed(starts_h, means, start, schedule).astype(int)

    steps_h = [hour for hour in steps_h if hour <= starts_h[-1]]
    if steps_h:
        recovery_h = partial(_recovery_h, steps_h, schedule, settings)
        peak_error = partial(_peak_error_after, steps_h[0], schedule)
        metrics["recovery_time_h"] = recovery_h(trace.sample_times_h, measured)
        metrics["peak_error_after_step"] = peak_error(trace.sample_times_h, measured)
        metrics["true_recovery_time_h"] = recovery_h(starts_h, means)
        metrics["true_peak_error_after_step"] = peak_error(trace.times_h, trace.output)
    return metrics | _effort_metrics(trace, actuator)


def has_failed(starts_h: Array, means: Array, start: Array, schedule: Schedule) -> Mask:
    """Return which members end far from the target, by their windows' means (members, windows).

    Far is a quarter of the step from the start to the target, taken as half to all of the target.
    It counts if the last window is that far, or the last tenth of the run on average.
    """
    segments = schedule.segment_at(starts_h)
    target = schedule.targets[segments[-1]]
    in_last_segment = int(np.count_nonzero(segments == segments[-1]))
    last = min(math.ceil(_END_SHARE * len(starts_h)), in_last_segment)
    distance = np.abs(means[:, -last:] - target)
    far = _FAR_SHARE * np.clip(np.abs(target - start), target / 2, target)
    return ~(np.maximum(distance.mean(axis=1), distance[:, -1]) <= far)


def tracking_metrics(
    times_h: Array,
    output: Array,
    start: Array,
    schedule: Schedule,
    settings: MetricSettings,
    prefix: str = "",
) -> Columns:
    """Return the metrics of an output of the shape (members, times), with `prefix` on each name.

    `start` is each member's known level at hour 0. A segment is the time for which one target
    holds. Where there are several, the run's metric is the worst of theirs, and each segment's is
    given too.
    """
    target = schedule.at(times_h)
    distance = np.abs(output - target)
    in_band = _within(distance, target, settings.band_pct)

    segments = {}
    segment_of_point = schedule.segment_at(times_h)
    for index in np.unique(segment_of_point):
        first, end = np.searchsorted(segment_of_point, [index, index + 1])
        segments[index + 1] = _segment_metrics(
            since_h=np.maximum(times_h[first:end] - schedule.starts_h[index], 0.0),
            output=output[:, first:end],
            in_band=in_band[:, first:end],
            origin=start if index == 0 else output[:, first],
            target=schedule.targets[index],
            settings=settings,
        )

    def of_each_segment(name: str) -> Array:
        return np.array([segment[name] for segment in segments.values()])

    risen = of_each_segment("risen").min(axis=0)
    slowest_rise_h = np.fmax.reduce(of_each_segment("rise_time_h"))
    settling_h = of_each_segment("settling_time_h").max(axis=0)
    whole_run = {
        "iae": integral_over_hours(times_h, distance),
        "overshoot_pct": of_each_segment("overshoot_pct").max(axis=0),
        "rise_time_h": np.where(risen, slowest_rise_h, np.nan),
        "risen": risen,
        "settling_time_h": settling_h,
        "settled": np.isfinite(settling_h).astype(int),
        "time_in_band_pct": _percent(in_band),
        "time_in_band_10_pct": _percent(_within(distance, target, 10)),
        "time_in_band_30_pct": _percent(_within(distance, target, 30)),
        "peak": of_each_segment("peak").max(axis=0),
        "final_error": output[:, -1] - target[-1],
    }
    metrics = {prefix + name: values for name, values in whole_run.items()}
    if len(schedule.targets) > 1:
        for number, segment in segments.items():
            for name, values in segment.items():
                metrics[f"segment_{number}_{prefix}{name}"] = values
    return metrics


def _segment_metrics(
    since_h: Array,
    output: Array,
    in_band: Mask,
    origin: Array,
    target: float,
    settings: MetricSettings,
) -> Columns:
    """The response to one step of the target, from the level `origin`."""
    rising = target >= origin
    peak = output.max(axis=1)
    beyond_target = np.where(rising, peak - target, target - output.min(axis=1))

    def first_passing_h(share: float) -> Array:
        level = origin + share * (target - origin)
        passed = output >= level[:, None]
        passed[~rising] = output[~rising] <= level[~rising, None]
        return np.where(passed.any(axis=1), since_h[passed.argmax(axis=1)], np.nan)

    rise_h = first_passing_h(0.9) - first_passing_h(0.1)
    settling_h = _settling_h(since_h, in_band, settings)
    return {
        "overshoot_pct": 100 * np.maximum(beyond_target, 0.0) / target,
        # A rise between two points is too quick for them to time.
        "rise_time_h": np.where(rise_h > 0, rise_h, np.nan),
        "risen": np.isfinite(rise_h).astype(int),
        "settling_time_h": settling_h,
        "settled": np.isfinite(settling_h).astype(int),
        "peak": peak,
        "final_error": output[:, -1] - target,
    }


def _settling_h(since_h: Array, in_band: Mask, settings: MetricSettings) -> Array:
    """The time from which the output stays in the band, or NaN."""
    points = len(since_h)
    points_held = np.where(in_band.all(axis=1), points, in_band[:, ::-1].argmin(axis=1))
    settling_h = np.append(since_h, np.inf)[points - points_held]
    # Being in the band for the last moments only, as a ramp or a ripple is, is not settling.
    latest_h = since_h[-1] * (1 - settings.settling_hold_pct / 100)
    return np.where(settling_h <= latest_h + ROUNDING_H, settling_h, np.nan)


def _recovery_h(
    steps_h: Sequence[float],
    schedule: Schedule,
    settings: MetricSettings,
    times_h: Array,
    output: Array,
) -> Array:
    """The longest time from a step until the output is in the band for good."""
    target = schedule.at(times_h)
    in_band = _within(np.abs(output - target), target, settings.band_pct)
    firsts = np.searchsorted(times_h, np.subtract(steps_h, ROUNDING_H))
    ends = [*firsts[1:], len(times_h)]
    recoveries_h = []
    for step_h, first, end in zip(steps_h, firsts, ends, strict=True):
        if end > first:
            after_step = in_band[:, first:end]
            settling_h = _settling_h(times_h[first:end] - step_h, after_step, settings)
            never_left = after_step.all(axis=1)
            recoveries_h.append(np.where(never_left, 0.0, settling_h))
    return np.max(recoveries_h, axis=0)


def _peak_error_after(step_h: float, schedule: Schedule, times_h: Array, output: Array) -> Array:
    first = np.searchsorted(times_h, step_h - ROUNDING_H)
    return np.abs(output[:, first:] - schedule.at(times_h[first:])).max(axis=1)


def _effort_metrics(trace: Trace, actuator: Actuator) -> Columns:
    amplitude = trace.samples["amplitude"]
    horizon_h = trace.times_h[-1]
    share_of_run = np.diff(trace.sample_times_h, append=horizon_h) / horizon_h
    saturated = amplitude >= actuator.amplitude_max * _SATURATED_SHARE
    return {
        "mean_amplitude": (amplitude * share_of_run).sum(axis=1),
        "saturated_pct": 100 * (saturated * share_of_run).sum(axis=1),
    }


def window_means(trace: Trace) -> tuple[Array, Array]:
    """Return when each whole window starts, and the true output's mean over it."""
    edges = np.searchsorted(trace.times_h, trace.sample_times_h - ROUNDING_H)
    if len(edges) < 2:
        return trace.sample_times_h, trace.output.mean(axis=1, keepdims=True)
    sums = np.add.reduceat(trace.output[:, : edges[-1]], edges[:-1], axis=1)
    sums += np.diff(trace.output[:, edges], axis=1) / 2  # the trapezoid rule's ends
    return trace.sample_times_h[:-1], sums / np.diff(edges)


def integral_over_hours(times_h: Array, values: Array) -> Array:
    """Return each row's integral by the trapezoid rule. One point has no integral."""
    if len(times_h) < 2:
        return np.full(len(values), np.nan)
    weights_h = np.convolve(np.diff(times_h), [0.5, 0.5])
    return (values * weights_h).sum(axis=1)


def _within(distance: Array, target: Array, band_pct: float) -> Mask:
    return distance <= target * band_pct / 100


def _percent(mask: Mask) -> Array:
    return 100 * mask.sum(axis=1, dtype=np.int32) / mask.shape[1]
