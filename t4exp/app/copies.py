"""Copies of a job's inputs, for its result.

The copies lie to each other as the files did, so a PEtab problem still finds its tables and a
module its neighbours.
"""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple

import yaml

from t4exp.app.inputs import users_code
from t4exp.app.repeat import NEW_FOLDER, Relocation, input_keys, place_of
from t4exp.config.arguments import FOLDER_FLAGS
from t4exp.config.files import CONF_DIR, GROUPS, is_yaml
from t4exp.config.overrides import RESOLVER, Config, group_of, is_ours, key_of, value_of, with_texts
from t4exp.inputs import Inputs
from t4exp.output.command import INPUTS, Command
from t4exp.output.files import hide_passwords
from t4exp.output.folder import result_files
from t4exp.studies.base import Job

MAX_COPY_BYTES = 100_000_000  # of a file that only the user's own class reads


class Copies(NamedTuple):
    """What a result keeps of its inputs."""

    files: dict[str, bytes]  # by their paths within its folder
    command: Command  # that repeats the job from them


class Originals:
    """A job's files as it reads them. Make this once it is checked, before any can be edited."""

    def __init__(self, job: Job, words: Sequence[str] = (), shared: Inputs | None = None) -> None:
        """`words` are the job's command, and `shared` the files read for any job of its sweep."""
        self._job = job
        self._words = words
        self._caveats: list[str] = []
        self._code_roots: set[Path] = set()
        self._config_dirs = list(_config_dirs(words))
        typed = [word for word in words if group_of(key_of(word)) != "tracking"]
        named = {place_of(value_of(word) or word) for word in typed}
        self._contents = {
            place_of(path): content
            for path, content in (shared or {}).items()
            if content and is_yaml(path.name) and place_of(path) in named
        }
        self._take_in()

    def copies(self, result: Path) -> Copies:
        """Return the copies for the result in this folder, once the job has run."""
        self._take_in()
        names = _names_of(self._contents, [*self._code_roots, *self._config_dirs], result)
        files = {names[path]: _without_passwords(path, own) for path, own in self._contents.items()}
        words = Relocation(names).words(self._words, self._job.config, self._code_roots)
        if any(re.search(r"(?m)^hydra\b", text) for text in self._yaml_texts().values()):
            words.append(NEW_FOLDER)  # That file may name the old one.
        caveats = list(dict.fromkeys([*self._caveats, *self._doubts()]))
        return Copies(files, Command(words, caveats))

    def _take_in(self) -> None:
        job = self._job
        code = users_code(job, is_command=bool(self._words))
        read = {place_of(path): own for path, own in job.files_read.items() if own is not None}
        read.pop(place_of(CONF_DIR / "config.yaml"), None)  # It is part of the program.
        self._contents = code.sources | read | self._contents
        self._code_roots |= code.roots
        self._caveats += [f"the installed package {name} is not copied" for name in code.installed]
        choices = _hydras_choices(self._config_dirs, f"{self._words} {job.config}")
        for path in [*_named_in(job.config), *choices]:
            if path not in self._contents:
                self._read(path)

    def _read(self, path: Path) -> None:
        try:
            if path.stat().st_size > MAX_COPY_BYTES:
                self._caveats.append(f"{path.name} is too large to be copied")
            else:
                self._contents[path] = path.read_bytes()
        except OSError:
            self._caveats.append(f"{path.name} could not be copied")

    def _doubts(self) -> Iterator[str]:
        read_by_job = {*map(place_of, self._job.files_read)}
        for path in read_by_job & self._contents.keys():  # A study may read one again.
            with suppress(OSError):
                if path.read_bytes() != self._contents[path]:
                    yield f"{path.name} changed while the job ran, and is copied as it was at first"
        for path, text in self._yaml_texts().items():
            if any(RESOLVER.search(line) and "uri" not in line for line in text.splitlines()):
                yield f"{path.name} takes a value from outside, such as the environment"
            if path in read_by_job:
                for name in _names_beyond_reach(path, text):
                    yield f"it reads {name} itself, and no copy, since {path.name} names it"

    def _yaml_texts(self) -> dict[Path, str]:
        return {
            path: content.decode(errors="replace")
            for path, content in self._contents.items()
            if is_yaml(path.name)
        }


