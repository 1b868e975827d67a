"""study=tune: search a controller's settings on some members, and report on others."""

import copy
import math
import operator
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.analysis.tuning import Candidate, Dimension, Method, measure_batched, search
from t4exp.config.build import MAX_POPULATION, build_controller
from t4exp.config.compose import assign
from t4exp.config.overrides import Config, flatten
from t4exp.control.base import Controller
from t4exp.control.open_loop import OpenLoop
from t4exp.control.pid import Pid
from t4exp.control.risk import cvar
from t4exp.errors import InputError
from t4exp.output.files import yaml_text
from t4exp.output.outcome import BLUE, GREY, Block, Figure, Line, Outcome, Panel, Table
from t4exp.output.tracking import VIEW_METRICS
from t4exp.progress import stage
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
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import counting_runs
from t4exp.simulation.metrics import STEP_METRICS
from t4exp.simulation.population import Population, run_population
from t4exp.simulation.summary import badness, comparable, summarise
from t4exp.studies.base import Job, MetricName, Study
from t4exp.studies.parts.labels import Labels, interval_text, world_text
from t4exp.studies.parts.panels import fan_marks, target_marks

# Scores in order of how bad they are: any real value, then these.
_OVER_CAP = 1e250  # its overshoot passes the cap
_UNDEFINED = 1e280  # the metric has no value for some member
_INVALID = 1e290  # the controller refuses these settings

_MAX_RUNS = 5 * MAX_POPULATION  # in one generation
_SLOW_ROLLOUTS = 50  # for each member and window; a controller with an estimator has more
_GENERATIONS = 20
_GENERATIONS_IF_SLOW = 3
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


class Search(NamedTuple):
    """What a search found."""

    best: Candidate
    scores: list[float]  # of every candidate, in the order in which they were tried


