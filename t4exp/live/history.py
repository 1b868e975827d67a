"""A live run as arrays, from its journal."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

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


def history_of(journal: Journal, plate: Plate) -> History | None:
    """Return it, or None if no sample has been decided."""
    delivered = plate.nothing_delivered()
    readings: dict[int, Array] = {}
    rows = []
    faults = []
    notices = []
    unsent = set()
    end_h = 0.0
    for event in journal.events():
        delivered.note(event)
        end_h = max(end_h, event.get("time_h", 0.0))
        if event.get("error"):
            faults.append({key: event.get(key) for key in ("time_h", "error", "is_in_doubt")})
        if event["event"] == "reading":
            readings[event["step"]] = plate.readings.array(event["reading"])
        elif event["event"] == "notice":
            notices.append(event["text"])
        elif event["event"] == "decision":
            if (
                event["amplitude"] is None
                and event["time_h"] < plate.experiment.horizon_h - ROUNDING_H
            ):
                unsent.add(event["step"])
            row = {name: plate.readings.array(event[name]) for name in OF_OUTPUTS}
            rows.append(row | {"is_overruled": np.array(event["is_overruled"])})
    if not rows:
        return None

    delivered.assume_the_worst()
    times_h = plate.times_h[: len(rows)]
    end_h = min(end_h, plate.experiment.horizon_h)
    unread = np.full(plate.readings.shape, np.nan)
    changes = []
    last_end_h = max(
        min(end_h, times_h[-1] + plate.experiment.window_h), np.nextafter(times_h[-1], np.inf)
    )
    for step, (_, until_h) in enumerate(pairwise([*times_h.tolist(), last_end_h])):
        of_window = delivered.taken(until_h)
        changes += of_window
        rows[step]["amplitude"] = delivered.over(of_window, until_h)
        # As in a plain run, a late result stands at the sample that it is of.
        rows[step]["output_raw"] = readings.get(step + plate.delay_windows, unread)
    return History(
        times_h=times_h,
        end_h=min(end_h, last_end_h),
        samples={name: np.stack([row[name] for row in rows], axis=-1) for name in rows[0]},
        changes=changes,
        missed_h=[
            hour
            for step, hour in enumerate(times_h.tolist())
            if step in unsent or step not in readings
        ],
        faults=faults,
        notices=list(dict.fromkeys(notices)),
    )
