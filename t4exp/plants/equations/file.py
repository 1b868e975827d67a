"""plant=model.xml or plant=model.ant.

It takes the file's name and the user's keys, and emits the System that sbml.py reads from them. A
System is kept by the file's content, so that an edit takes effect and nothing else is read twice.
"""

import hashlib
import threading
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

from pydantic import ConfigDict

from t4exp.errors import InputError
from t4exp.plants.equations import document
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.sbml import Reader, input_candidates, output_candidates
from t4exp.plants.equations.system import System

_READING = threading.Lock()


class FilePlant(EquationPlant):
    """A plant from an SBML or Antimony file. docs/plants.md explains each key."""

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
        choices = _Choices(self.input, self.output, self.time_unit, tuple(self.parameters.items()))
        try:
            with _READING:
                return _read(self._content, is_antimony, choices)
        except RecursionError as error:
            raise InputError(f"plant={self.file}: its definitions are nested too deeply") from error
        except InputError as error:
            raise InputError(f"plant={self.file}: {error}") from error

    @cached_property
    def _content(self) -> bytes:
        path = Path(self.file)
        try:
            if path.stat().st_size > document.MAX_BYTES:
                raise InputError(f"is larger than the limit of {document.MAX_BYTES:,} bytes")
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from error


class _Choices(NamedTuple):
    """The keys that shape the System."""

    input: str | None
    output: str | None
    time_unit: str | None
    parameters: tuple[tuple[str, float], ...]


@lru_cache(maxsize=64)
def _read(content: bytes, is_antimony: bool, choices: _Choices) -> System:
    opened = document.read_document(content, is_antimony)  # It owns the model's memory.
    model = opened.getModel()
    declared_s = document.declared_time_unit_s(model)
    unit_s = document.UNITS_S[choices.time_unit] if choices.time_unit else declared_s
    if choices.input == "" or not choices.output or not unit_s:
        raise _missing_keys(model, choices, unit_s)

    system = Reader(model, choices.input, unit_s, dict(choices.parameters)).system(choices.output)
    if declared_s and abs(declared_s / unit_s - 1) > 1e-6:
        notice = (
            f"plant.time_unit={choices.time_unit} overrules the file's own unit"
            f" of {declared_s:g} s."
        )
        return replace(system, notices=[*system.notices, notice])
    return system


def _missing_keys(model: Sbml, choices: _Choices, unit_s: float | None) -> InputError:
    requests = []
    if choices.input == "":
        inputs = input_candidates(model)
        requests.append(
            f"plant.input to the symbol that the actuator drives ({inputs}), or to null"
        )
    if not choices.output:
        outputs = output_candidates(model)
        requests.append(f"plant.output to the symbol or formula that the sensor reads ({outputs})")
    if not unit_s:
        units = ", ".join(document.UNITS_S)
        requests.append(f"plant.time_unit to one of {units}, as the file declares none")
    return InputError(f"set {'; and '.join(requests)}")
