"""Metrics against swept values: lines for one number, a heat map for two, bars for choices."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from t4exp.config.overrides import group_of, last_part_of
from t4exp.output.outcome import (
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
    rounded_text,
)
from t4exp.settings import Array
from t4exp.studies.parts.labels import Labels, metric_title

_MOST_LINES = len(PALETTE) - 2  # black is the target's, and grey that of the lines left unnamed
_MOST_BARS = 24
_MOST_PANELS = 6
_LOG_AXIS_RATIO = 30  # of the largest swept value to the smallest


@dataclass(frozen=True)
class Point:
    """The jobs that differ only in their seed, with each metric over them."""

    values: dict[str, str]  # of the swept keys
    count: int
    means: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    defined: dict[str, int]  # in how many of the jobs
    trajectory: Array | None  # a row of hours, and a row of the true output
    levels: Callable[[], list[Mark]]  # its target and its bounds, which are slow to find
    breaks_constraint: bool
    can_settle: bool = True  # A target with no step cannot.

    def label(self, keys: Sequence[str]) -> str:
        """Return its values of these keys, as text."""
        parts = []
        for key in keys:
            value = self.values[key]
            parts.append(value if key == "controller" else f"{last_part_of(key)}={value}")
        return ", ".join(parts)

    def cell(self, name: str) -> float | str:
        """Return a metric's mean, with the half-width of its interval if there are several jobs."""
        mean = self.means[name]
        if np.isnan(mean) and "settling" in name and self.can_settle:
            return "not settled"
        if np.isnan(mean) or self.count == 1:
            return mean
        text = cell_text(mean)
        low, high = self.intervals[name]
        if high > low:
            text += f" ± {rounded_text((high - low) / 2, digits=2)}"
        if self.defined[name] < self.count:
            text += f" in {self.defined[name]} of {self.count}"
        return text


Groups = dict[str, list[Point]]  # by their label


def target_keys(swept: Iterable[str]) -> list[str]:
    """Return those of the swept keys that set a target."""
    return [key for key in swept if group_of(key) == "setpoint"]


def metric_figures(
    file: str, title: str, points: list[Point], names: Sequence[str], labels: Labels
) -> dict[str, Figure]:
    """Return figures by file name, each with a panel for each of the named metrics."""
    distinct = {key: {point.values[key] for point in points} for key in points[0].values}
    numeric = [
        key for key, values in distinct.items() if len(values) > 1 and all(map(_is_number, values))
    ]
    axes = sorted(numeric, key=lambda key: -len(distinct[key]))[:2]
    choices = [key for key in distinct if key not in axes]
    if len(axes) == 2:
        groups, note = _best(_grouped(points, choices), _MOST_PANELS)
        figures = {}
        for number, (label, group) in enumerate(groups.items(), 1):
            file_name = f"{file}.png" if number == 1 else f"{file}_{number}.png"
            heading = f"{title}: {label}" if label else title
            maps = [_heat_map(group, axes, name, labels) for name in names]
            figures[file_name] = Figure(heading + note, maps)
        return figures

    if len(axes) == 1:
        groups, note = _best(_grouped(points, choices), _MOST_LINES)
        panels = [_lines(groups, axes[0], name, labels) for name in names]
    else:  # The last of several keys is told apart by colour, if it has few values.
        coloured = []
        if len(choices) > 1 and len(distinct[choices[-1]]) <= _MOST_LINES:
            coloured.append(choices.pop())
        groups, note = _best(_grouped(points, choices), _MOST_BARS)
        panels = [_bars(groups, coloured, name, labels) for name in names]
    return {f"{file}.png": Figure(title + note, panels)}


def trajectory_figure(points: list[Point], labels: Labels) -> Figure | None:
    """Return the true output of every point, in a panel for each target; None if none has one."""
    points = [point for point in points if point.trajectory is not None]
    if not points:
        return None
    swept = list(points[0].values)
    keys = [key for key in swept if key not in target_keys(swept)]
    if keys and target_keys(swept):
        by_target = list(_grouped(points, target_keys(swept)).items())
    else:
        keys = swept
        by_target = [("All jobs", points)]
    evenly_spread = np.linspace(0, len(by_target) - 1, _MOST_PANELS).round().astype(int)
    shown = [by_target[index] for index in np.unique(evenly_spread)]

    best, note = _best(_grouped(points, keys), _MOST_LINES)
    colours = {label: colour(index) for index, label in enumerate(best)}
    panels = [
        Panel(heading, labels.output, _trajectories(group, keys, colours))
        for heading, group in shown
    ]
    title = "True output"
    if any(point.count > 1 for point in points):
        title += ", median"
    if len(shown) < len(by_target):
        title += f", at {len(shown)} of {len(by_target)} targets"
    if note:
        title += f"{note} in colour"
    return Figure(title, panels, columns=1 if len(panels) < 4 else 2)


