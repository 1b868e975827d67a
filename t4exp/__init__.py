"""A workbench for closed-loop control of an engineered thyroid cell culture.

The names in __all__ are the public API. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from t4exp.errors import ControllerError, InputError, T4expError

if TYPE_CHECKING:
    from t4exp.api import Advisor, Report, Result, linearize, load, make_env, run, simulate
    from t4exp.control.base import Context, Sample

__version__ = "0.4.0"
__all__ = [
    "Advisor",
    "Context",
    "ControllerError",
    "InputError",
    "Report",
    "Result",
    "Sample",
    "T4expError",
    "linearize",
    "load",
    "make_env",
    "run",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing one part does not import Hydra and Numba.
    if name not in __all__:
        raise AttributeError(f"module 't4exp' has no attribute {name!r}")
    if name in ("Context", "Sample"):
        module = importlib.import_module("t4exp.control.base")
    else:
        module = importlib.import_module("t4exp.api")
    return getattr(module, name)
