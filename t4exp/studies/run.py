"""study=run: one closed-loop run, or a population."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from t4exp.analysis.breaches import breach_caution, unscored_breach
from t4exp.analysis.failure import failure_caution
from t4exp.control.base import takes_channels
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
from t4exp.simulation.combining import of_channel_named
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import replay_states
from t4exp.simulation.population import Population, run_population
from t4exp.simulation.result import Tables, column_name, tables_of
from t4exp.simulation.trace import Traces
from t4exp.studies.base import Job, Study
from t4exp.studies.parts import supervision
from t4exp.studies.parts.labels import (
    HEADLINES,
    WHY_THEY_DIFFER,
    Labels,
    metric_title,
    pairing_text,
    scoring_text,
    true_twin,
    world_text,
)
from t4exp.studies.parts.panels import columns_for, inputs_of, outputs_of, run_panels, target_marks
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
_OF_EACH_OUTPUT = ("true_iae", "iae", "loop_failed")
_MOST_SHOWN_STEPS = 12
_DOSE = "the input that reached the plant, times hours"
_PERCENTILES = (50, 5, 25, 75, 95)


class Run(Study):
    """The closed loop itself, with no keys of its own."""

    takes_channels: ClassVar[bool] = True

    def check(self, job: Job) -> None:
        job.experiment.required_pairing()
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
            plant = job.experiment.plant
            columns = [column_name(plant, "amplitude", k) for k in range(len(plant.inputs))]
            amplitudes = np.column_stack([tables.samples[name] for name in columns])
            states = replay_states(job.experiment, member, amplitudes)
            outcome.files["states.csv"] = states
            outcome.blocks += _undefined_states(states)
        return outcome


def simulate_job(job: Job) -> tuple[Tables, Outcome]:
    """Run the job's members. Return their numbers, and how to show and store them."""
    experiment = job.experiment
    job.warn_if_out_of_reach()
    if job.options.pair.is_set and takes_channels(experiment.controller):
        job.warn(
            f"pair has no effect, as controller={experiment.controller_name} takes all channels"
        )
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
        supervision.run_caution(population),
        breach_caution(experiment, population.metrics),
        failure_caution(experiment, population),
        solver_caution(error_pct),
        tuning_caution(job, job.members),
    )
    outcome.caution = " ".join(filter(None, cautions))
    unscored = unscored_breach(experiment, population.metrics)
    notes = (pairing_text(experiment), unscored, scoring_text(experiment))
    outcome.blocks += filter(None, (supervision.overruling_note(population), *notes))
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
    panels = run_panels(experiment, population.kept, int(population.members[0]))
    return Outcome(
        title,
        tables.metrics,
        blocks=[
            world_text(experiment),
            *_tables(experiment, tables.metrics, _single_table),
            WHY_THEY_DIFFER,
            f"The dose is {_dose_text(experiment, tables.metrics, 'dose')}.",
        ],
        figures={"run.png": Figure(title, panels, columns_for(panels))},
        files={
            "samples.csv": tables.samples,
            "trajectory.csv": tables.trajectory,
            "delivered.csv": _delivered(experiment, population.kept),
        },
        series=tables.samples,
        has_report=False,
        headlines={name: tables.metrics[name] for name in _headlines(experiment)},
        thumbnail=panels[0],
    )


def _headlines(experiment: Experiment) -> list[str]:
    """The metrics for MLflow's table."""
    plant = experiment.plant
    names = list(VIEW_METRICS)
    if len(plant.outputs) > 1:
        aimed = [own.plant.outputs[0] for own in experiment.of_targets]
        names += [f"{output}.{name}" for name in _OF_EACH_OUTPUT for output in aimed]
    if len(plant.inputs) > 1:
        names += [f"{name}.dose" for name in plant.inputs]
    return names


