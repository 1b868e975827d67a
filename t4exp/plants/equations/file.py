"""plant=model.xml or plant=model.ant.

It takes the file's name and the user's keys, and emits the System that sbml.py reads from them. A
System is kept by the file's content, so that an edit takes effect and nothing else is read twice.
"""

import hashlib
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import ConfigDict

from t4exp.errors import InputError
from t4exp.plants.equations import document
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.modules import Files, open_model, read_files
from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.roles import exact_parameters
from t4exp.plants.equations.sbml import Reader, input_candidates, output_candidates
from t4exp.plants.equations.system import System
from t4exp.settings import Number
from t4exp.wording import first_few_and_count

_READING = threading.Lock()
_MOST_NAMED = 40


class FilePlant(EquationPlant):
    """A plant from an SBML or Antimony file. docs/plants.md explains each key."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    file: str
    input: str | None = ""  # empty where it has not been given
    output: str | None = ""
    time_unit: Literal["s", "min", "h", "d"] | None = None
    initial: dict[str, Number] = {}

    has_own_units: ClassVar[bool] = True

    @property
    def has_input(self) -> bool:
        return self.input is not None

    @property
    def fingerprint(self) -> str:
        content = b"".join(content for _, content in self._files)
        return super().fingerprint + hashlib.sha256(content).hexdigest()

    @property
    def files(self) -> list[Path]:
        return [path for path, _ in self._files]

    @cached_property
    def varied_by_default(self) -> list[str]:
        """All parameters but the switches, counts and times."""
        exact = exact_parameters(self.system)
        return [name for name in self.nominal if name not in exact]

    @property
    def fittable(self) -> list[str]:
        return [*self.nominal, *self.system.written_in]

    @cached_property
    def fitted_by_default(self) -> list[str]:
        """The same, with those that are 0, and with each start that is stated and is not 0."""
        opened = self.opened(self.system.written_in)
        known_starts = [
            name
            for name in self.system.state_names
            if self.start_amplitude is not None or not opened.nominal.get(name)
        ]
        return [name for name in opened.varied_by_default if name not in known_starts]

    @property
    def state_names(self) -> list[str]:
        return self.system.state_names

    def opened(self, names: Collection[str]) -> Self:
        free = list(dict.fromkeys([*(self.uncertain or []), *names]))
        return type(self)(**self.model_dump() | {"uncertain": free})

    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        states = self.system.state_names
        starts = {name: value for name, value in values.items() if name in states}
        others = {name: value for name, value in values.items() if name not in states}
        kept = {name: value for name, value in self.parameters.items() if name not in starts}
        return {"parameters": kept | others, "initial": self.initial | starts}

    @cached_property
    def system(self) -> System:
        given_twice = self.initial.keys() & self.parameters.keys()
        if given_twice:
            name = min(given_twice)
            raise InputError(f"plant.initial.{name}: is given as plant.parameters.{name} too")
        changed = tuple((self.parameters | self.initial).items())
        choices = _Choices(
            self.input, self.output, self.time_unit, changed, tuple(self.uncertain or ())
        )
        files = self._files
        with _naming(self.file), _READING:
            system = _read(files, choices)
        unknown = self.initial.keys() - system.state_names
        if unknown:
            raise InputError(
                f"plant.initial.{min(unknown)}: is not a state; choose from"
                f" {first_few_and_count(system.state_names, _MOST_NAMED)}, or use plant.parameters"
            )
        return system

    @cached_property
    def _files(self) -> Files:
        with _naming(self.file):
            return read_files(Path(self.file))


@contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except RecursionError as error:
        raise InputError(f"plant={file}: its definitions are nested too deeply") from error
    except InputError as error:
        raise InputError(f"plant={file}: {error}") from error


class _Choices(NamedTuple):
    """The keys that shape the System."""

    input: str | None
    output: str | None
    time_unit: str | None
    parameters: tuple[tuple[str, float], ...]
    free: tuple[str, ...]


@lru_cache(maxsize=64)
def _read(files: Files, choices: _Choices) -> System:
    opened = open_model(files)
    model = opened.document.getModel()
    declared_s = document.declared_time_unit_s(model)
    unit_s = document.UNITS_S[choices.time_unit] if choices.time_unit else declared_s
    if choices.input == "" or not choices.output or not unit_s:
        raise _missing_keys(model, choices, unit_s)

    driven = [choices.input] if choices.input else []
    reader = Reader(model, driven, unit_s, dict(choices.parameters), choices.free)
    system = reader.system({choices.output: choices.output})
    notices = [*opened.notices, *system.notices]
    if declared_s and abs(declared_s / unit_s - 1) > 1e-6:
        notices.append(
            f"plant.time_unit={choices.time_unit} overrules the file's own unit"
            f" of {declared_s:g} s."
        )
    return replace(system, notices=notices)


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
