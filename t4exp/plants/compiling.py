"""How this package uses Numba."""

import hashlib
import math
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from t4exp.settings import Array

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
# Names the compiled code, so that none is used after a change to any of these files.
DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


@cache
def announce(message: str) -> None:
    """Tell the user why the run pauses, once."""
    print(message, file=sys.stderr, flush=True)


class _Announcer(event.Listener):
    """Numba sends this event only for what is not in its cache."""

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("t4exp."):
            announce("Compiling the solver, which takes up to a minute. It is kept for later runs.")

    def on_end(self, event: Any) -> None:
        """The run goes on."""


event.register("numba:compile", _Announcer())


def compiled(function: Function) -> Function:
    """Compile once and cache on disk. The code releases the GIL, so threads run it in parallel."""
    # Numba watches only the function's own file, so after an update it would go on running old
    # code from the others. Its cache is named after the function.
    function.__qualname__ += f"_{DIGEST}"
    return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile into each caller: a loop that holds a call is not vectorised."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


_CACHE_LINE_BYTES = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return zeros that begin at a cache line, from which vector loads are fastest."""
    size_bytes = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size_bytes + _CACHE_LINE_BYTES, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[first : first + size_bytes].view(dtype).reshape(shape)
