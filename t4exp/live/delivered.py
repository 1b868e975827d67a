"""What the device has given, by the journal's events."""

from bisect import insort
from collections import deque
from typing import NamedTuple

import numpy as np

from t4exp.live.journal import Event
from t4exp.live.values import Form
from t4exp.settings import Array


class Change(NamedTuple):
    """The amplitudes (cultures, inputs) from an hour on, or a bolus at that hour."""

    time_h: float
    amplitude: Array


class Delivered:
    """An amplitude that was sent and never answered is taken as what could do more harm.

    So such a bolus counts as given, and of two held amplitudes the stronger counts. A device with a
    watchdog falls back to `safe` once it has heard nothing for so long.
    """

    def __init__(
        self, form: Form, gives_amounts: bool, safe: Array, watchdog_h: float | None
    ) -> None:
        self.unanswered: Change | None = None
        self._form = form
        self._gives_amounts = gives_amounts
        self._safe = np.broadcast_to(safe, form.shape)
        self._watchdog_h = watchdog_h or np.inf
        self.latest = Change(0.0, np.zeros(form.shape))
        self._falls_back_h = np.inf
        self._changes = deque([] if gives_amounts else [self.latest])

    def note(self, event: Event) -> None:
        """Take in the journal's next event."""
        kind = event["event"]
        if kind in ("decision", "resend", "leave", "resume"):
            self.assume_the_worst()
            if event.get("amplitude") is not None:
                self.unanswered = Change(event["time_h"], self._form.array(event["amplitude"]))
        elif kind == "late_ack":
            if self._gives_amounts:  # If its window has been taken already, it counts in both.
                self._changes = deque(own for own in self._changes if own.time_h != event["sent_h"])
            self._add(Change(event["time_h"], self._form.array(event["amplitude"])))
        elif kind == "ack" and self.unanswered:
            self._add(self.unanswered._replace(time_h=event["time_h"]))
            self.unanswered = None
        elif kind == "failure" and event["is_in_doubt"]:
            self.assume_the_worst()
        elif kind == "failure":
            self.unanswered = None

    def assume_the_worst(self) -> None:
        """Stop waiting for an answer."""
        if not self.unanswered:
            return
        time_h, amplitude = self.unanswered
        self.unanswered = None
        if not self._gives_amounts:
            self._watch_until(time_h)
            held = self.latest.amplitude
            amplitude = np.where(np.abs(amplitude) > np.abs(held), amplitude, held)
        self._add(Change(time_h, amplitude))

    def taken(self, until_h: float) -> list[Change]:
        """Return the changes since the last call, up to but not at this hour."""
        self._watch_until(until_h)
        changes: dict[float, Change] = {}
        while self._changes and self._changes[0].time_h < until_h:
            change = self._changes.popleft()
            if self._gives_amounts and change.time_h in changes:
                change = change._replace(
                    amplitude=change.amplitude + changes[change.time_h].amplitude
                )
            if change.amplitude.any() or not self._gives_amounts:
                changes[change.time_h] = change
        if changes and not self._gives_amounts:
            self._changes.appendleft(change._replace(time_h=until_h))
        return list(changes.values())

    def over(self, changes: list[Change], until_h: float) -> Array:
        """Return the one amplitude of a window that gives the same dose as its changes."""
        amplitudes = np.reshape([change.amplitude for change in changes], (-1, *self._form.shape))
        if self._gives_amounts or not changes:
            return amplitudes.sum(axis=0)
        hours = np.diff([change.time_h for change in changes], append=until_h)
        first = amplitudes[0]  # Counted from there, one that never changed stays exact.
        return first + np.average(amplitudes - first, axis=0, weights=hours)

    def _add(self, change: Change) -> None:
        if self._gives_amounts:
            insort(self._changes, change, key=lambda own: own.time_h)
            return
        self._watch_until(change.time_h)
        self.latest = change._replace(time_h=max(change.time_h, self.latest.time_h))
        self._changes.append(self.latest)
        self._falls_back_h = change.time_h + self._watchdog_h

    def _watch_until(self, time_h: float) -> None:
        if self._falls_back_h < time_h:
            self.latest = Change(self._falls_back_h, self._safe)
            self._changes.append(self.latest)
            self._falls_back_h = np.inf
