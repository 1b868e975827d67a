"""Random numbers addressed by seed, purpose, window and member.

A counter-based generator gives each member the same numbers whatever else is drawn, so results
do not depend on the controller, the population size, the chunks or the horizon.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from t4exp.settings import Array, Indices

_PER_COUNTER = 4  # Philox yields four numbers for each value of its counter.
_SMALLEST = 2.0**-54  # Keeps the normal quantile of a draw finite.


class Stream(IntEnum):
    """What numbers are drawn for. These values are part of what a seed means."""

    CULTURE = 0
    SENSOR = 1
    JITTER = 2
    CONTROLLER = 3
    REPLICATES = 4  # and one more for each further replicate
    BLANK = 1000
    FAULT = 2000
    CHANNEL = 10_000  # is added to those above once for each channel before this one


@dataclass(frozen=True)
class Randomness:
    """The random numbers of some members of a population."""

    seed: int
    members: Indices

    def of_channels(self, stream: int, window: int, count: int, channels: int) -> Array:
        """Return uniform numbers (members, channels, count). Each channel has its own stream."""
        streams = range(stream, stream + Stream.CHANNEL * channels, Stream.CHANNEL)
        return np.array([self.uniform(own, window, count) for own in streams]).swapaxes(0, 1)

    def uniform(self, stream: int, window: int, count: int) -> Array:
        """Return uniform numbers in (0, 1), with the shape (members, count)."""
        first, last = self._ends
        counters_each = math.ceil(count / _PER_COUNTER)
        start = [first * counters_each, window, 0, 0]
        generator = np.random.Generator(np.random.Philox(key=[self.seed, stream], counter=start))
        draws = generator.random((last - first + 1, counters_each * _PER_COUNTER))
        return np.maximum(draws[self.members - first, :count], _SMALLEST)

    @cached_property
    def _ends(self) -> tuple[int, int]:
        return int(self.members.min()), int(self.members.max())
