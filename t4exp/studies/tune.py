"""study=tune: search a controller's settings on some members, and report on others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.analysis.breaches import breach_caution
from t4exp.analysis.failure import failure_caution
from t4exp.analysis.tuning import Candidate, Dimension, Method, measure_batched, search
from t4exp.config.build import MAX_POPULATION
from t4exp.config.overrides import TUNED_ON, last_part_of
from t4exp.control.risk import cvar
from t4exp.errors import InputError
from t4exp.output.files import yaml_text
from t4exp.output.outcome import BLUE, GREY, Block, Figure, Line, Outcome, Panel, Table
from t4exp.output.tracking import VIEW_METRICS
from t4exp.progress import stage
from t4exp.settings import Array, Columns, Count, Indices, NonNegative, Number, ShareBelowOne
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import counting_runs
from t4exp.simulation.metrics import STEP_METRICS, TIME_OUTSIDE
from t4exp.simulation.population import Population, run_population
from t4exp.simulation.summary import badness, comparable, mean_interval, summarise
from t4exp.studies.base import Job, MetricName, Study
from t4exp.studies.parts.labels import (
    Labels,
    interval_text,
    is_undefined,
    pairing_text,
    scoring_text,
    world_text,
)
from t4exp.studies.parts.panels import fan_marks, outputs_of, target_marks
from t4exp.studies.parts.search_space import (
    can_batch,
    default_bounds,
    dimensions_of,
    experiment_with,
    with_values,
)
from t4exp.studies.parts.tuned_on import has_drawn_world, records_after, tuning_caution

# Scores in order of how bad they are: any real value, then these.
_OVER_CAP = 1e250  # its overshoot passes the cap
_BREAKS = 1e270  # some member breaks a constraint
_UNDEFINED = 1e280  # the metric has no value for some member
_INVALID = 1e290  # the controller or the actuator refuses these settings
_FAULTS = {
    _OVER_CAP: "exceed the cap on overshoot",
    _BREAKS: "break a constraint",
    _UNDEFINED: "leave it undefined",
}
_TIE_BREAK = 1e-6  # The metric still decides between candidates that break a constraint alike.
_ROUNDING_SHARE = 1e-9

_MAX_RUNS = 5 * MAX_POPULATION  # in one generation
_SLOW_ROLLOUTS = 50  # for each member and window; a controller with an estimator has more
_GENERATIONS = 20
_GENERATIONS_IF_SLOW = 3
_SHOWN = ("true_iae", "true_time_in_band_pct", "true_overshoot_pct", "raw_iae", "iae", "dose")
_OF_INPUTS = ("dose", "mean_amplitude", "saturated_pct")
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
    tuned: Job  # with those values, and a record of the members
    shortfall: str  # a sentence, if even the best breaks a constraint or the cap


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

    unused_keys: ClassVar[tuple[str, ...]] = ("member",)
    takes_channels: ClassVar[bool] = True

    def check(self, job: Job) -> None:
        job.experiment.required_pairing()
        _require_channel(self.metric, job.experiment)
        if job.own_controller:
            raise InputError(
                "controller: study=tune searches the keys of a controller's YAML file,"
                " so give it one"
            )
        if last_part_of(self.metric) in STEP_METRICS and not job.experiment.scored_changes_h:
            raise InputError(f"study.metric={self.metric}: needs a step, as in uncertainty.steps")
        if is_undefined(self.metric, job.experiment):
            raise InputError(f"study.metric={self.metric}: needs a step of the target to score")
        if not self.dimensions(job):
            raise InputError(
                "study.bounds={}: name keys to search, as in +study.bounds.kp=[0,0.01]"
            )
        if job.options.population * self.candidates > _MAX_RUNS:
            raise InputError(
                f"population={job.options.population}:"
                f" times study.candidates must be at most {_MAX_RUNS:,}"
            )

    def dimensions(self, job: Job) -> list[Dimension]:
        """Return the keys to search, if there are any."""
        bounds = self.bounds or default_bounds(job, self.default_range, self.untuned)
        return dimensions_of(job, bounds)

    def search(self, job: Job, first_member: int = 0) -> Search:
        """Return the best settings on `population` members, from this one on."""
        dimensions = self.dimensions(job)
        members = first_member + _training_members(job)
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

        config = with_values(job.settings, best)
        config["controller"][TUNED_ON] = records_after(job, members, best)
        tuned = replace(job, config=config)
        return Search(best, all_scores, tuned, self._shortfall(min(all_scores)))

    def verdict(self, experiment: Experiment, before: Columns, after: Columns) -> str:
        """Return why the tuned settings are no gain on these held-out members, or else ""."""
        start, tuned = (float(self._statistic(own, self.metric)) for own in (before, after))
        start_tier, tuned_tier = (_tier(self._score(experiment, own)) for own in (before, after))
        figures = (
            f"the {self._objective_name} is {self._objective(after):.4g}"
            f" against the start's {self._objective(before):.4g}"
        )
        if not tuned < start - _ROUNDING_SHARE * abs(tuned):
            if tuned_tier < start_tier:
                return f"{figures}, though only the starting settings {_FAULTS[start_tier]}"
            return figures
        if self.statistic == "mean" and tuned_tier >= start_tier:
            values = [badness(self.metric, comparable(own, self.metric)) for own in (before, after)]
            least_gain, _ = mean_interval(values[0] - values[1])
            if least_gain <= 0:
                return f"{figures}, which may be chance"
        return ""

    def file_names(self, job: Job) -> list[str]:
        return ["tuned.yaml"]

    def run(self, job: Job) -> Outcome:
        job.warn_if_out_of_reach()
        found = self.search(job)
        experiment = found.tuned.experiment
        trained = _training_members(job)
        held_out = len(trained) + np.arange(self.holdout_members if job.experiment.is_random else 1)
        with stage("hold-out"), counting_runs(2 * len(held_out)):
            before = run_population(job.experiment, held_out)
            after = run_population(experiment, held_out)

        metrics = dict(found.best)
        metrics["objective"] = self._objective(after.metrics)
        metrics["start_objective"] = self._objective(before.metrics)
        summary = summarise(after.metrics)
        headlines = {name: summary[f"{name}_mean"] for name in VIEW_METRICS} | metrics

        no_gain = self.verdict(experiment, before.metrics, after.metrics)
        cautions = (
            no_gain and f"The tuning found nothing better: on the held-out members, {no_gain}.",
            found.shortfall,
            breach_caution(experiment, after.metrics),
            failure_caution(experiment, after),
            has_drawn_world(experiment) and tuning_caution(found.tuned, held_out),
        )
        title = f"Tuning {experiment.controller_name} at target {experiment.schedule}"
        panels = self._panels(experiment, found.scores, before, after)
        return Outcome(
            title,
            metrics | summary,
            blocks=[
                _split_text(experiment, trained, held_out),
                *self._tables(job, found.best, before, after),
                *self._notes(job, found.best, after),
            ],
            figures={"tuning.png": Figure(title, panels)},
            files={"tuned.yaml": tuned_yaml(found.tuned)},
            caution=" ".join(text for text in cautions if text),
            headlines=headlines,
        )

    def _scores(
        self, job: Job, dimensions: list[Dimension], candidates: list[Candidate], members: Indices
    ) -> Array:
        scores = np.full(len(candidates), _INVALID)
        experiments = [experiment_with(job, candidate) for candidate in candidates]
        valid = {index: experiment for index, experiment in enumerate(experiments) if experiment}
        if valid and can_batch(job, dimensions):
            batch = [candidates[index] for index in valid]
            metrics = measure_batched(job.experiment, batch, members)
            scores[list(valid)] = self._score(job.experiment, metrics)
            return scores
        for index, experiment in valid.items():
            scores[index] = self._score(experiment, run_population(experiment, members).metrics)
        return scores

    def _statistic(self, metrics: Columns, name: str) -> Array:
        """Over the members, which lie along the last axis. More is worse."""
        values = badness(name, comparable(metrics, name))
        if self.statistic == "mean":
            return values.mean(axis=-1)
        return cvar(values, self.cvar_quantile)

    def _cap(self, experiment: Experiment) -> float | None:
        return None if is_undefined("overshoot_pct", experiment) else self.max_overshoot_pct

    def _score(self, experiment: Experiment, metrics: Columns) -> Array:
        objective = self._statistic(metrics, self.metric)
        score = objective
        cap = self._cap(experiment)
        if cap is not None:
            excess = self._statistic(metrics, "true_overshoot_pct") - cap
            score = np.where(excess > 0, np.minimum(_OVER_CAP * (1 + excess), _BREAKS / 2), score)
        breach = _breach(experiment, metrics)
        breaks = _BREAKS * (2 + breach + _TIE_BREAK * np.arcsinh(objective))
        score = np.where(breach > 0, breaks, score)
        undefined_share = np.isnan(comparable(metrics, self.metric)).mean(axis=-1)
        return np.where(np.isfinite(objective), score, _UNDEFINED * (1 + undefined_share))

    def _shortfall(self, best_score: float) -> str:
        if best_score >= _UNDEFINED:
            return f"No candidate has a defined {self.metric} for every training member."
        if best_score >= _BREAKS:
            return (
                "No candidate keeps the constraints in every training member,"
                " so the one that breaks them least was chosen."
            )
        if best_score >= _OVER_CAP:
            return (
                f"No candidate that is allowed keeps overshoot within {self.max_overshoot_pct:g}%,"
                " so the one with the least was chosen."
            )
        return ""

    def _objective(self, metrics: Columns) -> float:
        """In the metric's own sense, in which more may be better."""
        badness_of_one = badness(self.metric, np.ones(1)).item()
        return badness_of_one * float(self._statistic(metrics, self.metric))

    @property
    def _objective_name(self) -> str:
        return f"{self.statistic} of {self.metric}"

    def _tables(
        self, job: Job, best: Candidate, before: Population, after: Population
    ) -> list[Block]:
        settings = [
            (searched.key, searched.low, searched.high, searched.start, best[searched.key])
            for searched in self.dimensions(job)
        ]
        labels = Labels.of(job.experiment)
        shown = [name for name in _SHOWN if not is_undefined(name, job.experiment)]
        if job.experiment.constraints:
            shown.append("constraint_broken")
        results = []
        for name in shown:
            cells = [interval_text(population.metrics[name]) for population in (before, after)]
            results.append([labels.metric(name), *cells])
        cells = [f"{self._objective(population.metrics):.4g}" for population in (before, after)]
        results.append([f"Objective: {self._objective_name}", *cells])
        return [
            Table("", ["Key", "Low", "High", "Start", "Tuned"], settings),
            Table("On the held-out members", ["", "Start", "Tuned"], results),
        ]

    def _notes(self, job: Job, best: Candidate, after: Population) -> Iterator[str]:
        cap = self._cap(job.experiment)
        if cap is not None:
            overshoot = self._statistic(after.metrics, "true_overshoot_pct")
            side = "within" if overshoot <= cap else "above"
            yield f"The held-out {self.statistic} of true overshoot is {side} the {cap:g}% cap."
        yield from filter(None, [pairing_text(job.experiment), scoring_text(job.experiment)])
        if cap != self.max_overshoot_pct:
            yield "With no overshoot to cap, study.max_overshoot_pct has no effect."
        if not {"actuator.rest_share", "actuator.min_rest_s"}.isdisjoint(best):
            yield "The model knows nothing of any harm that a shorter rest may do to the cells."
        yield "To run it as tuned, pass the path of tuned.yaml as the first argument."

    def _panels(
        self, experiment: Experiment, scores: list[float], before: Population, after: Population
    ) -> list[Panel]:
        best_so_far = np.minimum.accumulate(scores)
        shown = np.where(best_so_far < _OVER_CAP, abs(best_so_far), np.nan)
        history = Line(1 + np.arange(len(scores)), shown, style="steps")
        panels = [
            Panel("Best so far, in training", self._objective_name, [history], "Candidates tried")
        ]
        for own in outputs_of(experiment):
            tracking = [
                *target_marks(own),
                *fan_marks(before.kept.of_pair(own.pair), GREY, "Start"),
                *fan_marks(after.kept.of_pair(own.pair), BLUE, "Tuned"),
            ]
            panels.append(Panel("Held-out true output", Labels.of(own).output, tracking))
        return panels


