"""What a sweep's jobs are told of it, and a check of their folders before the first starts."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.plugins.sweeper import Sweeper
from omegaconf import OmegaConf

from t4exp.config.compose import hydra_resolver, load, user_folders
from t4exp.config.files import GROUPS, expand
from t4exp.errors import InputError

_MOST_KEPT = 500  # composed jobs, of about a megabyte each
_SAME_FOR_ALL = re.compile(r"\$\{(now:|oc\.env:|hydra[.:]runtime\.cwd|hydra[.:]job\.name)")
_OWN_FOR_EACH = re.compile(r"\$\{hydra[.:]job\.(num|id)\}")


@dataclass(frozen=True)
class SweepPlan:
    launch: str
    command: list[str]
    keys: list[str]  # that are swept
    files: dict[str, str]  # for each choice that stands for a file, what was typed

    @classmethod
    def of(cls, launch: str, command: list[str], settings: Any) -> Self:
        keys = list(
            dict.fromkeys(o.key_or_group for o in _overrides(settings) if o.is_sweep_override())
        )
        pairs = [
            (key, x)
            for key, _, values in (text.partition("=") for text in command)
            if key in GROUPS
            for x in values.split(",")
        ]
        files = {
            expand([f"{key}={x}"])[-1].partition("=")[2]: x
            for key, x in pairs
            if key in keys and "." in x
        }
        return cls(launch, command, keys, files)

    def command_of(self, values: dict[str, str]) -> str:
        """The command that runs one job alone."""
        dropped = re.compile(r"-m|--multirun|hydra[./](sweep|launcher|mode).*")
        signs = {
            text.lstrip("+").partition("=")[0]: "+" * text.startswith("+") for text in self.command
        }
        kept = [
            x
            for x in self.command
            if not dropped.fullmatch(x) and x.lstrip("+").partition("=")[0] not in self.keys
        ]
        own = [
            f"{signs.get(key, '')}{key}={self.files.get(values[key], values[key])}"
            for key in self.keys
        ]
        return shlex.join([*kept, *own])


def refuse_shared_folders(settings: Any) -> None:
    templates: Any = OmegaConf.to_container(settings.sweep)
    folder, subfolder = str(templates["dir"]), str(templates["subdir"])
    may_move = "${" in _SAME_FOR_ALL.sub("", folder)
    overrides = _overrides(settings)
    listable = all(o.is_discrete_sweep() for o in overrides if o.is_sweep_override())
    if not listable or (_OWN_FOR_EACH.search(subfolder) and not may_move):
        return
    choices = [
        [f"{o.get_key_element()}={value}" for value in o.sweep_string_iterator()]
        if o.is_sweep_override()
        else [o.input_line]
        for o in overrides
    ]
    folders, taken = {settings.sweep.dir}, set()  # Reading it fixes the value of ${now:...}.
    for number, job in enumerate(product(*choices)):
        composed = load([*job, *_unresolved(settings.overrides.hydra)], user_folders(settings))
        OmegaConf.copy_cache(settings._get_root(), composed)
        composed.hydra.job.num, composed.hydra.job.id = number, str(number)
        with hydra_resolver(composed):
            folders.add(composed.hydra.sweep.dir)
            taken.add(str(composed.hydra.sweep.subdir).casefold())
        if len(folders) > 1:
            raise InputError(
                f"hydra.sweep.dir={folder}: differs between jobs; put what is swept in"
                " hydra.sweep.subdir"
            )
        if len(taken) <= number:
            raise InputError(
                f"hydra.sweep.subdir={subfolder}: gives two jobs the same folder; add every swept"
                f" key, or ${{hydra.job.num}}"
            )


@contextmanager
def composing_once() -> Iterator[None]:
    """Hydra composes each job to check it and again to run it: a third of a sweep of quick jobs."""
    check = Sweeper.validate_batch_is_legal

    def check_and_keep(sweeper: Any, batch: Sequence[Sequence[str]]) -> None:
        if not runs_in_this_process(sweeper.config.hydra) or len(batch) > _MOST_KEPT:
            return check(sweeper, batch)
        loader = sweeper.hydra_context.config_loader
        compose = loader.load_sweep_config
        kept = {tuple(job): compose(sweeper.config, list(job)) for job in batch}
        loader.load_sweep_config = lambda master_config, sweep_overrides: (
            kept.pop(tuple(sweep_overrides), None) or compose(master_config, sweep_overrides)
        )

    setattr(Sweeper, "validate_batch_is_legal", check_and_keep)  # noqa: B010
    try:
        yield
    finally:
        setattr(Sweeper, "validate_batch_is_legal", check)  # noqa: B010


def runs_in_this_process(settings: Any) -> bool:
    return bool(settings.launcher._target_.endswith("BasicLauncher"))


def _overrides(settings: Any) -> list[Any]:
    listed = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
    return OverridesParser.create().parse_overrides(
        [*listed, *_unresolved(settings.overrides.task)]
    )


def _unresolved(overrides: Any) -> Any:
    return OmegaConf.to_container(overrides)
