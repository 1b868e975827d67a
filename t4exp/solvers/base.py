"""What a solver is given, and what it must return."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from t4exp.model.actuator import BurstTrain
from t4exp.model.culture import Cultures
from t4exp.settings import Array, Indices, Settings


class Rollouts(NamedTuple):
    """A batch of initial value problems within one window.

    Rollout i takes its culture, state and shift from row rows[i], so trial amplitudes share them.
    """

    cultures: Cultures
    state: Array
    shift_s: Array  # when the first burst starts, counted from start_s
    rows: Indices
    drive: Array  # the promoter's production rate during a burst, one a rollout
    train: BurstTrain
    start_s: float  # the time since the experiment began, for the disturbance
    times_s: Array  # increasing times from start_s at which to give T4; the last is the end

    def contiguous(self) -> "Rollouts":
        """The same values in one memory layout. Each other layout would be compiled anew."""
        values: list[Any] = [
            np.require(v, requirements=["C", "W"]) if isinstance(v, np.ndarray) else v for v in self
        ]
        return Rollouts(*values)


class Solver(Settings):
    in_predictions: bool

    @abstractmethod
    def solve(self, rollouts: Rollouts) -> tuple[Array, Array]:
        """Return the final state and T4 at times_s, a row for each rollout."""
