"""A sweep's summary table and report, from the folders of its jobs."""

import csv
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from t4exp.app.sweep_cautions import Doubted, caution_sentences, caution_tables
from t4exp.app.sweep_job import STATE, JobState
from t4exp.app.sweep_models import FittedJob, ranking_blocks
from t4exp.config.schedules import ConstraintKeys, constraints_of, schedules_of
from t4exp.config.yaml_files import read_yaml
from t4exp.errors import InputError
from t4exp.output.files import read_json
from t4exp.output.outcome import BLACK, Block, Detail, Mark, Outcome, Table, TableCell
from t4exp.settings import Array, Columns, Pair
from t4exp.simulation.summary import CONFIDENCE, defined_mean, t_interval
from t4exp.studies.parts.labels import HEADLINES, TRUE_HEADLINES, WHY_THEY_DIFFER, Labels
from t4exp.studies.parts.panels import bound_marks, level_line
from t4exp.studies.parts.sweep_figures import Point, metric_figures, target_keys, trajectory_figure
from t4exp.wording import counted

SUMMARY = "summary.csv"
_REPEATS = ("seed", "member")  # Jobs that differ in these alone are averaged.
_TERMINAL_ROWS = 60
_FEW_FAILURES = 10
_TRAJECTORY_POINTS = 1000
_METRICS_OF_A_STUDY = 4  # that are shown, where the jobs are no closed loops


@dataclass(frozen=True)
class _Job:
    folder: Path | None  # None if it never began
    state: JobState
    metrics: dict[str, float | None]

    @property
    def finished(self) -> bool:
        return self.state.status == "FINISHED"

    def value(self, name: str) -> float:
        """The metric of a run, or its mean over a population."""
        value = self.metrics.get(name, self.metrics.get(f"{name}_mean"))
        return math.nan if value is None else value

    def trajectory(self, output: str | None) -> Array | None:
        """A row of hours, and a row of the true output: for a population, its median."""
        assert self.folder
        for file, kind in (("trajectory.csv", "true"), ("percentiles.csv", "p50")):
            path = self.folder / file
            if path.exists() and (output in self.state.units or not (output or self.state.units)):
                with path.open(encoding="utf-8") as lines:
                    header, *rows = csv.reader(lines)
                column = header.index(f"{output}_{kind}") if output else 1
                stride = math.ceil(len(rows) / _TRAJECTORY_POINTS)
                return np.array([(row[0], row[column]) for row in rows[::stride]], float).T
        return None


def sweep_outcome(jobs: list[_Job]) -> Outcome:
    """Return the report on these jobs."""
    swept = list(jobs[0].state.swept)
    finished = [job for job in jobs if job.finished]
    failed = [job for job in jobs if not job.finished]
    outcome = Outcome(f"Sweep over {', '.join(swept) or 'nothing'}: {counted(len(jobs), 'job')}")
    outcome.metrics = {"jobs": len(jobs), "jobs_not_finished": len(failed)}
    outcome.files[SUMMARY] = _summary(jobs)
    doubted = [Doubted(job.state, job.metrics) for job in finished if job.state.caution]
    cautions = list(caution_sentences(doubted, len(jobs)))
    outcome.blocks += caution_tables(doubted)
    if finished:
        _describe(outcome, finished, swept)
    if failed:
        cautions.append(
            f"{len(failed)} of {len(jobs)} jobs did not finish, and are left out of the results."
        )
        outcome.blocks += _failures(failed, swept)
    outcome.caution = " ".join(cautions)
    return outcome


def jobs_of(folder: Path, launch: str, lost: Sequence[JobState]) -> list[_Job]:
    """Return this launch's jobs, in order. One that is `lost` may have died before it began."""
    jobs = {}
    for path in folder.rglob(STATE):
        state = JobState.read(path.parent)
        if state and state.launch == launch:
            metrics = read_json(path.parent / "metrics.json") if state.status == "FINISHED" else {}
            jobs[state.job] = _Job(path.parent, state, metrics)
    for state in lost:
        job = jobs.setdefault(state.job, _Job(None, state, {}))
        if job.state.status == "UNFINISHED":
            job.state.error = state.error
    return [jobs[number] for number in sorted(jobs)]


