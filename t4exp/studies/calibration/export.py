"""A lab's fit as a PEtab problem of version 1, which starts at the fitted values.

Each culture is a condition. The input is a rule of the time, whose steps the conditions fill in.
Its objective is the one that the fit minimised, with the same priors, noise and weights.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from t4exp.errors import InputError, import_extra
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.names import BIAS, NOISE_CV, NOISE_SD, OUTPUT_SCALE, TREND
from t4exp.fitting.logs.source import Source
from t4exp.fitting.parameters import Parameter
from t4exp.fitting.petab.tables import table_text
from t4exp.fitting.readings import Readings
from t4exp.fitting.result import Fit
from t4exp.lab.cells import EXACT
from t4exp.lab.log import LabLog
from t4exp.output.files import yaml_text
from t4exp.plants.base import Plant
from t4exp.plants.thyroid.model import Thyroid
from t4exp.settings import Array, Columns
from t4exp.studies.base import Job
from t4exp.studies.calibration.exported_model import SENSED, exported_model
from t4exp.units import SECONDS_PER_HOUR

_FOLDER = "petab"
_OBSERVABLE = "sensor_reading"
_BEFORE = "before_hour_0"
_BOUND_SIZES = 1e4  # PEtab needs finite bounds.


def check_export(job: Job) -> None:
    """Refuse, by name, what PEtab cannot say."""
    import_extra("libsbml", "sbml")
    plant = job.experiment.plant
    actuator = job.experiment.actuator
    if not plant.is_one_loop:
        raise InputError("study.export_petab=true: takes a plant with one input and one output")
    if actuator.gives_amounts:
        raise InputError("study.export_petab=true: cannot export boluses")
    if not isinstance(plant, Thyroid) and not actuator.train.is_unbroken:
        raise InputError("study.export_petab=true: on this plant, needs actuator=hold")
    if any(log.medium_changes_h for log in job.logs.cultures.values()):
        raise InputError("study.export_petab=true: PEtab has no way to say a change of medium")


def petab_files(fit: LogFit, result: Fit, warn: Callable[[str], None]) -> dict[str, str | Columns]:
    """Return the problem's files, by their paths."""
    source = fit.source
    plant = source.simulator.plant
    values = {name: result.value_of(name) for name in plant.nominal}
    exported = exported_model(plant, source.simulator.actuator, values)
    changes_s, amplitudes = _steps(source.logs.values())
    _warn_of_differences(fit, result, warn)
    problem = fit.problem
    if not problem.names:  # Nothing was minimised, so the problem is the one that was scored.
        problem = problem.starting_at(result.values).weighted(~fit.is_outlier)
    table = problem.parameters

    own = {(row.name, row.culture): _identifier(row, source) for row in result.problem.parameters}
    conditions: list[dict[str, Any]] = []
    for index, (culture, own_amplitudes) in enumerate(zip(source.logs, amplitudes, strict=True)):
        condition: dict[str, Any] = {"conditionId": f"culture_{index + 1}"}
        condition["conditionName"] = f"culture {culture}".strip()  # so that it is no formula
        condition |= {f"amplitude_{k}": value for k, value in enumerate(own_amplitudes.tolist())}
        for name in source.given:
            is_start = name in exported.states
            if (name in source.choices.per_culture or is_start) and name != TREND:
                condition[name] = own.get((name, culture)) or own[name, ""]
        conditions.append(condition)
    if plant.start_amplitude is not None:
        steady = {f"amplitude_{k}": plant.start_amplitude for k in range(len(changes_s))}
        conditions = [
            {key: value for key, value in row.items() if key not in exported.states}
            for row in conditions
        ]
        conditions += [
            row | steady | {"conditionId": f"{row['conditionId']}_{_BEFORE}"} for row in conditions
        ]
    parameters = [
        _parameter(row, own[row.name, row.culture])
        for row in table
        if row.name != TREND and (row.name not in exported.states or plant.start_amplitude is None)
    ]

    level = f"{OUTPUT_SCALE} * {SENSED}"
    noise = f"sqrt({NOISE_SD}^2 + ({NOISE_CV} * {level})^2)"
    if not any(row.start for row in table if row.name == NOISE_CV):
        noise = NOISE_SD
        parameters = [row for row in parameters if row["parameterId"] != NOISE_CV]
    if _is_weighted(problem.readings):
        noise = f"noiseParameter1_{_OBSERVABLE} * {noise}"
    observable = {
        "observableId": _OBSERVABLE,
        "observableFormula": f"{level} + {BIAS}",
        "noiseFormula": noise,
    }
    index_file = {
        "format_version": 1,
        "parameter_file": "parameters.tsv",
        "problems": [
            {"sbml_files": ["model.xml"]}
            | {f"{kind}_files": [f"{kind}s.tsv"] for kind in ("condition", "measurement")}
            | {"observable_files": ["observables.tsv"]}
        ],
    }
    files = {
        "problem.yaml": yaml_text(index_file),
        "model.xml": exported.text(changes_s, source.given),
        "parameters.tsv": table_text(parameters),
        "conditions.tsv": table_text(conditions),
        "observables.tsv": table_text([observable]),
        "measurements.tsv": table_text(_measurements(problem.readings, plant, exported.unit_s)),
    }
    return {f"{_FOLDER}/{name}": text for name, text in files.items()}


