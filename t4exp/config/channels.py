"""Completes the mappings by channel, and puts them into the order of the plant's axes."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pydantic import ConfigDict

from t4exp.config.channel_keys import PLAIN_UNITS, SIDES, channel_keys
from t4exp.config.compose import GIVEN, shipped_value
from t4exp.config.files import choices_of
from t4exp.config.overrides import Config, group_of
from t4exp.control.edges import Pairing
from t4exp.errors import InputError, nearest, one_line
from t4exp.plants.base import Plant
from t4exp.settings import Number, Pair, PerInput, Settings, Side, of_channel, unquoted
from t4exp.world.actuator import MAX_LEVELS
from t4exp.world.channels import Channels

# Whatever else was chosen, a channel that one of these leaves out has this value.
_NEUTRAL: Config = {
    **{key: None for key in SIDES if key.startswith(("constraints.", "plant.scales."))},
    **dict.fromkeys(("setpoint", "controller.ceiling", "metrics.scale", "pair.held")),
    **{key: None for key in SIDES if key.endswith(".steps")},
    **dict.fromkeys(("actuator.levels", "safety.amplitude", "uncertainty.fault.kind")),
    **PLAIN_UNITS,
}


class PairKeys(Settings):
    """The keys under `pair`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    input: str | None = None
    output: str | None = None
    held: PerInput[Number | None] = None

    @property
    def is_set(self) -> bool:
        """Whether the user has given any of them."""
        return bool(self.input or self.output) or self.held is not None


def names_of(plant: Plant, side: Side) -> tuple[str, ...]:
    """Return the plant's channels of one kind."""
    return plant.inputs if side is Side.INPUT else plant.outputs


def complete_mappings(config: Config, plant: Plant) -> None:
    """In place. With one channel of its kind, a mapping becomes that channel's value."""
    for key, (node, last) in channel_keys(config).items():
        given = node[last]
        if not isinstance(given, dict):
            continue
        side = SIDES[key]
        names = names_of(plant, side)
        unknown = [str(name) for name in given if name not in names]
        if unknown:
            raise InputError(
                f"{key}.{unknown[0]}: is no {side.value} of the plant;"
                f" choose from {', '.join(names)}{nearest(unknown[0], names)}"
            )
        values = {
            name: given[name] if name in given else _default(config, key, name) for name in names
        }
        is_void = all(value is None for value in values.values())
        node[last] = values[names[0]] if len(names) == 1 or is_void else values


def _default(config: Config, key: str, channel: str) -> Any:
    """Hydra has put the mapping in the place of what stood there, so that is looked up again."""
    group = group_of(key)
    replaces_own = key in config[GIVEN]
    if key in _NEUTRAL and not replaces_own:
        return _NEUTRAL[key]
    if replaces_own or group == "plant" or config[group]["name"] not in choices_of(group):
        raise InputError(f"{key}: has no value for {channel}; name every {SIDES[key].value} in it")
    return shipped_value(key, config[group]["name"])


def narrow_to_levels(actuator: Config, inputs: tuple[str, ...], given: Collection[str]) -> None:
    """In place: an input with levels has the range from its lowest to its highest."""
    if actuator.get("levels") is None:
        return
    bounds: Config = {"amplitude_min": {}, "amplitude_max": {}}
    for name in inputs:
        levels = _of_name(actuator["levels"], name)
        key = (
            f"actuator.levels.{name}" if isinstance(actuator["levels"], dict) else "actuator.levels"
        )
        numbers = _checked_levels(key, levels)
        for (bound, values), extreme in zip(bounds.items(), (min, max), strict=True):
            old = unquoted(_of_name(actuator[bound], name))
            values[name] = extreme(numbers, default=old)
            is_given = f"actuator.{bound}" in given or f"actuator.{bound}.{name}" in given
            if is_given and isinstance(old, int | float) and extreme(old, values[name]) != old:
                raise InputError(f"{key}={one_line(levels)}: passes actuator.{bound}={old:g}")
    for bound, values in bounds.items():
        actuator[bound] = values if len(inputs) > 1 else values[inputs[0]]


def _of_name(value: Any, name: str) -> Any:
    return value[name] if isinstance(value, dict) else value


def _checked_levels(key: str, levels: object) -> list[Any]:
    if levels is None:
        return []
    numbers: list[Any] = list(map(unquoted, levels)) if isinstance(levels, list) else []
    are_numbers = all(type(level) in (int, float) and np.isfinite(level) for level in numbers)
    if not are_numbers or not 2 <= len(set(numbers)) <= MAX_LEVELS:
        raise InputError(
            f"{key}={one_line(levels)}: must list from 2 to {MAX_LEVELS:,} different amplitudes,"
            " as in [0,480]"
        )
    return numbers


def pairing_of(keys: PairKeys, channels: Channels) -> Pairing | None:
    """Return the channels for a controller with one loop, or None if they are not clear."""
    plant = channels.plant
    aimed = [plant.outputs[index] for index in channels.aimed]
    input_name = _chosen("input", keys.input, plant.inputs, "an input")
    output_name = _chosen("output", keys.output, aimed, "an output with a target")
    if input_name is None or output_name is None:
        if keys.is_set:
            key, names = ("input", plant.inputs) if input_name is None else ("output", aimed)
            raise InputError(f"pair.{key}: is missing; choose from {', '.join(names)}")
        return None
    pair = Pair(plant.inputs.index(input_name), plant.outputs.index(output_name))
    held = []
    for index, name in enumerate(plant.inputs):
        amplitude = of_channel(keys.held, index)
        if index == pair.input:
            if amplitude is not None and (
                len(plant.inputs) == 1 or isinstance(keys.held, np.ndarray)
            ):
                raise InputError(f"pair.held: cannot hold {name}, which the controller drives")
            amplitude = 0.0
        elif amplitude is None:
            amplitude = float(channels.actuator.given(channels.holding)[index])
        else:
            channels.actuator.of_pair(Pair(input=index)).require(f"pair.held.{name}", amplitude)
        held.append(amplitude)
    return Pairing(pair, tuple(held))


def _chosen(key: str, given: str | None, names: Collection[str], kind: str) -> str | None:
    if given is None:
        return next(iter(names)) if len(names) == 1 else None
    if given not in names:
        raise InputError(f"pair.{key}={given}: must be {kind}: {', '.join(names)}")
    return given
