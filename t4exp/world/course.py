"""How a culture changes with time: steady trends and sudden steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from t4exp.plants.culture import Cultures, copied
from t4exp.settings import Array

Steps = Sequence[tuple[float, float]]  # pairs of an hour and a change
_SHORTEST_PIECE_S = 30.0


@dataclass(frozen=True)
class Course:
    trend_per_h: Mapping[str, float | Array] = field(default_factory=dict)  # of each logarithm
    factors: Mapping[str, Steps] = field(default_factory=dict)
    disturbance: Steps = ()
    # A trend is followed in pieces, over each of which a value changes by at most this share.
    resolution: float = math.inf

    def __bool__(self) -> bool:
        return bool(self.trend_per_h or self.factors or self.disturbance)

    @property
    def steps_h(self) -> list[float]:
        lists = [*self.factors.values(), self.disturbance]
        return sorted({hour for steps in lists for hour, _ in steps})

    def piece_s(self, start_s: float) -> float:
        """For how long from `start_s` the culture may be taken as constant."""
        fastest = max((np.abs(rate).max() for rate in self.trend_per_h.values()), default=0.0)
        smooth_s = 3600 * self.resolution / fastest if fastest else math.inf
        ahead_s = [gap_s for hour in self.steps_h if (gap_s := 3600 * hour - start_s) > 1e-3]
        return float(min([max(smooth_s, _SHORTEST_PIECE_S), *ahead_s]))

    def at(self, cultures: Cultures, time_h: float) -> Cultures:
        cultures = copied(cultures)
        for name, rate in self.trend_per_h.items():
            cultures[name] *= np.exp(rate * time_h)
        for name, steps in self.factors.items():
            cultures[name] *= math.prod(factor for hour, factor in steps if hour <= time_h)
        cultures["disturbance_offset"] += sum(x for hour, x in self.disturbance if hour <= time_h)
        return cultures
