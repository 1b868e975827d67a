"""What the terminal and MLflow show while a live run goes on."""

from collections.abc import Callable

import numpy as np

from t4exp.control.safety.findings import State as SensorState
from t4exp.live.clock import steady_s
from t4exp.live.journal import Event
from t4exp.live.plate import Plate
from t4exp.live.state import State
from t4exp.live.values import Form
from t4exp.output.feed import Feed
from t4exp.output.outcome import cell_text
from t4exp.settings import Array, Columns
from t4exp.wording import first_few_and_count
from t4exp.world.constraints import BOUND_NAMES

_LEAST_PAUSE_S = 0.5  # between two lines of state
_MOST_NAMED = 6
_MOST_CHARTED_CULTURES = 12


class View:
    """Listens to the loop. What goes wrong is said at once, and once."""

    def __init__(self, plate: Plate, say: Callable[[str], None], feed: Feed) -> None:
        self._plate = plate
        self._say = say
        self._feed = feed
        self._said_s = -np.inf
        self._decision: Event | None = None  # that awaits its answer
        self._errors: dict[str, str | None] = {}  # the latest, by what has failed
        self._sensors = np.zeros(plate.readings.shape[0], int)
        self._reading = np.full(plate.readings.shape, np.nan)

    def __call__(self, event: Event, state: State) -> None:
        """Show one event. A decision is shown once the device has answered."""
        match event["event"]:
            case "reading":
                self._reading = self._plate.readings.array(event["reading"])
                self._report("the device's read", event)
            case "decision" if event["amplitude"] is None:
                if state.step < len(self._plate.times_h):
                    self._report(
                        "the decision", event | {"error": "it was too late, so no dose was sent"}
                    )
                self._show(event, is_taken=False)
            case "decision":
                self._report_sensors(event, state)
                self._report("the decision", event)
                self._decision = event
            case "failure" | "ack":
                self._report("the device's apply", event)
                if self._decision:
                    self._show(self._decision, is_taken=event["event"] == "ack")
            case "resume":
                self._say(f"Resumed at hour {event['time_h']:.4g}. {self._meanwhile(state)}")
            case "notice":
                self._say(f"Warning: {event['text']}")

    def _meanwhile(self, state: State) -> str:
        if state.emulator:
            return "The simulated cultures have waited."
        if self._plate.experiment.actuator.gives_amounts:
            return "No bolus was given meanwhile."
        latest = state.delivered.latest
        until = ", or else what its watchdog set" if self._plate.watchdog_h else ""
        held = _summary(latest.amplitude.ravel())
        return f"The device is taken to have held {held} from hour {latest.time_h:.4g}{until}."

    def _report(self, what: str, event: Event) -> None:
        error = event.get("error")
        if error and error != self._errors.get(what):
            self._say(f"Warning: at hour {event['time_h']:.4g}, {what} failed: {error}")
        self._errors[what] = error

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

    def _show(self, decision: Event, is_taken: bool) -> None:
        plate = self._plate
        estimates = plate.readings.array(decision["output_estimate"])
        given = plate.amplitudes.array(decision["amplitude"] if is_taken else None)
        quantities = _by_name("reading", plate.readings, self._reading)
        quantities |= _by_name("estimate", plate.readings, estimates)
        quantities |= _by_name("amplitude", plate.amplitudes, given)
        self._chart(decision, quantities)
        self._decision = None
        self._reading = np.full_like(self._reading, np.nan)
        if steady_s() - self._said_s < _LEAST_PAUSE_S:
            return
        self._said_s = steady_s()
        time_h = decision["time_h"]
        parts = [f"{name} {_summary(values)}" for name, values in quantities.items()]
        if decision["amplitude"] is not None and not is_taken:
            parts.append("THE DEVICE HAS NOT TAKEN ITS DOSE")
        if self._sensors.any():
            parts.append(f"not trusted{self._for(np.flatnonzero(self._sensors))}")
        for side, bound in plate.experiment.constraints.bounds.items():
            rows = np.flatnonzero((side * (estimates - bound.at(time_h)) > 0).any(axis=1))
            if len(rows):
                parts.append(f"beyond the {BOUND_NAMES[side]}{self._for(rows)}")
        self._say(f"Hour {time_h:.4g} of {plate.experiment.horizon_h:g}: {', '.join(parts)}")

    def _chart(self, decision: Event, quantities: Columns) -> None:
        values = {"time_h": decision["time_h"], "not_trusted": np.count_nonzero(self._sensors)}
        prefixes = [f"{name}/" for name in self._plate.cultures[:_MOST_CHARTED_CULTURES]] or [""]
        for name, of_cultures in quantities.items():
            values |= {own + name: value for own, value in zip(prefixes, of_cultures, strict=False)}
        charted = {f"live/{key}": value for key, value in values.items() if np.isfinite(value)}
        self._feed.add(decision["step"], charted)

    def _names(self, rows: Array | list[int]) -> str:
        return first_few_and_count([self._plate.cultures[row] for row in rows], _MOST_NAMED)

    def _for(self, rows: Array | list[int]) -> str:
        return f" for {self._names(rows)}" if self._plate.cultures else ""


def _by_name(kind: str, form: Form, values: Array) -> Columns:
    names = [f"{kind} {channel}" for channel in form.channels] if form.channels[1:] else [kind]
    return dict(zip(names, values.T, strict=True))


def _summary(values: Array) -> str:
    """One culture's value, or the range of a plate's."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return cell_text(values[0]) if len(values) else "none"
    return f"{cell_text(values.min())} to {cell_text(values.max())}"
