"""The parts of a fit's report that are the same for a log and for a PEtab problem."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.intervals import Profile
from t4exp.fitting.result import Fit
from t4exp.output.outcome import (
    GREY,
    Block,
    Detail,
    Figure,
    Histogram,
    Line,
    Outcome,
    Panel,
    Table,
    cell_text,
)
from t4exp.settings import Array, Columns
from t4exp.simulation.population import as_columns, join
from t4exp.wording import first_few_and_count

_MOST_SHOWN_ROWS = 40  # in the terminal
_MOST_PROFILE_PANELS = 24
_PANELS_IN_A_FIGURE = 24
_MOST_FIGURES = 4


def fit_outcome(title: str, fit: Fit, doubt: str | None, rows: list[dict[str, Any]]) -> Outcome:
    """Return an outcome that opens with the verdict, and has the fit's tables as its files."""
    sentences = []
    if doubt is None:
        sentences.append("This fit is trusted." if fit.starts else "Nothing was fitted.")
    sentences += fit.ridges
    if fit.on_bounds:
        sentences.append(f"On a bound: {first_few_and_count(fit.on_bounds, 20)}.")
    if fit.variance_inflation > 1 and fit.intervals:
        sentences.append(
            f"The residuals run in streaks, so the model misses something slow: about"
            f" {fit.variance_inflation:.0f} readings in a row say no more than one. The intervals"
            " are widened for that, and may still be too narrow."
        )
    if fit.intervals and fit.intervals.is_doubtful.any():
        fitted = fit.problem.coordinates.fitted
        rough = [fitted[place].label for place in np.flatnonzero(fit.intervals.is_doubtful)]
        sentences.append(
            f"The intervals of {first_few_and_count(rough, 12)} are only rough;"
            " study.profiles=all follows their profiles."
        )
    caution = f"This fit is not trusted: {doubt}." if doubt else ""
    blocks: list[Block] = [" ".join(sentences)] if sentences else []
    return Outcome(title, caution=caution, blocks=blocks, files=_files(fit, rows))


def likelihood_metrics(fit: Fit, fitted: int, log_likelihood: float) -> dict[str, float]:
    """Return the log-likelihood and what follows from it, with no prior, and the starts' counts.

    `fitted` counts the values that the readings chose.
    """
    readings = fit.problem.readings
    return {
        "log_likelihood": log_likelihood,
        "chi2": readings.chi2(fit.expected),
        "aic": 2 * fitted - 2 * log_likelihood,
        "bic": fitted * math.log(np.count_nonzero(readings.weights)) - 2 * log_likelihood,
        "fitted_values": fitted,
        "variance_inflation": fit.variance_inflation,
        "starts": len(fit.starts),
        "starts_at_best": fit.agreeing_starts,
    }


def by_output(names: Sequence[str], metrics: Mapping[str, Array]) -> dict[str, float]:
    """Return metrics that have an entry for each output under its name, as in LacI.fit_rmse."""
    return {
        f"{name}.{metric}": float(values[index])
        for index, name in enumerate(names)
        for metric, values in metrics.items()
    }


def parameter_rows(fit: Fit) -> list[dict[str, Any]]:
    """Return the rows of parameters.csv."""
    place_of_row = {row: place for place, row in enumerate(fit.problem.coordinates.rows.tolist())}
    rows = []
    for index, parameter in enumerate(fit.problem.parameters):
        place = place_of_row.get(index) if fit.intervals else None
        row = {
            "name": parameter.name,
            "culture": parameter.culture,
            "fitted": int(place is not None),
            "start": parameter.start,
            "value": fit.values[index],
            "low": fit.ends[0, index],
            "high": fit.ends[1, index],
            "lower_bound": parameter.lower,
            "upper_bound": parameter.upper,
            "scale": "log" if parameter.is_logarithmic else "linear",
            "prior": str(parameter.prior or ""),
            "interval": "",
            "on_bound": 0,
        }
        if fit.intervals and place is not None:
            row["interval"] = fit.intervals.method(place)
            row["on_bound"] = int(fit.intervals.is_on_bound[place])
        rows.append(row)
    return rows