class Tune(Study):
    """Searches the controller's keys. conf/study/tune.yaml explains this study's own."""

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
        if job.options.population * self.candidates > _MAX_RUNS:
            raise InputError(
                f"population={job.options.population}:"
                f" times study.candidates must be at most {_MAX_RUNS:,}"
            )

    def search(self, job: Job) -> Search:
        """Return the best settings on the training members."""
        dimensions = self._dimensions(job)
        members = _training_members(job)
        is_slow = getattr(job.experiment.controller, "rollouts_per_member", 1) > _SLOW_ROLLOUTS
        generations = self.generations or (_GENERATIONS_IF_SLOW if is_slow else _GENERATIONS)
        all_scores: list[float] = []

        def score(candidates: list[Candidate]) -> Array:
            scores = self._scores(job, dimensions, candidates, members)
            all_scores.extend(scores)
            return scores

        seed = job.experiment.seed
        with stage("tuning"), counting_runs(self.candidates * (generations + 1) * len(members)):
            best = search(dimensions, score, self.method, self.candidates, generations, seed)

        if min(all_scores) >= _INVALID:
            raise InputError(f"study.bounds={self.bounds}: no candidate within them is valid")
        if min(all_scores) >= _OVER_CAP:
            job.warn(f"no candidate has a defined {self.metric} and meets study.max_overshoot_pct")
        return Search(best, all_scores)

    def file_names(self, job: Job) -> list[str]:
        return ["tuned.yaml"]

    def run(self, job: Job) -> Outcome:
        job.warn_if_out_of_reach()
        best, scores = self.search(job)
        tuned = replace(job, config=_with_values(job.settings, best))
        trained = _training_members(job)
        held_out = len(trained) + np.arange(self.holdout_members if job.experiment.is_random else 1)
        with stage("hold-out"), counting_runs(2 * len(held_out)):
            before = run_population(job.experiment, held_out)
            after = run_population(tuned.experiment, held_out)

        metrics = {f"controller.{key}": value for key, value in best.items()}
        metrics["objective"] = self._objective(after)
        metrics["start_objective"] = self._objective(before)
        summary = summarise(after.metrics)
        headlines = {name: summary[f"{name}_mean"] for name in VIEW_METRICS} | metrics

        experiment = tuned.experiment
        title = f"Tuning {experiment.controller_name} at target {experiment.schedule}"
        return Outcome(
            title,
            metrics | summary,
            blocks=[
                _split_text(experiment, trained, held_out),
                *self._tables(job, best, before, after),
            ],
            figures={"tuning.png": Figure(title, self._panels(experiment, scores, before, after))},
            files={"tuned.yaml": _tuned_yaml(tuned)},
            headlines=headlines,
        )

    def _dimensions(self, job: Job) -> list[Dimension]:
        settings = flatten(job.settings["controller"])
        numbers = {key: value for key, value in settings.items() if _is_number(value)}
        given = flatten(self.bounds)
        bounds = {key.removeprefix("controller."): pair for key, pair in given.items()}
        bounds = bounds or self._default_bounds(numbers)
        if not bounds:
            raise InputError(
                "study.bounds={}: name keys to search, as in +study.bounds.kp=[0,0.01]"
            )

        dimensions = []
        for key, pair in bounds.items():
            if key not in numbers:
                raise InputError(
                    f"study.bounds.{key}={pair}: the key must be one of {', '.join(numbers)}"
                )
            if not _is_range(pair):
                raise InputError(f"study.bounds.{key}={pair}: must be [low, high], with low < high")
            low, high = pair
            controller = job.experiment.controller
            if isinstance(controller, Settings):
                whole = isinstance(operator.attrgetter(key)(controller), int)
            else:
                whole = all(isinstance(value, int) for value in (low, high, numbers[key]))
            dimensions.append(Dimension(key, low, high, numbers[key], whole))
        return dimensions

    def _default_bounds(self, numbers: dict[str, float]) -> dict[str, list[float]]:
        return {
            key: [value / self.default_range, value * self.default_range]
            for key, value in numbers.items()
            if "." not in key and key not in self.untuned and value > 0
        }

    def _scores(
        self, job: Job, dimensions: list[Dimension], candidates: list[Candidate], members: Indices
    ) -> Array:
        experiment = job.experiment
        scores = np.full(len(candidates), _INVALID)
        controllers = [_controller(job, candidate) for candidate in candidates]
        valid = {index: controller for index, controller in enumerate(controllers) if controller}
        if valid and _can_batch(experiment.controller, dimensions):
            metrics = measure_batched(experiment, [candidates[index] for index in valid], members)
            scores[list(valid)] = self._score(metrics)
            return scores
        for index, controller in valid.items():
            population = run_population(replace(experiment, controller=controller), members)
            scores[index] = self._score(population.metrics)
        return scores

    def _statistic(self, metrics: Columns, name: str) -> Array:
        """Over the members, which lie along the last axis. More is worse."""
        values = badness(name, comparable(metrics, name))
        if self.statistic == "mean":
            return values.mean(axis=-1)
        return cvar(values, self.cvar_quantile)

    def _score(self, metrics: Columns) -> Array:
        score = self._statistic(metrics, self.metric)
        if self.max_overshoot_pct is not None:
            excess = self._statistic(metrics, "true_overshoot_pct") - self.max_overshoot_pct
            score = np.where(np.isfinite(score) & (excess > 0), _OVER_CAP * (1 + excess), score)
        undefined_share = np.isnan(comparable(metrics, self.metric)).mean(axis=-1)
        return np.where(np.isfinite(score), score, _UNDEFINED * (1 + undefined_share))

    def _objective(self, population: Population) -> float:
        return abs(float(self._statistic(population.metrics, self.metric)))

    @property
    def _objective_name(self) -> str:
        return f"{self.statistic} of {self.metric}"

    def _tables(
        self, job: Job, best: Candidate, before: Population, after: Population
    ) -> list[Block]:
        settings = [
            (
                f"controller.{searched.key}",
                searched.low,
                searched.high,
                searched.start,
                best[searched.key],
            )
            for searched in self._dimensions(job)
        ]
        labels = Labels.of(job.experiment)
        results = []
        for name in _SHOWN:
            cells = [interval_text(population.metrics[name]) for population in (before, after)]
            results.append([labels.metric(name), *cells])
        cells = [f"{self._objective(population):.4g}" for population in (before, after)]
        results.append([f"Objective: {self._objective_name}", *cells])

        blocks: list[Block] = [
            Table("", ["Key", "Low", "High", "Start", "Tuned"], settings),
            Table("On the held-out members", ["", "Start", "Tuned"], results),
        ]
        cap = self.max_overshoot_pct
        if cap is not None:
            overshoot = self._statistic(after.metrics, "true_overshoot_pct")
            verdict = "within" if overshoot <= cap else "above"
            blocks.append(
                f"The held-out {self.statistic} of true overshoot is {verdict} the {cap:g}% cap."
            )
        blocks.append("To run it as tuned, pass the path of tuned.yaml as the first argument.")
        return blocks

    def _panels(
        self, experiment: Experiment, scores: list[float], before: Population, after: Population
    ) -> list[Panel]:
        best_so_far = np.minimum.accumulate(scores)
        shown = np.where(best_so_far < _OVER_CAP, abs(best_so_far), np.nan)
        history = Line(1 + np.arange(len(scores)), shown, style="steps")
        tracking = [
            *target_marks(experiment),
            *fan_marks(before.kept, GREY, "Start"),
            *fan_marks(after.kept, BLUE, "Tuned"),
        ]
        return [
            Panel("Best so far, in training", self._objective_name, [history], "Candidates tried"),
            Panel("Held-out true output", Labels.of(experiment).output, tracking),
        ]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_range(pair: object) -> bool:
    if not isinstance(pair, list) or len(pair) != 2 or not all(map(_is_number, pair)):
        return False
    low, high = pair
    return -math.inf < low < high < math.inf


