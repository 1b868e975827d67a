"""Ranks those fits of a sweep that were made to the same readings."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.analysis.model_choice import DECISIVE_AIC, SIGNIFICANCE, Candidate, Verdict, compared
from t4exp.fitting.readings import places_of, range_of, root_mean_square
from t4exp.output.outcome import Block, Table, TableCell
from t4exp.settings import Array, Indices, Mask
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
    readings: tuple[tuple[str, str, float, float, bool], ...]  # all that must be the same
    candidate: Candidate
    series: Indices
    is_held_out: Mask
    is_left_out: Mask
    outlier_costs: Array  # for each reading that its fit has left out, what that adds to its AIC


def ranking_blocks(jobs: Sequence[FittedJob]) -> Iterator[Block]:
    """Yield a verdict and a table for each set of readings that several models were fitted to."""
    groups: dict[object, dict[str, _Model]] = defaultdict(dict)
    for model in sorted(map(_model_of, jobs), key=lambda model: model.candidate.aic):
        groups[model.readings].setdefault(model.job.label, model)
    rivals = [list(group.values()) for group in groups.values() if len(group) > 1]
    for models in rivals:
        yield from _ranking(models)
    if rivals:
        yield _METHOD
    if len(groups) > 1:
        yield "Fits whose readings or hold-outs differ are not ranked against each other."


def _model_of(job: FittedJob) -> _Model:
    with (job.folder / "predictions.csv").open(encoding="utf-8", newline="") as lines:
        header, *cells = csv.reader(lines)
    columns = dict(zip(header, np.array(cells).T, strict=True))
    time, measured = header[header.index("predicted") - 2 :][:2]
    names = [columns.get(key, np.full(len(cells), "")) for key in ("culture", "channel")]

    def numbers(key: str) -> Array:
        texts = columns.get(key, np.zeros(len(cells)))
        return np.array([text or (math.nan if key in columns else 0) for text in texts], float)

    # Two plants may have their outputs in different orders.
    order = np.lexsort((numbers(measured), numbers(time), *names[::-1]))
    cultures, channels = (own[order] for own in names)
    times, levels, predicted, sides, held_out, left_out = (
        numbers(key)[order]
        for key in (time, measured, "predicted", "bound", "held_out", "left_out")
    )
    errors = np.where(sides * (levels - predicted) < 0, 0.0, levels - predicted)
    ranges = np.empty(len(levels))
    for own in places_of(np.unique(channels, return_inverse=True)[1]):
        ranges[own] = range_of(levels[own])
    # An outlier is one in so many readings, and may fall anywhere in their range.
    is_fitted = np.isin(cultures, cultures[held_out == 0])
    outlier_costs = 2 * np.log(is_fitted.sum() * ranges) * left_out * is_fitted
    is_next = (cultures[1:] != cultures[:-1]) | (channels[1:] != channels[:-1])
    aic, inflation = (_metric(job, key) for key in ("aic", "variance_inflation"))
    return _Model(
        job=job,
        readings=tuple(zip(cultures, channels, times, levels, held_out > 0, strict=True)),
        candidate=Candidate(aic, inflation, errors / ranges),
        series=np.append(0, np.cumsum(is_next)),
        is_held_out=held_out > 0,
        is_left_out=left_out > 0,
        outlier_costs=outlier_costs,
    )


def _metric(job: FittedJob, key: str) -> float:
    value = job.metrics.get(key)
    return math.nan if value is None else value


def _charged(model: _Model, is_kept: Array) -> _Model:
    """Its AIC over all readings that any rival has kept."""
    aic = model.candidate.aic + model.outlier_costs[is_kept].sum()
    return model._replace(candidate=model.candidate._replace(aic=aic))


def _ranking(models: list[_Model]) -> Iterator[Block]:
    left_out = np.array([model.is_left_out for model in models])
    is_kept = (~left_out).sum(axis=0) > 0
    models = [_charged(model, is_kept) for model in models]
    models.sort(key=lambda model: model.candidate.aic)
    is_tested = models[0].is_held_out & is_kept
    misses = {
        model.job.label: root_mean_square(model.candidate.errors[is_tested]) for model in models
    }
    by_miss = sorted(misses, key=lambda label: np.nan_to_num(misses[label], nan=np.inf))

    first = models[0]
    rows: list[Sequence[TableCell]] = []
    by_verdict = defaultdict(list)
    for rank, model in enumerate(models, 1):
        job = model.job
        against: list[TableCell] = [None, None]
        verdict = "first"
        if model is not first:
            found = compared(first.candidate, model.candidate, is_tested, first.series)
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
    yield _verdict_text(first.job, by_verdict, bool((left_out == left_out[0]).all()))
    yield Table("The models, ranked", _HEADER, rows)


def _verdict_text(
    first: FittedJob, by_verdict: Mapping[Verdict, list[str]], has_same_readings: bool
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
    if not has_same_readings:
        sentences.append(
            "The fits leave out different outliers, so each one's AIC here has a charge for those"
            " that another has kept."
        )
    return " ".join(sentences)
