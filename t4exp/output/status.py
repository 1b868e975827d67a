"""Shows the progress of long work: as one changing line on a terminal, or else as rare lines.

A thread of its own writes them, so that they go on through work that keeps no count.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from t4exp.progress import clock_text, forget_stages, open_stages

_QUIET_ON_SCREEN_S = 2.0
_REFRESH_S = 0.25
_QUIET_IN_LOG_S = 5.0
_SHORTEST_PAUSE_S = 10.0  # between the lines of a log
_LONGEST_PAUSE_S = 300.0
_PAUSE_SHARE = 0.1  # of the time so far
_SHOWING = threading.Lock()


class _Line(tqdm):
    monitor_interval = 0  # Its thread would keep the process from forking.


@contextmanager
def showing_progress(
    title: str, shares_screen: bool = False, later_s: float = 0.0
) -> Iterator[None]:
    """Show the stages of the work within. With `shares_screen`, other jobs write there too.

    It begins `later_s` later than usual.
    """
    if not _SHOWING.acquire(blocking=False):  # This is a part of work that is shown already.
        yield
        return
    forget_stages()
    ended = threading.Event()
    show = _on_screen if sys.stderr.isatty() and not shares_screen else _in_log
    started_s = time.monotonic()

    def watch() -> None:
        if not later_s or not ended.wait(later_s):
            show(title, started_s, ended)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        _SHOWING.release()
        watcher.join()


def _status(title: str, started_s: float) -> str:
    heading = f"{title} [{clock_text(time.monotonic() - started_s)}]"
    return " > ".join([heading, *map(str, open_stages())])


def _on_screen(title: str, started_s: float, ended: threading.Event) -> None:
    if ended.wait(_QUIET_ON_SCREEN_S):
        return
    first = _status(title, started_s)
    with _Line(desc=first, bar_format="{desc}", leave=False, dynamic_ncols=True) as line:
        while not ended.wait(_REFRESH_S):
            line.set_description_str(_status(title, started_s))


def _in_log(title: str, started_s: float, ended: threading.Event) -> None:
    pause_s = _QUIET_IN_LOG_S
    while not ended.wait(pause_s):
        print(f"{_status(title, started_s)}\n", end="", file=sys.stderr, flush=True)
        pause_s = _PAUSE_SHARE * (time.monotonic() - started_s)
        pause_s = min(max(pause_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
