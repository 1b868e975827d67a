"""study=tune: search a controller's settings on some members, and report on others."""

import copy
import math
from dataclasses import replace
from functools import reduce
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from t4exp.analysis.tuning import Candidate, Dimension, Method, measure_batched, search
from t4exp.config.build import MAX_POPULATION, build_controller
from t4exp.config.compose import Config, assign
from t4exp.config.files import flatten
from t4exp.control.base import Controller
from t4exp.control.open_loop import OpenLoop
from t4exp.control.pid import Pid
from t4exp.control.risk import cvar
from t4exp.errors import InputError
from t4exp.output.files import yaml_text
from t4exp.output.outcome import BLUE, GREY, Figure, Line, Outcome, Panel, Table
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import (
    Array,
    Columns,
    Count,
    Indices,
    NonNegative,
    Number,
    Settings,
    ShareBelowOne,
)
from t4exp.simulation.metrics import STEP_METRICS
from t4exp.simulation.population import Population, run_population
from t4exp.simulation.summary import badness, comparable, summarise
from t4exp.studies.base import Job, MetricName, Study
from t4exp.studies.parts.labels import Labels, interval_text, world_text
from t4exp.studies.parts.panels import fan_marks, target_marks

# Scores in order of how bad they are: any real value, then these.
_OVER_CAP, _UNDEFINED, _INVALID = 1e9, 1e12, 1e15
_SHOWN = ("true_iae", "true_time_in_band_pct", "true_overshoot_pct", "iae")
_NOT_TUNED = (
    "study",
    "tracking",
    "population",
    "member",
    "figures",
    "data",
    "threads",
    "log",
    "save_states",
)