def parameter_blocks(rows: Sequence[Mapping[str, Any]]) -> list[Block]:
    """Return the table of the fitted parameters, and a sentence on the held ones."""
    header = ["Name", "Start", "Fitted", f"{INTERVAL:.0%} from", "to", "Bounds", "Interval"]
    cells = [
        [
            f"{row['name']} of {row['culture']}" if row["culture"] else row["name"],
            *(row[column] for column in ("start", "value", "low", "high")),
            f"{cell_text(row['lower_bound'])} to {cell_text(row['upper_bound'])}",
            row["interval"],
        ]
        for row in sorted(rows, key=lambda row: bool(row["culture"]))
        if row["fitted"]
    ]
    blocks: list[Block] = []
    if cells:
        blocks.append(Table("Fitted values", header, cells[:_MOST_SHOWN_ROWS]))
    if len(cells) > _MOST_SHOWN_ROWS:
        blocks.append(Detail(Table("Further fitted values", header, cells[_MOST_SHOWN_ROWS:])))
    held = dict.fromkeys(row["name"] for row in rows if not row["fitted"])
    text = "parameters.csv has each value's start, bounds, scale and prior."
    if held:
        text = f"Held: {first_few_and_count(held, 30)}. {text}"
    return [*blocks, text]


def _files(fit: Fit, rows: Sequence[Mapping[str, Any]]) -> dict[str, str | Columns]:
    files: dict[str, str | Columns] = {"parameters.csv": as_columns(rows)}
    starts = [
        {"rank": rank, "cost": one.cost, "converged": int(one.has_converged)}
        for rank, one in enumerate(fit.starts, 1)
    ]
    if starts:
        files["starts.csv"] = as_columns(starts)
    profiles = [
        {"name": np.full(len(values), label, object), "value": values, "rise": profile.rises}
        for label, values, profile, _ in _profiles(fit)
    ]
    if profiles:
        files["profiles.csv"] = join(profiles)
    return files


def search_figures(fit: Fit) -> dict[str, Figure]:
    """Return the starts ranked by their result, and the profiles."""
    figures = {}
    costs = np.array([start.cost for start in fit.starts if math.isfinite(start.cost)])
    if len(costs):
        ranks = np.arange(1, len(costs) + 1)
        marks = [Line(ranks, 1 + costs - costs[0], style="linked")]
        title = f"{fit.agreeing_starts} of {len(costs)} starts ended at the best result"
        panel = Panel(title, "1 + cost above the best", marks, "Start, by rank", log_y=True)
        figures["starts.png"] = Figure("The starts", [panel], columns=1)

    panels = []
    for label, values, profile, is_logarithmic in islice(_profiles(fit), _MOST_PROFILE_PANELS):
        shown = np.isfinite(values) & ((values > 0) | (not is_logarithmic))
        rises = np.minimum(profile.rises, 3 * profile.threshold)[shown]
        marks = [
            Line(values[shown], rises, style="linked"),
            Line(values[shown][[0, -1]], [profile.threshold] * 2, colour=GREY, style="dashed"),
        ]
        is_wide = is_logarithmic and values[shown][-1] > 20 * values[shown][0]
        panels.append(Panel(label, "Cost above the best", marks, "Value", log_x=is_wide))
    if panels:
        title = f"Profiles; the {INTERVAL:.0%} interval lies below the dashed line"
        figures["profiles.png"] = Figure(title, panels, columns=min(len(panels), 3))
    return figures


def residual_figure(fit: Fit, time_label: str) -> Figure:
    """Return the residuals against the time, and their distribution."""
    readings = fit.problem.readings
    residuals = readings.standardised_residuals(fit.expected)[readings.is_counted]
    label = "Reading − fit, in noises"
    marks = [Line(readings.times[readings.is_counted], residuals, style="dots")]
    panels = [
        Panel("In time", label, marks, time_label),
        Panel("Their distribution", "Readings", [Histogram(residuals)], label),
    ]
    return Figure("Residuals", panels)


def paged(title: str, panels: Sequence[Panel], same_scale: bool) -> dict[str, Figure]:
    """Return fit.png, and fit_2.png and more where the panels need them."""
    most = _MOST_FIGURES * _PANELS_IN_A_FIGURE
    if len(panels) > most:
        title += f": the first {most} of {len(panels):,}"
    figures = {}
    for number, first in enumerate(range(0, min(len(panels), most), _PANELS_IN_A_FIGURE), 1):
        name = "fit.png" if number == 1 else f"fit_{number}.png"
        page = panels[first : first + _PANELS_IN_A_FIGURE]
        figures[name] = Figure(title, page, 2 if len(panels) < 9 else 3, same_scale)
    return figures


def _profiles(fit: Fit) -> Iterator[tuple[str, Array, Profile, bool]]:
    """Each profile's label, its values, itself, and whether its scale is logarithmic."""
    if not fit.intervals:
        return
    for place, profile in fit.intervals.profiles.items():
        row = fit.problem.coordinates.fitted[place]
        along = profile.coordinates
        values = np.exp(along) if row.is_logarithmic else along * row.size
        yield row.label, values, profile, row.is_logarithmic
