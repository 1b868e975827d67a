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
from t4exp.plants.thyroid.layout import PROMOTER, T4
from t4exp.plants.thyroid.model import Thyroid, drive_of
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.studies.thyroid.export import plant_sbml
from t4exp.world.actuator import BurstActuator, HoldActuator
from t4exp.world.simulator import Simulator

_BATCH, _PEER_WINDOWS, _HISTORY = 4000, 100, 5
Peer = Callable[[float, float], Array]  # from a relative and an absolute tolerance, a row a window


class Windows(ABC):
    models: dict[str, Simulator]  # ours, by name
    exact: Array
    allowed_error: float

    @abstractmethod
    def ours(self, model: Simulator) -> Array: ...

    @abstractmethod
    def peers(self) -> dict[str, Peer]:
        """libRoadRunner first."""

    def error(self, output: Array) -> float:
        return float(np.abs(output - self.exact[: len(output)]).max())


class ThyroidWindows(Windows):
    """Windows like those of a run: mid-experiment states, and amplitudes from 0.005 to 0.035."""

    allowed_error = 0.005

    def __init__(self, experiment: Experiment) -> None:
        plant, actuator, model = experiment.plant, experiment.actuator, experiment.model
        assert isinstance(plant, Thyroid)
        assert isinstance(actuator, BurstActuator)
        self.plant, self.sbml = plant, plant_sbml(plant, actuator, np.array([]))
        self.models = {"fast": model, "fast, read from SBML": _read_back(self.sbml)}
        self.cultures = {type(m.plant): m.plant.cultures(_BATCH) for m in self.models.values()}
        cultures, window_s = self.cultures[Thyroid], actuator.window_s
        *history, self.amplitude = np.random.default_rng(0).uniform(
            0.005, 0.035, (_HISTORY + 1, _BATCH)
        )
        self.state, _ = model.follow(
            cultures,
            plant.initial_state(cultures),
            window_s * np.arange(_HISTORY),
            np.transpose(history),
            np.array([_HISTORY * window_s]),
        )
        self.times_s = np.arange(60, window_s + 1, 60)
        self.exact = self.ours(model.precise())

        # The peers get the steady field with the bursts' mean drive. It begins half a gap early,
        # which goes into the promoter.
        train, lead_s = actuator.train, actuator.gap_s / 2
        drive = drive_of(cultures, self.amplitude * actuator.pulse_duty, np.arange(_BATCH))
        drive *= train.burst_s / train.cycle_s
        self.field = plant.K * (drive / (plant.alpha1 - drive)) ** (1 / plant.n)
        self.led_state = self.state[:_PEER_WINDOWS].copy()
        self.led_state[:, PROMOTER] += lead_s * drive[:_PEER_WINDOWS]
        off_s = train.bursts * train.cycle_s - lead_s
        self.on_s = [0.0, *self.times_s[self.times_s < off_s].tolist(), off_s]
        self.rest_s = [off_s, *self.times_s[self.times_s > off_s].tolist()]

    def ours(self, model: Simulator) -> Array:
        cultures = self.cultures[type(model.plant)]
        return model.advance(cultures, self.state, self.amplitude, 0.0, self.times_s)[1]

    def peers(self) -> dict[str, Peer]:
        runner = _runner(self.sbml, "T4_ext")

        def roadrunner(rtol: float, atol: float) -> Array:
            runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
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

        rates, rows = self.plant.derivative(self.plant.cultures()), []
        for state, field in zip(self.led_state, self.field, strict=False):
            first = odeint(rates, state, self.on_s, (field,), rtol=rtol, atol=atol)
            rest = odeint(rates, first[-1], self.rest_s, (0.0,), rtol=rtol, atol=atol)
            rows.append(np.append(first[1:-1, T4], rest[1:, T4]))
        return np.array(rows)


class FileWindows(Windows):
    """A user's plant, from its start through windows of random amplitudes."""

    def __init__(self, overrides: Sequence[str]) -> None:
        experiment = build_experiment(
            compose([*overrides, "uncertainty=none", "controller=open_loop"])
        )
        plant, actuator = experiment.plant, experiment.actuator
        if not (
            isinstance(plant, FilePlant) and plant.input and isinstance(actuator, HoldActuator)
        ):
            raise InputError("the benchmark takes a plant file with an input, and actuator=hold")
        self.plant, self.models = plant, {"fast": experiment.model}
        self.cultures = plant.cultures(_BATCH // _HISTORY)
        self.amplitudes = np.random.default_rng(0).uniform(
            actuator.amplitude_min, actuator.amplitude_max, (len(self.cultures), _HISTORY)
        )
        points = max(1, round(actuator.window_min))
        self.edges_s = actuator.window_s * (
            np.arange(_HISTORY)[:, None] + np.linspace(0, 1, points + 1)
        )
        self.exact = self.ours(experiment.model.precise())
        self.allowed_error = 1e-4 * np.abs(self.exact).max()  # as the thyroid's is of its range

    def ours(self, model: Simulator) -> Array:
        state, times_s = self.plant.initial_state(self.cultures), self.edges_s[:, 1:].ravel()
        _, output = model.follow(self.cultures, state, self.edges_s[:, 0], self.amplitudes, times_s)
        return output.reshape(self.amplitudes.size, -1)

    def peers(self) -> dict[str, Peer]:
        plant, libsbml = self.plant, import_extra("libsbml", "sbml")
        is_antimony = plant.file.lower().endswith(document.ANTIMONY_SUFFIXES)
        opened = document.read_document(Path(plant.file).read_bytes(), is_antimony)
        model = opened.getModel()
        model.removeRuleByVariable(plant.input)
        for name, value in ({plant.input: 0.0} | plant.parameters).items():
            if parameter := model.getParameter(name):
                parameter.setValue(value)
        output, rule = model.createParameter(), model.createAssignmentRule()
        output.setId("t4exp_output")
        output.setConstant(False)
        rule.setVariable("t4exp_output")
        rule.setMath(libsbml.parseL3Formula(plant.output))
        runner = _runner(libsbml.writeSBMLToString(opened), "t4exp_output")
        unit_s = (
            document.UNITS_S[plant.time_unit]
            if plant.time_unit
            else document.declared_time_unit_s(model)
        )
        windows = (self.edges_s / (unit_s or 1.0)).tolist()

        def roadrunner(rtol: float, atol: float) -> Array:
            runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
            rows = []
            for amplitudes in self.amplitudes[: _PEER_WINDOWS // _HISTORY]:
                runner.model.reset()
                for amplitude, times in zip(amplitudes, windows, strict=True):
                    runner.model[plant.input] = amplitude
                    rows.append(np.array(runner.simulate(times=times))[1:, 0])
            return np.array(rows)

        return {"libRoadRunner": roadrunner}


def _runner(sbml: str, output: str) -> Any:
    runner = import_extra("roadrunner", "benchmark").RoadRunner(sbml)
    runner.timeCourseSelections = [output]
    return runner


def _read_back(sbml: str) -> Simulator:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "thyroid.xml")).write_text(sbml, encoding="utf-8")
        keys = [f"plant={path}", "plant.input=field", "plant.output=T4_ext"]
        return build_experiment(compose([*keys, "uncertainty=none", "controller=open_loop"])).model
