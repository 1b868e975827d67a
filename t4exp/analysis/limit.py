"""The limit: the least true IAE that a search finds for one actuator, on a known culture."""

import math
from dataclasses import replace

import numpy as np

from t4exp.control.planner import Loss, Planner, normal_equations, smooth_abs
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.world.response import traits_of
from t4exp.world.steady import amplitude_for_level, starting_state

MAX_WINDOWS = 160
_POINTS_PER_WINDOW = 30
_KINK_WIDTHS = np.geomspace(0.05, 0.002, 30)  # of the target; the corner sharpens step by step


def least_true_iae(experiment: Experiment, cultures: Cultures) -> Array:
    """The best that a local search over all amplitudes finds. NaN past MAX_WINDOWS windows."""
    actuator, schedule = experiment.actuator, experiment.schedule
    simulator = replace(experiment.model, course=experiment.uncertainty.course())
    times_s = experiment.trajectory_times_s
    windows = math.ceil(times_s[-1] / actuator.window_s - 1e-9)
    if windows > MAX_WINDOWS:
        return np.full(len(cultures), np.nan)
    changes_s = actuator.window_s * np.arange(windows)
    state = starting_state(simulator, cultures)
    planner = Planner(
        simulator,
        cultures=[cultures[:, None]] * windows,
        state=state[:, None],
        start_s=0.0,
        move_of_window=range(windows),
        points_per_window=_POINTS_PER_WINDOW,
    )
    target, counted = schedule.at(planner.times_h), planner.times_h <= experiment.horizon_h

    def absolute_error(width: float) -> Loss:
        def loss(output: Array, slopes: Array) -> tuple[Array, Array]:
            pull, stiffness = smooth_abs(output - target, width * target)
            return normal_equations(counted * pull, counted * stiffness, slopes)

        return loss

    felt_h = (changes_s + traits_of(simulator).mean_delay_s) / 3600
    moves = np.tile(amplitude_for_level(simulator, schedule.at(felt_h)), (len(cultures), 1))
    low, high = actuator.clip(0 * moves), actuator.clip(np.full_like(moves, np.inf))
    least = np.full(len(cultures), np.inf)
    for width in _KINK_WIDTHS:
        moves = planner.improve(moves, absolute_error(width), low, high)
        _, output = simulator.follow(cultures, state, changes_s, moves, times_s)
        iae = np.trapezoid(np.abs(output - schedule.at(times_s / 3600)), times_s / 3600, axis=1)
        least = np.minimum(least, iae)
    return least
