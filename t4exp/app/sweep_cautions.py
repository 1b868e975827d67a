"""What a sweep must say first of its finished jobs, in a few lines however many there are."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from t4exp.app.sweep_job import JobState
from t4exp.output.outcome import Block, Detail, Table, rounded_text
from t4exp.wording import counted, first_few_and_count

_MOST_NAMED = 3
_MOST_ROWS = 6
_BREACHES = {
    "time_above_ceiling_h": "above the ceiling",
    "time_below_floor_h": "below the floor",
    "time_over_dose_max_h": "over the dose's budget",
}


class Doubted(NamedTuple):
    """A job that has a caution."""

    state: JobState
    metrics: dict[str, float | None]

    @property
    def label(self) -> str:
        """Its number, and what was swept."""
        values = " ".join(f"{key}={value}" for key, value in self.state.swept.items())
        return f"job {self.state.job} ({values})"

    def worst(self, name: str) -> float:
        """Return the metric of a run, or of a population's worst member; 0 if it has none."""
        return self.metrics.get(name) or self.metrics.get(f"{name}_worst") or 0


def caution_sentences(jobs: Sequence[Doubted], total: int) -> Iterator[str]:
    """Yield a sentence each on failed loops, broken constraints and all other cautions."""
    failed = [job for job in jobs if job.worst("loop_failed")]
    if failed:
        yield f"A loop failed in {_named(failed, total)}."
    broken = [job for job in jobs if job.worst("constraint_broken")]
    if broken:
        yield f"A constraint was broken in {_named(broken, total)}."
    for metric, side in _BREACHES.items():
        longest = max(broken, key=lambda job: job.worst(metric), default=None)
        if longest and longest.worst(metric):
            hours = rounded_text(longest.worst(metric))
            yield f"The longest time {side} is {hours} h, in {longest.label}."
    others = [
        job for job in jobs if not (job.worst("loop_failed") or job.worst("constraint_broken"))
    ]
    if others:
        yield f"There is a caution, given below, on {_named(others, total)}."


def caution_tables(jobs: Sequence[Doubted]) -> list[Block]:
    """Return every job's own words. Of many, the terminal gets one job's for each kind."""
    rows = [(job.label, job.state.caution) for job in jobs]
    whole = Table("Cautions", ["Job", "Caution"], rows)
    if len(jobs) <= _MOST_ROWS:
        return [whole] if jobs else []
    kinds = defaultdict(list)
    for job in jobs:
        kinds[re.sub(r"-?\d[\d.,e+-]*", "#", job.state.caution)].append(job)
    commonest = sorted(kinds.values(), key=len, reverse=True)[:_MOST_ROWS]
    examples = [(len(kind), kind[0].label, kind[0].state.caution) for kind in commonest]
    title = "The commonest cautions; the report and summary.csv have each job's"
    return [Table(title, ["Jobs", "Such as", "Caution"], examples), Detail(whole)]


def _named(jobs: Sequence[Doubted], total: int) -> str:
    labels = first_few_and_count([job.label for job in jobs], _MOST_NAMED)
    return f"{len(jobs):,} of {counted(total, 'job')}: {labels}"
