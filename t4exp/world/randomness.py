"""Random numbers addressed by seed, purpose, window and member.

A counter-based generator gives each member the same numbers whatever else is drawn, so results
do not depend on the controller, the population size, the chunks or the horizon.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from t4exp.settings import Array, Indices

_PER_COUNTER = 4  # Philox yields four numbers for each value of its counter.
_SMALLEST = 2.0**-54  # Keeps the normal quantile of a draw finite.


class Stream(IntEnum):
    CULTURE = 0
    SENSOR = 1
    JITTER = 2
    CONTROLLER = 3
    REPLICATES = 4  # and one more for each further replicate


@dataclass(frozen=True)
class Randomness:
    seed: int
    members: Indices

    def uniform(self, stream: int, window: int, count: int) -> Array:
        """`count` numbers in (0, 1) for each member."""
        first, last = int(self.members.min()), int(self.members.max())
        counters = -(-count // _PER_COUNTER)
        bits = np.random.Philox(key=[self.seed, stream], counter=[first * counters, window, 0, 0])
        draws = np.random.Generator(bits).random((last - first + 1, counters * _PER_COUNTER))
        return np.maximum(draws[self.members - first, :count], _SMALLEST)
