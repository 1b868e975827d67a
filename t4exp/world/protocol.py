"""What the lab does: when it reads, how often, and how long a result takes."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.errors import InputError
from t4exp.settings import Array, Count, Indices, Mask, NonNegative, Positive, Settings
from t4exp.units import HOURS_PER_DAY

_ROUNDING_WINDOWS = 1e-6
_WHOLE_WITHIN_WINDOWS = 1e-3  # so that 0.3333 h passes as a window of 20 min
_EARLY_VISIT_H = 0.5  # a visit that is this early is still the planned one

ClockHour = Annotated[NonNegative, Field(lt=HOURS_PER_DAY)]
Replicates = Annotated[Count, Field(le=100)]


def is_whole_windows(hours: float, window_h: float) -> bool:
    """Return whether `hours` is one window, or two, or any other whole number of them."""
    windows = hours / window_h
    nearest_whole = max(1, round(windows))
    return abs(windows - nearest_whole) < _WHOLE_WITHIN_WINDOWS


class LabProtocol(Settings):
    """The lab's routine. conf/protocol/paper.yaml explains each key."""

    read_every_h: Positive | None = None
    replicates: Replicates = 1
    first_replicates: Replicates | None = None
    result_delay_h: Annotated[NonNegative, Field(le=2000)] = 0.0
    visit_hours: Annotated[list[ClockHour], Field(min_length=1, max_length=1440)] | None = None
    start_clock_h: ClockHour = 8.0
    blank_every_h: Positive | None = None

    def check(self, window_h: float) -> None:
        """Refuse readings that do not fall at the ends of windows."""
        for key in ("read_every_h", "blank_every_h"):
            hours = getattr(self, key)
            if hours and not is_whole_windows(hours, window_h):
                raise InputError(
                    f"protocol.{key}={hours:g}: must be a multiple of the window,"
                    f" which is {window_h:g} h (actuator.window_min)"
                )

    def assays(self, samples: int, window_h: float) -> Indices:
        """Return how many readings are taken at each sample, with the shape (samples,)."""
        is_read = self._is_due(self.read_every_h or window_h, samples, window_h)
        counts = np.where(is_read, self.replicates, 0)
        counts[0] = self.first_replicates or self.replicates
        return counts

    def blanks(self, samples: int, window_h: float) -> Mask:
        """Return at which samples a blank is read."""
        if self.blank_every_h is None:
            return np.zeros(samples, bool)
        return self._is_due(self.blank_every_h, samples, window_h)

    def _is_due(self, every_h: float, samples: int, window_h: float) -> Mask:
        windows_between = round(every_h / window_h)
        if self.visit_hours is None:
            return np.arange(samples) % windows_between == 0
        # A visit takes the next reading that is due.
        visits_h = self.visits_h(samples * window_h)
        readings_due = np.ceil(visits_h / (windows_between * window_h) - _ROUNDING_WINDOWS)
        return np.isin(np.arange(samples), windows_between * readings_due)

    def delay_windows(self, window_h: float) -> int:
        """Return the windows from taking a sample to the first sample at which it is known."""
        return math.ceil(self.result_delay_h / window_h - _ROUNDING_WINDOWS)

    def longest_wait_h(self, window_h: float) -> float:
        """Return for how long no result may come, if all goes as planned."""
        gap_h = self.read_every_h or window_h
        if self.visit_hours is not None:
            gap_h = max(gap_h, np.diff(self.visits_h(HOURS_PER_DAY)).max())
        return max(gap_h, self.result_delay_h)

    def visits_h(self, until_h: float) -> Array:
        """Return the hours of all visits in order, through the day that holds `until_h`."""
        first_day_h = (np.array(self.visit_hours) - self.start_clock_h) % HOURS_PER_DAY
        days = np.arange(until_h // HOURS_PER_DAY + 1)
        visits_h = first_day_h + HOURS_PER_DAY * days[:, None]
        return np.sort(visits_h.ravel())

    def next_visit_h(self, time_h: float) -> float | None:
        """Return the hour of the visit after `time_h`, or None if the protocol does not say."""
        if self.visit_hours is not None:
            visits_h = self.visits_h(time_h + 2 * HOURS_PER_DAY)
            margin_h = min(_EARLY_VISIT_H, np.diff(visits_h).min() / 4)
            later_h = visits_h[visits_h > time_h + margin_h]
            return float(later_h[0])
        if self.read_every_h:
            return time_h + self.read_every_h
        return None
