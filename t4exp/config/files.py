"""Let overrides name files: `group=path.yaml`, `plant=model.xml`, or a whole run's bare path."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException

from t4exp.config.channel_keys import names_a_channel
from t4exp.config.overrides import (
    NAME_KEYS,
    Config,
    bare_key_of,
    by_override,
    escaped,
    key_of,
    literal,
    parse,
)
from t4exp.config.yaml_files import read_yaml
from t4exp.errors import InputError
from t4exp.inputs import note_input
from t4exp.plants.equations.document import ANTIMONY_SUFFIXES, SBML_SUFFIXES
from t4exp.settings import HAS_NO_BREAK_SPACE, has_no_break_space

_PACKAGE = Path(__file__).parent.parent
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = (
    "plant",
    "actuator",
    "uncertainty",
    "assumed",
    "protocol",
    "controller",
    "solver",
    "device",
    "tracking",
    "study",
)
FILE_CHOICE = "_file_"  # is in the name of each choice that stands for a file
_MODEL_SUFFIXES = (*SBML_SUFFIXES, *ANTIMONY_SUFFIXES)
_MODEL_NODE: Config = {"_target_": "t4exp.plants.equations.file.FilePlant", "presets": {}}
# The keys under these are a plant's own, which no shipped file lists.
_OPEN_KEYS = re.compile(
    r"(plant\.(parameters|initial|scales|presets)|study\.bounds)\."
    r"|study\.cultures\b|device\.(reading|dose)_(topic|field)\b"
    r"|(uncertainty|assumed)\.(parameters\b|(steps|trend_per_h|fixed)\.)"
    r"|controller\.estimator$"  # so that a dictionary may hold a retired key
    r"|controller\.ceiling$"  # another name for constraints.ceiling, with any controller
)
_MODEL_KEYS = ("plant.input", "plant.output", "plant.time_unit")
_NO_SPREAD = re.compile(r"~(uncertainty|assumed)\.parameters\.\w+")
# These chose between implementations, of which one is left. They are accepted, with a notice.
RETIRED_KEYS = (
    "controller.shared_slopes",
    "controller.estimator.learns_strength",
    "controller.estimator.reconsiders",
)
# Hydra would read these as something other than the name of a choice.
_NO_NAME = re.compile(r"|true|false|null|[-+.\d]+|\{.*", re.IGNORECASE)
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PLAIN_VALUES = re.compile(rf"""choice\((.+)\)|((?:{_QUOTED}|[^'"(\[{{\\])+)""")
_ONE_ITEM = re.compile(rf"{_QUOTED}|(?<=[\[,]) *[\w.+-]+(?= *[\],])")  # of a list
_ONE_MAPPED = re.compile(rf"({_QUOTED}|\[[^\]]*\])|([{{,][^:,]*:)( *[\w.+-]+)(?= *[,}}])")
_ONE_VALUE = re.compile(rf"{_QUOTED}|[^,\s](?:[^,]*[^,\s])?")


def expand(arguments: Sequence[str]) -> list[str]:
    """Register the files that the arguments name, and return plain Hydra arguments."""
    expansion = _Expansion()
    for argument in arguments:
        expansion.add(argument)
    return expansion.overrides()


def choices_of(group: str) -> list[str]:
    """Return the shipped choices of a group."""
    return sorted(path.stem for path in (CONF_DIR / group).glob("*.yaml"))


@dataclass
class _Expansion:
    """What was typed, and what its files imply. What was typed wins."""

    typed: list[str] = field(default_factory=list)
    implied: dict[str, str] = field(default_factory=dict)
    code_dirs: list[str] = field(default_factory=list)

    def add(self, argument: str) -> None:
        key, equals, value = argument.partition("=")
        choices = value.split(",")  # several in a sweep
        if (equals and has_no_break_space(key)) or (
            key in GROUPS and has_no_break_space(value[-1:])
        ):
            raise InputError(f"{argument}: {HAS_NO_BREAK_SPACE}")
        if not equals and is_yaml(argument):
            self._add_whole_config(Path(argument).expanduser())
        elif equals and key in GROUPS and any(map(_NO_NAME.fullmatch, choices)):
            raise InputError(f"{argument}: must be one of {', '.join(choices_of(key))}")
        elif equals and bare_key_of(key) in NAME_KEYS:
            self.typed.append(_with_names_quoted(_quoted_if_needed(argument)))
        elif _OPEN_KEYS.match(key) or key in RETIRED_KEYS or names_a_channel(key, value):
            self.typed.append(_quoted_if_needed(f"++{argument}"))
        elif _NO_SPREAD.fullmatch(key) or key.removeprefix("~") in RETIRED_KEYS:
            self.typed.append(f"++{key[1:]}=0")
        elif key in GROUPS and any(is_yaml(text) or _is_model(key, text) for text in choices):
            names = [self._choice(key, text) for text in choices]
            self.typed.append(f"{key}={','.join(names)}")
        else:
            self.typed.append(_quoted_if_needed(argument))

    def overrides(self) -> list[str]:
        if self.code_dirs:
            self.implied["code_dirs"] = literal(list(dict.fromkeys(self.code_dirs)))
        typed_keys = set(map(bare_key_of, self.typed))
        implied = [
            f"++{key}={value}" if names_a_channel(key, value) else f"{key}={value}"
            for key, value in self.implied.items()
            if key not in typed_keys
        ]
        if not any(key_of(text) == "plant" and "," in text for text in self.typed):
            return implied + self.typed
        # Hydra first composes a sweep without the swept plant, and so without a model's keys.
        return implied + [f"++{own}" if key_of(own) in _MODEL_KEYS else own for own in self.typed]

    def _add_whole_config(self, path: Path) -> None:
        content = read_yaml(path, "config")
        self.code_dirs += content.pop("code_dirs", None) or []
        for name, node in content.items():
            if name in GROUPS:
                self.implied[name] = _store(name, path, node)
            else:
                for key, value in by_override(name, node).items():
                    self.implied[key] = literal(value)

    def _choice(self, group: str, text: str) -> str:
        """The name of the choice that a file stands for. Any other text is a name already."""
        path = Path(text.strip("'\"")).expanduser()
        if _is_model(group, text):
            return _store(group, path, {"file": path.name})
        if not is_yaml(text):
            return text
        content = read_yaml(path, group)
        if group in ("controller", "device", "study"):
            self.code_dirs.append(str(path.resolve().parent))
            self.code_dirs += content.get("code_dirs") or []

        # What study=calibrate writes comes with the group that it was fitted under.
        if group == "uncertainty" and "assumed" in content:
            self.implied["assumed"] = _store("assumed", path, content.pop("assumed"))
        if group == "plant" and "actuator" in content and "plant" not in content:
            self.implied["actuator"] = _store("actuator", path, content.pop("actuator"))

        if isinstance(content.get(group), dict):
            content = content[group]
        return _store(group, path, content)


def is_yaml(text: str) -> bool:
    """Return whether a text names a YAML file."""
    return text.strip("'\"").lower().endswith((".yaml", ".yml"))


def _is_model(group: str, text: str) -> bool:
    return group == "plant" and text.strip("'\"").lower().endswith(_MODEL_SUFFIXES)


def _store(group: str, path: Path, node: object) -> str:
    """Make the node a choice of its group, and return the name of that choice."""
    if not isinstance(node, dict):
        raise InputError(f"{group} in {path}: must hold keys and their values")
    node = {"name": path.stem} | node
    if group == "plant" and "file" in node:
        from t4exp.plants.equations.file import FilePlant  # Its compiler is slow to import.

        defaults = _MODEL_NODE | FilePlant(file="").model_dump(mode="json")
        node = defaults | node | {"file": _model_path(path, str(node["file"]))}

    # Every file of `uncertainty` is laid over its nominal world, so none needs a base of its own.
    has_base = "_target_" in node or "defaults" in node or group == "uncertainty"
    if not has_base:
        if group == "study":
            raise InputError(
                f"study={path}: must say which study it changes; begin it with a line such as"
                " 'defaults: [tune, _self_]', and give the keys that differ after that"
            )
        node["defaults"] = [_default_choice(group), "_self_"]

    plain_stem = re.sub(r"[^A-Za-z0-9_]", "_", path.stem)
    digest = hashlib.sha256(repr(node).encode()).hexdigest()[:6]
    choice = f"{plain_stem}{FILE_CHOICE}{digest}"
    ConfigStore.instance().store(group=group, name=choice, node=node)
    return choice


def _model_path(yaml_path: Path, name: str) -> str:
    """The model beside its YAML file, or else in the working folder."""
    in_working_folder = Path(name).expanduser()
    path = yaml_path.parent / in_working_folder
    if not path.exists() and in_working_folder.exists():
        path = in_working_folder
    note_input(path)
    return str(escaped(str(path.resolve())))


def _default_choice(group: str) -> str:
    defaults = read_yaml(CONF_DIR / "config.yaml", "config")["defaults"]
    return next(str(item[group]) for item in defaults if isinstance(item, dict) and group in item)


def _with_names_quoted(argument: str) -> str:
    """Hydra would read a name such as 2026_01_15 as a number, alone or among a sweep's values."""
    key, _, value = argument.partition("=")

    def quoted_if_number(word: str) -> str:
        try:
            (override,) = parse([f"name={word}"])
        except HydraException:  # Hydra names the fault later, in the whole argument.
            return word
        return literal(word.strip()) if isinstance(override.value(), int | float) else word

    if value.startswith("{"):
        value = _ONE_MAPPED.sub(lambda one: one[1] or one[2] + quoted_if_number(one[3]), value)
    if value.startswith(("[", "{")):
        return f"{key}={_ONE_ITEM.sub(lambda item: quoted_if_number(item[0]), value)}"
    values = _PLAIN_VALUES.fullmatch(value.strip())
    if not values:
        return argument
    return f"{key}={_ONE_VALUE.sub(lambda one: quoted_if_number(one[0]), values[1] or values[2])}"


def _quoted_if_needed(argument: str) -> str:
    """Paths and names may hold characters that Hydra takes only in quotes."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-") or value.startswith(("[", "{", "'", '"')):
        return argument
    try:
        parse([argument])
    except HydraException:
        return f"{key}={literal(value)}"
    return argument
