"""What the terminal and MLflow show while a live run goes on."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from t4exp.control.safety.findings import State as SensorState
from t4exp.live.clock import steady_s
from t4exp.live.journal import Event
from t4exp.live.plate import Plate
from t4exp.live.state import State
from t4exp.output.feed import Feed
from t4exp.output.outcome import cell_text
from t4exp.settings import Array
from t4exp.wording import first_few_and_count

_LEAST_PAUSE_S = 0.5  # between two lines of state
_MOST_NAMED = 6
MOST_CHARTED_CULTURES = 12


class View:
    """Listens to the loop. What goes wrong is said at once, and once."""

    def __init__(self, plate: Plate, say: Callable[[str], None], feed: Feed) -> None:
        self._plate = plate
        self._say = say
        self._feed = feed
        self._said_s = -np.inf
        self._errors: dict[str, str | None] = {}  # the latest, by what was called
        self._sensors = np.zeros(plate.readings.shape[0], int)
        self._reading = np.full(plate.readings.shape, np.nan)

    def __call__(self, event: Event, state: State) -> None:
        """Show one event."""
        match event["event"]:
            case "reading":
                self._reading = self._plate.readings.array(event["reading"])
                self._report("read", event)
            case "failure" | "ack":
                self._report("apply", event)
            case "decision":
                self._report_sensors(event, state)
                self._show(event)
                self._reading = np.full_like(self._reading, np.nan)
            case "resume":
                self._say(f"Resumed at hour {event['time_h']:.4g}.")
            case "notice":
                self._say(f"Warning: {event['text']}")

    def _report(self, method: str, event: Event) -> None:
        error = event.get("error")
        if error and error != self._errors.get(method):
            self._say(
                f"Warning: at hour {event['time_h']:.4g}, the device's {method} failed: {error}"
            )
        self._errors[method] = error

    def _report_sensors(self, decision: Event, state: State) -> None:
        sensors = self._plate.readings.array(decision["sensor_state"]).max(axis=1)
        changed = np.flatnonzero(sensors != self._sensors)
        recovered = changed[
            (sensors[changed] == 0) & (self._sensors[changed] > SensorState.OUTLIER)
        ]
        doubted = changed[sensors[changed] > 0]
        self._sensors = sensors
        at_hour = f"at hour {decision['time_h']:.4g}"
        if len(doubted):
            worst = int(doubted[sensors[doubted].argmax()])
            finding, *_ = state.findings(worst)
            others = self._names(doubted[doubted != worst])
            also = f". Also in doubt: {others}" if others else ""
            self._say(f"Warning: {at_hour}{self._for([worst])}, {finding}{also}")
        if len(recovered):
            self._say(f"The readings are trusted again {at_hour}{self._for(recovered)}.")

    def _show(self, decision: Event) -> None:
        plate = self._plate
        shown = {
            "reading": (plate.readings.channels, self._reading),
            "estimate": (
                plate.readings.channels,
                plate.readings.array(decision["output_estimate"]),
            ),
            "amplitude": (plate.amplitudes.channels, plate.amplitudes.array(decision["amplitude"])),
        }
        values = {
            "live/time_h": decision["time_h"],
            "live/not_trusted": np.count_nonzero(self._sensors),
        }
        cultures = [f"{name}/" for name in islice(plate.cultures, MOST_CHARTED_CULTURES)] or [""]
        parts = []
        for kind, (channels, array) in shown.items():
            for channel, of_cultures in zip(channels, array.T, strict=True):
                name = f"{kind} {channel}" if len(channels) > 1 else kind
                parts.append(f"{name} {_summary(of_cultures)}")
                values |= {
                    f"live/{own}{name}": value
                    for own, value in zip(cultures, of_cultures, strict=False)
                }
        self._feed.add(
            decision["step"], {key: value for key, value in values.items() if np.isfinite(value)}
        )

        if steady_s() - self._said_s >= _LEAST_PAUSE_S:
            self._said_s = steady_s()
            if self._sensors.any():
                parts.append(f"not trusted{self._for(np.flatnonzero(self._sensors))}")
            horizon_h = plate.experiment.horizon_h
            self._say(f"Hour {decision['time_h']:.4g} of {horizon_h:g}: {', '.join(parts)}")

    def _names(self, rows: Array | list[int]) -> str:
        return first_few_and_count([self._plate.cultures[row] for row in rows], _MOST_NAMED)

    def _for(self, rows: Array | list[int]) -> str:
        return f" for {self._names(rows)}" if self._plate.cultures else ""


def _summary(values: Array) -> str:
    """One culture's value, or the range of a plate's."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return cell_text(values[0]) if len(values) else "none"
    return f"{cell_text(values.min())} to {cell_text(values.max())}"
