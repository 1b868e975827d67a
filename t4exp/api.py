"""t4exp from Python. Nothing here writes a file or touches MLflow.

Every entry takes the command line's overrides as strings, and top-level keys as keywords.
`controller` may also be an object with the methods `start` and `step`.
"""

import warnings
from typing import Any

from t4exp.analysis.reach import reach_warning
from t4exp.config.build import build_experiment, estimator_of
from t4exp.config.compose import compose
from t4exp.config.files import GROUPS, literal
from t4exp.control.base import Controller
from t4exp.errors import import_extra
from t4exp.experiment import Experiment
from t4exp.lab.stepper import Stepper
from t4exp.population import run_population
from t4exp.result import Result, result_of
from t4exp.settings import Indices
from t4exp.studies.base import Job


def simulate(*overrides: str, **keys: Any) -> Result:
    """Run one closed loop, or a population.

    >>> result = simulate("controller.kp=2e-3", controller="apid", uncertainty="none")
    >>> round(result.metrics["iae"], 1)
    440.5
    """
    experiment, members = _prepare(overrides, keys)
    return result_of(experiment, run_population(experiment, members))


class Advisor:
    """Reading in, amplitude out, for a real culture. The controller is mpc unless chosen.

    >>> advisor = Advisor(setpoint=25)
    >>> 0 < advisor.step(reading=1.8) <= 0.1
    True
    """

    def __init__(self, *overrides: str, **keys: Any) -> None:
        experiment, members = _prepare(("study=advise", *overrides), keys)
        self._stepper = Stepper(experiment, estimator_of(experiment.controller), int(members[0]))

    def step(
        self, reading: float | None, time_h: float | None = None, applied: float | None = None
    ) -> float:
        """Return the amplitude to apply from now on.

        `reading` is None if it is missing. `time_h` is by default 0, then one window after the
        last call. `applied` is the amplitude since the last call, if it was not the advised one.
        """
        amplitude = self._stepper.step(reading, time_h, applied)
        if warning := self._stepper.misfit():
            warnings.warn(warning, stacklevel=2)
        return amplitude


def make_env(*overrides: str, **keys: Any) -> Any:
    """A Gymnasium environment over the same loop. It needs the `gym` extra."""
    import_extra("gymnasium", "gym")
    from t4exp.environment import ThyroidEnv

    return ThyroidEnv(_prepare(overrides, keys)[0])


def _prepare(overrides: tuple[str, ...], keys: dict[str, Any]) -> tuple[Experiment, Indices]:
    own = keys.pop("controller") if isinstance(keys.get("controller"), Controller) else None
    named = [f"{k}={v if k in GROUPS else literal(v)}" for k, v in keys.items()]
    config = compose([*overrides, *named])
    experiment = build_experiment(config, own)
    if warning := reach_warning(experiment.schedule, experiment.model, experiment.plant):
        warnings.warn(warning, stacklevel=3)
    return experiment, Job(config).members
