"""study=paper: several studies as one, each with its own folder and MLflow run."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from t4exp.errors import InputError
from t4exp.output.outcome import Outcome, Table
from t4exp.studies.base import Job, Study
from t4exp.studies.cases import Name
from t4exp.studies.claims import CLAIMS_TITLE


class Collection(Study):
    title: str
    notes: str
    studies: Annotated[dict[Name, list[str]], Field(min_length=1)]

    def check(self, job: Job) -> None:
        for name, part in self._parts(job).items():
            if isinstance(part.study, Collection):
                raise InputError(f"study.studies.{name}: must choose a study that is no collection")
            part.check()

    def run(self, job: Job) -> Outcome:
        outcome, rows = Outcome(self.title), []
        with job.progress(len(self.studies), "study") as bar:
            for number, (name, part) in enumerate(self._parts(job).items(), 1):
                bar.set_description(name, refresh=number > 1)
                found = replace(part.study.run(part), config=part.config, has_report=False)
                outcome.parts[name] = found
                tables = [
                    b for b in found.blocks if isinstance(b, Table) and b.title == CLAIMS_TITLE
                ]
                rows += [[number, *row[:2]] for table in tables for row in table.rows]
                bar.update()
        verdicts = [row[2] for row in rows]
        outcome.metrics = {
            "claims": len(verdicts),
            "claims_holding": verdicts.count("holds"),
            "claims_holding_in_part": verdicts.count("holds in part"),
            "claims_not_holding": verdicts.count("does not hold"),
        }
        summary = Table(
            "Every claim; its section has the evidence", ["Section", "Claim", "Verdict"], rows
        )
        outcome.blocks = [self.notes, summary] if rows else [self.notes]
        return outcome

    def _parts(self, job: Job) -> dict[str, Job]:
        return {
            name: replace(job.variant(chosen), quiet=True) for name, chosen in self.studies.items()
        }
