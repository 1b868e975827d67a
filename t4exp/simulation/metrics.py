"""The paper's measures of tracking, for many members at once. Undefined values are NaN."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.settings import Array, Columns, Mask, NonNegative, Positive, Settings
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
)
STEP_METRICS = tuple(
    f"{kind}{name}"
    for kind in ("", "true_")
    for name in ("recovery_time_h", "peak_error_after_step")
)


class MetricSettings(Settings):
    band_pct: Annotated[Positive, Field(le=100)]
    settling_hold_pct: Annotated[NonNegative, Field(le=100)]


@dataclass(frozen=True)
class Trace:
    """What happened in a batch of runs. Each two-dimensional array has a row a member."""

    sample_times_h: Array
    samples: Columns
    times_h: Array
    output: Array  # the true one


def run_metrics(
    trace: Trace,
    schedule: Schedule,
    actuator: Actuator,
    settings: MetricSettings,
    steps_h: Sequence[float] = (),
) -> Columns:
    start = trace.output[:, 0]
    measured = trace.samples["output_measured"]
    metrics = tracking_metrics(trace.sample_times_h, measured, start, schedule, settings)
    metrics |= tracking_metrics(trace.times_h, trace.output, start, schedule, settings, "true_")
    starts_h, means = _window_means(trace)
    windowed = tracking_metrics(starts_h, means, start, schedule, settings)
    metrics["true_window_settling_time_h"] = windowed["settling_time_h"]
    if steps_h := [hour for hour in steps_h if hour <= starts_h[-1]]:
        after = partial(_after_steps, steps_h, schedule, settings)
        metrics["recovery_time_h"], metrics["peak_error_after_step"] = after(
            trace.sample_times_h, measured
        )
        metrics["true_recovery_time_h"] = after(starts_h, means)[0]
        metrics["true_peak_error_after_step"] = after(trace.times_h, trace.output)[1]

    amplitude = trace.samples["amplitude"]
    share = np.diff(trace.sample_times_h, append=trace.times_h[-1]) / trace.times_h[-1]
    saturated = amplitude >= actuator.amplitude_max * (1 - 1e-9)
    metrics["mean_amplitude"] = (amplitude * share).sum(axis=1)
    metrics["saturated_pct"] = 100 * (saturated * share).sum(axis=1)
    return metrics


def _window_means(trace: Trace) -> tuple[Array, Array]:
    """When each whole window starts, and the true output's mean over it."""
    edges = np.searchsorted(trace.times_h, trace.sample_times_h - 1e-9)
    if len(edges) < 2:
        return trace.sample_times_h, trace.output.mean(axis=1, keepdims=True)
    sums = np.add.reduceat(trace.output[:, : edges[-1]], edges[:-1], axis=1)
    sums += np.diff(trace.output[:, edges], axis=1) / 2  # the trapezoid rule's ends
    return trace.sample_times_h[:-1], sums / np.diff(edges)


def _after_steps(
    steps_h: Sequence[float],
    schedule: Schedule,
    settings: MetricSettings,
    times_h: Array,
    output: Array,
) -> tuple[Array, Array]:
    """The longest time from a step until the output is in the band for good, and the peak error."""
    target, times = schedule.at(times_h), []
    distance = np.abs(output - target)
    in_band = _within(distance, target, settings.band_pct)
    edges = [*np.searchsorted(times_h, np.subtract(steps_h, 1e-9)), len(times_h)]
    for hour, first, stop in zip(steps_h, edges, edges[1:], strict=False):
        if stop > first:
            found = _settling_h(times_h[first:stop] - hour, in_band[:, first:stop], settings)
            times.append(np.where(in_band[:, first:stop].all(axis=1), 0.0, found))
    return np.max(times, axis=0), distance[:, edges[0] :].max(axis=1)


