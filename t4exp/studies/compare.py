"""study=compare: every controller on the same members."""

from itertools import combinations
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from t4exp.analysis.limit import MAX_WINDOWS, least_true_iae
from t4exp.config.files import literal
from t4exp.errors import InputError
from t4exp.output.outcome import (
    BLACK,
    BLUE,
    RED,
    Bars,
    Detail,
    Figure,
    Line,
    Outcome,
    Panel,
    Table,
)
from t4exp.settings import Array, Columns, Count
from t4exp.simulation.population import Population, in_threads, join, run_population
from t4exp.simulation.summary import CONFIDENCE, badness, defined_mean, mean_interval
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import (
    WHY_THEY_DIFFER,
    Labels,
    interval_text,
    metric_title,
    true_twin,
    world_text,
)
from t4exp.studies.parts.panels import fan_marks, target_marks

_RANKED = ("iae", "time_in_band_pct", "overshoot_pct", "settling_time_h")
_BOTH = (*map(true_twin, _RANKED), *_RANKED)
_MAX_RUNS = 1_000_000


class Compare(Study):
    controllers: Annotated[list[str], Field(min_length=1)]
    setpoints: Annotated[list[Any], Field(min_length=1)] | None
    limit_members: Annotated[Count, Field(le=1000)]

    def check(self, job: Job) -> None:
        runs = sum(map(len, self._contests(job))) * len(job.members)
        if runs > _MAX_RUNS:
            allowed = f"makes {runs:,} runs in all; a comparison takes at most {_MAX_RUNS:,}"
            raise InputError(f"population={job.options.population}: {allowed}")

    def run(self, job: Job) -> Outcome:
        contests, size = self._contests(job), len(job.members)
        outcome = Outcome(f"Controllers compared on {size:,} member{'s' * (size > 1)}")
        outcome.blocks.append(
            f"{world_text(job.experiment)} Every controller meets the same plants, disturbances and"
            f" sensor noise. Values are means; brackets hold {CONFIDENCE:.0%} bootstrap intervals."
            f" {WHY_THEY_DIFFER} Measured values are those that each controller acts"
            " on: rapid's are"
            " filtered, and mpc's are its estimates."
        )
        members, pairs = [], []
        with job.progress(size * sum(map(len, contests)), "run") as bar:
            for number, contest in enumerate(contests, 1):
                first = next(iter(contest.values()))
                first.warn_if_out_of_reach()
                results = {
                    name: run_population(entry.experiment, job.members, bar.update)
                    for name, entry in contest.items()
                }
                label = str(first.experiment.schedule).replace("→", "_")
                prefix = f"setpoint_{label}." if len(contests) > 1 else ""
                self._describe(outcome, first, results, prefix, number)
                members += [_member_rows(first, name, result) for name, result in results.items()]
                pairs += _pair_rows(first, results)
        outcome.files["members.csv"] = join(members)
        if pairs:
            outcome.files["pairs.csv"] = {
                key: np.array([row[key] for row in pairs]) for key in pairs[0]
            }
        return outcome

    def _contests(self, job: Job) -> list[dict[str, Job]]:
        """For each setpoint, the listed controllers and the one that `controller` names."""
        variants = [job.variant([f"controller={choice}"]) for choice in self.controllers]
        if job.experiment.controller_name != "rapid":  # the default, which nobody asked for
            variants.append(job)
        entries = {variant.experiment.controller_name: variant for variant in variants}
        contests = [
            {
                name: entry.variant([f"setpoint={literal(setpoint)}"])
                for name, entry in entries.items()
            }
            for setpoint in self.setpoints or [job.config["setpoint"]]
        ]
        for contest in contests:
            _ = next(iter(contest.values())).experiment
        return contests

    def _describe(
        self, outcome: Outcome, job: Job, results: dict[str, Population], prefix: str, number: int
    ) -> None:
        target, labels = f"Target {job.experiment.schedule}", Labels.of(job.experiment)
        for name, result in results.items():
            outcome.metrics |= {
                f"{prefix}{name}.{m}_mean": defined_mean(result.metrics[m]) for m in _BOTH
            }
        nominal, known = self._limits(job)
        outcome.metrics[f"{prefix}limit.true_iae"] = nominal
        outcome.metrics[f"{prefix}limit.true_iae_mean"] = known.mean()
        limit = (
            "The limit for this actuator: the best amplitude sequence that a search finds"
            " has a true IAE"
            f" of {nominal:.4g} on the nominal plant, and {known.mean():.4g} on average over the"
            f" first {len(known)} of these members if each were known."
        )
        outcome.blocks += [
            _ranking(f"{target}, on the true output", results, _BOTH[:4], labels),
            limit if np.isfinite(nominal) else f"The limit needs at most {MAX_WINDOWS} windows.",
            _ranking(f"{target}, as measured", results, _RANKED, labels),
        ]
        if len(results) > 1:
            outcome.blocks.append(Detail(_differences(target, results, labels)))
        suffix = f"_{number}" if prefix else ""
        outcome.figures[f"ranking{suffix}.png"] = Figure(
            target, _bar_panels(results, nominal, labels)
        )
        outcome.figures[f"tracking{suffix}.png"] = Figure(
            f"{target}: true output, median and 5 to 95% of members",
            [
                Panel(name, labels.output, [*target_marks(job.experiment), *fan_marks(result.kept)])
                for name, result in results.items()
            ],
            same_scale=True,
        )

    def _limits(self, job: Job) -> tuple[float, Array]:
        experiment = job.experiment
        known = experiment.cultures(job.members[: self.limit_members])
        batches = [experiment.plant.cultures(), *np.split(known, range(8, len(known), 8))]
        found = in_threads(
            lambda batch: least_true_iae(experiment, batch), batches, experiment.threads
        )
        nominal, *rest = found
        return float(nominal[0]), np.concatenate(rest)


