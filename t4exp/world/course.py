"""How a culture changes with time: steady trends and sudden steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from t4exp.plants.culture import Cultures, copied
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

Steps = Sequence[tuple[float, float]]  # pairs of an hour and a change
_SHORTEST_PIECE_S = 30.0  # keeps a very steep trend from cutting a window into endless pieces
_STEP_JUST_TAKEN_S = 1e-3  # a step this close ahead has been taken, but for rounding


@dataclass(frozen=True)
class Course:
    """The changes that a culture goes through. An empty course is false."""

    trend_per_h: Mapping[str, float | Array] = field(default_factory=dict)  # of each logarithm
    factors: Mapping[str, Steps] = field(default_factory=dict)
    disturbance: Sequence[tuple[float, float | Array]] = ()  # for all outputs, or for each
    # A trend is followed in pieces, over each of which a parameter changes by at most this.
    resolution: float = math.inf

    def __bool__(self) -> bool:
        return bool(self.trend_per_h or self.factors or self.disturbance)

    @property
    def steps_h(self) -> list[float]:
        """The hours of all sudden steps, in order."""
        hours = {hour for hour, _ in self.disturbance}
        for steps in self.factors.values():
            hours.update(hour for hour, _ in steps)
        return sorted(hours)

    def piece_s(self, start_s: float) -> float:
        """Return for how many seconds from `start_s` the culture may be taken as constant."""
        piece_s = self._trend_piece_s()
        for hour in self.steps_h:
            ahead_s = SECONDS_PER_HOUR * hour - start_s
            if ahead_s > _STEP_JUST_TAKEN_S:
                piece_s = min(piece_s, ahead_s)
        return float(piece_s)

    def at(self, cultures: Cultures, time_h: float) -> Cultures:
        """Return a copy of the cultures of hour 0, as they are at `time_h`."""
        cultures = copied(cultures)
        for name, rate_per_h in self.trend_per_h.items():
            cultures[name] *= np.exp(rate_per_h * time_h)
        for name, steps in self.factors.items():
            cultures[name] *= math.prod(_taken_by(steps, time_h))
        cultures["disturbance_offset"] += sum(_taken_by(self.disturbance, time_h))
        return cultures

    def _trend_piece_s(self) -> float:
        rates_per_h = [np.abs(rate).max() for rate in self.trend_per_h.values()]
        fastest_per_h = max(rates_per_h, default=0.0)
        if fastest_per_h == 0:
            return math.inf
        return max(SECONDS_PER_HOUR * self.resolution / fastest_per_h, _SHORTEST_PIECE_S)


def _taken_by(steps: Sequence[tuple[float, Any]], time_h: float) -> list[Any]:
    return [change for hour, change in steps if hour <= time_h]
