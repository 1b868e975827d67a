"""Configs of earlier releases: classes that have moved, and keys that have come or gone."""

import copy
from functools import cache

import yaml

from t4exp.config.compose import GIVEN
from t4exp.config.files import CONF_DIR, GROUPS, RETIRED_KEYS
from t4exp.config.overrides import Config, flatten, is_ours, last_part_of, lay_over

_MOVED = {
    "t4exp.model.plant.Plant": "t4exp.plants.thyroid.model.Thyroid",
    "t4exp.model.actuator.BurstActuator": "t4exp.world.actuator.BurstActuator",
    "t4exp.model.uncertainty.Uncertainty": "t4exp.world.uncertainty.Uncertainty",
    "t4exp.solvers.fast.FastSolver": "t4exp.plants.solvers.FastSolver",
    "t4exp.solvers.fixed_step.FixedStepSolver": "t4exp.plants.solvers.FixedStepSolver",
    "t4exp.solvers.reference.ReferenceSolver": "t4exp.plants.solvers.ReferenceSolver",
    "t4exp.studies.sbml.Sbml": "t4exp.studies.thyroid.sbml.Sbml",
    "t4exp.studies.solver_noise.SolverNoise": "t4exp.studies.thyroid.solver_noise.SolverNoise",
    "t4exp.studies.stability.Stability": "t4exp.studies.thyroid.stability.Stability",
    "t4exp.studies.waveform.Waveform": "t4exp.studies.thyroid.waveform.Waveform",
}
# A node of one of these classes takes the keys that it lacks from this file of conf/.
_SHIPPED = {
    "Thyroid": "plant/thyroid",
    "Expression": "plant/expression",
    "HoldActuator": "actuator/hold",
    "BolusActuator": "actuator/bolus",
    "BurstActuator": "actuator/burst",
    "Uncertainty": "uncertainty/none",
    "Mpc": "controller/mpc",
    "Calibrate": "study/calibrate",
    "Design": "study/design",
    "Advise": "study/advise",
    "Compare": "study/compare",
}
# Here, today's default would change a result that was stored without the key.
_IMPLIED: dict[str, Config] = {
    "AdaptivePid": {"adapt": {"least_norm": 1.0}},
    "Mpc": {"planned_scenarios": None, "recovery_h": 0.0, "recovery_slack": 0.0},
    "Advise": {"fit_first": False},
    "ProtocolStudy": {"blanks_every_h": []},
}
# Null in one of these chose an older planner.
_ONCE_SWITCHES = ("restart_every", "trusted_spread", "useful_factor")


def brought_up_to_date(config: Config) -> Config:
    """Return a copy that has today's keys."""
    config = copy.deepcopy(config)
    controller = config["controller"]
    for key in retired_keys(config):
        del (controller["estimator"] if ".estimator." in key else controller)[last_part_of(key)]
    # A declaration that the user has deleted must stay so.
    given = [key.removeprefix("plant.") for key in config[GIVEN]]
    declared = [key for key in given if key.startswith(("scales", "presets"))]
    for node in (config[group] for group in GROUPS if is_ours(config[group])):
        node["_target_"] = _MOVED.get(node["_target_"], node["_target_"])
        kind = last_part_of(node["_target_"])
        lay_over(node, _IMPLIED.get(kind, {}), kept=flatten(node))
        if kind in _SHIPPED:
            lay_over(node, _shipped(_SHIPPED[kind]), kept=[*flatten(node), *declared])
        if "estimator" in node:
            lay_over(node, {"estimator": _shipped("estimator/ensemble")}, kept=flatten(node))
    return config


def retired_keys(config: Config) -> list[str]:
    """Return those of its keys that once chose between implementations, and now do nothing."""
    if not is_ours(config["controller"]):
        return []
    return [
        key
        for key, value in flatten(config["controller"], "controller.").items()
        if key in RETIRED_KEYS or (last_part_of(key) in _ONCE_SWITCHES and value is None)
    ]


@cache
def _shipped(name: str) -> Config:
    text = (CONF_DIR / f"{name}.yaml").read_text(encoding="utf-8")
    content = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    content.pop("defaults", None)
    return dict(content.get("study", content))