def _ranked(results: dict[str, Population], metric: str) -> list[str]:
    return sorted(results, key=lambda name: badness(metric, results[name].metrics[metric]).mean())


def _ranking(
    title: str, results: dict[str, Population], metrics: tuple[str, ...], labels: Labels
) -> Table:
    rows = [
        [rank, name, *(interval_text(results[name].metrics[metric]) for metric in metrics)]
        for rank, name in enumerate(_ranked(results, metrics[0]), 1)
    ]
    return Table(title, ["Rank", "Controller", *map(labels.metric, metrics)], rows)


def _differences(target: str, results: dict[str, Population], labels: Labels) -> Table:
    metrics, rows = (*_BOTH[:3], "iae"), []
    for first, second in combinations(_ranked(results, "true_iae"), 2):
        gaps = [results[first].metrics[m] - results[second].metrics[m] for m in metrics]
        rows.append([f"{first} − {second}", *map(interval_text, gaps), 100 * (gaps[0] < 0).mean()])
    header = ["Pair", *map(labels.metric, metrics), "First has the lower true IAE (%)"]
    return Table(f"{target}: paired differences", header, rows)


def _bar_panels(results: dict[str, Population], limit: float, labels: Labels) -> list[Panel]:
    names, panels = _ranked(results, "true_iae"), []
    for metric in _RANKED:
        marks: list[Any] = []
        for key, label, shade in ((true_twin(metric), "True", BLUE), (metric, "Measured", RED)):
            values = [results[name].metrics[key] for name in names]
            means, intervals = list(map(defined_mean, values)), list(map(mean_interval, values))
            marks.append(Bars(names, means, label, shade, intervals))
        if metric == "iae":
            marks.append(
                Line([limit] * 2, [-1, len(names)], "Limit, nominal plant", BLACK, "dashed")
            )
        panels.append(
            Panel(
                metric_title(metric) + ", of those that settle" * ("settling" in metric),
                "",
                marks,
                labels.metric(metric),
            )
        )
    return panels


def _member_rows(job: Job, name: str, result: Population) -> Columns:
    size = len(result.members)
    whole = {key: values for key, values in result.metrics.items() if not key.startswith("segment")}
    labels = {"setpoint": str(job.experiment.schedule), "controller": name}
    columns = {key: np.full(size, label, dtype=object) for key, label in labels.items()}
    return columns | {"member": result.members} | whole


def _pair_rows(job: Job, results: dict[str, Population]) -> list[dict[str, Any]]:
    rows = []
    for first, second in combinations(_ranked(results, "true_iae"), 2):
        for metric in _BOTH:
            gap = results[first].metrics[metric] - results[second].metrics[metric]
            low, high = mean_interval(gap)
            pair = {"setpoint": str(job.experiment.schedule), "first": first, "second": second}
            rows.append(
                pair | {"metric": metric, "difference": defined_mean(gap), "low": low, "high": high}
            )
    return rows
