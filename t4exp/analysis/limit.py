"""The physical limit: the least true IAE of any amplitude sequence, on a known culture."""

import math

import numpy as np

from t4exp.control.planner import Loss, Planner, normal_equations, smooth_abs
from t4exp.experiment import Experiment
from t4exp.model.culture import Cultures
from t4exp.settings import Array
from t4exp.solvers.steady import level_curve

MAX_WINDOWS = 120
_POINTS_PER_WINDOW = 30
_KINK_WIDTHS = np.geomspace(0.05, 0.002, 30)  # of the target; the corner sharpens step by step


def least_true_iae(experiment: Experiment, cultures: Cultures) -> Array:
    """The best that a local search over all amplitudes finds. NaN past MAX_WINDOWS windows."""
    simulator, actuator, schedule = experiment.model, experiment.actuator, experiment.schedule
    times_s = experiment.trajectory_times_s
    windows = math.ceil(times_s[-1] / actuator.window_s - 1e-9)
    if windows > MAX_WINDOWS:
        return np.full(len(cultures), np.nan)
    changes_s, state = (
        actuator.window_s * np.arange(windows),
        experiment.plant.initial_state(cultures),
    )
    planner = Planner(
        simulator, cultures[:, None], state[:, None], 0.0, windows, _POINTS_PER_WINDOW
    )
    target, counted = schedule.at(planner.times_h), planner.times_h <= experiment.horizon_h

    def absolute_error(width: float) -> Loss:
        def loss(t4: Array, slopes: Array) -> tuple[Array, Array]:
            pull, stiffness = smooth_abs(t4 - target, width * target)
            return normal_equations(counted * pull, counted * stiffness, slopes)

        return loss

    amplitudes, levels = level_curve(simulator, experiment.plant)
    felt_h = (changes_s + experiment.plant.mean_delay_s) / 3600
    moves = np.tile(np.interp(schedule.at(felt_h), levels, amplitudes), (len(cultures), 1))
    low, high = actuator.clip(0 * moves), actuator.clip(np.full_like(moves, np.inf))
    least = np.full(len(cultures), np.inf)
    for width in _KINK_WIDTHS:
        moves = planner.improve(moves, absolute_error(width), low, high)
        _, t4 = simulator.follow(cultures, state, changes_s, moves, times_s)
        iae = np.trapezoid(np.abs(t4 - schedule.at(times_s / 3600)), times_s / 3600, axis=1)
        least = np.minimum(least, iae)
    return least
