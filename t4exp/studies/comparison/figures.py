"""A comparison's two figures."""

from collections.abc import Iterator

import numpy as np

from t4exp.output.outcome import (
    BLACK,
    BLUE,
    PALETTE,
    RED,
    Band,
    Figure,
    Line,
    LineStyle,
    Mark,
    Panel,
    colour,
)
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import window_means
from t4exp.simulation.trace import Trace
from t4exp.studies.comparison.contest import MEASURED, Contest
from t4exp.studies.parts.labels import Labels, is_undefined, metric_title, true_twin
from t4exp.studies.parts.panels import columns_for, inputs_of, mean_bars, outputs_of, target_marks

_POINTS_FOR_A_MEAN = 4  # in each window
_NEARLY_ALWAYS = 0.9  # of the members
_MARGIN = 0.08  # of an axis


def overlay(contest: Contest) -> Figure:
    """Return all controllers' true outputs in a panel for each, and their amplitudes likewise.

    A loop that nearly always fails is faint, and may leave the axes, so that it hides no other.
    """
    experiment = contest.experiment
    panels = [_output_panel(contest, own) for own in outputs_of(experiment)]
    panels += [_amplitude_panel(contest, own) for own in inputs_of(experiment)]
    return Figure(f"Target {contest.target}", panels, columns_for(panels))


def _looks(contest: Contest) -> Iterator[tuple[str, str, LineStyle]]:
    """Each controller's name, colour and style, the best first."""
    for rank, name in enumerate(contest.ranked()):
        if rank and contest.values(name, "loop_failed").mean() > _NEARLY_ALWAYS:
            yield name, BLACK, "faint"
        else:
            yield name, colour(rank), "solid" if rank < len(PALETTE) else "dashed"


def _output_panel(contest: Contest, experiment: Experiment) -> Panel:
    marks = target_marks(experiment)
    for name, shade, style in _looks(contest):
        trace = contest.results[name].kept.of_pair(experiment.pair)
        times_h, output = _without_ripple(experiment, trace)
        low, median, high = np.percentile(output, [25, 50, 75], axis=0)
        if style != "faint":
            marks.append(Band(times_h, low, high, "", shade, opacity=0.12))
        iae = (
            f" ({contest.iae_text(name, experiment.plant.outputs[0])})"
            if experiment.has_target
            else ""
        )
        marks.append(Line(times_h, median, name + iae, shade, style))
    what = "Each window's mean true output" if _is_averaged(experiment, trace) else "True output"
    title = f"{what}: median and middle half (true IAE)"
    return Panel(title, Labels.of(experiment).output, marks, y_range=_range_of(marks))


def _amplitude_panel(contest: Contest, experiment: Experiment) -> Panel:
    marks: list[Mark] = []
    for name, shade, style in _looks(contest):
        trace = contest.results[name].kept.of_pair(experiment.pair)
        held = np.median(trace.samples["amplitude"], axis=0)
        edges_h = np.append(trace.sample_times_h, experiment.horizon_h)
        marks.append(Line(edges_h.repeat(2)[1:-1], held.repeat(2), "", shade, style))
    title = "Median amplitude"
    if len(contest.experiment.plant.inputs) > 1:
        title += f" of {experiment.plant.inputs[0]}"
    return Panel(title, Labels.of(experiment).amplitude, marks[::-1], y_range=_range_of(marks))


def _range_of(marks: list[Mark]) -> tuple[float, float] | None:
    """That of all but the faint lines."""
    parts = [mark.y for mark in marks if isinstance(mark, Line) and mark.style != "faint"]
    parts += [edge for mark in marks if isinstance(mark, Band) for edge in (mark.low, mark.high)]
    values = np.concatenate([np.ravel(part) for part in parts])
    values = values[np.isfinite(values)]  # The target's band has none before the scoring.
    margin = _MARGIN * np.ptp(values)
    if not 0 < margin < np.inf:
        return None
    return values.min() - margin, values.max() + margin


def _is_averaged(experiment: Experiment, trace: Trace) -> bool:
    is_resolved = len(trace.times_h) >= _POINTS_FOR_A_MEAN * len(trace.sample_times_h)
    has_ripple = not experiment.actuator.train.is_unbroken
    return has_ripple and is_resolved and len(trace.sample_times_h) > 2


def _without_ripple(experiment: Experiment, trace: Trace) -> tuple[Array, Array]:
    """Several controllers' ripples would hide each other."""
    if not _is_averaged(experiment, trace):
        return trace.times_h, trace.output
    starts_h, means = window_means(trace)
    return starts_h + experiment.window_h / 2, means


def bars(contest: Contest) -> Figure:
    """Return each metric's means, on the true output and on the raw readings."""
    metrics = [metric for metric in MEASURED if not is_undefined(metric, contest.experiment)]
    return Figure(f"Target {contest.target}", [_bar_panel(contest, metric) for metric in metrics])


def _bar_panel(contest: Contest, metric: str) -> Panel:
    names = contest.ranked()
    true = [contest.values(name, true_twin(metric)) for name in names]
    raw = [contest.values(name, f"raw_{metric}") for name in names]
    marks: list[Mark] = [
        mean_bars(names, true, "True", BLUE),
        mean_bars(names, raw, "Raw readings", RED),
    ]
    if metric == "iae":
        limit = contest.limit.typical
        marks.append(
            Line([limit, limit], [-1, len(names)], "Limit, typical culture", BLACK, "dashed")
        )
    title = metric_title(metric)
    if "settling" in metric:
        title += ", of those that settle"
    return Panel(title, "", marks, Labels.of(contest.experiment).metric(metric))
