"""Keeps an MLflow run up to date while its job goes on, from a thread that can hold up nothing."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Self

from t4exp.errors import TrackingError
from t4exp.output.tracking import Point, Record, Tracker, Tracking

_EVERY_S = 2.0
_RETRY_S = 30.0
_LAST_WAIT_S = 10.0
_MOST_WAITING = 100_000  # points; in a longer outage the oldest are dropped
_AT_ONCE = 800


class Feed:
    """The run is found again by its record's id. It stays open, for the job's result to end."""

    def __init__(self, tracking: Tracking, record: Record, warn: Callable[[str], None]) -> None:
        self._tracking = tracking
        self._record = record
        self._warn = warn
        self._waiting: deque[Point] = deque(maxlen=_MOST_WAITING)
        self._batch: list[Point] = []
        self._run: tuple[Tracker, str] | None = None
        self._is_closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_sending, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed.set()
        self._thread.join(_LAST_WAIT_S)

    def add(self, step: int, values: dict[str, float]) -> None:
        """Send these metrics soon."""
        if self._thread.is_alive():
            now_s = time.time()
            self._waiting.extend(Point(name, value, now_s, step) for name, value in values.items())

    def _keep_sending(self) -> None:
        pause_s = 0.0
        is_last = False
        while not is_last:
            is_last = self._is_closed.wait(pause_s)
            try:
                if not self._send():
                    return
                pause_s = _EVERY_S
            except TrackingError as error:
                self._warn(f"{error}. The dosing goes on, and MLflow is tried again")
                pause_s = _RETRY_S

    def _send(self) -> bool:
        """Return False if nothing is tracked."""
        if not self._run:
            tracker = self._tracking.open()
            if not tracker:
                return False
            self._run = (tracker, tracker.begin(self._record))
        tracker, run_id = self._run
        while self._batch or self._waiting:
            while self._waiting and len(self._batch) < _AT_ONCE:
                self._batch.append(self._waiting.popleft())
            tracker.add(run_id, self._batch)
            self._batch = []
        return True
