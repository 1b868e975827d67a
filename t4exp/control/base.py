"""What a controller is told, and what it must do. All arrays have one entry for each member."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from t4exp.model.actuator import BurstActuator
from t4exp.model.plant import Plant
from t4exp.model.schedule import Schedule
from t4exp.model.uncertainty import Uncertainty
from t4exp.settings import Array, Mask
from t4exp.solvers.base import Solver
from t4exp.solvers.simulator import Simulator


@dataclass(frozen=True)
class Context:
    """All that a controller may know beforehand. Nothing here describes the true culture."""

    size: int
    plant: Plant
    actuator: BurstActuator
    assumed: Uncertainty
    schedule: Schedule
    solver: Solver
    random: Callable[[int, int], Array]  # (sample index, count) -> uniform draws, a row a member

    @property
    def simulator(self) -> Simulator:
        return Simulator(self.actuator, self.solver)


@dataclass(frozen=True)
class Sample:
    """One visit to the culture."""

    index: int
    time_h: float
    elapsed_h: float  # since the previous sample
    setpoint: float
    reading: Array  # NaN where missing
    replicates: int  # how many readings `reading` is the mean of
    last_amplitude: Array  # what was applied since the previous sample
    true_state: Array | None  # None unless the controller sets needs_true_state


@runtime_checkable
class Controller(Protocol):
    """Each batch of members gets its own copy of the controller.

    Two optional attributes: a method `columns()` that returns extra columns for samples.csv
    by name, and `needs_true_state = True`, the only way to see the true state.
    """

    def start(self, context: Context) -> None:
        """Prepare for a run."""

    def step(self, sample: Sample) -> ArrayLike:
        """Return the amplitude to apply until the next sample."""


def needs_true_state(controller: Controller) -> bool:
    return bool(getattr(controller, "needs_true_state", False))


def is_plausible(reading: Array, plant: Plant, margin: float) -> Mask:
    """False for a missing reading, or one far outside what the cells could ever produce."""
    limit = plant.t4_supply_limit
    return np.logical_and(reading >= -margin * limit, reading <= (1 + margin) * limit)
