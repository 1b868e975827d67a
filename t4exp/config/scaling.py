"""Carries the shipped settings, which are the paper's, to any plant. The user's own are kept."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from t4exp.config.compose import GIVEN, Config, assign
from t4exp.config.files import flatten
from t4exp.plants.base import Plant
from t4exp.world.response import Response

Rules = dict[str, Callable[[Any], Any]]  # for each key, from its shipped value to this plant's

# The paper's plant and actuator, against which another's are measured.
_SPAN, _AMPLITUDE_MAX, _HOLDING, _WINDOW_S, _DELAY_SPAN_S = 45.0, 0.1, 0.02, 7200.0, 19500.0
_GAINS = {"kp": 3.3e-3, "ki": 4.6e-6, "kd": 1.2e-5}
_DISTURBANCE_GAIN = 100.0  # of its output, for each unit of disturbance
_LEVEL_SPREAD = 0.07  # the standard deviation that drawn parameters cause, over the span
_WIDEST_SPREAD = 0.08

_WORLDS = ("uncertainty", "assumed")
_LEVELS = (
    *(
        f"{world}.sensor.{key}"
        for world in _WORLDS
        for key in ("bias", "bias_spread", "noise_sd", "outlier_size")
    ),
    *(
        f"controller.{key}"
        for key in (
            "law.small_error",
            "law.integral_max",
            "risk.sensor_bias",
            "estimator.noise_sd_min",
        )
    ),
)
_DISTURBANCES = tuple(
    f"{world}.disturbance.{key}_max" for world in _WORLDS for key in ("offset", "amplitude")
)
_HOLDINGS = (
    "controller.amplitude",
    "controller.law.first_amplitude_min",
    "study.amplitude",
    "study.probe_amplitudes",
)
_MOVES = ("controller.amplitude_step_max", "controller.law.amplitude_step_max")
_COMMANDS = ("controller.law.command_max", "controller.law.command_step_max")
_LOCK = ("controller.lock.k_lock", "controller.lock.eta_basal")


def _times(factor: float, *keys: str) -> Rules:
    return dict.fromkeys(keys, lambda value: (factor * np.asarray(value)).tolist())


def _set(values: dict[str, Any]) -> Rules:
    return {key: lambda _, value=value: value for key, value in values.items()}  # type: ignore[misc]


def _gain_keys(gain: str) -> list[str]:
    settings = ("min", "max", "step_size", "step_max", "difference_min")
    return [f"controller.{gain}", *(f"controller.adapt.{gain}.{key}" for key in settings)]


def actuator_rules(plant: Plant) -> Rules:
    return _times(plant.input_scale, "actuator.amplitude_max", "actuator.threshold")


def half_activation_rules(plant: Plant, top_level: float) -> Rules:
    """For a plant whose own values are mere examples."""
    return _times(top_level / plant.input_scale, f"plant.parameters.{plant.input_parameter}")


def unit_rules(plant: Plant) -> Rules:
    """For the paper's plant in a lab's units."""
    level, amplitude = plant.output_scale, plant.input_scale
    gains = [key for gain in _GAINS for key in _gain_keys(gain)]
    return (
        _times(level, *_LEVELS, *_DISTURBANCES)
        | _times(amplitude, *_HOLDINGS, *_MOVES, *_COMMANDS)
        | _times(amplitude / level, *gains, *_LOCK)
        | _times(level / amplitude, "controller.law.anti_windup")
        | _times((level / amplitude) ** 2, "controller.cost.effort_weight")
    )


def response_rules(response: Response, target: float, reading_lag_s: float) -> Rules:
    actuator, traits = response.simulator.actuator, response.traits
    level, pace = response.span / _SPAN, actuator.window_s / _WINDOW_S
    reached = np.maximum.accumulate(traits.direction * response.levels)
    row = int(np.clip(np.searchsorted(reached, traits.direction * target), 1, len(reached) - 1))
    holding = float(np.interp(traits.direction * target, reached, response.amplitudes))
    timing = [
        f"{w}.{key}" for w in _WORLDS for key in ("timing.delay_max_s", "timing.jitter_max_s")
    ]
    rules = (
        _times(level, *_LEVELS)
        | _times(level * _DISTURBANCE_GAIN, *_DISTURBANCES)
        | _times(
            pace,
            *(f"{world}.disturbance.period_min" for world in _WORLDS),
            "study.horizon_h",
            "study.last_h",
            *(f"study.{key}" for key in ("windows_min", "read_every_h", "result_delays_h")),
        )
        | _times(min(pace, 1.0), *timing)
        | _times(max(holding, response.amplitudes[1]) / _HOLDING, *_HOLDINGS)
        | _set(
            dict.fromkeys(_MOVES, actuator.amplitude_max)
            | {
                "study.more_changes": [],
                "controller.iterations": 4,
                "controller.excess_weight": 1.0,
            }
        )
        | _times(
            min(1.0, _DELAY_SPAN_S / traits.delay_span_s),
            "controller.estimator.trend_sd_per_h",
        )
        | _times(
            (level * _AMPLITUDE_MAX / actuator.amplitude_max) ** 2, "controller.cost.effort_weight"
        )
    )
    return rules | (_pid_rules(response, row, reading_lag_s) if response.responds else {})


def _pid_rules(response: Response, row: int, reading_lag_s: float) -> Rules:
    """Skogestad's rule for a lag and a dead time, tuned for three times the dead time."""
    actuator, amplitudes, levels = response.simulator.actuator, response.amplitudes, response.levels
    chords = np.abs(levels[row] - levels[[0, row - 1]]) / (
        amplitudes[row] - amplitudes[[0, row - 1]]
    )
    slope = max(float(chords.max()), 0.2 * response.span / actuator.amplitude_max)
    early_s, late_s = response.arrival_s(0.283, row), response.arrival_s(0.632, row)
    lag_s = max(1.5 * (late_s - early_s), actuator.window_s / 2)
    dead_s = max(late_s - lag_s, 0.0) + actuator.window_s / 2 + reading_lag_s
    per_error = lag_s / (slope * 3 * dead_s)  # in amplitude
    per_error_min = 60 * per_error / min(lag_s, 12 * dead_s)
    kp, ki = per_error / actuator.map_slope, per_error_min / actuator.map_slope
    gains = {"kp": kp, "ki": ki, "kd": kp * actuator.window_min / 30}
    rules: Rules = {}
    for name, gain in gains.items():
        rules |= _times(gain / _GAINS[name], *_gain_keys(name))
        # One window's cost always asks for more gain from a plant with a delay.
        rules |= _set({f"controller.{name}": gain, f"controller.adapt.{name}.max": 1.5 * gain})
    # The integral carries the holding amplitude: steps of Ki jolt it, and halving starts a cycle.
    rules |= _set({"controller.adapt.ki.step_max": ki / 100})
    rules |= _set({"controller.adapt.flip_integral_factor": 1.0})
    rules |= _set({"controller.adapt.kp.min": kp / 1.5, "controller.adapt.ki.min": ki / 3})
    command_max = float(actuator.command_for(np.array(actuator.amplitude_max)))
    return rules | _set(
        dict.fromkeys(_COMMANDS, command_max)
        | dict(zip(_LOCK, (per_error, per_error_min * actuator.window_min), strict=True))
        | {"controller.law.anti_windup": 0.15 / (ki * actuator.window_min)}
        | {"controller.law.integral_max": 2 * command_max / (ki / 10)}
    )


