"""journal.jsonl: all that happens in a live run, one event a line. docs/live.md lists them."""

import json
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from t4exp.errors import InputError, WriteError

Event = dict[str, Any]
_NAME = "journal.jsonl"
_FORMAT = 1
_BLOCK_BYTES = 65_536


class Journal:
    """Only its last line can be cut short, by a power cut, and nothing was done on that line."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / _NAME

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only process that runs here. The system frees the lock if this one dies."""
        with exclusive(self.path, f"hydra.run.dir={self.path.parent}: a live run is going on here"):
            yield

    def begin(self, cultures: Sequence[object], identity: Event, clock: Event) -> Event:
        """Write the first event, and return it."""
        start = {"event": "start", "format": _FORMAT, "id": uuid.uuid4().hex}
        start |= {"started_s": time.time(), "cultures": cultures, "clock": clock} | identity
        self.write(start)
        sync_folder(self.path.parent)
        sync_folder(self.path.parent.parent)
        return start

    def start(self) -> Event | None:
        """Return the first event, if a run has begun."""
        start = next(self.events(), None)
        if start and (start["event"] != "start" or start.get("format") != _FORMAT):
            raise InputError(f"{self.path}: is no journal that this release of t4exp can resume")
        return start

    def events(self, from_byte: int = 0) -> Iterator[Event]:
        """Yield those that were written whole."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            file.seek(from_byte)
            for line in file:
                if line.endswith(b"\n"):
                    yield self._parsed(line, file.tell() - len(line))

    def last_kind(self) -> str | None:
        """Return the kind of the last event, or None if that was cut short."""
        if not self.path.exists():
            return None
        last = next(self.events(self.line_start_before(self.size - 1)), None)
        return str(last["event"]) if last else None

    @property
    def is_left_safe(self) -> bool:
        """Whether the last that is known of the device is that it took the safe amplitude."""
        return self.last_kind() in ("stop", "end")

    def mend(self) -> None:
        """Cut off a last line that was never finished."""
        if self.path.exists():
            os.truncate(self.path, self.line_start_before(self.size))

    def write(self, event: Event) -> None:
        """Return once the event is on the disk itself."""
        line = json.dumps(event, allow_nan=False, separators=(",", ":")).encode() + b"\n"
        try:
            with self.path.open("ab") as file:
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            with suppress(OSError):
                self.mend()
            raise WriteError(f"{self.path}: cannot be written ({error.strerror})") from error

    @property
    def size(self) -> int:
        """In bytes."""
        return self.path.stat().st_size

    def line_start_before(self, end: int) -> int:
        """Return the byte at which the line begins that holds the one at `end`."""
        with self.path.open("rb") as file:
            while end > 0:
                first = file.seek(max(0, end - _BLOCK_BYTES))
                whole = file.read(end - first).rfind(b"\n") + 1
                if whole:
                    return first + whole
                end = first
        return 0

    def _parsed(self, line: bytes, at_byte: int) -> Event:
        with suppress(ValueError):
            event = json.loads(line)
            if isinstance(event, dict) and "event" in event:
                return event
        raise InputError(
            f"{self.path}: is damaged at byte {at_byte:,}, so what was given is not known;"
            " restore it, or start anew in another folder"
        )


@contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock beside a file, or else refuse."""
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{refusal}; a second copy would dose twice") from None
    try:
        yield
    finally:
        lock.release()


def sync_folder(folder: Path) -> None:
    """Put a new file's name on the disk too, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
