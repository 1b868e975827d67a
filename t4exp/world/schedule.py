"""The target over time."""

import math
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from t4exp.errors import InputError
from t4exp.settings import Array, Indices

MAX_SEGMENTS = 100
MAX_TARGET = 1e9
ROUNDING_H = 1e-9


@dataclass(frozen=True)
class Schedule:
    """Each target holds from its hour until the next one's."""

    starts_h: tuple[float, ...]
    targets: tuple[float, ...]

    @classmethod
    def parse(cls, setpoint: Any) -> Self:
        """Read a positive number, or a list of [hour, target] pairs."""

        def refuse(allowed: str) -> InputError:
            return InputError(f"setpoint={setpoint}: {allowed}")

        pairs = setpoint if isinstance(setpoint, list | tuple) else [[0, setpoint]]
        if not pairs or not all(map(_is_pair, pairs)) or min(pair[1] for pair in pairs) <= 0:
            raise refuse("must be a positive number, or [hour, target] pairs like [[0,25],[40,15]]")
        starts_h, targets = (tuple(map(float, column)) for column in zip(*pairs, strict=True))
        if starts_h[0] != 0 or any(later <= earlier for earlier, later in pairwise(starts_h)):
            raise refuse("the hours must start at 0 and increase")
        if len(pairs) > MAX_SEGMENTS or max(targets) > MAX_TARGET:
            raise refuse(f"the limits are {MAX_SEGMENTS} pairs and a target of {MAX_TARGET:g}")
        return cls(starts_h, targets)

    def segment_at(self, time_h: ArrayLike) -> Indices:
        return np.searchsorted(self.starts_h, np.add(time_h, ROUNDING_H), side="right") - 1

    def at(self, time_h: ArrayLike) -> Array:
        return np.array(self.targets)[self.segment_at(time_h)]

    def __str__(self) -> str:
        return "→".join(f"{target:g}" for target in self.targets)


def _is_pair(pair: Any) -> bool:
    return (
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(isinstance(x, Real) and not isinstance(x, bool) and math.isfinite(x) for x in pair)
    )
