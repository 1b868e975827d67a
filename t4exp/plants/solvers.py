"""What a plant is asked to solve, and the choices of method."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Count, Indices, Positive, Settings


class BurstTrain(NamedTuple):
    """The bursts of one window. Burst j lasts from j·cycle_s to j·cycle_s + burst_s."""

    burst_s: float
    cycle_s: float
    bursts: int

    @property
    def is_unbroken(self) -> bool:
        """Whether the bursts follow each other with no gap."""
        return self.burst_s == self.cycle_s

    def edges_s(self, first_start_s: float = 0.0) -> Array:
        """Return the start and the end of every burst, in order."""
        starts_s = first_start_s + self.cycle_s * np.arange(self.bursts)
        return np.column_stack([starts_s, starts_s + self.burst_s]).ravel()


class Rollouts(NamedTuple):
    """A batch of initial value problems within one window, in the model's own units.

    Rollout i takes its culture, state and shift from row rows[i], so trial amplitudes share them.
    """

    cultures: Cultures
    state: Array
    shift_s: Array  # when the first burst starts, counted from start_s
    rows: Indices
    input_value: Array  # (rollouts, inputs), during a burst
    top_input: Array  # for each input, the furthest from 0 that the actuator can give
    train: BurstTrain
    start_s: float  # the time since the experiment began
    times_s: Array  # increasing times from start_s at which to give the output; the last is the end
    is_held: bool = False  # the input stays on past the window's end

    def contiguous(self) -> "Rollouts":
        """Return the same values in one memory layout. Each other layout would be compiled anew."""
        values: list[Any] = list(self)
        for index, value in enumerate(values):
            if isinstance(value, np.ndarray) and not value.flags.carray:
                values[index] = np.array(value, order="C")
        return Rollouts(*values)


class Solver(Settings):
    """A choice of method. With `in_predictions`, controllers also predict with it."""

    in_predictions: bool


class FastSolver(Solver):
    """The plant's own compiled, adaptive solver."""

    tolerance: Annotated[Positive, Field(ge=1e-9, le=0.1)]


class CheckingSolver(FastSolver):
    """The same, which meets every burst and takes no long step. It checks the other."""


class TrialSolver(FastSolver):
    """The same, for values that may be absurd. It may give NaN for a rollout, and give up early."""

    in_predictions: bool = True


def tolerant(solver: Solver) -> Solver:
    """Return the fast solver as a TrialSolver, and any other as it is."""
    return TrialSolver(tolerance=solver.tolerance) if type(solver) is FastSolver else solver


class PlanningSolver(TrialSolver):
    """The same, for a plan's many short pieces. It begins each with a long step."""


def for_plans(solver: Solver) -> Solver:
    """Return the fast solver as a PlanningSolver, and any other as it is."""
    return PlanningSolver(tolerance=solver.tolerance) if type(solver) is FastSolver else solver


class FixedStepSolver(Solver):
    """Classical Runge-Kutta at one step size, for the thyroid alone."""

    dt_s: Annotated[Positive, Field(ge=1e-3, le=60)]


class ReferenceSolver(Solver):
    """SciPy's LSODA, which is slow, and the measure of the others."""

    relative_tolerance: Positive
    absolute_tolerance: Positive  # for a plant's equations, as a share of each state's size
    max_steps: Count = 100_000  # between two stops
