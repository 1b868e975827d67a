"""Everything that defines a run."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from t4exp.control.base import Context, Controller
from t4exp.control.driver import Driver
from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures
from t4exp.plants.solvers import Solver
from t4exp.settings import Array, Indices
from t4exp.simulation.metrics import MetricSettings
from t4exp.world.actuator import Actuator
from t4exp.world.protocol import LabProtocol
from t4exp.world.randomness import Randomness, Stream
from t4exp.world.schedule import Schedule
from t4exp.world.simulator import ROUNDING_S, Simulator
from t4exp.world.uncertainty import Uncertainty, drawn_names

_TREND_RESOLUTION = 5e-4


@dataclass(frozen=True)
class Experiment:
    plant: Plant
    actuator: Actuator
    uncertainty: Uncertainty  # the true world
    assumed: Uncertainty  # what controllers believe about it
    solver: Solver
    predictor: Solver  # for controllers' predictions and for analyses
    controller: Controller
    controller_name: str
    schedule: Schedule
    horizon_h: float
    seed: int
    metrics: MetricSettings
    threads: int
    protocol: LabProtocol = field(default_factory=LabProtocol)

    @property
    def model(self) -> Simulator:
        """The plant as it is at hour 0."""
        return Simulator(self.plant, self.actuator, self.predictor)

    @property
    def truth(self) -> Simulator:
        course = self.uncertainty.course(_TREND_RESOLUTION)
        return Simulator(self.plant, self.actuator, self.solver, course)

    @property
    def is_random(self) -> bool:
        """Do members differ?"""
        drawn = set(self.uncertainty.classes()) - {"trend", "steps"}
        return bool(drawn or getattr(self.controller, "risk", None))

    @property
    def window_h(self) -> float:
        return self.actuator.window_min / 60

    @property
    def sample_times_s(self) -> Array:
        windows = math.floor((3600 * self.horizon_h + ROUNDING_S) / self.actuator.window_s)
        return self.actuator.window_s * np.arange(windows + 1)

    @property
    def trajectory_times_s(self) -> Array:
        """Every minute, or every window if that is shorter, and the horizon itself."""
        end_s = 3600 * self.horizon_h
        return np.append(np.arange(0, end_s - 1e-3, min(60.0, self.actuator.window_s)), end_s)

    @property
    def assays(self) -> Indices:
        return self.protocol.assays(len(self.sample_times_s), self.window_h)

    def draws(self, members: Indices) -> Array:
        count = len(drawn_names(self.plant))
        return Randomness(self.seed, members).uniform(Stream.CULTURE, 0, count)

    def cultures(self, members: Indices) -> Cultures:
        return self.uncertainty.cultures(self.plant, self.draws(members))

    def driver(self, members: Indices) -> Driver:
        context = Context(
            size=len(members),
            plant=self.plant,
            actuator=self.actuator,
            assumed=self.assumed,
            schedule=self.schedule,
            solver=self.predictor,
            random=partial(Randomness(self.seed, members).uniform, Stream.CONTROLLER),
            protocol=self.protocol,
        )
        return Driver(self.controller, self.controller_name, context)
