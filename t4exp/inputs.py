"""Notes the user's files as they are read, so that a result keeps a copy and replaces none."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

Inputs = dict[Path, bytes | None]  # as each was first read; None if it has only been named

_NOTES: ContextVar[tuple[Inputs, ...]] = ContextVar("notes", default=())


def read_input(path: Path) -> bytes:
    """Return the content of one of the user's files. Every reader of such files calls this."""
    content = path.read_bytes()
    note_input(path, content)
    return content


def note_input(path: Path, content: bytes | None = None) -> None:
    """Tell whoever is taking notes that this file is an input."""
    for inputs in _NOTES.get():
        if inputs.get(path.absolute()) is None:
            inputs[path.absolute()] = content


@contextmanager
def noting_inputs(inputs: Inputs) -> Iterator[Inputs]:
    """Add to these each file that is read meanwhile."""
    token = _NOTES.set((*_NOTES.get(), inputs))
    try:
        yield inputs
    finally:
        _NOTES.reset(token)
