"""Read, decide, write it down, apply: by the clock, until the horizon."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from t4exp.errors import InputError, WriteError
from t4exp.live.clock import Clock, steady_s
from t4exp.live.journal import Event, Journal
from t4exp.live.link import Link, described, is_in_doubt
from t4exp.live.state import OF_OUTPUTS, State
from t4exp.live.values import cultures_in
from t4exp.units import ROUNDING_H

_HORIZON = "horizon"
_LATE_WINDOWS = 0.5  # From then on, a reading or a dose no longer belongs to its sample.
_LONGEST_SLEEP_S = 0.2
_CHECKPOINT_EVERY_S = 3.0  # of deciding, which is about what a resumption has to do again
_LAST_ANSWER_S = 1.0
_LEAVING_ATTEMPTS = 3
_LEAVING_S = 5.0  # for which each waits at least

Listener = Callable[[Event, State], None]


class Loop:
    """Every event goes to the journal, then to the state, and last to the listener."""

    _listener: Listener

    def __init__(self, journal: Journal, state: State, link: Link, clock: Clock) -> None:
        self._journal = journal
        self._state = state
        self._link = link
        self._clock = clock
        self._plate = state.plate
        self._window_h = state.plate.experiment.window_h
        self._horizon_h = state.plate.experiment.horizon_h
        self._is_bolus = state.plate.experiment.actuator.gives_amounts
        self._deciding_s = 0.0  # since the last checkpoint
        self._can_save = True
        self._is_leaving = False

    def run(self, listener: Listener, first_answer: tuple[object, str] | None) -> None:
        """Go to the horizon. A new run comes with its first reading, and any other is resumed.

        However it ends, the device is left at the safe amplitude.
        """
        self._listener = listener
        reason = _HORIZON
        try:
            if first_answer:
                self._record_reading(*first_answer)
            else:
                self._resume()
            while self._state.step < len(self._plate.times_h):
                self._wait_until(self._plate.times_h[self._state.step])
                self._sample()
            self._wait_until(self._horizon_h)
        except BaseException as error:
            reason = "interrupted" if isinstance(error, KeyboardInterrupt) else described(error)
            raise
        finally:
            with _uninterrupted():
                self._leave(reason)

    def _resume(self) -> None:
        if self._state.delivered.unanswered:
            self._record_failure("t4exp stopped before the device had answered", is_in_doubt=True)
        self._record(event="resume", time_h=self._clock.now_h, clock=self._clock.stamp())
        standing = self._state.standing
        if standing and self._windows_since(standing["time_h"]) < 1:
            self._resend(standing)

    def _sample(self) -> None:
        """One that has been missed is still gone through, so that the model keeps up."""
        state = self._state
        time_h = float(self._plate.times_h[state.step])
        lateness = self._windows_since(time_h)
        if state.reading is None and lateness < _LATE_WINDOWS:
            is_due = self._plate.assays[state.step] or state.emulator
            self._record_reading(*(self._link.read() if is_due else (None, "")))

        is_in_time = lateness < (_LATE_WINDOWS if self._is_bolus else 1)
        is_sent = is_in_time and max(time_h, self._clock.now_h) < self._horizon_h - ROUNDING_H
        samples_to_go = min(int(lateness), len(self._plate.times_h) - state.step - 1)
        began_s = steady_s()
        row = state.decide(samples_to_go)
        self._deciding_s += steady_s() - began_s
        decision = self._record(
            event="decision",
            step=state.step,
            time_h=time_h,
            amplitude=self._plate.amplitudes.nested(row["amplitude"]) if is_sent else None,
            samples_to_go=samples_to_go,
            is_overruled=row["is_overruled"].astype(int).tolist(),
            **{name: self._plate.readings.nested(row[name]) for name in OF_OUTPUTS},
        )
        if is_sent:
            self._send(decision, self._link.timeout_s)
        if self._deciding_s > _CHECKPOINT_EVERY_S and self._can_save:
            self._save()

    def _record_reading(self, answer: object, error: str) -> None:
        form = self._plate.readings
        if not form.cultures and cultures_in(answer, form.channels):
            names = ", ".join(map(str, cultures_in(answer, form.channels)[:3]))
            raise InputError(
                f"study.cultures=null: the run began with one culture, but the device now reads"
                f" {names}; name its cultures, and start in a new folder"
            )
        reading, problems = form.parsed(answer)
        self._record(
            event="reading",
            step=self._state.step,
            time_h=float(self._plate.times_h[self._state.step]),
            reading=form.nested(reading),
            error=error or problems or None,
            clock=self._clock.stamp(),
        )

    def _send(self, order: Event, timeout_s: float | None) -> bool:
        """Apply an event's amplitude, and return whether the device has taken it."""
        form = self._plate.amplitudes
        error = self._link.apply(order, form.nested(form.array(order["amplitude"])), timeout_s)
        self._note_answer(error)
        return error is None

    def _note_answer(self, error: BaseException | None) -> None:
        assert self._state.delivered.unanswered
        sent_h = self._state.delivered.unanswered.time_h
        if error:
            self._record_failure(described(error), is_in_doubt(error, self._is_bolus))
        elif self._is_bolus or self._windows_since(sent_h) < _LATE_WINDOWS:
            self._record(event="ack", time_h=sent_h)
        else:
            self._record(event="ack", time_h=self._clock.now_h)

    def _resend(self, decision: Event) -> None:
        """To set an amplitude again does no harm, but a bolus is never repeated."""
        now_h = self._clock.now_h
        if not self._is_bolus and now_h < self._horizon_h:
            order = self._record(event="resend", time_h=now_h, amplitude=decision["amplitude"])
            self._send(order, self._link.timeout_s)

    def _wait_until(self, time_h: float) -> None:
        while True:
            late = self._applied_late()
            standing = self._state.standing
            if standing and any(order["amplitude"] != standing["amplitude"] for order in late):
                self._resend(standing)
            left_s = self._clock.seconds_until(time_h)
            if left_s <= 0:
                break
            time.sleep(min(left_s, _LONGEST_SLEEP_S))
        self._clock.arrive(float(time_h))

    def _applied_late(self, waiting_s: float = 0.0) -> list[Event]:
        late = self._link.applied_late(waiting_s)
        for order in late:
            self._record(event="late_ack", time_h=self._clock.now_h, amplitude=order["amplitude"])
        return late

    def _leave(self, reason: str) -> None:
        self._is_leaving = True
        if self._state.delivered.unanswered:  # Ctrl-C came in the middle of a call.
            self._note_answer(self._link.last_answer(_LAST_ANSWER_S))
        safe = self._plate.amplitudes.nested(self._plate.on_leaving)
        timeout_s = self._link.timeout_s and max(self._link.timeout_s, _LEAVING_S)
        for _ in range(_LEAVING_ATTEMPTS):
            order = {"event": "leave", "time_h": self._clock.now_h, "amplitude": safe}
            self._record(**order, reason=reason, clock=self._clock.stamp())
            if not self._send(order, timeout_s):
                time.sleep(1.0)
            elif not self._applied_late(_LEAVING_S):  # An earlier order may yet undo it.
                self._record(
                    event="end" if reason == _HORIZON else "stop", time_h=self._clock.now_h
                )
                return

    def _save(self) -> None:
        self._deciding_s = 0.0
        try:
            self._state.save(self._journal)
        except Exception as error:
            self._can_save = False
            self._record(
                event="notice",
                text=f"no checkpoint can be kept ({described(error)}), so to resume takes longer",
            )

    def _record_failure(self, error: str, is_in_doubt: bool) -> None:
        self._record(
            event="failure", time_h=self._clock.now_h, error=error, is_in_doubt=is_in_doubt
        )

    def _record(self, **event: object) -> Event:
        try:
            self._journal.write(event)
        except WriteError:
            if not self._is_leaving:  # A full disk must not keep the device from being safe.
                raise
        self._state.note(event)
        self._listener(event, self._state)
        return event

    def _windows_since(self, time_h: float) -> float:
        return max(self._clock.now_h - time_h, 0.0) / self._window_h


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A second Ctrl-C must not keep the device from its safe amplitude."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
