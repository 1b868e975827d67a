"""Everything that defines a run."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from t4exp.control.base import Context, Controller, takes_channels
from t4exp.control.driver import Driver
from t4exp.control.edges import Pairing
from t4exp.control.safety.settings import Supervision
from t4exp.errors import InputError
from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures, of_one_pair
from t4exp.plants.solvers import Solver
from t4exp.settings import Array, Indices, Mask, Pair
from t4exp.simulation.tracking import TIMING, MetricSettings, Tracking, are_unbroken, real_steps
from t4exp.units import ROUNDING_H, ROUNDING_S, SECONDS_PER_HOUR
from t4exp.world.actuator import Actuator
from t4exp.world.channels import Channels, Loop, channels_of
from t4exp.world.constraints import Constraints
from t4exp.world.protocol import LabProtocol
from t4exp.world.randomness import Randomness, Stream
from t4exp.world.scales import Scales, scales_of
from t4exp.world.schedule import Schedule, Step
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_level
from t4exp.world.uncertainty import Uncertainty, draws_of

_TREND_RESOLUTION = 5e-4  # the share by which a true parameter may change within one piece
_TRAJECTORY_STEP_S = 60.0
_SAME_AS_HORIZON_S = 1e-3
_BASELINE_SHARE = 0.01  # of the step that follows


@dataclass(frozen=True)
class Experiment:
    """A plant in its world, a controller, the targets, and how long and how to run them.

    What speaks of one target or of one set of scales is for a plant with one loop. One with more
    gives such an experiment for each of its channels.
    """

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
    pairing: Pairing | None = field(default_factory=Pairing)  # for a controller with one loop
    supervision: Supervision | None = None  # None leaves the controller to itself
    whole: "Experiment | None" = None  # of which this one is a pair of channels
    pair: Pair = field(default_factory=Pair)  # which
    has_target: bool = True  # If not, `schedule` only holds the level at which the output rests.

    @cached_property
    def channels(self) -> Channels:
        """How the plant's inputs and outputs belong together."""
        return channels_of(self.plant, self.actuator, self.schedule, self.horizon_h)

    @cached_property
    def of_outputs(self) -> list["Experiment"]:
        """Each output's own, with the input that moves it most."""
        return list(map(self.of_loop, self.channels.of_outputs))

    @property
    def of_targets(self) -> list["Experiment"]:
        """Those of the outputs that have a target."""
        return [own for own in self.of_outputs if own.has_target]

    @cached_property
    def of_inputs(self) -> list["Experiment"]:
        """Each input's own, with the output that it moves most."""
        return list(map(self.of_loop, self.channels.of_inputs))

    @property
    def of_pairing(self) -> "Experiment":
        """The one that a controller with one loop is in."""
        pair, held = self.required_pairing()
        return self.of_loop(self.channels.loop(pair, np.array(held)))

    @property
    def weights(self) -> Array:
        """What each output's error counts in the plain IAEs."""
        return self.channels.weights(self.metrics.scale)

    def required_pairing(self) -> Pairing:
        """Return the pairing, or refuse a controller with one loop that has been given none."""
        if self.pairing or takes_channels(self.controller):
            return self.pairing or Pairing()
        plant = self.plant
        loop = self.channels.of_outputs[self.channels.aimed[0]].plant
        is_ours = type(self.controller).__module__.startswith("t4exp.")
        other_way = (
            "choose controller=mpc" if is_ours else "let its class set takes_channels = True"
        )
        raise InputError(
            f"controller={self.controller_name}: has one loop, so it needs one pair of channels,"
            f" from {', '.join(plant.inputs)} to {plant.label}. Give it one, as in"
            f" pair.input={loop.inputs[0]} pair.output={loop.outputs[0]}, or {other_way}"
        )

    def of_loop(self, loop: Loop) -> "Experiment":
        """Return the experiment of one pair of channels."""
        if self.plant.is_one_loop:
            return self
        return replace(
            self,
            plant=loop.plant,
            actuator=loop.actuator,
            uncertainty=self.uncertainty.of_loop(self.plant, loop.pair),
            assumed=self.assumed.of_loop(self.plant, loop.pair),
            schedule=loop.schedule,
            metrics=self.metrics.of_pair(loop.pair),
            constraints=self.constraints.of_pair(loop.pair),
            pairing=Pairing(),
            whole=self,
            pair=loop.pair,
            has_target=self.schedule.of_output(loop.pair.output) is not None,
        )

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
        if not self.plant.is_one_loop:
            return min((own.undefined_metrics for own in self.of_targets), key=len)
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
        return draws_of(self.plant, Randomness(self.seed, members))

    def cultures(self, members: Indices) -> Cultures:
        """Return the true culture of each member."""
        if self.whole:
            return of_one_pair(self.whole.cultures(members), self.pair)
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
            error_scale=self.metrics.scale,
        )
        pairing = self.required_pairing()
        return Driver(self.controller, self.controller_name, context, pairing, self.supervision)
