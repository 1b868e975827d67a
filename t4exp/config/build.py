"""Build checked objects from a configuration, through each group's _target_."""

import json
import math
import sys
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from pydantic import ConfigDict, Field, ValidationError

from t4exp.config import scaling
from t4exp.config.compose import GIVEN, Config, default_config, derive
from t4exp.config.former import with_current_targets
from t4exp.control.base import Controller
from t4exp.control.open_loop import OpenLoop
from t4exp.errors import InputError, T4expError, one_line
from t4exp.lab.keys import LogKeys
from t4exp.plants.base import Plant
from t4exp.plants.solvers import FastSolver, Solver
from t4exp.settings import Count, KeyValueError, Number, Settings
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import MetricSettings
from t4exp.simulation.population import available_threads
from t4exp.world.actuator import Actuator
from t4exp.world.protocol import LabProtocol
from t4exp.world.response import response_of
from t4exp.world.schedule import Schedule
from t4exp.world.simulator import Simulator
from t4exp.world.uncertainty import Uncertainty

Part = TypeVar("Part")

MAX_HORIZON_H = 2000
MAX_WINDOWS = 5000
MAX_POPULATION = 200_000

Index = Annotated[int, Field(strict=True, ge=0)]


class Options(Settings):
    """The keys that belong to no group."""

    model_config = ConfigDict(extra="ignore")

    horizon_h: Annotated[Number, Field(ge=1e-3, le=MAX_HORIZON_H)]
    seed: Annotated[Index, Field(lt=2**63)]
    population: Annotated[Count, Field(le=MAX_POPULATION)]
    member: Annotated[Index, Field(lt=2 * MAX_POPULATION)] | None
    figures: Literal[True, False, "png", "pdf", "svg"]
    save_states: bool = False
    data: str | None
    threads: Annotated[Count, Field(le=256)] | None
    code_dirs: list[str]
    metrics: MetricSettings
    log: LogKeys = Field(default_factory=LogKeys)


