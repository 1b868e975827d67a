"""Prints from a thread of its own, since a paused or stalled terminal blocks a write."""

import sys
import threading
from collections import deque
from contextlib import suppress
from queue import Full, Queue
from typing import Self

_MOST_WAITING = 1000  # lines; further ones are dropped
_REMEMBERED = 100  # warnings, which are not repeated
_LAST_WAIT_S = 2.0


class Printer:
    """No call of it waits."""

    def __init__(self) -> None:
        self._lines: Queue[str | None] = Queue(_MOST_WAITING)
        self._warned: deque[str] = deque(maxlen=_REMEMBERED)
        self._thread = threading.Thread(target=self._keep_printing, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._put(None)
        self._thread.join(_LAST_WAIT_S)

    def say(self, line: str) -> None:
        """Print a line soon."""
        self._put(line)

    def warn(self, message: str) -> None:
        """Print a warning soon, unless it has been given lately."""
        if message not in self._warned:
            self._warned.append(message)
            self._put(f"Warning: {message}")

    def _put(self, line: str | None) -> None:
        with suppress(Full):
            self._lines.put_nowait(line)

    def _keep_printing(self) -> None:
        for line in iter(self._lines.get, None):
            print(line, file=sys.stdout, flush=True)
