"""What a sweep's jobs are told of it, and how Hydra composes them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from hydra.core.override_parser.types import Override
from hydra.plugins.sweeper import Sweeper
from omegaconf import DictConfig

from t4exp.app.patching import patched
from t4exp.config.compose import (
    put_in_numbers,
    referred_names,
    typed_overrides,
)
from t4exp.config.files import GROUPS, expand, is_yaml
from t4exp.config.overrides import NAME_KEYS, bare_key_of, key_of, parse, value_of
from t4exp.inputs import Inputs
from t4exp.output.files import hide_passwords

_MOST_KEPT = 500  # composed jobs, of about a megabyte each
_SWEEPING_ARGUMENT = re.compile(r"-m|--multirun|hydra[./](sweep|launcher|mode).*")


@dataclass(frozen=True)
class SweepPlan:
    """What every job needs to know of the whole command."""

    launch: str
    command: list[str]
    keys: list[str]  # that are swept
    files: dict[str, str]  # for each choice that stands for a file, what was typed
    inputs: dict[str, str | None]  # which no job may remove; a YAML file has its bytes, as text

    @classmethod
    def of(cls, launch: str, command: list[str], settings: DictConfig, inputs: Inputs) -> Self:
        """Return the plan of a command, from Hydra's settings for it."""
        swept = [one.key_or_group for one in all_overrides(settings) if one.is_sweep_override()]
        files = {}
        for argument in command:
            group = key_of(argument)
            if group not in GROUPS or group not in swept:
                continue
            for typed in value_of(argument).split(","):
                if "." in typed:
                    choice = value_of(expand([f"{group}={typed}"])[-1])
                    files[choice] = typed
        texts = {
            str(path): content.decode("latin-1") if content and is_yaml(path.name) else None
            for path, content in inputs.items()
        }
        return cls(launch, command, list(dict.fromkeys(swept)), files, texts)

    @property
    def shared_inputs(self) -> Inputs:
        """The files of the whole command. Its YAML files were read once, for all jobs."""
        return {
            Path(name): None if text is None else text.encode("latin-1")
            for name, text in self.inputs.items()
        }

    def swept_values(self, overrides: Sequence[str]) -> dict[str, str]:
        """Return a job's value of each swept key, much as it was typed."""
        typed = {bare_key_of(text): value_of(text) for text in overrides}
        values = {key: hide_passwords(self.files.get(typed[key], typed[key])) for key in self.keys}
        return {key: text.strip("'") if key in NAME_KEYS else text for key, text in values.items()}

    def command_of(self, values: dict[str, str]) -> list[str]:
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
        return arguments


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


def all_overrides(settings: DictConfig) -> list[Override]:
    """Return those of the sweeper's own settings, and then those that were typed."""
    listed = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
    return parse([*listed, *typed_overrides(settings.overrides.task)])
