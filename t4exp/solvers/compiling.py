"""How this package uses Numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_SOLVERS = Path(__file__).parent
_SOURCES = [*sorted(_SOLVERS.glob("*.py")), _SOLVERS.parent / "model" / "plant.py"]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def compiled(function: Function) -> Function:
    """Compile once and cache on disk. The code releases the GIL, so threads run it in parallel."""
    # Numba watches only the function's own file, so after an update it would go on running old
    # code from the others. Its cache is named after the function.
    function.__qualname__ += f"_{_DIGEST}"
    return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile into each caller: a loop that holds a call is not vectorised."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))
