"""Carries the shipped settings, which are the paper's, to any plant. The user's own are kept.

A rule turns one key's shipped value into this plant's. Most multiply it by the ratio of this
plant's scale to the thyroid's.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from t4exp.config.compose import GIVEN, assign
from t4exp.config.overrides import Config, flatten, group_of
from t4exp.plants.base import Plant
from t4exp.units import SECONDS_PER_MINUTE
from t4exp.world.response import Response

Rule = Callable[[Any], Any]
Rules = dict[str, Rule]  # by dotted key

# The paper's plant and actuator, against which another's are measured.
_PAPER_SPAN = 45.0  # of the output, in a.u.
_PAPER_AMPLITUDE_MAX = 0.1
_PAPER_HOLDING = 0.02  # the amplitude that holds its default target
_PAPER_WINDOW_S = 7200.0
_PAPER_DELAY_SPAN_S = 19500.0
_PAPER_GAINS = {"kp": 3.3e-3, "ki": 4.6e-6, "kd": 1.2e-5}
_PAPER_DISTURBANCE_GAIN = 100.0  # of its output, for each unit of disturbance
_PAPER_LEVEL_SPREAD = 0.07  # the standard deviation that drawn parameters cause, over the span
_PAPER_PARAMETER_SPREAD = 0.08

_WORLDS = ("uncertainty", "assumed")


def _in_both_worlds(*keys: str) -> list[str]:
    return [f"{world}.{key}" for world in _WORLDS for key in keys]


# The keys, by what they are measured in.
_LEVELS = (
    *_in_both_worlds("sensor.bias", "sensor.bias_spread", "sensor.noise_sd", "sensor.outlier_size"),
    "controller.law.small_error",
    "controller.law.integral_max",
    "controller.risk.sensor_bias",
    "controller.estimator.noise_sd_min",
)
_DISTURBANCES = _in_both_worlds("disturbance.offset_max", "disturbance.amplitude_max")
_HOLDINGS = (
    "controller.amplitude",
    "controller.law.first_amplitude_min",
    "study.amplitude",
    "study.probe_amplitudes",
)
_MOVES = ("controller.amplitude_step_max", "controller.law.amplitude_step_max")
_COMMANDS = ("controller.law.command_max", "controller.law.command_step_max")
_LOCK_GAINS = ("controller.lock.k_lock", "controller.lock.eta_basal")
_DURATIONS = (
    *_in_both_worlds("disturbance.period_min"),
    "study.horizon_h",
    "study.last_h",
    "study.windows_min",
    "study.read_every_h",
    "study.result_delays_h",
)
_TIMING_ERRORS = _in_both_worlds("timing.delay_max_s", "timing.jitter_max_s")


def _times(factor: float, *keys: str) -> Rules:
    def multiplied(value: float | list[float]) -> float | list[float]:
        return (factor * np.asarray(value)).tolist()

    return dict.fromkeys(keys, multiplied)


def _set(value: object, *keys: str) -> Rules:
    return dict.fromkeys(keys, lambda _: value)


def _gain_keys(gain: str) -> list[str]:
    settings = ("min", "max", "step_size", "step_max", "difference_min")
    return [f"controller.{gain}", *(f"controller.adapt.{gain}.{key}" for key in settings)]


def actuator_rules(plant: Plant) -> Rules:
    """Return the rules that carry the actuator into the lab's unit of amplitude."""
    return _times(plant.input_scale, "actuator.amplitude_max", "actuator.threshold")


def half_activation_rules(plant: Plant, top_level: float) -> Rules:
    """Return the rule that puts a built-in plant's half activation within the actuator's reach."""
    return _times(top_level / plant.input_scale, f"plant.parameters.{plant.input_parameter}")


def certainty_rules(plant: Plant) -> Rules:
    """Return the rules that stop the values outside plant.uncertain from varying."""
    certain = [f"parameters.{name}" for name in plant.nominal if name not in plant.varied]
    if plant.delay_parameter not in plant.varied:
        certain.append("delay.spread")
    return _set(0.0, *_in_both_worlds(*certain))


def unit_rules(plant: Plant) -> Rules:
    """Return the rules for the paper's plant in a lab's units."""
    level = plant.output_scale
    amplitude = plant.input_scale
    gains = [key for gain in _PAPER_GAINS for key in _gain_keys(gain)]
    rules = _times(level, *_LEVELS, *_DISTURBANCES)
    rules |= _times(amplitude, *_HOLDINGS, *_MOVES, *_COMMANDS)
    rules |= _times(amplitude / level, *gains, *_LOCK_GAINS)
    rules |= _times(level / amplitude, "controller.law.anti_windup")
    rules |= _times((level / amplitude) ** 2, "controller.cost.effort_weight")
    return rules


