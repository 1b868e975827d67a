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

    Each culture of one loop has settled under its amplitude. The shapes are (cultures, states) and
    (cultures, 120).
    """
    unchanging = replace(simulator, course=Course())
    state = settled_state(unchanging, cultures, amplitude[:, None])
    times_s = np.linspace(0, simulator.actuator.window_s, _POINTS_PER_WINDOW + 1)[1:]
    return unchanging.one_loop.advance(cultures, state, amplitude, 0.0, times_s)


def starting_state(simulator: Simulator, cultures: Cultures) -> Array:
    """Return the state at hour 0, with the shape (cultures, states)."""
    amplitude = simulator.plant.start_amplitude
    if amplitude is None:
        return simulator.plant.initial_state(cultures)
    before = replace(simulator, plant=simulator.plant.before_start, course=Course())
    try:
        return settled_state(before, cultures, np.full(cultures["gain_error"].shape, amplitude))
    except NoSteadyStateError as error:
        raise NoSteadyStateError(
            f"plant.start_amplitude={_text(amplitude)}: {error};"
            " leave the key out, and set plant.initial instead"
        ) from error


def starting_levels(simulator: Simulator) -> Array:
    """Return the nominal plant's outputs at hour 0."""
    cultures = simulator.plant.cultures()
    return simulator.output(cultures, starting_state(simulator, cultures))[0]


def starting_level(simulator: Simulator) -> float:
    """Return the same for a plant with one output."""
    return starting_levels(simulator).item()


def _text(amplitudes: float | Array) -> str:
    return ",".join(f"{own:g}" for own in np.ravel(amplitudes))
