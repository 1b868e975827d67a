"""study=compare: every controller on the same members."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from t4exp.config.compose import GIVEN, shipped_value
from t4exp.config.former import brought_up_to_date
from t4exp.config.overrides import Config, literal, without
from t4exp.config.scaling import SCALED_GROUPS, with_presets
from t4exp.errors import InputError
from t4exp.output.outcome import Outcome
from t4exp.progress import each
from t4exp.settings import Columns, Count
from t4exp.simulation.population import as_columns, join, run_population
from t4exp.simulation.summary import CONFIDENCE
from t4exp.studies.base import Job, Study, own_params, shared_params
from t4exp.studies.comparison import figures, wording
from t4exp.studies.comparison.contest import Contest, limit_of
from t4exp.studies.comparison.tuning import (
    Budget,
    Tuning,
    tuned_files,
    tuning_cautions,
    tuning_table,
)
from t4exp.studies.parts.labels import Labels, pairing_text, world_text
from t4exp.studies.parts.tuned_on import tuning_caution
from t4exp.wording import counted
from t4exp.world.schedule import Staircase

_MAX_RUNS = 1_000_000
_OF_ALL_CHANNELS = ("mpc", "open_loop")

Entries = dict[str, Job]  # at one setpoint, by the controller's name
Tunings = dict[str, Tuning | None]  # likewise


class Compare(Study):
    """Ranks controllers at each setpoint. conf/study/compare.yaml explains each key."""

    controllers: Annotated[list[str], Field(min_length=1)]
    setpoints: Annotated[list[Any], Field(min_length=1)] | None
    limit_members: Annotated[Count, Field(le=1000)]
    tune_first: bool
    tuning: Budget

    takes_channels: ClassVar[bool] = True

    def check(self, job: Job) -> None:
        runs = sum(map(len, self._entries(job))) * len(job.members)
        if runs > _MAX_RUNS:
            raise InputError(
                f"population={job.options.population}: makes {runs:,} runs in all;"
                f" a comparison takes at most {_MAX_RUNS:,}"
            )

    def file_names(self, job: Job) -> list[str]:
        return ["members.csv"]

    def saved_config(self, job: Job) -> Config:
        """Each of several targets has defaults of its own, so their formulas are kept."""
        if not self.setpoints or GIVEN not in job.config:
            return job.settings
        config = brought_up_to_date(job.config) | {"plant": job.settings["plant"]}
        unscaled = with_presets(config, job.experiment.plant, given=set(config[GIVEN]))
        return job.settings | {group: unscaled[group] for group in SCALED_GROUPS}

    def run(self, job: Job) -> Outcome:
        all_entries = self._entries(job)
        targets = _names_of_targets(all_entries)
        contests = []
        tunings = []
        for target, entries in each("target", list(zip(targets, all_entries, strict=True))):
            for entry in entries.values():
                entry.warn_if_out_of_reach()
            tunings.append(self._tunings(job, entries))
            contests.append(self._contest(job, target, entries, tunings[-1]))

        kind = "Tuned controllers" if self.tune_first else "Controllers"
        outcome = Outcome(f"{kind} compared on {counted(len(job.members), 'member')}")
        outcome.caution = _caution(job, contests, tunings)
        outcome.verdict = wording.verdict(contests)
        outcome.params = self._params(job, all_entries)
        outcome.blocks.append(self._terms(job))
        if self._left_out(job):
            outcome.blocks.append(
                f"Left out, as each has one loop: {', '.join(self._left_out(job))}."
                " pair.input and pair.output give them a pair of channels."
            )
        pairings = [pairing_text(entry.experiment) for entry in all_entries[0].values()]
        outcome.blocks += filter(None, pairings)
        prefixes = _metric_prefixes(contests)
        for index, contest in enumerate(contests):
            suffix = f"_{index + 1}" if len(contests) > 1 else ""
            _describe(outcome, contest, tunings[index], prefixes[index], suffix)
        outcome.opening_figure = next(iter(outcome.figures))

        outcome.files["members.csv"] = _joined(
            [rows for contest in contests for rows in contest.member_rows()]
        )
        pairs = [row for contest in contests for row in contest.pair_rows()]
        if pairs:
            outcome.files["pairs.csv"] = as_columns(pairs)
        if pairs and len(job.members) > 1:
            outcome.blocks.append(wording.experiment_text())
        return outcome

    def _left_out(self, job: Job) -> list[str]:
        """Those of the default controllers that would need a pair of channels, and have none."""
        if job.experiment.pairing or self.controllers != shipped_value(
            "study.controllers", "compare"
        ):
            return []
        return [name for name in self.controllers if name not in _OF_ALL_CHANNELS]

    def _entries(self, job: Job) -> list[Entries]:
        """For each setpoint, the listed controllers and the one that `controller` names."""
        choices = [own for own in self.controllers if own not in self._left_out(job)]
        variants = [job.variant([f"controller={choice}"]) for choice in choices]
        if job.experiment.controller_name != "rapid":  # the default, which nobody asked for
            variants.append(job)
        for variant in variants:
            variant.experiment.required_pairing()
        entries = {variant.experiment.controller_name: variant for variant in variants}
        listed_names = [one.experiment.controller_name for one in variants[: len(choices)]]
        for name in entries:
            sharing = {c for c, own in zip(choices, listed_names, strict=True) if own == name}
            if len(sharing) > 1 or name == "limit":
                raise InputError(f"study.controllers: two are called {name}; rename one")
        if not self.setpoints:
            return [entries]
        all_entries = []
        for setpoint in self.setpoints:
            overrides = [f"setpoint={literal(setpoint)}"]
            own_entries = {name: entry.variant(overrides) for name, entry in entries.items()}
            next(iter(own_entries.values())).check_experiment()
            all_entries.append(own_entries)
        return all_entries

    def _tunings(self, job: Job, entries: Entries) -> Tunings:
        if not self.tune_first:
            return {}
        return {
            name: self.tuning.tuned(entry, job.members)
            for name, entry in each("controller", entries.items())
        }

    def _contest(self, job: Job, target: str, entries: Entries, tunings: Tunings) -> Contest:
        jobs = {}
        results = {}
        for name, entry in each("controller", entries.items()):
            tuning = tunings.get(name)
            jobs[name] = tuning.job if tuning else entry
            results[name] = (
                tuning.after if tuning else run_population(entry.experiment, job.members)
            )
        experiment = next(iter(entries.values())).experiment
        limit = limit_of(experiment, list(results.values()), self.limit_members)
        return Contest(target, jobs, results, limit)

    def _terms(self, job: Job) -> str:
        text = (
            f"{world_text(job.experiment)}"
            " Every controller meets the same plants, disturbances and sensor noise."
            f" Values are means; brackets hold {CONFIDENCE:.0%} bootstrap intervals."
            " The raw readings are the sensor's own, which are all that a lab has."
            " True settling is that of each window's mean."
        )
        if self.tune_first:
            return f"{text} {self.tuning.text(job)}"
        return f"{text} Each runs as it is given; study.tune_first=true tunes them all alike."

    def _params(self, job: Job, all_entries: list[Entries]) -> Config:
        """No one controller stands for the run. Those of its keys that the user set do count."""
        entries = [entry for own in all_entries for entry in own.values()]
        params = without(shared_params([entry.params for entry in entries], job), ["controller"])
        params |= without(own_params(job), [] if self.tune_first else ["study.tuning"])
        params["study.controllers"] = list(all_entries[0])
        name = job.experiment.controller_name
        for key in job.config.get(GIVEN, []):
            if key.startswith("controller.") and key in job.params and name in all_entries[0]:
                params[key.replace("controller", name, 1)] = job.params[key]
        return params


def _names_of_targets(all_entries: Sequence[Entries]) -> list[str]:
    """Two may read alike, as when they differ in their hours alone."""
    names = [str(next(iter(entries.values())).experiment.schedule) for entries in all_entries]
    return [
        f"{name} (case {index + 1})" if name in names[:index] else name
        for index, name in enumerate(names)
    ]


def _metric_prefixes(contests: Sequence[Contest]) -> list[str]:
    """A staircase goes by its levels, and a formula or a table by its place in the list."""
    if len(contests) == 1:
        return [""]
    prefixes: list[str] = []
    for number, contest in enumerate(contests, 1):
        schedule = contest.experiment.schedule
        name = "setpoint"
        if isinstance(schedule, Staircase):
            name += "".join(f"_{level:g}" for level in schedule.levels)
        if name == "setpoint" or f"{name}." in prefixes:
            name += f"_case_{number}"
        prefixes.append(f"{name}.")
    return prefixes


def _caution(job: Job, contests: Sequence[Contest], tunings: Sequence[Tunings]) -> str:
    sentences: list[str] = []
    for contest, own in zip(contests, tunings, strict=True):
        where = f" at {contest.target}" if len(contests) > 1 else ""
        sentences += tuning_cautions(own, where)
    sentences += wording.cautions(contests)
    sentences += [tuning_caution(entry, job.members) for entry in contests[0].jobs.values()]
    return " ".join(filter(None, sentences))


def _describe(
    outcome: Outcome, contest: Contest, tunings: Tunings, prefix: str, suffix: str
) -> None:
    """Add one contest. Its metrics' `prefix` and its files' `suffix` tell it from any others."""
    metrics = {f"{prefix}{key}": value for key, value in contest.metrics().items()}
    outcome.metrics |= metrics
    for metric in ("true_iae", "raw_iae"):
        keys = [f"{prefix}{name}.{metric}_mean" for name in contest.ranked()]
        outcome.headlines |= {key: metrics[key] for key in keys}
    outcome.blocks += wording.blocks(contest)
    outcome.figures[f"tracking{suffix}.png"] = figures.overlay(contest)
    outcome.figures[f"ranking{suffix}.png"] = figures.bars(contest)
    if tunings:
        title = f"Target {contest.target}: tuning"
        outcome.blocks.append(tuning_table(title, tunings, Labels.of(contest.experiment)))
        outcome.files |= tuned_files(tunings, suffix)


def _joined(parts: Sequence[Columns]) -> Columns:
    """A metric that only some runs have is undefined for the others."""
    names = dict.fromkeys(name for part in parts for name in part)
    lacking = [dict.fromkeys(names, np.full(len(part["member"]), np.nan)) for part in parts]
    return join([empty | part for empty, part in zip(lacking, parts, strict=True)])
