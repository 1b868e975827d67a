"""Panels that lay the cases of a study over each other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from t4exp.output.outcome import Line, LineStyle, Mark, Panel, colour
from t4exp.settings import Columns, Settings
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Population, run_population
from t4exp.studies.parts.labels import Labels, metric_title
from t4exp.studies.parts.panels import delivered_field, mean_bars, run_panels, target_marks


class Series(NamedTuple):
    """A kind of panel over time."""

    title: str
    axis: str  # its label, in which {output}, {unit} and {amplitude} are the plant's own
    column: str | None  # of the samples; None draws the true output


SERIES = {
    "true_output": Series("True output", "{output}", None),
    "difference": Series("True output, less that of the last case", "Difference ({unit})", None),
    "measured": Series("Measured output", "{output}", "output_measured"),
    "command": Series("PID command", "Command (a.u.)", "command"),
    "amplitude": Series("Amplitude", "{amplitude}", "amplitude"),
    "field": Series("Delivered field", "Field (a.u.)", "amplitude"),
    "cost": Series("Predicted window cost", "Cost ({unit}² min)", "cost"),
    "ki": Series("Integral gain", "Ki", "ki"),
}
_STYLES_OF_SAMPLES: tuple[LineStyle, ...] = ("ringed", "dots", "dashed")
_STYLES_OF_CURVES: tuple[LineStyle, ...] = ("solid", "dashed")


class CaseFigure(Settings):
    """One figure, as a study's YAML file declares it."""

    panels: list[str]  # from SERIES, a metric, or "run" for the panels of a single run
    cases: list[str] | None = None
    title: str | None = None
    show_target: bool = True
    coincide: bool = False  # the curves lie on each other, so each gets its own kind of mark


class CaseResult(NamedTuple):
    """One case, after it has run."""

    label: str
    experiment: Experiment
    population: Population
    values: Columns  # every metric and further measure, for each member


def case_panels(figure: CaseFigure, cases: Sequence[CaseResult]) -> list[Panel]:
    """Return the panels that a figure declares, for these cases."""
    panels = []
    for kind in figure.panels:
        if kind == "run":
            panels += _panels_of_first_member(cases[0])
        elif kind in SERIES:
            panels.append(_series_panel(kind, figure, cases))
        else:
            panels.append(_metric_panel(kind, cases))
    return panels


def _panels_of_first_member(case: CaseResult) -> list[Panel]:
    members = case.population.members
    trace = case.population.kept
    if len(members) > 1:  # A population's trajectories are thinned.
        trace = run_population(case.experiment, members[:1]).kept
    return run_panels(case.experiment, trace, int(members[0]))


def _metric_panel(metric: str, cases: Sequence[CaseResult]) -> Panel:
    bars = mean_bars([case.label for case in cases], [case.values[metric] for case in cases])
    return Panel(metric_title(metric), "", [bars], Labels.of(cases[0].experiment).metric(metric))


def _series_panel(kind: str, figure: CaseFigure, cases: Sequence[CaseResult]) -> Panel:
    series = SERIES[kind]
    lines = []
    for index, case in enumerate(cases):
        line = _median_curve(kind, case)
        if line:
            lines.append(replace(line, label=case.label, colour=colour(index)))
    if kind == "difference":
        last = lines.pop()
        lines = [_less(line, last) for line in lines]
    if figure.coincide:
        styles = cycle(_STYLES_OF_SAMPLES if series.column else _STYLES_OF_CURVES)
        lines = [replace(line, style=next(styles)) for line in lines]

    targets = _targets(cases) if figure.show_target and series.axis == "{output}" else []
    title = series.title
    if any(len(case.population.members) > 1 for case in cases):
        title += ", median"
    labels = Labels.of(cases[0].experiment)
    axis = series.axis.format(output=labels.output, unit=labels.unit, amplitude=labels.amplitude)
    return Panel(title, axis, [*targets, *lines], log_y=kind == "cost")


def _targets(cases: Sequence[CaseResult]) -> list[Mark]:
    """One target with its band, or several without."""
    by_schedule = {case.experiment.schedule: case.experiment for case in cases}
    if len(by_schedule) == 1:
        return target_marks(cases[0].experiment)
    return [target_marks(experiment)[0] for experiment in by_schedule.values()]


def _less(line: Line, other: Line) -> Line:
    other_y = np.interp(np.asarray(line.x), np.asarray(other.x), np.asarray(other.y))
    return replace(line, y=line.y - other_y)


def _median_curve(kind: str, case: CaseResult) -> Line | None:
    """None if the case's controller has no such column."""
    trace = case.population.kept.one_loop
    column = SERIES[kind].column
    if column is None:
        return Line(trace.times_h, np.median(trace.output, axis=0))
    if column not in trace.samples:
        return None
    values = np.median(trace.samples[column], axis=0)
    if kind == "field":
        member = int(case.population.members[0])
        envelope = delivered_field(case.experiment, trace.sample_times_h, values, member)
        return Line(envelope.x, envelope.high, style="steps")
    style: LineStyle = "linked" if kind in ("measured", "cost") else "steps"
    return Line(trace.sample_times_h, values, style=style)
