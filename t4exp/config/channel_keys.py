"""The keys that belong to one channel: each takes one value for all, or a mapping by name."""

from t4exp.config.overrides import Config, group_of, is_ours
from t4exp.settings import Side

_WORLDS = ("uncertainty", "assumed")
_OF_SENSOR = (
    "bias",
    "bias_spread",
    "noise_sd",
    "noise_cv",
    "drift_per_h",
    "dropout_probability",
    "outlier_probability",
    "outlier_size",
)
_OF_FAULT = ("kind", "from_h", "spread_h", "factor")
_OF_DISTURBANCE = ("offset_max", "amplitude_max", "period_min", "steps")
_SCALES_OF_OUTPUT = (
    "direction",
    "output_span",
    "lowest",
    "highest",
    "mean_delay_s",
    "delay_span_s",
    "disturbance_gain",
)
_OF_INPUTS = (
    *("plant.input_scale", "plant.start_amplitude"),
    *("plant.scales.amplitude_max", "plant.scales.typical_amplitude"),
    *("actuator.amplitude_min", "actuator.amplitude_max", "actuator.levels"),
    *("actuator.threshold", "actuator.map_slope"),
    *(f"{world}.actuator.gain_error_max" for world in _WORLDS),
    *("constraints.dose_max", "constraints.dose_period_h", "pair.held"),
    "safety.amplitude",
    *("controller.amplitude", "controller.amplitude_step_max", "controller.dose_weight"),
)
_OF_OUTPUTS = (
    *("plant.output_scale", "plant.unit"),
    *(f"plant.scales.{name}" for name in _SCALES_OF_OUTPUT),
    *("setpoint", "constraints.ceiling", "constraints.floor", "controller.ceiling"),
    "metrics.scale",
    *(f"{world}.sensor.{name}" for world in _WORLDS for name in _OF_SENSOR),
    *(f"{world}.disturbance.{name}" for world in _WORLDS for name in _OF_DISTURBANCE),
    *(f"uncertainty.fault.{name}" for name in _OF_FAULT),
    *("controller.estimator.noise_sd_min", "controller.estimator.drift_sd_per_h"),
    "controller.estimator.bias_drift_per_root_h",
)
PLAIN_UNITS = {"plant.input_scale": 1.0, "plant.output_scale": 1.0, "plant.unit": "a.u."}
SIDES = dict.fromkeys(_OF_INPUTS, Side.INPUT) | dict.fromkeys(_OF_OUTPUTS, Side.OUTPUT)


def names_a_channel(key: str, value: str) -> bool:
    """Return whether an override gives values by name, which no shipped file can list."""
    by_name = (*SIDES, "plant.output")
    return key.rpartition(".")[0] in by_name or (key in by_name and value.startswith("{"))


def channel_keys(config: Config) -> dict[str, tuple[Config, str]]:
    """Return each of them that a config has, with the node that holds it and its name there."""
    found = {}
    for key in SIDES:
        *parents, name = key.split(".")
        node = config
        for parent in parents:
            node = node[parent] if isinstance(node.get(parent), dict) else {}
        is_users = group_of(key) == "controller" and not is_ours(config.get("controller"))
        if name in node and not is_users:
            found[key] = (node, name)
    return found
