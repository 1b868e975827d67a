"""Build checked objects from a configuration, through each group's _target_."""

import json
import sys
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from pydantic import ConfigDict, Field, ValidationError

from t4exp.analysis.metrics import MetricSettings
from t4exp.config.compose import Config, default_config
from t4exp.config.files import CONF_DIR, read_yaml
from t4exp.control.base import Controller
from t4exp.control.estimator import Estimator
from t4exp.control.open_loop import OpenLoop
from t4exp.errors import InputError, one_line
from t4exp.experiment import Experiment
from t4exp.model.actuator import BurstActuator
from t4exp.model.plant import Plant
from t4exp.model.schedule import Schedule
from t4exp.model.uncertainty import Uncertainty
from t4exp.population import available_threads
from t4exp.settings import Count, KeyValueError, Number, Settings
from t4exp.solvers.base import Solver

Part = TypeVar("Part")

MAX_HORIZON_H = 2000
MAX_WINDOWS = 5000
MAX_POPULATION = 200_000

Index = Annotated[int, Field(strict=True, ge=0)]


class Options(Settings):
    """The keys that belong to no group."""

    model_config = ConfigDict(extra="ignore")

    horizon_h: Annotated[Number, Field(ge=0.02, le=MAX_HORIZON_H)]
    seed: Annotated[Index, Field(lt=2**63)]
    population: Annotated[Count, Field(le=MAX_POPULATION)]
    member: Annotated[Index, Field(lt=2 * MAX_POPULATION)] | None
    figures: bool
    data: str | None
    threads: Annotated[Count, Field(le=256)] | None
    code_dirs: list[str]
    metrics: MetricSettings


def build_options(config: Config) -> Options:
    try:
        options = Options(**config)
    except ValidationError as error:
        raise _first_problem(error, "") from error
    # At the end of the path, so that a user's file never shadows a library.
    folders = [*options.code_dirs, str(Path.cwd())]
    sys.path += [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    return options


def build_experiment(config: Config, controller: Controller | None = None) -> Experiment:
    """The experiment of a configuration, with `controller` in place of its own if given."""
    options, schedule = build_options(config), Schedule.parse(config["setpoint"])
    actuator, solver = build(config, "actuator", BurstActuator), build(config, "solver", Solver)
    if options.horizon_h * 60 / actuator.window_min > MAX_WINDOWS:
        windows = f"{MAX_WINDOWS:,} windows of actuator.window_min={actuator.window_min:g}"
        raise InputError(f"horizon_h={options.horizon_h:g}: must be at most {windows}")
    name = config["controller"]["name"] if controller is None else type(controller).__name__
    controller = build_controller(config) if controller is None else controller
    if isinstance(controller, OpenLoop) and not actuator.allows(controller.amplitude):
        bounds = f"{actuator.amplitude_min:g} and {actuator.amplitude_max:g}"
        raise InputError(f"controller.amplitude={controller.amplitude}: must lie between {bounds}")
    return Experiment(
        plant=build(config, "plant", Plant),
        actuator=actuator,
        uncertainty=build(config, "uncertainty", Uncertainty),
        assumed=build(config, "assumed", Uncertainty),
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


def estimator_of(controller: Controller) -> Estimator:
    """The controller's own estimator, or else the default one."""
    own = getattr(controller, "estimator", None)
    default = CONF_DIR / "estimator" / "ensemble.yaml"
    return own if isinstance(own, Estimator) else Estimator(**read_yaml(default, "estimator"))


def build(config: Config, group: str, kind: type[Part]) -> Part:
    node = {key: value for key, value in config[group].items() if key != "name"}
    target = f"{group}._target_={node.get('_target_')}"
    try:
        is_ours = str(node.get("_target_")).startswith("t4exp.")
        part = _built_once(json.dumps(node)) if is_ours else instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, ValidationError):
            raise _first_problem(cause, f"{group}.") from error
        if isinstance(cause, ImportError):
            reason = one_line(cause.__cause__ or cause)
            advice = "its file goes beside the YAML file, or in the working folder"
            raise InputError(f"{target}: cannot be imported ({reason}); {advice}") from error
        raise InputError(f"{target}: {type(cause).__name__}: {one_line(cause)}") from error
    if not isinstance(part, kind):
        methods = " with the methods start and step" if kind is Controller else ""
        raise InputError(f"{target}: must be a {kind.__name__}{methods}")
    return part


@lru_cache
def _built_once(node_json: str) -> object:
    """Our own parts are frozen, so the cases of a study can share them."""
    return instantiate(json.loads(node_json), _convert_="all")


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
