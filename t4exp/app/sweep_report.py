"""A sweep's summary table and report, from the folders of its jobs."""

import csv
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from t4exp.app.sweep import STATE, read_json
from t4exp.output.outcome import Block, Detail, Outcome, Table
from t4exp.simulation.summary import CONFIDENCE, t_interval
from t4exp.studies.parts.labels import HEADLINES, TRUE_HEADLINES, WHY_THEY_DIFFER, Labels
from t4exp.studies.parts.sweep_figures import Point, metric_figures, trajectory_figure

SUMMARY = "summary.csv"
_REPEATS = ("seed", "member")
_TERMINAL_ROWS, _FEW_FAILURES = 60, 10


@dataclass(frozen=True)
class _Job:
    folder: Path
    state: dict[str, Any]
    metrics: dict[str, float | None]

    def value(self, name: str) -> float:
        found = self.metrics.get(name, self.metrics.get(f"{name}_mean"))
        return math.nan if found is None else found

    def trajectory(self) -> np.ndarray | None:
        """Hours and the true output: for a population, its median."""
        for path in (self.folder / "trajectory.csv", self.folder / "percentiles.csv"):
            if path.exists():
                with path.open(encoding="utf-8") as file:
                    _, *rows = csv.reader(file)
                return np.array([row[:2] for row in rows[:: math.ceil(len(rows) / 1000)]], float).T
        return None


def sweep_outcome(folder: Path, launch: str) -> Outcome | None:
    """Of this launch's jobs, if any has started."""
    states = {path.parent: read_json(path) for path in folder.rglob(STATE)}
    jobs = [
        _Job(own, state, read_json(own / "metrics.json") if state["status"] == "FINISHED" else {})
        for own, state in states.items()
        if state.get("launch") == launch
    ]
    if not jobs:
        return None
    jobs.sort(key=lambda job: job.state["job"])
    swept = list(jobs[0].state["swept"])
    finished = [job for job in jobs if job.state["status"] == "FINISHED"]
    failed = [job for job in jobs if job.state["status"] != "FINISHED"]
    outcome = Outcome(
        f"Sweep over {', '.join(swept) or 'nothing'}: {len(jobs)} job{'s' * (len(jobs) > 1)}"
    )
    outcome.metrics = {"jobs": len(jobs), "jobs_not_finished": len(failed)}
    outcome.files[SUMMARY] = _summary(jobs)
    if finished:
        _describe(outcome, finished, swept)
    if failed:
        outcome.caution = (
            f"{len(failed)} of {len(jobs)} jobs did not finish, and are left out of the results."
        )
        outcome.blocks += _failures(failed, swept)
    return outcome


def _failures(jobs: list[_Job], swept: list[str]) -> list[Block]:
    rows = [
        [j.state["job"], *j.state["swept"].values(), j.state["status"], j.state["error"]]
        for j in jobs
    ]
    table = Table("Not finished", ["Job", *swept, "Status", "Error"], rows)
    if len(rows) <= _FEW_FAILURES:
        return [table]
    causes = Counter(job.state["error"] for job in jobs).most_common(_FEW_FAILURES)
    return [Table("The commonest errors", ["Error", "Jobs"], causes), Detail(table)]


def _summary(jobs: list[_Job]) -> dict[str, np.ndarray]:
    rows = []
    for job in jobs:
        notes = {key: job.state.get(key) for key in ("status", "error", "mlflow_run_id")}
        rows.append(
            {"job": job.state["job"], **job.state["swept"], **notes, "folder": str(job.folder)}
        )
    header = dict.fromkeys([*rows[0], *(name for job in jobs for name in job.metrics)])
    whole = [job.metrics | row for job, row in zip(jobs, rows, strict=True)]
    return {key: np.array([row.get(key) for row in whole], object) for key in header}


def _describe(outcome: Outcome, jobs: list[_Job], swept: list[str]) -> None:
    keys, groups = [key for key in swept if key not in _REPEATS], defaultdict(list)
    for job in jobs:
        groups[tuple(job.state["swept"][key] for key in keys)].append(job)
    is_loop = any(np.isfinite(job.value("true_iae")) for job in jobs)
    names = [*HEADLINES, *TRUE_HEADLINES] if is_loop else list(jobs[0].metrics)[:4]
    points = [
        _point(dict(zip(keys, values, strict=True)), group, names)
        for values, group in groups.items()
    ]
    config: Any = OmegaConf.load(jobs[0].folder / "config.yaml")
    name = (
        "T4"
        if config.plant._target_.endswith(("Thyroid", "Plant")) and "file" not in config.plant
        else "Output"
    )
    labels = Labels(name, config.plant.get("unit", "a.u."))

    blocks: list[Block] = []
    if is_loop and (others := [key for key in keys if key != "setpoint"]):
        blocks.append(_best(points, others, labels))
    if len(keys) < len(swept):
        repeats = " and ".join(f"{key}s" for key in swept if key in _REPEATS)
        blocks.append(
            f"Values are means over the {repeats}, with {CONFIDENCE:.0%} intervals. A"
            " settling time is the"
            " mean of the runs that settled."
        )
    shown = [*HEADLINES, "true_iae"] if is_loop else names
    for title, columns in (("", shown), *[("On the true output", TRUE_HEADLINES)] * is_loop):
        header = [*keys, *["Jobs"] * (len(keys) < len(swept)), *map(labels.metric, columns)]
        rows = [
            [*p.values.values(), *[p.count] * (len(keys) < len(swept)), *map(p.cell, columns)]
            for p in points
        ]
        table = Table(title, header, rows)
        blocks.append(Detail(table) if title or len(rows) > _TERMINAL_ROWS else table)
    outcome.blocks = [*blocks, *[WHY_THEY_DIFFER] * is_loop]
    sets = {
        "metrics": ("As measured", HEADLINES),
        "true_metrics": ("On the true output", TRUE_HEADLINES),
    }
    for file, (title, metrics) in (
        sets if is_loop else {"metrics": (outcome.title, names)}
    ).items():
        outcome.figures |= (
            metric_figures(file, title, points, list(metrics), labels) if metrics else {}
        )
    if figure := trajectory_figure(points, labels, config.setpoint):
        outcome.figures["trajectories.png"] = figure


def _point(values: dict[str, str], jobs: list[_Job], names: list[str]) -> Point:
    defined = {
        name: np.array([x for job in jobs if np.isfinite(x := job.value(name))]) for name in names
    }
    paths = [path for job in jobs if (path := job.trajectory()) is not None]
    return Point(
        values=values,
        count=len(jobs),
        means={name: x.mean() if len(x) else math.nan for name, x in defined.items()},
        intervals={name: t_interval(x) for name, x in defined.items()},
        defined={name: len(x) for name, x in defined.items()},
        trajectory=np.median(paths, axis=0) if paths else None,
    )


def _best(points: list[Point], others: list[str], labels: Labels) -> Table:
    by_target: dict[str | None, list[Point]] = defaultdict(list)
    for point in points:
        by_target[point.values.get("setpoint")] += [point] * bool(
            np.isfinite(point.means["true_iae"])
        )
    rows = []
    for target, found in by_target.items():
        ranked = sorted(found, key=lambda point: point.means["true_iae"])[:2]
        cells = [x for point in ranked for x in (point.label(others), point.cell("true_iae"))]
        rows.append([*[target] * (target is not None), *cells, *["", None] * (2 - len(ranked))])
    header = [
        *["setpoint"] * (None not in by_target),
        "Best",
        labels.metric("true_iae"),
        "Next",
        labels.metric("true_iae"),
    ]
    return Table("The least true IAE", header, rows)