def _require_channel(metric: str, experiment: Experiment) -> None:
    """Refuse a metric of a channel that does not have it."""
    channel, _, name = metric.rpartition(".")
    plant = experiment.plant
    having = [own.plant.outputs[0] for own in experiment.of_targets if len(plant.outputs) > 1]
    if name in _OF_INPUTS:
        having = list(plant.inputs) if len(plant.inputs) > 1 else []
    if channel and (channel not in having or name == "constraint_broken"):
        raise InputError(f"study.metric={metric}: no channel {channel} has that metric; try {name}")


def tuned_yaml(tuned: Job) -> str:
    """Return the text of a config that runs a tuned controller."""
    saved = {key: value for key, value in tuned.settings.items() if key not in _NOT_TUNED}
    name = f"{tuned.experiment.controller_name}_tuned"
    saved["controller"] = saved["controller"] | {"name": name}
    return yaml_text(saved)


def _tier(score: Array) -> float:
    """The worst kind of fault that a score stands for, or 0."""
    return max((tier for tier in _FAULTS if score >= tier), default=0.0)


def _breach(experiment: Experiment, metrics: Columns) -> Array:
    """How badly the members break the constraints; 0 if none does. Its parts are shares."""
    breach = metrics["constraint_broken"].astype(float)
    for name in TIME_OUTSIDE.values():
        breach += metrics[name] / experiment.horizon_h
    if "peak_dose" in metrics and experiment.constraints.dose_max:
        breach += np.clip(metrics["peak_dose"] / experiment.constraints.dose_max - 1, 0, 1e3)
    return np.where(metrics["constraint_broken"], breach, 0).mean(axis=-1)


def _training_members(job: Job) -> Indices:
    return np.arange(job.options.population if job.experiment.is_random else 1)


def _split_text(experiment: Experiment, trained: Indices, held_out: Indices) -> str:
    if has_drawn_world(experiment):
        split = f"Trained on members 0 to {trained[-1]}; judged on {held_out[0]} to {held_out[-1]}."
    else:
        split = "Nothing is uncertain, so the held-out member is the plant that was trained on."
    return f"{world_text(experiment)} {split}"
