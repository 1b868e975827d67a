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
from t4exp.settings import Array, Indices, Mask
from t4exp.simulation.tracking import TIMING, MetricSettings, Tracking, are_unbroken, real_steps
from t4exp.units import ROUNDING_H, ROUNDING_S, SECONDS_PER_HOUR
from t4exp.world.actuator import Actuator
from t4exp.world.constraints import Constraints
from t4exp.world.protocol import LabProtocol
from t4exp.world.randomness import Randomness, Stream
from t4exp.world.scales import Scales, scales_of
from t4exp.world.schedule import Schedule, Step
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_level
from t4exp.world.uncertainty import Uncertainty, drawn_names

_TREND_RESOLUTION = 5e-4  # the share by which a true parameter may change within one piece
_TRAJECTORY_STEP_S = 60.0
_SAME_AS_HORIZON_S = 1e-3
_BASELINE_SHARE = 0.01  # of the step that follows


@dataclass(frozen=True)
class Experiment:
    """A plant in its world, a controller, a target, and how long and how to run them."""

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
    constraints: Constraints = field(default_factory=Constraints)

    @property
    def model(self) -> Simulator:
        """The simulator for predictions and analyses: the plant as it is at hour 0."""
        return Simulator(self.plant, self.actuator, self.predictor)

    @property
    def truth(self) -> Simulator:
        """The simulator of the true cultures, which may change with time."""
        course = self.uncertainty.course(_TREND_RESOLUTION)
        return Simulator(self.plant, self.actuator, self.solver, course)

    @property
    def scales(self) -> Scales:
        """The direction, delay, range and other scales of the nominal plant."""
        return scales_of(self.plant, self.actuator, self.schedule, self.horizon_h)

    @property
    def is_random(self) -> bool:
        """Whether members differ from each other."""
        drawn = set(self.uncertainty.classes()) - {"trend", "steps"}
        return bool(drawn or getattr(self.controller, "risk", None))

    @property
    def window_h(self) -> float:
        """The time between samples."""
        return self.actuator.window_h

    @property
    def sample_times_s(self) -> Array:
        """Hour 0, and the end of each whole window within the horizon."""
        horizon_s = SECONDS_PER_HOUR * self.horizon_h
        windows = math.floor((horizon_s + ROUNDING_S) / self.actuator.window_s)
        return self.actuator.window_s * np.arange(windows + 1)

    @property
    def trajectory_times_s(self) -> Array:
        """Every minute, or every window if that is shorter, and the horizon itself."""
        horizon_s = SECONDS_PER_HOUR * self.horizon_h
        step_s = min(_TRAJECTORY_STEP_S, self.actuator.window_s)
        return np.append(np.arange(0, horizon_s - _SAME_AS_HORIZON_S, step_s), horizon_s)

    @property
    def assays(self) -> Indices:
        """How many readings are taken at each sample."""
        return self.protocol.assays(len(self.sample_times_s), self.window_h)

    @property
    def blanks(self) -> Mask:
        """At which samples a blank is read."""
        return self.protocol.blanks(len(self.sample_times_s), self.window_h)

    @property
    def steps(self) -> dict[int, Step]:
        """The target's real steps, by their numbers."""
        return real_steps(self.schedule, self.window_h, self.horizon_h)

    @property
    def undefined_metrics(self) -> tuple[str, ...]:
        """The step metrics that no run has, as the scored time is not one of whole steps."""
        from_h = self.metrics.from_h
        steps = self.steps.values()
        if not are_unbroken(steps, from_h, self.horizon_h):
            return ("overshoot_pct", *TIMING)
        if any(step.start_h >= from_h - ROUNDING_H for step in steps):
            return ()
        return TIMING

    @property
    def scored_changes_h(self) -> list[float]:
        """The hours at which the culture changes suddenly, with a whole window left to score."""
        first_h = self.metrics.from_h - ROUNDING_H
        window_starts_s = self.sample_times_s[:-1]
        last_h = window_starts_s.max(initial=0.0) / SECONDS_PER_HOUR
        return [hour for hour in self.uncertainty.course().steps_h if first_h <= hour <= last_h]

    def last_step_h(self, until_h: float) -> float:
        """Return the hour of the last real step until then, or 0."""
        starts_h = [step.start_h for step in self.steps.values()]
        return max((hour for hour in starts_h if hour <= until_h + ROUNDING_H), default=0.0)

    def tracking(self, start: Array) -> Tracking:
        """Return what scores a signal, for members with these levels at hour 0."""
        return Tracking(
            self.schedule, self.steps, self.horizon_h, self.metrics, start, self._has_baseline
        )

    @property
    def _has_baseline(self) -> bool:
        """Whether the target holds the nominal plant's starting level before it first steps."""
        levels = [step.target for step in self.steps.values()]
        if len(levels) < 2:
            return False
        first_way = abs(levels[0] - starting_level(self.model))
        return first_way < _BASELINE_SHARE * abs(levels[1] - levels[0])

    def draws(self, members: Indices) -> Array:
        """Return the uniform numbers that define these members: (members, drawn names)."""
        count = len(drawn_names(self.plant))
        return Randomness(self.seed, members).uniform(Stream.CULTURE, 0, count)

    def cultures(self, members: Indices) -> Cultures:
        """Return the true culture of each member."""
        return self.uncertainty.cultures(self.plant, self.draws(members))

    def driver(self, members: Indices) -> Driver:
        """Return a fresh copy of the controller for these members, started and ready to step."""
        context = Context(
            size=len(members),
            plant=self.plant,
            actuator=self.actuator,
            assumed=self.assumed,
            schedule=self.schedule,
            solver=self.predictor,
            random=partial(Randomness(self.seed, members).uniform, Stream.CONTROLLER),
            protocol=self.protocol,
            horizon_h=self.horizon_h,
            constraints=self.constraints,
        )
        return Driver(self.controller, self.controller_name, context)
