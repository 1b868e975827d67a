"""Where the classes that saved configs name in `_target_` are now."""

import json
import re

FORMER_TARGETS = {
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


def with_current_targets(node: dict[str, object]) -> str:
    """Return the node as JSON, with each former `_target_` replaced by the present one."""

    def current(target: re.Match[str]) -> str:
        return FORMER_TARGETS.get(target[0], target[0])

    return re.sub(r'(?<="_target_": ")[\w.]+', current, json.dumps(node, default=str))
