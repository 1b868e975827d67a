"""Machine code on disk. A damaged file counts as missing, and a failed write costs only time.

Each file is named by all that its code depends on, the processor too. There is no index, so
processes and unlike machines that share a folder cannot take each other's code.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
# Numba watches only a function's own file, and would run old code after a change to another.
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()
_CHECKSUM_BYTES = 32  # of the SHA-256 at the start of a file


def name_of(key: object) -> str:
    """Return a file's name for the code that this key and today's compilers give."""
    whole_key = (_SOURCE_DIGEST, numba.__version__, llvmlite.__version__, key)
    return hashlib.sha256(repr(whole_key).encode()).hexdigest()[:32]


def load(path: Path) -> bytes | None:
    """Return what was kept, or None if it is missing or damaged."""
    try:
        saved = path.read_bytes()
    except OSError:
        return None
    content = saved[_CHECKSUM_BYTES:]
    is_whole = hashlib.sha256(content).digest() == saved[:_CHECKSUM_BYTES]
    return content if is_whole else None


def keep(path: Path, content: bytes) -> None:
    """Write the file whole, or not at all."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def can_keep(folder: Path) -> bool:
    """Return whether files can be written in a folder, which need not exist yet."""
    existing = (path for path in (folder, *folder.parents) if os.path.exists(path))
    return os.access(next(existing, folder), os.W_OK)


@cache
def _digest_of_neighbours(folder: Path) -> str:
    """Of the files with compiled code in a folder, whose functions may call each other's."""
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(own for own in sources if b"@compiled" in own)).hexdigest()


class FunctionCache(caching.FunctionCache):
    """Numba's cache of one function, in Numba's folder and in such files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = self
        own_stamp = self._impl.locator.get_source_stamp()
        self._own_source = (
            own_stamp,
            _digest_of_neighbours(Path(function.__code__.co_filename).parent),
        )

    def load(self, key: object) -> Any:
        """Return what was saved for a signature and a processor, or None."""
        content = load(self._path(key))
        if not content:
            return None
        caching._cache_log("[cache] data loaded from %r", str(self._path(key)))
        return pickle.loads(content)

    def save(self, key: object, compiled: Any) -> None:
        """Keep the code for a signature and a processor."""
        keep(self._path(key), serialize.dumps(compiled))
        caching._cache_log("[cache] data saved to %r", str(self._path(key)))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """The folder may have become full or read-only."""
        with suppress(OSError):
            super().save_overload(signature, compiled)

    def flush(self) -> None:
        """No file can be out of date."""

    def _path(self, key: object) -> Path:
        name = name_of((key, self._own_source))
        return Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc")
