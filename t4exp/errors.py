"""Errors that users can fix. The command line shows them as one line, without a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

SIGNAL_STATUS = 128  # and its number, is the exit status after a signal, as a shell reports it


class T4expError(Exception):
    """Something that the user can fix; the message says how."""


class InputError(T4expError, ValueError):
    """A bad configuration value or file."""


class ControllerError(T4expError):
    """A controller raised, or returned something that is no amplitude."""


class SolverError(T4expError):
    """The plant could not be integrated."""


class WriteError(T4expError, OSError):
    """A file or a folder could not be written."""


class TrackingError(T4expError):
    """MLflow could not record a result."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise T4expError(missing_extra(module, extra)) from error


def missing_extra(what: str, extra: str) -> str:
    """Return the message that says which extra installs `what`."""
    return f"{what} needs the '{extra}' extra: run pip install '.[{extra}]' in a t4exp checkout"


def one_line(text: object) -> str:
    """Return the text with each run of white space, line ends included, as one space."""
    return " ".join(str(text).split())


def nearest(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean …?" to add to a message, or "" if no known word is close."""
    by_lower_case = {name.casefold(): name for name in known}
    typed = word.casefold().replace("-", "_")
    matches = difflib.get_close_matches(typed, by_lower_case, n=1, cutoff=0.5)
    if not matches:
        return ""
    return f"; did you mean {by_lower_case[matches[0]]}?"