def _tables(
    experiment: Experiment,
    metrics: dict[str, float],
    table_of: Callable[[Experiment, dict[str, float]], Table],
) -> Iterator[Block]:
    """One for each output that has a target, and one for all of them."""
    if len(experiment.plant.outputs) == 1:
        yield table_of(experiment.of_outputs[0], metrics)
        return
    for own in outputs_of(experiment):
        if own.has_target:
            table = table_of(own, of_channel_named(metrics, own.plant.outputs[0]))
            yield replace(table, title=f"{own.plant.label}, at target {own.schedule}")
    true_iae = metrics.get("true_iae", metrics.get("true_iae_mean"))
    yield f"Summed over the targets' scales, the true IAE is {true_iae:.4g} h."


def _dose_text(experiment: Experiment, metrics: dict[str, float], name: str) -> str:
    meaning = "the sum of the amounts" if experiment.actuator.gives_amounts else _DOSE
    if np.any(np.less(experiment.actuator.amplitude_min, 0)):
        meaning += ", whatever the sign"
    if len(experiment.plant.inputs) == 1:
        return f"{metrics[name]:.4g}: {meaning}"
    inputs = [own.plant.inputs[0] for own in inputs_of(experiment)]
    doses = ", ".join(f"{metrics[f'{own}.{name}']:.4g} of {own}" for own in inputs)
    return f"{doses}: {meaning}"


def _delivered(experiment: Experiment, traces: Traces) -> Columns:
    """The dose so far, at each sample, where the scoring begins, and at the end."""
    times_h = np.union1d(traces.sample_times_h, [experiment.metrics.from_h, experiment.horizon_h])
    columns = {"time_h": times_h}
    for index in experiment.plant.listed_inputs:
        (dose,) = traces.deliveries[index].until(times_h)
        columns[column_name(experiment.plant, "dose", index)] = dose
    return columns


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
        *_tables(experiment, metrics, _population_table),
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
        f"The mean dose is {_dose_text(experiment, metrics, 'dose_mean')}."
        f" The worst true IAE is member {worst}'s: replay it by adding member={worst}"
    )

    percentiles = {"time_h": population.kept.times_h}
    replay = run_population(experiment, np.array([worst]))
    fans = []
    for own in outputs_of(experiment):
        output = own.pair.output
        levels = np.percentile(population.kept.output[:, output], _PERCENTILES, axis=0)
        by_name = {
            f"p{percent}": level for percent, level in zip(_PERCENTILES, levels, strict=True)
        }
        percentiles |= {column_name(experiment.plant, key, output): by_name[key] for key in by_name}
        fans.append(_fan(own, population, by_name, replay))
    distributions = [
        _distribution(name, population, labels) for name in _defined(HEADLINES, experiment)
    ]
    panels = [*fans, *distributions]

    headlines = {name: metrics[f"{name}_mean"] for name in _headlines(experiment)}
    headlines |= {name: metrics[name] for name in ("true_iae_worst", "worst_member")}
    return Outcome(
        title,
        metrics,
        blocks,
        figures={"population.png": Figure(title, panels, max(2, columns_for(panels)))},
        files={"members.csv": tables.members, "percentiles.csv": percentiles},
        has_report=False,
        headlines=headlines,
        thumbnail=fans[0],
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


def _fan(
    experiment: Experiment, population: Population, percentiles: Columns, worst: Population
) -> Panel:
    times_h = population.kept.times_h
    replay = worst.kept.of_pair(experiment.pair)
    marks = [
        *target_marks(experiment),
        Band(times_h, percentiles["p5"], percentiles["p95"], "5 to 95%", BLUE, 0.18),
        Band(times_h, percentiles["p25"], percentiles["p75"], "25 to 75%", BLUE, 0.35),
        Line(times_h, percentiles["p50"], "Median"),
        Line(replay.times_h, replay.output[0], f"Worst: member {worst.members[0]}", RED),
    ]
    title = "True output"
    kept = len(population.kept.output)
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
