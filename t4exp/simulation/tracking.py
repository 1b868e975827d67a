"""The paper's measures of how a signal tracks its target, for many members at once.

A signal has the shape (members, times), with NaN for a missing reading, which is passed over.
Each metric has the shape (members,), and is NaN where it is undefined.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.settings import Array, Columns, Mask, NonNegative, PerOutput, Positive, Settings
from t4exp.units import ROUNDING_H
from t4exp.world.schedule import MAX_SEGMENTS, Schedule, Step

TRACKING = (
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
TIMING = ("rise_time_h", "risen", "settling_time_h", "settled")
_BRIEF_WINDOWS = 2  # A level that is held no longer shows no response.
_LEVELS_OF_A_CURVE = 3  # So many brief levels in a row trace a curve.


class MetricSettings(Settings):
    """The keys under `metrics`. conf/config.yaml explains each."""

    band_pct: Annotated[Positive, Field(le=100)]
    settling_hold_pct: Annotated[NonNegative, Field(le=100)]
    from_h: NonNegative = 0.0
    scale: PerOutput[Positive | None] = None


def real_steps(schedule: Schedule, window_h: float, horizon_h: float) -> dict[int, Step]:
    """Return the run's steps by their numbers from 1, but for those that only trace a curve."""

    def is_brief(numbered: tuple[int, Step]) -> bool:
        _, step = numbered
        held_h = min(step.end_h, horizon_h) - step.start_h
        return held_h <= _BRIEF_WINDOWS * window_h + ROUNDING_H

    begun = [step for step in schedule.steps if step.start_h <= horizon_h + ROUNDING_H]
    is_staircase = are_unbroken(begun, 0.0, horizon_h)
    steps: dict[int, Step] = {}
    for are_brief, neighbours in groupby(enumerate(begun, 1), is_brief):
        in_a_row = dict(neighbours)
        if not are_brief or (is_staircase and len(in_a_row) < _LEVELS_OF_A_CURVE):
            steps |= in_a_row
    return steps


def are_unbroken(steps: Iterable[Step], from_h: float, until_h: float) -> bool:
    """Return whether one of these steps, which are in order, holds at all times in between."""
    reached_h = from_h
    for step in steps:
        if step.start_h <= reached_h + ROUNDING_H:
            reached_h = max(reached_h, step.end_h)
    return reached_h >= until_h - ROUNDING_H


def target_size(schedule: Schedule, settings: MetricSettings, target: Array, start: Array) -> Array:
    """Return what percentages are of, for targets (times,) and starting levels (members,).

    That is the target's size. In place of 0 it is the largest size of any target or of the start.
    """
    if settings.scale is not None:
        return np.full((1, len(target)), settings.scale)
    if target.all():
        return np.abs(target)[None]
    largest = np.maximum(np.abs(schedule.targets).max(), np.abs(start))
    stand_in = np.where(largest > 0, largest, np.nan)
    return np.where(target == 0, stand_in[:, None], np.abs(target))


