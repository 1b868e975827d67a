"""plant=model.xml or plant=model.ant."""

import hashlib
import threading
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import ConfigDict

from t4exp.errors import InputError
from t4exp.plants.equations import document
from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.sbml import Reader, candidates
from t4exp.plants.equations.system import System

_READING = threading.Lock()


class FilePlant(EquationPlant):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    file: str
    input: str | None = ""  # empty where it has not been given
    output: str | None = ""
    time_unit: Literal["s", "min", "h", "d"] | None = None

    has_own_units: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return str(self.output)[:40]

    @property
    def has_input(self) -> bool:
        return self.input is not None

    @property
    def fingerprint(self) -> str:
        return super().fingerprint + hashlib.sha256(self._content).hexdigest()

    @cached_property
    def system(self) -> System:
        is_antimony = self.file.lower().endswith(document.ANTIMONY_SUFFIXES)
        choices = (self.input, self.output, self.time_unit, tuple(self.parameters.items()))
        try:
            with _READING:
                return _read(self._content, is_antimony, *choices)
        except RecursionError as error:
            raise InputError(f"plant={self.file}: its definitions are nested too deeply") from error
        except InputError as error:
            raise InputError(f"plant={self.file}: {error}") from error

    @cached_property
    def _content(self) -> bytes:
        try:
            if (path := Path(self.file)).stat().st_size > document.MAX_BYTES:
                raise InputError(f"is larger than the limit of {document.MAX_BYTES:,} bytes")
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from error


@lru_cache(maxsize=64)
def _read(
    content: bytes,
    is_antimony: bool,
    driven: str | None,
    output: str | None,
    time_unit: str | None,
    changed: tuple[tuple[str, float], ...],
) -> System:
    opened = document.read_document(content, is_antimony)  # It owns the model's memory.
    model = opened.getModel()
    declared_s = document.declared_time_unit_s(model)
    unit_s = document.UNITS_S[time_unit] if time_unit else declared_s
    missing = {
        "plant.input to the symbol that the actuator drives"
        f" ({candidates(model, True)}), or to null": driven == "",
        "plant.output to the symbol or formula that the sensor reads"
        f" ({candidates(model, False)})": not output,
        f"plant.time_unit to one of {', '.join(document.UNITS_S)}, as the file"
        " declares none": not unit_s,
    }
    if not (unit_s and output) or driven == "":
        raise InputError("set " + "; and ".join(text for text, lacks in missing.items() if lacks))
    system = Reader(model, driven, unit_s, dict(changed)).system(output)
    if declared_s and abs(declared_s / unit_s - 1) > 1e-6:
        notice = f"plant.time_unit={time_unit} overrules the file's own unit of {declared_s:g} s."
        return replace(system, notices=[*system.notices, notice])
    return system