def _failures(jobs: list[_Job], swept: list[str]) -> list[Block]:
    states = [job.state for job in jobs]
    rows: list[Sequence[TableCell]] = [
        (state.job, *state.swept.values(), state.status, state.error) for state in states
    ]
    table = Table("Not finished", ["Job", *swept, "Status", "Error"], rows)
    if len(rows) <= _FEW_FAILURES:
        return [table]
    causes = Counter(state.error for state in states).most_common(_FEW_FAILURES)
    return [Table("The commonest errors", ["Error", "Jobs"], causes), Detail(table)]


def _summary(jobs: list[_Job]) -> Columns:
    """A row for each job: what it was, and then every metric that any job has."""
    rows = []
    for job in jobs:
        row: dict[str, object] = {"job": job.state.job, **job.state.swept}
        row["status"] = job.state.status
        row["error"] = job.state.error
        row["mlflow_run_id"] = job.state.mlflow_run_id
        row["folder"] = str(job.folder or "")
        row["caution"] = job.state.caution
        for name, value in job.metrics.items():
            row.setdefault(name, value)
        rows.append(row)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name) for row in rows], object) for name in names}


def _describe(outcome: Outcome, jobs: list[_Job], swept: list[str]) -> None:
    """Add the tables and figures of the finished jobs."""
    labels = _labels(jobs)
    keys = [key for key in swept if key not in _REPEATS]
    repeats = [key for key in swept if key in _REPEATS]
    is_loop = any(np.isfinite(job.value("true_iae")) for job in jobs)
    names = (
        [*HEADLINES, *TRUE_HEADLINES] if is_loop else list(jobs[0].metrics)[:_METRICS_OF_A_STUDY]
    )
    points = _points(jobs, keys, names)

    def table(title: str, metrics: Sequence[str]) -> Block:
        return _table(title, points, metrics, labels, with_counts=bool(repeats))

    rivals = [key for key in keys if key not in target_keys(keys)]
    if is_loop and rivals:
        outcome.blocks.append(_best(points, rivals, labels))
    fits = [job for job in jobs if "aic" in job.metrics and job.folder]
    if fits and keys:
        outcome.blocks += ranking_blocks([_as_fit(job, keys, fits) for job in fits])
    if repeats:
        outcome.blocks.append(
            f"Values are means over the {' and '.join(f'{key}s' for key in repeats)},"
            f" with {CONFIDENCE:.0%} intervals."
            " A settling time is the mean of the runs that settled."
        )
    if is_loop:
        outcome.blocks.append(table("", [*HEADLINES, "true_iae"]))
        outcome.blocks.append(table("On the true output", TRUE_HEADLINES))
        outcome.blocks.append(WHY_THEY_DIFFER)
        outcome.figures |= metric_figures("metrics", "As measured", points, HEADLINES, labels)
        outcome.figures |= metric_figures(
            "true_metrics", "On the true output", points, TRUE_HEADLINES, labels
        )
    else:
        outcome.blocks.append(table("", names))
        if names:
            outcome.figures |= metric_figures("metrics", outcome.title, points, names, labels)
    trajectories = trajectory_figure(points, labels)
    if trajectories:
        outcome.figures["trajectories.png"] = trajectories
    units = {name: unit for job in jobs for name, unit in job.state.units.items()}
    for number, (output, unit) in enumerate(units.items(), 1):
        trajectories = trajectory_figure(_points(jobs, keys, names, output), Labels(output, unit))
        if trajectories:
            outcome.figures[f"trajectories_{number}.png"] = trajectories


def _as_fit(job: _Job, keys: list[str], jobs: list[_Job]) -> FittedJob:
    assert job.folder
    label = " ".join(f"{key}={job.state.swept[key]}" for key in keys)
    if sum(other.state.swept == job.state.swept for other in jobs) > 1:  # Two files have one name.
        label += f" (job {job.state.job})"
    return FittedJob(label, job.folder, job.metrics)