@dataclass(frozen=True)
class Tracking:
    """Scores the signals of a batch of runs, from `settings.from_h` on."""

    schedule: Schedule
    steps: dict[int, Step]  # the real ones
    horizon_h: float
    settings: MetricSettings
    start: Array  # each member's known level at hour 0
    has_baseline: bool = False  # The first level only holds the start, and so has no response.

    def metrics(self, times_h: Array, signal: Array, prefix: str = "") -> Columns:
        """Return the metrics by name, with `prefix` on each.

        A segment is the time for which one step holds. The run's step metrics are the worst of
        theirs, if they fill it. Where the target changes, each segment's are given too.
        """
        first = self._first_scored(times_h)
        target = self.schedule.at(times_h)
        size = target_size(self.schedule, self.settings, target, self.start)
        error = signal - target
        segments = {}
        for number, step in self.steps.items():
            points = _points_of(step, times_h, target)
            is_baseline = self.has_baseline and step.start_h == 0
            if points.stop > max(points.start, first) and not is_baseline:
                own = (times_h[points], signal[:, points], size[:, points])
                segments[number] = self._response(step, *own)

        scored = slice(first, None)
        distance = np.abs(error[:, scored])
        size = size[:, scored]
        is_filled = are_unbroken(self.steps.values(), self.settings.from_h, self.horizon_h)
        found = _worst(list(segments.values()) if is_filled else [], len(signal)) | {
            "iae": integral_over_hours(times_h[scored], distance),
            "time_in_band_pct": _in_band_pct(distance, size, self.settings.band_pct),
            "time_in_band_10_pct": _in_band_pct(distance, size, 10),
            "time_in_band_30_pct": _in_band_pct(distance, size, 30),
            "peak": np.fmax.reduce(signal[:, scored], axis=1, initial=np.nan),
            "final_error": _first_read(error[:, scored][:, ::-1]),
        }
        metrics = {prefix + name: found[name] for name in TRACKING}
        if not self.schedule.is_constant and len(segments) <= MAX_SEGMENTS:
            for number, segment in segments.items():
                for name, values in segment.items():
                    metrics[f"segment_{number}_{prefix}{name}"] = values
        return metrics

    def recovery_h(self, changes_h: Sequence[float], times_h: Array, signal: Array) -> Array:
        """Return the longest time from a change of the culture until it is in the band for good."""
        target = self.schedule.at(times_h)
        size = target_size(self.schedule, self.settings, target, self.start)
        distance = np.abs(signal - target)
        band = size * self.settings.band_pct / 100
        is_inside = distance <= band
        is_outside = distance > band
        firsts = np.searchsorted(times_h, np.subtract(changes_h, ROUNDING_H))
        ends = [*firsts[1:], len(times_h)]
        recoveries_h = []
        for change_h, first, end in zip(changes_h, firsts, ends, strict=True):
            if end > first:
                inside = is_inside[:, first:end]
                outside = is_outside[:, first:end]
                settling_h = self._settling_h(times_h[first:end] - change_h, inside, outside)
                never_left = inside.any(axis=1) & ~outside.any(axis=1)
                recoveries_h.append(np.where(never_left, 0.0, settling_h))
        return np.max(recoveries_h, axis=0)

    def peak_error_after(self, change_h: float, times_h: Array, signal: Array) -> Array:
        """Return the largest error from an hour on."""
        first = np.searchsorted(times_h, change_h - ROUNDING_H)
        distance = np.abs(signal[:, first:] - self.schedule.at(times_h[first:]))
        return np.fmax.reduce(distance, axis=1)

    def _first_scored(self, times_h: Array) -> int:
        return int(np.searchsorted(times_h, self.settings.from_h - ROUNDING_H))

    def _response(self, step: Step, times_h: Array, signal: Array, size: Array) -> Columns:
        """To one step. If that began before the scoring, it has no rise and no settling."""
        origin = self.start if step.start_h == 0 else _first_read(signal)
        scored = signal[:, self._first_scored(times_h) :]
        peak = np.fmax.reduce(scored, axis=1)
        trough = np.fmin.reduce(scored, axis=1)
        beyond_target = np.where(step.target >= origin, peak - step.target, step.target - trough)
        timing = dict.fromkeys(TIMING, np.full(len(signal), np.nan))
        if step.start_h >= self.settings.from_h - ROUNDING_H:
            timing = self._timing(step, times_h, signal, size, origin)
        return {
            "overshoot_pct": 100 * np.maximum(beyond_target, 0.0) / size[:, 0],
            **timing,
            "peak": peak,
            "final_error": _first_read(scored[:, ::-1]) - step.target,
        }

    def _timing(
        self, step: Step, times_h: Array, signal: Array, size: Array, origin: Array
    ) -> Columns:
        since_h = np.maximum(times_h - step.start_h, 0.0)
        rising = step.target >= origin

        def first_passing_h(share: float) -> Array:
            level = origin + share * (step.target - origin)
            passed = signal >= level[:, None]
            passed[~rising] = signal[~rising] <= level[~rising, None]
            return np.where(passed.any(axis=1), since_h[passed.argmax(axis=1)], np.nan)

        rise_h = first_passing_h(0.9) - first_passing_h(0.1)
        distance = np.abs(signal - step.target)
        band = size * self.settings.band_pct / 100
        settling_h = self._settling_h(since_h, distance <= band, distance > band)
        return {
            # A rise between two points is too quick for them to time.
            "rise_time_h": np.where(rise_h > 0, rise_h, np.nan),
            "risen": np.isfinite(rise_h).astype(int),
            "settling_time_h": settling_h,
            "settled": np.isfinite(settling_h).astype(int),
        }

    def _settling_h(self, since_h: Array, is_inside: Mask, is_outside: Mask) -> Array:
        """The time from which the signal stays in the band, or NaN."""
        leaves_later = np.logical_or.accumulate(is_outside[:, ::-1], axis=1)[:, ::-1]
        stays = is_inside & ~leaves_later
        settling_h = np.where(stays.any(axis=1), since_h[stays.argmax(axis=1)], np.inf)
        # Being in the band for the last moments only, as a ramp or a ripple is, is not settling.
        latest_h = since_h[-1] * (1 - self.settings.settling_hold_pct / 100)
        return np.where(settling_h <= latest_h + ROUNDING_H, settling_h, np.nan)


