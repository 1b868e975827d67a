"""Ranks those fits of a sweep that were made to the same readings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.analysis.model_choice import (
    DECISIVE_AIC,
    SIGNIFICANCE,
    Candidate,
    Comparison,
    Verdict,
    compared,
)
from t4exp.app.sweep_predictions import Predictions, predictions_in
from t4exp.fitting.readings import Readings, root_mean_square
from t4exp.output.outcome import Block, Table, TableCell
from t4exp.settings import Array, Mask
from t4exp.wording import first_few_and_count

_MOST_NAMED = 6
_METHOD = (
    f"A model is worse if its AIC is over {DECISIVE_AIC:g} above the first one's, or if its"
    f" held-out errors are larger at p < {SIGNIFICANCE:g}. Both count readings in streaks as fewer."
)


class FittedJob(NamedTuple):
    """A finished job of study=calibrate."""

    label: str  # Jobs that differ only in their seed share one.
    folder: Path
    metrics: Mapping[str, float | None]


class _Model(NamedTuple):
    job: FittedJob
    predictions: Predictions
    candidate: Candidate

    @property
    def keeps(self) -> Mask:
        return self.predictions.readings.weights > 0


def ranking_blocks(jobs: Sequence[FittedJob]) -> Iterator[Block]:
    """Yield a verdict and a table for each set of readings that several models were fitted to."""
    groups: dict[object, dict[str, _Model]] = defaultdict(dict)
    for model in sorted(map(_model_of, jobs), key=lambda model: model.candidate.aic):
        groups[model.predictions.identity].setdefault(model.job.label, model)
    rivals = [list(group.values()) for group in groups.values() if len(group) > 1]
    for models in rivals:
        yield from _ranking(models)
    if rivals:
        yield _METHOD
    if len(groups) > 1:
        yield "Fits whose readings or hold-outs differ are not ranked against each other."


def _model_of(job: FittedJob) -> _Model:
    predictions = predictions_in(job.folder)
    readings = predictions.readings
    errors = readings.residuals(predictions.predicted) / readings.sizes[readings.outputs]
    aic, inflation = (_metric(job, key) for key in ("aic", "variance_inflation"))
    return _Model(job, predictions, Candidate(aic, inflation, errors))


def _metric(job: FittedJob, key: str) -> float:
    value = job.metrics.get(key)
    return math.nan if value is None else value


def _charged(model: _Model, is_kept: Mask) -> _Model:
    """Its AIC over all readings that any rival has kept.

    An outlier is one in so many fitted readings, and may fall anywhere in their range.
    """
    readings, _, is_held_out, _ = model.predictions
    is_fitted = np.isin(readings.experiments, readings.experiments[~is_held_out])
    charges = 2 * np.log(is_fitted.sum() * _widths(readings))
    aic = model.candidate.aic + charges[is_fitted & is_kept & ~model.keeps].sum()
    return model._replace(candidate=model.candidate._replace(aic=aic))


def _widths(readings: Readings) -> Array:
    """One over the density at each: uniform in their range, or in its logarithm if that is wide."""
    widths = readings.sizes[readings.outputs]
    for own, spans_decades in zip(readings.of_outputs, readings.spans_decades, strict=True):
        if spans_decades:
            sizes = np.abs(readings.measured[own])
            sizes = np.maximum(sizes, sizes[sizes > 0].min())
            widths[own] = sizes * np.log(sizes.max() / sizes.min())
    return widths


def _ranking(models: list[_Model]) -> Iterator[Block]:
    is_kept = _kept_by_any(models)
    models = [_charged(model, is_kept) for model in models]
    first, *rivals = sorted(models, key=lambda model: model.candidate.aic)
    readings, _, is_held_out, _ = first.predictions
    comparisons = {}
    by_verdict = defaultdict(list)
    for rival in rivals:
        is_tested = is_held_out & _kept_by_any([first, rival])
        found = compared(first.candidate, rival.candidate, is_tested, readings.series)
        comparisons[rival.job.label] = found
        by_verdict[found.verdict].append(rival.job.label)
    outliers_differ = any((model.keeps != is_kept).any() for model in models)
    yield _verdict_text(first.job, by_verdict, outliers_differ)

    # A poor model keeps a true outlier only because it misses the other readings too.
    contenders = [rival for rival in rivals if rival.job.label not in by_verdict[Verdict.WORSE]]
    yield _table([first, *rivals], comparisons, is_held_out & _kept_by_any([first, *contenders]))


def _kept_by_any(models: list[_Model]) -> Mask:
    return np.any([model.keeps for model in models], axis=0)


def _table(models: list[_Model], comparisons: Mapping[str, Comparison], is_tested: Mask) -> Table:
    ranges = models[0].predictions.readings.sizes
    unit, factor = ("", ranges[0]) if len(ranges) == 1 else (" (% of the ranges)", 100)
    misses = [factor * root_mean_square(model.candidate.errors[is_tested]) for model in models]
    by_miss = np.argsort(misses, kind="stable").tolist()
    rows: list[Sequence[TableCell]] = []
    for place, (job, _, candidate) in enumerate(models):
        found = comparisons.get(job.label)
        rows.append(
            (
                job.label,
                misses[place] if is_tested.any() else None,
                by_miss.index(place) + 1 if is_tested.any() else None,
                candidate.aic,
                place + 1,
                found.aic_above if found else None,
                found.p_value if found else None,
                _metric(job, "fitted_values"),
                "yes" if job.metrics["fit_is_trusted"] else "no",
                found.verdict.value if found else "first",
            )
        )
    header = ["Model", f"Held-out RMSE{unit}", "Its rank", "AIC", "Its rank"]
    header += ["AIC above", "p, held out", "Values", "Trusted", "Verdict"]
    return Table("The models, ranked", header, rows)


def _verdict_text(
    first: FittedJob, by_verdict: Mapping[Verdict, list[str]], outliers_differ: bool
) -> str:
    forms = {
        Verdict.UNDECIDED: "The data cannot tell it from {}.",
        Verdict.CONFLICT: "The data leave the choice open, since {} predicts better.",
        Verdict.WORSE: "The data tell it from {}, and prefer it.",
    }
    sentences = [f"{first.label} ranks first, by AIC."]
    for verdict, form in forms.items():
        if verdict in by_verdict:
            sentences.append(form.format(first_few_and_count(by_verdict[verdict], _MOST_NAMED)))
    if not first.metrics["fit_is_trusted"]:
        sentences.append("Its own fit is not trusted, so it is at best the least wrong.")
    if outliers_differ:
        sentences.append(
            "The fits leave out different outliers, so each one's AIC here has a charge for those"
            " that another has kept."
        )
    return " ".join(sentences)
