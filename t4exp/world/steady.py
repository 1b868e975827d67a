"""The plant under a constant amplitude, once its start is forgotten."""

import math
from dataclasses import replace

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.world.course import Course
from t4exp.world.response import traits_of
from t4exp.world.simulator import Simulator

_MAX_SETTLING_WINDOWS = 2000


def steady_window(
    simulator: Simulator, cultures: Cultures, amplitude: Array
) -> tuple[Array, Array]:
    """The state at each sample, and the output at 120 even times through a window."""
    window_s = simulator.actuator.window_s
    windows = min(math.ceil(traits_of(simulator).settling_s / window_s), _MAX_SETTLING_WINDOWS)
    windows -= simulator.plant.known_traits() is None  # The last one that was seen to work.
    times_s = window_s * windows + np.linspace(0, window_s, 121)[1:]
    start = simulator.plant.initial_state(cultures)
    return replace(simulator, course=Course()).advance(cultures, start, amplitude, 0.0, times_s)


def starting_state(simulator: Simulator, cultures: Cultures) -> Array:
    """The state at hour 0."""
    amplitude = simulator.plant.start_amplitude
    if amplitude is None:
        return simulator.plant.initial_state(cultures)
    return steady_window(simulator, cultures, np.full(len(cultures), amplitude))[0]


def starting_level(simulator: Simulator) -> float:
    """The nominal plant's output at hour 0."""
    cultures = simulator.plant.cultures()
    return float(simulator.output(cultures, starting_state(simulator, cultures))[0])


def level_curve(simulator: Simulator, points: int = 64) -> tuple[Array, Array]:
    """Amplitudes across the actuator's range, and the nominal plant's mean output under each."""
    actuator = simulator.actuator
    amplitudes = np.linspace(actuator.amplitude_min, actuator.amplitude_max, points)
    _, output = steady_window(simulator, simulator.plant.cultures(points), amplitudes)
    return amplitudes, output.mean(axis=1)


def amplitude_for_level(simulator: Simulator, level: Array | float) -> Array:
    """About the least amplitude under which the nominal plant's mean output reaches `level`."""
    (amplitudes, levels), direction = level_curve(simulator), traits_of(simulator).direction
    reached = np.maximum.accumulate(direction * levels)
    return np.asarray(np.interp(direction * np.asarray(level), reached, amplitudes))


def holding_amplitude(
    simulator: Simulator, cultures: Cultures, level: Array
) -> tuple[Array, Array]:
    """The amplitude at which each culture's samples rest at `level` (or NaN), and its state."""
    from scipy.optimize.elementwise import find_root

    def excess(amplitude: Array, rows: Array) -> Array:
        chosen = rows.astype(int)
        return steady_window(simulator, cultures[chosen], amplitude)[1][:, -1] - level[chosen]

    actuator = simulator.actuator
    bracket = (actuator.amplitude_min, actuator.amplitude_max)
    rows = np.arange(len(cultures), dtype=float)
    found = find_root(excess, bracket, args=(rows,), tolerances={"xrtol": 1e-10})
    amplitude = np.where(found.success, found.x, actuator.amplitude_max)
    state, _ = steady_window(simulator, cultures, amplitude)
    return np.where(found.success, amplitude, np.nan), state
