"""First gains for a PID controller on any plant, found by trying a grid of them on the model.

A rule such as Skogestad's needs a plant that settles. A trial does not, and it also meets the
actuator's bounds, the true start and the protocol's delays. All pairs of gains run as one batch.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from t4exp.control.pid import Pid
from t4exp.plants.solvers import TrialSolver
from t4exp.progress import stage
from t4exp.settings import with_array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import run_loop
from t4exp.simulation.metrics import window_means
from t4exp.world.actuator import Actuator
from t4exp.world.schedule import Staircase
from t4exp.world.uncertainty import NOMINAL_WORLD

_PROPORTIONAL_FACTORS = 2.0 ** np.arange(-7, 6)  # on the actuator's range over the output's span
_INTEGRAL_WINDOWS = 2.0 ** np.arange(0, 12)  # the integral time Kp/Ki
_MOST_WINDOWS = 150
_FEWEST_WINDOWS = 48
_LATE_WEIGHT = 2.0  # more for the error at the end than at the start, against cycles that last
_DERIVATIVE_WINDOWS = 1 / 30  # Kd/Kp
_ANTI_WINDUP_SHARE = 0.5  # of a command's excess, that the integral gives up in one window


def pid_with(kp: Any, ki: Any, actuator: Actuator) -> dict[str, Any]:
    """Return the settings that follow from these gains, by their keys under `controller`.

    The gains are numbers or arrays. In conf/, `law.integral_max` is `first_pid.integral_max`.
    """
    command_min = float(actuator.command_for(np.minimum(actuator.amplitude_min, 0.0)))
    command_max = float(actuator.command_for(np.maximum(actuator.amplitude_max, 0.0)))
    width = command_max - command_min
    return {
        "kp": kp,
        "ki": ki,
        "kd": kp * _DERIVATIVE_WINDOWS * actuator.window_min,
        "law.command_min": command_min,
        "law.command_max": command_max,
        "law.command_step_max": width,
        "law.anti_windup": np.minimum(_ANTI_WINDUP_SHARE / (ki * actuator.window_min), 1 / kp),
        "law.integral_max": 20 * width / ki,
        "lock.k_lock": kp * actuator.map_slope,
        "lock.eta_basal": ki * actuator.map_slope * actuator.window_min,
    }


@stage("first gains")
def first_gains(experiment: Experiment) -> dict[str, Any]:
    """Return the settings with the least error, of those that do as well at twice the gains.

    The experiment's controller is a Pid. Its world is left out.
    """
    actuator = experiment.actuator
    span = experiment.scales.output_span
    lowest, highest = actuator.amplitude_range
    factors, integral_windows = np.meshgrid(_PROPORTIONAL_FACTORS, _INTEGRAL_WINDOWS, indexing="ij")
    kp = factors.ravel() * (highest - lowest) / actuator.map_slope / span
    ki = kp / (integral_windows.ravel() * actuator.window_min)

    controller = experiment.controller
    assert isinstance(controller, Pid)
    for key, values in pid_with(kp, ki, actuator).items():
        if key != "law.command_min" and (controller.lock or not key.startswith("lock.")):
            controller = with_array(controller, key, values)
    windows = np.clip(experiment.horizon_h / actuator.window_h, _FEWEST_WINDOWS, _MOST_WINDOWS)
    target = experiment.schedule.targets[0]
    trial = replace(
        experiment,
        controller=controller,
        whole=None,
        uncertainty=NOMINAL_WORLD,
        solver=TrialSolver(tolerance=1e-3),
        schedule=Staircase.parse(target),
        horizon_h=round(windows) * actuator.window_h,
    )

    with np.errstate(all="ignore"):
        _, means = window_means(run_loop(trial, np.zeros(len(kp), int)).one_loop)
    errors = np.minimum(np.nan_to_num(np.abs(means - target), nan=np.inf), 1e3 * span)
    costs = (errors @ np.linspace(1, 1 + _LATE_WEIGHT, errors.shape[1])).reshape(factors.shape)
    best = int(np.maximum(costs[:-1], costs[1:]).argmin())
    return pid_with(float(kp[best]), float(ki[best]), actuator)
