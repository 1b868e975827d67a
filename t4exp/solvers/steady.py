"""The plant under a constant amplitude, once its start is forgotten."""

import math

import numpy as np

from t4exp.model.culture import Cultures, nominal_cultures
from t4exp.model.plant import Plant
from t4exp.settings import Array
from t4exp.solvers.simulator import Simulator

_MAX_SETTLING_WINDOWS = 2000


def steady_window(
    simulator: Simulator, plant: Plant, cultures: Cultures, amplitude: Array
) -> tuple[Array, Array]:
    """The state at each sample, and T4 at 120 even times through a window."""
    window_s = simulator.actuator.window_s
    slowest = min(plant.gamma1, plant.beta, plant.gamma_I, plant.gamma_Tg, plant.gamma_ext)
    windows = math.ceil((3 * plant.delay_span_s + 20 / slowest) / window_s)
    settled_s = window_s * min(windows, _MAX_SETTLING_WINDOWS)
    times_s = settled_s + np.linspace(0, window_s, 121)[1:]
    return simulator.advance(cultures, plant.initial_state(cultures), amplitude, 0.0, times_s)


def level_curve(simulator: Simulator, plant: Plant, points: int = 64) -> tuple[Array, Array]:
    """Amplitudes across the actuator's range, and the nominal plant's mean T4 under each."""
    actuator = simulator.actuator
    amplitudes = np.linspace(actuator.amplitude_min, actuator.amplitude_max, points)
    _, t4 = steady_window(simulator, plant, nominal_cultures(plant, len(amplitudes)), amplitudes)
    return amplitudes, t4.mean(axis=1)


def holding_amplitude(
    simulator: Simulator, plant: Plant, cultures: Cultures, level: Array
) -> tuple[Array, Array]:
    """The amplitude at which each culture's samples rest at `level` (or NaN), and its state."""
    from scipy.optimize.elementwise import find_root

    def excess(amplitude: Array, rows: Array) -> Array:
        chosen = rows.astype(int)
        return (
            steady_window(simulator, plant, cultures[chosen], amplitude)[1][:, -1] - level[chosen]
        )

    actuator = simulator.actuator
    bracket = (actuator.amplitude_min, actuator.amplitude_max)
    rows = np.arange(len(cultures), dtype=float)
    found = find_root(excess, bracket, args=(rows,), tolerances={"xrtol": 1e-10})
    amplitude = np.where(found.success, found.x, actuator.amplitude_max)
    state, _ = steady_window(simulator, plant, cultures, amplitude)
    return np.where(found.success, amplitude, np.nan), state
