"""The time that solvers take, reckoned from their steps. Unlike a clock's, it repeats exactly."""

import threading

_OF_THREAD = threading.local()


def spend(seconds: float) -> None:
    """Add about the time that some work takes on a desktop's core."""
    _OF_THREAD.nanoseconds = spent_ns() + round(1e9 * seconds)


def spent_ns() -> int:
    """Return all that this thread has spent."""
    return getattr(_OF_THREAD, "nanoseconds", 0)
