"""study.tune_first: every controller is tuned with one budget, on members that are not scored."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple

from pydantic import Field

from t4exp.analysis.tuning import Candidate
from t4exp.config.build import MAX_POPULATION
from t4exp.config.overrides import last_part_of, literal
from t4exp.output.outcome import Table, TableCell
from t4exp.settings import Count, Indices, NonNegative, Settings
from t4exp.simulation.population import Population, run_population
from t4exp.studies.base import Job
from t4exp.studies.parts.labels import Labels, interval_text
from t4exp.studies.parts.tuned_on import has_drawn_world
from t4exp.studies.tune import Tune, tuned_yaml


class Tuning(NamedTuple):
    """One controller, tuned, and run on the members that are scored."""

    job: Job
    values: Candidate
    before: Population
    after: Population
    no_gain: str  # why it is no better than it was, if so
    shortfall: str


class Budget(Settings):
    """The keys under study.tuning."""

    members: Annotated[Count, Field(le=1000)]
    candidates: Annotated[Count, Field(ge=5, le=1000)]
    generations: Annotated[Count, Field(le=10_000)]
    max_overshoot_pct: NonNegative | None

    def tuned(self, entry: Job, scored: Indices) -> Tuning | None:
        """Return the controller as tuned, or None if it has no key to search."""
        if entry.own_controller:
            return None
        keys = self.model_dump(exclude={"members"})
        overrides = [f"study.{key}={literal(value)}" for key, value in keys.items()]
        training = entry.variant(["study=tune", f"population={self.members}", *overrides])
        tune = training.study
        assert isinstance(tune, Tune)
        if not tune.dimensions(training):
            return None
        found = tune.search(training, first_training_member(scored))
        before = run_population(entry.experiment, scored)
        after = run_population(found.tuned.experiment, scored)
        no_gain = tune.verdict(entry.experiment, before.metrics, after.metrics)
        return Tuning(found.tuned, found.best, before, after, no_gain, found.shortfall)

    def text(self, job: Job) -> str:
        """Return a sentence on what each controller was allowed."""
        first = first_training_member(job.members)
        where = f"members {first:,} to {first + self.members - 1:,}"
        if not has_drawn_world(job.experiment):
            where = "the one plant that this world has"
        cap = self.max_overshoot_pct
        limited = "" if cap is None else f", with true overshoot within {cap:g}%"
        return (
            f"Each controller was first tuned for the least true IAE{limited}:"
            f" {self.candidates * (self.generations + 1):,} candidates each,"
            f" on {where}."
        )


def first_training_member(scored: Indices) -> int:
    """Return one past every population, so that the tuning does not depend on its size."""
    return max(MAX_POPULATION, int(scored.max()) + 1)


def tuning_cautions(tunings: Mapping[str, Tuning | None], where: str) -> Iterator[str]:
    """Yield a sentence for each tuning that found nothing better, or that fell short."""
    for name, tuning in tunings.items():
        if tuning and tuning.no_gain:
            yield f"Tuning found nothing better for {name}{where}: {tuning.no_gain}."
        if tuning and tuning.shortfall:
            yield f"In tuning {name}{where}: {tuning.shortfall}"


def tuning_table(title: str, tunings: Mapping[str, Tuning | None], labels: Labels) -> Table:
    """Return what each tuning changed, and what that gained on the scored members."""
    rows: list[list[TableCell]] = []
    for name, tuning in tunings.items():
        if tuning is None:
            rows.append([name, "–", "–", "not tuned, as it has no positive number to search"])
            continue
        scores = [interval_text(run.metrics["true_iae"]) for run in (tuning.before, tuning.after)]
        values = " ".join(f"{last_part_of(key)}={one:.3g}" for key, one in tuning.values.items())
        rows.append([name, *scores, values])
    header = ["Controller", f"{labels.metric('true_iae')}, as given", "As tuned", "Settings"]
    return Table(title, header, rows)


def tuned_files(tunings: Mapping[str, Tuning | None], suffix: str) -> dict[str, str]:
    """Return a config for each tuned controller, by file name."""
    files: dict[str, str] = {}
    for number, (name, tuning) in enumerate(tunings.items(), 1):
        is_plain = re.fullmatch(r"[a-z][a-z0-9_]{0,50}", name)
        if tuning:
            files[f"tuned{suffix}/{name if is_plain else number}.yaml"] = tuned_yaml(tuning.job)
    return files
