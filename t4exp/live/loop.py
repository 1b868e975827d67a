"""Read, decide, write it down, apply: by the clock, until the horizon."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from t4exp.errors import InputError
from t4exp.live.clock import Clock, steady_s
from t4exp.live.devices.base import NotSentError
from t4exp.live.journal import Event, Journal
from t4exp.live.link import Link, described, is_in_doubt
from t4exp.live.signals import raise_first, signals_held, signals_put_off
from t4exp.live.state import OF_OUTPUTS, State
from t4exp.live.values import cultures_in
from t4exp.units import ROUNDING_H
from t4exp.wording import counted, first_few

_HORIZON = "horizon"
_LATE_WINDOWS = 0.5  # From then on, a reading or a bolus no longer belongs to its sample.
_RETRY_WINDOWS = 0.1
_OVERRUN_WINDOWS = 0.25  # by which an amplitude that is sent again may delay the next sample
_LONGEST_SLEEP_S = 0.2
_CHECKPOINT_EVERY_S = 3.0  # of deciding, which is about what a resumption has to do again
_LAST_ANSWER_S = 1.0
_LEAVING_ATTEMPTS = 3
_LEAVING_S = 5.0  # for which each waits at least

Listener = Callable[[Event, State], None]
Answer = tuple[object, str]  # of the device's `read`, and what went wrong


class Loop:
    """Every event goes to the journal, then to the state, and last to the listener."""

    def __init__(
        self, journal: Journal, state: State, link: Link, clock: Clock, listener: Listener
    ) -> None:
        self._journal = journal
        self._state = state
        self._link = link
        self._clock = clock
        self._listener = listener
        self._plate = state.plate
        self._window_h = state.plate.experiment.window_h
        self._horizon_h = state.plate.experiment.horizon_h
        self._is_bolus = state.plate.experiment.actuator.gives_amounts
        self._deciding_s = 0.0  # since the last checkpoint
        self._retry_h = math.inf
        self._can_save = True
        self._is_leaving = False

    def run(self, first_answer: Answer | None, signals: list[int]) -> None:
        """Go to the horizon. However it ends, the device is left at the safe amplitude.

        A new run comes with its first reading. A resumed one may come with signals that it has got.
        """
        reason = _HORIZON
        try:
            if first_answer:
                self._record_reading(*first_answer)
            else:
                self._resume(signals)
            while self._state.step < len(self._plate.times_h):
                self._wait_until(self._plate.times_h[self._state.step])
                self._sample()
            self._wait_until(self._horizon_h)
        except BaseException as error:
            reason = "interrupted" if isinstance(error, KeyboardInterrupt) else described(error)
            raise
        finally:
            with signals_held():  # A second Ctrl-C must not keep the device from being safe.
                self._leave(reason)

    def _resume(self, signals: list[int]) -> None:
        with signals_put_off():
            if self._state.delivered.unanswered:
                self._note_answer(TimeoutError("t4exp stopped before the device had answered"))
            self._record(event="resume", time_h=self._clock.now_h, clock=self._clock.stamp())
        raise_first(signals)
        standing = self._state.standing
        if standing and self._windows_since(standing["time_h"]) < 1:
            self._resend(standing, math.inf)

    def _sample(self) -> None:
        """One that has been missed is still gone through, so that the model keeps up."""
        state = self._state
        time_h = float(self._plate.times_h[state.step])
        if state.reading is None and self._windows_since(time_h) < _LATE_WINDOWS:
            self._record_reading(*self._read(time_h))

        later_samples = len(self._plate.times_h) - state.step - 1
        windows_late = int(self._windows_since(time_h))
        samples_to_go = min(windows_late, later_samples)
        began_s = steady_s()
        row = state.decide(samples_to_go)
        self._deciding_s += steady_s() - began_s

        is_in_time = not windows_late and not self._is_late_bolus(time_h)
        is_sent = is_in_time and max(time_h, self._clock.now_h) < self._horizon_h - ROUNDING_H
        decision = {
            "event": "decision",
            "step": state.step,
            "time_h": time_h,
            "amplitude": self._plate.amplitudes.nested(row["amplitude"]) if is_sent else None,
            "samples_to_go": samples_to_go,
            "is_overruled": row["is_overruled"].astype(int).tolist(),
            **{name: self._plate.readings.nested(row[name]) for name in OF_OUTPUTS},
        }
        if is_sent:
            self._order(decision, self._link.timeout_s)
        else:
            self._record(**decision)
        if self._deciding_s > _CHECKPOINT_EVERY_S and self._can_save:
            self._save()

    def _read(self, time_h: float) -> Answer:
        if not (self._plate.assays[self._state.step] or self._state.emulator):
            return None, ""
        answer = self._link.read(self._link.timeout_s)
        if self._windows_since(time_h) >= 1:
            return None, "the reading came only after its window"
        return answer

    def _record_reading(self, answer: object, error: str) -> None:
        form = self._plate.readings
        named = cultures_in(answer, form.channels)
        if named and not (form.cultures or self._state.has_read):
            raise InputError(
                "study.cultures=null: the run began with one culture, but the device now reads"
                f" {first_few(named, 3)}; name its cultures, and start in a new folder"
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

    def _order(self, order: Event, timeout_s: float | None) -> bool:
        """Write an event down and apply its amplitude. Return whether the device has taken that."""
        with signals_put_off():
            self._record(**order)
            if order["event"] == "decision" and self._is_late_bolus(order["time_h"]):
                self._note_answer(NotSentError("the disk was so slow that the bolus is too late"))
                return False
            self._link.send(order, self._own_copy(order["amplitude"]))
        error = self._link.answer(timeout_s)
        self._note_answer(error)
        return error is None

    def _own_copy(self, amplitude: Any) -> Any:
        """For the device to keep, and with its own names where JSON has made text of them."""
        form = self._plate.amplitudes
        return form.nested(form.array(amplitude))

    def _note_answer(self, error: BaseException | None) -> None:
        assert self._state.delivered.unanswered
        sent_h = self._state.delivered.unanswered.time_h
        self._retry_h = math.inf
        if error:
            in_doubt = is_in_doubt(error, self._is_bolus)
            if not (in_doubt or self._is_bolus):
                self._retry_h = self._clock.now_h + _RETRY_WINDOWS * self._window_h
            self._record(
                event="failure", time_h=sent_h, error=described(error), is_in_doubt=in_doubt
            )
        elif self._is_bolus or self._windows_since(sent_h) < _LATE_WINDOWS:
            self._record(event="ack", time_h=sent_h)
        else:
            self._record(event="ack", time_h=self._clock.now_h)

    def _resend(self, decision: Event, within_s: float) -> None:
        """To set an amplitude again does no harm, but a bolus is never repeated."""
        now_h = self._clock.now_h
        self._retry_h = math.inf
        if not self._is_bolus and now_h < self._horizon_h:
            order = {"event": "resend", "time_h": now_h, "amplitude": decision["amplitude"]}
            self._order(order, self._link.timeout_s and min(self._link.timeout_s, within_s))

    def _wait_until(self, time_h: float) -> None:
        """Meanwhile, an amplitude is sent again if the device has refused it, or has undone it."""
        latest_h = time_h + _OVERRUN_WINDOWS * self._window_h
        while True:
            late = self._applied_late()
            standing = self._state.standing
            left_s = self._clock.seconds_until(time_h)
            if left_s <= 0:
                break
            if standing:
                is_undone = any(order["amplitude"] != standing["amplitude"] for order in late)
                if is_undone or self._clock.now_h >= self._retry_h:
                    self._resend(standing, self._clock.seconds_until(latest_h))
                    continue
            retry_s = self._clock.seconds_until(self._retry_h)
            time.sleep(max(min(left_s, retry_s, _LONGEST_SLEEP_S), 0.0))
        self._clock.arrive(float(time_h))

    def _applied_late(self, waiting_s: float = 0.0) -> list[Event]:
        late = self._link.applied_late(waiting_s)
        for order in late:
            when = {"time_h": self._clock.now_h, "sent_h": order["time_h"]}
            self._record(event="late_ack", amplitude=order["amplitude"], **when)
        return late

    def _leave(self, reason: str) -> None:
        self._is_leaving = True
        if self._state.delivered.unanswered:  # The stop came in the middle of a call.
            self._note_answer(self._link.answer(_LAST_ANSWER_S))
        safe = self._plate.amplitudes.nested(self._plate.on_leaving)
        is_safe = any(self._try_to_leave(safe, reason) for _ in range(_LEAVING_ATTEMPTS))
        hanging = self._link.undo_overdue(safe)
        if hanging:
            text = f"{counted(hanging, 'call')} of apply never returned, so check the device"
            self._record(event="notice", text=text)
        if is_safe:
            self._record(event="end" if reason == _HORIZON else "stop", time_h=self._clock.now_h)

    def _try_to_leave(self, safe: Any, reason: str) -> bool:
        order = {"event": "leave", "time_h": self._clock.now_h, "amplitude": safe}
        order |= {"reason": reason, "clock": self._clock.stamp()}
        if self._order(order, self._link.timeout_s and max(self._link.timeout_s, _LEAVING_S)):
            return not self._applied_late(_LEAVING_S)  # An earlier order may yet undo it.
        time.sleep(1.0)
        return False

    def _save(self) -> None:
        self._deciding_s = 0.0
        try:
            self._state.save(self._journal)
        except Exception as error:
            self._can_save = False
            text = f"no checkpoint can be kept ({described(error)}), so to resume takes longer"
            self._record(event="notice", text=text)

    def _record(self, **event: object) -> None:
        with signals_put_off():
            with self._sparing_the_leave():
                self._journal.write(event)
            self._state.note(event)
        with self._sparing_the_leave():
            self._listener(event, self._state)

    def _sparing_the_leave(self) -> AbstractContextManager[None]:
        """Nothing, such as a full disk, may keep the device from being safe."""
        return suppress(Exception) if self._is_leaving else nullcontext()

    def _is_late_bolus(self, time_h: float) -> bool:
        return self._is_bolus and self._windows_since(time_h) >= _LATE_WINDOWS

    def _windows_since(self, time_h: float) -> float:
        return max(self._clock.now_h - time_h, 0.0) / self._window_h
