"""Build checked objects from a configuration, through each group's _target_."""

import copy
import json
import math
import sys
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from pydantic import ConfigDict, Field, ValidationError

from t4exp.analysis.first_gains import first_gains, pid_with
from t4exp.config import scaling
from t4exp.config.channel_keys import channel_keys
from t4exp.config.channels import PairKeys, complete_mappings, narrow_to_levels, pairing_of
from t4exp.config.compose import GIVEN, default_config, derive
from t4exp.config.former import brought_up_to_date
from t4exp.config.overrides import TUNED_ON, Config, escaped, is_ours
from t4exp.config.schedules import ConstraintKeys, constraints_of, schedules_of
from t4exp.control.base import Controller
from t4exp.control.ensemble import Estimator
from t4exp.control.open_loop import OpenLoop
from t4exp.control.pid import Pid
from t4exp.control.safety.settings import Safety, Supervision
from t4exp.errors import InputError, T4expError, one_line
from t4exp.lab.keys import LogKeys
from t4exp.plants.base import Plant
from t4exp.plants.equations.file import FilePlant, Use
from t4exp.plants.solvers import Solver
from t4exp.settings import (
    HAS_NO_BREAK_SPACE,
    Count,
    Index,
    KeyValueError,
    Number,
    Pair,
    Settings,
    Side,
    has_no_break_space,
    of_channel,
    require_known,
)
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import available_threads
from t4exp.simulation.tracking import MetricSettings
from t4exp.units import MINUTES_PER_HOUR
from t4exp.world.actuator import Actuator
from t4exp.world.channels import Channels, Loop, channels_of
from t4exp.world.protocol import LabProtocol
from t4exp.world.uncertainty import Uncertainty

Part = TypeVar("Part")

MAX_HORIZON_H = 2000
MAX_WINDOWS = 5000
MAX_LIVE_WINDOWS = 50_000
MAX_POPULATION = 200_000
_ROUNDING = 1e-9  # of a window
_OF_ALL_CHANNELS = ("t4exp.control.mpc.Mpc", "t4exp.control.open_loop.OpenLoop")


class Options(Settings):
    """The keys that belong to no group."""

    model_config = ConfigDict(extra="ignore")

    horizon_h: Annotated[Number, Field(ge=1e-3, le=MAX_HORIZON_H)]
    seed: Annotated[Index, Field(lt=2**63)]
    population: Annotated[Count, Field(le=MAX_POPULATION)]
    member: Annotated[Index, Field(lt=2 * MAX_POPULATION)] | None
    figures: Literal[True, False, "png", "pdf", "svg"]
    save_states: bool
    data: str | None
    threads: Annotated[Count, Field(le=256)] | None
    code_dirs: list[str]
    metrics: MetricSettings
    constraints: ConstraintKeys
    pair: PairKeys = PairKeys()
    safety: Safety = Safety()
    log: LogKeys


def build_options(config: Config) -> Options:
    """Return the keys that belong to no group, and let the user's own classes be imported."""
    try:
        options = Options(**config)
    except ValidationError as error:
        raise _first_problem(error, "") from error
    # At the end of the path, so that a user's file never shadows a library.
    for folder in (*options.code_dirs, str(Path.cwd())):
        if folder not in sys.path:
            sys.path.append(folder)
    return options


def scaled(config: Config) -> Config:
    """Return the configuration as it runs and is saved: what was left unset suits the plant."""
    if GIVEN not in config:
        return config
    options = build_options(config)
    config = brought_up_to_date(config)
    plant, actuator = _scale_plant_and_actuator(config)
    if not plant.has_input:
        config = _only_simulated(config, actuator)
    config = scaling.with_presets(config, plant, given=set(config.pop(GIVEN)))

    schedule = schedules_of("setpoint", config["setpoint"], plant.outputs, options.horizon_h)
    channels = channels_of(plant, actuator, schedule, options.horizon_h)
    loop = _loop_of_controller(config, channels)
    if loop:
        config["controller"] = scaling.evaluated(config["controller"], scaling.loop_symbols(loop))
    scaling.evaluate_groups(config, channels)
    if not loop or "first_pid." not in str(config["controller"]):
        return config

    def with_gains(gains: dict[str, float]) -> Config:
        symbols = scaling.loop_symbols(loop) | scaling.pid_symbols(gains)
        return config | {"controller": scaling.evaluated(config["controller"], symbols)}

    draft = with_gains(pid_with(1.0, 1.0, loop.actuator))  # Any serve until the first are found.
    return with_gains(_first_pid(draft, loop))


