"""Carries the shipped settings, which are the paper's, to any plant. The user's own are kept.

Each setting states its Unit where it is declared. This module finds the scale of each unit, as this
plant's over the thyroid's, and multiplies the shipped values by those.
"""

import copy
import importlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel

from t4exp.analysis.first_gains import Gains
from t4exp.config.compose import GIVEN, assign
from t4exp.config.files import GROUPS
from t4exp.config.former import FORMER_TARGETS
from t4exp.config.overrides import Config, flatten, group_of
from t4exp.plants.base import Plant
from t4exp.settings import Elsewhere, Unit
from t4exp.world.response import Response

Scales = dict[str, float]  # by the names that Unit takes

# The paper's plant and actuator, against which another's are measured.
_PAPER_SPAN = 45.0  # of the output, in a.u.
_PAPER_AMPLITUDE_MAX = 0.1
_PAPER_LEAST_MOVE = 0.03  # of its controllers' limits on one change of amplitude
_PAPER_HOLDING = 0.02  # the amplitude that holds its default target
_PAPER_WINDOW_S = 7200.0
_PAPER_DELAY_SPAN_S = 19500.0
_PAPER_GAINS = Gains(kp=3.3e-3, ki=4.6e-6, kd=1.2e-5)
_PAPER_DISTURBANCE_GAIN = 100.0  # of its output, for each unit of disturbance
_PAPER_LEVEL_SPREAD = 0.07  # the standard deviation that drawn parameters cause, over the span
_PAPER_PARAMETER_SPREAD = 0.08

WORLDS = ("uncertainty", "assumed")


def scales_of_units(plant: Plant) -> Scales:
    """Return the scales of the paper's plant in a lab's units."""
    scales = dict.fromkeys(("level", "disturbance"), plant.output_scale)
    scales |= dict.fromkeys(("amplitude", "holding", "move"), plant.input_scale)
    return scales | dict.fromkeys(Gains._fields, plant.input_scale / plant.output_scale)


def scales_of_response(response: Response) -> Scales:
    """Return the scales of a plant with this response, but for those of the gains."""
    actuator = response.simulator.actuator
    level = response.span / _PAPER_SPAN
    window = actuator.window_s / _PAPER_WINDOW_S
    return {
        "level": level,
        "disturbance": level * _PAPER_DISTURBANCE_GAIN,
        "amplitude": actuator.amplitude_max / _PAPER_AMPLITUDE_MAX,
        "holding": max(response.operating.amplitude, response.amplitudes[1]) / _PAPER_HOLDING,
        "move": actuator.amplitude_max / _PAPER_LEAST_MOVE,  # Nothing is known of harm from moves.
        "window": window,
        "timing": min(window, 1.0),
        "haste": min(1.0, _PAPER_DELAY_SPAN_S / response.traits.delay_span_s),
    }


def scales_of_gains(gains: Gains) -> Scales:
    """Return the scales of these gains."""
    return {name: gain / getattr(_PAPER_GAINS, name) for name, gain in gains._asdict().items()}


def in_scales(config: Config, scales: Scales, is_elsewhere: bool = False) -> Config:
    """Return a copy in which each setting is scaled whose unit has one of these scales."""
    shipped = flatten(config)
    values = {}
    for group in filter(lambda group: is_ours(config[group]), GROUPS):
        for key, marks in _marks(_class_of(config[group]), config[group], f"{group}."):
            if not shipped.get(key) or key in config[GIVEN]:
                continue
            for mark in marks:
                if isinstance(mark, Elsewhere) and is_elsewhere:
                    values[key] = mark.value
                elif isinstance(mark, Unit) and scales.keys() & mark.powers.keys():
                    powers = mark.powers.items()
                    factor = math.prod(scales.get(name, 1.0) ** power for name, power in powers)
                    values[key] = (factor * np.asarray(shipped[key])).tolist()
    return with_defaults(config, values)


def with_defaults(config: Config, values: Mapping[str, Any]) -> Config:
    """Return a copy with these values, for the dotted keys that it has and the user left unset."""
    changed = copy.deepcopy(config)
    shipped = flatten(config)
    for key, value in values.items():
        # A user's own class may have a key of the same name, which means something else.
        is_open = key in shipped and key not in config[GIVEN] and is_ours(config[group_of(key)])
        if is_open and shipped[key] and value != shipped[key]:
            assign(changed, key, _rounded(value))
    return changed


def is_ours(node: object) -> bool:
    """Return whether a group's node builds one of t4exp's own classes."""
    return isinstance(node, dict) and str(node.get("_target_")).startswith("t4exp.")


def with_certain_values(config: Config, plant: Plant) -> Config:
    """Return a copy in which the values outside plant.uncertain do not vary."""
    keys = [f"parameters.{name}" for name in plant.nominal if name not in plant.varied]
    if plant.delay_parameter not in plant.varied:
        keys.append("delay.spread")
    return with_defaults(config, {f"{world}.{key}": 0.0 for world in WORLDS for key in keys})


def with_own_parameters(config: Config, response: Response) -> Config:
    """Return a copy with spreads of this plant's values in place of the thyroid's."""
    changed = copy.deepcopy(config)
    for world in WORLDS:
        listed = config[world].get("parameters") or {}
        spreads = {
            name: width
            for name, width in listed.items()
            if f"{world}.parameters.{name}" in config[GIVEN]
        }
        has_shipped_spreads = any(width for name, width in listed.items() if name not in spreads)
        if has_shipped_spreads:
            spreads = dict.fromkeys(response.sensitivities, _like_spread(response)) | spreads
        changed[world]["parameters"] = spreads
    return changed


def _like_spread(response: Response) -> float:
    """One half-width for all values, which moves the level about as much as the thyroid's do."""
    effects = [effect.on_level for effect in response.sensitivities.values()]
    sd_per_width = math.hypot(*effects) / math.sqrt(3)  # of uniform draws
    if sd_per_width == 0:
        return _PAPER_PARAMETER_SPREAD
    width = _PAPER_LEVEL_SPREAD * response.span / sd_per_width
    return _rounded(min(_PAPER_PARAMETER_SPREAD, width))


def _class_of(node: Config) -> object:
    """None for a `_target_` that is wrong, which is explained when it is built."""
    target: str = node["_target_"]
    with suppress(ImportError, ValueError):
        return _located(FORMER_TARGETS.get(target, target))
    return None


def _located(target: str) -> object:
    module, _, name = target.rpartition(".")
    return getattr(importlib.import_module(module), name, None)


def _marks(
    kind: object, node: Config, prefix: str, inherited: Sequence[object] = ()
) -> Iterator[tuple[str, Sequence[object]]]:
    """Each dotted key with its annotations. Those of a part hold for all that is in it."""
    fields = kind.model_fields if isinstance(kind, type) and issubclass(kind, BaseModel) else {}
    for name, declared in fields.items():
        marks = [*inherited, *declared.metadata]
        if isinstance(node.get(name), dict):
            for inner in get_args(declared.annotation) or [declared.annotation]:
                yield from _marks(inner, node[name], f"{prefix}{name}.", marks)
        else:
            yield prefix + name, marks


def _rounded(value: Any) -> Any:
    """To five digits, so that config.yaml is easy to read."""
    return float(f"{value:.5g}") if isinstance(value, float) else value
