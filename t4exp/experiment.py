"""Everything that defines a run."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from t4exp.analysis.metrics import MetricSettings
from t4exp.control.base import Context, Controller
from t4exp.control.driver import Driver
from t4exp.model.actuator import BurstActuator
from t4exp.model.culture import Cultures
from t4exp.model.plant import Plant
from t4exp.model.randomness import Randomness, Stream
from t4exp.model.schedule import Schedule
from t4exp.model.uncertainty import DRAWN, Uncertainty
from t4exp.settings import Array, Indices
from t4exp.solvers.base import Solver
from t4exp.solvers.simulator import ROUNDING_S, Simulator


@dataclass(frozen=True)
class Experiment:
    plant: Plant
    actuator: BurstActuator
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

    @property
    def model(self) -> Simulator:
        return Simulator(self.actuator, self.predictor)

    @property
    def sample_times_s(self) -> Array:
        windows = math.floor((3600 * self.horizon_h + ROUNDING_S) / self.actuator.window_s)
        return self.actuator.window_s * np.arange(windows + 1)

    @property
    def trajectory_times_s(self) -> Array:
        """Every minute, and the horizon itself."""
        end_s = 3600 * self.horizon_h
        return np.append(np.arange(0, end_s - 1e-3, 60.0), end_s)

    def draws(self, members: Indices) -> Array:
        return Randomness(self.seed, members).uniform(Stream.CULTURE, 0, len(DRAWN))

    def cultures(self, members: Indices) -> Cultures:
        return self.uncertainty.cultures(self.plant, self.draws(members))

    def driver(self, members: Indices) -> Driver:
        random = partial(Randomness(self.seed, members).uniform, Stream.CONTROLLER)
        context = Context(
            len(members), self.plant, self.actuator, self.assumed, self.schedule, self.predictor,
            random,
        )  # fmt: skip
        return Driver(self.controller, self.controller_name, context)
