"""study=protocol: what shorter windows, more assays and quicker results are worth."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from t4exp.analysis.limit import least_true_iae
from t4exp.errors import InputError
from t4exp.output.outcome import Bars, Figure, Line, Mark, Outcome, Panel, Table, colour
from t4exp.settings import Columns, Count, Positive
from t4exp.simulation.population import run_population
from t4exp.simulation.summary import CONFIDENCE, mean_interval
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import Labels, interval_text, metric_title, world_text
from t4exp.world.actuator import BurstActuator
from t4exp.world.protocol import is_whole_windows

_SHOWN = ("true_iae", "true_time_in_band_pct")
_KEYS = ("read_every_h", "replicates", "first_replicates", "result_delay_h")


@dataclass(frozen=True)
class _Plan:
    window_min: float
    change: str
    job: Job

    @property
    def assays(self) -> int:
        return int(self.job.experiment.assays.sum())


class ProtocolStudy(Study):
    windows_min: Annotated[list[Positive], Field(min_length=1, max_length=6)]
    read_every_h: Annotated[list[Positive], Field(min_length=1, max_length=10)]
    replicates: Annotated[list[Count], Field(max_length=10)]
    first_replicates: Annotated[list[Count], Field(max_length=10)]
    result_delays_h: Annotated[list[Positive], Field(max_length=10)]

    def check(self, job: Job) -> None:
        for plan in self._plans(job):
            _ = plan.job.experiment

    def run(self, job: Job) -> Outcome:
        plans, labels = self._plans(job), Labels.of(job.experiment)
        job.warn_if_out_of_reach()
        with job.progress(len(plans) * len(job.members), "run") as bar:
            found = [
                run_population(plan.job.experiment, job.members, bar.update).metrics
                for plan in plans
            ]
        windows = {plan.window_min: plan.job.experiment for plan in plans}
        limits = {window: least_true_iae(e, e.plant.cultures())[0] for window, e in windows.items()}

        outcome = Outcome(
            f"Protocols compared under {job.experiment.controller_name}, at target"
            f" {job.experiment.schedule}"
        )
        outcome.files["protocols.csv"] = table = _columns(plans, found, limits)
        for row, plan in enumerate(plans):
            name = f"window_{plan.window_min:g}.{plan.change.replace(',', '').replace(' ', '_')}"
            outcome.metrics |= {
                f"{name}.{key}": table[key][row]
                for key in ("assays", *(f"{m}_mean" for m in _SHOWN))
            }
        outcome.metrics |= {f"window_{window:g}.limit": limit for window, limit in limits.items()}
        best = int(table["true_iae_mean"].argmin())
        outcome.headlines = {"true_iae": table["true_iae_mean"][best]}
        rows = [
            [
                plan.window_min,
                plan.change,
                plan.assays,
                *(interval_text(metrics[name]) for name in _SHOWN),
                limits[plan.window_min],
            ]
            for plan, metrics in zip(plans, found, strict=True)
        ]
        outcome.blocks = [
            f"The least true IAE is {rows[best][3]}, with windows of {rows[best][0]:g} min and"
            f" {rows[best][2]} assays"
            f" ({rows[best][1]}). {world_text(job.experiment)} Every protocol meets the same"
            f" {len(job.members)} members; brackets hold {CONFIDENCE:.0%} intervals.",
            Table(
                "",
                ["Window (min)", "Protocol", "Assays", *map(labels.metric, _SHOWN), "Limit"],
                rows,
            ),
            "The limit is the least true IAE that a search found for that actuator and"
            " window, on the"
            " nominal plant. It is no proven bound.",
        ]
        if isinstance(job.experiment.actuator, BurstActuator):
            outcome.blocks.append(
                "Every window keeps the same share of rest, so shorter windows have"
                " shorter rests. The"
                " model knows nothing of any harm that those may do to the cells: test that first."
            )
        panels = [
            panel(plans, found, name, limits, labels)
            for panel in (_against_assays, _by_protocol)
            for name in _SHOWN
        ]
        outcome.figures["protocol.png"] = Figure(outcome.title, panels)
        return outcome

    def _plans(self, job: Job) -> list[_Plan]:
        """For each window: its first reading interval, and then one change to that at a time."""
        actuator, plans = job.experiment.actuator, []
        rest = []
        if isinstance(actuator, BurstActuator) and actuator.rest_share is None:
            rest = [f"actuator.rest_share={actuator.min_rest_s / actuator.window_s}"]
        for window in dict.fromkeys(self.windows_min):
            fitting = [
                h for h in dict.fromkeys(self.read_every_h) if is_whole_windows(h, window / 60)
            ]
            if not fitting:
                raise InputError(
                    f"study.read_every_h={self.read_every_h}: has no multiple of the window of"
                    f" {window:g} min"
                )
            changes = {f"every {h:.3g} h": f"read_every_h={h}" for h in fitting}
            usual = next(iter(changes))
            changes |= {f"{usual}, {n} replicates": f"replicates={n}" for n in self.replicates}
            changes |= {
                f"{usual}, {n} at hour 0": f"first_replicates={n}" for n in self.first_replicates
            }
            changes |= {
                f"{usual}, {h:.3g} h late": f"result_delay_h={h}" for h in self.result_delays_h
            }
            base = job.variant(
                [
                    f"actuator.window_min={window}",
                    *rest,
                    f"protocol.{changes[usual]}",
                    *_same_world(job),
                ]
            )
            plans += [
                _Plan(window, name, base.variant([f"protocol.{change}"]))
                for name, change in changes.items()
            ]
        return plans


def _same_world(job: Job) -> list[str]:
    """The uncertainty that was scaled to the plant must not change with the window."""
    return [
        f"++{key}={x}"
        for key, x in job.scaled_values.items()
        if key.startswith(("uncertainty.", "assumed."))
    ]


def _columns(plans: list[_Plan], found: list[Columns], limits: dict[float, float]) -> Columns:
    rows: list[dict[str, Any]] = []
    for plan, metrics in zip(plans, found, strict=True):
        protocol = plan.job.experiment.protocol
        row = {"window_min": plan.window_min} | {key: getattr(protocol, key) or 0 for key in _KEYS}
        row |= {
            "first_replicates": protocol.first_replicates or protocol.replicates,
            "assays": plan.assays,
        }
        for name in _SHOWN:
            low, high = mean_interval(metrics[name])
            row |= {f"{name}_mean": metrics[name].mean(), f"{name}_low": low, f"{name}_high": high}
        rows.append(row | {"limit": limits[plan.window_min]})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _against_assays(
    plans: list[_Plan], found: list[Columns], name: str, limits: dict[float, float], labels: Labels
) -> Panel:
    marks: list[Mark] = []
    span = [min(plan.assays for plan in plans), max(plan.assays for plan in plans)]
    for index, (window, limit) in enumerate(limits.items()):
        own = sorted(
            (plan.assays, k)
            for k, plan in enumerate(plans)
            if plan.window_min == window and "late" not in plan.change
        )
        values = [found[k][name] for _, k in own]
        marks.append(
            Line(
                [x for x, _ in own],
                [v.mean() for v in values],
                f"{window:g} min",
                colour(index),
                "linked",
                [*map(mean_interval, values)],
            )
        )
        marks += [Line(span, [limit] * 2, "its limit" + " " * index, colour(index), "dashed")] * (
            name == "true_iae"
        )
    return Panel(
        f"{metric_title(name)}, with prompt results", labels.metric(name), marks, "Assays in a run"
    )


def _by_protocol(
    plans: list[_Plan], found: list[Columns], name: str, limits: dict[float, float], labels: Labels
) -> Panel:
    changes, marks = list(dict.fromkeys(plan.change for plan in plans)), []
    for index, window in enumerate(limits):
        own = {
            plan.change: metrics[name]
            for plan, metrics in zip(plans, found, strict=True)
            if plan.window_min == window
        }
        values = [own.get(change, np.array([np.nan])) for change in changes]
        marks.append(
            Bars(
                changes,
                [v.mean() for v in values],
                f"{window:g} min",
                colour(index),
                [*map(mean_interval, values)],
            )
        )
    return Panel(f"{metric_title(name)}, by protocol", "", marks, labels.metric(name))
