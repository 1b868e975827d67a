"""study=paper: several studies as one, each with its own folder and MLflow run."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import Field

from t4exp.errors import InputError
from t4exp.output.outcome import FAILS, HOLDS, IN_PART, UNDECIDED, Block, Outcome, Table
from t4exp.studies.base import Job, Study, require_distinct
from t4exp.studies.cases import Name
from t4exp.studies.parts.claims import CLAIMS, FINDINGS, PUBLISHED

_COUNTS = {
    HOLDS: "claims_holding",
    IN_PART: "claims_holding_in_part",
    FAILS: "claims_not_holding",
    UNDECIDED: "claims_undecided",
}


class Collection(Study):
    title: str
    notes: str
    studies: Annotated[dict[Name, list[str]], Field(min_length=1)]

    runs_the_loop: ClassVar[bool] = False

    def check(self, job: Job) -> None:
        require_distinct("study.studies", self.studies)
        for name, part in self._parts(job).items():
            if isinstance(part.study, Collection):
                raise InputError(f"study.studies.{name}: must choose a study that is no collection")
            part.check()

    def run(self, job: Job) -> Outcome:
        outcome = Outcome(self.title)
        with job.progress(len(self.studies), "study") as bar:
            for number, (name, part) in enumerate(self._parts(job).items(), 1):
                bar.set_description(name, refresh=number > 1)
                outcome.parts[name] = replace(part.run(), config=part.settings, has_report=False)
                bar.update()
        claims, findings = (_rows(outcome, title) for title in (CLAIMS, FINDINGS))
        verdicts = [row[2] for row in claims]
        outcome.metrics = {"claims": len(claims)} | {
            key: verdicts.count(verdict) for verdict, key in _COUNTS.items()
        }
        outcome.headlines = outcome.metrics
        outcome.blocks = [*_opening(outcome, claims), self.notes]
        for title, kind, rows in (
            ("Every claim", "Claim", claims),
            (FINDINGS, "Statement", findings),
        ):
            table = Table(title, ["Part", kind, "Verdict"], [row[:3] for row in rows])
            outcome.blocks += [table] * bool(rows)
        return outcome

    def _parts(self, job: Job) -> dict[str, Job]:
        return {
            name: replace(job.variant(chosen), quiet=True) for name, chosen in self.studies.items()
        }


def _rows(outcome: Outcome, title: str) -> list[list[Any]]:
    """Those of the parts' tables with this title, each after the number of its part."""
    return [
        [number, *row]
        for number, part in enumerate(outcome.parts.values(), 1)
        for block in part.blocks
        if isinstance(block, Table) and block.title == title
        for row in block.rows
    ]


def _opening(outcome: Outcome, claims: list[list[Any]]) -> list[Block]:
    if not claims:
        return []
    others, numbers = [row for row in claims if row[2] != HOLDS], _rows(outcome, PUBLISHED)
    titles = [part.title.partition(" (")[0] for part in outcome.parts.values()]
    differing = {row[0] for row in others}
    whole = {row[0] for row in claims} - differing
    text = f"{len(claims) - len(others)} of the {len(claims)} claims that were checked hold."
    for lead, parts in (
        ("Reproduced in full", whole),
        ("Something differs, or is undecided, in", differing),
    ):
        text += f" {lead}: {'; '.join(titles[number - 1] for number in sorted(parts))}." * bool(
            parts
        )
    if numbers:
        close = sum(math.isclose(float(row[2]), float(row[3]), rel_tol=0.1) for row in numbers)
        text += f" Ours are within 10% of {close} of the {len(numbers)} published numbers."
    table = Table("What differs", ["Part", "Claim", "Verdict", "Evidence"], others)
    return [text, *[table] * bool(others)]