def _config_dirs(words: Sequence[str]) -> Iterator[Path]:
    """Those of `--config-dir conf`, and of `--config-dir=conf`."""
    for word, following in pairwise([*words, ""]):
        if key_of(word) in FOLDER_FLAGS:
            yield place_of(value_of(word) or following)


def _hydras_choices(config_dirs: Sequence[Path], text: str) -> list[Path]:
    """Hydra reads such a folder unseen. A file is its choice if the text or a choice names it."""
    unchosen = {
        path: set(path.relative_to(folder).with_suffix("").parts)
        for folder in config_dirs
        for path in [*folder.glob("*.yaml"), *folder.glob("[!.]*/*.yaml")]
    }
    chosen: list[Path] = []
    while True:
        found = [path for path, names in unchosen.items() if _are_named(names, text)]
        if not found:
            return chosen
        chosen += found
        for path in found:
            del unchosen[path]
            with suppress(OSError):
                text += f" {path.read_text(errors='replace')}"


def _are_named(names: Collection[str], text: str) -> bool:
    return all(re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", text) for name in names)


def _texts_in(value: object) -> list[str]:
    texts: list[str] = []

    def keep(text: str) -> str:
        texts.append(text)
        return text

    with_texts(value, keep)
    return texts


def _named_in(config: Config) -> Iterator[Path]:
    """The files that keys name. For our own keys, a bare word is a column or a symbol."""
    for key, value in input_keys(config).items():
        is_users = group_of(key) in GROUPS and not is_ours(config[group_of(key)])
        for text in _texts_in(value):
            may_be_path = is_users or "." in text or "/" in text
            if may_be_path and os.path.isfile(place_of(text)):
                yield place_of(text)


def _names_beyond_reach(path: Path, text: str) -> Iterator[str]:
    """The files that a study's own YAML input names, which no key of the command can move."""
    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError:
        return
    if not isinstance(content, dict):
        return
    # Of a whole config, a comparison takes the controller alone.
    for name in _texts_in(content.get("controller", content)):
        looks_beside = "format_version" in content or name == content.get("file")
        is_beside = looks_beside and not os.path.isabs(name) and os.path.isfile(path.parent / name)
        if not is_beside and os.path.isfile(place_of(name)):
            yield name


def _names_of(files: Collection[Path], folders: Sequence[Path], result: Path) -> dict[Path, str]:
    """The path within the result of each file's copy, and of each folder that holds any."""
    if not files:
        return {}
    folders = [folder for folder in folders if any(path.is_relative_to(folder) for path in files)]
    root = os.path.commonpath([*(path.parent for path in files), *folders])
    home = _free_folder(result, files)
    return {path: (home / path.relative_to(root)).as_posix() for path in [*files, *folders]}


def _free_folder(result: Path, inputs: Collection[Path]) -> Path:
    """`inputs`, unless the user keeps files there too. Those are never replaced."""
    replaceable = {path.resolve() for path in result_files(result)}
    replaceable -= {path.resolve() for path in inputs}

    def is_free(folder: Path) -> bool:
        files = [path for path in (result / folder).rglob("*") if not path.is_dir()]
        return all(path.resolve() in replaceable or path.suffix == ".pyc" for path in files)

    if is_free(Path(INPUTS)):
        return Path(INPUTS)
    return next(filter(is_free, (Path(INPUTS, f"copies_{number}") for number in count(1))))


def _without_passwords(path: Path, content: bytes) -> bytes:
    if not is_yaml(path.name):
        return content
    return hide_passwords(content.decode("latin-1")).encode("latin-1")
