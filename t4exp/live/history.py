"""A live run as arrays, from its journal."""

from dataclasses import dataclass

import numpy as np

from t4exp.control.safety.findings import State
from t4exp.live.delivered import Change
from t4exp.live.journal import Event, Journal
from t4exp.live.plate import Plate
from t4exp.live.state import OF_OUTPUTS
from t4exp.settings import Array, Columns
from t4exp.units import ROUNDING_H


@dataclass(frozen=True)
class History:
    """Until the device was last left, or to the horizon if that came first."""

    times_h: Array  # of the samples
    end_h: float
    samples: Columns  # each (cultures, channels, samples), or (cultures, samples)
    changes: list[Change]  # of what the device gave, in order
    missed_h: list[float]  # the samples that were not read or not dosed in time
    faults: list[Event]  # the readings with an error, and the failures
    notices: list[str]

    @property
    def in_doubt_h(self) -> list[float]:
        """The hours of the doses that the device may or may not have taken."""
        return [fault["time_h"] for fault in self.faults if fault["is_in_doubt"]]


def history_of(journal: Journal, plate: Plate) -> History | None:
    """Return it, or None if no sample has been decided."""
    horizon_h = plate.experiment.horizon_h
    delivered = plate.nothing_delivered()
    readings: dict[int, Array] = {}
    rows: list[Columns] = []
    missed_h = []
    faults = []
    notices = []
    last_h = 0.0
    for event in journal.events():
        delivered.note(event)
        last_h = max(last_h, event.get("time_h", 0.0))
        if event.get("error"):
            faults.append({key: event.get(key) for key in ("time_h", "error", "is_in_doubt")})
        if event["event"] == "reading":
            readings[event["step"]] = plate.readings.array(event["reading"])
        elif event["event"] == "notice":
            notices.append(event["text"])
        elif event["event"] == "decision":
            is_unsent = event["amplitude"] is None and event["time_h"] < horizon_h - ROUNDING_H
            row = {name: plate.readings.array(event[name]) for name in OF_OUTPUTS}
            is_unread = event["step"] not in readings
            if is_unsent or is_unread:
                missed_h.append(event["time_h"])
            if is_unread and rows:  # A sensor that nobody asked has not changed.
                states = row["sensor_state"]
                went_safe = (states == State.BLIND) & (not is_unsent)
                row["sensor_state"] = np.where(went_safe, states, rows[-1]["sensor_state"])
            rows.append(row | {"is_overruled": np.array(event["is_overruled"])})
    if not rows:
        return None

    delivered.assume_the_worst()
    times_h = plate.times_h[: len(rows)]
    end_h = min(last_h, horizon_h, times_h[-1] + plate.experiment.window_h)
    just_after_h = np.nextafter(times_h[-1], np.inf)  # A last window may have no length.
    unread = np.full(plate.readings.shape, np.nan)
    changes = []
    for step, until_h in enumerate([*times_h[1:].tolist(), max(end_h, just_after_h)]):
        of_window = delivered.taken(until_h)
        changes += of_window
        rows[step]["amplitude"] = delivered.over(of_window, until_h)
        # As in a plain run, a late result stands at the sample that it is of.
        rows[step]["output_raw"] = readings.get(step + plate.delay_windows, unread)
    samples = {name: np.stack([row[name] for row in rows], axis=-1) for name in rows[0]}
    return History(times_h, end_h, samples, changes, missed_h, faults, list(dict.fromkeys(notices)))