def _loop_of_controller(config: Config, channels: Channels) -> Loop | None:
    """That against which its defaults are stated, unless it is one of ours for all channels."""
    controller = config["controller"]
    if controller.get("_target_") in _OF_ALL_CHANNELS:
        return None
    pairing = pairing_of(build_options(config).pair, channels)
    if pairing is None:  # It cannot run then, but a study may need no controller.
        return channels.of_outputs[channels.aimed[0]]
    loop = channels.loop(pairing.pair, np.array(pairing.held))
    for key, (node, last) in channel_keys({"controller": controller}).items():
        if isinstance(node[last], dict) and key != "controller.ceiling":
            node[last] = list(node[last].values())[loop.pair.output]
    return loop


def _scale_plant_and_actuator(config: Config) -> tuple[Plant, Actuator]:
    """In place. The actuator follows the plant's units, and its parameters may follow that."""

    def plant_under(top_input: float) -> Config:
        return dict(scaling.evaluated(config["plant"], {"actuator.top_input": lambda: top_input}))

    if "{" in str([node[last] for node, last in channel_keys(config).values()]):
        complete_mappings(config, _with_channels_alone(config | {"plant": plant_under(1.0)}))
    draft = build_plant(config | {"plant": plant_under(1.0)})
    units = {
        name: scaling.unit_symbols(draft, Pair(input=index))
        for index, name in enumerate(draft.inputs)
    }
    scaling.evaluate_by_channel({"actuator": config["actuator"]}, {Side.INPUT: units})
    config["actuator"] = scaling.evaluated(config["actuator"], units[draft.inputs[0]])
    narrow_to_levels(config["actuator"], draft.inputs, config[GIVEN])
    actuator = build(config, "actuator", Actuator)
    top_input = actuator.input_per_amplitude * actuator.amplitude_max / draft.input_scale
    config["plant"] = plant_under(float(np.max(top_input)))
    plant = build_plant(config, actuator)
    try:
        require_known("plant.uncertain", plant.uncertain or [], plant.nominal)
        main_parameters = plant.scales.main_parameters or ()
        require_known("plant.scales.main_parameters", main_parameters, plant.nominal)
    except KeyValueError as error:
        raise InputError(str(error)) from error
    return plant, actuator


def _with_channels_alone(config: Config) -> Plant:
    """The plant without its keys by channel, which must wait for the order of its axes."""
    config = copy.deepcopy(config)
    for node, last in channel_keys({"plant": config["plant"]}).values():
        if isinstance(node[last], dict):
            node[last] = next(iter(node[last].values()), None)
    return build_plant(config)


def build_plant(config: Config, actuator: Actuator | None = None) -> Plant:
    """Return the plant. One from a file is told of the targets, and of signed inputs."""
    plant = build(config, "plant", Plant)
    setpoint = config["setpoint"]
    if isinstance(plant, FilePlant):
        targets = setpoint if isinstance(setpoint, dict) else {}
        aimed = tuple(sorted(str(name) for name, own in targets.items() if own is not None))
        is_fitted = "fit" in config["study"] and config["data"] is not None
        plant = plant.model_copy(update={"use": Use(aimed=aimed, may_be_idle=is_fitted)})
    if actuator is None or not np.any(np.less(actuator.amplitude_min, 0)):
        return plant
    if not isinstance(plant, FilePlant):
        raise InputError(
            f"actuator.amplitude_min={actuator.amplitude_min:g}: must be 0 or more, as"
            f" plant={config['plant']['name']} knows only its input's strength, and no direction;"
            " a plant from a file may have a signed input"
        )
    names = plant.model_copy().inputs  # A copy, since a plant keeps the equations that it reads.
    signed = [name for k, name in enumerate(names) if of_channel(actuator.amplitude_min, k) < 0]
    use = plant.use.model_copy(update={"signed": tuple(signed)})
    return plant.model_copy(update={"use": use})


