"""Metrics against swept values: lines for one number, a heat map for two, bars for choices."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from t4exp.output.outcome import (
    BLACK,
    GREY,
    PALETTE,
    Bars,
    Figure,
    HeatMap,
    Line,
    Mark,
    Panel,
    cell_text,
    colour,
)
from t4exp.settings import Array
from t4exp.studies.parts.labels import Labels, metric_title

_MOST_LINES, _MOST_BARS, _MOST_PANELS = len(PALETTE) - 2, 24, 6


@dataclass(frozen=True)
class Point:
    """The jobs that differ only in their seed."""

    values: dict[str, str]
    count: int
    means: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    defined: dict[str, int]
    trajectory: Array | None

    def label(self, keys: Sequence[str]) -> str:
        def text(key: str) -> str:
            return (
                self.values[key]
                if key == "controller"
                else f"{key.rpartition('.')[2]}={self.values[key]}"
            )

        return ", ".join(map(text, keys))

    def cell(self, name: str) -> float | str:
        mean, (low, high) = self.means[name], self.intervals[name]
        if np.isnan(mean):
            return "not settled" if "settling" in name else mean
        if self.count == 1:
            return mean
        share = f" in {self.defined[name]} of {self.count}" * (self.defined[name] < self.count)
        return (
            cell_text(mean)
            + (f" ± {cell_text(float(f'{(high - low) / 2:.2g}'))}" if high > low else "")
            + share
        )


def metric_figures(
    file: str, title: str, points: list[Point], names: list[str], labels: Labels
) -> dict[str, Figure]:
    distinct = {key: {point.values[key] for point in points} for key in points[0].values}
    numbers = [
        key for key, values in distinct.items() if len(values) > 1 and all(map(_is_number, values))
    ]
    numbers = sorted(numbers, key=lambda key: -len(distinct[key]))[:2]
    choices = [key for key in distinct if key not in numbers]
    if len(numbers) == 2:
        groups, note = _best(_grouped(points, choices), _MOST_PANELS)
        return {
            f"{file}{f'_{number}' * (number > 1)}.png": Figure(
                f"{title}{f': {label}' * bool(label)}{note}",
                [_heat_map(group, numbers, name, labels) for name in names],
            )
            for number, (label, group) in enumerate(groups.items(), 1)
        }
    if numbers:
        groups, note = _best(_grouped(points, choices), _MOST_LINES)
        panels = [_lines(groups, numbers[0], name, labels) for name in names]
    else:
        inner = [key for key in choices[1:][-1:] if len(distinct[key]) <= _MOST_LINES]
        groups, note = _best(
            _grouped(points, [key for key in choices if key not in inner]), _MOST_BARS
        )
        panels = [_bars(groups, inner, name, labels) for name in names]
    return {f"{file}.png": Figure(title + note, panels)}


def trajectory_figure(points: list[Point], labels: Labels, setpoint: Any) -> Figure | None:
    if not (points := [point for point in points if point.trajectory is not None]):
        return None
    targets = list(_grouped(points, ["setpoint"] if "setpoint" in points[0].values else []).items())
    keys = [key for key in points[0].values if key != "setpoint"]
    if not keys:
        targets, keys = [("", points)], list(points[0].values)
    shown = [
        targets[i]
        for i in np.unique(np.linspace(0, len(targets) - 1, _MOST_PANELS).round().astype(int))
    ]
    named, note = _best(_grouped(points, keys), _MOST_LINES)
    panels = []
    for title, group in shown:
        marks: list[Mark] = []
        for point in sorted(group, key=lambda point: point.label(keys) in named):
            assert point.trajectory is not None
            (hours, output), label = point.trajectory, point.label(keys)
            marks.append(
                Line(hours, output, label, colour(list(named).index(label)))
                if label in named
                else Line(hours, output, "", GREY, "faint")
            )
        levels = {
            point.values.get("setpoint", str(setpoint))
            for point in group
            if point.label(keys) in named
        }
        marks += [
            Line(hours[[0, -1]], [float(x)] * 2, "Target", BLACK, "target")
            for x in levels
            if _is_number(x)
        ]
        panels.append(Panel(title or "All jobs", labels.output, marks))
    part = f", at {len(shown)} of {len(targets)} targets" * (len(shown) < len(targets))
    median = ", median" * any(point.count > 1 for point in points)
    return Figure(
        f"True output{median}{part}{note and note + ' in colour'}",
        panels,
        1 if len(panels) < 4 else 2,
    )


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _grouped(points: list[Point], keys: Sequence[str]) -> dict[str, list[Point]]:
    groups = defaultdict(list)
    for point in points:
        groups[point.label(keys)].append(point)
    return groups


def _best(groups: dict[str, list[Point]], most: int) -> tuple[dict[str, list[Point]], str]:
    """As many as a figure can show, and what to add to its title."""
    if len(groups) <= most:
        return groups, ""
    is_ranked = "true_iae" in next(iter(groups.values()))[0].means
    ranked = sorted(
        groups,
        key=lambda label: np.mean([point.means.get("true_iae", 0.0) for point in groups[label]]),
    )
    note = (
        f" (the {most} of {len(groups)} with the least true IAE)"
        if is_ranked
        else f" (the first {most} of {len(groups)})"
    )
    return {label: groups[label] for label in ranked[:most]}, note


def _title(name: str, points: list[Point]) -> str:
    lacking = sum(np.isnan(point.means[name]) for point in points)
    why = "never settle" if "settling" in name else "have none"
    return metric_title(name) + f" ({lacking} of {len(points)} {why})" * bool(lacking)


def _lines(groups: dict[str, list[Point]], key: str, name: str, labels: Labels) -> Panel:
    marks = []
    for index, (label, group) in enumerate(groups.items()):
        group = sorted(group, key=lambda point: float(point.values[key]))
        x, y = [float(point.values[key]) for point in group], [point.means[name] for point in group]
        marks.append(
            Line(x, y, label, colour(index), "linked", [point.intervals[name] for point in group])
        )
    points = [point for group in groups.values() for point in group]
    values = [float(point.values[key]) for point in points]
    return Panel(
        _title(name, points),
        labels.metric(name),
        marks,
        key,
        log_x=0 < 30 * min(values) < max(values),
    )


def _heat_map(points: list[Point], keys: list[str], name: str, labels: Labels) -> Panel:
    x, y = (sorted({float(point.values[key]) for point in points}) for key in keys)
    z = np.full((len(y), len(x)), np.nan)
    for point in points:
        z[y.index(float(point.values[keys[1]])), x.index(float(point.values[keys[0]]))] = (
            point.means[name]
        )
    return Panel(_title(name, points), keys[1], [HeatMap(x, y, z, labels.metric(name))], keys[0])


def _bars(groups: dict[str, list[Point]], inner: list[str], name: str, labels: Labels) -> Panel:
    points, marks = [point for group in groups.values() for point in group], []
    for index, label in enumerate(_grouped(points, inner)):
        found = [
            next((p for p in group if p.label(inner) == label), None) for group in groups.values()
        ]
        means = [point.means[name] if point else np.nan for point in found]
        intervals = [point.intervals[name] if point else (np.nan, np.nan) for point in found]
        marks.append(
            Bars([text or "all jobs" for text in groups], means, label, colour(index), intervals)
        )
    return Panel(_title(name, points), "", marks, labels.metric(name))
