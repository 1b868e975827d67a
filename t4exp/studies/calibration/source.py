"""Joins a job's plant and logs into the Source of a fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from t4exp.errors import InputError
from t4exp.fitting.logs.names import BIAS, NOISES, TREND, UNITS, names_of
from t4exp.fitting.logs.source import LogPriors, Source, Stages, with_readings
from t4exp.fitting.parameters import Choices
from t4exp.lab.log import LabLog
from t4exp.plants.base import Plant
from t4exp.plants.solvers import TrialSolver
from t4exp.studies.base import Job
from t4exp.world.simulator import Simulator


def source_of(job: Job, choices: Choices, priors: LogPriors, stages: Stages) -> Source:
    """Return all cultures that have readings, with a plant that is open to the user's choices."""
    plant = job.experiment.plant
    logs = {name: log for name, log in job.logs.cultures.items() if len(log.readings)}
    inputs = _places("amplitude", job.logs.doses.inputs, plant.inputs)
    if len(inputs) < len(plant.inputs):
        missing = next(name for place, name in enumerate(plant.inputs) if place not in inputs)
        raise InputError(f"log.amplitude: has no column for the input {missing}")
    outputs = np.array(_places("reading", job.logs.outputs, plant.outputs))
    read = sorted({int(own) for log in logs.values() for own in outputs[log.output_of]})

    def in_plants_order(log: LabLog) -> LabLog:
        amplitudes = log.amplitudes.reshape(len(log.times_h), -1)[:, np.argsort(inputs)]
        output_of = np.searchsorted(read, outputs[log.output_of])
        log = replace(log, amplitudes=amplitudes, output_of=output_of)
        return with_readings(log, np.argsort(output_of, kind="stable"))

    logs = {name: in_plants_order(log) for name, log in logs.items()}
    return source_with(job, logs, read, choices, priors, stages)


def source_with(
    job: Job,
    logs: Mapping[str, LabLog],
    read: list[int],
    choices: Choices,
    priors: LogPriors,
    stages: Stages,
) -> Source:
    """Return the source of any logs that are in its form, on the job's plant."""
    experiment = job.experiment
    plant = experiment.plant
    reserved = {TREND, *NOISES} & set(plant.fittable)
    if reserved:
        name = min(reserved)
        raise InputError(f"plant: the name {name} is reserved for the fit; rename it in the file")
    of_kinds = {kind: names_of(kind, plant, read) for kind in (*UNITS, BIAS)}
    choices = choices.spelled_out(of_kinds)
    main = _main_parameters(job)
    own_names = [name for names in of_kinds.values() for name in names] + ([TREND] if main else [])
    known = [*plant.opened(plant.fittable).nominal, *plant.state_names, *own_names]
    choices.check(list(dict.fromkeys(known)))

    fitted = plant.fitted_by_default
    if plant.parameters_are_known and plant.scales.main_parameters:
        fitted = [name for name in plant.scales.main_parameters if plant.nominal[name]]
    solver = TrialSolver(tolerance=plant.fit_tolerance)
    simulator = Simulator(_opened(plant, choices), experiment.actuator, solver)
    return Source(simulator, logs, read, choices, priors, fitted, main, stages, experiment.threads)


def _places(key: str, named: list[str], channels: tuple[str, ...]) -> list[int]:
    """The plant's channel behind each of the log's."""
    if len(channels) == 1:
        return [0]
    if "" in named:
        example = ",".join(f"{name}:COLUMN" for name in channels)
        raise InputError(f"log.{key}: must say which column is whose, as in {{{example}}}")
    return [channels.index(name) for name in named]


def _main_parameters(job: Job) -> list[str]:
    """They can be measured on one loop whose input has an effect. Else they must be declared."""
    plant = job.experiment.plant
    if plant.is_one_loop and not plant.is_idle:
        return list(job.experiment.scales.main_parameters or plant.opened(plant.fittable).nominal)
    return list(plant.scales.main_parameters or ())


def _opened(plant: Plant, choices: Choices) -> Plant:
    starts = [name for name in choices.named if name in plant.state_names]
    starts = [name for name in starts if name not in choices.hold]
    if starts and plant.start_amplitude is not None:
        raise InputError(f"plant.start_amplitude: sets the start, so {starts[0]} cannot be fitted")
    of_other_fit = [name for name in choices.values if name in plant.state_names]
    return plant.opened([*plant.fittable, *starts, *of_other_fit])