def response_rules(response: Response, target: float, reading_lag_s: float) -> Rules:
    """Return the rules for a plant with this response. Readings come `reading_lag_s` late."""
    actuator = response.simulator.actuator
    traits = response.traits
    level = response.span / _PAPER_SPAN
    pace = actuator.window_s / _PAPER_WINDOW_S
    reached = np.maximum.accumulate(traits.direction * response.levels)
    holding = float(np.interp(traits.direction * target, reached, response.amplitudes))
    holding = max(holding, response.amplitudes[1])
    slowness = min(1.0, _PAPER_DELAY_SPAN_S / traits.delay_span_s)
    level_per_amplitude = level * _PAPER_AMPLITUDE_MAX / actuator.amplitude_max

    rules = _times(level, *_LEVELS)
    rules |= _times(level * _PAPER_DISTURBANCE_GAIN, *_DISTURBANCES)
    rules |= _times(pace, *_DURATIONS)
    rules |= _times(min(pace, 1.0), *_TIMING_ERRORS)
    rules |= _times(holding / _PAPER_HOLDING, *_HOLDINGS)
    rules |= _times(slowness, "controller.estimator.trend_sd_per_h")
    rules |= _times(level_per_amplitude**2, "controller.cost.effort_weight")
    rules |= _set(actuator.amplitude_max, *_MOVES)
    rules |= _set([], "study.more_changes")
    rules |= _set(4, "controller.iterations")
    rules |= _set(1.0, "controller.excess_weight")
    if response.responds:
        first_beyond = np.searchsorted(reached, traits.direction * target)
        row = int(np.clip(first_beyond, 1, len(reached) - 1))
        rules |= _pid_rules(response, row, reading_lag_s)
    return rules


def _skogestad_gains(response: Response, row: int, reading_lag_s: float) -> tuple[float, float]:
    """The amplitude for each unit of error, and for each unit of error·min.

    This is Skogestad's rule for a lag and a dead time, tuned for three times the dead time. `row`
    is the index of the step that just reaches the target.
    """
    actuator = response.simulator.actuator
    earlier = [0, row - 1]
    rises = np.abs(response.levels[row] - response.levels[earlier])
    chords = rises / (response.amplitudes[row] - response.amplitudes[earlier])
    slope = max(float(chords.max()), 0.2 * response.span / actuator.amplitude_max)

    # A first-order lag reaches 28.3% after a third of its time constant, and 63.2% after all of it.
    early_s = response.arrival_s(0.283, row)
    late_s = response.arrival_s(0.632, row)
    lag_s = max(1.5 * (late_s - early_s), actuator.window_s / 2)
    dead_s = max(late_s - lag_s, 0.0) + actuator.window_s / 2 + reading_lag_s

    proportional = lag_s / (slope * 3 * dead_s)
    integral_time_s = min(lag_s, 12 * dead_s)
    return proportional, SECONDS_PER_MINUTE * proportional / integral_time_s


def _pid_rules(response: Response, row: int, reading_lag_s: float) -> Rules:
    actuator = response.simulator.actuator
    proportional, integral = _skogestad_gains(response, row, reading_lag_s)
    kp = proportional / actuator.map_slope
    ki = integral / actuator.map_slope
    kd = kp * actuator.window_min / 30
    command_max = float(actuator.command_for(np.array(actuator.amplitude_max)))

    rules: Rules = {}
    for name, gain in {"kp": kp, "ki": ki, "kd": kd}.items():
        rules |= _times(gain / _PAPER_GAINS[name], *_gain_keys(name))
        rules |= _set(gain, f"controller.{name}")
        # One window's cost always asks for more gain from a plant with a delay.
        rules |= _set(1.5 * gain, f"controller.adapt.{name}.max")
    # The integral carries the holding amplitude: steps of Ki jolt it, and halving starts a cycle.
    rules |= _set(ki / 100, "controller.adapt.ki.step_max")
    rules |= _set(1.0, "controller.adapt.flip_integral_factor")
    rules |= _set(kp / 1.5, "controller.adapt.kp.min")
    rules |= _set(ki / 3, "controller.adapt.ki.min")
    rules |= _set(command_max, *_COMMANDS)
    rules |= _set(proportional, "controller.lock.k_lock")
    rules |= _set(integral * actuator.window_min, "controller.lock.eta_basal")
    rules |= _set(0.15 / (ki * actuator.window_min), "controller.law.anti_windup")
    rules |= _set(2 * command_max / (ki / 10), "controller.law.integral_max")
    return rules


def is_ours(node: object) -> bool:
    """Return whether a group's node builds one of t4exp's own classes."""
    return isinstance(node, dict) and str(node.get("_target_")).startswith("t4exp.")


def applied(config: Config, rules: Rules) -> Config:
    """Return a copy in which the rules have changed what the user left unset."""
    changed = copy.deepcopy(config)
    shipped = flatten(config)
    for key, rule in rules.items():
        # A user's own class may have a key of the same name, which means something else.
        if shipped.get(key) and key not in config[GIVEN] and is_ours(config[group_of(key)]):
            value = rule(shipped[key])
            if value != shipped[key]:
                assign(changed, key, _rounded(value))
    return changed


def with_own_parameters(config: Config, response: Response) -> Config:
    """Return a copy with spreads of this plant's values in place of the thyroid's."""
    changed = copy.deepcopy(config)
    for world in _WORLDS:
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


def _rounded(value: Any) -> Any:
    """To five digits, so that config.yaml is easy to read."""
    return float(f"{value:.5g}") if isinstance(value, float) else value
