"""The target over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from t4exp.errors import InputError
from t4exp.settings import HAS_NO_BREAK_SPACE, Array, Indices, has_no_break_space, unquoted
from t4exp.units import ROUNDING_H

MAX_SEGMENTS = 100
MAX_TARGET = 1e100  # so that its square is still a number


@dataclass(frozen=True)
class Schedule:
    """Each target holds from its hour until the next one's."""

    starts_h: tuple[float, ...]
    targets: tuple[float, ...]

    @classmethod
    def parse(cls, setpoint: object) -> Self:
        """Read the key `setpoint`: a positive number, or a list of [hour, target] pairs."""
        pairs: Sequence[Any] = setpoint if isinstance(setpoint, list | tuple) else [[0, setpoint]]
        if has_no_break_space(setpoint):
            raise InputError(f"setpoint={setpoint}: {HAS_NO_BREAK_SPACE}")
        if not pairs or not all(map(_is_hour_and_target, pairs)):
            raise InputError(
                f"setpoint={setpoint}: must be a positive number,"
                " or [hour, target] pairs like [[0,25],[40,15]]"
            )
        starts_h = tuple(float(hour) for hour, _ in pairs)
        targets = tuple(float(target) for _, target in pairs)
        increases = all(earlier < later for earlier, later in pairwise(starts_h))
        if starts_h[0] != 0 or not increases:
            raise InputError(f"setpoint={setpoint}: the hours must start at 0 and increase")
        if len(pairs) > MAX_SEGMENTS or max(targets) > MAX_TARGET:
            raise InputError(
                f"setpoint={setpoint}: the limits are {MAX_SEGMENTS} pairs"
                f" and a target of {MAX_TARGET:g}"
            )
        return cls(starts_h, targets)

    def segment_at(self, time_h: ArrayLike) -> Indices:
        """Return the index of the target that holds at each hour."""
        return np.searchsorted(self.starts_h, np.add(time_h, ROUNDING_H), side="right") - 1

    def at(self, time_h: ArrayLike) -> Array:
        """Return the target at each hour, in the output's units and the shape of `time_h`."""
        return np.array(self.targets)[self.segment_at(time_h)]

    def __str__(self) -> str:
        return "→".join(f"{target:g}" for target in self.targets)


def _is_hour_and_target(pair: object) -> bool:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        return False
    hour, target = map(unquoted, pair)
    return _is_finite_number(hour) and _is_finite_number(target) and float(pair[1]) > 0


def _is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
