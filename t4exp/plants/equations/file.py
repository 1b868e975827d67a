"""plant=model.xml or plant=model.ant.

It takes the file's name and the user's keys, and emits the System that sbml.py reads from them. A
System is kept by the file's content, so that an edit takes effect and nothing else is read twice.
"""

import hashlib
import re
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import ConfigDict, Field, field_validator

from t4exp.errors import InputError
from t4exp.plants.equations import document
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.modules import Files, open_model, read_files
from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.roles import exact_parameters
from t4exp.plants.equations.sbml import Reader, input_candidates, output_candidates
from t4exp.plants.equations.system import System
from t4exp.settings import Number, Settings
from t4exp.wording import first_few_and_count

MAX_INPUTS = 8
MAX_OUTPUTS = 16
_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_READING = threading.Lock()
_MOST_NAMED = 40


class Use(Settings):
    """What the rest of a config says of the channels. config/build.py sets it."""

    aimed: tuple[str, ...] = ()  # the outputs that have a target, unless all have
    signed: tuple[str, ...] = ()  # the inputs that may be negative
    may_be_idle: bool = False  # until its zeros are opened for a fit


class FilePlant(EquationPlant):
    """A plant from an SBML or Antimony file. docs/plants.md explains each key."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    file: str
    input: str | list[str] | None = ""  # empty where it has not been given
    output: str | list[str] | dict[str, str] | None = ""
    time_unit: Literal["s", "min", "h", "d"] | None = None
    initial: dict[str, Number] = {}
    use: Use = Field(default=Use(), exclude=True)

    has_own_units: ClassVar[bool] = True

    @field_validator("input", "output")
    @classmethod
    def _check_channels(cls, names: Any, info: Any) -> Any:
        """A list of one is that one."""
        if not isinstance(names, list | dict):
            return names
        most = MAX_INPUTS if info.field_name == "input" else MAX_OUTPUTS
        if not 1 <= len(names) <= most:
            raise ValueError(f"has {len(names)} {info.field_name}s, but must have 1 to {most}")
        if len(names) == 1:
            return next(iter(names.values() if isinstance(names, dict) else names))
        if len(set(names)) < len(names):
            raise ValueError("names one of them twice")
        formulas = [name for name in names if not _NAME.fullmatch(name)]
        if formulas and info.field_name == "output":
            raise ValueError(
                f"{formulas[0]} is no plain name; name each output, as in {{total:'x+y',x:x}}"
            )
        return names

    @property
    def listed_inputs(self) -> list[int]:
        return [self.inputs.index(name) for name in _by_name(self.input)] or [0]

    @property
    def listed_outputs(self) -> list[int]:
        return [self.outputs.index(name) for name in _by_name(self.output)]

    @property
    def has_input(self) -> bool:
        return self.input is not None

    @property
    def is_idle(self) -> bool:
        return self.has_input and bool(self.system.idle_inputs)

    @property
    def fingerprint(self) -> str:
        content = b"".join(content for _, content in self._files)
        return super().fingerprint + repr(self.use) + hashlib.sha256(content).hexdigest()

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
        use = self.use.model_copy(update={"may_be_idle": False})
        opened = self.model_copy(update={"uncertain": free, "use": use})
        for name in vars(opened).keys() - type(self).model_fields.keys():
            del vars(opened)[name]  # A cached property is kept there.
        return opened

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
            inputs=None if self.input == "" else tuple(_by_name(self.input)),
            outputs=tuple(_by_name(self.output).items()),
            time_unit=self.time_unit,
            parameters=changed,
            free=tuple(self.uncertain or ()),
            use=self.use,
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


def _by_name(channels: str | list[str] | dict[str, str] | None) -> dict[str, str]:
    """The symbol or formula of each."""
    if isinstance(channels, dict):
        return channels
    names = channels if isinstance(channels, list) else [channels]
    return {name: name for name in names if name}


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

    inputs: tuple[str, ...] | None  # None where they have not been given
    outputs: tuple[tuple[str, str], ...]  # names and formulas
    time_unit: str | None
    parameters: tuple[tuple[str, float], ...]
    free: tuple[str, ...]
    use: Use


@lru_cache(maxsize=64)
def _read(files: Files, choices: _Choices) -> System:
    opened = open_model(files)
    model = opened.document.getModel()
    declared_s = document.declared_time_unit_s(model)
    unit_s = document.UNITS_S[choices.time_unit] if choices.time_unit else declared_s
    if choices.inputs is None or not choices.outputs or not unit_s:
        raise _missing_keys(model, choices, unit_s)

    reader = Reader(model, choices.inputs, unit_s, dict(choices.parameters), choices.free)
    system = reader.system(dict(choices.outputs), choices.use.signed, choices.use.aimed)
    if choices.inputs and system.idle_inputs and not choices.use.may_be_idle:
        raise InputError(
            f"plant.input={system.idle_inputs[0]} acts on nothing in it; if that is for a gain"
            " of 0, give it a rough value"
        )
    notices = [*opened.notices, *system.notices]
    if declared_s and abs(declared_s / unit_s - 1) > 1e-6:
        notices.append(
            f"plant.time_unit={choices.time_unit} overrules the file's own unit"
            f" of {declared_s:g} s."
        )
    return replace(system, notices=notices)


def _missing_keys(model: Sbml, choices: _Choices, unit_s: float | None) -> InputError:
    requests = []
    if choices.inputs is None:
        inputs = input_candidates(model)
        requests.append(
            f"plant.input to the symbol that the actuator drives ({inputs}), or to null"
        )
    if not choices.outputs:
        outputs = output_candidates(model)
        requests.append(f"plant.output to the symbol or formula that the sensor reads ({outputs})")
    if not unit_s:
        units = ", ".join(document.UNITS_S)
        requests.append(f"plant.time_unit to one of {units}, as the file declares none")
    return InputError(f"set {'; and '.join(requests)}")
