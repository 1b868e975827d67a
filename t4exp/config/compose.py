"""Compose configurations with Hydra, as plain dictionaries."""

import copy
import difflib
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from t4exp.config.files import CONF_DIR, FILE_CHOICE, GROUPS, choices_of, expand, flatten, literal
from t4exp.config.yaml_files import read_yaml
from t4exp.errors import InputError, missing_extra, nearest, one_line

Config = dict[str, Any]
HYDRA_VERSION = "1.3"
# Until a config is scaled to its plant, this key lists the keys and groups that the user has set.
GIVEN = "_given_"
_COMPOSING = threading.RLock()


def compose(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    with hydra_errors(overrides):
        composed = load(expand(overrides), config_dirs)
        with hydra_resolver(composed):
            return resolve(composed, composed.hydra)


def load(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> DictConfig:
    folders = [f"hydra.searchpath={literal([f'file://{x}' for x in config_dirs])}"] * bool(
        config_dirs
    )
    with _COMPOSING:  # Hydra works through a global, which the caller's own app may be using.
        callers = GlobalHydra.instance().hydra
        GlobalHydra.instance().clear()
        try:
            with hydra.initialize_config_dir(str(CONF_DIR), "t4exp", HYDRA_VERSION):
                return hydra.compose("config", [*overrides, *folders], return_hydra_config=True)
        finally:
            GlobalHydra.instance().hydra = callers


@contextmanager
def hydra_resolver(composed: DictConfig) -> Iterator[None]:
    """Let ${hydra:...} work before Hydra has started a job."""
    holder, before = HydraConfig.instance(), HydraConfig.instance().cfg
    try:
        if "${hydra:" in str(composed):
            early = copy.deepcopy(composed)
            early.hydra.runtime.output_dir = early.hydra.runtime.cwd
            holder.set_config(early)
        yield
    finally:
        holder.cfg = before


def user_folders(settings: Any) -> list[str]:
    """Those of --config-dir."""
    sources = settings.runtime.config_sources
    return [s.path for s in sources if s.schema == "file" and Path(s.path) != CONF_DIR]


def default_config() -> Config:
    return copy.deepcopy(_composed_once((), ()))


def resolve(composed: DictConfig, settings: Any) -> Config:
    """Fill in the interpolations, and name each group after its choice."""
    keys = [str(key) for key in composed if key != "hydra"]
    config: Any = OmegaConf.to_container(
        OmegaConf.masked_copy(composed, keys), resolve=True, throw_on_missing=True
    )
    for group in GROUPS:
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group}: is missing; choose one of {', '.join(choices_of(group))}")
        config[group] = {"name": settings.runtime.choices.get(group) or "custom"} | config[group]
    # A key that another one refers to is read, even if nothing else knows it.
    text = f"{composed}{settings.run}{settings.sweep}"
    given = [
        key
        for key in _given_keys(settings)
        if "." in key or key in GROUPS or f"${{{key}" not in text
    ]
    return dict(config) | {GIVEN: given}


def _given_keys(settings: Any) -> list[str]:
    given: list[str] = []
    typed: Any = OmegaConf.to_container(settings.overrides.task)
    for override in OverridesParser.create().parse_overrides(typed):
        value = None if override.is_sweep_override() else override.value()
        given += flatten({override.key_or_group: value or None})
    for group in GROUPS:
        choice = str(settings.runtime.choices.get(group))
        if FILE_CHOICE in choice and f"{choice}.yaml" in _stored(group):
            node: Any = OmegaConf.to_container(_stored(group)[f"{choice}.yaml"].node)
            given += flatten({group: node})
        for path in (Path(folder, group, f"{choice}.yaml") for folder in user_folders(settings)):
            if path.is_file():
                content = read_yaml(path, group)
                given += flatten(content if group in content else {group: content})
    return given


def _stored(group: str) -> Any:
    return ConfigStore.instance().repo.get(group, {})


def derive(config: Config, overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    """A changed copy. A group that is already chosen keeps what the user changed in it."""
    config = copy.deepcopy(config)
    given = config.setdefault(GIVEN, list(flatten(config)))
    with hydra_errors(overrides):
        for text in sorted(overrides, key=lambda text: text.partition("=")[0] not in GROUPS):
            key, _, value = text.partition("=")
            if key not in GROUPS:
                override = OverridesParser.create().parse_overrides(expand([text]))[0]
                adding = override.is_add() or override.is_force_add()
                assign(config, override.key_or_group, override.value(), adding)
                given += flatten({override.key_or_group: override.value() or None})
            elif value != config[key]["name"]:
                chosen = copy.deepcopy(_composed_once(tuple(expand([text])), tuple(config_dirs)))
                config[key] = chosen[key]
                given[:] = [*(x for x in given if not x.startswith(f"{key}.")), *chosen[GIVEN]]
                config["code_dirs"] = config["code_dirs"] + chosen["code_dirs"]
    return config


def assign(config: Config, key: str, value: Any, adding: bool = False) -> None:
    *parents, last = key.split(".")
    node: Any = config
    for parent in parents:
        node = node.get(parent) if isinstance(node, dict) else None
    if not isinstance(node, dict) or not (adding or last in node):
        raise _unknown_key(f"{key}={value}", flatten(config))
    node[last] = value


@contextmanager
def hydra_errors(overrides: Sequence[str]) -> Iterator[None]:
    """Turn Hydra's reports into one line that names the key."""
    try:
        yield
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        if choice.startswith("submitit"):
            raise InputError(missing_extra(f"{group}={choice}", "slurm")) from error
        if not error.options:
            raise InputError(str(error).splitlines()[0]) from error
        raise InputError(
            f"{group}={choice}: must be one of"
            f" {', '.join(error.options)}{nearest(choice, error.options)}"
        ) from error
    except OverrideParseException as error:
        reason = error.message.splitlines()[0]
        raise InputError(f"{error.override}: not a valid key=value ({reason})") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error, overrides) from error


def _explain(error: Exception, overrides: Sequence[str]) -> InputError:
    text = str(error)
    if unknown := re.match(r"Could not override '([^']+)'", text):
        argument = next((o for o in overrides if o.startswith(f"{unknown[1]}=")), unknown[1])
        groups = [o for o in overrides if o.partition("=")[0] in GROUPS and "," not in o]
        return _unknown_key(argument, flatten(compose(groups)))
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
        return InputError(f"{ambiguous[1]}: several values need -m, which sweeps over them")
    return InputError(one_line(text.split("\n    reference_type")[0].split("\n    object_type")[0]))


def _unknown_key(argument: str, known: Mapping[str, Any]) -> InputError:
    key = argument.partition("=")[0]
    near = [name for name in known if name.endswith("." + key.rpartition(".")[2])]
    near = difflib.get_close_matches(key, near or [*known, *GROUPS], n=1, cutoff=0.5)
    advice = f"did you mean {near[0]}?" if near else "--cfg job lists the keys"
    return InputError(f"{argument}: no such key; {advice}")


@lru_cache
def _composed_once(overrides: tuple[str, ...], config_dirs: tuple[str, ...]) -> Config:
    """A study chooses the same groups for many cases, and Hydra takes 0.2 s each time."""
    return compose(overrides, config_dirs)
