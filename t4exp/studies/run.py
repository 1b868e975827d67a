"""study=run: one closed-loop run, or a population."""

import numpy as np

from t4exp.analysis.reach import reach_warning
from t4exp.experiment import Experiment
from t4exp.output.outcome import (
    BLUE,
    RED,
    Band,
    Block,
    Figure,
    Histogram,
    Line,
    Mark,
    Outcome,
    Panel,
    Table,
)
from t4exp.population import Population, run_population
from t4exp.result import Result, result_of
from t4exp.studies.base import Job, Study
from t4exp.studies.labels import metric_label, metric_title, world_text
from t4exp.studies.panels import T4_LABEL, run_panels, target_marks

SHOWN = (
    "iae",
    "overshoot_pct",
    "rise_time_h",
    "settling_time_h",
    "time_in_band_pct",
    "final_error",
)


class Run(Study):
    def run(self, job: Job) -> Outcome:
        experiment, members = job.experiment, job.members
        warn_if_out_of_reach(job)
        with job.progress(len(members), "member") as bar:
            population = run_population(experiment, members, bar.update)
        result = result_of(experiment, population)
        title = f"{experiment.controller_name} at target {experiment.schedule}"
        if len(members) == 1:
            return _single(title, experiment, result, int(members[0]))
        return _population(f"{title}, {len(members):,} members", experiment, result, population)


def warn_if_out_of_reach(job: Job) -> None:
    experiment = job.experiment
    if warning := reach_warning(experiment.schedule, experiment.model, experiment.plant):
        job.warn(warning)


def _single(title: str, experiment: Experiment, result: Result, member: int) -> Outcome:
    def shown(key: str) -> float | str:
        never = {"settling_time_h": "not settled", "rise_time_h": "not risen"}
        value = result.metrics[key]
        return never.get(key.removeprefix("true_"), value) if np.isnan(value) else value

    rows = [[metric_label(name), shown(name), shown(f"true_{name}")] for name in SHOWN]
    panels = run_panels(experiment, result.samples, result.trajectory, member)
    return Outcome(
        title + (f", member {member}" if member else ""),
        result.metrics,
        [world_text(experiment), Table("", ["", "Measured", "True"], rows)],
        {"run.png": Figure(title, panels, columns=2 if len(panels) > 3 else 1)},
        {"samples.csv": result.samples, "trajectory.csv": result.trajectory},
        series=result.samples,
        has_report=False,
    )


def _population(
    title: str, experiment: Experiment, result: Result, population: Population
) -> Outcome:
    metrics, size = result.metrics, len(population.members)
    keys = [(prefix, statistic) for prefix in ("", "true_") for statistic in ("mean", "worst")]
    rows = [[metric_label(name), *(metrics[f"{p}{name}_{s}"] for p, s in keys)] for name in SHOWN]
    worst = int(metrics["worst_member"])
    blocks: list[Block] = [
        world_text(experiment),
        Table("", ["", "Measured mean", "Measured worst", "True mean", "True worst"], rows),
        f"Of {size:,} members, {metrics['settled_count']:,} settled as measured and"
        f" {metrics['true_settled_count']:,} truly; times are means over those that have one."
        f" The worst true IAE is member {worst}'s: replay it by adding member={worst}",
    ]
    figure = Figure(title, [_fan(experiment, population, worst), *_distributions(population)])
    files = {"members.csv": result.members}
    return Outcome(title, metrics, blocks, {"population.png": figure}, files, has_report=False)


def _fan(experiment: Experiment, population: Population, worst: int) -> Panel:
    trace = population.kept
    levels = np.percentile(trace.t4_true, [5, 25, 50, 75, 95], axis=0)
    replay = run_population(experiment, np.array([worst])).kept
    marks: list[Mark] = [
        Band(trace.times_h, levels[0], levels[4], "5 to 95%", BLUE, 0.18),
        Band(trace.times_h, levels[1], levels[3], "25 to 75%", BLUE, 0.35),
        Line(trace.times_h, levels[2], "Median"),
        Line(replay.times_h, replay.t4_true[0], f"Worst: member {worst}", RED),
    ]
    kept = len(trace.t4_true)
    part = f" of the first {kept:,} members" if kept < len(population.members) else ""
    return Panel(f"True output{part}", T4_LABEL, [*target_marks(experiment), *marks])


def _distributions(population: Population) -> list[Panel]:
    panels = []
    for name in ("iae", "time_in_band_pct", "overshoot_pct"):
        true = Histogram(population.metrics[f"true_{name}"], "True")
        measured = Histogram(population.metrics[name], "Measured", RED)
        panels.append(Panel(metric_title(name), "Members", [true, measured], metric_label(name)))
    return panels
