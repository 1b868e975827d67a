"""Reads users' YAML files."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from t4exp.config.overrides import NAME_KEYS, Config, last_part_of
from t4exp.errors import InputError, one_line
from t4exp.inputs import read_input
from t4exp.plants.equations.document import decoded
from t4exp.settings import HAS_NO_BREAK_SPACE, NO_BREAK_SPACES

MAX_FILE_BYTES = 1_000_000
_DEEPEST = 3  # level of a name, as in log.reading.LacI
# YAML 1.1 would read 025 as 21, and 1:30 as 90.
_MISREAD = re.compile(r"[-+]?(0[0-9_]+|[0-9][0-9_]*(:[0-5]?[0-9])+(\.[0-9_]*)?)")


def read_yaml(path: Path, key: str) -> Config:
    """Return a file's keys and values. Errors name it as the value of `key`."""
    source = f"{key}={path}"
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{source}: larger than the limit of {MAX_FILE_BYTES:,} bytes")
        text = decoded(read_input(path))
        _refuse_no_break_spaces(text, source)
        text = _with_names_quoted(text, key)
        _refuse_misread_numbers(text, source)
        content = OmegaConf.to_container(OmegaConf.create(text))
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror})") from error
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError, RecursionError) as error:
        raise InputError(f"{source}: is not valid YAML ({one_line(error)})") from error
    if not isinstance(content, dict) or not content:
        raise InputError(f"{source}: must hold keys and their values")
    if "\N{REPLACEMENT CHARACTER}" in str(content):
        raise InputError(f"{source}: has text in an unknown encoding; save it as UTF-8")
    return {str(name): value for name, value in content.items()}


def _with_names_quoted(text: str, group: str) -> str:
    """YAML would read a name such as 2026_01_15 as a number. A group's file may omit the group."""
    if not any(last_part_of(key) in text for key in NAME_KEYS):
        return text
    by_end = {node.end_mark.index: (key, node) for key, node in _scalars(yaml.compose(text))}
    for end, (key, node) in sorted(by_end.items(), reverse=True):
        is_name = key in NAME_KEYS or f"{group}.{key}" in NAME_KEYS
        is_bare_word = node.style is None and re.fullmatch(r"[\w.:+-]+", node.value)
        if is_name and is_bare_word and not node.tag.endswith(":null"):
            text = f"{text[: end - len(node.value)]}'{node.value}'{text[end:]}"
    return text


def _scalars(node: object, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, yaml.ScalarNode]]:
    """Each with the first two levels of its dotted key."""
    if isinstance(node, yaml.ScalarNode):
        yield ".".join(keys[:2]), node
    elif isinstance(node, yaml.SequenceNode):
        items = [item for item in node.value if isinstance(item, yaml.ScalarNode)]
        yield from ((".".join(keys[:2]), item) for item in items)
    elif isinstance(node, yaml.MappingNode) and len(keys) < _DEEPEST:
        for name, value in node.value:
            yield from _scalars(value, (*keys, str(name.value)))


def _refuse_misread_numbers(text: str, source: str) -> None:
    for token in yaml.scan(text):
        is_unquoted = isinstance(token, yaml.ScalarToken) and token.plain
        if not is_unquoted or not _MISREAD.fullmatch(token.value):
            continue
        read = yaml.safe_load(token.value)
        if ":" in token.value or read != int(token.value.replace("_", "")):
            raise InputError(
                f"{source}: line {token.start_mark.line + 1}: YAML reads {token.value} as {read!r};"
                " write a plain number with no leading zero, or quote the text"
            )


def _refuse_no_break_spaces(text: str, source: str) -> None:
    """YAML takes one for a letter, so before or beside a key it changes what the line means."""
    spaces = f"[{NO_BREAK_SPACES}]"
    for number, line in enumerate(text.splitlines(), 1):
        if re.match(rf" *(-|[\w.]+:?)?{spaces}|[^#'\"]*{spaces}#", line):
            raise InputError(f"{source}: line {number} {HAS_NO_BREAK_SPACE}")
