"""Ranks those fits of a sweep that were made to the same readings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.analysis.model_choice import DECISIVE_AIC, SIGNIFICANCE, Candidate, Verdict, compared
from t4exp.app.sweep_predictions import Predictions, predictions_in
from t4exp.fitting.readings import root_mean_square
from t4exp.output.outcome import Block, Table, TableCell
from t4exp.settings import Mask
from t4exp.wording import first_few_and_count

_MOST_NAMED = 6
_HEADER = (
    *("Model", "Held-out RMSE", "Its rank", "AIC", "Its rank"),
    *("AIC above", "p, held out", "Values", "Trusted", "Verdict"),
)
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
    is_charged = is_fitted & is_kept & (readings.weights == 0)
    charges = 2 * np.log(is_fitted.sum() * readings.sizes[readings.outputs])
    aic = model.candidate.aic + charges[is_charged].sum()
    return model._replace(candidate=model.candidate._replace(aic=aic))


def _ranking(models: list[_Model]) -> Iterator[Block]:
    keeps = np.array([model.predictions.readings.weights > 0 for model in models])
    is_kept = np.logical_or.reduce(keeps)
    models = [_charged(model, is_kept) for model in models]
    models.sort(key=lambda model: model.candidate.aic)
    first = models[0]
    series = first.predictions.readings.series
    is_tested = first.predictions.is_held_out & is_kept
    misses = {
        model.job.label: root_mean_square(model.candidate.errors[is_tested]) for model in models
    }
    by_miss = sorted(misses, key=lambda label: np.nan_to_num(misses[label], nan=np.inf))

    rows: list[Sequence[TableCell]] = []
    by_verdict = defaultdict(list)
    for rank, model in enumerate(models, 1):
        job = model.job
        against: list[TableCell] = [None, None]
        verdict = "first"
        if model is not first:
            found = compared(first.candidate, model.candidate, is_tested, series)
            against = [found.aic_above, found.p_value]
            verdict = found.verdict.value
            by_verdict[found.verdict].append(job.label)
        held_out = (_metric(job, "holdout_rmse"), by_miss.index(job.label) + 1)
        rows.append(
            (
                job.label,
                *(held_out if is_tested.any() else (None, None)),
                *(model.candidate.aic, rank),
                *(*against, _metric(job, "fitted_values")),
                *("yes" if job.metrics["fit_is_trusted"] else "no", verdict),
            )
        )
    yield _verdict_text(first.job, by_verdict, outliers_differ=bool((keeps != is_kept).any()))
    yield Table("The models, ranked", _HEADER, rows)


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
