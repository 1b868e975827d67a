"""Let overrides name YAML files: `group=path.yaml` for one group, a bare path for a whole run."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from t4exp.errors import InputError, one_line

_PACKAGE = Path(__file__).parent.parent
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = (
    "plant", "actuator", "uncertainty", "assumed", "controller", "solver", "tracking", "study",
)  # fmt: skip
MAX_FILE_BYTES = 1_000_000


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
        elif key in GROUPS and any(map(_is_yaml, value.split(","))):
            choices = [_choice(key, part, implied, code_dirs) for part in value.split(",")]
            given.append(f"{key}={','.join(choices)}")
        else:
            given.append(_quoted_if_needed(argument))

    if code_dirs:
        implied["code_dirs"] = literal(list(dict.fromkeys(code_dirs)))
    taken = {argument.partition("=")[0] for argument in given}
    return [f"{key}={value}" for key, value in implied.items() if key not in taken] + given


def read_yaml(path: Path, key: str) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{key}={path}: larger than the limit of {MAX_FILE_BYTES:,} bytes")
        raw = path.read_bytes()
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        # Bytes of a legacy code page do no harm in comments.
        text = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
        content = OmegaConf.to_container(OmegaConf.create(text))
    except OSError as error:
        raise InputError(f"{key}={path}: cannot be read ({error.strerror})") from error
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{key}={path}: is not valid YAML ({one_line(error)})") from error
    if not isinstance(content, dict) or not content:
        raise InputError(f"{key}={path}: must hold keys and their values")
    if "\ufffd" in str(content):
        raise InputError(f"{key}={path}: has text in an unknown encoding; save it as UTF-8")
    return {str(name): value for name, value in content.items()}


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


def _choice(group: str, text: str, implied: dict[str, str], code_dirs: list[str]) -> str:
    if not _is_yaml(text):
        return text
    path = Path(text.strip("'\"")).expanduser()
    content = read_yaml(path, group)
    if group in ("controller", "study"):
        code_dirs += [str(path.resolve().parent), *(content.get("code_dirs") or [])]
    if group == "uncertainty" and "assumed" in content:
        implied["assumed"] = _store("assumed", path, content.pop("assumed"))
    is_section = isinstance(content.get(group), dict)
    return _store(group, path, content[group] if is_section else content)


def _store(group: str, path: Path, node: Any) -> str:
    """Make the node a choice of its group, and return the name of that choice."""
    if not isinstance(node, dict):
        raise InputError(f"{group} in {path}: must hold keys and their values")
    node = {"name": path.stem} | node
    if not {"_target_", "defaults"} & node.keys() and group != "uncertainty":
        node["defaults"] = [_default_choice(group), "_self_"]
    digest = hashlib.sha256(repr(node).encode()).hexdigest()[:6]
    choice = f"{re.sub(r'[^A-Za-z0-9_]', '_', path.stem)}_file_{digest}"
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
