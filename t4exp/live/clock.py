"""The plant's time. It never follows the time of day, which may be set while a run goes on."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from t4exp.units import SECONDS_PER_HOUR

Stamp = dict[str, Any]  # one moment by every clock, as the journal has it
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def steady_s() -> float:
    """Return seconds that only go forward, and on Linux also while the computer sleeps."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


class Clock:
    """It begins at hour 0, or has gone on since the `last` stamp of an earlier process."""

    def __init__(self, speedup: float, last: Stamp | None = None) -> None:
        self._hours_per_s = speedup / SECONDS_PER_HOUR
        self._boot = None
        with suppress(OSError):
            self._boot = _BOOT_ID.read_text().strip()
        self._began_s = steady_s()
        self._began_h = 0.0
        self.was_set_back = False
        if last:
            self._began_h = last["hour"] + self._hours_per_s * self._seconds_since(last)

    @property
    def now_h(self) -> float:
        """The plant's hour."""
        return self._began_h + self._hours_per_s * (steady_s() - self._began_s)

    def seconds_until(self, time_h: float) -> float:
        """Return how long it really is until then. It is 0 or less once that hour has come."""
        return (time_h - self._began_h) / self._hours_per_s - (steady_s() - self._began_s)

    def arrive(self, time_h: float) -> None:
        """Note that the loop has waited for this hour."""

    def stamp(self) -> Stamp:
        """Return the present moment."""
        utc = datetime.fromtimestamp(time.time(), UTC).isoformat()
        return {"hour": self.now_h, "utc": utc, "boot": self._boot, "steady_s": steady_s()}

    def _seconds_since(self, last: Stamp) -> float:
        """Only the time of day tells how long the computer was off."""
        if self._boot and self._boot == last["boot"]:
            return max(steady_s() - last["steady_s"], 0.0)
        seconds = time.time() - datetime.fromisoformat(last["utc"]).timestamp()
        self.was_set_back = seconds < 0
        return max(seconds, 0.0)


class PatientClock(Clock):
    """That of simulated cultures, which wait for a loop that is slow, or has stopped."""

    def __init__(self, speedup: float, last: Stamp | None = None) -> None:
        super().__init__(speedup, last)
        self._arrived_h = self._began_h

    @property
    def now_h(self) -> float:
        """The latest hour for which the loop has waited."""
        return self._arrived_h

    def arrive(self, time_h: float) -> None:
        """Move on to this hour."""
        self._arrived_h = time_h

    def _seconds_since(self, last: Stamp) -> float:
        return 0.0