def _settling_h(since_h: Array, in_band: Mask, settings: MetricSettings) -> Array:
    # Being in the band for the last moments only, as a ramp or a ripple is, is not settling.
    points_held = np.where(in_band.all(axis=1), len(since_h), in_band[:, ::-1].argmin(axis=1))
    settling_h = np.append(since_h, np.inf)[len(since_h) - points_held]
    settled = settling_h <= since_h[-1] * (1 - settings.settling_hold_pct / 100) + 1e-9
    return np.where(settled, settling_h, np.nan)


def tracking_metrics(
    times_h: Array,
    output: Array,
    start: Array,
    schedule: Schedule,
    settings: MetricSettings,
    prefix: str = "",
) -> Columns:
    """All metrics of one output. `start` is the known level from which the first step begins."""
    segment, target = schedule.segment_at(times_h), schedule.at(times_h)
    distance = np.abs(output - target)
    in_band = _within(distance, target, settings.band_pct)

    steps = {}
    for index in np.unique(segment):
        part = slice(*np.searchsorted(segment, [index, index + 1]))
        origin = output[:, part.start] if index else start
        since_h = np.maximum(times_h[part] - schedule.starts_h[index], 0.0)
        steps[index + 1] = _step_metrics(
            since_h, output[:, part], in_band[:, part], origin, schedule.targets[index], settings
        )

    def worst(name: str) -> Array:
        return np.max([step[name] for step in steps.values()], axis=0)

    risen = np.min([step["risen"] for step in steps.values()], axis=0)
    weights_h = np.convolve(np.diff(times_h), [0.5, 0.5]) if len(times_h) > 1 else np.nan
    whole = {
        "iae": (distance * weights_h).sum(axis=1),
        "overshoot_pct": worst("overshoot_pct"),
        "rise_time_h": np.where(
            risen, np.fmax.reduce([s["rise_time_h"] for s in steps.values()]), np.nan
        ),
        "risen": risen,
        "settling_time_h": worst("settling_time_h"),
        "settled": np.isfinite(worst("settling_time_h")).astype(int),
        "time_in_band_pct": _percent(in_band),
        "time_in_band_10_pct": _percent(_within(distance, target, 10)),
        "time_in_band_30_pct": _percent(_within(distance, target, 30)),
        "peak": worst("peak"),
        "final_error": output[:, -1] - target[-1],
    }
    metrics = {prefix + name: values for name, values in whole.items()}
    if len(schedule.targets) > 1:
        for number, step in steps.items():
            metrics |= {f"segment_{number}_{prefix}{name}": step[name] for name in step}
    return metrics


def _step_metrics(
    since_h: Array,
    output: Array,
    in_band: Mask,
    origin: Array,
    target: float,
    settings: MetricSettings,
) -> Columns:
    rising, peak = target >= origin, output.max(axis=1)
    beyond = np.where(rising, peak - target, target - output.min(axis=1))

    def first_passing_h(share: float) -> Array:
        level = origin + share * (target - origin)
        passed = output >= level[:, None]
        passed[~rising] = output[~rising] <= level[~rising, None]
        return np.where(passed.any(axis=1), since_h[passed.argmax(axis=1)], np.nan)

    # A rise between two points is too quick for them to time.
    rise_h = first_passing_h(0.9) - first_passing_h(0.1)
    settling_h = _settling_h(since_h, in_band, settings)
    return {
        "overshoot_pct": 100 * np.maximum(beyond, 0.0) / target,
        "rise_time_h": np.where(rise_h > 0, rise_h, np.nan),
        "risen": np.isfinite(rise_h).astype(int),
        "settling_time_h": settling_h,
        "settled": np.isfinite(settling_h).astype(int),
        "peak": peak,
        "final_error": output[:, -1] - target,
    }


def _within(distance: Array, target: Array, band_pct: float) -> Mask:
    return distance <= target * band_pct / 100


def _percent(mask: Mask) -> Array:
    return 100 * mask.sum(axis=1, dtype=np.int32) / mask.shape[1]
