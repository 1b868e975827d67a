"""A lab's log as it was understood: the time, the reading then, and the amplitude from then on."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import BELOW
from t4exp.settings import Array, Columns, Indices
from t4exp.simulation.population import join
from t4exp.units import MINUTES_PER_HOUR, ROUNDING_H, SECONDS_PER_HOUR

MAX_TIME_H = 2000
MAX_TIMES = 2500
MAX_CULTURES = 1536


@dataclass(frozen=True)
class LabLog:
    """The log of one culture."""

    times_h: Array  # distinct and increasing
    amplitudes: Array  # one for each time; the last may be NaN
    readings: Array  # all that are not missing, in order of time
    reading_at: Indices  # the index in times_h of each
    bounds: Indices  # for each reading: BELOW, EXACT or ABOVE
    medium_changes_h: tuple[float, ...] = ()  # each just after that time's readings
    clock_h: float | None = None  # the time of day of hour 0, where the log tells

    def stimulation(self) -> tuple[Array, Array]:
        """Return each time in seconds, from 0, and the amplitude from then on.

        Before the log's first time it was 0.
        """
        changes_s = SECONDS_PER_HOUR * self.times_h
        amplitudes = np.nan_to_num(self.amplitudes)
        if changes_s[0] > 0:
            return np.append(0.0, changes_s), np.append(0.0, amplitudes)
        return changes_s, amplitudes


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


@dataclass(frozen=True)
class Logs:
    """All that a file holds."""

    cultures: dict[str, LabLog]  # a log that names none has one, called ""
    reading_unit: str
    amplitude_unit: str
    account: str  # what was understood, and what was left out
    start: datetime | None = None  # the earliest timestamp, if the file has those
    warnings: tuple[str, ...] = ()

    def as_read(self) -> Columns:
        """Return the table of log_as_read.csv, with a row for each reading and each other time."""
        parts = []
        for name, log in self.cultures.items():
            unread = np.setdiff1d(np.arange(len(log.times_h)), log.reading_at)
            places = np.append(log.reading_at, unread)
            order = np.argsort(places, kind="stable")
            part = {
                "time_h": log.times_h[places],
                "culture": np.full(len(places), name, object),
                "amplitude": log.amplitudes[places],
                "reading": np.append(log.readings, np.full(len(unread), np.nan)),
                "bound": np.append(log.bounds, np.zeros(len(unread), int)),
            }
            parts.append({key: values[order] for key, values in part.items()})
        table = join(parts)
        sides = table.pop("bound")
        if sides.any():  # as a log writes them
            readings = table["reading"].astype(object)
            for index in np.flatnonzero(sides):
                readings[index] = f"{'<' if sides[index] == BELOW else '>'}{readings[index]!r}"
            table["reading"] = readings
        return table
