"""Checks of a sweep's folders, before its first job starts."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import cast

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from t4exp.app.inputs import hydras_files, inputs_of, named_files, protect_inputs
from t4exp.app.invocation import job_of
from t4exp.app.sweep_plan import all_overrides
from t4exp.app.sweep_report import SUMMARY
from t4exp.config.compose import (
    hydra_resolver,
    load,
    put_in_numbers,
    resolve,
    typed_overrides,
    user_folders,
)
from t4exp.config.overrides import Config
from t4exp.errors import InputError
from t4exp.inputs import Inputs, noting_inputs
from t4exp.output.folder import refuse_replacing

_OF_THE_SWEEP = ("multirun.yaml", SUMMARY, "report.html")
_SAME_FOR_ALL = re.compile(r"\$\{(now:|oc\.env:|hydra[.:]runtime\.cwd|hydra[.:]job\.name)")
_OWN_FOR_EACH = re.compile(r"\$\{hydra[.:]job\.(num|id)\}")


def refuse_shared_folders(settings: DictConfig) -> None:
    """Refuse folder names under which jobs would overwrite each other, or leave the sweep's."""
    templates = cast(Config, OmegaConf.to_container(settings.sweep))
    folder = str(templates["dir"])
    subfolder = str(templates["subdir"])
    folder_is_fixed = "${" not in _SAME_FOR_ALL.sub("", folder)
    if folder_is_fixed and _OWN_FOR_EACH.search(subfolder):
        return

    folders = {settings.sweep.dir}  # Reading it fixes the value of ${now:...}.
    subfolders = set()
    for number, composed in enumerate(_composed_jobs(settings)):
        with hydra_resolver(composed):
            put_in_numbers(composed, composed.hydra)
            folders.add(composed.hydra.sweep.dir)
            subfolders.add(str(composed.hydra.sweep.subdir).casefold())
        if len(folders) > 1:
            raise InputError(
                f"hydra.sweep.dir={folder}: differs between jobs;"
                " put what is swept in hydra.sweep.subdir"
            )
        if len(subfolders) <= number:
            raise InputError(
                f"hydra.sweep.subdir={subfolder}: gives two jobs the same folder;"
                " add every swept key, or ${hydra.job.num}"
            )


def protected_inputs(settings: DictConfig, config: Config | None, read: Inputs) -> Inputs:
    """Return the sweep's inputs, and refuse it if any job would replace one, its own or another's.

    `config` is what the jobs share, and `read` the files that composing it took.
    """
    folder = Path(settings.sweep.dir)
    values = [_values_of(override) for override in all_overrides(settings)]
    inputs = dict.fromkeys(named_files([config, values])) | read
    if not any(_lies_in(folder, path) for path in inputs):
        return inputs  # Checking every job here takes long, and each does check itself.

    jobs = []
    outputs = [folder / name for name in _OF_THE_SWEEP]
    for composed in _composed_jobs(settings):
        # A job that is wrong says so itself, and the others go on.
        with suppress(Exception), hydra_resolver(composed), noting_inputs(inputs):
            own_folder = folder / str(composed.hydra.sweep.subdir)
            job = job_of(resolve(composed, composed.hydra), composed.hydra, own_folder)
            outputs += hydras_files(own_folder, composed.hydra)
            job.check()
            inputs |= dict.fromkeys(inputs_of(job) - inputs.keys())
            jobs.append((job, own_folder))
    refuse_replacing(outputs, inputs)
    for job, own_folder in jobs:
        protect_inputs(job, own_folder, inputs)
    return inputs


def _values_of(override: Override) -> list[object]:
    if override.is_discrete_sweep():
        return [text.strip("'\"") for text in override.sweep_string_iterator()]
    return [] if override.is_sweep_override() else [override.value()]


def _lies_in(folder: Path, path: Path) -> bool:
    """A link counts both where it stands and where it leads."""
    places = (path.resolve(), path.parent.resolve())
    return any(place.is_relative_to(folder.resolve()) for place in places)


def _composed_jobs(settings: DictConfig) -> Iterator[DictConfig]:
    """Each job as its launcher will compose it."""
    for number, job in enumerate(_listed_jobs(settings)):
        composed = load([*job, *typed_overrides(settings.overrides.hydra)], user_folders(settings))
        OmegaConf.copy_cache(cast(DictConfig, settings._get_root()), composed)
        composed.hydra.job.num = number
        composed.hydra.job.id = str(number)
        yield composed


def _listed_jobs(settings: DictConfig) -> Iterable[Sequence[str]]:
    """Each job's overrides; none if a sweeper chooses the values as it goes."""
    choices = []
    for override in all_overrides(settings):
        if not override.is_sweep_override():
            choices.append([str(override.input_line)])
        elif override.is_discrete_sweep():
            key = override.get_key_element()
            choices.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            return []
    return product(*choices)
