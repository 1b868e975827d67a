"""How long each move of a plan lasts, in windows."""

import math

import numpy as np

from t4exp.control.base import Context
from t4exp.control.feedback import feedback_for
from t4exp.control.planner import Plan

MAX_WINDOWS = 48  # that a plan looks ahead
_LEVEL_MOVES = 8  # of one window each, that a plan for levels has before its usual ones


class Moves:
    """From the third on, each lasts `growth` times the one before.

    The last lasts until its effect has arrived. Under feedback they may be cut into more, as that
    acts only between them.
    """

    def __init__(self, context: Context, count: int, growth: float) -> None:
        lengths = [round(growth ** max(move - 1, 0)) for move in range(count - 1)]
        if context.actuator.has_levels:
            lengths = [1] * _LEVEL_MOVES + lengths
        delay_windows = math.ceil(context.channels.delay_span_s / context.actuator.window_s)
        ends = np.minimum(np.cumsum([*lengths, delay_windows]), MAX_WINDOWS)
        self._usual = np.diff(np.unique(ends), prepend=0).tolist()
        self.feedback = feedback_for(context.channels, int(ends[-1]))
        if self.feedback:
            self._usual = self.feedback.cut(self._usual)

    def lengths(self, held_windows: int) -> list[int]:
        """Return them for a first move that lasts until the next visit.

        Later moves are held as long as the first, so that none counts on a quick correction.
        """
        if held_windows == 1:
            return self._usual
        windows = held_windows - 1 + sum(self._usual)
        ends = np.cumsum([max(length, held_windows) for length in self._usual[:-1]], dtype=int)
        return np.diff(np.unique([*np.minimum(ends, windows), windows]), prepend=0).tolist()

    def one_window_on(self, plan: Plan, count: int) -> Plan:
        """Return so many moves from a plan that was made a window ago."""
        own = np.minimum(np.arange(count), plan.moves.shape[1] - 1)
        following = np.minimum(own + 1, plan.moves.shape[1] - 1)
        share = 1 / np.take(self._usual, own, mode="clip")[:, None]  # that the next one now fills
        return Plan(*((1 - share) * x.take(own, 1) + share * x.take(following, 1) for x in plan))
