"""device=files: an export that an instrument keeps writing, and a file of doses that it follows."""

import csv
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from t4exp.errors import InputError
from t4exp.live.devices.base import Device, NotSentError, Setup, ShippedDevice
from t4exp.live.devices.export import Export
from t4exp.live.journal import exclusive, sync_folder
from t4exp.live.values import Form, cultures_in
from t4exp.wording import as_cell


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
        export = Export(_path(self.readings), setup)
        with exclusive(doses, f"device.doses={self.doses}: another live run writes this file"):
            if not setup.is_resumed:
                export.check()
            yield _Exchange(export, doses, setup)


def _path(name: str | None) -> Path:
    return Path(str(name)).expanduser().absolute()


class _Exchange:
    def __init__(self, export: Export, doses: Path, setup: Setup) -> None:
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
