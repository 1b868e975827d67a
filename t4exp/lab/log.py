"""A lab's log as it was understood: the time, the reading then, and the amplitude from then on."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from t4exp.errors import InputError
from t4exp.settings import Array, Indices
from t4exp.units import MINUTES_PER_HOUR, ROUNDING_H, SECONDS_PER_HOUR

MAX_TIME_H = 2000
MAX_TIMES = 2500
MAX_CULTURES = 1536
FURTHEST_VISIT_H = 240  # after the last time, to which advice plans


@dataclass(frozen=True)
class LabLog:
    """The log of one culture."""

    times_h: Array  # distinct and increasing
    amplitudes: Array  # (times,), or (times, inputs) for several; the last may be NaN
    readings: Array  # all that are not missing, in order of time
    reading_at: Indices  # the index in times_h of each
    bounds: Indices  # for each reading: BELOW, EXACT or ABOVE
    output_of: Indices  # for each reading, the index of its output
    medium_changes_h: tuple[float, ...] = ()  # each just after that time's readings
    start: datetime | None = None  # hour 0, where the log has timestamps

    @property
    def clock_h(self) -> float | None:
        """The time of day of hour 0, where the log tells."""
        return self.start.hour + self.start.minute / MINUTES_PER_HOUR if self.start else None

    @property
    def usual_gap_h(self) -> float:
        """Between its readings."""
        return usual_gap_h(self.times_h[self.reading_at])

    def stimulation(self) -> tuple[Array, Array]:
        """Return each time in seconds, from 0, and the amplitude from then on.

        Before the log's first time it was 0.
        """
        changes_s = SECONDS_PER_HOUR * self.times_h
        amplitudes = np.nan_to_num(self.amplitudes)
        if changes_s[0] > 0:
            return np.append(0.0, changes_s), np.insert(amplitudes, 0, 0.0, axis=0)
        return changes_s, amplitudes


def usual_gap_h(times_h: Array) -> float:
    """Return the median gap between some times, or 0 if there is none."""
    gaps_h = np.diff(np.unique(times_h))
    return float(np.median(gaps_h)) if len(gaps_h) else 0.0


def require_whole_boluses(times_h: Array, amounts: Array, bolus_h: float) -> None:
    """Refuse a row that comes while the bolus of the row before is still being given."""
    is_cut = (np.diff(times_h) < bolus_h - ROUNDING_H) & (np.abs(amounts[: len(times_h) - 1]) > 0)
    if is_cut.any():
        row = is_cut.argmax()
        raise InputError(
            f"actuator.duration_min={MINUTES_PER_HOUR * bolus_h:g}: the bolus of hour"
            f" {times_h[row]:g} would still run at the next row, of hour {times_h[row + 1]:g};"
            " shorten it, or log the rate under actuator=hold"
        )
