"""From what users type to what Hydra's own parser takes."""

from pathlib import Path

from t4exp.config.files import expand
from t4exp.config.yaml_files import read_yaml

_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_VALUE_FLAGS = (*_FOLDER_FLAGS, *_NAME_FLAGS, "--cfg", "-c", "--package", "-p", "--info", "-i")


def hydra_arguments(arguments: list[str]) -> list[str]:
    """Overrides, with their files registered, and then the flags, wherever they were typed."""
    flags: dict[str, list[str]] = {}
    overrides, waiting = [], None
    for argument in arguments:
        if argument.startswith("-"):
            flag, equals, value = argument.partition("=")
            flags[flag] = [value] if equals else []
            waiting = flag if flag in _VALUE_FLAGS and not equals else None
        elif waiting:
            flags[waiting], waiting = [argument], None
        else:
            overrides.append(argument)

    if saved := _saved_config(flags):
        overrides.insert(0, str(saved))
        flags = {flag: v for flag, v in flags.items() if flag not in _FOLDER_FLAGS + _NAME_FLAGS}
    return expand(overrides) + [text for flag, values in flags.items() for text in (flag, *values)]


def _saved_config(flags: dict[str, list[str]]) -> Path | None:
    """A saved config named in Hydra's way. It lacks the Hydra settings that config.yaml has."""
    folders = [value for flag in _FOLDER_FLAGS for value in flags.get(flag, [])]
    names = [value for flag in _NAME_FLAGS for value in flags.get(flag, [])]
    if not folders or not names:
        return None
    path = Path(folders[0]) / f"{names[0].removesuffix('.yaml')}.yaml"
    return path if path.is_file() and "defaults" not in read_yaml(path, "config") else None
