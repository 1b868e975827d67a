"""What a plant is asked to solve, and the choices of method."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Indices, Positive, Settings


class BurstTrain(NamedTuple):
    """The bursts of one window. Burst j lasts from j·cycle_s to j·cycle_s + burst_s."""

    burst_s: float
    cycle_s: float
    bursts: int


class Rollouts(NamedTuple):
    """A batch of initial value problems within one window, in the model's own units.

    Rollout i takes its culture, state and shift from row rows[i], so trial amplitudes share them.
    """

    cultures: Cultures
    state: Array
    shift_s: Array  # when the first burst starts, counted from start_s
    rows: Indices
    level: Array  # the input during a burst, one a rollout
    top_level: float  # the most that the actuator can give
    train: BurstTrain
    start_s: float  # the time since the experiment began
    times_s: Array  # increasing times from start_s at which to give the output; the last is the end

    def contiguous(self) -> "Rollouts":
        """The same values in one memory layout. Each other layout would be compiled anew."""
        values: list[Any] = [
            np.array(v, order="C") if isinstance(v, np.ndarray) and not v.flags.carray else v
            for v in self
        ]
        return Rollouts(*values)


class Solver(Settings):
    in_predictions: bool


class FastSolver(Solver):
    tolerance: Annotated[Positive, Field(ge=1e-9, le=0.1)]


class FixedStepSolver(Solver):
    dt_s: Annotated[Positive, Field(ge=1e-3, le=60)]


class ReferenceSolver(Solver):
    relative_tolerance: Positive
    absolute_tolerance: Positive
