"""A study declared in YAML: named cases, a table, figures, published numbers and claims."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.analysis.extras import EXTRAS, extra_metrics
from t4exp.analysis.metrics import METRICS
from t4exp.analysis.summary import mean_interval
from t4exp.config.compose import default_config
from t4exp.config.files import flatten
from t4exp.experiment import Experiment
from t4exp.output.outcome import (
    BLUE,
    Bars,
    Figure,
    Line,
    Mark,
    Outcome,
    Panel,
    Table,
    colour,
)
from t4exp.population import Population, in_threads, run_population
from t4exp.result import result_of
from t4exp.settings import Columns, Settings, require_known
from t4exp.studies.base import Job, Study
from t4exp.studies.claims import Claim, Published, Values, claims_table, judge, published_table
from t4exp.studies.labels import metric_label, metric_title
from t4exp.studies.panels import (
    AMPLITUDE_LABEL,
    T4_LABEL,
    delivered_field,
    run_panels,
    target_marks,
)

Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]

# Panels over time: title, axis label and column of samples.csv.
_SERIES = {
    "true_output": ("True output", T4_LABEL, ""),
    "measured": ("Measured output", T4_LABEL, "t4_measured"),
    "command": ("PID command", "Command (a.u.)", "command"),
    "amplitude": ("Amplitude", AMPLITUDE_LABEL, "amplitude"),
    "field": ("Delivered field", "Field (a.u.)", "amplitude"),
    "cost": ("Predicted window cost", "Cost (a.u.² min)", "cost"),
}
_NUMBERS = (*METRICS, *(name for name in EXTRAS if not name.startswith("t4_")))


class Case(Settings):
    label: str
    set: list[str]


class CaseFigure(Settings):
    panels: list[str]  # from _SERIES, a metric, or "run" for the panels of a single run
    cases: list[str] | None = None
    title: str | None = None
    show_target: bool = True


class Cases(Study):
    title: str
    cases: Annotated[dict[Name, Case], Field(min_length=1, max_length=200)]
    notes: str = ""
    common: list[str] = []
    table: list[str] = ["iae", "true_iae", "true_time_in_band_pct", "true_overshoot_pct"]
    figures: dict[Name, CaseFigure] = {}
    published: list[Published] = []
    claims: list[Claim] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_known("table", self.table, _NUMBERS)
        for name, figure in self.figures.items():
            require_known(f"figures.{name}.panels", figure.panels, ("run", *_SERIES, *_NUMBERS))
            require_known(f"figures.{name}.cases", figure.cases or [], self.cases)
        return self

    def check(self, job: Job) -> None:
        for variant in self._jobs(job).values():
            _ = variant.experiment
        self._verdicts(dict.fromkeys(self.cases, dict.fromkeys([*METRICS, *EXTRAS], np.ones(1))))

    def run(self, job: Job) -> Outcome:
        jobs, runs = self._jobs(job), {}
        _warn_of_lost_settings(job, list(jobs.values()))
        experiments = {name: variant.experiment for name, variant in jobs.items()}
        # A population has threads of its own.
        threads = job.experiment.threads if all(len(j.members) == 1 for j in jobs.values()) else 1
        results = in_threads(
            lambda j: run_population(j.experiment, j.members), [*jobs.values()], threads
        )
        with job.progress(len(jobs), "case") as bar:
            for name, result in zip(jobs, results, strict=True):
                runs[name] = result
                bar.update()
        values = {
            n: run.metrics | extra_metrics(experiments[n], run.kept) for n, run in runs.items()
        }

        outcome = Outcome(self.title, blocks=[self.notes] if self.notes else [])
        means = {m: np.array([values[n][m].mean() for n in runs]) for m in _NUMBERS}
        outcome.metrics = {f"{n}.{m}": means[m][i] for i, n in enumerate(runs) for m in _NUMBERS}
        rows = [
            [f"{case.label} ({n})", len(runs[n].members), *(means[m][i] for m in self.table)]
            for i, (n, case) in enumerate(self.cases.items())
        ]
        header = ["Case", "Members", *map(metric_label, self.table)]
        outcome.blocks += [Table("", header, rows), *self._verdicts(values)]
        outcome.files["cases.csv"] = {"case": np.array(list(runs))} | means
        for name, run in runs.items():
            if len(run.members) == 1:
                outcome.files[f"samples_{name}.csv"] = result_of(experiments[name], run).samples
        for name, figure in self.figures.items():
            shown = {n: (experiments[n], runs[n], values[n]) for n in figure.cases or runs}
            panels = [p for kind in figure.panels for p in self._panels(kind, shown, figure)]
            outcome.figures[f"{name}.png"] = Figure(figure.title or self.title, panels)
        return outcome

    def _jobs(self, job: Job) -> dict[str, Job]:
        base, size = job.variant(["member=null", *self.common]), job.options.population
        if size > 1 and base.options.population > 1:
            base = base.variant([f"population={size}"])
        return {name: base.variant(case.set) for name, case in self.cases.items()}

    def _verdicts(self, values: Values) -> list[Table]:
        tables = [published_table(self.published, values)] if self.published else []
        rows = [judge(claim, values) for claim in self.claims]
        return [*tables, claims_table(rows)] if rows else tables

    def _panels(
        self,
        kind: str,
        shown: dict[str, tuple[Experiment, Population, Columns]],
        figure: CaseFigure,
    ) -> list[Panel]:
        experiment, run, _ = next(iter(shown.values()))
        labels = [self.cases[name].label for name in shown]
        if kind == "run":
            first = run_population(experiment, run.members[:1]) if len(run.members) > 1 else run
            result = result_of(experiment, first)
            return run_panels(experiment, result.samples, result.trajectory, int(run.members[0]))
        if kind not in _SERIES:
            found = [values[kind] for _, _, values in shown.values()]
            bars = Bars(
                labels, [v.mean() for v in found], "", BLUE, list(map(mean_interval, found))
            )
            return [Panel(metric_title(kind), "", [bars], metric_label(kind))]

        title, axis, _ = _SERIES[kind]
        marks: list[Mark] = []
        if figure.show_target and axis == T4_LABEL:
            schedules = {e.schedule: e for e, _, _ in shown.values()}
            lines = [target_marks(e)[0] for e in schedules.values()]
            marks += target_marks(experiment) if len(schedules) == 1 else lines
        for index, (label, (experiment, run, _)) in enumerate(
            zip(labels, shown.values(), strict=True)
        ):
            marks += _curve(kind, experiment, run, label, colour(index))
        many = any(len(run.members) > 1 for _, run, _ in shown.values())
        return [Panel(title + ", median" * many, axis, marks, log_y=kind == "cost")]


def _warn_of_lost_settings(job: Job, cases: list[Job]) -> None:
    defaults, used = flatten(default_config()), [flatten(case.config) for case in cases]
    for key, value in flatten(job.config).items():
        chosen = value != defaults.get(key) and not key.startswith(("study.", "code_dirs"))
        if chosen and all(case.get(key) != value for case in used):
            setting = f"{key.removesuffix('.name')}={value}"
            job.warn(f"{setting} has no effect where a study sets its own, in study.common")
            return


def _curve(
    kind: str, experiment: Experiment, run: Population, label: str, shade: str
) -> list[Line]:
    trace, column = run.kept, _SERIES[kind][2]
    if kind == "true_output":
        return [Line(trace.times_h, np.median(trace.t4_true, axis=0), label, shade)]
    if column not in trace.samples:
        return []
    times_h, values = trace.sample_times_h, np.median(trace.samples[column], axis=0)
    if kind == "field":
        field = delivered_field(experiment, times_h, values, int(run.members[0]))
        return [Line(field.x, field.high, label, shade, "steps")]
    return [
        Line(times_h, values, label, shade, "linked" if kind in ("measured", "cost") else "steps")
    ]
