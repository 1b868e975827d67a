"""Let overrides name files: `group=path.yaml`, `plant=model.xml`, or a whole run's bare path."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from t4exp.config.yaml_files import read_yaml
from t4exp.errors import InputError
from t4exp.plants.equations.document import ANTIMONY_SUFFIXES, SBML_SUFFIXES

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
    "tracking",
    "study",
)
FILE_CHOICE = "_file_"  # is in the name of each choice that stands for a file
_MODEL_SUFFIXES = (*SBML_SUFFIXES, *ANTIMONY_SUFFIXES)
_MODEL_NODE: dict[str, Any] = {
    "_target_": "t4exp.plants.equations.file.FilePlant",
    **{"input": "", "output": "", "time_unit": None, "parameters": {}},
    **{"output_scale": 1.0, "input_scale": 1.0, "unit": "a.u.", "start_amplitude": None},
}
# The keys under these are a plant's own names, which no shipped file lists.
_OPEN_KEYS = re.compile(
    r"(plant\.parameters|study\.bounds|(uncertainty|assumed)\.(parameters|steps|trend_per_h|fixed))\."
)
_NO_NAME = re.compile(r"|true|false|null|[-+.\d]+|\{.*", re.IGNORECASE)


def expand(arguments: Sequence[str]) -> list[str]:
    """Register the files that the arguments name, and return plain Hydra arguments."""
    given: list[str] = []
    implied: dict[str, str] = {}
    code_dirs: list[str] = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals and _is_yaml(argument):
            path = Path(argument).expanduser()
            content = read_yaml(path, "config")
            code_dirs += content.pop("code_dirs", None) or []
            for name, node in content.items():
                if name in GROUPS:
                    implied[name] = _store(name, path, node)
                else:
                    implied |= {k: literal(v) for k, v in flatten({name: node}).items()}
        elif equals and key in GROUPS and any(map(_NO_NAME.fullmatch, value.split(","))):
            raise InputError(f"{argument}: must be one of {', '.join(choices_of(key))}")
        elif _OPEN_KEYS.match(key):
            given.append(f"++{argument}")
        elif key in GROUPS and any(_is_yaml(x) or _is_model(key, x) for x in value.split(",")):
            choices = [_choice(key, part, implied, code_dirs) for part in value.split(",")]
            given.append(f"{key}={','.join(choices)}")
        else:
            given.append(_quoted_if_needed(argument))

    if code_dirs:
        implied["code_dirs"] = literal(list(dict.fromkeys(code_dirs)))
    taken = {argument.partition("=")[0].lstrip("+") for argument in given}
    return [f"{key}={value}" for key, value in implied.items() if key not in taken] + given


def choices_of(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF_DIR / group).glob("*.yaml"))


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by dotted key."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{name}.") if nested else {f"{prefix}{name}": value}
    return flat


def literal(value: Any) -> str:
    """A Python value in Hydra's override syntax."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(literal, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str | Path):
        return "'" + re.sub(r"(\\*)('|$)", _escape, str(value)) + "'"
    return repr(value) if isinstance(value, float) else json.dumps(value, default=str)


def _escape(match: re.Match[str]) -> str:
    return 2 * match[1] + ("\\'" if match[2] else "")


def _is_yaml(text: str) -> bool:
    return text.strip("'\"").lower().endswith((".yaml", ".yml"))


def _is_model(group: str, text: str) -> bool:
    return group == "plant" and text.strip("'\"").lower().endswith(_MODEL_SUFFIXES)


def _choice(group: str, text: str, implied: dict[str, str], code_dirs: list[str]) -> str:
    path = Path(text.strip("'\"")).expanduser()
    if _is_model(group, text):
        return _store(group, path, {"file": path.name})
    if not _is_yaml(text):
        return text
    content = read_yaml(path, group)
    if group in ("controller", "study"):
        code_dirs += [str(path.resolve().parent), *(content.get("code_dirs") or [])]
    # What study=calibrate writes comes with the group that it was fitted under.
    companion = {"uncertainty": "assumed", "plant": "actuator"}.get(group)
    if companion in content and (group == "uncertainty" or group not in content):
        implied[companion] = _store(companion, path, content.pop(companion))
    is_section = isinstance(content.get(group), dict)
    return _store(group, path, content[group] if is_section else content)


def _store(group: str, path: Path, node: Any) -> str:
    """Make the node a choice of its group, and return the name of that choice."""
    if not isinstance(node, dict):
        raise InputError(f"{group} in {path}: must hold keys and their values")
    node = {"name": path.stem} | node
    if group == "plant" and "file" in node:
        named = Path(str(node["file"])).expanduser()
        beside = path.parent / named
        found = beside if beside.exists() or not named.exists() else named
        node = _MODEL_NODE | node | {"file": str(found.resolve()).replace("${", r"\${")}
    if not {"_target_", "defaults"} & node.keys() and group != "uncertainty":
        if group == "study":
            raise InputError(
                f"study={path}: must say which study it changes; begin it with a line such as"
                " 'defaults: [tune, _self_]', and give the keys that differ after that"
            )
        node["defaults"] = [_default_choice(group), "_self_"]
    digest = hashlib.sha256(repr(node).encode()).hexdigest()[:6]
    choice = f"{re.sub(r'[^A-Za-z0-9_]', '_', path.stem)}{FILE_CHOICE}{digest}"
    ConfigStore.instance().store(group=group, name=choice, node=node)
    return choice


def _default_choice(group: str) -> str:
    defaults = read_yaml(CONF_DIR / "config.yaml", "config")["defaults"]
    return next(str(item[group]) for item in defaults if isinstance(item, dict) and group in item)


def _quoted_if_needed(argument: str) -> str:
    """Paths and names may hold characters that Hydra takes only in quotes."""
    key, equals, value = argument.partition("=")
    if equals and not key.startswith("-") and not value.startswith(("[", "{", "'", '"')):
        try:
            OverridesParser.create().parse_overrides([argument])
        except HydraException:
            return f"{key}={literal(value)}"
    return argument