def _only_simulated(config: Config, actuator: Actuator) -> Config:
    """A plant with no input needs no controller, and nothing is assumed of it."""
    if "controller" not in config[GIVEN]:
        config = derive(config, ["controller=open_loop"])
    if "amplitude" in config["controller"]:
        config["controller"]["amplitude"] = actuator.amplitude_min
    config["assumed"]["parameters"] = {}
    return config


def _first_pid(draft: Config, loop: Loop) -> dict[str, float]:
    """The trial leaves adaptation out, as the user's gains may lie outside its draft bounds."""
    controller = draft["controller"]
    keys = {key: controller[key] for key in controller if key in ("name", *Pid.model_fields)}
    pid = keys | {"_target_": "t4exp.control.pid.Pid"}
    return first_gains(build_experiment(draft | {"controller": pid, "safety": {}}).of_loop(loop))


def build_experiment(config: Config, controller: Controller | None = None) -> Experiment:
    """Return the experiment of a configuration, with `controller` in place of its own if given."""
    config = scaled(config)
    options = build_options(config)
    actuator = build(config, "actuator", Actuator)
    solver = build(config, "solver", Solver)
    plant = build_plant(config, actuator)
    schedule = schedules_of("setpoint", config["setpoint"], plant.outputs, options.horizon_h)
    protocol = build(config, "protocol", LabProtocol)
    protocol.check(actuator.window_h)
    is_live = "speedup" in config["study"]  # which keeps no trajectory while it runs
    _check_against_actuator(plant, options, actuator, MAX_LIVE_WINDOWS if is_live else MAX_WINDOWS)

    if controller is None:
        name = str(config["controller"]["name"])
        controller = build_controller(config)
    else:
        name = type(controller).__name__
    _check_controller(controller, name, plant, actuator)
    _check_safe_amplitudes(options.safety, plant, actuator)

    return Experiment(
        plant=plant,
        actuator=actuator,
        protocol=protocol,
        uncertainty=_build_world(config, "uncertainty", plant),
        assumed=_build_world(config, "assumed", plant),
        solver=solver,
        predictor=solver if solver.in_predictions else build(default_config(), "solver", Solver),
        controller=controller,
        controller_name=name,
        schedule=schedule,
        constraints=constraints_of(config, options.constraints, plant.outputs, options.horizon_h),
        pairing=pairing_of(options.pair, channels_of(plant, actuator, schedule, options.horizon_h)),
        horizon_h=options.horizon_h,
        seed=options.seed,
        metrics=options.metrics,
        threads=options.threads or available_threads(),
        supervision=supervision_of(config, plant, controller) if options.safety.enabled else None,
    )


def supervision_of(config: Config, plant: Plant, controller: Controller) -> Supervision:
    """Return what a supervisor of this controller is made of."""
    if not plant.has_input:
        raise InputError("plant: advice needs plant.input, and so does any supervisor")
    estimator = getattr(controller, "estimator", None)
    if not isinstance(estimator, Estimator):
        mpc = scaled(derive(config, ["controller=mpc"]))["controller"]
        estimator = Estimator(**mpc["estimator"])
    return Supervision(build_options(config).safety, estimator)


def _check_safe_amplitudes(safety: Safety, plant: Plant, actuator: Actuator) -> None:
    for index, channel in enumerate(plant.inputs):
        amplitude = of_channel(safety.amplitude, index)
        is_no_bolus = actuator.gives_amounts and amplitude == 0
        if amplitude is not None and not is_no_bolus:
            key = f"safety.amplitude.{channel}" if plant.inputs[1:] else "safety.amplitude"
            actuator.of_pair(Pair(input=index)).require(key, amplitude)


def _check_against_actuator(
    plant: Plant, options: Options, actuator: Actuator, most_windows: int
) -> None:
    for index in range(len(plant.inputs)):
        start = of_channel(plant.start_amplitude, index)
        lowest, highest = actuator.of_pair(Pair(input=index)).amplitude_range
        if start is None and plant.start_amplitude is not None:
            raise InputError("plant.start_amplitude: needs a number for every input, or for none")
        if (start or 0) > max(highest, 0):
            raise InputError(f"plant.start_amplitude={start:g}: is above actuator.amplitude_max")
        if (start or 0) < min(lowest, 0):
            raise InputError(f"plant.start_amplitude={start:g}: is below actuator.amplitude_min")
    windows = options.horizon_h * MINUTES_PER_HOUR / actuator.window_min
    if windows > most_windows and options.data is None:
        raise InputError(
            f"horizon_h={options.horizon_h:g}: must be at most {most_windows:,} windows"
            f" of actuator.window_min={actuator.window_min:g}"
        )
    from_h = options.metrics.from_h
    if from_h and math.ceil(from_h / actuator.window_h - _ROUNDING) + 1 > windows + _ROUNDING:
        raise InputError(
            f"metrics.from_h={from_h:g}: must leave a whole window before"
            f" horizon_h={options.horizon_h:g}"
        )


