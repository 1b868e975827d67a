"""study=run: one closed-loop run, or a population."""

from collections.abc import Sequence

import numpy as np

from t4exp.analysis.breaches import breach_caution, unscored_breach
from t4exp.analysis.failure import failure_caution
from t4exp.errors import InputError
from t4exp.output.outcome import (
    BLUE,
    RED,
    Band,
    Block,
    Figure,
    Histogram,
    Line,
    Outcome,
    Panel,
    Table,
    TableCell,
)
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import Columns
from t4exp.simulation.check import solver_caution, solver_error_pct
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import replay_states
from t4exp.simulation.population import Population, run_population
from t4exp.simulation.result import Tables, tables_of
from t4exp.simulation.trace import Trace
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import (
    HEADLINES,
    WHY_THEY_DIFFER,
    Labels,
    metric_title,
    scoring_text,
    true_twin,
    world_text,
)
from t4exp.studies.parts.panels import run_panels, target_marks
from t4exp.studies.parts.tuned_on import tuning_caution
from t4exp.wording import counted

_SHOWN = (
    "iae",
    "overshoot_pct",
    "rise_time_h",
    "settling_time_h",
    "time_in_band_pct",
    "final_error",
    "recovery_time_h",
    "peak_error_after_step",
)
_MOST_SHOWN_STEPS = 12
_DOSE = "the input that reached the plant, times hours"
_PERCENTILES = (50, 5, 25, 75, 95)


class Run(Study):
    """The closed loop itself, with no keys of its own."""

    def check(self, job: Job) -> None:
        if job.options.save_states and len(job.members) > 1:
            raise InputError("save_states=true: needs a single run; choose one with member=0")

    def file_names(self, job: Job) -> list[str]:
        if len(job.members) > 1:
            return ["members.csv", "percentiles.csv"]
        return ["samples.csv", "trajectory.csv", "delivered.csv"]

    def run(self, job: Job) -> Outcome:
        tables, outcome = simulate_job(job)
        if job.options.save_states:
            member = int(job.members[0])
            amplitudes = tables.samples["amplitude"][:, None]
            states = replay_states(job.experiment, member, amplitudes)
            outcome.files["states.csv"] = states
            outcome.blocks += _undefined_states(states)
        return outcome


def simulate_job(job: Job) -> tuple[Tables, Outcome]:
    """Run the job's members. Return their numbers, and how to show and store them."""
    experiment = job.experiment
    job.warn_if_out_of_reach()
    population = run_population(experiment, job.members)
    tables = tables_of(experiment, population)
    error_pct = solver_error_pct(experiment, population)
    tables.metrics["solver_error_pct"] = error_pct

    title = f"{experiment.controller_name} at target {experiment.schedule}"
    if len(job.members) > 1:
        title += f", {len(job.members):,} members"
        outcome = _population(title, experiment, tables, population)
    else:
        if job.options.member is not None:
            title += f", member {job.options.member}"
        outcome = _single(title, experiment, tables, population)
    cautions = (
        breach_caution(experiment, population.metrics),
        failure_caution(experiment, population),
        solver_caution(error_pct),
        tuning_caution(job, job.members),
    )
    outcome.caution = " ".join(filter(None, cautions))
    notes = (unscored_breach(experiment, population.metrics), scoring_text(experiment))
    outcome.blocks += filter(None, notes)
    return tables, outcome


def _undefined_states(states: Columns) -> list[str]:
    """The solver does not need such a value, so it has not stopped the run."""
    undefined = {name: ~np.isfinite(values) for name, values in states.items()}
    return [
        f"In states.csv, {name} is undefined in {counted(int(rows.sum()), 'row')},"
        f" first at hour {states['time_h'][rows.argmax()]:.4g}."
        for name, rows in undefined.items()
        if rows.any()
    ]


def _single(title: str, experiment: Experiment, tables: Tables, population: Population) -> Outcome:
    panels = run_panels(experiment, population.kept.one_loop, int(population.members[0]))
    return Outcome(
        title,
        tables.metrics,
        blocks=[
            world_text(experiment),
            _single_table(experiment, tables.metrics),
            WHY_THEY_DIFFER,
            f"The dose is {tables.metrics['dose']:.4g}: {_DOSE}.",
        ],
        figures={"run.png": Figure(title, panels, columns=2 if len(panels) > 3 else 1)},
        files={
            "samples.csv": tables.samples,
            "trajectory.csv": tables.trajectory,
            "delivered.csv": _delivered(experiment, population.kept.one_loop),
        },
        series=tables.samples,
        has_report=False,
        headlines={name: tables.metrics[name] for name in VIEW_METRICS},
        thumbnail=panels[0],
    )


def _delivered(experiment: Experiment, trace: Trace) -> Columns:
    """The dose so far, at each sample, where the scoring begins, and at the end."""
    times_h = np.union1d(trace.sample_times_h, [experiment.metrics.from_h, experiment.horizon_h])
    return {"time_h": times_h, "dose": trace.delivery.until(times_h)[0]}


