"""Compose configurations with Hydra, as plain dictionaries."""

import copy
import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from t4exp.config.files import CONF_DIR, GROUPS, expand, flatten
from t4exp.errors import InputError, missing_extra, one_line

Config = dict[str, Any]
HYDRA_VERSION = "1.3"


def compose(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    with hydra_errors(overrides):
        composed = _load(tuple(expand(overrides)), tuple(config_dirs))
        return resolve(composed, composed.hydra.runtime.choices)


def default_config() -> Config:
    return copy.deepcopy(_composed_once((), ()))


def resolve(composed: DictConfig, choices: Mapping[str, Any]) -> Config:
    """Fill in the interpolations, and name each group after its choice."""
    keys = [str(key) for key in composed if key != "hydra"]
    config: Any = OmegaConf.to_container(
        OmegaConf.masked_copy(composed, keys), resolve=True, throw_on_missing=True
    )
    for group in GROUPS:
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group}: is missing; choose one of {', '.join(_choices(group))}")
        config[group] = {"name": choices.get(group) or "custom"} | config[group]
    return dict(config)


def derive(config: Config, overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    """A changed copy. A group that is already chosen keeps what the user changed in it."""
    config = copy.deepcopy(config)
    with hydra_errors(overrides):
        for text in sorted(overrides, key=lambda text: text.partition("=")[0] not in GROUPS):
            key, _, value = text.partition("=")
            if key not in GROUPS:
                override = OverridesParser.create().parse_overrides(expand([text]))[0]
                adding = override.is_add() or override.is_force_add()
                assign(config, override.key_or_group, override.value(), adding)
            elif value != config[key]["name"]:
                chosen = copy.deepcopy(_composed_once(tuple(expand([text])), tuple(config_dirs)))
                config[key] = chosen[key]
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
        raise InputError(f"{group}={choice}: must be one of {', '.join(error.options)}") from error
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


def _choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF_DIR / group).glob("*.yaml"))


@lru_cache
def _composed_once(overrides: tuple[str, ...], config_dirs: tuple[str, ...]) -> Config:
    """A study chooses the same groups for many cases, and Hydra takes 0.2 s each time."""
    return compose(overrides, config_dirs)


def _load(overrides: tuple[str, ...], config_dirs: tuple[str, ...]) -> DictConfig:
    # Hydra's public compose() works through a global, which the caller's own app may be using.
    version.setbase(HYDRA_VERSION)
    search_path = create_config_search_path(str(CONF_DIR))
    for folder in config_dirs:
        search_path.append("command-line", f"file://{folder}")
    loader = ConfigLoaderImpl(search_path)
    return loader.load_configuration("config", list(overrides), RunMode.RUN, from_shell=False)
