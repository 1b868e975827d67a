"""Each culture's readings beside the fit."""

from collections.abc import Sequence

import numpy as np

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.holdout import Holdout
from t4exp.fitting.logs.source import Source
from t4exp.lab.cells import EXACT
from t4exp.output.outcome import (
    BLACK,
    BLUE,
    GREY,
    RED,
    Band,
    Figure,
    Line,
    LineStyle,
    Mark,
    Panel,
)
from t4exp.settings import Indices, Mask
from t4exp.studies.calibration.shared import paged
from t4exp.studies.parts.labels import Labels


def fit_figures(
    title: str, labels: Sequence[Labels], source: Source, holdout: Holdout
) -> dict[str, Figure]:
    """Return a panel for each series; for a single culture, also its amplitudes.

    There are `labels` for each output.
    """
    readings = holdout.readings
    cultures = list(source.logs)
    panels = []
    for own in readings.of_series:
        name = f"Culture {cultures[readings.experiments[own[0]]]}"
        if len(cultures) == 1:
            name = "Readings, and the fit to the first part"
        output = readings.outputs[own[0]]
        is_logarithmic = readings.spans_decades[output] and (readings.measured[own] > 0).all()
        lowest = readings.measured[own].min() / 10 if is_logarithmic else -np.inf
        marks = _marks(holdout, own, lowest=lowest)
        panels.append(Panel(name, labels[output].output, marks, log_y=bool(is_logarithmic)))
    if len(cultures) > 1:
        return paged(title, panels, same_scale=len(labels) == 1)

    if len(panels) == 1:
        residuals = _marks(holdout, readings.of_series[0], as_residuals=True)
        panels.append(Panel("Residuals", f"Reading − fit ({labels[0].unit})", residuals))
    (log,) = source.logs.values()
    inputs = source.simulator.plant.inputs
    for name, amplitudes in zip(inputs, log.amplitudes.T, strict=True):
        applied = Line(log.times_h, np.append(amplitudes[:-1], amplitudes[-2:-1]), style="steps")
        heading = f"Applied {name if len(inputs) > 1 else 'amplitude'}"
        panels.append(Panel(heading, labels[0].amplitude, [applied]))
    return {"fit.png": Figure(title, panels, columns=1 if len(panels) < 5 else 2)}


def _marks(
    holdout: Holdout, part: Indices, as_residuals: bool = False, lowest: float = -np.inf
) -> list[Mark]:
    hours = holdout.readings.times[part]
    mean = holdout.of_plant.mean[part]
    half_width = holdout.of_plant.half_width[part]
    measured = holdout.readings.measured[part]
    if as_residuals:
        measured = measured - mean
        mean = np.zeros_like(mean)
    marks: list[Mark] = [
        Band(
            hours,
            np.maximum(mean - half_width, lowest),
            mean + half_width,
            f"{INTERVAL:.0%} interval",
        ),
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