class Tune(Study):
    bounds: dict[str, Any]
    default_range: Annotated[Number, Field(gt=1)]
    untuned: list[str]
    metric: MetricName
    statistic: Literal["mean", "cvar"]
    cvar_quantile: ShareBelowOne
    max_overshoot_pct: NonNegative | None
    method: Method
    candidates: Annotated[Count, Field(ge=5, le=1000)]
    generations: Annotated[Count, Field(le=10_000)] | None
    holdout_members: Annotated[Count, Field(le=MAX_POPULATION)]

    def check(self, job: Job) -> None:
        if job.own_controller:
            raise InputError(
                "controller: study=tune searches the keys of a controller's YAML file,"
                " so give it one"
            )
        if self.metric in STEP_METRICS and not job.experiment.uncertainty.course().steps_h:
            raise InputError(f"study.metric={self.metric}: needs a step, as in uncertainty.steps")
        self._dimensions(job)
        if job.options.population * self.candidates > 5 * MAX_POPULATION:
            allowed = f"times study.candidates must be at most {5 * MAX_POPULATION:,}"
            raise InputError(f"population={job.options.population}: {allowed}")

    def best(self, job: Job) -> tuple[Job, Candidate, list[float]]:
        """The job as tuned, its values, and the score of every candidate that was tried."""
        experiment, dimensions = job.experiment, self._dimensions(job)
        trained = _trained_members(job)
        is_slow = getattr(experiment.controller, "rollouts_per_member", 1) > 50
        generations = self.generations or (3 if is_slow else 20)
        scores: list[float] = []

        with job.progress(self.candidates * (generations + 1), "candidate") as bar:

            def score(candidates: list[Candidate]) -> Array:
                scores.extend(found := self._scores(job, dimensions, candidates, trained))
                bar.update(len(candidates))
                return found

            best = search(
                dimensions, score, self.method, self.candidates, generations, experiment.seed
            )
        if min(scores) >= _INVALID:
            raise InputError(f"study.bounds={self.bounds}: no candidate within them is valid")
        if min(scores) >= _OVER_CAP:
            job.warn(f"no candidate has a defined {self.metric} and meets study.max_overshoot_pct")
        return replace(job, config=_with_values(job.settings, best)), best, scores

    def run(self, job: Job) -> Outcome:
        job.warn_if_out_of_reach()
        tuned, best, scores = self.best(job)
        experiment = job.experiment
        dimensions = self._dimensions(job)
        is_random = job.experiment.is_random
        trained = _trained_members(job)
        held_out = len(trained) + np.arange(self.holdout_members if is_random else 1)
        before, after = (run_population(j.experiment, held_out) for j in (job, tuned))
        outcome = self._describe(tuned, dimensions, best, before, after, scores)
        split = f"Trained on members 0 to {trained[-1]}; judged on {held_out[0]} to {held_out[-1]}."
        certain = "Nothing is uncertain, so the held-out member is the plant that was trained on."
        outcome.blocks.insert(0, f"{world_text(experiment)} {split if is_random else certain}")
        return outcome

    def _dimensions(self, job: Job) -> list[Dimension]:
        settings = flatten(job.settings["controller"])
        numeric = [key for key, value in settings.items() if type(value) in (int, float)]
        given = {
            key.removeprefix("controller."): pair for key, pair in flatten(self.bounds).items()
        }
        bounds = given or {
            key: [value / self.default_range, value * self.default_range]
            for key in numeric
            if "." not in key and key not in self.untuned and (value := settings[key]) > 0
        }
        if not bounds:
            raise InputError(
                "study.bounds={}: name keys to search, as in +study.bounds.kp=[0,0.01]"
            )

        dimensions = []
        for key, pair in bounds.items():
            if key not in numeric:
                raise InputError(
                    f"study.bounds.{key}={pair}: the key must be one of {', '.join(numeric)}"
                )
            numbers = isinstance(pair, list) and all(type(x) in (int, float) for x in pair)
            if not (numbers and len(pair) == 2 and -math.inf < pair[0] < pair[1] < math.inf):
                raise InputError(f"study.bounds.{key}={pair}: must be [low, high], with low < high")
            controller: Any = job.experiment.controller
            if isinstance(controller, Settings):
                whole = isinstance(reduce(getattr, key.split("."), controller), int)
            else:
                whole = all(isinstance(x, int) for x in (*pair, settings[key]))
            dimensions.append(Dimension(key, pair[0], pair[1], settings[key], whole))
        return dimensions

    def _scores(
        self, job: Job, dimensions: list[Dimension], candidates: list[Candidate], members: Indices
    ) -> Array:
        experiment, scores = job.experiment, np.full(len(candidates), _INVALID)
        built = {i: c for i, values in enumerate(candidates) if (c := _controller(job, values))}
        shapes_fixed = not any(d.whole or d.key.startswith("estimator.") for d in dimensions)
        if built and shapes_fixed and isinstance(experiment.controller, Pid | OpenLoop):
            metrics = measure_batched(experiment, [candidates[i] for i in built], members)
            scores[list(built)] = self._score(metrics)
        else:
            for index, controller in built.items():
                population = run_population(replace(experiment, controller=controller), members)
                scores[index] = self._score(population.metrics)
        return scores

    def _statistic(self, metrics: Columns, name: str) -> Array:
        values = badness(name, comparable(metrics, name))
        return (
            values.mean(axis=-1) if self.statistic == "mean" else cvar(values, self.cvar_quantile)
        )

    def _score(self, metrics: Columns) -> Array:
        score = self._statistic(metrics, self.metric)
        undefined = np.isnan(comparable(metrics, self.metric)).mean(axis=-1)
        if self.max_overshoot_pct is not None:
            excess = self._statistic(metrics, "true_overshoot_pct") - self.max_overshoot_pct
            score = np.where(np.isfinite(score) & (excess > 0), _OVER_CAP + excess, score)
        return np.where(np.isfinite(score), score, _UNDEFINED * (1 + undefined))

    def _describe(
        self,
        tuned: Job,
        dimensions: list[Dimension],
        best: Candidate,
        before: Population,
        after: Population,
        scores: list[float],
    ) -> Outcome:
        experiment, labels = tuned.experiment, Labels.of(tuned.experiment)
        start, end = (abs(float(self._statistic(p.metrics, self.metric))) for p in (before, after))
        objective = f"{self.statistic} of {self.metric}"
        values = [[f"controller.{d.key}", d.low, d.high, d.start, best[d.key]] for d in dimensions]
        rows = [
            [labels.metric(name), *(interval_text(p.metrics[name]) for p in (before, after))]
            for name in _SHOWN
        ]
        rows.append([f"Objective: {objective}", f"{start:.4g}", f"{end:.4g}"])
        blocks: list[Any] = [
            Table("", ["Key", "Low", "High", "Start", "Tuned"], values),
            Table("On the held-out members", ["", "Start", "Tuned"], rows),
        ]
        if (cap := self.max_overshoot_pct) is not None:
            overshoot = self._statistic(after.metrics, "true_overshoot_pct")
            verdict = "within" if overshoot <= cap else "above"
            blocks.append(
                f"The held-out {self.statistic} of true overshoot is {verdict} the {cap:g}% cap."
            )
        blocks.append("To run it as tuned, pass the path of tuned.yaml as the first argument.")

        so_far = np.minimum.accumulate(scores)
        history = Line(
            1 + np.arange(len(scores)),
            np.where(so_far < _OVER_CAP, abs(so_far), np.nan),
            style="steps",
        )
        fans = [*fan_marks(before.kept, GREY, "Start"), *fan_marks(after.kept, BLUE, "Tuned")]
        panels = [
            Panel("Best so far, in training", objective, [history], "Candidates tried"),
            Panel("Held-out true output", labels.output, [*target_marks(experiment), *fans]),
        ]
        saved = {key: value for key, value in tuned.settings.items() if key not in _NOT_TUNED}
        saved["controller"] = saved["controller"] | {"name": f"{experiment.controller_name}_tuned"}
        metrics = {f"controller.{key}": value for key, value in best.items()}
        metrics |= {"objective": end, "start_objective": start} | summarise(after.metrics)
        title = f"Tuning {experiment.controller_name} at target {experiment.schedule}"
        figures = {"tuning.png": Figure(title, panels)}
        headlines = {name: metrics[f"{name}_mean"] for name in VIEW_METRICS}
        headlines |= {
            key: x
            for key, x in metrics.items()
            if key.startswith("controller.") or "objective" in key
        }
        return Outcome(
            title, metrics, blocks, figures, {"tuned.yaml": yaml_text(saved)}, headlines=headlines
        )


def _trained_members(job: Job) -> Indices:
    return np.arange(job.options.population if job.experiment.is_random else 1)


def _with_values(config: Config, values: Candidate) -> Config:
    controller = copy.deepcopy(config["controller"])
    for key, value in values.items():
        assign(controller, key, value)
    return config | {"controller": controller}


def _controller(job: Job, values: Candidate) -> Controller | None:
    """The controller with these values, or None if it refuses them."""
    config, current = _with_values(job.settings, values), job.experiment.controller
    if isinstance(current, OpenLoop) and not job.experiment.actuator.allows(values["amplitude"]):
        return None
    try:
        if isinstance(current, Settings):  # Much quicker than through Hydra.
            fields = type(current).model_fields
            return type(current)(**{k: v for k, v in config["controller"].items() if k in fields})
        return build_controller(config)
    except ValueError:
        return None
