"""The same windows, posed to our solvers and to their peers. All give the output every minute."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.errors import InputError, import_extra
from t4exp.plants.equations import document
from t4exp.plants.equations.file import FilePlant
from t4exp.plants.equations.modules import open_model, read_files
from t4exp.plants.thyroid.layout import PROMOTER, T4
from t4exp.plants.thyroid.model import Thyroid, drive_of
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.studies.thyroid.export import plant_sbml
from t4exp.world.actuator import BurstActuator, HoldActuator
from t4exp.world.simulator import Simulator

_BATCH = 4000  # windows that we solve at once
_PEER_WINDOWS = 100  # the first of those, which a peer solves in turn
_HISTORY = 5  # windows that one culture goes through
_OPEN_LOOP = ("uncertainty=none", "controller=open_loop")
_OUTPUT = "t4exp_output"
Peer = Callable[[float, float], Array]  # from a relative and an absolute tolerance, a row a window


class Windows(ABC):
    """One problem of the benchmark. Every output has the shape (windows, minutes)."""

    models: dict[str, Simulator]  # ours, by name
    exact: Array
    allowed_error: float

    @abstractmethod
    def ours(self, model: Simulator) -> Array:
        """Return the output of every window, from one of our solvers."""

    @abstractmethod
    def peers(self) -> dict[str, Peer]:
        """Return the peers by name, with libRoadRunner first."""

    def error(self, output: Array) -> float:
        """Return the largest gap to the exact output, over the windows that were solved."""
        return float(np.abs(output - self.exact[: len(output)]).max())


class ThyroidWindows(Windows):
    """Windows like those of a run: mid-experiment states, and amplitudes from 0.005 to 0.035."""

    allowed_error = 0.005

    def __init__(self, experiment: Experiment) -> None:
        plant = experiment.plant
        actuator = experiment.actuator
        assert isinstance(plant, Thyroid)
        assert isinstance(actuator, BurstActuator)
        self.plant = plant
        self.sbml = plant_sbml(plant, actuator, amplitudes=np.array([]))
        self.models = {"fast": experiment.model, "fast, read from SBML": _read_back(self.sbml)}
        self.cultures = {
            type(model.plant): model.plant.cultures(_BATCH) for model in self.models.values()
        }

        amplitudes = np.random.default_rng(0).uniform(0.005, 0.035, (_HISTORY + 1, _BATCH))
        self.amplitude = amplitudes[-1]
        self.state, _ = experiment.model.one_loop.follow(
            self.cultures[Thyroid],
            plant.initial_state(self.cultures[Thyroid]),
            changes_s=actuator.window_s * np.arange(_HISTORY),
            amplitudes=amplitudes[:-1].T,
            times_s=np.array([_HISTORY * actuator.window_s]),
        )
        self.times_s = np.arange(60, actuator.window_s + 1, 60)
        self.exact = self.ours(experiment.model.precise())
        self._pose_to_peers(plant, actuator)

    def _pose_to_peers(self, plant: Thyroid, actuator: BurstActuator) -> None:
        """They get the steady field that has the bursts' mean drive.

        That field begins half a gap early, which goes into the promoter's first value.
        """
        train = actuator.train
        lead_s = actuator.gap_s / 2
        burst_field = self.amplitude * actuator.pulse_duty
        drive = drive_of(self.cultures[Thyroid], burst_field, np.arange(_BATCH))
        drive *= train.burst_s / train.cycle_s
        self.field = plant.K * (drive / (plant.alpha1 - drive)) ** (1 / plant.n)
        self.led_state = self.state[:_PEER_WINDOWS].copy()
        self.led_state[:, PROMOTER] += lead_s * drive[:_PEER_WINDOWS]
        off_s = train.bursts * train.cycle_s - lead_s
        self.on_s = [0.0, *self.times_s[self.times_s < off_s].tolist(), off_s]
        self.rest_s = [off_s, *self.times_s[self.times_s > off_s].tolist()]

    def ours(self, model: Simulator) -> Array:
        cultures = self.cultures[type(model.plant)]
        _, output = model.one_loop.advance(cultures, self.state, self.amplitude, 0.0, self.times_s)
        return output

    def peers(self) -> dict[str, Peer]:
        runner = _runner(self.sbml, "T4_ext")

        def roadrunner(rtol: float, atol: float) -> Array:
            _set_tolerances(runner, rtol, atol)
            rows = []
            for state, field in zip(self.led_state, self.field, strict=False):
                runner.model.setFloatingSpeciesAmounts(state)
                runner.model["field"] = field
                first = np.array(runner.simulate(times=self.on_s))
                runner.model["field"] = 0.0
                rows.append(np.append(first[1:-1], runner.simulate(times=self.rest_s)[1:]))
            return np.array(rows)

        return {"libRoadRunner": roadrunner, "LSODA": self._lsoda}

    def _lsoda(self, rtol: float, atol: float) -> Array:
        from scipy.integrate import odeint

        rates = self.plant.derivative(self.plant.cultures())
        rows = []
        for state, field in zip(self.led_state, self.field, strict=False):
            first = odeint(rates, state, self.on_s, (np.array([field]),), rtol=rtol, atol=atol)
            rest = odeint(rates, first[-1], self.rest_s, (np.zeros(1),), rtol=rtol, atol=atol)
            rows.append(np.append(first[1:-1, T4], rest[1:, T4]))
        return np.array(rows)


class FileWindows(Windows):
    """A user's plant, from its start through windows of random amplitudes."""

    def __init__(self, overrides: Sequence[str]) -> None:
        experiment = build_experiment(compose([*overrides, *_OPEN_LOOP]))
        plant = experiment.plant
        actuator = experiment.actuator
        if not (
            isinstance(plant, FilePlant) and plant.input and isinstance(actuator, HoldActuator)
        ):
            raise InputError("the benchmark takes a plant file with an input, and actuator=hold")
        self.plant = plant
        self.models = {"fast": experiment.model}
        self.cultures = plant.cultures(_BATCH // _HISTORY)
        shape = (len(self.cultures), _HISTORY)
        self.amplitudes = np.random.default_rng(0).uniform(*actuator.amplitude_range, shape)

        # A row for each window: its start, and then each of its minutes.
        minutes = np.linspace(0, 1, max(1, round(actuator.window_min)) + 1)
        self.times_s = actuator.window_s * (np.arange(_HISTORY)[:, None] + minutes)
        self.exact = self.ours(experiment.model.precise())
        self.allowed_error = 1e-4 * np.abs(self.exact).max()  # as the thyroid's is of its range

    def ours(self, model: Simulator) -> Array:
        _, output = model.one_loop.follow(
            self.cultures,
            self.plant.initial_state(self.cultures),
            changes_s=self.times_s[:, 0],
            amplitudes=self.amplitudes,
            times_s=self.times_s[:, 1:].ravel(),
        )
        return output.reshape(self.amplitudes.size, -1)

    def peers(self) -> dict[str, Peer]:
        sbml, unit_s = _for_roadrunner(self.plant)
        runner = _runner(sbml, _OUTPUT)
        windows = (self.times_s / unit_s).tolist()

        def roadrunner(rtol: float, atol: float) -> Array:
            _set_tolerances(runner, rtol, atol)
            rows = []
            for amplitudes in self.amplitudes[: _PEER_WINDOWS // _HISTORY]:
                runner.model.reset()
                for amplitude, times in zip(amplitudes, windows, strict=True):
                    runner.model[self.plant.input] = amplitude
                    rows.append(np.array(runner.simulate(times=times))[1:, 0])
            return np.array(rows)

        return {"libRoadRunner": roadrunner}


def _for_roadrunner(plant: FilePlant) -> tuple[str, float]:
    """The plant's SBML with a free input and a named output, and the seconds in its unit."""
    libsbml = import_extra("libsbml", "sbml")
    opened = open_model(read_files(Path(plant.file))).document
    model = opened.getModel()
    model.removeRuleByVariable(plant.input)
    for name, value in ({plant.input: 0.0} | plant.parameters).items():
        parameter = model.getParameter(name)
        if parameter:
            parameter.setValue(value)

    output = model.createParameter()
    output.setId(_OUTPUT)
    output.setConstant(False)
    rule = model.createAssignmentRule()
    rule.setVariable(_OUTPUT)
    rule.setMath(libsbml.parseL3Formula(plant.output))

    unit_s = document.declared_time_unit_s(model) or 1.0
    if plant.time_unit:
        unit_s = document.UNITS_S[plant.time_unit]
    return libsbml.writeSBMLToString(opened), unit_s


def _set_tolerances(runner: Any, rtol: float, atol: float) -> None:
    runner.integrator.relative_tolerance = rtol
    runner.integrator.absolute_tolerance = atol


def _runner(sbml: str, output: str) -> Any:
    runner = import_extra("roadrunner", "benchmark").RoadRunner(sbml)
    runner.timeCourseSelections = [output]
    return runner


def _read_back(sbml: str) -> Simulator:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "thyroid.xml")
        path.write_text(sbml, encoding="utf-8")
        keys = [f"plant={path}", "plant.input=field", "plant.output=T4_ext", *_OPEN_LOOP]
        return build_experiment(compose(keys)).model
