"""The limit: the least true IAE that a search finds for one actuator, on a known culture."""

import math
from dataclasses import replace

import numpy as np

from t4exp.control.planner import Loss, Planner, Scenarios, normal_equations, smooth_abs
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.steady import amplitudes_for_targets, starting_state

MAX_WINDOWS = 160  # the search's time grows with the cube of the windows
_POINTS_PER_WINDOW = 30
_KINK_WIDTHS = np.geomspace(0.05, 0.002, 30)  # of the target; the corner sharpens step by step


def least_true_iae(experiment: Experiment, cultures: Cultures) -> Array:
    """Return the best true IAE that a local search over all amplitudes finds for each culture.

    It is in the output's units times hours, and NaN past MAX_WINDOWS windows.
    """
    actuator = experiment.actuator
    schedule = experiment.schedule
    simulator = replace(experiment.model, course=experiment.uncertainty.course())
    times_s = experiment.trajectory_times_s
    times_h = times_s / SECONDS_PER_HOUR
    windows = math.ceil(times_s[-1] / actuator.window_s - 1e-9)
    if windows > MAX_WINDOWS:
        return np.full(len(cultures), np.nan)

    changes_s = actuator.window_s * np.arange(windows)
    state = starting_state(simulator, cultures)
    planner = Planner(
        simulator,
        Scenarios([cultures[:, None]] * windows, state[:, None]),
        start_s=0.0,
        move_of_window=range(windows),
        points_per_window=_POINTS_PER_WINDOW,
    )

    # Start from the amplitudes that would hold each target by the time that they are felt.
    felt_h = (changes_s + experiment.traits.mean_delay_s) / SECONDS_PER_HOUR
    moves = np.tile(
        amplitudes_for_targets(simulator, experiment.aim)[schedule.segment_at(felt_h)],
        (len(cultures), 1),
    )
    low = np.full_like(moves, actuator.amplitude_min)
    high = np.full_like(moves, actuator.amplitude_max)
    least = np.full(len(cultures), np.inf)
    for width in _KINK_WIDTHS:
        loss = _absolute_error(experiment, planner.times_h, width)
        moves = planner.improve(moves, loss, low, high)
        _, output = simulator.follow(cultures, state, changes_s, moves, times_s)
        iae = np.trapezoid(np.abs(output - schedule.at(times_h)), times_h, axis=1)
        least = np.minimum(least, iae)
    return least


def _absolute_error(experiment: Experiment, times_h: Array, width: float) -> Loss:
    target = experiment.schedule.at(times_h)
    within_horizon = times_h <= experiment.horizon_h

    def loss(output: Array, slopes: Array) -> tuple[Array, Array]:
        first, second = smooth_abs(output - target, width * target)
        return normal_equations(within_horizon * first, within_horizon * second, slopes)

    return loss