def _trajectories(points: list[Point], keys: list[str], colours: dict[str, str]) -> list[Mark]:
    """Those with no colour are faint, and lie under the others."""
    faint = []
    named = []
    levels = []
    for point in points:
        assert point.trajectory is not None
        hours, output = point.trajectory
        label = point.label(keys)
        if label not in colours:
            faint.append(Line(hours, output, "", GREY, "faint"))
            continue
        named.append(Line(hours, output, label, colours[label]))
        levels += point.levels()
    return [*faint, *named, *levels]


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _grouped(points: list[Point], keys: Sequence[str]) -> Groups:
    groups = defaultdict(list)
    for point in points:
        groups[point.label(keys)].append(point)
    return groups


def _all_points(groups: Groups) -> list[Point]:
    return [point for group in groups.values() for point in group]


def _best(groups: Groups, most: int) -> tuple[Groups, str]:
    """As many as a figure can show, and what to add to its title."""
    if len(groups) <= most:
        return groups, ""

    def mean_true_iae(label: str) -> float:
        return float(np.mean([point.means["true_iae"] for point in groups[label]]))

    if "true_iae" in _all_points(groups)[0].means:
        ranked = sorted(groups, key=mean_true_iae)
        note = f" (the {most} of {len(groups)} with the least true IAE)"
    else:
        ranked = list(groups)
        note = f" (the first {most} of {len(groups)})"
    return {label: groups[label] for label in ranked[:most]}, note


def _title(name: str, points: list[Point]) -> str:
    undefined = sum(np.isnan(point.means[name]) for point in points)
    if not undefined:
        return metric_title(name)
    all_can = all(point.can_settle for point in points)
    why = "never settle" if "settling" in name and all_can else "have none"
    return f"{metric_title(name)} ({undefined} of {len(points)} {why})"


def _lines(groups: Groups, key: str, name: str, labels: Labels) -> Panel:
    def swept_value(point: Point) -> float:
        return float(point.values[key])

    marks = []
    for index, (label, group) in enumerate(groups.items()):
        ordered = sorted(group, key=swept_value)
        x = [swept_value(point) for point in ordered]
        y = [point.means[name] for point in ordered]
        intervals = [point.intervals[name] for point in ordered]
        marks.append(Line(x, y, label, colour(index), "linked", intervals))
    points = _all_points(groups)
    values = [swept_value(point) for point in points]
    is_wide = 0 < _LOG_AXIS_RATIO * min(values) < max(values)
    return Panel(_title(name, points), labels.metric(name), marks, key, log_x=is_wide)


def _heat_map(points: list[Point], keys: list[str], name: str, labels: Labels) -> Panel:
    x_key, y_key = keys
    x = sorted({float(point.values[x_key]) for point in points})
    y = sorted({float(point.values[y_key]) for point in points})
    z = np.full((len(y), len(x)), np.nan)
    for point in points:
        row = y.index(float(point.values[y_key]))
        column = x.index(float(point.values[x_key]))
        z[row, column] = point.means[name]
    return Panel(_title(name, points), y_key, [HeatMap(x, y, z, labels.metric(name))], x_key)


def _bars(groups: Groups, coloured: list[str], name: str, labels: Labels) -> Panel:
    points = _all_points(groups)
    names = [label or "all jobs" for label in groups]
    marks = []
    for index, label in enumerate(_grouped(points, coloured)):
        means = []
        intervals = []
        for group in groups.values():
            matches = [point for point in group if point.label(coloured) == label]
            means.append(matches[0].means[name] if matches else np.nan)
            intervals.append(matches[0].intervals[name] if matches else (np.nan, np.nan))
        marks.append(Bars(names, means, label, colour(index), intervals))
    return Panel(_title(name, points), "", marks, labels.metric(name))
