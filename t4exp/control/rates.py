"""How far each move of a plan may lie from the one before it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from t4exp.settings import Array, Indices
from t4exp.world.actuator import rate_limit

NO_STEPS = np.zeros((0, 1))  # in place of the later moves' limits, where there are none


class RateLimits(NamedTuple):
    """Those of one plan. Bounds have the shape of its moves, (members, moves, inputs)."""

    last: Array  # (members, inputs): the amplitudes until now
    steps: Array  # (moves, inputs)

    @classmethod
    def of(cls, last: Array, step_max: Array | float, windows: Sequence[int]) -> "RateLimits":
        """Return them for moves of these lengths, the first of which is the time between changes.

        A move may lie where a ramp through the move before it would end. The real amplitude can
        thus brake earlier than the plan's, and keeps any bound that the plan keeps.
        """
        changes = np.divide([windows[0], *windows[:-1]], windows[0])
        return cls(last, np.outer(changes, np.full(last.shape[1], step_max)))

    def of_members(self, rows: Indices) -> "RateLimits":
        """Return those of some of the members."""
        return RateLimits(self.last[rows], self.steps)

    def around(self, moves: Array) -> tuple[Array, Array]:
        """Return the least and the most of each move, if those before it stay as they are."""
        before = np.concatenate([self.last[:, None], moves[:, :-1]], axis=1)
        return before - self.steps, before + self.steps

    def outermost(self) -> tuple[Array, Array]:
        """Return the same, if those before it go as far as they can."""
        way = self.steps.cumsum(axis=0)
        return self.last[:, None] - way, self.last[:, None] + way

    def limited(self, moves: Array, move: int) -> Array:
        """Return one of the moves, within reach of the one before it."""
        before = moves[:, move - 1] if move else self.last
        return rate_limit(moves[:, move], before, self.steps[move])