def _can_batch(controller: Controller, dimensions: list[Dimension]) -> bool:
    """Can each searched key be an array over members? One that sets a size or a prior cannot."""
    takes_arrays = isinstance(controller, Pid | OpenLoop)
    return takes_arrays and not any(
        dimension.whole or dimension.key.startswith("estimator.") for dimension in dimensions
    )


def _training_members(job: Job) -> Indices:
    return np.arange(job.options.population if job.experiment.is_random else 1)


def _split_text(experiment: Experiment, trained: Indices, held_out: Indices) -> str:
    if experiment.is_random:
        split = f"Trained on members 0 to {trained[-1]}; judged on {held_out[0]} to {held_out[-1]}."
    else:
        split = "Nothing is uncertain, so the held-out member is the plant that was trained on."
    return f"{world_text(experiment)} {split}"


def _tuned_yaml(tuned: Job) -> str:
    saved = {key: value for key, value in tuned.settings.items() if key not in _NOT_TUNED}
    name = f"{tuned.experiment.controller_name}_tuned"
    saved["controller"] = saved["controller"] | {"name": name}
    return yaml_text(saved)


def _with_values(config: Config, values: Candidate) -> Config:
    controller = copy.deepcopy(config["controller"])
    for key, value in values.items():
        assign(controller, key, value)
    return config | {"controller": controller}


def _controller(job: Job, values: Candidate) -> Controller | None:
    """The controller with these values, or None if it refuses them."""
    current = job.experiment.controller
    if isinstance(current, OpenLoop) and not job.experiment.actuator.allows(values["amplitude"]):
        return None
    config = _with_values(job.settings, values)
    try:
        if not isinstance(current, Settings):
            return build_controller(config)
        kind = type(current)  # To call it is much quicker than to go through Hydra.
        keys = config["controller"]
        return kind(**{key: keys[key] for key in keys if key in kind.model_fields})
    except ValueError:
        return None
