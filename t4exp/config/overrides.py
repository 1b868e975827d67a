"""The text of Hydra overrides, `key=value`, and the dotted keys that they name."""

import copy
import json
import re
from collections.abc import Callable, Collection, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from t4exp.lab.keys import NAMING_KEYS

# A composed configuration, or a part of one: nested dictionaries, as in the YAML files. It is
# checked when config/build.py makes objects of it.
Config = dict[str, Any]

# The value of each is a name, even if it looks like a number: 1.10 is not 1.1, nor 007 7.
NAME_KEYS = (
    "tracking.experiment",
    "study.holdout_cultures",
    *(f"log.{key}" for key in NAMING_KEYS),
)
TUNED_ON = "tuned_on"  # a key of any controller: the members on which it was tuned
# An interpolation whose value comes from outside the config, such as ${oc.env:HOME}.
RESOLVER = re.compile(r"\$\{(hydra\.|[\w.]+:)")


def key_of(override: str) -> str:
    """Return the key of an override, with any + signs before it."""
    return override.partition("=")[0]


def bare_key_of(override: str) -> str:
    """Return the key of an override, without its + signs."""
    return key_of(override).lstrip("+")


def value_of(override: str) -> str:
    """Return the value of an override, as it was typed."""
    return override.partition("=")[2]


def group_of(key: str) -> str:
    """Return the first part of a dotted key."""
    return key.partition(".")[0]


def last_part_of(key: str) -> str:
    """Return the last part of a dotted key."""
    return key.rpartition(".")[2]


def is_ours(node: object) -> bool:
    """Return whether a group's node builds one of t4exp's own classes."""
    return isinstance(node, dict) and str(node.get("_target_")).startswith("t4exp.")


def ceiling_of_controller(config: Config) -> Any:
    """Return `controller.ceiling`, unless that is a key of the user's own class."""
    controller = config["controller"]
    return controller.get("ceiling") if is_ours(controller) else None


def parse(overrides: Sequence[str]) -> list[Override]:
    """Return the overrides as Hydra understands them."""
    return _parser().parse_overrides(list(overrides))


@cache
def _parser() -> OverridesParser:
    """To make one takes longer than to parse an override, and it remembers nothing of any."""
    return OverridesParser.create()


def flatten(config: Config, prefix: str = "") -> Config:
    """Return the values by dotted key."""
    flat = {}
    for name, value in config.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def by_override(name: str, value: object) -> Config:
    """Return a top key's values as overrides set them. A log's mappings stay whole."""
    if name == "log" and isinstance(value, dict):
        return {f"log.{key}": own for key, own in value.items()}
    return flatten({name: value})


def without(values: Config, keys: Collection[str]) -> Config:
    """Return the values by dotted key, but for these keys and all under them."""
    starts = tuple(f"{key}." for key in keys)
    return {key: value for key, value in values.items() if not f"{key}.".startswith(starts)}


def lay_over(node: Config, values: Config, kept: Collection[str], prefix: str = "") -> None:
    """Set these values in the node, at any depth, but for the dotted keys that are `kept`."""
    for key, value in values.items():
        if f"{prefix}{key}" in kept:
            continue
        start = f"{prefix}{key}."
        if isinstance(value, dict) and isinstance(node.get(key), dict):
            lay_over(node[key], value, kept, start)
        elif not any(name.startswith(start) for name in kept):
            node[key] = copy.deepcopy(value)


def with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """Return a copy with each text changed, however deep in dictionaries and lists it stands."""
    if isinstance(value, dict):
        return {key: with_texts(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def escaped(value: Any) -> Any:
    """Return a copy that OmegaConf reads back as it was, with no interpolation."""
    return with_texts(value, lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def literal(value: object) -> str:
    """Return a Python value in Hydra's override syntax."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(literal, value))}]"
    if isinstance(value, dict):
        items = [f"{key}:{literal(item)}" for key, item in value.items()]
        return "{" + ",".join(items) + "}"
    if isinstance(value, str | Path):
        return _quoted(str(value))
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, default=str)


def _quoted(text: str) -> str:
    """Hydra takes a backslash as an escape only before a quote, which the closing one is too."""

    def escape(match: re.Match[str]) -> str:
        backslashes, quote = match.groups()
        doubled = backslashes + backslashes
        return f"{doubled}\\'" if quote else doubled

    return "'" + re.sub(r"(\\*)('|$)", escape, text) + "'"
