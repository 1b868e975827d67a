"""t4exp from Python. Nothing here touches MLflow, and only `save` writes a result.

Every entry takes the command line's overrides as strings, and keys as keywords, with dictionaries
for nested ones. `controller` may also be an object with the methods `start` and `step`.
"""

import warnings
from pathlib import Path
from typing import Any

from t4exp.app.results import Report, Result, Saved
from t4exp.config.compose import compose
from t4exp.config.files import GROUPS, flatten, literal
from t4exp.control.base import Controller
from t4exp.errors import InputError, import_extra
from t4exp.lab.stepper import Stepper
from t4exp.studies.base import Job
from t4exp.studies.run import Run, simulate_job


def simulate(*overrides: str, **keys: Any) -> Result:
    """Run one closed loop, or a population.

    >>> result = simulate(controller="apid", uncertainty="none", plant={"K": 1.195})
    >>> round(result.metrics["iae"], 1)
    440.5
    """
    job = _job(overrides, keys)
    if not isinstance(job.study, Run):
        raise InputError(
            f"study={job.config['study']['name']}: simulate makes plain runs only; t4exp.run"
            " runs any study"
        )
    job.warn_of_settings()
    tables, outcome = simulate_job(job)
    return Result(tables.metrics, tables.samples, tables.trajectory, tables.members, outcome)


def run(*overrides: str, **keys: Any) -> Report:
    """Run any study. The result has `metrics`, `tables`, `figures` and `save(folder)`.

    >>> run(study="waveform").metrics["bursts"]
    2833
    """
    job = _job(overrides, keys)
    outcome = job.run()
    if outcome.caution:
        job.warn(outcome.caution)
    config = job.settings
    if job.own_controller is not None:
        kind = type(job.own_controller)
        target = f"{kind.__module__}.{kind.__qualname__}"
        config = config | {"controller": {"name": kind.__name__, "_target_": target}}
    return Report(outcome, config, job.kept_files)


def load(folder: str | Path) -> Saved:
    """The `metrics`, `tables` and `figures` of a saved run, study or sweep."""
    return Saved(folder)


class Advisor:
    """Reading in, amplitude out, for a real culture. The controller is mpc unless chosen.

    >>> advisor = Advisor(setpoint=25)
    >>> 0 < advisor.step(reading=1.8) <= 0.1
    True
    """

    def __init__(self, *overrides: str, **keys: Any) -> None:
        job = _job(("study=advise", *overrides), keys)
        job.warn_of_settings()
        job.warn_if_out_of_reach()
        as_schedule = job.config["study"].get("plan") == "schedule"
        self._stepper = Stepper(job.experiment, job.estimator, int(job.members[0]), as_schedule)

    def step(
        self,
        reading: float | None,
        time_h: float | None = None,
        applied: float | None = None,
        next_visit_h: float | None = None,
    ) -> float:
        """Return the amplitude to apply from the latest hour on, until the next visit.

        `reading` is None if it is missing. `time_h` is the hour of its sample: by default 0, then
        one window after the latest; an earlier one makes it a late result. `applied` is the
        amplitude since the last call, if it was not the advised one.
        """
        amplitude = self._stepper.step(reading, time_h, applied, next_visit_h)
        if warning := self._stepper.watch.misfit():
            warnings.warn(warning, stacklevel=2)
        return amplitude

    def schedule(self) -> list[tuple[float, float]]:
        """Hours and amplitudes until the next visit; more than one with study.plan=schedule."""
        return list(
            zip(*(column.tolist() for column in self._stepper.schedule().values()), strict=True)
        )


def make_env(*overrides: str, **keys: Any) -> Any:
    """A Gymnasium environment over the same loop. It needs the `gym` extra."""
    import_extra("gymnasium", "gym")
    from t4exp.simulation.environment import LoopEnv

    job = _job(overrides, keys)
    job.warn_of_settings()
    job.warn_if_out_of_reach()
    return LoopEnv(job.experiment, job.options.member)


def _job(overrides: tuple[str, ...], keys: dict[str, Any]) -> Job:
    own = keys.pop("controller") if isinstance(keys.get("controller"), Controller) else None
    named = []
    for key, value in keys.items():
        if key in GROUPS and isinstance(value, dict):  # These two choose, as `plant=` does.
            value = dict(value)
            named += [
                f"{key}={value.pop(choice)}" for choice in ("name", "file") if choice in value
            ]
        for name, item in flatten({key: value}).items():
            named.append(f"{name}={item if name in GROUPS else literal(item)}")
    return Job(compose([*overrides, *named]), quiet=True, warn=_warn, own_controller=own)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