def _warn_of_differences(fit: LogFit, result: Fit, warn: Callable[[str], None]) -> None:
    plant = fit.source.simulator.plant
    if result.value_of(TREND):
        warn("the exported PEtab problem leaves out the fit's trend")
    if (fit.problem.readings.sides != EXACT).any():
        warn("the exported PEtab problem leaves out the readings that are bounds")
    noise_sd = next(row.start for row in fit.problem.parameters if row.name == NOISE_SD)
    has_other_noise = noise_sd != result.value_of(NOISE_SD) or _is_weighted(fit.problem.readings)
    if fit.spread.linear.has_effects:
        warn(
            "the exported PEtab problem has no spread between cultures, so it has another"
            " log-likelihood, and a refit may give other estimates"
        )
    elif has_other_noise and fit.problem.names:
        warn(
            "the exported PEtab problem has the fit's estimates, but another log-likelihood:"
            " its noise takes in the residuals' streaks"
        )
    if plant.start_amplitude and not fit.source.simulator.actuator.train.is_unbroken:
        warn(
            "the exported PEtab problem cannot be pre-equilibrated: under the bursts and rests of"
            " plant.start_amplitude the plant cycles, and PEtab needs it to stand still"
        )
    if plant.start_amplitude is not None and plant.before_start is not plant:
        warn(
            "the exported PEtab problem may start from another state than the fit: the model's"
            " clock runs during a pre-equilibration, and stands still under plant.start_amplitude"
        )


def _steps(logs: Collection[LabLog]) -> tuple[Array, Array]:
    """The times at which any culture's amplitude changes, and each one's from then on."""
    stimulations = [log.stimulation() for log in logs]
    changes_s = np.unique(np.concatenate([times_s for times_s, _ in stimulations]))
    held = [
        own[np.searchsorted(times_s, changes_s, "right") - 1, 0] for times_s, own in stimulations
    ]
    amplitudes = np.array(held)
    matters = (np.diff(amplitudes, prepend=np.nan) != 0).any(axis=0)
    return changes_s[matters], amplitudes[:, matters]


def _identifier(row: Parameter, source: Source) -> str:
    name = f"initial_{row.name}" if row.name in source.simulator.plant.state_names else row.name
    return f"{name}_of_{list(source.logs).index(row.culture) + 1}" if row.culture else name


def _parameter(row: Parameter, identifier: str) -> dict[str, object]:
    """The row starts at its fitted value. The noise is held, as it was in the fit's last round."""
    value = float(row.start)
    reach = np.inf if row.is_logarithmic else _BOUND_SIZES * row.size
    lower = max(row.lower, value - reach)
    upper = min(row.upper, value + reach)
    is_noise = row.name in (NOISE_SD, NOISE_CV)
    cells: dict[str, object] = {
        "parameterId": identifier,
        "parameterScale": "log10" if row.is_logarithmic else "lin",
        "lowerBound": value / _BOUND_SIZES if is_noise else min(lower, value),
        "upperBound": value * _BOUND_SIZES if is_noise else max(upper, value),
        "nominalValue": value,
        "estimate": int(row.is_fitted),
    }
    if row.prior and row.is_fitted:  # A log's priors are all normal, on the parameter's scale.
        per_unit = math.log(10) if row.prior.is_of_logarithm else 1.0
        mean, sd = (argument / per_unit for argument in row.prior.arguments)
        cells["objectivePriorType"] = "parameterScaleNormal"
        cells["objectivePriorParameters"] = f"{mean};{sd}"
    return cells


def _is_weighted(readings: Readings) -> bool:
    """Autocorrelated readings weigh less, which PEtab says by a wider noise."""
    return not np.isin(readings.weights, (0, 1)).all()


def _measurements(readings: Readings, plant: Plant, unit_s: float) -> list[dict[str, object]]:
    is_weighted = _is_weighted(readings)
    rows = []
    for index in np.flatnonzero(readings.is_counted):
        condition = f"culture_{readings.experiments[index] + 1}"
        row: dict[str, object] = {
            "observableId": _OBSERVABLE,
            "simulationConditionId": condition,
            "time": float(SECONDS_PER_HOUR * readings.times[index] / unit_s),
            "measurement": float(readings.measured[index]),
        }
        if is_weighted:
            row["noiseParameters"] = float(readings.weights[index] ** -0.5)
        if plant.start_amplitude is not None:
            row["preequilibrationConditionId"] = f"{condition}_{_BEFORE}"
        rows.append(row)
    return rows
