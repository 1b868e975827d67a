"""t4exp from Python. Nothing here touches MLflow, and only `save` writes a result.

Every entry takes the command line's overrides as strings, and keys as keywords, with dictionaries
for nested ones. `controller` may also be an object with the methods `start` and `step`.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from t4exp.app.copies import Originals
from t4exp.app.inputs import inputs_of
from t4exp.app.results import Report, Result, Saved
from t4exp.config.compose import compose
from t4exp.config.files import GROUPS
from t4exp.config.overrides import by_override, literal
from t4exp.control.base import Controller
from t4exp.control.safety.findings import OVERRULED
from t4exp.errors import InputError, T4expError, import_extra, missing_extra
from t4exp.inputs import noting_inputs
from t4exp.lab.stepper import Stepper, require_advisable
from t4exp.studies.base import Job
from t4exp.studies.linear import linearisation_of
from t4exp.studies.parts.linear_model import matrices_of
from t4exp.studies.run import Run, simulate_job

if TYPE_CHECKING:
    from control import StateSpace

    from t4exp.simulation.environment import LoopEnv


def simulate(*overrides: str, **keys: Any) -> Result:
    """Run one closed loop, or a population, and return its metrics and tables.

    >>> result = simulate(controller="apid", uncertainty="none", plant={"K": 1.195})
    >>> round(result.metrics["iae"], 1)  # a.u.·h
    440.5
    >>> result.samples["amplitude"].shape  # hour 0, and the end of each of the 40 windows
    (41,)
    >>> simulate("controller=fixed_pid", population=8).members["true_iae"].shape
    (8,)
    """
    job = _job(overrides, keys)
    if not isinstance(job.study, Run):
        raise InputError(
            f"study={job.study_name}: simulate makes plain runs only; t4exp.run runs any study"
        )
    job.warn_of_settings()
    tables, outcome = simulate_job(job)
    if outcome.caution:
        job.warn(outcome.caution)
    return Result(tables.metrics, tables.samples, tables.trajectory, tables.members, outcome)


def run(*overrides: str, **keys: Any) -> Report:
    """Run any study. The result has `metrics`, `tables`, `figures` and `save(folder)`.

    >>> run(study="waveform").metrics["bursts"]
    2833
    """
    job = _job(overrides, keys)
    job.check()
    originals = Originals(job)
    outcome = job.run()
    if outcome.caution:
        job.warn(outcome.caution)
    config = job.saved_config
    if job.own_controller is not None:
        kind = type(job.own_controller)
        target = f"{kind.__module__}.{kind.__qualname__}"
        config = config | {"controller": {"name": kind.__name__, "_target_": target}}
    return Report(outcome, config, inputs_of(job), originals)


def load(folder: str | Path) -> Saved:
    """Return the `metrics`, `tables` and `figures` of a saved run, study or sweep.

    >>> folder = run(horizon_h=4, figures=False).save("short_run")
    >>> load(folder).tables["samples.csv"]["time_h"].tolist()
    [0.0, 2.0, 4.0]
    """
    return Saved(folder)


def linearize(*overrides: str, **keys: Any) -> "StateSpace":
    """Return the plant's linear model at the target. It needs the `control` extra.

    It is discrete, with `dt` in hours, from a window's amplitude to the next reading. All are
    deviations from the `amplitude`, `reading` and `state` in its `params`. The plant is the
    nominal one, unless `member` names a drawn one. Several channels keep their names and order.

    >>> plant = linearize(setpoint=25)
    >>> plant.dt, round(plant.dcgain()), round(plant.params["amplitude"], 5)
    (2.0, 1660, 0.01909)
    """
    control = import_extra("control", "control")
    if not hasattr(control, "StateSpace"):  # A folder or a file of the user's has that name.
        raise T4expError(missing_extra("python-control", "control"))
    job = _job(("study=linear", *overrides), keys)
    job.warn_of_settings()
    linearisation = linearisation_of(job)
    model = matrices_of(linearisation)
    for caution in linearisation.cautions():
        job.warn(caution)
    plant = job.experiment.plant
    inputs = model["inputs"] if len(plant.inputs) > 1 else ["amplitude"]
    outputs = model["outputs"] if len(plant.outputs) > 1 else ["reading"]
    system = control.ss(
        np.reshape(model["A"], (len(model["A"]), len(model["A"]))),
        np.reshape(model["B"], (-1, len(inputs))),
        model["C"],
        model["D"],
        dt=model["dt_h"],
        states=[name.replace(".", "_") for name in model["states"]],  # It allows no dot.
        inputs=inputs,
        outputs=outputs,
    )
    for key in ("amplitude", "reading", "state"):
        system.params[key] = np.array(model[key]) if isinstance(model[key], list) else model[key]
    return system


class Advisor:
    """Reading in, amplitude out, for a real culture. The controller is mpc unless chosen.

    >>> advisor = Advisor(setpoint=25)
    >>> 0 < advisor.step(reading=1.8) <= 0.1
    True
    """

    def __init__(self, *overrides: str, **keys: Any) -> None:
        job = _job(("study=advise", *overrides), keys)
        require_advisable(job.supervised)
        job.warn_of_settings()
        job.warn_if_out_of_reach()
        as_schedule = job.config["study"].get("plan") == "schedule"
        self._stepper = Stepper(job.supervised, int(job.members[0]), 1, as_schedule)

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
        warning = self._stepper.doubt(0)
        if not warning and self._stepper.supervisor.is_overruled[0]:
            warning = f"the supervisor has changed the controller's amplitude, {OVERRULED}"
        if warning:
            warnings.warn(warning, stacklevel=2)
        return amplitude

    @property
    def is_trusted(self) -> bool:
        """Whether the latest advice is. If not, `step` has warned of why."""
        return self._stepper.doubt(0) is None

    def schedule(self) -> list[tuple[float, float]]:
        """Return the hours and amplitudes until the next visit.

        There is more than one pair only with study.plan=schedule.

        >>> advisor = Advisor(study={"plan": "schedule"})
        >>> first_amplitude = advisor.step(1.8, next_visit_h=6)
        >>> [hour for hour, amplitude in advisor.schedule()]
        [0.0, 2.0, 4.0]
        """
        times_h, (amplitudes,) = self._stepper.schedule()
        return list(zip(times_h.tolist(), amplitudes.tolist(), strict=True))


def make_env(*overrides: str, **keys: Any) -> "LoopEnv":
    """Return a Gymnasium environment over the same loop. It needs the `gym` extra.

    >>> env = make_env(setpoint=25)
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0.2])
    >>> info["time_h"], reward < 0
    (2.0, True)
    """
    import_extra("gymnasium", "gym")
    from t4exp.simulation.environment import LoopEnv

    job = _job(overrides, keys)
    job.warn_of_settings()
    job.warn_if_out_of_reach()
    return LoopEnv(job.experiment, job.options.member)


def _job(overrides: tuple[str, ...], keys: dict[str, Any]) -> Job:
    own_controller = None
    if isinstance(keys.get("controller"), Controller):
        own_controller = keys.pop("controller")
    with noting_inputs({}) as files_read:
        config = compose([*overrides, *_as_overrides(keys)])
    return Job(config, quiet=True, warn=_warn, own_controller=own_controller, files_read=files_read)


def _as_overrides(keys: dict[str, Any]) -> Iterator[str]:
    for key, value in keys.items():
        if key in GROUPS and isinstance(value, dict):
            value = dict(value)
            for choosing_key in ("name", "file"):  # These two choose, as `plant=` does.
                if choosing_key in value:
                    yield f"{key}={value.pop(choosing_key)}"
        for name, item in by_override(key, value).items():
            yield f"{name}={item}" if name in GROUPS else f"{name}={literal(item)}"


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
