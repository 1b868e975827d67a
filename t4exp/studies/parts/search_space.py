"""The keys that a tuning searches, and the experiment that a candidate's values give."""

import copy
import math
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from t4exp.analysis.tuning import Candidate, Dimension
from t4exp.config.build import build_controller, build_experiment
from t4exp.config.channel_keys import SIDES
from t4exp.config.compose import assign
from t4exp.config.overrides import Config, flatten, group_of, is_ours, without
from t4exp.control.open_loop import OpenLoop
from t4exp.control.pid import Pid
from t4exp.errors import InputError
from t4exp.settings import Settings, of_channel
from t4exp.simulation.experiment import Experiment
from t4exp.studies.base import Job
from t4exp.world.actuator import BurstActuator

_NEARLY = 0.99  # of a limit that is itself not allowed
_REST = "actuator.min_rest_s"
_REST_SHARE = "actuator.rest_share"


def default_bounds(job: Job, factor: float, untuned: Sequence[str]) -> Config:
    """Return a range around each of the controller's top-level positive numbers, as allowed."""
    bounds = {}
    controller = job.settings["controller"]
    if isinstance(job.experiment.controller, OpenLoop) and "amplitude" not in untuned:
        return _bounds_of_inputs(job, factor)
    for key, value in controller.items():
        if _is_number(value) and key not in untuned and value > 0:
            schema = _schema_of(job, f"controller.{key}")
            least = max(schema.get("ge", 0), schema.get("minimum", 0))
            most = min(schema.get("le", math.inf), schema.get("maximum", math.inf))
            if "exclusiveMaximum" in schema:
                most = max(value, _NEARLY * schema["exclusiveMaximum"])
            bounds[key] = [max(value / factor, least), min(value * factor, most)]
    return bounds


def _bounds_of_inputs(job: Job, factor: float) -> Config:
    """Around each amplitude of an open loop, on its own side of 0."""
    experiment = job.experiment
    assert isinstance(experiment.controller, OpenLoop)
    is_by_name = isinstance(job.settings["controller"]["amplitude"], dict)
    bounds = {}
    for index, own in enumerate(experiment.of_inputs):
        amplitude = of_channel(experiment.controller.amplitude, index)
        ends = np.sort([amplitude / factor, amplitude * factor])
        if not experiment.plant.is_one_loop:  # Else most candidates would be refused for one input.
            ends = own.actuator.clip(ends)
        key = f"amplitude.{own.plant.inputs[0]}" if is_by_name else "amplitude"
        if ends[0] < ends[1] and not own.actuator.has_levels:
            bounds[key] = ends.tolist()
    return bounds


def dimensions_of(job: Job, bounds: Config) -> list[Dimension]:
    """Return each range under its full key. A bare key is the controller's, or the actuator's."""
    starts = _searchable(job)
    dimensions = []
    for typed, pair in flatten(bounds).items():
        spellings = (f"controller.{typed}", typed, f"actuator.{typed}")
        key = next((key for key in spellings if key in starts), None)
        if key is None:
            known = ", ".join(name.removeprefix("controller.") for name in starts)
            raise InputError(f"study.bounds.{typed}={pair}: the key must be one of {known}")
        if not _is_range(pair):
            raise InputError(f"study.bounds.{typed}={pair}: must be [low, high], with low < high")
        low, high = pair
        multiple_of = _multiple_of(job, key, (low, high, starts[key]))
        dimensions.append(Dimension(key, low, high, starts[key], multiple_of))

    keys = [dimension.key for dimension in dimensions]
    if len(set(keys)) < len(keys):
        raise InputError(f"study.bounds={bounds}: names one key in two ways")
    has_share = _REST_SHARE in keys or job.settings["actuator"].get("rest_share") is not None
    if _REST in keys and has_share:
        raise InputError(f"study.bounds.{_REST}: has no effect beside {_REST_SHARE}")
    return dimensions


def can_batch(job: Job, dimensions: Sequence[Dimension]) -> bool:
    """Return whether each key can be an array over members. A size or a prior cannot."""
    experiment = job.experiment
    is_one_number = isinstance(experiment.controller, OpenLoop) and not experiment.plant.inputs[1:]
    takes_arrays = isinstance(experiment.controller, Pid) or is_one_number
    return takes_arrays and not any(
        dimension.multiple_of or dimension.key.startswith(("controller.estimator.", "actuator."))
        for dimension in dimensions
    )


def with_values(config: Config, values: Candidate) -> Config:
    """Return a copy with these values."""
    config = config | {group: copy.deepcopy(config[group]) for group in ("controller", "actuator")}
    for key, value in values.items():
        assign(config, key, value)
    return config


def experiment_with(job: Job, values: Candidate) -> Experiment | None:
    """Return the experiment with these values, or None if any part refuses them."""
    experiment = job.experiment
    config = with_values(job.settings, values)
    keys = config["controller"]
    try:
        if "actuator" in map(group_of, values):
            return build_experiment(config)
        if not isinstance(experiment.controller, Settings):
            return replace(experiment, controller=build_controller(config))
        kind = type(experiment.controller)  # To call it is much quicker than to go through Hydra.
        controller = kind(**{key: keys[key] for key in keys if key in kind.model_fields})
    except ValueError:
        return None
    if isinstance(controller, OpenLoop) and not experiment.actuator.allows(controller.amplitude):
        return None
    return replace(experiment, controller=controller)


def _searchable(job: Job) -> dict[str, float]:
    """The numbers of the controller and the actuator, by their full keys."""
    values = flatten({group: job.settings[group] for group in ("controller", "actuator")})
    if is_ours(job.settings["controller"]):
        values = without(values, ["controller.ceiling"])  # It is a constraint.
    actuator = job.experiment.actuator
    if isinstance(actuator, BurstActuator) and actuator.rest_share is None:
        values[_REST_SHARE] = actuator.rest_s / actuator.window_s
    return {key: value for key, value in values.items() if _is_number(value)}


def _multiple_of(job: Job, key: str, numbers: Sequence[float]) -> int | None:
    """Our own parts know their types. For a user's class, the numbers as they are written tell."""
    schema = _schema_of(job, key)
    if schema:
        return schema.get("multiple_of", 1) if schema["type"] == "integer" else None
    return 1 if all(isinstance(number, int) for number in numbers) else None


def _schema_of(job: Job, key: str) -> Config:
    """The type and the limits of a number, as its class states them; empty for a user's class."""
    path, _, name = key.rpartition(".")
    if path in SIDES and (group_of(key) != "controller" or is_ours(job.settings["controller"])):
        path, _, name = path.rpartition(".")  # The key of one channel is as that of all.
    if not isinstance(getattr(job.experiment, group_of(key)), Settings):
        return {}
    part = operator.attrgetter(path)(job.experiment)
    schema = type(part).model_json_schema()["properties"].get(name, {})
    return schema.get("anyOf", [schema])[0]  # The other choice is null.


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_range(pair: object) -> bool:
    if not isinstance(pair, list) or len(pair) != 2 or not all(map(_is_number, pair)):
        return False
    low, high = pair
    return -math.inf < low < high < math.inf
