"""The files on which a job rests, and a check that its result will leave them alone."""

import os
import sys
import sysconfig
from collections.abc import Collection, Iterator
from pathlib import Path

from omegaconf import DictConfig

from t4exp.config.overrides import flatten, group_of
from t4exp.output.files import yaml_text
from t4exp.output.folder import holds, refuse_replacing
from t4exp.studies.base import Job

_OF_EVERY_RESULT = ("metrics.json", "versions.json")
_OF_HYDRA = ("config.yaml", "hydra.yaml", "overrides.yaml")


def inputs_of(job: Job) -> set[Path]:
    """Return the files that a job has read or that its config names, and the user's code."""
    paths = job.files_read | set(named_files(job.config))
    targets = [str(value) for key, value in flatten(job.config).items() if key.endswith("_target_")]
    users_packages = {group_of(target) for target in targets} - {"t4exp"}
    if users_packages or job.study_name != "run":  # A study's cases may name any class.
        paths |= _users_modules(users_packages)
    return paths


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
    if saved_config.exists() and not holds(saved_config, yaml_text(job.settings)):
        names.append(saved_config.name)
    refuse_replacing([folder / name for name in names], inputs)


def hydras_files(folder: Path, settings: DictConfig) -> list[Path]:
    """Return what Hydra writes into a job's folder, before the job starts."""
    if settings.output_subdir is None:
        return []
    return [folder / settings.output_subdir / name for name in _OF_HYDRA]


def _users_modules(packages: set[str]) -> set[Path]:
    """The files of the imported modules that are in these packages, or in no library."""
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    libraries.append(str(Path(__file__).parents[1]))
    paths = set()
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")  # with no lazy import set off
        if not isinstance(file, str):
            continue
        is_library = "site-packages" in file or file.startswith(tuple(libraries))
        if group_of(name) in packages or not is_library:
            paths.add(Path(file).resolve())
    return paths
