"""What the lab does: when it reads, how often, and how long a result takes."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.errors import InputError
from t4exp.settings import Array, Count, Indices, NonNegative, Positive, Settings

_ROUNDING = 1e-6
ClockHour = Annotated[NonNegative, Field(lt=24)]
Replicates = Annotated[Count, Field(le=100)]


def is_whole_windows(hours: float, window_h: float) -> bool:
    windows = hours / window_h
    return abs(windows - max(1, round(windows))) < 1e-3


class LabProtocol(Settings):
    read_every_h: Positive | None = None
    replicates: Replicates = 1
    first_replicates: Replicates | None = None
    result_delay_h: Annotated[NonNegative, Field(le=2000)] = 0.0
    visit_hours: Annotated[list[ClockHour], Field(min_length=1, max_length=1440)] | None = None
    start_clock_h: ClockHour = 8.0

    def check(self, window_h: float) -> None:
        if not is_whole_windows(self.read_every_h or window_h, window_h):
            raise InputError(
                f"protocol.read_every_h={self.read_every_h:g}: must be a multiple of the window,"
                f" which is {window_h:g} h (actuator.window_min)"
            )

    def assays(self, samples: int, window_h: float) -> Indices:
        """How many readings are taken at each sample. A visit takes the next one that is due."""
        every = round((self.read_every_h or window_h) / window_h)
        is_read = np.arange(samples) % every == 0
        if self.visit_hours is not None:
            due = every * np.ceil(
                self.visits_h(samples * window_h) / (every * window_h) - _ROUNDING
            )
            is_read = np.isin(np.arange(samples), due)
        counts = np.where(is_read, self.replicates, 0)
        counts[0] = self.first_replicates or self.replicates
        return counts

    def delay_windows(self, window_h: float) -> int:
        """A result is used at the first sample at which it is known."""
        return math.ceil(self.result_delay_h / window_h - _ROUNDING)

    def visits_h(self, until_h: float) -> Array:
        first_day_h = (np.array(self.visit_hours) - self.start_clock_h) % 24
        return np.sort((first_day_h + 24 * np.arange(until_h // 24 + 1)[:, None]).ravel())

    def next_visit_h(self, time_h: float) -> float | None:
        """None where the protocol does not say."""
        if self.visit_hours is None:
            return time_h + self.read_every_h if self.read_every_h else None
        visits_h = self.visits_h(time_h + 48)
        # A visit that is a few minutes early is still that visit.
        return float(visits_h[visits_h > time_h + min(0.5, np.diff(visits_h).min() / 4)][0])