def _single_table(experiment: Experiment, metrics: dict[str, float]) -> Table:
    labels = Labels.of(experiment)
    rows = []
    for name in _defined(_SHOWN, experiment):
        if name in metrics:
            rows.append(
                [labels.metric(name), _cell(metrics, name), _cell(metrics, true_twin(name))]
            )
    for number, step in list(experiment.steps.items())[:_MOST_SHOWN_STEPS]:
        is_scored = step.start_h >= experiment.metrics.from_h
        if is_scored and f"segment_{number}_rise_time_h" in metrics:
            measured = _cell(metrics, f"segment_{number}_rise_time_h")
            true = _cell(metrics, f"segment_{number}_true_rise_time_h")
            rows.append([f"  rise to target {number} (h)", measured, true])
    return Table("", ["", "Measured", "True"], rows)


def _defined(names: Sequence[str], experiment: Experiment) -> list[str]:
    return [name for name in names if name not in experiment.undefined_metrics]


def _cell(metrics: dict[str, float], name: str) -> TableCell:
    """The metric, or why it has no value."""
    if not np.isnan(metrics[name]):
        return metrics[name]
    if "settling" in name:
        return "not settled"
    if "recovery" in name:
        return "not recovered"
    if "rise_time" not in name:
        return None
    if not metrics[name.replace("rise_time_h", "risen")]:
        return "not risen"
    return "under one minute" if "true_" in name else "under one window"


def _population(
    title: str, experiment: Experiment, tables: Tables, population: Population
) -> Outcome:
    metrics = tables.metrics
    labels = Labels.of(experiment)
    worst = int(metrics["worst_member"])
    blocks: list[Block] = [
        world_text(experiment),
        _population_table(experiment, metrics),
        WHY_THEY_DIFFER,
    ]
    if "settled" not in experiment.undefined_metrics:
        truly_settled = np.isfinite(population.metrics[true_twin("settling_time_h")]).sum()
        blocks.append(
            f"Of {len(population.members):,} members,"
            f" {metrics['settled_count']:,} settled as measured and {truly_settled:,} truly;"
            " times are means over those that have one."
        )
    blocks.append(
        f"The mean dose is {metrics['dose_mean']:.4g}: {_DOSE}."
        f" The worst true IAE is member {worst}'s: replay it by adding member={worst}"
    )

    percentiles = {"time_h": population.kept.one_loop.times_h}
    levels = np.percentile(population.kept.one_loop.output, _PERCENTILES, axis=0)
    for percent, level in zip(_PERCENTILES, levels, strict=True):
        percentiles[f"p{percent}"] = level
    fan = _fan(experiment, population, percentiles, worst)
    distributions = [
        _distribution(name, population, labels) for name in _defined(HEADLINES, experiment)
    ]

    headlines = {name: metrics[f"{name}_mean"] for name in VIEW_METRICS}
    headlines |= {name: metrics[name] for name in ("true_iae_worst", "worst_member")}
    return Outcome(
        title,
        metrics,
        blocks,
        figures={"population.png": Figure(title, [fan, *distributions])},
        files={"members.csv": tables.members, "percentiles.csv": percentiles},
        has_report=False,
        headlines=headlines,
        thumbnail=fan,
    )


def _population_table(experiment: Experiment, metrics: dict[str, float]) -> Table:
    labels = Labels.of(experiment)
    rows: list[Sequence[TableCell]] = []
    for name in _defined(_SHOWN, experiment):
        if f"{name}_mean" in metrics:
            true = true_twin(name)
            keys = (f"{name}_mean", f"{name}_worst", f"{true}_mean", f"{true}_worst")
            rows.append((labels.metric(name), *(metrics[key] for key in keys)))
    return Table("", ["", "Measured mean", "Measured worst", "True mean", "True worst"], rows)


def _fan(experiment: Experiment, population: Population, percentiles: Columns, worst: int) -> Panel:
    times_h = percentiles["time_h"]
    replay = run_population(experiment, np.array([worst])).kept.one_loop
    marks = [
        *target_marks(experiment),
        Band(times_h, percentiles["p5"], percentiles["p95"], "5 to 95%", BLUE, 0.18),
        Band(times_h, percentiles["p25"], percentiles["p75"], "25 to 75%", BLUE, 0.35),
        Line(times_h, percentiles["p50"], "Median"),
        Line(replay.times_h, replay.output[0], f"Worst: member {worst}", RED),
    ]
    title = "True output"
    kept = len(population.kept.one_loop.output)
    if kept < len(population.members):
        title += f" of the first {kept:,} members"
    return Panel(title, Labels.of(experiment).output, marks)


def _distribution(name: str, population: Population, labels: Labels) -> Panel:
    def histogram(key: str, label: str, shade: str) -> Histogram:
        values = population.metrics[key]
        undefined = np.isnan(values).sum()
        if undefined:
            label += f" ({undefined:,} never)"
        return Histogram(values, label, shade)

    marks = [histogram(true_twin(name), "True", BLUE), histogram(name, "Measured", RED)]
    return Panel(metric_title(name), "Members", marks, labels.metric(name))
