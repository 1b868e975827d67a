"""A study declared in YAML: named cases, a table, figures, published numbers and claims."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.analysis.breaches import breach_caution_of_all
from t4exp.analysis.extras import EXTRAS, extra_metrics
from t4exp.config.build import scaled
from t4exp.config.compose import GIVEN, default_config
from t4exp.config.overrides import TUNED_ON, flatten, literal
from t4exp.config.scaling import PRESETS
from t4exp.output.outcome import Figure, Outcome, Table, TableCell
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import Settings, require_known
from t4exp.simulation.loop import counting_runs
from t4exp.simulation.metrics import METRICS, STEP_METRICS
from t4exp.simulation.population import Population, as_columns, in_threads, run_population
from t4exp.simulation.result import named, tables_of
from t4exp.studies.base import Job, Study, require_distinct, shared_params
from t4exp.studies.parts.case_panels import SERIES, CaseFigure, CaseResult, case_panels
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
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.tuned_on import tuning_caution
from t4exp.studies.tune import Tune

Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


_NUMBERS = (*METRICS, *STEP_METRICS, *(name for name in EXTRAS if not name.startswith("output_")))


class Case(Settings):
    """One variant of the study's configuration. `set` holds its overrides."""

    label: str
    set: list[str]
    tune: list[str] | None = None  # run study=tune with these overrides first, and take its values


