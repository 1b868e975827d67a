"""Claims with their verdicts, and published numbers beside ours."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from t4exp.output.outcome import FAILS, HOLDS, IN_PART, UNDECIDED, Table, cell_text, rounded_text
from t4exp.settings import Mask, Number, Settings
from t4exp.simulation.summary import defined_mean, t_interval
from t4exp.studies.parts.formulas import Comparison, Results

CLAIMS = "Claims"
FINDINGS = "Further findings, which the paper does not claim"
PUBLISHED = "Published beside ours"
# A report makes dozens of checks, and none should come out the other way on another seed.
VERDICT_CONFIDENCE = 0.999
_LEAST_MEMBERS = 10  # on which a claim about drawn plants is decided
_FIELD = re.compile(r"\{(?P<interval>±?)(?P<formula>[^{}]+)\}")


class Published(Settings):
    """A number of the paper, and the formula that gives ours."""

    what: str
    paper: Number
    ours: str


class Claim(Settings):
    """A statement, and the comparisons that must all hold for it to be true."""

    text: str
    checks: list[str]
    evidence: str = ""  # a sentence, in which {formula} is a mean and {±formula} has its interval
    one_draw: bool = False  # it is said of one drawn plant, which may be any of the members


def published_table(numbers: Sequence[Published], results: Results) -> Table:
    """Return the paper's numbers beside ours."""
    rows = []
    for number in numbers:
        ours = defined_mean(results.each(number.ours))
        rows.append([number.what, f"{number.paper:g}", f"{ours:g}"])
    return Table(PUBLISHED, ["Quantity", "Published", "Ours"], rows)


def judge(claim: Claim, results: Results) -> list[str]:
    """Return the claim's row in a table of verdicts."""
    comparisons = {formula: results.compare(formula) for formula in claim.checks}
    passed = [_decided(comparison, claim.one_draw) for comparison in comparisons.values()]
    if claim.evidence:
        evidence = _FIELD.sub(partial(_filled_in, results), claim.evidence)
    else:
        evidence = "\n".join(
            f"{cell_text(comparison.left)} against {cell_text(comparison.right)}: {formula}"
            for formula, comparison in comparisons.items()
        )
    return verdict_row(claim.text, passed, evidence)


def verdict_row(text: str, passed: Sequence[bool | None], evidence: str) -> list[str]:
    """Return a row of text, verdict and evidence. None is a check that could not be decided."""
    if False in passed:
        verdict = IN_PART if True in passed else FAILS
    else:
        verdict = UNDECIDED if None in passed else HOLDS
    return [text, verdict, evidence]


def verdict_table(title: str, rows: Sequence[Sequence[str]]) -> list[Table]:
    """Return one table of verdicts, or none if there are no rows."""
    header = ["Claim" if title == CLAIMS else "Statement", "Verdict", "Evidence"]
    return [Table(title, header, rows)] if rows else []


def _decided(comparison: Comparison, one_draw: bool) -> bool | None:
    """On drawn plants, a check is decided only if both ends of an interval agree."""
    holds = comparison.test
    gaps = comparison.gaps
    if not comparison.is_drawn:
        return bool(holds(comparison.left, comparison.right))
    if len(gaps) < _LEAST_MEMBERS:
        return None
    if not np.isfinite(gaps).all():
        # A member that never rose or settled has no number: it fails, and the majority decides.
        return _majority(holds(gaps, 0))
    low, high = np.percentile(gaps, [5, 95]) if one_draw else t_interval(gaps, VERDICT_CONFIDENCE)
    if holds(low, 0) != holds(high, 0):
        return None
    return bool(holds(low, 0))


def _majority(passed: Mask) -> bool | None:
    low, high = t_interval(passed.astype(float), VERDICT_CONFIDENCE)
    if low > 0.5:
        return True
    if high < 0.5:
        return False
    return None


def _filled_in(results: Results, field: re.Match[str]) -> str:
    values = results.each(field["formula"])
    mean = _number_text(defined_mean(values))
    low, high = t_interval(values.ravel(), VERDICT_CONFIDENCE)
    if field["interval"] and np.isfinite(low):
        return f"{mean} ({_number_text(low)} to {_number_text(high)})"
    return mean


def _number_text(value: float) -> str:
    """Three digits, or all before the point, and a true minus sign."""
    size = abs(value)
    text = cell_text(round(size)) if 100 <= size < np.inf else rounded_text(size)
    return f"−{text}" if value < 0 else text
