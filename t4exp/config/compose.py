"""Compose configurations with Hydra, as plain dictionaries."""

import copy
import difflib
import re
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from t4exp.config.channel_keys import PLAIN_UNITS
from t4exp.config.files import CONF_DIR, FILE_CHOICE, GROUPS, choices_of, expand
from t4exp.config.overrides import (
    NAME_KEYS,
    Config,
    bare_key_of,
    ceiling_of_controller,
    flatten,
    group_of,
    key_of,
    last_part_of,
    literal,
    parse,
    value_of,
)
from t4exp.config.yaml_files import read_yaml
from t4exp.errors import InputError, missing_extra, nearest, one_line

HYDRA_VERSION = "1.3"
# Until a config is scaled to its plant, this key lists the keys and groups that the user has set.
GIVEN = "_given_"
_REFERENCE = re.compile(rf"\$\{{(?:{'|'.join(GROUPS)})?\.[\w.]*?(\w+)\}}")
_STAND_IN = 1e-3  # for a key that waits for another's number, while that is found
_COMPOSING = threading.RLock()


def compose(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    """Return the configuration that these overrides give. `config_dirs` hold more choices."""
    with hydra_errors(overrides):
        expanded = expand(overrides)
        if config_dirs:  # Their files may have changed since the last call.
            return _composed_by_hydra(expanded, config_dirs)
        return _composed_from_choices(expanded) or _composed_by_hydra(expanded, config_dirs)


def _composed_by_hydra(overrides: Sequence[str], config_dirs: Sequence[str]) -> Config:
    composed = load(overrides, config_dirs)
    with hydra_resolver(composed):
        return resolve(composed, composed.hydra)


def _composed_from_choices(overrides: Sequence[str]) -> Config | None:
    """Hydra takes 0.2 s, so it composes each set of choices once, and plain values are set here.

    The result is None for whatever is not plain, or is wrong, which is left to Hydra.
    """
    choices = tuple(text for text in overrides if key_of(text) in GROUPS)
    if "${" in str(overrides) or "???" in str(overrides):
        return None
    composed = _loaded_if_keys_stand_alone(choices)
    if composed is None:
        return None
    config = _resolved(composed, composed.hydra)
    parsed = parse(overrides)
    for override in parsed:
        key = override.key_or_group
        if key in GROUPS and key_of(str(override.input_line)) == key:
            continue
        is_plain = not (override.is_sweep_override() or override.is_delete() or override.is_add())
        if not is_plain or override.package or isinstance(override.value(), dict):
            return None
        if key in GROUPS or key.endswith(".name") or isinstance(_value_at(config, key), dict):
            return None
        try:
            assign(config, key, override.value(), override.is_force_add())
        except InputError:
            return None
    typed = [key for override in parsed for key in _keys_set_by(override)]
    config[GIVEN] = typed + config[GIVEN][len(choices) :]
    return config


def _value_at(config: Config, key: str) -> object:
    node: object = config
    for part in key.split("."):
        node = node.get(part) if isinstance(node, dict) else None
    return node


@lru_cache
def _loaded_if_keys_stand_alone(choices: tuple[str, ...]) -> DictConfig | None:
    """The choice that stands for a file is named after its content, so no edit is missed."""
    composed = load(choices)
    if re.search(r"\$\{(?!oc\.env:)|\?\?\?", str(_own_keys(composed))):
        return None
    return composed


def load(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> DictConfig:
    """Return Hydra's own composition, with its settings and with no interpolation filled in."""
    overrides = list(overrides)
    if config_dirs:
        search_path = [f"file://{folder}" for folder in config_dirs]
        overrides.append(f"hydra.searchpath={literal(search_path)}")
    with _COMPOSING:  # Hydra works through a global, which the caller's own app may be using.
        callers = GlobalHydra.instance().hydra
        GlobalHydra.instance().clear()
        try:
            with hydra.initialize_config_dir(str(CONF_DIR), "t4exp", HYDRA_VERSION):
                return hydra.compose("config", overrides, return_hydra_config=True)
        finally:
            GlobalHydra.instance().hydra = callers


@contextmanager
def hydra_resolver(composed: DictConfig) -> Iterator[None]:
    """Let ${hydra:...} work before Hydra has started a job."""
    holder = HydraConfig.instance()
    before = holder.cfg
    try:
        if "${hydra:" in str(composed):
            early = copy.deepcopy(composed)
            early.hydra.runtime.output_dir = early.hydra.runtime.cwd
            holder.set_config(early)
        yield
    finally:
        holder.cfg = before


def user_folders(settings: DictConfig) -> list[str]:
    """Return the folders of --config-dir, from Hydra's settings."""
    return [
        source.path
        for source in settings.runtime.config_sources
        if source.schema == "file" and Path(source.path) != CONF_DIR
    ]


def default_config() -> Config:
    """Return the configuration of a run with no overrides."""
    return copy.deepcopy(_composed_once((), ()))


def shipped_value(key: str, choice: str) -> object:
    """Return what a shipped choice of the key's group gives the key."""
    return _value_at(_composed_once((f"{group_of(key)}={choice}",), ()), key)


def resolve(composed: DictConfig, settings: DictConfig) -> Config:
    """Fill in the interpolations, name each group after its choice, and list what was given."""
    put_in_numbers(composed, settings)
    return _resolved(composed, settings)


def referred_names(*nodes: object) -> list[str]:
    """Return the last part of each key of a group that these nodes interpolate."""
    return _REFERENCE.findall(str(nodes))


def put_in_numbers(composed: DictConfig, settings: DictConfig) -> None:
    """Let ${controller.kp} mean the number that the run will use, and not the formula behind it."""
    from t4exp.config.build import scaled  # It composes too.
    from t4exp.config.scaling import PRESETS, formula_in

    own = flatten(_own_keys(composed))
    names = referred_names(own, settings.run, settings.sweep)
    if not names:
        return
    draft = copy.deepcopy(composed)
    waiting = [key for key in own if referred_names(own[key])]
    for key in waiting:
        value = OmegaConf.select(draft, key, throw_on_resolution_failure=False)
        if value is None or formula_in(value):
            OmegaConf.update(draft, key, _STAND_IN)
    with suppress(InputError):  # The job's own check will explain it.
        config = _resolved(draft, settings)
        spent_presets: Config = {key: [] for key in own if key.endswith(PRESETS)}
        for key, number in (spent_presets | flatten(scaled(config))).items():
            is_referred = not set(key.split(".")[1:]).isdisjoint(names)
            is_set = key in config[GIVEN] or any(key.startswith(f"{one}.") for one in waiting)
            if is_referred and not is_set and number != own.get(key):
                OmegaConf.update(composed, key, number, force_add=True)


def _resolved(composed: DictConfig, settings: DictConfig) -> Config:
    config = _own_keys(composed, resolve=True, throw_on_missing=True)
    for group in GROUPS:
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group}: is missing; choose one of {', '.join(choices_of(group))}")
        choice = settings.runtime.choices.get(group) or "custom"
        config[group] = {"name": choice} | config[group]
    _respell_names(config, settings)

    # A key of the user's own that another refers to is a variable, and no setting.
    text = f"{composed}{settings.run}{settings.sweep}"
    config[GIVEN] = []
    for key in _given_keys(settings):
        is_variable = "." not in key and key not in GROUPS and "${" + key in text
        if not is_variable:
            config[GIVEN].append(key)
    return config


def _own_keys(composed: DictConfig, **options: Any) -> Config:
    """All but Hydra's settings, as plain dictionaries."""
    config = {}
    for key, value in composed.items_ex(resolve=options.get("resolve", False)):
        if key != "hydra":
            is_node = OmegaConf.is_config(value)
            config[str(key)] = OmegaConf.to_container(value, **options) if is_node else value
    return config


def typed_overrides(overrides: ListConfig) -> list[str]:
    """Return one of Hydra's lists of overrides, with no interpolation filled in."""
    return cast(list[str], OmegaConf.to_container(overrides))


def _given_keys(settings: DictConfig) -> list[str]:
    """The keys that were typed, and those in the user's own files."""
    given: list[str] = []
    folders = user_folders(settings)
    for override in parse(typed_overrides(settings.overrides.task)):
        given += _keys_set_by(override)
    for group in GROUPS:
        choice = str(settings.runtime.choices.get(group))
        stored = ConfigStore.instance().repo.get(group, {}).get(f"{choice}.yaml")
        if FILE_CHOICE in choice and stored:
            values = flatten({group: OmegaConf.to_container(stored.node)})
            given += [
                key for key, value in values.items() if (key, value) not in PLAIN_UNITS.items()
            ]
        given += _in_folders(folders, group, choice)
    return given


def _in_folders(folders: Sequence[str], group: str, choice: str) -> Config:
    """The values of a group's choice by dotted key, if its file is in one of the folders."""
    values: Config = {}
    for folder in folders:
        path = Path(folder, group, f"{choice}.yaml")
        if path.is_file():
            content = read_yaml(path, group)
            values |= flatten(content if group in content else {group: content})
    return values


def _respell_names(config: Config, settings: DictConfig) -> None:
    """Hydra reads the files of a --config-dir itself, and takes a name such as 1.10 as a number."""
    for key in NAME_KEYS:
        is_typed = key in map(bare_key_of, typed_overrides(settings.overrides.task))
        if isinstance(_value_at(config, key), int | float) and not is_typed:
            choice = str(settings.runtime.choices.get(group_of(key)))
            spelled = _in_folders(user_folders(settings), group_of(key), choice).get(key)
            if spelled and "${" not in spelled:
                assign(config, key, spelled)


def _keys_set_by(override: Override) -> list[str]:
    value = None if override.is_sweep_override() else override.value()
    return list(flatten({override.key_or_group: value or None}))


def derive(config: Config, overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Config:
    """Return a changed copy. A group that is already chosen keeps what the user changed in it."""
    config = copy.deepcopy(config)
    if GIVEN not in config:  # It has been scaled, and none of its values may be scaled again.
        config[GIVEN] = list(flatten(config))
    with hydra_errors(overrides):
        for text in overrides:
            if key_of(text) in GROUPS:
                _choose(config, text, config_dirs)
        for text in overrides:
            if key_of(text) not in GROUPS:
                _set_key(config, text)
    return config


def _choose(config: Config, text: str, config_dirs: Sequence[str]) -> None:
    group = key_of(text)
    if value_of(text) == config[group]["name"]:
        return
    chosen = copy.deepcopy(_composed_once(tuple(expand([text])), tuple(config_dirs)))
    if group == "controller" and config["constraints"]["ceiling"] is None:
        config["constraints"]["ceiling"] = ceiling_of_controller(config)  # It binds the next too.
    config[group] = chosen[group]
    in_other_groups = [key for key in config[GIVEN] if not key.startswith(f"{group}.")]
    config[GIVEN] = in_other_groups + chosen[GIVEN]
    config["code_dirs"] = config["code_dirs"] + chosen["code_dirs"]


def _set_key(config: Config, text: str) -> None:
    override = parse(expand([text]))[0]
    adding = override.is_add() or override.is_force_add()
    assign(config, override.key_or_group, override.value(), adding)
    config[GIVEN] = [key for key in config[GIVEN] if key != override.key_or_group]
    config[GIVEN] += _keys_set_by(override)


def assign(config: Config, key: str, value: object, adding: bool = False) -> None:
    """Set a dotted key in place. Unless `adding`, it must be there already."""
    parents, _, last = key.rpartition(".")
    node = _value_at(config, parents) if parents else config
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
        options = [name for name in error.options if FILE_CHOICE not in name]
        hint = nearest(choice, options)
        raise InputError(f"{group}={choice}: must be one of {', '.join(options)}{hint}") from error
    except OverrideParseException as error:
        reason = error.message.splitlines()[0]
        raise InputError(f"{error.override}: not a valid key=value ({reason})") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error, overrides) from error


def _explain(error: Exception, overrides: Sequence[str]) -> InputError:
    report = str(error)
    unknown = re.match(r"Could not override '([^']+)'", report)
    if unknown:
        key = unknown[1]
        argument = next((text for text in overrides if text.startswith(f"{key}=")), key)
        choices = [text for text in overrides if key_of(text) in GROUPS and "," not in text]
        return _unknown_key(argument, flatten(compose(choices)))
    ambiguous = re.match(r"Ambiguous value for argument '(.*)'", report)
    if ambiguous:
        key, _, value = ambiguous[1].replace("'", "").partition("=")
        message = f"{key}={value}: several values need -m, which sweeps over them"
        if key in NAME_KEYS:
            message += f"""; to give one name, quote it as '{key}="{value}"'"""
        return InputError(message)
    cause, *_ = re.split(r"\n    (?:reference|object)_type", report)
    return InputError(one_line(cause))


def _unknown_key(argument: str, known: Collection[str]) -> InputError:
    key = key_of(argument)
    same_ending = [name for name in known if name.endswith(f".{last_part_of(key)}")]
    matches = difflib.get_close_matches(key, same_ending or [*known, *GROUPS], n=1, cutoff=0.5)
    if matches:
        return InputError(f"{argument}: no such key; did you mean {matches[0]}?")
    return InputError(f"{argument}: no such key; --cfg job lists the keys")


@lru_cache
def _composed_once(overrides: tuple[str, ...], config_dirs: tuple[str, ...]) -> Config:
    """A study chooses the same groups for many cases, and Hydra takes 0.2 s each time."""
    return compose(overrides, config_dirs)
