"""From a PEtab problem's files to a Problem."""

import io
import logging
import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from t4exp.errors import InputError, import_extra, one_line
from t4exp.fitting.parameters import Choices, Parameter
from t4exp.fitting.petab.design import Design, Measurement, design_of
from t4exp.fitting.petab.experiments import experiments_of
from t4exp.fitting.petab.model import BoundModel
from t4exp.fitting.petab.parameters import parameter_of
from t4exp.fitting.petab.plant import simulator_of, tuned
from t4exp.fitting.petab.tables import ProblemFiles, by_identifier, open_problem
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Readings
from t4exp.fitting.runner import Runner
from t4exp.lab.cells import EXACT
from t4exp.plants.equations.modules import open_model, read_files
from t4exp.settings import Array
from t4exp.wording import shortened


@dataclass(frozen=True)
class Petab:
    """A problem, and what is needed to write its results in PEtab's own terms."""

    parameters: list[Parameter]
    model: BoundModel
    design: Design
    files: ProblemFiles
    model_parameters: list[str]  # those of the table that the model has
    notices: list[str]
    threads: int
    restarts: bool | None = None  # as a Runner may; None leaves that to its readings

    @cached_property
    def measurements(self) -> list[Measurement]:
        """In the order of the readings."""
        given = self.design.measurements
        pairs = dict.fromkeys((one.experiment, one.observable) for one in given)
        series = {pair: index for index, pair in enumerate(pairs)}
        return sorted(given, key=lambda one: (series[one.experiment, one.observable], one.time))

    @cached_property
    def problem(self) -> Problem:
        """Its solver is just good enough to show the states' sizes."""
        measurements = self.measurements
        experiments = experiments_of(self.model, self.design, measurements, self._names)
        outputs = list(dict.fromkeys(one.observable for one in measurements))
        observables = [self.design.observables[one.observable] for one in measurements]
        readings = Readings(
            measured=np.array([one.measured for one in measurements]),
            times=np.array([one.time for one in measurements]),
            experiments=experiments.of_reading,
            outputs=np.array([outputs.index(one.observable) for one in measurements]),
            sides=np.full(len(measurements), EXACT),
            distributions=np.array([observable.distribution for observable in observables]),
            log_bases=np.array([observable.log_base for observable in observables]),
            weights=np.ones(len(measurements)),
        )
        restarts = readings.spans_decades.any() if self.restarts is None else self.restarts
        runner = Runner(simulator_of(self.model.system), experiments, self._names, bool(restarts))
        names = list(self.design.experiments)
        return Problem(self.parameters, readings, runner, names, outputs, self.threads)

    def problem_at(self, values: Array, tolerance: float) -> Problem:
        """Return the problem, with a solver that is set for values of about these sizes."""
        runner = self.problem.model
        assert isinstance(runner, Runner)
        simulator = tuned(runner.simulator, runner.outputs_at(values), tolerance)
        return replace(self.problem, model=runner.under(simulator))

    def without(self, experiments: Collection[str]) -> "Petab":
        """Return the problem with none of these experiments' measurements."""
        design = self.design
        kept = {name: own for name, own in design.experiments.items() if name not in experiments}
        measurements = [one for one in design.measurements if one.experiment in kept]
        return replace(self, design=replace(design, experiments=kept, measurements=measurements))

    @property
    def _names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]


def read_petab(path: str | Path, choices: Choices, threads: int = 1) -> Petab:
    """Read and check a problem. `choices` overrule its table of parameters."""
    import_extra("petab", "petab")
    try:
        return _read(Path(path).expanduser(), choices, threads)
    except InputError as error:
        raise InputError(f"data={path}: {error}") from error


def _read(path: Path, choices: Choices, threads: int) -> Petab:
    files = open_problem(path)
    design = design_of(files)
    entries = by_identifier(files.tables["parameter"], "parameterId")
    choices.check(entries)
    declared = [parameter_of(entry, files.version) for entry in entries.values()]
    declared = [replace(row, start=choices.values.get(row.name, row.start)) for row in declared]
    parameters = [choices.applied_to(parameter) for parameter in declared]
    for parameter in parameters:
        if not parameter.is_fitted and math.isnan(parameter.start):
            raise entries[parameter.name].error("nominalValue", "must be given, for it to be held")

    try:
        opened = open_model(read_files(files.model))
    except InputError as error:
        raise InputError(f"{files.model.name}: {error}") from error
    sbml = opened.document.getModel()
    model_parameters = [name for name in entries if sbml.getElementBySId(name)]
    try:
        model = BoundModel(sbml, design, entries)
    except RecursionError as error:
        raise InputError(f"{files.model.name}: its definitions are nested too deeply") from error

    notices = [*opened.notices, *model.system.notices, *_findings_of_library(files)]
    petab = Petab(parameters, model, design, files, model_parameters, notices, threads)
    _ = petab.problem  # so that a bad measurement is refused here
    return petab


def _findings_of_library(files: ProblemFiles) -> list[str]:
    """What the petab library objects to. It evaluates formulas, so it sees only parsed ones."""
    if files.version != 1:  # Its releases that know version 2 cannot be installed beside Hydra.
        return []
    import pandas

    petab = import_extra("petab", "petab")

    def frame(kind: str) -> Any:
        rows = [entry.cells for entry in files.tables[kind]]
        text = pandas.DataFrame(rows).to_csv(sep="\t", index=False)
        return pandas.read_csv(io.StringIO(text), sep="\t")

    findings: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and record.getMessage() != "Not OK":
            findings.append(one_line(record.getMessage()))
        return False

    logger = logging.getLogger("petab.lint")
    logger.addFilter(keep)
    try:
        with warnings.catch_warnings(action="ignore"):
            opened = open_model(read_files(files.model))
            model = petab.models.sbml_model.SbmlModel(
                opened.document.getModel(), sbml_document=opened.document, model_id="model"
            )
            problem = petab.Problem(
                model=model,
                condition_df=petab.get_condition_df(frame("condition")),
                measurement_df=petab.get_measurement_df(frame("measurement")),
                observable_df=petab.get_observable_df(frame("observable")),
                parameter_df=petab.get_parameter_df(frame("parameter")),
            )
            petab.lint_problem(problem)
    except Exception as error:  # It has no error type of its own.
        findings.append(one_line(error))
    finally:
        logger.removeFilter(keep)
    return [f"The petab library objects: {shortened(finding, 300)}" for finding in findings]