def _labels(jobs: list[_Job]) -> Labels:
    """Those of the jobs' plants, as far as they share them."""
    names = {job.state.output_name or "Output" for job in jobs}
    units = {job.state.output_unit or "a.u." for job in jobs}
    name = names.pop() if len(names) == 1 else "Output"
    unit = units.pop() if len(units) == 1 else "each plant's unit"
    return Labels(name, unit, is_joint=all(job.state.units for job in jobs))


def _points(
    jobs: list[_Job], keys: list[str], names: list[str], output: str | None = None
) -> list[Point]:
    """`output` chooses the trajectories of one of several."""
    groups = defaultdict(list)
    for job in jobs:
        groups[tuple(job.state.swept[key] for key in keys)].append(job)
    return [
        _point(dict(zip(keys, values, strict=True)), group, names, output)
        for values, group in groups.items()
    ]


def _point(values: dict[str, str], jobs: list[_Job], names: list[str], output: str | None) -> Point:
    defined = {}
    for name in names:
        of_each_job = np.array([job.value(name) for job in jobs])
        defined[name] = of_each_job[np.isfinite(of_each_job)]
    curves = [job.trajectory(output) for job in jobs]
    trajectories = [curve for curve in curves if curve is not None]
    return Point(
        values=values,
        count=len(jobs),
        means={name: defined_mean(defined[name]) for name in names},
        intervals={name: t_interval(defined[name]) for name in names},
        defined={name: len(defined[name]) for name in names},
        trajectory=np.median(trajectories, axis=0) if trajectories else None,
        levels=partial(_levels_of, jobs[0], output),
        breaks_constraint=any(job.value("constraint_broken") > 0 for job in jobs),
        can_settle=any(np.isfinite(job.value("settled")) for job in jobs),
    )


def _levels_of(job: _Job, output: str | None) -> list[Mark]:
    """Its target and its bounds; none if they cannot be read, as when a table has gone."""
    with suppress(InputError):
        config = read_yaml(Path(f"{job.folder}/config.yaml"), "config")
        horizon_h = config["horizon_h"]
        outputs = list(job.state.units) or [""]
        pair = Pair(output=outputs.index(output or ""))
        target = schedules_of("setpoint", config["setpoint"], outputs, horizon_h)
        keys = dict.fromkeys(ConstraintKeys.model_fields) | config.get("constraints", {})
        constraints = constraints_of(config, ConstraintKeys(**keys), outputs, horizon_h)
        marks = bound_marks(constraints.of_pair(pair), horizon_h)
        own = target.of_output(pair.output)
        return [level_line(own, horizon_h, "Target", BLACK), *marks] if own else marks
    return []


def _table(
    title: str, points: list[Point], metrics: Sequence[str], labels: Labels, with_counts: bool
) -> Block:
    """Only the untitled table goes to the terminal, and only if it is short."""
    header = list(points[0].values)
    if with_counts:
        header.append("Jobs")
    header += map(labels.metric, metrics)
    rows = []
    for point in points:
        row: list[TableCell] = list(point.values.values())
        if with_counts:
            row.append(point.count)
        rows.append(row + [point.cell(metric) for metric in metrics])
    table = Table(title, header, rows)
    return Detail(table) if title or len(rows) > _TERMINAL_ROWS else table


def _best(points: list[Point], rivals: list[str], labels: Labels) -> Table:
    """The best two values of the rival keys, at each target."""
    by_target: dict[str | None, list[Point]] = defaultdict(list)
    for point in points:
        targets = [point.values[key] for key in target_keys(point.values)]
        by_target[", ".join(targets) or None].append(point)
    rows = []
    for target, group in by_target.items():
        defined = [point for point in group if np.isfinite(point.means["true_iae"])]
        ranked = sorted(defined, key=lambda point: point.means["true_iae"])
        row: list[TableCell] = [] if target is None else [target]
        for place in range(2):
            if place < len(ranked):
                point = ranked[place]
                remark = " (breaks a constraint)" if point.breaks_constraint else ""
                row += [point.label(rivals) + remark, point.cell("true_iae")]
            else:
                row += ["", None]
        rows.append(row)
    header = ["Best", labels.metric("true_iae"), "Next", labels.metric("true_iae")]
    if None not in by_target:
        header.insert(0, ", ".join(target_keys(points[0].values)))
    return Table("The least true IAE", header, rows)
