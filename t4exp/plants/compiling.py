"""How this package uses Numba."""

import math
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from t4exp.plants.cache import FunctionCache
from t4exp.settings import Array

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_IS_KEPT: dict[Any, bool] = {}  # for each compiled function


def announce_compiling(what: str, is_kept: bool) -> None:
    """Tell the user why the run pauses, once."""
    if is_kept:
        _announce(f"Compiling {what}. It is kept for later runs.")
    else:
        _announce(
            f"Compiling {what}. To keep it, set NUMBA_CACHE_DIR to a folder that you can write."
        )


@cache
def _announce(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _Announcer(event.Listener):
    """Numba sends this event only for what is not in its cache."""

    def on_start(self, event: Any) -> None:
        dispatcher = event.data["dispatcher"]
        if dispatcher in _IS_KEPT:
            announce_compiling("the solver, which takes up to a minute", _IS_KEPT[dispatcher])

    def on_end(self, event: Any) -> None:
        """The run goes on."""


event.register("numba:compile", _Announcer())


def compiled(function: Function, **options: Any) -> Function:
    """Compile once and cache on disk. The code releases the GIL, so threads run it in parallel."""
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    try:
        dispatcher._cache = FunctionCache(function)
        _IS_KEPT[dispatcher] = True
    except RuntimeError:  # Numba found no folder that it can write.
        _IS_KEPT[dispatcher] = False
    return cast(Function, dispatcher)


def compiled_sums(function: Function) -> Function:
    """The same, but a sum's terms may be added in any order, so that its loop is vectorised."""
    return compiled(function, fastmath={"contract", "reassoc"})


def inlined(function: Function) -> Function:
    """Compile into each caller: a loop that holds a call is not vectorised."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


_CACHE_LINE_BYTES = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return zeros that begin at a cache line, from which vector loads are fastest."""
    size_bytes = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size_bytes + _CACHE_LINE_BYTES, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE_BYTES
    return np.ndarray(shape, dtype, memory, first)
