"""A study declared in YAML: named cases, a table, figures, published numbers and claims."""

from dataclasses import replace
from itertools import cycle
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.analysis.extras import EXTRAS, extra_metrics
from t4exp.config.compose import GIVEN, default_config
from t4exp.config.files import flatten
from t4exp.output.outcome import BLUE, Bars, Figure, Line, Mark, Outcome, Panel, Table, colour
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import Columns, Settings, require_known
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import METRICS, STEP_METRICS
from t4exp.simulation.population import Population, in_threads, run_population
from t4exp.simulation.result import named, tables_of
from t4exp.simulation.summary import defined_mean, mean_interval
from t4exp.studies.base import Job, Study, require_distinct
from t4exp.studies.parts.claims import (
    CLAIMS,
    FINDINGS,
    Claim,
    Published,
    judge,
    published_table,
    verdict_table,
)
from t4exp.studies.parts.formulas import Results
from t4exp.studies.parts.labels import Labels, metric_title
from t4exp.studies.parts.panels import delivered_field, run_panels, target_marks
from t4exp.studies.tune import Tune

Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]

# Panels over time: title, axis label and column of the samples.
_SERIES = {
    "true_output": ("True output", "{output}", ""),
    "difference": ("True output, less that of the last case", "Difference ({unit})", ""),
    "measured": ("Measured output", "{output}", "output_measured"),
    "command": ("PID command", "Command (a.u.)", "command"),
    "amplitude": ("Amplitude", "{amplitude}", "amplitude"),
    "field": ("Delivered field", "Field (a.u.)", "amplitude"),
    "cost": ("Predicted window cost", "Cost ({unit}² min)", "cost"),
    "ki": ("Integral gain", "Ki", "ki"),
}
_NUMBERS = (*METRICS, *STEP_METRICS, *(name for name in EXTRAS if not name.startswith("output_")))
_OVERLAID: tuple[Any, ...] = ("ringed", "dots", "dashed")


class Case(Settings):
    label: str
    set: list[str]
    tune: list[str] | None = None  # run study=tune with these overrides first, and take its values


class CaseFigure(Settings):
    panels: list[str]  # from _SERIES, a metric, or "run" for the panels of a single run
    cases: list[str] | None = None
    title: str | None = None
    show_target: bool = True
    coincide: bool = False  # the curves lie on each other, so each gets its own kind of mark