def build_options(config: Config) -> Options:
    try:
        options = Options(**config)
    except ValidationError as error:
        raise _first_problem(error, "") from error
    # At the end of the path, so that a user's file never shadows a library.
    folders = [*options.code_dirs, str(Path.cwd())]
    sys.path += [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    return options


def scaled(config: Config) -> Config:
    """The configuration as it runs and is saved: what the user left unset now suits the plant."""
    if GIVEN not in config:
        return config
    options, plant = build_options(config), build(config, "plant", Plant)
    config = scaling.applied(config, scaling.actuator_rules(plant))
    actuator = build(config, "actuator", Actuator)
    if plant.known_traits():
        config = scaling.applied(config, scaling.unit_rules(plant))
        return {key: value for key, value in config.items() if key != GIVEN}

    if plant.input_parameter:
        top_level = actuator.pulse_duty * actuator.amplitude_max
        config = scaling.applied(config, scaling.half_activation_rules(plant, top_level))
        plant = build(config, "plant", Plant)
    simulator = Simulator(plant, actuator, FastSolver(tolerance=1e-3, in_predictions=True))
    response = partial(response_of, simulator)
    if not plant.has_input:
        response = partial(
            response, windows=math.ceil(60 * options.horizon_h / actuator.window_min)
        )
        if "controller" not in config[GIVEN]:
            config = derive(config, ["controller=open_loop"])
        config["assumed"]["parameters"] = {}  # Nothing will use it.
    if plant.has_input or build(config, "uncertainty", Uncertainty).classes():
        protocol = build(config, "protocol", LabProtocol)
        # RAPID's filter delays the reading too.
        weight = (config["controller"].get("filter") or {}).get("reading_weight") or 1
        wait_s = 3600 * (protocol.result_delay_h + (protocol.read_every_h or 0) / 2)
        wait_s += actuator.window_s * (1 / weight - 1 if isinstance(weight, float) else 0)
        target = Schedule.parse(config["setpoint"]).targets[0]
        config = scaling.applied(config, scaling.response_rules(response(), target, wait_s))
    config = scaling.with_own_parameters(config, response)
    if not plant.has_input and "amplitude" in config["controller"]:
        config["controller"]["amplitude"] = actuator.amplitude_min
    return {key: value for key, value in config.items() if key != GIVEN}


def build_experiment(config: Config, controller: Controller | None = None) -> Experiment:
    """The experiment of a configuration, with `controller` in place of its own if given."""
    config = scaled(config)
    options, schedule = build_options(config), Schedule.parse(config["setpoint"])
    actuator, solver = build(config, "actuator", Actuator), build(config, "solver", Solver)
    plant, protocol = build(config, "plant", Plant), build(config, "protocol", LabProtocol)
    protocol.check(actuator.window_min / 60)
    if (plant.start_amplitude or 0) > actuator.amplitude_max:
        raise InputError(
            f"plant.start_amplitude={plant.start_amplitude:g}: is above actuator.amplitude_max"
        )
    if options.horizon_h * 60 / actuator.window_min > MAX_WINDOWS and options.data is None:
        windows = f"{MAX_WINDOWS:,} windows of actuator.window_min={actuator.window_min:g}"
        raise InputError(f"horizon_h={options.horizon_h:g}: must be at most {windows}")
    name = config["controller"]["name"] if controller is None else type(controller).__name__
    controller = build_controller(config) if controller is None else controller
    if isinstance(controller, OpenLoop) and not actuator.allows(controller.amplitude):
        bounds = f"{actuator.amplitude_min:g} and {actuator.amplitude_max:g}"
        raise InputError(f"controller.amplitude={controller.amplitude}: must lie between {bounds}")
    if not (plant.has_input or isinstance(controller, OpenLoop)):
        raise InputError(f"controller={name}: has nothing to drive, as plant.input is null")
    return Experiment(
        plant=plant,
        actuator=actuator,
        protocol=protocol,
        uncertainty=_build_world(config, "uncertainty", plant),
        assumed=_build_world(config, "assumed", plant),
        solver=solver,
        predictor=solver if solver.in_predictions else build(default_config(), "solver", Solver),
        controller=controller,
        controller_name=str(name),
        schedule=schedule,
        horizon_h=options.horizon_h,
        seed=options.seed,
        metrics=options.metrics,
        threads=options.threads or available_threads(),
    )


def build_controller(config: Config) -> Controller:
    return build(config, "controller", Controller)


def _build_world(config: Config, group: str, plant: Plant) -> Uncertainty:
    world = build(config, group, Uncertainty)
    try:
        world.check(plant)
    except KeyValueError as error:
        raise InputError(f"{group}.{error}") from error
    return world


def build(config: Config, group: str, kind: type[Part]) -> Part:
    node = {key: value for key, value in config[group].items() if key != "name"}
    target = f"{group}._target_={node.get('_target_')}"
    try:
        is_ours = str(node.get("_target_")).startswith("t4exp.")
        part = (_built_once if is_ours and "file" not in node else _built)(
            with_current_targets(node)
        )
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ValidationError):
            raise _first_problem(cause, f"{group}.") from error
        if isinstance(cause, T4expError):
            raise cause from None
        if isinstance(cause, ImportError):
            reason = one_line(cause.__cause__ or cause)
            advice = "its file goes beside the YAML file, or in the working folder"
            raise InputError(f"{target}: cannot be imported ({reason}); {advice}") from error
        raise InputError(f"{target}: {type(cause).__name__}: {one_line(cause)}") from error
    if not isinstance(part, kind):
        methods = " with the methods start and step" if kind is Controller else ""
        raise InputError(f"{target}: must be a {kind.__name__}{methods}")
    return part


def _built(node_json: str) -> object:
    # The values have been resolved once, and what looks like an interpolation now is text.
    return instantiate(json.loads(node_json.replace("${", "\\\\${")), _convert_="all")


# Our own parts are frozen, so the cases of a study can share them. A plant's file may change.
_built_once = lru_cache(_built)


def _first_problem(error: ValidationError, prefix: str) -> InputError:
    problem: Any = error.errors()[0]
    path = "".join(f"{part}." for part in problem["loc"])
    if isinstance(cause := problem.get("ctx", {}).get("error"), KeyValueError):
        return InputError(f"{prefix}{path}{cause}")
    key = f"{prefix}{path}".rstrip(".")
    if problem["type"] == "missing":
        return InputError(f"{key}: is missing")
    allowed = problem["msg"].replace("Input should", "must").removeprefix("Value error, ")
    allowed = "no such key" if problem["type"] == "extra_forbidden" else allowed
    return InputError(f"{key}={one_line(problem['input'])}: {allowed}")
