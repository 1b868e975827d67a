"""Errors that users can fix. The command line shows them as one line, without a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class T4expError(Exception):
    """Something that the user can fix; the message says how."""


class InputError(T4expError, ValueError):
    """A bad configuration value or file."""


class ControllerError(T4expError):
    """A controller raised, or returned something that is no amplitude."""


class SolverError(T4expError):
    """The plant could not be integrated."""


class TrackingError(T4expError):
    """MLflow could not record a result."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise T4expError(missing_extra(module, extra)) from error


def missing_extra(what: str, extra: str) -> str:
    return f"{what} needs the '{extra}' extra: run pip install '.[{extra}]' in a t4exp checkout"


def one_line(text: object) -> str:
    return " ".join(str(text).split())


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint to add to a message, or nothing."""
    plain = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold().replace("-", "_"), plain, n=1, cutoff=0.5)
    return f"; did you mean {plain[near[0]]}?" if near else ""
