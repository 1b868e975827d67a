"""The newest readings of an export that an instrument keeps writing."""

import codecs
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import EXACT
from t4exp.lab.entries import Needs
from t4exp.lab.log import LabLog
from t4exp.lab.logs import Logs
from t4exp.lab.reader import read_logs
from t4exp.lab.wells import culture_named
from t4exp.live.devices.base import NotSentError, Setup
from t4exp.live.values import Form

_WORKBOOK = b"PK"
_KEPT_BYTES = 32_000  # at least, of a long file's start and of its end
_SEAM_BYTES = 200
_UNENDED_READS = 3  # in a row, which are no chance


class _Newest(NamedTuple):
    """The mean of a culture's replicates at their last time. A bound such as <0.1 is none."""

    time_h: float
    value: float


class _Reading(NamedTuple):
    newest: dict[tuple[str, int], _Newest]  # by culture and output, if it is recent
    cultures: list[str]
    warnings: list[str]


class _Skipped(NamedTuple):
    """The bytes in a file's middle that are no longer read."""

    start: int = 0
    end: int = 0
    seam: bytes = b""  # the last of them, which show that the file has only grown since


class Export:
    """Gives each reading once, and none that is a window older than the file's last.

    So that a step does not slow as the file grows, its middle is skipped. Each further part is
    skipped only once the newest readings have been shown to be the same without it.
    """

    def __init__(self, path: Path, setup: Setup) -> None:
        self._path = path
        self._setup = setup
        self._outputs = setup.plant.outputs
        self._given: dict[tuple[str, int], _Newest] = {}
        self._has_read = False
        self._unended_reads = 0
        self._skipped = _Skipped()
        self._kept_bytes = _KEPT_BYTES

    def check(self) -> None:
        """Refuse to begin with a file that cannot be read, or with cultures that nobody knows."""
        if self._path.exists():
            try:
                self._reading_of(self._content())
            except NotSentError as error:
                raise InputError(f"{error}. The run has not begun.") from error
        elif not self._setup.cultures:
            remedy = "start the instrument first, or name the wells in study.cultures"
            raise InputError(f"device.readings={self._path}: does not exist; {remedy}")

    def latest(self) -> Any:
        """Return the readings that are new, in a device's form."""
        age_s = time.time() - self._path.stat().st_mtime
        is_stale = not self._has_read and age_s > self._setup.window_s
        content = self._content()
        reading = self._reading_of(content)
        self._has_read = True
        for warning in reading.warnings:
            self._setup.warn(warning)
        if len(content) > 3 * self._kept_bytes and not content.startswith(_WORKBOOK):
            self._skip_more(content, reading)

        values = np.full((len(reading.cultures), len(self._outputs)), np.nan)
        for (culture, output), newest in reading.newest.items():
            before = self._given.get((culture, output))
            if not is_stale and (before is None or newest.time_h != before.time_h):
                values[reading.cultures.index(culture), output] = newest.value
        self._given |= reading.newest
        declared = [str(name) for name in self._setup.cultures]
        names = [culture_named(name, declared) or name for name in reading.cultures if name]
        return Form(names, self._outputs).nested(values)

    def _content(self) -> bytes:
        start, end, seam = self._skipped
        with self._path.open("rb") as file:
            head = file.read(start)
            file.seek(end - len(seam))
            if file.read(len(seam)) != seam:
                self._skipped = _Skipped()
                return self._content()
            content = head + file.read()
        whole = content if content.startswith(_WORKBOOK) else _whole_lines(content)
        self._unended_reads = self._unended_reads + 1 if len(whole) < len(content) else 0
        if self._unended_reads == _UNENDED_READS:
            self._setup.warn(
                f"{self._path} keeps ending in a line with no line end, which is read only once it"
                " has one, so readings may be a sample late"
            )
        return whole

    def _skip_more(self, content: bytes, whole: _Reading) -> None:
        skipped = self._skipped
        start = skipped.start or len(_whole_lines(content[: self._kept_bytes]))
        end = len(_whole_lines(content[: -self._kept_bytes]))
        try:
            is_same = end > start and self._reading_of(content[:start] + content[end:]) == whole
        except NotSentError:
            is_same = False
        if is_same:
            seam = content[max(start, end - _SEAM_BYTES) : end]
            self._skipped = _Skipped(start, end + skipped.end - skipped.start, seam)
        else:
            self._kept_bytes *= 2

    def _reading_of(self, content: bytes) -> _Reading:
        logs = self._logs_of(content)
        recent_h = max(log.times_h[-1] for log in logs.cultures.values()) - self._setup.window_h
        newest = {}
        for output, place in enumerate(self._places(logs)):
            for culture, log in logs.cultures.items():
                own = _newest_of(log, place)
                if own and own.time_h >= recent_h:
                    newest[culture, output] = own
        warnings = list(logs.warnings)
        if any(log.medium_changes_h for log in logs.cultures.values()):
            warnings.append(f"{self._path} marks changes of medium, which the live loop ignores")
        return _Reading(newest, list(logs.cultures), warnings)

    def _logs_of(self, content: bytes) -> Logs:
        inputs = self._setup.plant.inputs
        needs = Needs(
            inputs=inputs, outputs=self._outputs, for_a_model=False, amplitude_min=-np.inf
        )
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self._path.name)
            copy.write_bytes(content)
            try:
                return read_logs(copy, self._setup.log, needs)
            except InputError as error:
                raise NotSentError(str(error).replace(f"data={copy}", str(self._path))) from error

    def _places(self, logs: Logs) -> list[int]:
        """Where each of the plant's outputs is among the file's."""
        if len(self._outputs) == 1 and logs.outputs == [""]:
            return [0]
        missing = [name for name in self._outputs if name not in logs.outputs]
        if missing:
            remedy = "map it in log.reading or log.channel"
            raise NotSentError(f"{self._path}: has no {missing[0]}; {remedy}")
        return [logs.outputs.index(name) for name in self._outputs]


def _newest_of(log: LabLog, output: int) -> _Newest | None:
    is_its = (log.output_of == output) & (log.bounds == EXACT)
    times_h = log.times_h[log.reading_at[is_its]]
    if not len(times_h):
        return None
    return _Newest(float(times_h[-1]), float(log.readings[is_its][times_h == times_h[-1]].mean()))


def _whole_lines(content: bytes) -> bytes:
    """A last line with no end may be half written, and 25.3 would read as 2."""
    is_little_endian = content.startswith(codecs.BOM_UTF16_LE)
    end = (content.rfind(b"\n") + 1) or (content.rfind(b"\r") + 1)
    return content[:end] + (b"\0" if is_little_endian else b"")
