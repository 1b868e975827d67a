"""study=paper: several studies as one, each with its own folder and MLflow run."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, ClassVar, NamedTuple

from pydantic import Field

from t4exp.errors import InputError
from t4exp.output.outcome import FAILS, HOLDS, IN_PART, UNDECIDED, Block, Outcome, Table
from t4exp.progress import each, stage
from t4exp.studies.base import Job, Study, require_distinct, shared_params
from t4exp.studies.cases import Name
from t4exp.studies.parts.claims import CLAIMS, FINDINGS, PUBLISHED

_COUNTS = {
    HOLDS: "claims_holding",
    IN_PART: "claims_holding_in_part",
    FAILS: "claims_not_holding",
    UNDECIDED: "claims_undecided",
}


class Collection(Study):
    """Runs each of `studies`, given by its overrides, and gathers their verdicts."""

    title: str
    notes: str
    studies: Annotated[dict[Name, list[str]], Field(min_length=1)]

    runs_the_loop: ClassVar[bool] = False

    def check(self, job: Job) -> None:
        require_distinct("study.studies", self.studies)
        for name, overrides in self.studies.items():
            part = job.variant(overrides)
            if isinstance(part.study, Collection):
                raise InputError(f"study.studies.{name}: must choose a study that is no collection")
            try:
                part.check()
            except InputError as error:
                raise InputError(f"study={job.study_name}, part {name}: {error}") from error

    def file_names(self, job: Job) -> list[str]:
        return [
            f"{name}/{file}"
            for name, part in self._parts(job).items()
            for file in part.study.file_names(part)
        ]

    def run(self, job: Job) -> Outcome:
        outcome = Outcome(self.title)
        for name, part in each("study", self._parts(job).items()):
            with stage(f"'{name}'"):
                outcome.parts[name] = replace(
                    part.run(), config=part.saved_config, has_report=False
                )

        of_parts = [part.params or {} for part in outcome.parts.values()]
        outcome.params = shared_params(of_parts, job) | {"seed": job.options.seed}
        claims = _verdicts(outcome, CLAIMS)
        outcome.metrics["claims"] = len(claims)
        for verdict, key in _COUNTS.items():
            outcome.metrics[key] = sum(claim.verdict == verdict for claim in claims)
        outcome.headlines = outcome.metrics
        outcome.blocks = [
            *_opening(outcome, claims),
            self.notes,
            *_brief_table("Every claim", "Claim", claims),
            *_brief_table(FINDINGS, "Statement", _verdicts(outcome, FINDINGS)),
        ]
        return outcome

    def _parts(self, job: Job) -> dict[str, Job]:
        return {name: job.variant(overrides) for name, overrides in self.studies.items()}


class _Verdict(NamedTuple):
    part: int  # from 1
    text: str
    verdict: str
    evidence: str


def _rows(outcome: Outcome, title: str) -> Iterator[tuple[int, list[str]]]:
    """The rows of the parts' tables with this title, each with the number of its part."""
    for number, part in enumerate(outcome.parts.values(), 1):
        for block in part.blocks:
            if isinstance(block, Table) and block.title == title:
                for row in block.rows:
                    yield number, list(map(str, row))


def _verdicts(outcome: Outcome, title: str) -> list[_Verdict]:
    return [_Verdict(part, *row) for part, row in _rows(outcome, title)]


def _brief_table(title: str, kind: str, verdicts: list[_Verdict]) -> list[Table]:
    rows = [(verdict.part, verdict.text, verdict.verdict) for verdict in verdicts]
    return [Table(title, ["Part", kind, "Verdict"], rows)] if rows else []


def _opening(outcome: Outcome, claims: list[_Verdict]) -> list[Block]:
    """How much was reproduced, and the claims that were not."""
    if not claims:
        return []
    titles = [part.title.partition(" (")[0] for part in outcome.parts.values()]

    def titles_of(parts: set[int]) -> str:
        return "; ".join(titles[number - 1] for number in sorted(parts))

    others = [claim for claim in claims if claim.verdict != HOLDS]
    differing = {claim.part for claim in others}
    reproduced = {claim.part for claim in claims} - differing
    sentences = [f"{len(claims) - len(others)} of the {len(claims)} claims that were checked hold."]
    if reproduced:
        sentences.append(f"Reproduced in full: {titles_of(reproduced)}.")
    if differing:
        sentences.append(f"Something differs, or is undecided, in: {titles_of(differing)}.")

    are_close = [
        math.isclose(float(published), float(ours), rel_tol=0.1)
        for _, (_, published, ours) in _rows(outcome, PUBLISHED)
    ]
    if are_close:
        sentences.append(
            f"Ours are within 10% of {sum(are_close)} of the {len(are_close)} published numbers."
        )
    blocks: list[Block] = [" ".join(sentences)]
    if others:
        blocks.append(Table("What differs", ["Part", "Claim", "Verdict", "Evidence"], others))
    return blocks
