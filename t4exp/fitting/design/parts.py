"""Works through many schedules within a bound on the memory."""

from collections.abc import Callable

import numpy as np

from t4exp.settings import Array

_MOST_NUMBERS = 4_000_000  # at once


def in_parts(work: Callable[[Array], Array], schedules: Array, numbers_each: int) -> Array:
    """Return the work's row for each schedule. It needs `numbers_each` to make one."""
    count = min(len(schedules), 1 + len(schedules) * numbers_each // _MOST_NUMBERS)
    return np.concatenate([work(part) for part in np.array_split(schedules, count)])
