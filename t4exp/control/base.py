"""What a controller is told, and what it must do. All arrays have a row for each member.

Inside, readings and amplitudes have a further axis of channels. edges.py takes that away for a
controller with one loop, and turns it into names for a user's own that takes several.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from t4exp.plants.base import Plant
from t4exp.plants.solvers import Solver, tolerant
from t4exp.settings import Array, Indices, Mask, Pair, Settings, of_channel
from t4exp.world.actuator import Actuator
from t4exp.world.channels import Channels, Loop, channels_of
from t4exp.world.constraints import Constraints
from t4exp.world.protocol import LabProtocol
from t4exp.world.scales import Scales, scales_of
from t4exp.world.schedule import Schedule
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_level
from t4exp.world.uncertainty import Uncertainty


@dataclass(frozen=True)
class Context:
    """All that a controller may know beforehand. Nothing here describes the true culture."""

    size: int
    plant: Plant
    actuator: Actuator
    assumed: Uncertainty
    schedule: Schedule
    solver: Solver
    random: Callable[[int, int], Array]  # (sample index, count) -> uniform draws, a row a member
    protocol: LabProtocol = field(default_factory=LabProtocol)
    horizon_h: float = 80.0
    constraints: Constraints = field(default_factory=Constraints)
    error_scale: float | None = None  # metrics.scale

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the plant's inputs."""
        return self.plant.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of its outputs."""
        return self.plant.outputs

    @cached_property
    def channels(self) -> Channels:
        """How those belong together."""
        return channels_of(self.plant, self.actuator, self.schedule, self.horizon_h)

    @property
    def operating_point(self) -> dict[str, float]:
        """The amplitude of each input that holds the nominal plant at its usual targets."""
        return dict(zip(self.inputs, self.channels.holding.tolist(), strict=True))

    def pair(self, input: str, output: str) -> "Context":
        """Return what a controller of one loop would be told of these two channels."""
        pair = Pair(self.inputs.index(input), self.outputs.index(output))
        return self.of_loop(self.channels.loop(pair))

    def of_loop(self, loop: Loop) -> "Context":
        """Return the same for a pair whose other inputs are held as that loop has them."""
        if self.plant.is_one_loop:
            return self
        return replace(
            self,
            plant=loop.plant,
            actuator=loop.actuator,
            assumed=self.assumed.of_loop(self.plant, loop.pair),
            schedule=loop.schedule,
            constraints=self.constraints.of_pair(loop.pair),
            error_scale=of_channel(self.error_scale, loop.pair.output),
        )

    @cached_property
    def simulator(self) -> Simulator:
        """The model, with the trends and steps that `assumed` declares."""
        return Simulator(self.plant, self.actuator, self.solver, self.assumed.course())

    @cached_property
    def for_trials(self) -> "Context":
        """The same, for predictions that may run away, which is then no error."""
        return replace(self, solver=tolerant(self.solver))

    @cached_property
    def scales(self) -> Scales:
        """The direction, delay, range and other scales of a nominal plant with one loop."""
        return scales_of(self.plant, self.actuator, self.schedule, self.horizon_h)

    @property
    def traits(self) -> Scales:
        """The name that `scales` had in release 0.3."""
        return self.scales

    @cached_property
    def starting_level(self) -> float:
        """The nominal plant's output at hour 0."""
        return starting_level(self.simulator)

    def is_plausible(self, reading: Array, margin: float) -> Mask:
        """Return False for a missing reading, or one far outside what the plant could produce.

        `margin` is how far outside still counts, as a share of the plant's range.
        """
        lowest, highest = self._extremes
        slack = margin * (highest - lowest)
        return (reading >= lowest - slack) & (reading <= highest + slack)

    @cached_property
    def _extremes(self) -> Array:
        all_scales = [loop.scales for loop in self.channels.of_outputs]
        return np.transpose([(scales.lowest, scales.highest) for scales in all_scales])


@dataclass(frozen=True)
class Sample:
    """One visit to the culture."""

    index: int
    time_h: float
    elapsed_h: float  # since the previous sample
    setpoint: Any  # a number for each output
    reading: Array  # NaN where missing
    replicates: int | Array  # how many readings `reading` is the mean of; an array if they differ
    last_amplitude: Array  # what was applied since the previous sample
    true_state: Array | None  # None unless the controller sets needs_true_state
    reading_age_h: float = 0.0  # how long ago the sample behind `reading` was taken
    hold_h: float = 0.0  # how long the answer will be held, where that is more than one window
    medium_changed: bool = False  # just after this sample was taken
    blank: Array | None = None  # the reading of a blank that was taken with `reading`, if any
    samples_to_go: int = 0  # where a log is replayed: only the last sample's answer is used
    last_bolus: Array | None = None  # in advice on boluses: the latest, or 0 if one was left out

    @property
    def last_move(self) -> Array:
        """The amplitude to go on from. A reading between two boluses is no move to 0."""
        return self.last_amplitude if self.last_bolus is None else self.last_bolus

    def of_members(self, rows: Indices) -> "Sample":
        """Return the sample of these members, which may repeat."""
        fields = dict(vars(self))
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and name != "setpoint":
                fields[name] = value[rows]
        return Sample(**fields)

    def with_channels(self) -> "Sample":
        """Return the sample of one loop with its axes of channels."""
        fields = dict(vars(self))
        for name in ("reading", "replicates", "last_amplitude", "last_bolus", "blank"):
            if isinstance(fields[name], np.ndarray):
                fields[name] = fields[name][:, None]
        return Sample(**fields)


@runtime_checkable
class Controller(Protocol):
    """Each batch of members gets its own copy of the controller.

    Three optional attributes: a method `columns()` that returns extra columns for samples.csv
    by name; `needs_true_state = True`, the only way to see the true state; and
    `takes_channels = True`, to be given every channel by its name.
    """

    def start(self, context: Context) -> None:
        """Prepare for a run."""

    def step(self, sample: Sample) -> ArrayLike:
        """Return the amplitude to apply until the next sample: one number, or (members,)."""


class ArrayController(Settings):
    """One of ours that serves any channels, and takes and gives arrays with their axis."""


def takes_channels(controller: Controller) -> bool:
    """Return whether the controller serves more than one loop."""
    is_declared = bool(getattr(controller, "takes_channels", False))
    return is_declared or isinstance(controller, ArrayController)


def needs_true_state(controller: Controller) -> bool:
    """Return whether the controller has asked to see the true state."""
    return bool(getattr(controller, "needs_true_state", False))
