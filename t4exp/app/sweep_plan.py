"""What a sweep's jobs are told of it, and a check of their folders before the first starts."""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Self, cast

from hydra.core.override_parser.types import Override
from hydra.plugins.sweeper import Sweeper
from omegaconf import DictConfig, OmegaConf

from t4exp.app.inputs import hydras_files, inputs_of, named_files, protect_inputs
from t4exp.app.invocation import job_of
from t4exp.app.patching import patched
from t4exp.app.sweep_report import SUMMARY
from t4exp.config.compose import (
    hydra_resolver,
    load,
    put_in_numbers,
    referred_names,
    resolve,
    typed_overrides,
    user_folders,
)
from t4exp.config.files import GROUPS, expand
from t4exp.config.overrides import NAME_KEYS, Config, bare_key_of, key_of, parse, value_of
from t4exp.errors import InputError
from t4exp.inputs import noting_inputs
from t4exp.output.files import hide_passwords
from t4exp.output.folder import refuse_replacing

_MOST_KEPT = 500  # composed jobs, of about a megabyte each
_OF_THE_SWEEP = ("multirun.yaml", SUMMARY, "report.html")
_SAME_FOR_ALL = re.compile(r"\$\{(now:|oc\.env:|hydra[.:]runtime\.cwd|hydra[.:]job\.name)")
_OWN_FOR_EACH = re.compile(r"\$\{hydra[.:]job\.(num|id)\}")


_SWEEPING_ARGUMENT = re.compile(r"-m|--multirun|hydra[./](sweep|launcher|mode).*")


@dataclass(frozen=True)
class SweepPlan:
    """What every job needs to know of the whole command."""

    launch: str
    command: list[str]
    keys: list[str]  # that are swept
    files: dict[str, str]  # for each choice that stands for a file, what was typed
    inputs: list[str]  # which no job may remove

    @classmethod
    def of(cls, launch: str, command: list[str], settings: DictConfig, inputs: set[Path]) -> Self:
        """Return the plan of a command, from Hydra's settings for it."""
        swept = [one.key_or_group for one in _overrides(settings) if one.is_sweep_override()]
        files = {}
        for argument in command:
            group = key_of(argument)
            if group not in GROUPS or group not in swept:
                continue
            for typed in value_of(argument).split(","):
                if "." in typed:
                    choice = value_of(expand([f"{group}={typed}"])[-1])
                    files[choice] = typed
        return cls(launch, command, list(dict.fromkeys(swept)), files, sorted(map(str, inputs)))

    def swept_values(self, overrides: Sequence[str]) -> dict[str, str]:
        """Return a job's value of each swept key, much as it was typed."""
        typed = {bare_key_of(text): value_of(text) for text in overrides}
        values = {key: hide_passwords(self.files.get(typed[key], typed[key])) for key in self.keys}
        return {key: text.strip("'") if key in NAME_KEYS else text for key, text in values.items()}

    def command_of(self, values: dict[str, str]) -> str:
        """Return the command that runs alone the job with these values of the swept keys."""
        arguments = []
        added_keys = set()
        for argument in self.command:
            if argument.startswith("+"):
                added_keys.add(bare_key_of(argument))
            if (
                not _SWEEPING_ARGUMENT.fullmatch(argument)
                and bare_key_of(argument) not in self.keys
            ):
                arguments.append(argument)
        for key in self.keys:
            sign = "+" if key in added_keys else ""
            arguments.append(f"{sign}{key}={self.files.get(values[key], values[key])}")
        return shlex.join(arguments)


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


def protected_inputs(settings: DictConfig, config: Config | None, read: set[Path]) -> set[Path]:
    """Return the sweep's inputs, and refuse it if any job would replace one, its own or another's.

    `config` is what the jobs share, and `read` the files that composing it took.
    """
    folder = Path(settings.sweep.dir)
    values = [_values_of(override) for override in _overrides(settings)]
    inputs = read.union(named_files([config, values]))
    if not any(_lies_in(folder, path) for path in inputs):
        return inputs  # Checking every job here takes long, and each does check itself.

    jobs = []
    outputs = [folder / name for name in _OF_THE_SWEEP]
    for composed in _composed_jobs(settings):
        # A job that is wrong says so itself, and the others go on.
        with suppress(Exception), hydra_resolver(composed), noting_inputs(inputs):
            job = job_of(resolve(composed, composed.hydra), composed.hydra, quiet=True)
            own_folder = folder / str(composed.hydra.sweep.subdir)
            outputs += hydras_files(own_folder, composed.hydra)
            job.check()
            inputs |= inputs_of(job)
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
    for override in _overrides(settings):
        if not override.is_sweep_override():
            choices.append([str(override.input_line)])
        elif override.is_discrete_sweep():
            key = override.get_key_element()
            choices.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            return []
    return product(*choices)


@contextmanager
def composing_once() -> Iterator[None]:
    """Keep the jobs that Hydra composes to check them, so that it need not do so again.

    That is a third of the time of a sweep of quick jobs.
    """
    check = Sweeper.validate_batch_is_legal

    def check_and_keep(sweeper: Any, batch: Sequence[Sequence[str]]) -> None:
        loader = sweeper.hydra_context.config_loader
        if referred_names(sweeper.config.hydra.sweep):
            loader.load_sweep_config = partial(_composed_with_numbers, loader)
        if not runs_in_this_process(sweeper.config.hydra) or len(batch) > _MOST_KEPT:
            return check(sweeper, batch)
        compose = loader.load_sweep_config
        kept = {tuple(job): compose(sweeper.config, list(job)) for job in batch}

        def kept_or_composed(master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
            return kept.pop(tuple(sweep_overrides), None) or compose(master_config, sweep_overrides)

        loader.load_sweep_config = kept_or_composed

    with patched(Sweeper, "validate_batch_is_legal", check_and_keep):
        yield


def _composed_with_numbers(loader: Any, *arguments: Any, **keys: Any) -> DictConfig:
    """Hydra names a job's folder before the job can fill anything in."""
    composed: DictConfig = type(loader).load_sweep_config(loader, *arguments, **keys)
    put_in_numbers(composed, composed.hydra)
    return composed


def runs_in_this_process(settings: DictConfig) -> bool:
    """Return whether the launcher is Hydra's basic one, which runs the jobs in turn."""
    return bool(settings.launcher._target_.endswith("BasicLauncher"))


def _overrides(settings: DictConfig) -> list[Override]:
    """Those of the sweeper's own settings, and then those that were typed."""
    listed = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
    return parse([*listed, *typed_overrides(settings.overrides.task)])
