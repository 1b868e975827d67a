"""The plant under a constant amplitude, once its start is forgotten."""

from dataclasses import replace

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.world.course import Course
from t4exp.world.settling import NoSteadyStateError, settled_state
from t4exp.world.simulator import Simulator

_POINTS_PER_WINDOW = 120  # a minute apart in the paper's window, which resolves the ripple


def steady_window(
    simulator: Simulator, cultures: Cultures, amplitude: Array
) -> tuple[Array, Array]:
    """Return the state at a window's end, and the output at even times through that window.

    Each culture has settled under its amplitude. The shapes are (cultures, states) and
    (cultures, 120).
    """
    unchanging = replace(simulator, course=Course())
    state = settled_state(unchanging, cultures, amplitude)
    times_s = np.linspace(0, simulator.actuator.window_s, _POINTS_PER_WINDOW + 1)[1:]
    return unchanging.advance(cultures, state, amplitude, 0.0, times_s)


def starting_state(simulator: Simulator, cultures: Cultures) -> Array:
    """Return the state at hour 0, with the shape (cultures, states)."""
    amplitude = simulator.plant.start_amplitude
    if amplitude is None:
        return simulator.plant.initial_state(cultures)
    before = replace(simulator, plant=simulator.plant.before_start, course=Course())
    try:
        return settled_state(before, cultures, np.full(len(cultures), amplitude))
    except NoSteadyStateError as error:
        raise NoSteadyStateError(
            f"plant.start_amplitude={amplitude:g}: {error};"
            " leave the key out, and set plant.initial instead"
        ) from error


def starting_level(simulator: Simulator) -> float:
    """Return the nominal plant's output at hour 0."""
    cultures = simulator.plant.cultures()
    state = starting_state(simulator, cultures)
    return float(simulator.output(cultures, state)[0])
