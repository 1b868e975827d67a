"""Turns the defaults in conf/ into numbers that suit the plant.

A default that depends on the plant is a formula, such as `scales.output_span / 56.25`. A plant may
replace any default by a preset of its own. A key that the user has set is kept.
"""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial
from typing import Any

from t4exp.config.channel_keys import SIDES, channel_keys
from t4exp.config.files import choices_of
from t4exp.config.overrides import Config, last_part_of, lay_over
from t4exp.errors import InputError, nearest
from t4exp.plants.base import Plant
from t4exp.plants.equations.formulas import parse_formula
from t4exp.plants.equations.terms import Term, evaluate, symbols_in
from t4exp.plants.scales import QUANTITIES
from t4exp.settings import Pair, Side, of_channel
from t4exp.world.channels import Channels, Loop

Symbols = dict[str, Callable[[], float]]  # A value may be slow to find, so it is asked for late.

WORLDS = ("uncertainty", "assumed")
PRESETS = "_presets_"  # lists the plant's presets that a node takes, each over those before it
_OTHERS = "_others_"  # the spread of each parameter that may vary and has none of its own
SCALED_GROUPS = (*WORLDS, "protocol", "controller", "study")
_SYMBOL = re.compile(r"\b(units|actuator|scales|first_pid)\.(?=[a-z])")
_parsed = lru_cache(maxsize=1024)(parse_formula)


def unit_symbols(plant: Plant, pair: Pair = Pair()) -> Symbols:  # noqa: B008
    """Return the lab's units for one of the model's. A gain is an input for each unit of output."""
    input_scale = of_channel(plant.input_scale, pair.input)
    output_scale = of_channel(plant.output_scale, pair.output)
    return {
        "units.input": lambda: input_scale,
        "units.output": lambda: output_scale,
        "units.gain": lambda: input_scale / output_scale,
    }


def loop_symbols(loop: Loop) -> Symbols:
    """Return the units and the scales that formulas may name."""
    names = (*QUANTITIES, "parameter_sensitivity")
    scales: Symbols = {f"scales.{name}": partial(getattr, loop.scales, name) for name in names}
    levels: Symbols = {"actuator.has_levels": lambda: float(loop.actuator.has_levels)}
    return unit_symbols(loop.plant) | scales | levels


def evaluate_by_channel(config: Config, symbols: Mapping[Side, Mapping[str, Symbols]]) -> None:
    """In place: a formula under a key of one channel takes each one's own symbols, by its name."""
    for key, (node, last) in channel_keys(config).items():
        of_channels = symbols.get(SIDES[key], {})
        value = node[last]
        if not of_channels or not _SYMBOL.search(str(value)):
            continue
        values = {
            name: evaluated(value[name] if isinstance(value, dict) else value, own)
            for name, own in of_channels.items()
        }
        node[last] = values if len(values) > 1 else values.popitem()[1]


def pid_symbols(settings: Mapping[str, float]) -> Symbols:
    """Return a PID's settings as formulas name them."""
    return {f"first_pid.{last_part_of(key)}": partial(float, x) for key, x in settings.items()}


def evaluate_groups(config: Config, channels: Channels) -> None:
    """In place: the formulas of the worlds, controller and study become numbers.

    One that all channels share is the least that any output with a target asks for.
    """
    plant = channels.plant
    of_inputs = dict(zip(plant.inputs, map(loop_symbols, channels.of_inputs), strict=True))
    of_outputs = dict(zip(plant.outputs, map(loop_symbols, channels.of_outputs), strict=True))
    groups = {group: config[group] for group in SCALED_GROUPS}
    evaluate_by_channel(groups, {Side.INPUT: of_inputs, Side.OUTPUT: of_outputs})
    aimed = [of_outputs[plant.outputs[index]] for index in channels.aimed]
    for group, node in groups.items():
        config[group] = _least([evaluated(node, symbols) for symbols in aimed])


def _least(nodes: list[Any]) -> Any:
    first, *others = nodes
    if not others:
        return first
    if isinstance(first, dict):
        return {key: _least([node[key] for node in nodes]) for key in first}
    return min(nodes) if isinstance(first, float) else first


def evaluated(node: Any, symbols: Symbols, digits: int = 5) -> Any:
    """Return a copy with the value of each formula of these symbols, rounded to be easy to read."""
    if isinstance(node, dict):
        return {key: evaluated(item, symbols, digits) for key, item in node.items()}
    if isinstance(node, list):  # Durations in a list must stay whole numbers of windows.
        return [evaluated(item, symbols, digits=15) for item in node]
    formula = formula_in(node)
    if formula is None:
        return node
    names = {name: name.replace("__", ".") for name in symbols_in([formula])}
    if not symbols.keys() >= set(names.values()):
        return node
    (value,) = evaluate([formula], {name: symbols[dotted]() for name, dotted in names.items()})
    return float(f"{value:.{digits}g}")


def formula_in(value: object) -> Term | None:
    """Return the formula that a value spells, or None for any other text or value."""
    if not isinstance(value, str) or not _SYMBOL.search(value):
        return None
    try:
        return _parsed(_SYMBOL.sub(r"\1__", value))
    except InputError:
        return None


def with_presets(config: Config, plant: Plant, given: Collection[str]) -> Config:
    """Return a copy in which the plant's presets replace the defaults, but for the given keys."""
    config = copy.deepcopy(config)
    presets = _checked_presets(config)
    for group in SCALED_GROUPS:
        _take_presets(config[group], presets, given, f"{group}.")
    for world in WORLDS:
        listed = config[world].get("parameters")
        if isinstance(listed, dict) and _OTHERS in listed:
            config[world]["parameters"] = _spreads(listed, plant, given, f"{world}.parameters.")
    return config


def _checked_presets(config: Config) -> Config:
    """One that nothing would take is refused."""
    presets = config["plant"].get("presets") or {}
    known = [*choices_of("controller"), "parameters", "sensitivity"]
    if not isinstance(presets, dict) or not all(isinstance(x, dict) for x in presets.values()):
        raise InputError("plant.presets: each must hold keys and their values")
    unknown = [str(name) for name in presets if name not in known]
    if unknown:
        hint = nearest(unknown[0], known)
        raise InputError(f"plant.presets.{unknown[0]}: must be one of {', '.join(known)}{hint}")
    return presets


def _take_presets(node: Config, presets: Config, given: Collection[str], prefix: str) -> None:
    for key, item in node.items():
        if isinstance(item, dict):
            _take_presets(item, presets, given, f"{prefix}{key}.")
    for name in node.pop(PRESETS, []):
        lay_over(node, presets.get(name, {}), given, prefix)


def _spreads(listed: Config, plant: Plant, given: Collection[str], prefix: str) -> Config:
    """A world's `parameters` by name. By default, only those that may vary do."""
    spreads = dict.fromkeys(plant.varied, listed[_OTHERS])
    for name, spread in listed.items():
        is_certain = name in plant.nominal and name not in plant.varied
        if name != _OTHERS and (prefix + name in given or not is_certain):
            spreads[name] = spread
    return spreads
