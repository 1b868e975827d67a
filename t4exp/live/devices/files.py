"""device=files: an export that an instrument keeps writing, and a file of doses that it follows."""

import codecs
import csv
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import EXACT
from t4exp.lab.entries import Needs
from t4exp.lab.log import LabLog
from t4exp.lab.logs import Logs
from t4exp.lab.reader import read_logs
from t4exp.live.devices.base import Device, NotSentError, Setup, ShippedDevice
from t4exp.live.journal import exclusive, sync_folder
from t4exp.live.values import Form, cultures_in
from t4exp.wording import as_cell

_WORKBOOK = b"PK"


class Files(ShippedDevice):
    """conf/device/files.yaml explains each key."""

    readings: str | None
    doses: str | None

    def check(self, setup: Setup) -> None:
        """Refuse files that are not named, or are one."""
        for key, name in (("readings", self.readings), ("doses", self.doses)):
            if name is None:
                raise InputError(
                    f"device.{key}=null: must name a file, as in device.{key}={key}.csv"
                )
            if not _path(name).parent.is_dir() or _path(name).is_dir():
                raise InputError(f"device.{key}={name}: must be a file in a folder that exists")
        if _path(self.readings).resolve() == _path(self.doses).resolve():
            raise InputError(f"device.doses={self.doses}: would replace the readings")

    @contextmanager
    def opened(self, setup: Setup) -> Iterator[Device]:
        """Give the device, and keep other runs from its file of doses."""
        doses = _path(self.doses)
        with exclusive(doses, f"device.doses={self.doses}: another live run writes this file"):
            yield _Exchange(_Export(_path(self.readings), setup), doses, setup)


def _path(name: str | None) -> Path:
    return Path(str(name)).expanduser().absolute()


class _Export:
    """Gives each reading once, and none that is older than a window."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self._path = path
        self._setup = setup
        self._outputs = setup.plant.outputs
        self._seen: dict[tuple[str, int], tuple[float, int]] = {}  # each one's last hour and count
        self._has_read = False

    def latest(self) -> Any:
        is_fresh = self._has_read or time.time() - self._path.stat().st_mtime < self._setup.window_s
        logs = self._logs()
        self._has_read = True
        places = self._places(logs)
        last_h = max(log.times_h[-1] for log in logs.cultures.values())
        readings = [
            [self._new(name, log, place, last_h) for place in places]
            for name, log in logs.cultures.items()
        ]
        names = [name for name in logs.cultures if name]
        values = np.array(readings) if is_fresh else np.full(np.shape(readings), np.nan)
        return Form(names, self._outputs).nested(values)

    def _logs(self) -> Logs:
        """From a copy, since the instrument may write meanwhile."""
        plant = self._setup.plant
        needs = Needs(
            inputs=plant.inputs, outputs=plant.outputs, for_a_model=False, amplitude_min=-np.inf
        )
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self._path.name)
            copy.write_bytes(_whole_lines(self._path.read_bytes()))
            try:
                logs = read_logs(copy, self._setup.log, needs)
            except InputError as error:
                raise NotSentError(str(error).replace(f"data={copy}", str(self._path))) from error
        if any(log.medium_changes_h for log in logs.cultures.values()):
            self._setup.warn(f"{self._path} marks changes of medium, which the live loop ignores")
        for warning in logs.warnings:
            self._setup.warn(warning)
        return logs

    def _places(self, logs: Logs) -> list[int]:
        """Where each of the plant's outputs is among the file's."""
        if len(self._outputs) == 1 and logs.outputs == [""]:
            return [0]
        missing = [name for name in self._outputs if name not in logs.outputs]
        if missing:
            raise NotSentError(
                f"{self._path}: has no {missing[0]}; map it in log.reading or log.channel"
            )
        return [logs.outputs.index(name) for name in self._outputs]

    def _new(self, culture: str, log: LabLog, output: int, last_h: float) -> float:
        """The mean of the replicates at a culture's last time. A bound such as <0.1 is none."""
        is_its = (log.output_of == output) & (log.bounds == EXACT)
        times_h = log.times_h[log.reading_at[is_its]]
        if not len(times_h):
            return np.nan
        latest = (float(times_h[-1]), len(times_h))
        is_new = self._seen.get((culture, output)) != latest
        self._seen[culture, output] = latest
        if not is_new or times_h[-1] < last_h - self._setup.window_h:
            return np.nan
        return float(log.readings[is_its][times_h == times_h[-1]].mean())


def _whole_lines(content: bytes) -> bytes:
    """A last line with no end may be half written, and 25.3 would read as 2."""
    if content.startswith(_WORKBOOK):
        return content
    is_little_endian = content.startswith(codecs.BOM_UTF16_LE)
    end = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
    return content[:end] + (b"\0" if is_little_endian else b"")


class _Exchange:
    def __init__(self, export: _Export, doses: Path, setup: Setup) -> None:
        self.read = export.latest
        self._doses = doses
        self._inputs = setup.plant.inputs

    def apply(self, amplitude: Any) -> None:
        """A reader sees the old file or the new, and `dose_id` tells it which is new."""
        names = cultures_in(amplitude, self._inputs)
        amplitudes = Form(names, self._inputs).array(amplitude).tolist()
        columns = (
            [f"amplitude_{name}" for name in self._inputs] if self._inputs[1:] else ["amplitude"]
        )
        dose_id = f"d{uuid.uuid4().hex}"
        draft = self._doses.with_name(f".{self._doses.name}.{dose_id}")
        try:
            with draft.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(["culture", *map(as_cell, columns), "dose_id"])
                for name, own in zip(names or [""], amplitudes, strict=True):
                    writer.writerow([as_cell(str(name)), *own, dose_id])
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._doses)
        except OSError as error:
            raise NotSentError(f"{self._doses}: cannot be written ({error.strerror})") from error
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(self._doses.parent)