class Cases(Study):
    """Runs each case, and judges claims about them. docs/studies.md shows such a file."""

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
            require_known(f"figures.{name}.panels", figure.panels, ("run", *SERIES, *_NUMBERS))
            require_known(f"figures.{name}.cases", figure.cases or [], self.cases)
        return self

    @property
    def needs_thyroid(self) -> bool:
        return self.thyroid_only

    def check(self, job: Job) -> None:
        require_distinct("study.cases", self.cases)
        require_distinct("study.figures", self.figures)
        for variant in self._jobs(job).values():
            variant.check_experiment()
        # Try every formula on made-up results, so that a mistake in one shows before the runs.
        ones = dict.fromkeys([*_NUMBERS, *EXTRAS], np.ones(1))
        ones |= named(job.experiment.plant, ones)
        self._verdicts(Results(dict.fromkeys(self.cases, ones)))

    def file_names(self, job: Job) -> list[str]:
        return ["cases.csv"]

    def run(self, job: Job) -> Outcome:
        jobs = self._jobs(job)
        _warn_of_lost_settings(job, list(jobs.values()))
        tunings = {}
        for name, case in self.cases.items():
            if case.tune is not None:
                overrides = _tuned_overrides(jobs[name], case.tune)
                jobs[name] = jobs[name].variant(overrides)
                tunings[name] = overrides[:-1]
        results = self._run_cases(job, jobs)

        outcome = Outcome(self.title, blocks=[self.notes] if self.notes else [])
        outcome.params = shared_params([case.params for case in jobs.values()], job)
        runs = [(own.label, own.experiment, own.population.metrics) for own in results.values()]
        cautions = [breach_caution_of_all(runs)]
        cautions += [tuning_caution(case, case.members) for case in jobs.values()]
        outcome.caution = " ".join(filter(None, dict.fromkeys(cautions)))
        self._add_means(outcome, results, Labels.of(job.experiment))
        if tunings:
            rows = [[self.cases[name].label, " ".join(tuned)] for name, tuned in tunings.items()]
            outcome.blocks.append(Table("As tuned", ["Case", "Settings"], rows))

        values = {name: result.values for name, result in results.items()}
        drawn = [
            name
            for name, variant in jobs.items()
            if variant.experiment.is_random and variant.options.member is None
        ]
        outcome.blocks += self._verdicts(Results(values, drawn))

        for name, result in results.items():
            if len(result.population.members) == 1:
                tables = tables_of(result.experiment, result.population)
                outcome.files[f"samples_{name}.csv"] = tables.samples
        for name, figure in self.figures.items():
            shown = [results[case] for case in dict.fromkeys(figure.cases or results)]
            title = figure.title or self.title
            outcome.figures[f"{name}.png"] = Figure(title, case_panels(figure, shown))
        return outcome

    def _jobs(self, job: Job) -> dict[str, Job]:
        """A job for each case. The user's population replaces the study's, where it has one."""
        base = job.variant(["member=null", *self.common])
        if job.options.population > 1 and base.options.population > 1:
            base = base.variant([f"population={job.options.population}"])
        return {name: base.variant(case.set) for name, case in self.cases.items()}

    def _run_cases(self, job: Job, jobs: dict[str, Job]) -> dict[str, CaseResult]:
        for variant in jobs.values():
            variant.check_experiment()  # here, since Hydra cannot build in several threads
        are_single_runs = all(len(variant.members) == 1 for variant in jobs.values())
        threads = job.experiment.threads if are_single_runs else 1  # A population has its own.

        def run_case(variant: Job) -> Population:
            return run_population(variant.experiment, variant.members)

        results = {}
        no_step = dict.fromkeys(STEP_METRICS, np.array([np.nan]))
        populations = in_threads(run_case, list(jobs.values()), threads)
        with counting_runs(sum(len(variant.members) for variant in jobs.values())):
            for name, population in zip(jobs, populations, strict=True):
                experiment = jobs[name].experiment
                values = (
                    no_step
                    | population.metrics
                    | extra_metrics(experiment, population.kept.one_loop)
                )
                results[name] = CaseResult(self.cases[name].label, experiment, population, values)
        return results

    def _add_means(self, outcome: Outcome, results: dict[str, CaseResult], labels: Labels) -> None:
        """Each case's means, as metrics, as a table and as cases.csv."""
        shown_rows: list[Sequence[TableCell]] = []
        file_rows = []
        for name, result in results.items():
            means = {metric: result.values[metric].mean() for metric in _NUMBERS}
            outcome.metrics |= {f"{name}.{metric}": mean for metric, mean in means.items()}
            if len(results) == 1:
                outcome.headlines = {metric: means[metric] for metric in VIEW_METRICS}
            else:
                outcome.headlines |= {f"{name}.{metric}": means[metric] for metric in self.table}
            members = len(result.population.members)
            shown_rows.append([result.label, members, *(means[metric] for metric in self.table)])
            file_rows.append({"case": name} | means)
        header = ["Case", "Members", *map(labels.metric, self.table)]
        outcome.blocks.append(Table("", header, shown_rows))
        outcome.files["cases.csv"] = as_columns(file_rows)

    def _verdicts(self, results: Results) -> list[Table]:
        tables = [published_table(self.published, results)] if self.published else []
        tables += verdict_table(CLAIMS, [judge(claim, results) for claim in self.claims])
        tables += verdict_table(FINDINGS, [judge(finding, results) for finding in self.findings])
        return tables


def _tuned_overrides(case: Job, overrides: list[str]) -> list[str]:
    """Those of the best values, and at last one that records what they were tuned on."""
    training = case.variant(["study=tune", *overrides])
    assert isinstance(training.study, Tune)
    training.check()
    found = training.study.search(training)
    if found.shortfall:
        case.warn(found.shortfall)
    records = found.tuned.settings["controller"][TUNED_ON]
    records[-1].pop("actuator", None)  # The case takes those values too, though rounded.
    values = [f"{key}={value:.4g}" for key, value in found.best.items()]
    return [*values, f"++controller.{TUNED_ON}={literal(records)}"]


def _warn_of_lost_settings(job: Job, cases: list[Job]) -> None:
    """Warn of the first setting of the user's that every case overrules."""
    defaults = flatten(default_config())
    shown = flatten(scaled(default_config()))
    used = [flatten(case.config) for case in cases]
    for key, value in flatten(job.config).items():
        is_default = value in (defaults.get(key), shown.get(key))
        if is_default or key.startswith(("study.", "code_dirs", GIVEN)) or PRESETS in key:
            continue
        if all(case.get(key) != value for case in used):
            setting = f"{key.removesuffix('.name')}={value}"
            job.warn(f"{setting} has no effect where a study sets its own, in study.common")
            return