def applied(config: Config, rules: Rules) -> Config:
    changed, flat = copy.deepcopy(config), flatten(config)
    # A user's own class may have a key of the same name, which means something else.
    ours = [
        g
        for g, node in config.items()
        if isinstance(node, dict) and str(node.get("_target_")).startswith("t4exp.")
    ]
    for key, rule in rules.items():
        if flat.get(key) and key not in config[GIVEN] and key.partition(".")[0] in ours:
            value = rule(flat[key])
            if value != flat[key]:
                assign(changed, key, _rounded(value))
    return changed


def with_own_parameters(config: Config, response: Callable[[], Response]) -> Config:
    """Replace the spreads of the paper's parameters by ones of this plant's, of a like effect."""
    changed = copy.deepcopy(config)
    for world in _WORLDS:
        listed = config[world].get("parameters") or {}
        own = {
            name: x for name, x in listed.items() if f"{world}.parameters.{name}" in config[GIVEN]
        }
        if any(width for name, width in listed.items() if name not in own):
            effects = response().sensitivities
            sd = math.hypot(*(level for level, _ in effects.values())) / math.sqrt(3)
            width = min(
                _WIDEST_SPREAD, _LEVEL_SPREAD * response().span / (sd or math.inf) or _WIDEST_SPREAD
            )
            own = dict.fromkeys(effects, _rounded(width)) | own
        changed[world]["parameters"] = own
    return changed


def _rounded(value: Any) -> Any:
    return float(f"{value:.5g}") if isinstance(value, float) else value
