"""Notes the user's files as they are read, so that no result takes the place of one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_NOTES: ContextVar[tuple[set[Path], ...]] = ContextVar("notes", default=())


def read_input(path: Path) -> bytes:
    """Return the content of one of the user's files. Every reader of such files calls this."""
    note_input(path)
    return path.read_bytes()


def note_input(path: Path) -> None:
    """Tell whoever is taking notes that this file is an input."""
    for inputs in _NOTES.get():
        inputs.add(path.absolute())


@contextmanager
def noting_inputs(inputs: set[Path]) -> Iterator[set[Path]]:
    """Add to this set each file that is read meanwhile."""
    token = _NOTES.set((*_NOTES.get(), inputs))
    try:
        yield inputs
    finally:
        _NOTES.reset(token)
