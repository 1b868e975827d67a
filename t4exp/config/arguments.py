"""From what users type to what Hydra's own parser takes."""

import sys
from collections.abc import Sequence
from pathlib import Path

from omegaconf import OmegaConf

from t4exp.config.build import scaled
from t4exp.config.compose import compose
from t4exp.config.files import expand
from t4exp.config.overrides import escaped
from t4exp.config.yaml_files import read_yaml
from t4exp.errors import InputError

FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_VALUE_FLAGS = (*FOLDER_FLAGS, *_NAME_FLAGS, "--cfg", "-c", "--package", "-p", "--info", "-i")
_SHOWING_FLAGS = {"--cfg", "-c", "--package", "-p", "--config-dir", "-cd", "--resolve"}

Flags = dict[str, list[str]]  # each with its value, if it takes one


def hydra_arguments(arguments: list[str]) -> list[str]:
    """Return the overrides, with their files registered, and then the flags."""
    overrides, flags = _overrides_and_flags(arguments)
    saved = _saved_config(flags)
    if saved:
        overrides.insert(0, str(saved))
        for flag in (*FOLDER_FLAGS, *_NAME_FLAGS):
            flags.pop(flag, None)
    ordered = expand(overrides)
    for flag, values in flags.items():
        ordered += [flag, *values]
    return ordered


def shown_settings(arguments: list[str]) -> str | None:
    """Return what `--cfg job` prints: the settings as they would run.

    It is None for any other command, and where the plant cannot be built yet. Hydra then shows the
    formulas of conf/.
    """
    overrides, flags = _overrides_and_flags(arguments)
    if _values_of(flags, ("--cfg", "-c")) != ["job"] or flags.keys() - _SHOWING_FLAGS:
        return None
    folders = [str(Path(name).resolve()) for name in _values_of(flags, ("--config-dir", "-cd"))]
    try:
        settings = OmegaConf.create(escaped(scaled(compose(overrides, folders))))
    except InputError as error:
        print(f"Defaults are shown as formulas: {error}", file=sys.stderr)
        return None
    packages = _values_of(flags, ("--package", "-p"))
    if not packages:
        return OmegaConf.to_yaml(settings)
    shown = OmegaConf.select(settings, packages[0])
    if not OmegaConf.is_dict(shown):
        return None if shown is None else str(shown)
    return f"# @package {packages[0]}\n{OmegaConf.to_yaml(shown)}"


def _values_of(flags: Flags, names: Sequence[str]) -> list[str]:
    return [value for name in names for value in flags.get(name, [])]


def _overrides_and_flags(arguments: list[str]) -> tuple[list[str], Flags]:
    overrides = []
    flags: Flags = {}
    awaiting_value = None
    for argument in arguments:
        if argument.startswith("-"):
            flag, equals, value = argument.partition("=")
            flags[flag] = [value] if equals else []
            awaiting_value = flag if flag in _VALUE_FLAGS and not equals else None
        elif awaiting_value:
            flags[awaiting_value] = [argument]
            awaiting_value = None
        else:
            overrides.append(argument)
    return overrides, flags


def _saved_config(flags: Flags) -> Path | None:
    """A saved config named in Hydra's way. It lacks the Hydra settings that config.yaml has."""
    folders = _values_of(flags, FOLDER_FLAGS)
    names = _values_of(flags, _NAME_FLAGS)
    if not folders or not names:
        return None
    path = Path(folders[0]) / f"{names[0].removesuffix('.yaml')}.yaml"
    if path.is_file() and "defaults" not in read_yaml(path, "config"):
        return path
    return None
