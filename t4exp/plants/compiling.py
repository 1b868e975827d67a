"""How this package uses Numba."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


@cache
def announce(message: str) -> None:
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
