"""Contact with a tracking store: its time limits, which faults are tried again, and their names."""

import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import TypeVar

from t4exp.errors import TrackingError, one_line
from t4exp.output import store
from t4exp.output.files import hide_passwords

Result = TypeVar("Result")

_PAUSES_S = (0.5, 1, 2, 4, 8, 15)
_PATIENCE_S = 30  # for one request, however slowly it fails
_OUTAGE_MEMORY_S = 60
_JITTER = random.SystemRandom()  # so that jobs that were refused together do not return together
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# MLflow keeps the status only in its message, and words that in three ways.
_STATUS = re.compile(r"(?:with error code |too many |^)([45]\d\d) (?:!=|error resp|\w+ Error)")
_NO_ANSWER = re.compile("Max retries exceeded|timed out|timeout|Connection (aborted|refused)")
_CUT_OFF = re.compile("Connection (aborted|broken)|UNEXPECTED_EOF")
_BAD_CERTIFICATE = re.compile(r"certificate verify failed: (.*?)\.? \(_ssl")
_BAD_TLS = re.compile(r"SSLError\(.*?(\[SSL[^(]*)")

_down_until: dict[str, float] = {}  # by URI, for the servers whose last answer was a fault


class Contact:
    """A server that has never answered is given up within seconds."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self.has_answered = False

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Talk to MLflow within our limits, and turn what goes wrong into a TrackingError."""
        # MLflow's own would wait for many minutes, or for as long as a server asks.
        limits = {
            "MLFLOW_HTTP_REQUEST_TIMEOUT": "20" if self.has_answered else "4",
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
            "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
        }
        ours = {name: value for name, value in limits.items() if name not in os.environ}
        os.environ.update(ours)
        try:
            yield
        except TrackingError:
            raise
        except Exception as error:
            reason = hide_passwords(self._reason(error))[:300]
            raise TrackingError(f"tracking.uri={hide_passwords(self.uri)}: {reason}") from error
        finally:
            for name in ours:
                del os.environ[name]

    def ask(self, request: Callable[..., Result], *arguments: object) -> Result:
        """Make a request that is safe to repeat, and repeat it after a fault that may pass."""
        # Otherwise each job of a sweep would sit out the same outage.
        was_down = time.monotonic() < _down_until.get(self.uri, 0)
        pauses_s = [_PAUSES_S[0]] if was_down else list(_PAUSES_S)
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            try:
                result = request(*arguments)
            except Exception as error:
                if not self._may_pass(error):
                    raise
                _down_until[self.uri] = time.monotonic() + _OUTAGE_MEMORY_S
                if not pauses_s or time.monotonic() > deadline:
                    raise
                time.sleep(pauses_s.pop(0) * _JITTER.uniform(0.8, 1.2))
            else:
                _down_until.pop(self.uri, None)
                self.has_answered = True
                return result

    def _may_pass(self, error: Exception) -> bool:
        text = str(error)
        status = _status_of(error)
        if status:
            return status in _PASSING_STATUSES
        if store.local_path(self.uri):
            return False
        if _CUT_OFF.search(text):
            return True
        return self.has_answered and _NO_ANSWER.search(text) is not None

    def _reason(self, error: Exception) -> str:
        text = one_line(error)
        if store.local_path(self.uri):
            return text
        certificate = _BAD_CERTIFICATE.search(text)
        if certificate:
            return (
                f"the server's certificate is not trusted ({certificate[1]});"
                " MLFLOW_TRACKING_SERVER_CERT_PATH names a file of certificates to trust"
            )
        tls = _BAD_TLS.search(text)
        if tls:
            return f"no secure connection could be made ({tls[1].strip()})"
        status = _STATUS.search(text)
        if status and int(status[1]) in _PASSING_STATUSES:
            return f"the server keeps answering {status[1]} ({HTTPStatus(int(status[1])).phrase})"
        if not _status_of(error) and _NO_ANSWER.search(text):
            return "the server does not answer"
        return text


def _status_of(error: Exception) -> int | None:
    """The HTTP status with which a server refused, if one did."""
    from mlflow.exceptions import RestException

    if isinstance(error, RestException):
        return int(error.get_http_status_code())
    stated = _STATUS.search(str(error))
    return int(stated[1]) if stated else None
