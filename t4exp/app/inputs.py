"""The files on which a job rests, and a check that its result will leave them alone."""

import os
import sys
import sysconfig
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from omegaconf import DictConfig

from t4exp.config.overrides import flatten, group_of
from t4exp.output.files import yaml_text
from t4exp.output.folder import holds, refuse_replacing
from t4exp.studies.base import Job

_OF_EVERY_RESULT = ("metrics.json", "versions.json")
_OF_HYDRA = ("config.yaml", "hydra.yaml", "overrides.yaml")
_PROGRAMS = ("__main__", "__mp_main__")
_LIBRARIES = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}{os.sep}",
)


class Code(NamedTuple):
    """The user's own modules."""

    sources: dict[Path, bytes]
    roots: set[Path]  # the folders from which they were imported
    installed: list[str]  # the packages that stand among the libraries


def inputs_of(job: Job) -> set[Path]:
    """Return the files that a job has read or that its config names, and the user's code."""
    return {*job.files_read, *named_files(job.config), *_users_modules(job).values()}


def named_files(value: object) -> Iterator[Path]:
    """Yield the files that any text in a config names: a user's class reads its own unseen."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from named_files(item)
    elif isinstance(value, str) and os.path.isfile(os.path.expanduser(value)):
        yield Path(value).expanduser().absolute()


def protect_inputs(job: Job, folder: Path, inputs: Collection[Path]) -> None:
    """Refuse a checked job that is sure to replace an input. Saving refuses the other cases."""
    if not folder.exists():
        return
    names = [*_OF_EVERY_RESULT, *job.study.file_names(job)]
    saved_config = folder / "config.yaml"
    # A saved config may be repeated in its own folder, since it stays as it is.
    if saved_config.exists() and not holds(saved_config, yaml_text(job.saved_config)):
        names.append(saved_config.name)
    refuse_replacing([folder / name for name in names], inputs)


def hydras_files(folder: Path, settings: DictConfig) -> list[Path]:
    """Return what Hydra writes into a job's folder, before the job starts."""
    if settings.output_subdir is None:
        return []
    return [folder / settings.output_subdir / name for name in _OF_HYDRA]


def users_code(job: Job, is_command: bool) -> Code:
    """Return the user's modules that a job has imported.

    In a program that calls t4exp, only those that the config names are known to be the job's.
    """
    packages = _users_packages(job)
    modules = _users_modules(job)
    if not is_command:
        modules = {name: path for name, path in modules.items() if group_of(name) in packages}
    installed = {group_of(name) for name in modules if _is_library(modules[name])}
    own = {name: path for name, path in modules.items() if group_of(name) not in installed}
    roots = {name: _import_root(name, path) for name, path in own.items()}
    searched = {Path(folder).resolve() for folder in (*job.options.code_dirs, ".")}
    searched |= {path.parent.resolve() for path in job.files_read}
    if packages.isdisjoint(map(group_of, own)) and searched.isdisjoint(roots.values()):
        return Code({}, set(), sorted(installed))  # They belong to a program that calls t4exp.
    sources = {path: _source_of(sys.modules[name], path) for name, path in own.items()}
    return Code(sources, set(roots.values()), sorted(installed))


def _users_packages(job: Job) -> set[str]:
    targets = [str(value) for key, value in flatten(job.config).items() if key.endswith("_target_")]
    return {group_of(target) for target in targets} - {"t4exp"}


def _users_modules(job: Job) -> dict[str, Path]:
    """The files of the imported modules that are in the user's packages, or in no library."""
    packages = _users_packages(job)
    if not packages and job.study_name == "run":  # A study's cases may name any class.
        return {}
    paths = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")  # with no lazy import set off
        if not isinstance(file, str) or name in _PROGRAMS:
            continue
        if (group_of(name) in packages or not _is_library(file)) and os.path.isfile(file):
            paths[name] = Path(file).parent.resolve() / Path(file).name
    return paths


def _is_library(file: str | Path) -> bool:
    return "site-packages" in str(file) or str(file).startswith(_LIBRARIES)


def _import_root(name: str, path: Path) -> Path:
    depth = name.count(".") + (path.stem == "__init__")
    return path.parents[min(depth, len(path.parents) - 1)]


@cache
def _source_of(module: ModuleType, path: Path) -> bytes:
    """A module is imported once, so a sweep's later jobs do not see an edit either."""
    return path.read_bytes()
