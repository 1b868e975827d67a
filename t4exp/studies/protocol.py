"""study=protocol: what shorter windows, more assays and quicker results are worth."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.analysis.breaches import breach_caution_of_all
from t4exp.analysis.limit import least_true_iae, typical_culture
from t4exp.config.scaling import WORLDS
from t4exp.errors import InputError
from t4exp.output.outcome import Block, Figure, Line, Mark, Outcome, Panel, Table, TableCell, colour
from t4exp.settings import Array, Columns, Count, Indices, Positive
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import counting_runs
from t4exp.simulation.population import as_columns, run_population
from t4exp.simulation.summary import CONFIDENCE, mean_interval
from t4exp.studies.base import Job, Study, own_params, shared_params
from t4exp.studies.parts.labels import Labels, interval_text, metric_title, world_text
from t4exp.studies.parts.panels import mean_bars
from t4exp.studies.parts.tuned_on import tuning_caution
from t4exp.units import MINUTES_PER_HOUR
from t4exp.world.actuator import BurstActuator
from t4exp.world.protocol import is_whole_windows

_SHOWN = ("true_iae", "true_time_in_band_pct")
Limits = dict[float, float]  # the least true IAE, by the window in minutes


@dataclass(frozen=True)
class _Plan:
    """One protocol to try."""

    window_min: float
    change: str  # what sets it apart, in words
    job: Job

    @property
    def label(self) -> str:
        return f"{self.window_min:g} min windows ({self.change})"

    @property
    def assays(self) -> int:
        return int(self.job.experiment.assays.sum() + self.job.experiment.blanks.sum())


class _Result(NamedTuple):
    plan: _Plan
    metrics: Columns


class ProtocolStudy(Study):
    """Runs the controller under many protocols. conf/study/protocol.yaml explains each key."""

    windows_min: Annotated[list[Positive], Field(min_length=1, max_length=6)]
    read_every_h: Annotated[list[Positive], Field(min_length=1, max_length=10)]
    replicates: Annotated[list[Count], Field(max_length=10)]
    first_replicates: Annotated[list[Count], Field(max_length=10)]
    result_delays_h: Annotated[list[Positive], Field(max_length=10)]
    blanks_every_h: Annotated[list[Positive], Field(max_length=10)]

    def check(self, job: Job) -> None:
        for plan in self._plans(job):
            plan.job.check_experiment()

    def file_names(self, job: Job) -> list[str]:
        return ["protocols.csv"]

    def run(self, job: Job) -> Outcome:
        plans = self._plans(job)
        job.warn_if_out_of_reach()
        results = []
        sequences = defaultdict(list)
        with counting_runs(len(plans) * len(job.members)):
            for plan in plans:
                population = run_population(plan.job.experiment, job.members)
                results.append(_Result(plan, population.metrics))
                amplitudes = population.kept.amplitudes
                sequences[plan.window_min].append(np.median(amplitudes, axis=0, keepdims=True))
        experiments = {plan.window_min: plan.job.experiment for plan in plans}
        limits = {
            window_min: _limit(experiment, job.members, sequences[window_min])
            for window_min, experiment in experiments.items()
        }

        experiment = job.experiment
        labels = Labels.of(experiment)
        title = (
            f"Protocols compared under {experiment.controller_name},"
            f" at target {experiment.schedule}"
        )
        best = min(results, key=lambda result: result.metrics["true_iae"].mean())
        panels = [_against_assays(results, metric, limits, labels) for metric in _SHOWN]
        panels += [_by_protocol(results, metric, labels) for metric in _SHOWN]
        runs = [(own.plan.label, own.plan.job.experiment, own.metrics) for own in results]
        cautions = (breach_caution_of_all(runs), tuning_caution(job, job.members))
        return Outcome(
            title,
            metrics=_metrics(results, limits),
            blocks=_blocks(job, results, best, limits),
            figures={"protocol.png": Figure(title, panels)},
            files={"protocols.csv": as_columns([_row(result, limits) for result in results])},
            caution=" ".join(filter(None, cautions)),
            headlines={
                "true_iae": best.metrics["true_iae"].mean(),
                "best_window_min": best.plan.window_min,
                "best_assays": best.plan.assays,
            },
            params=shared_params([plan.job.params for plan in plans], job) | own_params(job),
        )

    def _plans(self, job: Job) -> list[_Plan]:
        """For each window: its first reading interval, and then one change to that at a time."""
        # The uncertainty that was scaled to the plant must not change with the window.
        job = replace(job, config=job.config | {world: job.settings[world] for world in WORLDS})
        plans = []
        for window_min in dict.fromkeys(self.windows_min):
            changes = self._changes(window_min)
            usual = next(iter(changes.values()))
            window = f"actuator.window_min={window_min}"
            base = job.variant([window, *_same_rest_share(job), usual])
            for change, override in changes.items():
                plans.append(_Plan(window_min, change, base.variant([override])))
        return plans

    def _changes(self, window_min: float) -> dict[str, str]:
        """Each change in words, and its override."""
        window_h = window_min / MINUTES_PER_HOUR
        changes = {
            f"every {hours:.3g} h": f"protocol.read_every_h={hours}"
            for hours in self.read_every_h
            if is_whole_windows(hours, window_h)
        }
        if not changes:
            raise InputError(
                f"study.read_every_h={self.read_every_h}:"
                f" has no multiple of the window of {window_min:g} min"
            )
        usual = next(iter(changes))
        for count in self.replicates:
            changes[f"{usual}, {count} replicates"] = f"protocol.replicates={count}"
        for count in self.first_replicates:
            changes[f"{usual}, {count} at hour 0"] = f"protocol.first_replicates={count}"
        for hours in self.result_delays_h:
            changes[f"{usual}, {hours:.3g} h late"] = f"protocol.result_delay_h={hours}"
        for hours in self.blanks_every_h:
            if is_whole_windows(hours, window_h):
                changes[f"{usual}, a blank every {hours:.3g} h"] = f"protocol.blank_every_h={hours}"
        return changes


def _limit(experiment: Experiment, members: Indices, sequences: list[Array]) -> float:
    (limit,) = least_true_iae(experiment, members[:1], typical_culture(experiment), sequences)
    return float(limit)


def _same_rest_share(job: Job) -> list[str]:
    actuator = job.experiment.actuator
    if isinstance(actuator, BurstActuator) and actuator.rest_share is None:
        return [f"actuator.rest_share={actuator.min_rest_s / actuator.window_s}"]
    return []


def _metrics(results: list[_Result], limits: Limits) -> dict[str, float]:
    metrics: dict[str, float] = {}
    for plan, values in results:
        change = plan.change.replace(",", "").replace(" ", "_")
        name = f"window_{plan.window_min:g}.{change}"
        metrics[f"{name}.assays"] = plan.assays
        for metric in _SHOWN:
            metrics[f"{name}.{metric}_mean"] = values[metric].mean()
    for window_min, limit in limits.items():
        metrics[f"window_{window_min:g}.limit"] = limit
    return metrics


def _blocks(job: Job, results: list[_Result], best: _Result, limits: Limits) -> list[Block]:
    labels = Labels.of(job.experiment)
    header = ["Window (min)", "Protocol", "Assays", *map(labels.metric, _SHOWN), "Limit"]
    rows: list[Sequence[TableCell]] = []
    for plan, metrics in results:
        cells = [interval_text(metrics[metric]) for metric in _SHOWN]
        rows.append((plan.window_min, plan.change, plan.assays, *cells, limits[plan.window_min]))
    blocks: list[Block] = [
        f"The least true IAE is {interval_text(best.metrics['true_iae'])},"
        f" with windows of {best.plan.window_min:g} min"
        f" and {best.plan.assays} assays ({best.plan.change})."
        f" {world_text(job.experiment)}"
        f" Every protocol meets the same {len(job.members)} members;"
        f" brackets hold {CONFIDENCE:.0%} intervals.",
        Table("", header, rows),
        "The limit is the least true IAE that a search found for that actuator and window,"
        " on this world's typical culture. It is no proven bound.",
    ]
    if isinstance(job.experiment.actuator, BurstActuator):
        blocks.append(
            "Every window keeps the same share of rest, so shorter windows have shorter rests."
            " The model knows nothing of any harm that those may do to the cells: test that first."
        )
    return blocks


def _row(result: _Result, limits: Limits) -> dict[str, float]:
    """A row of protocols.csv."""
    plan, metrics = result
    protocol = plan.job.experiment.protocol
    row = {
        "window_min": plan.window_min,
        "read_every_h": protocol.read_every_h or 0,
        "replicates": protocol.replicates,
        "first_replicates": protocol.first_replicates or protocol.replicates,
        "result_delay_h": protocol.result_delay_h,
        "blank_every_h": protocol.blank_every_h or 0,
        "assays": plan.assays,
    }
    for metric in _SHOWN:
        row[f"{metric}_mean"] = metrics[metric].mean()
        row[f"{metric}_low"], row[f"{metric}_high"] = mean_interval(metrics[metric])
    row["limit"] = limits[plan.window_min]
    return row


def _against_assays(results: list[_Result], metric: str, limits: Limits, labels: Labels) -> Panel:
    by_assays = sorted(results, key=lambda result: result.plan.assays)
    all_assays = [by_assays[0].plan.assays, by_assays[-1].plan.assays]
    marks: list[Mark] = []
    for index, (window_min, limit) in enumerate(limits.items()):
        prompt = [
            result
            for result in by_assays
            if result.plan.window_min == window_min and "late" not in result.plan.change
        ]
        line = Line(
            x=[result.plan.assays for result in prompt],
            y=[result.metrics[metric].mean() for result in prompt],
            label=f"{window_min:g} min",
            colour=colour(index),
            style="linked",
            intervals=[mean_interval(result.metrics[metric]) for result in prompt],
        )
        marks.append(line)
        if metric == "true_iae":
            label = "its limit" + " " * index  # Equal labels would share one entry of the legend.
            marks.append(Line(all_assays, [limit, limit], label, colour(index), "dashed"))
    title = f"{metric_title(metric)}, with prompt results"
    return Panel(title, labels.metric(metric), marks, "Assays in a run")


def _by_protocol(results: list[_Result], metric: str, labels: Labels) -> Panel:
    changes = list(dict.fromkeys(result.plan.change for result in results))
    windows_min = dict.fromkeys(result.plan.window_min for result in results)
    values = {(plan.window_min, plan.change): metrics[metric] for plan, metrics in results}
    not_tried = np.array([np.nan])
    marks = []
    for index, window_min in enumerate(windows_min):
        own = [values.get((window_min, change), not_tried) for change in changes]
        marks.append(mean_bars(changes, own, f"{window_min:g} min", colour(index)))
    return Panel(f"{metric_title(metric)}, by protocol", "", marks, labels.metric(metric))
