"""The way to the device: each call has a time limit, and one that passes it is watched."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

from t4exp.errors import T4expError, one_line
from t4exp.live.caller import Caller
from t4exp.live.devices.base import Device, NotSentError
from t4exp.live.journal import Event

_OPENING_S = 120.0


class Link:
    """With no `timeout_s`, it waits for as long as the device takes."""

    def __init__(self, open_device: Callable[[], Device], timeout_s: float | None) -> None:
        self.timeout_s = timeout_s
        self._caller = Caller()
        self._awaited: tuple[Future, Event] | None = None
        self._overdue: dict[Future, Event] = {}
        opening = self._caller.begin("open", open_device)
        if wait([opening], _OPENING_S).not_done:
            raise T4expError(f"device: has not opened within {_OPENING_S:g} s")
        self._device: Device = opening.result()

    def read(self, timeout_s: float | None) -> tuple[Any, str]:
        """Return the device's answer, or else None and what went wrong."""
        call = self._caller.begin("read", self._device.read)
        is_overdue = wait([call], timeout_s).not_done
        error = _no_answer(timeout_s) if is_overdue else call.exception()
        return (None, described(error)) if error else (call.result(), "")

    def send(self, order: Event, amplitude: Any) -> None:
        """Begin to give the device the amplitude of an event."""
        call = self._caller.begin(order["event"], partial(self._device.apply, amplitude))
        self._awaited = (call, order)

    def answer(self, timeout_s: float | None) -> BaseException | None:
        """Wait for the amplitude that was sent last, and return what went wrong."""
        if not self._awaited:
            return TimeoutError("t4exp stopped just as it called the device")
        call, order = self._awaited
        is_done = wait([call], timeout_s).done
        self._awaited = None
        if is_done:
            return call.exception()
        self._overdue[call] = order
        return _no_answer(timeout_s)

    def applied_late(self, waiting_s: float = 0.0) -> list[Event]:
        """Return the orders that the device has carried out since they were given up on."""
        done, _ = wait(self._overdue, waiting_s)
        ended = {call: self._overdue.pop(call) for call in list(self._overdue) if call in done}
        return [order for call, order in ended.items() if not call.exception()]

    def undo_overdue(self, amplitude: Any) -> int:
        """Have this amplitude follow each call that still hangs. Return how many do."""

        def undo(_: Future) -> None:
            with suppress(Exception):
                self._device.apply(amplitude)

        for call in self._overdue:
            call.add_done_callback(undo)
        return len(self._overdue)

    def close(self) -> None:
        """Let its thread end."""
        self._caller.close()


def _no_answer(timeout_s: float | None) -> TimeoutError:
    return TimeoutError(f"no answer within {timeout_s:.3g} s")


def is_in_doubt(error: BaseException, is_bolus: bool) -> bool:
    """Return whether the device may have applied an amplitude in spite of this error.

    One that raises has kept what it held, but it may have given a part of a bolus.
    """
    if isinstance(error, NotSentError):
        return False
    return is_bolus or isinstance(error, TimeoutError)


def described(error: BaseException) -> str:
    """Return an error as one line."""
    is_ours = isinstance(error, NotSentError)
    return one_line(error if is_ours else f"{type(error).__name__}: {error}")
