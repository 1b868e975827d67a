"""The outcome of a PEtab problem."""

from collections import defaultdict

import numpy as np

from t4exp.fitting.logs.sensor import root_mean_square
from t4exp.fitting.petab.fit import doubt_of_petab, fit_petab
from t4exp.fitting.petab.reader import Petab
from t4exp.fitting.petab.tables import table_text
from t4exp.fitting.result import Effort, Fit
from t4exp.output.files import yaml_text
from t4exp.output.outcome import Line, LineStyle, Outcome, Panel, colour
from t4exp.studies.calibration import shared
from t4exp.wording import counted


def petab_outcome(petab: Petab, effort: Effort) -> Outcome:
    """Fit the problem, and return what there is to show and to store."""
    fit = fit_petab(petab, effort)
    readings = fit.problem.readings
    doubt = doubt_of_petab(fit)
    rows = shared.parameter_rows(fit)
    metrics = {"fit_is_trusted": int(doubt is None), **shared.likelihood_metrics(fit)}
    metrics["fit_rmse"] = root_mean_square(readings.residuals(fit.expected.mean))
    outcome = shared.fit_outcome("The model fitted to the PEtab problem", fit, doubt, rows)
    outcome.metrics = metrics
    outcome.headlines = {key: metrics[key] for key in ("fit_is_trusted", "log_likelihood", "chi2")}

    summary = (
        f"On {len(readings):,} measurements, the log-likelihood is {metrics['log_likelihood']:.3f}"
        f" and χ² is {metrics['chi2']:.4g}."
    )
    if fit.starts:
        summary += f" Of {counted(len(fit.starts), 'start')}, {fit.agreeing_starts} ended there."
    outcome.blocks += [summary, *shared.parameter_blocks(rows), *petab.notices]
    outcome.blocks.append(
        "To control the fitted model, add plant=DIR/plant.yaml with plant.input, plant.output and"
        " perhaps plant.time_unit, where DIR is the folder of these results. It holds no condition."
    )

    values = {name: fit.value_of(name) for name in petab.model_parameters}
    plant = {"name": "fitted", "file": str(petab.files.model.resolve()), "parameters": values}
    outcome.files["simulations.tsv"] = _simulations(petab, fit)
    outcome.files["plant.yaml"] = yaml_text(plant)
    outcome.figures = shared.paged(outcome.title, _panels(petab, fit), same_scale=False)
    outcome.figures["residuals.png"] = shared.residual_figure(fit, "Time")
    outcome.figures |= shared.search_figures(fit)
    return outcome


def _simulations(petab: Petab, fit: Fit) -> str:
    """The table of measurements, in its own order, with a further column."""
    pairs = zip(petab.measurements, fit.expected.mean.tolist(), strict=True)
    simulated = {id(measurement.entry): mean for measurement, mean in pairs}
    entries = petab.files.tables["measurement"]
    return table_text([entry.cells | {"simulation": simulated[id(entry)]} for entry in entries])


def _panels(petab: Petab, fit: Fit) -> list[Panel]:
    """One for each observable, with a colour for each experiment."""
    readings = fit.problem.readings
    parts_of = defaultdict(list)
    for part in readings.parts:
        parts_of[petab.measurements[part.start].observable].append(part)

    panels = []
    for observable, parts in parts_of.items():
        times = [readings.times[part] for part in parts]
        is_one_time = len(np.unique(np.concatenate(times))) == 1
        marks = []
        for index, part in enumerate(parts):
            x = np.full(len(times[index]), index + 1.0) if is_one_time else times[index]
            style: LineStyle = "ringed" if np.ptp(np.nan_to_num(x)) == 0 else "solid"
            marks.append(Line(x, readings.measured[part], colour=colour(index), style="dots"))
            marks.append(Line(x, fit.expected.mean[part], colour=colour(index), style=style))
        x_label = "Experiment" if is_one_time else "Time"
        panels.append(Panel(observable, "Measured (dots) and fit", marks, x_label))
    return panels
