"""The paper's measures of tracking, for many members at once. Undefined values are NaN."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.model.actuator import BurstActuator
from t4exp.model.schedule import Schedule
from t4exp.settings import Array, Columns, Mask, NonNegative, Positive, Settings

_TRACKING = (
    "iae", "overshoot_pct", "rise_time_h", "settling_time_h", "settled", "time_in_band_pct",
    "time_in_band_10_pct", "time_in_band_30_pct", "peak", "final_error",
)  # fmt: skip
METRICS = (*_TRACKING, *(f"true_{name}" for name in _TRACKING), "mean_amplitude", "saturated_pct")


class MetricSettings(Settings):
    band_pct: Annotated[Positive, Field(le=100)]
    settling_hold_pct: Annotated[NonNegative, Field(le=100)]


@dataclass(frozen=True)
class Trace:
    """What happened in a batch of runs. Each two-dimensional array has a row a member."""

    sample_times_h: Array
    samples: Columns
    times_h: Array
    t4_true: Array


def run_metrics(
    trace: Trace, schedule: Schedule, actuator: BurstActuator, settings: MetricSettings
) -> Columns:
    start = trace.t4_true[:, 0]
    measured = trace.samples["t4_measured"]
    metrics = tracking_metrics(trace.sample_times_h, measured, start, schedule, settings)
    metrics |= tracking_metrics(trace.times_h, trace.t4_true, start, schedule, settings, "true_")

    amplitude = trace.samples["amplitude"]
    share = np.diff(trace.sample_times_h, append=trace.times_h[-1]) / trace.times_h[-1]
    saturated = amplitude >= actuator.amplitude_max * (1 - 1e-9)
    metrics["mean_amplitude"] = (amplitude * share).sum(axis=1)
    metrics["saturated_pct"] = 100 * (saturated * share).sum(axis=1)
    return metrics


def tracking_metrics(
    times_h: Array,
    t4: Array,
    start: Array,
    schedule: Schedule,
    settings: MetricSettings,
    prefix: str = "",
) -> Columns:
    """All metrics of one output. `start` is the known level from which the first step begins."""
    segment, target = schedule.segment_at(times_h), schedule.at(times_h)
    distance = np.abs(t4 - target)
    in_band = _within(distance, target, settings.band_pct)

    steps = {}
    for index in np.unique(segment):
        part = slice(*np.searchsorted(segment, [index, index + 1]))
        origin = t4[:, part.start] if index else start
        since_h = np.maximum(times_h[part] - schedule.starts_h[index], 0.0)
        steps[index + 1] = _step_metrics(
            since_h, t4[:, part], in_band[:, part], origin, schedule.targets[index], settings
        )

    def worst(name: str) -> Array:
        return np.max([step[name] for step in steps.values()], axis=0)

    weights_h = np.convolve(np.diff(times_h), [0.5, 0.5]) if len(times_h) > 1 else np.nan
    whole = {
        "iae": (distance * weights_h).sum(axis=1),
        "overshoot_pct": worst("overshoot_pct"),
        "rise_time_h": worst("rise_time_h"),
        "settling_time_h": worst("settling_time_h"),
        "settled": np.isfinite(worst("settling_time_h")).astype(int),
        "time_in_band_pct": _percent(in_band),
        "time_in_band_10_pct": _percent(_within(distance, target, 10)),
        "time_in_band_30_pct": _percent(_within(distance, target, 30)),
        "peak": worst("peak"),
        "final_error": t4[:, -1] - target[-1],
    }
    metrics = {prefix + name: values for name, values in whole.items()}
    if len(schedule.targets) > 1:
        for number, step in steps.items():
            metrics |= {f"segment_{number}_{prefix}{name}": step[name] for name in step}
    return metrics


def _step_metrics(
    since_h: Array, t4: Array, in_band: Mask, origin: Array, target: float, settings: MetricSettings
) -> Columns:
    rising, peak = target >= origin, t4.max(axis=1)
    beyond = np.where(rising, peak - target, target - t4.min(axis=1))

    def first_passing_h(share: float) -> Array:
        level = origin + share * (target - origin)
        passed = t4 >= level[:, None]
        passed[~rising] = t4[~rising] <= level[~rising, None]
        return np.where(passed.any(axis=1), since_h[passed.argmax(axis=1)], np.nan)

    # Being in the band for the last moments only, as a ramp or a ripple is, is not settling.
    points_held = np.where(in_band.all(axis=1), len(since_h), in_band[:, ::-1].argmin(axis=1))
    settling_h = np.append(since_h, np.inf)[len(since_h) - points_held]
    settled = settling_h <= since_h[-1] * (1 - settings.settling_hold_pct / 100) + 1e-9
    return {
        "overshoot_pct": 100 * np.maximum(beyond, 0.0) / target,
        "rise_time_h": first_passing_h(0.9) - first_passing_h(0.1),
        "settling_time_h": np.where(settled, settling_h, np.nan),
        "settled": settled.astype(int),
        "peak": peak,
        "final_error": t4[:, -1] - target,
    }


def _within(distance: Array, target: Array, band_pct: float) -> Mask:
    return distance <= target * band_pct / 100


def _percent(mask: Mask) -> Array:
    return 100 * mask.sum(axis=1, dtype=np.int32) / mask.shape[1]
