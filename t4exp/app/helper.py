"""Drawing a quick job takes longer than the rest of it, so a second process does that meanwhile."""

import importlib
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

_Result = TypeVar("_Result")
_LONGEST_WAIT_S = 2.0


class Helper:
    """A second process. Until it is started, everything is done at once and in this one."""

    def __init__(self) -> None:
        self._process: ProcessPoolExecutor | None = None
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()

    def start(self) -> None:
        """Start the process, if it can be forked."""
        # A fork is safe only here, and a fresh process would take longer than it saves.
        if sys.platform == "linux" and threading.active_count() == 1:
            self._process = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _prepare)
            self._process.submit(int)  # This forks.

    def aside(self, work: Callable[[], _Result]) -> Callable[[], _Result]:
        """Begin work that can be pickled, and return what waits for its result."""
        if self._process:
            return self._process.submit(work).result
        result = work()
        return lambda: result

    def later(self, work: Callable[[], None], started_s: float) -> None:
        """Put off the end of a job while it is young, so that the next can begin."""
        self._waiting.append((started_s, work))
        if self._process:
            self._catch_up(time.time() - _LONGEST_WAIT_S)
        else:
            self._catch_up(math.inf)

    def finish(self) -> None:
        """Do all the work that was put off, and end the process."""
        self._catch_up(math.inf)
        if self._process:
            self._process.shutdown()

    def _catch_up(self, until_s: float) -> None:
        """End the jobs that started before this time, in order."""
        while self._waiting:
            started_s, work = self._waiting[0]
            if started_s >= until_s:
                return
            self._waiting.popleft()
            work()


def _prepare() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # The parent decides when to end.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    importlib.import_module("t4exp.output.drawing")


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)
