"""Calls a device in a thread of its own, so that one that hangs holds up nothing."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from t4exp.live.devices.base import NotSentError

_MOST_HUNG = 50  # calls of one kind; each keeps a thread

_Task = tuple[Future, Callable[[], Any]]


class Caller:
    """All calls share a thread, as some drivers demand, until one of them does not return."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[_Task | None] | None = None
        self._latest: Future | None = None
        self._unanswered: dict[str, list[Future]] = {}

    def begin(self, kind: str, work: Callable[[], Any]) -> Future:
        """Return a call that is under way."""
        call: Future = Future()
        unanswered = [own for own in self._unanswered.get(kind, []) if not own.done()]
        if len(unanswered) >= _MOST_HUNG:
            call.set_exception(NotSentError(f"{len(unanswered)} earlier calls still hang"))
            return call
        self._unanswered[kind] = [*unanswered, call]
        if self._tasks is None or (self._latest and not self._latest.done()):
            self.close()
            self._tasks = SimpleQueue()
            threading.Thread(target=_serve, args=(self._tasks,), daemon=True).start()
        self._latest = call
        self._tasks.put((call, work))
        return call

    def close(self) -> None:
        """Let the thread end, once its call has."""
        if self._tasks:
            self._tasks.put(None)
        self._tasks = None


def _serve(tasks: SimpleQueue) -> None:
    for call, work in iter(tasks.get, None):
        try:
            call.set_result(work())
        except BaseException as error:  # A driver may even call sys.exit.
            call.set_exception(error)
