"""Keeps Ctrl-C and SIGTERM out of the moments in which they would lose track of a dose."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPPING = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def signals_held() -> Iterator[list[int]]:
    """Give the list of those that come meanwhile. They do nothing else."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():  # None come here.
        yield received
        return
    handlers = {
        number: signal.signal(number, lambda own, _: received.append(own)) for number in _STOPPING
    }
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def signals_put_off() -> Iterator[None]:
    """Let them have their effect once the work within is done."""
    with signals_held() as received:
        yield
    raise_first(received)


def raise_first(received: list[int]) -> None:
    """Let a signal that was held have its effect now."""
    if received:
        signal.raise_signal(received[0])
