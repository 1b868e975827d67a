"""The outcome of a PEtab problem."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from t4exp.fitting.petab.fit import doubt_of_petab, fit_petab
from t4exp.fitting.petab.holdout import PetabHoldout, holdout_of
from t4exp.fitting.petab.reader import Petab
from t4exp.fitting.petab.tables import table_text
from t4exp.fitting.readings import root_mean_square
from t4exp.fitting.result import Effort
from t4exp.output.files import yaml_text
from t4exp.output.outcome import Line, LineStyle, Outcome, Panel, colour
from t4exp.settings import Columns
from t4exp.studies.calibration import shared
from t4exp.wording import counted, first_few_and_count

_HEADLINES = ("fit_is_trusted", "log_likelihood", "chi2", "holdout_rmse")


def petab_outcome(petab: Petab, held_out: Collection[str], effort: Effort) -> Outcome:
    """Fit all experiments but those `held_out`, and return what there is to show and to store."""
    fit = fit_petab(petab.without(held_out) if held_out else petab, effort)
    readings = fit.problem.readings
    holdout = holdout_of(petab, held_out, fit)
    doubt = doubt_of_petab(fit) or holdout.doubt
    rows = shared.parameter_rows(fit)
    metrics: dict[str, float] = {"fit_is_trusted": int(doubt is None)}
    log_likelihood = readings.log_likelihood(fit.expected)
    metrics |= shared.likelihood_metrics(fit, len(fit.problem.coordinates), log_likelihood)
    metrics |= _scores(holdout)
    outcome = shared.fit_outcome("The model fitted to the PEtab problem", fit, doubt, rows)
    outcome.metrics = metrics
    outcome.headlines = {key: metrics[key] for key in _HEADLINES if key in metrics}

    summary = (
        f"On {len(readings):,} measurements, the log-likelihood is {metrics['log_likelihood']:.3f}"
        f" and χ² is {metrics['chi2']:.4g}."
    )
    if fit.starts:
        summary += f" Of {counted(len(fit.starts), 'start')}, {fit.agreeing_starts} ended there."
    if held_out:
        summary += (
            f" It predicts the {counted(int(holdout.is_held_out.sum()), 'held-out measurement')} of"
            f" {first_few_and_count(held_out, 8)} with an RMSE of {metrics['holdout_rmse']:.4g}"
            f" and a χ² of {metrics['holdout_chi2']:.4g}."
        )
    outcome.blocks += [summary, *shared.parameter_blocks(rows), *petab.notices]
    outcome.blocks.append(
        "To control the fitted model, add plant=DIR/plant.yaml with plant.input, plant.output and"
        " perhaps plant.time_unit, where DIR is the folder of these results. It holds no condition."
    )

    values = {name: fit.value_of(name) for name in petab.model_parameters}
    plant = {"name": "fitted", "file": str(petab.files.model.resolve()), "parameters": values}
    outcome.files["simulations.tsv"] = _simulations(petab, holdout)
    outcome.files["predictions.csv"] = _predictions(holdout)
    outcome.files["plant.yaml"] = yaml_text(plant)
    outcome.figures = shared.paged(outcome.title, _panels(holdout), same_scale=False)
    outcome.figures["residuals.png"] = shared.residual_figure(fit, "Time")
    outcome.figures |= shared.search_figures(fit)
    return outcome


def _scores(holdout: PetabHoldout) -> dict[str, float]:
    """A plain RMSE is over the measurements of all observables."""
    readings = holdout.problem.readings
    mean = holdout.expected.mean
    parts = {"fit_rmse": ~holdout.is_held_out, "holdout_rmse": holdout.is_held_out}
    parts = {metric: counts for metric, counts in parts.items() if counts.any()}
    metrics = {key: root_mean_square(readings.residuals(mean)[own]) for key, own in parts.items()}
    if holdout.is_held_out.any():
        tested = holdout.problem.weighted(holdout.is_held_out).readings
        metrics["holdout_log_likelihood"] = tested.log_likelihood(holdout.expected)
        metrics["holdout_chi2"] = tested.chi2(holdout.expected)
    names = holdout.problem.output_names
    if len(names) == 1:
        return metrics
    rmses = {metric: readings.rmse(mean, counts) for metric, counts in parts.items()}
    return metrics | shared.by_output(names, rmses)


def _predictions(holdout: PetabHoldout) -> Columns:
    problem = holdout.problem
    readings = problem.readings
    return {
        "culture": np.array(problem.experiment_names)[readings.experiments],
        "channel": np.array(problem.output_names)[readings.outputs],
        "time": readings.times,
        "output": readings.measured,
        "predicted": holdout.expected.mean,
        "held_out": holdout.is_held_out.astype(int),
    }


def _simulations(petab: Petab, holdout: PetabHoldout) -> str:
    """The table of measurements, in its own order, with a further column."""
    pairs = zip(petab.measurements, holdout.expected.mean.tolist(), strict=True)
    simulated = {id(measurement.entry): mean for measurement, mean in pairs}
    entries = petab.files.tables["measurement"]
    return table_text([entry.cells | {"simulation": simulated[id(entry)]} for entry in entries])


def _panels(holdout: PetabHoldout) -> list[Panel]:
    """One for each observable, with a colour for each experiment."""
    readings = holdout.problem.readings
    parts_of = defaultdict(list)
    for part in readings.of_series:
        parts_of[holdout.problem.output_names[readings.outputs[part[0]]]].append(part)

    panels = []
    for observable, parts in parts_of.items():
        times = [readings.times[part] for part in parts]
        is_one_time = len(np.unique(np.concatenate(times))) == 1
        marks = []
        for index, part in enumerate(parts):
            x = np.full(len(times[index]), index + 1.0) if is_one_time else times[index]
            style: LineStyle = "dashed" if holdout.is_held_out[part[0]] else "solid"
            if np.ptp(np.nan_to_num(x)) == 0:
                style = "ringed"
            marks.append(Line(x, readings.measured[part], colour=colour(index), style="dots"))
            marks.append(Line(x, holdout.expected.mean[part], colour=colour(index), style=style))
        x_label = "Experiment" if is_one_time else "Time"
        title = observable + (" (dashed: held out)" if holdout.is_held_out.any() else "")
        panels.append(Panel(title, "Measured (dots) and fit", marks, x_label))
    return panels
