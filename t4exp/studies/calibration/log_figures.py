"""Each culture's readings beside the fit."""

from collections.abc import Mapping

import numpy as np

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.holdout import Holdout
from t4exp.lab.cells import EXACT
from t4exp.lab.log import LabLog
from t4exp.output.outcome import BLACK, BLUE, GREY, RED, Band, Figure, Line, LineStyle, Mark, Panel
from t4exp.settings import Mask
from t4exp.studies.calibration.shared import paged
from t4exp.studies.parts.labels import Labels


def fit_figures(
    title: str, labels: Labels, logs: Mapping[str, LabLog], holdout: Holdout
) -> dict[str, Figure]:
    """Return a panel for each culture; for a single one, also its residuals and its amplitudes."""
    parts = holdout.readings.parts
    if len(logs) > 1:
        panels = [
            Panel(f"Culture {name}", labels.output, _marks(holdout, part))
            for name, part in zip(logs, parts, strict=True)
        ]
        return paged(title, panels, same_scale=True)

    (log,) = logs.values()
    applied = Line(log.times_h, np.append(log.amplitudes[:-1], log.amplitudes[-2]), style="steps")
    residuals = _marks(holdout, parts[0], as_residuals=True)
    panels = [
        Panel("Readings, and the fit to the first part", labels.output, _marks(holdout, parts[0])),
        Panel("Residuals", f"Reading − fit ({labels.unit})", residuals),
        Panel("Applied amplitude", labels.amplitude, [applied]),
    ]
    return {"fit.png": Figure(title, panels, columns=1)}


def _marks(holdout: Holdout, part: slice, as_residuals: bool = False) -> list[Mark]:
    hours = holdout.readings.times[part]
    mean = holdout.prediction.mean[part]
    half_width = holdout.prediction.half_width[part]
    measured = holdout.readings.measured[part]
    if as_residuals:
        measured = measured - mean
        mean = np.zeros_like(mean)
    marks: list[Mark] = [
        Band(hours, mean - half_width, mean + half_width, f"{INTERVAL:.0%} interval"),
        Line(hours, mean, "Model", BLUE),
    ]

    is_bound = holdout.readings.sides[part] != EXACT
    is_point = ~is_bound & ~holdout.is_outlier[part]
    is_held_out = holdout.is_held_out[part]
    kinds: list[tuple[Mask, str, str, LineStyle]] = [
        (is_point & ~is_held_out, "Used", BLACK, "dots"),
        (is_point & is_held_out, "Held out", RED, "dots"),
        (is_bound & (not as_residuals), "Bound of the assay", GREY, "ringed"),
    ]
    for chosen, label, shade, style in kinds:
        if chosen.any():
            marks.append(Line(hours[chosen], measured[chosen], label, shade, style))
    return marks
