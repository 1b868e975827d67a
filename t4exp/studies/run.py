"""study=run: one closed-loop run, or a population."""

import numpy as np

from t4exp.errors import InputError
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
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import replay_states
from t4exp.simulation.metrics import STEP_METRICS
from t4exp.simulation.population import Population, run_population
from t4exp.simulation.result import Tables, tables_of
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import (
    HEADLINES,
    WHY_THEY_DIFFER,
    Labels,
    metric_title,
    true_twin,
    world_text,
)
from t4exp.studies.parts.panels import run_panels, target_marks

_SHOWN = (
    "iae",
    "overshoot_pct",
    "rise_time_h",
    "settling_time_h",
    "time_in_band_pct",
    "final_error",
    *STEP_METRICS[:2],
)
_PERCENTILES = (50, 5, 25, 75, 95)


class Run(Study):
    def check(self, job: Job) -> None:
        if job.options.save_states and len(job.members) > 1:
            raise InputError("save_states=true: needs a single run; choose one with member=0")

    def run(self, job: Job) -> Outcome:
        tables, outcome = simulate_job(job)
        if job.options.save_states:
            outcome.files["states.csv"] = replay_states(
                job.experiment, int(job.members[0]), tables.samples["amplitude"]
            )
        return outcome


def simulate_job(job: Job) -> tuple[Tables, Outcome]:
    experiment, members = job.experiment, job.members
    job.warn_if_out_of_reach()
    with job.progress(len(members), "member") as bar:
        population = run_population(experiment, members, bar.update)
    tables = tables_of(experiment, population)
    title = f"{experiment.controller_name} at target {experiment.schedule}"
    if len(members) == 1:
        return tables, _single(
            title + f", member {members[0]}" * (job.options.member is not None),
            experiment,
            tables,
            population,
        )
    return tables, _population(f"{title}, {len(members):,} members", experiment, tables, population)


def _single(title: str, experiment: Experiment, tables: Tables, population: Population) -> Outcome:
    metrics, labels = tables.metrics, Labels.of(experiment)

    def shown(key: str) -> float | str:
        if not np.isnan(metrics[key]):
            return metrics[key]
        if "rise_time" in key:
            quick = "under one minute" if "true_" in key else "under one window"
            return quick if metrics[key.replace("rise_time_h", "risen")] else "not risen"
        return (
            "not settled" if "settling" in key else "not recovered" if "recovery" in key else np.nan
        )

    rows = [
        [labels.metric(name), shown(name), shown(true_twin(name))]
        for name in _SHOWN
        if name in metrics
    ]
    for number in range(1, len(experiment.schedule.targets) + 1):
        if (key := f"segment_{number}_rise_time_h") in metrics:
            rows.append(
                [
                    f"  rise to target {number} (h)",
                    shown(key),
                    shown(key.replace("rise", "true_rise")),
                ]
            )
    panels = run_panels(experiment, population.kept, int(population.members[0]))
    return Outcome(
        title,
        metrics,
        blocks=[world_text(experiment), Table("", ["", "Measured", "True"], rows), WHY_THEY_DIFFER],
        figures={"run.png": Figure(title, panels, columns=2 if len(panels) > 3 else 1)},
        files={"samples.csv": tables.samples, "trajectory.csv": tables.trajectory},
        series=tables.samples,
        has_report=False,
        headlines={name: metrics[name] for name in VIEW_METRICS},
        thumbnail=panels[0],
    )


def _population(
    title: str, experiment: Experiment, tables: Tables, population: Population
) -> Outcome:
    metrics, size, labels = tables.metrics, len(population.members), Labels.of(experiment)
    rows = [
        [
            labels.metric(name),
            *(
                metrics[f"{key}_{kind}"]
                for key in (name, true_twin(name))
                for kind in ("mean", "worst")
            ),
        ]
        for name in _SHOWN
        if name in population.metrics
    ]
    worst = int(metrics["worst_member"])
    settled = np.isfinite(population.metrics[true_twin("settling_time_h")]).sum()
    blocks: list[Block] = [
        world_text(experiment),
        Table("", ["", "Measured mean", "Measured worst", "True mean", "True worst"], rows),
        WHY_THEY_DIFFER,
        f"Of {size:,} members, {metrics['settled_count']:,} settled as measured and"
        f" {settled:,} truly;"
        " times are means over those that have one. The worst true IAE is"
        f" member {worst}'s: replay it by adding member={worst}",
    ]
    levels = np.percentile(population.kept.output, _PERCENTILES, axis=0)
    fan = _fan(experiment, population, levels, worst)
    percentiles = {
        f"p{percent}": level for percent, level in zip(_PERCENTILES, levels, strict=True)
    }
    return Outcome(
        title,
        metrics,
        blocks,
        figures={"population.png": Figure(title, [fan, *_distributions(population, labels)])},
        files={
            "members.csv": tables.members,
            "percentiles.csv": {"time_h": population.kept.times_h} | percentiles,
        },
        has_report=False,
        headlines={name: metrics[f"{name}_mean"] for name in VIEW_METRICS}
        | {name: metrics[name] for name in ("true_iae_worst", "worst_member")},
        thumbnail=fan,
    )


def _fan(experiment: Experiment, population: Population, levels: Array, worst: int) -> Panel:
    trace, (median, lowest, low, high, highest) = population.kept, levels
    replay = run_population(experiment, np.array([worst])).kept
    marks: list[Mark] = [
        Band(trace.times_h, lowest, highest, "5 to 95%", BLUE, 0.18),
        Band(trace.times_h, low, high, "25 to 75%", BLUE, 0.35),
        Line(trace.times_h, median, "Median"),
        Line(replay.times_h, replay.output[0], f"Worst: member {worst}", RED),
    ]
    kept = len(trace.output)
    part = f" of the first {kept:,} members" if kept < len(population.members) else ""
    return Panel(
        f"True output{part}", Labels.of(experiment).output, [*target_marks(experiment), *marks]
    )


def _distributions(population: Population, labels: Labels) -> list[Panel]:
    panels = []
    for name in HEADLINES:
        marks = []
        for key, label, shade in ((true_twin(name), "True", BLUE), (name, "Measured", RED)):
            lacking = np.isnan(population.metrics[key]).sum()
            marks.append(
                Histogram(
                    population.metrics[key], label + f" ({lacking:,} never)" * bool(lacking), shade
                )
            )
        panels.append(Panel(metric_title(name), "Members", marks, labels.metric(name)))
    return panels
