"""From what users type to what Hydra's own parser takes."""

from pathlib import Path

from t4exp.config.files import expand
from t4exp.config.yaml_files import read_yaml

_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_VALUE_FLAGS = (*_FOLDER_FLAGS, *_NAME_FLAGS, "--cfg", "-c", "--package", "-p", "--info", "-i")


Flags = dict[str, list[str]]  # each with its value, if it takes one


def hydra_arguments(arguments: list[str]) -> list[str]:
    """Return the overrides, with their files registered, and then the flags."""
    overrides, flags = _overrides_and_flags(arguments)
    saved = _saved_config(flags)
    if saved:
        overrides.insert(0, str(saved))
        for flag in (*_FOLDER_FLAGS, *_NAME_FLAGS):
            flags.pop(flag, None)
    ordered = expand(overrides)
    for flag, values in flags.items():
        ordered += [flag, *values]
    return ordered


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
    folders = [value for flag in _FOLDER_FLAGS for value in flags.get(flag, [])]
    names = [value for flag in _NAME_FLAGS for value in flags.get(flag, [])]
    if not folders or not names:
        return None
    path = Path(folders[0]) / f"{names[0].removesuffix('.yaml')}.yaml"
    if path.is_file() and "defaults" not in read_yaml(path, "config"):
        return path
    return None
