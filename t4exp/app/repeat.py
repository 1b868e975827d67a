"""The command that repeats a job: what was typed, with each path turned to its copy."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from hydra.errors import HydraException

from t4exp.config.arguments import FOLDER_FLAGS
from t4exp.config.compose import GIVEN
from t4exp.config.files import GROUPS, is_yaml
from t4exp.config.overrides import (
    RESOLVER,
    Config,
    bare_key_of,
    flatten,
    group_of,
    key_of,
    literal,
    parse,
    value_of,
    with_texts,
)
from t4exp.output.command import RESULT, Command, Word

NEW_FOLDER = "hydra.run.dir=multirun_outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}"
_OLD_FOLDER = re.compile(r"\+*hydra\.(run|sweep)\.dir=.*")


def as_typed(words: Sequence[str], has_inputs: bool) -> Command:
    """Return a command that has no copies to read. It writes into a new folder all the same."""
    caveats = ["it reads the input files themselves, and no copies"] if has_inputs else []
    return Command([*_without_folder(words)], caveats)


def place_of(name: str | Path) -> Path:
    """Return a file's absolute path. Links are not followed, as others are found beside them."""
    return Path(os.path.abspath(os.path.expanduser(str(name).strip("'\""))))


def input_keys(config: Config) -> Config:
    """Return the values that may name an input file, by dotted key."""
    names = {f"{group}.name" for group in GROUPS}
    return {
        key: value
        for key, value in flatten(config).items()
        if group_of(key) not in ("tracking", "code_dirs", GIVEN) and key not in names
    }


@dataclass(frozen=True)
class Relocation:
    """Where the copy of each file and folder lies within a result."""

    names: Mapping[Path, str]

    def words(
        self, typed: Sequence[str], config: Config, code_roots: Collection[Path]
    ) -> list[Word]:
        """Return the command's words. A path that stood in a YAML file becomes one more."""
        values = input_keys(config)
        moved = {key: with_texts(value, self._moved) for key, value in values.items()}
        pinned = {key: value for key, value in moved.items() if value != values[key]}
        if code_roots:
            pinned["code_dirs"] = [self._copy_of(root) for root in sorted(code_roots)]

        words: list[Word] = []
        for before, word in pairwise(["", *_without_folder(typed)]):
            key = bare_key_of(word)
            if key in pinned:
                words.append((key_of(word), pinned[key]))
            elif key in values and RESOLVER.search(word):
                words.append((key_of(word), values[key]))
            elif "=" not in word and (before in FOLDER_FLAGS or is_yaml(word)):
                words.append(self._copy_of(word) or word)
            elif (
                key in (*GROUPS, *FOLDER_FLAGS) and value_of(word) and self._copy_of(value_of(word))
            ):
                words.append(f"{key}={self._copy_of(value_of(word))}")
            else:
                words.append(word)

        said = set(map(bare_key_of, typed))
        if f"plant={pinned.get('plant.file')}" in words:
            said.add("plant.file")
        return words + [(key, value) for key, value in pinned.items() if key not in said]

    def _copy_of(self, name: str | Path) -> str | None:
        copy = self.names.get(place_of(name)) or self.names.get(place_of(name).resolve())
        return f"{RESULT}/{copy}" if copy else None

    def _moved(self, text: str) -> str:
        """A file's name, or an override that a study applies, turned to the copies."""
        if not self.names:
            return text
        if os.path.isfile(place_of(text)) or (place_of(text) in self.names and Path(text).suffix):
            return self._copy_of(text) or text
        if "=" not in text or not any(path.name in text for path in self.names):
            return text
        value = _value_in(text)
        moved = with_texts(value, self._moved)
        return text if moved == value else f"{key_of(text)}={literal(moved)}"


def _without_folder(words: Sequence[str]) -> list[str]:
    return [word for word in words if not _OLD_FOLDER.fullmatch(word)]


def _value_in(override: str) -> object:
    try:
        (parsed,) = parse([override])
    except HydraException:  # A path may hold signs that Hydra takes only in quotes.
        return value_of(override)
    return value_of(override) if parsed.is_sweep_override() else parsed.value()