def _check_controller(controller: Controller, name: str, plant: Plant, actuator: Actuator) -> None:
    if isinstance(controller, OpenLoop):
        for index, channel in enumerate(plant.inputs):
            key = f"controller.amplitude.{channel}" if plant.inputs[1:] else "controller.amplitude"
            actuator.of_pair(Pair(input=index)).require(
                key, of_channel(controller.amplitude, index)
            )
    elif not plant.has_input:
        raise InputError(f"controller={name}: has nothing to drive, as plant.input is null")


def build_controller(config: Config) -> Controller:
    """Return the configuration's controller, not yet started."""
    return build(config, "controller", Controller)


def _build_world(config: Config, group: str, plant: Plant) -> Uncertainty:
    world = build(config, group, Uncertainty)
    try:
        world.check(plant)
    except KeyValueError as error:
        raise InputError(f"{group}.{error}") from error
    if group == "assumed" and world.fault.is_set:
        raise InputError(
            "assumed.fault.kind: no controller is told of a fault; set uncertainty.fault"
        )
    return world


def build(config: Config, group: str, kind: type[Part]) -> Part:
    """Return the object that a group's `_target_` names, which must be of this kind."""
    node = {key: value for key, value in config[group].items() if key not in ("name", TUNED_ON)}
    if group == "plant":
        node.pop("presets", None)  # They are settings of the other groups.
    if group == "controller" and is_ours(node):
        node.pop("ceiling", None)  # It is one of the constraints.
    target = f"{group}._target_={node.get('_target_')}"
    may_be_shared = is_ours(node) and "file" not in node
    builder = _built_once if may_be_shared else _built
    try:
        part = builder(json.dumps(node, default=str))
    except InstantiationException as error:
        raise _explained(error.__cause__ or error, group, target) from error
    if isinstance(part, kind):
        return part
    if kind is Controller:
        raise InputError(f"{target}: must be a Controller with the methods start and step")
    raise InputError(f"{target}: must be a {kind.__name__}")


def _explained(cause: BaseException, group: str, target: str) -> T4expError:
    if isinstance(cause, ValidationError):
        return _first_problem(cause, f"{group}.")
    if isinstance(cause, T4expError):
        return cause
    if isinstance(cause, ImportError):
        return InputError(
            f"{target}: cannot be imported ({one_line(cause.__cause__ or cause)});"
            " its file goes beside the YAML file, or in the working folder"
        )
    return InputError(f"{target}: {type(cause).__name__}: {one_line(cause)}")


def _built(node_json: str) -> object:
    # The values have been resolved once, and what looks like an interpolation now is text.
    return instantiate(escaped(json.loads(node_json)), _convert_="all")


# Our own parts are frozen, so the cases of a study can share them. A plant's file may change.
_built_once = lru_cache(_built)


def _first_problem(error: ValidationError, prefix: str) -> InputError:
    """Pydantic's first complaint, as one line that begins with the dotted key."""
    problem = error.errors()[0]
    path = prefix + "".join(f"{part}." for part in problem["loc"])
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, KeyValueError):
        return InputError(f"{path}{cause}")
    key = path.rstrip(".")
    if problem["type"] == "missing":
        return InputError(f"{key}: is missing")
    setting = f"{key}={one_line(problem['input'])}"
    if has_no_break_space(problem["input"]) or has_no_break_space(key):
        return InputError(f"{setting}: {HAS_NO_BREAK_SPACE}")
    if problem["type"] == "extra_forbidden":
        return InputError(f"{setting}: no such key")
    allowed = problem["msg"].replace("Input should", "must").removeprefix("Value error, ")
    return InputError(f"{setting}: {allowed}")