class Cases(Study):
    title: str
    cases: Annotated[dict[Name, Case], Field(min_length=1, max_length=200)]
    notes: str = ""
    common: list[str] = []
    table: list[str] = ["iae", "true_iae", "true_time_in_band_pct", "true_overshoot_pct"]
    figures: dict[Name, CaseFigure] = {}
    published: list[Published] = []
    claims: list[Claim] = []
    findings: list[Claim] = []  # statements that are not the paper's
    thyroid_only: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_known("table", self.table, _NUMBERS)
        for name, figure in self.figures.items():
            require_known(f"figures.{name}.panels", figure.panels, ("run", *_SERIES, *_NUMBERS))
            require_known(f"figures.{name}.cases", figure.cases or [], self.cases)
        return self

    def needs_thyroid(self, job: Job) -> bool:
        return self.thyroid_only

    def check(self, job: Job) -> None:
        require_distinct("study.cases", self.cases)
        require_distinct("study.figures", self.figures)
        for variant in self._jobs(job).values():
            _ = variant.experiment
        ones = dict.fromkeys([*_NUMBERS, *EXTRAS], np.ones(1))
        self._verdicts(Results(dict.fromkeys(self.cases, ones | named(job.experiment.plant, ones))))

    def run(self, job: Job) -> Outcome:
        jobs, runs = self._jobs(job), {}
        _warn_of_lost_settings(job, list(jobs.values()))
        tunings = {
            n: _tuning(jobs[n], case.tune)
            for n, case in self.cases.items()
            if case.tune is not None
        }
        jobs |= {name: jobs[name].variant(found) for name, found in tunings.items()}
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
        no_step = dict.fromkeys(STEP_METRICS, np.array([np.nan]))
        values = {
            n: no_step | run.metrics | extra_metrics(experiments[n], run.kept)
            for n, run in runs.items()
        }

        outcome = Outcome(self.title, blocks=[self.notes] if self.notes else [])
        labels = Labels.of(job.experiment)
        means = {m: np.array([values[n][m].mean() for n in runs]) for m in _NUMBERS}
        outcome.metrics = {f"{n}.{m}": means[m][i] for i, n in enumerate(runs) for m in _NUMBERS}
        outcome.headlines = {m: means[m][0] for m in VIEW_METRICS if len(runs) == 1}
        rows = [
            [case.label, len(runs[n].members), *(means[m][i] for m in self.table)]
            for i, (n, case) in enumerate(self.cases.items())
        ]
        outcome.blocks.append(Table("", ["Case", "Members", *map(labels.metric, self.table)], rows))
        tuned = [[self.cases[name].label, " ".join(found)] for name, found in tunings.items()]
        outcome.blocks += [Table("As tuned", ["Case", "Settings"], tuned)] * bool(tuned)
        drawn = [
            name
            for name, variant in jobs.items()
            if variant.experiment.is_random and variant.options.member is None
        ]
        outcome.blocks += self._verdicts(Results(values, drawn))
        outcome.files["cases.csv"] = {"case": np.array(list(runs))} | means
        for name, run in runs.items():
            if len(run.members) == 1:
                outcome.files[f"samples_{name}.csv"] = tables_of(experiments[name], run).samples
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

    def _verdicts(self, results: Results) -> list[Table]:
        tables = [published_table(self.published, results)] if self.published else []
        for title, claims in ((CLAIMS, self.claims), (FINDINGS, self.findings)):
            tables += verdict_table(title, [judge(claim, results) for claim in claims])
        return tables

    def _panels(
        self,
        kind: str,
        shown: dict[str, tuple[Experiment, Population, Columns]],
        figure: CaseFigure,
    ) -> list[Panel]:
        experiment, run, _ = next(iter(shown.values()))
        names, labels = [self.cases[name].label for name in shown], Labels.of(experiment)
        if kind == "run":
            first = run_population(experiment, run.members[:1]) if len(run.members) > 1 else run
            return run_panels(experiment, first.kept, int(run.members[0]))
        if kind not in _SERIES:
            found = [values[kind] for _, _, values in shown.values()]
            bars = Bars(names, [*map(defined_mean, found)], "", BLUE, [*map(mean_interval, found)])
            return [Panel(metric_title(kind), "", [bars], labels.metric(kind))]

        title, axis, _ = _SERIES[kind]
        marks: list[Mark] = []
        if figure.show_target and axis == "{output}":
            schedules = {e.schedule: e for e, _, _ in shown.values()}
            targets = [target_marks(e)[0] for e in schedules.values()]
            marks += target_marks(experiment) if len(schedules) == 1 else targets
        lines = [
            replace(line, label=name, colour=colour(index))
            for index, (name, (experiment, run, _)) in enumerate(
                zip(names, shown.values(), strict=True)
            )
            for line in _curve(kind, experiment, run)
        ]
        if kind == "difference":
            last: Any = lines.pop()
            lines = [
                replace(line, y=line.y - np.interp(np.asarray(line.x), last.x, last.y))
                for line in lines
            ]
        if figure.coincide:
            styles: Any = _OVERLAID if _SERIES[kind][2] else ("solid", "dashed")
            lines = [replace(line, style=style) for line, style in zip(lines, cycle(styles))]
        many = any(len(run.members) > 1 for _, run, _ in shown.values())
        axis = axis.format(output=labels.output, unit=labels.unit, amplitude=labels.amplitude)
        return [Panel(title + ", median" * many, axis, [*marks, *lines], log_y=kind == "cost")]


def _tuning(case: Job, overrides: list[str]) -> list[str]:
    training = case.variant(["study=tune", *overrides])
    assert isinstance(training.study, Tune)
    training.check()
    return [
        f"controller.{key}={value:.4g}" for key, value in training.study.best(training)[1].items()
    ]


def _warn_of_lost_settings(job: Job, cases: list[Job]) -> None:
    defaults, used = flatten(default_config()), [flatten(case.config) for case in cases]
    for key, value in flatten(job.config).items():
        chosen = value != defaults.get(key) and not key.startswith(("study.", "code_dirs", GIVEN))
        if chosen and all(case.get(key) != value for case in used):
            setting = f"{key.removesuffix('.name')}={value}"
            job.warn(f"{setting} has no effect where a study sets its own, in study.common")
            return


def _curve(kind: str, experiment: Experiment, run: Population) -> list[Line]:
    trace, column = run.kept, _SERIES[kind][2]
    if not column:
        return [Line(trace.times_h, np.median(trace.output, axis=0))]
    if column not in trace.samples:
        return []
    times_h, values = trace.sample_times_h, np.median(trace.samples[column], axis=0)
    if kind == "field":
        field = delivered_field(experiment, times_h, values, int(run.members[0]))
        return [Line(field.x, field.high, style="steps")]
    return [Line(times_h, values, style="linked" if kind in ("measured", "cost") else "steps")]
