"""The plant under a constant amplitude, once its start is forgotten."""

import math
from dataclasses import replace

import numpy as np

from t4exp.plants.culture import Cultures, copied
from t4exp.settings import Array
from t4exp.world.course import Course
from t4exp.world.response import Aim, response_of
from t4exp.world.settling import settled_state
from t4exp.world.simulator import Simulator

_MAX_SETTLING_WINDOWS = 2000
_POINTS_PER_WINDOW = 120  # a minute apart in the paper's window, which resolves the ripple


def steady_window(
    simulator: Simulator, cultures: Cultures, amplitude: Array
) -> tuple[Array, Array]:
    """Return the state at a window's end, and the output at even times through that window.

    Each culture has settled under its amplitude, in the time that the plant's own traits state.
    The shapes are (cultures, states) and (cultures, 120).
    """
    window_s = simulator.actuator.window_s
    traits = simulator.plant.known_traits()
    assert traits is not None
    windows = min(math.ceil(traits.settling_s / window_s), _MAX_SETTLING_WINDOWS)
    through_window_s = np.linspace(0, window_s, _POINTS_PER_WINDOW + 1)[1:]
    times_s = window_s * windows + through_window_s
    start = simulator.plant.initial_state(cultures)
    unchanging = replace(simulator, course=Course())
    return unchanging.advance(cultures, start, amplitude, 0.0, times_s)


def starting_state(simulator: Simulator, cultures: Cultures) -> Array:
    """Return the state at hour 0, with the shape (cultures, states)."""
    amplitude = simulator.plant.start_amplitude
    if amplitude is None:
        return simulator.plant.initial_state(cultures)
    before = replace(simulator, plant=simulator.plant.before_start, course=Course())
    state = before.plant.initial_state(cultures)
    if before.plant.known_traits():  # It says about how long it takes.
        state, _ = steady_window(before, cultures, np.full(len(cultures), amplitude))
    # A disturbance that swings would leave no state steady.
    calm = copied(cultures)
    calm["disturbance_amplitude"] = 0.0
    return settled_state(before, calm, state, amplitude)


def starting_level(simulator: Simulator) -> float:
    """Return the nominal plant's output at hour 0."""
    cultures = simulator.plant.cultures()
    state = starting_state(simulator, cultures)
    return float(simulator.output(cultures, state)[0])


def level_curve(simulator: Simulator, aim: Aim, points: int = 64) -> tuple[Array, Array]:
    """Return amplitudes across the actuator's range, and the mean output that each leads to."""
    if not simulator.plant.known_traits():
        response = response_of(simulator, aim)
        return response.amplitudes, response.curves[:, response.peak_window]
    amplitudes = np.linspace(*simulator.actuator.amplitude_range, points)
    _, output = steady_window(simulator, simulator.plant.cultures(points), amplitudes)
    return amplitudes, output.mean(axis=1)


def amplitudes_for_targets(simulator: Simulator, aim: Aim) -> Array:
    """Return for each target the constant amplitude that keeps the nominal output nearest to it."""
    if not simulator.plant.known_traits():
        response = response_of(simulator, aim)
        later = [response.operating_point(target) for target in aim.targets[1:]]
        return np.array([point.amplitude for point in (response.operating, *later)])
    amplitudes, levels = level_curve(simulator, aim)
    return np.interp(aim.targets, np.maximum.accumulate(levels), amplitudes)


def holding_amplitude(
    simulator: Simulator, cultures: Cultures, level: Array
) -> tuple[Array, Array]:
    """Return the amplitude under which each culture's samples rest at `level`, and its state.

    The amplitude is NaN for a culture that cannot rest there.
    """
    from scipy.optimize.elementwise import find_root

    def excess(amplitude: Array, rows: Array) -> Array:
        unsolved = rows.astype(int)
        _, output = steady_window(simulator, cultures[unsolved], amplitude)
        return output[:, -1] - level[unsolved]

    actuator = simulator.actuator
    rows = np.arange(len(cultures), dtype=float)
    root = find_root(excess, actuator.amplitude_range, args=(rows,), tolerances={"xrtol": 1e-10})
    tried = np.where(root.success, root.x, actuator.amplitude_max)
    state, _ = steady_window(simulator, cultures, tried)
    return np.where(root.success, root.x, np.nan), state
