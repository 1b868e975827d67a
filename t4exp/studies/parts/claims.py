"""Claims with their verdicts, and published numbers beside ours."""

import re
from collections.abc import Sequence

import numpy as np

from t4exp.output.outcome import FAILS, HOLDS, IN_PART, UNDECIDED, Table, cell_text
from t4exp.settings import Number, Settings
from t4exp.simulation.summary import defined_mean, t_interval
from t4exp.studies.parts.formulas import Comparison, Results

CLAIMS = "Claims"
FINDINGS = "Further findings, which the paper does not claim"
PUBLISHED = "Published beside ours"
# A report makes dozens of checks, and none should come out the other way on another seed.
VERDICT_CONFIDENCE = 0.999
_LEAST_MEMBERS = 10


class Published(Settings):
    what: str
    paper: Number
    ours: str


class Claim(Settings):
    text: str
    checks: list[str]
    evidence: str = ""  # a sentence, in which {formula} is a mean and {±formula} has its interval
    one_draw: bool = False  # it is said of one drawn plant, which may be any of the members


def published_table(numbers: Sequence[Published], results: Results) -> Table:
    rows = [[n.what, f"{n.paper:g}", f"{defined_mean(results.each(n.ours)):g}"] for n in numbers]
    return Table(PUBLISHED, ["Quantity", "Published", "Ours"], rows)


def judge(claim: Claim, results: Results) -> list[str]:
    """The claim's row in a table of verdicts."""
    found = {formula: results.compare(formula) for formula in claim.checks}
    plain = "\n".join(
        f"{cell_text(c.left)} against {cell_text(c.right)}: {formula}"
        for formula, c in found.items()
    )
    evidence = re.sub(
        r"\{(±?)([^{}]+)\}",
        lambda field: _figure(results, field[2], bool(field[1])),
        claim.evidence,
    )
    return verdict_row(
        claim.text, [_decided(c, claim.one_draw) for c in found.values()], evidence or plain
    )


def verdict_row(text: str, passed: Sequence[bool | None], evidence: str) -> list[str]:
    """None stands for a check that the evidence cannot decide."""
    if False in passed:
        return [text, IN_PART if True in passed else FAILS, evidence]
    return [text, UNDECIDED if None in passed else HOLDS, evidence]


def verdict_table(title: str, rows: Sequence[Sequence[str]]) -> list[Table]:
    header = ["Claim" if title == CLAIMS else "Statement", "Verdict", "Evidence"]
    return [Table(title, header, rows)] if rows else []


def _decided(found: Comparison, one_draw: bool) -> bool | None:
    if not found.is_drawn:
        return bool(found.test(found.left, found.right))
    if len(found.gaps) < _LEAST_MEMBERS:
        return None
    # A member that never rose or settled has no number: it fails, and the majority decides.
    if not np.isfinite(found.gaps).all():
        low, high = t_interval(1.0 * found.test(found.gaps, 0), VERDICT_CONFIDENCE)
        return True if low > 0.5 else False if high < 0.5 else None
    ends = (
        np.percentile(found.gaps, [5, 95])
        if one_draw
        else t_interval(found.gaps, VERDICT_CONFIDENCE)
    )
    first, last = (bool(found.test(end, 0)) for end in ends)
    return first if first == last else None


def _figure(results: Results, formula: str, with_interval: bool) -> str:
    def text(value: float) -> str:
        return cell_text(
            round(value) if 100 <= abs(value) < np.inf else float(f"{value:.3g}")
        ).replace("-", "−", value < 0)

    values = results.each(formula)
    low, high = t_interval(values.ravel(), VERDICT_CONFIDENCE)
    interval = f" ({text(low)} to {text(high)})" if with_interval and np.isfinite(low) else ""
    return text(defined_mean(values)) + interval