def _points_of(step: Step, times_h: Array, target: Array) -> slice:
    """A formula may still have the old level at the very hour of its jump."""
    first, end = np.searchsorted(times_h, [step.start_h - ROUNDING_H, step.end_h - ROUNDING_H])
    if first < end and target[first] != step.target:
        first += 1
    return slice(first, end)


def _worst(segments: list[Columns], members: int) -> Columns:
    """The step metrics of a whole run."""
    worst = {name: np.full(members, np.nan) for name in ("overshoot_pct", *TIMING)}
    if segments:
        worst["overshoot_pct"] = np.fmax.reduce([own["overshoot_pct"] for own in segments])
    timed = [own for own in segments if np.isfinite(own["risen"]).all()]
    if timed:
        worst["risen"] = np.min([own["risen"] for own in timed], axis=0)
        slowest_rise_h = np.fmax.reduce([own["rise_time_h"] for own in timed])
        worst["rise_time_h"] = np.where(worst["risen"], slowest_rise_h, np.nan)
        worst["settling_time_h"] = np.max([own["settling_time_h"] for own in timed], axis=0)
        worst["settled"] = np.isfinite(worst["settling_time_h"]).astype(int)
    return worst


def _first_read(signal: Array) -> Array:
    if not signal.size:
        return np.full(len(signal), np.nan)
    return signal[np.arange(len(signal)), np.isnan(signal).argmin(axis=1)]


def _in_band_pct(distance: Array, size: Array, band_pct: float) -> Array:
    band = size * band_pct / 100
    inside = (distance <= band).sum(axis=1, dtype=np.int32)
    outside = (distance > band).sum(axis=1, dtype=np.int32)
    with np.errstate(invalid="ignore"):
        return 100 * inside / (inside + outside)


def integral_over_hours(times_h: Array, values: Array) -> Array:
    """Return each row's integral by the trapezoid rule. Fewer than two values have none."""
    if len(times_h) < 2:
        return np.full(len(values), np.nan)
    weights_h = np.convolve(np.diff(times_h), [0.5, 0.5])
    integral = (values * weights_h).sum(axis=1)
    for row in np.flatnonzero(np.isnan(integral)):
        is_read = ~np.isnan(values[row])
        if is_read.sum() > 1:
            integral[row] = np.trapezoid(values[row, is_read], times_h[is_read])
    return integral
