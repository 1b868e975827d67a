"""For the few things that Hydra and its launchers offer no hook for."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def patched(owner: type, name: str, method: object) -> Iterator[None]:
    """Give a class another method for a while."""
    original = getattr(owner, name)
    setattr(owner, name, method)
    try:
        yield
    finally:
        setattr(owner, name, original)
