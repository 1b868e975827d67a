"""The constants and the error bound of the paper's Theorem 4.3, for a stable linearised loop."""

from dataclasses import dataclass

import numpy as np

from t4exp.plants.thyroid.layout import T4
from t4exp.settings import Array
from t4exp.studies.thyroid.sampled_loop import DISTURBANCES, SampledLoop

_IMPULSE_STEPS = 5000  # samples; enough for the slow mode of RAPID's bias estimate to die away


@dataclass(frozen=True)
class Certificate:
    """V = ξᵀPξ with AᵀPA - P = -I. The error ends below error_gain · sup‖w‖."""

    a1: float
    a2: float
    a3: float
    a4: float
    q: float
    error_gain: float


def certify(transition: Array, inputs: Array, output_scale: float, target: float) -> Certificate:
    """Return the theorem's constants for the loop ξ' = Aξ + Bw.

    `transition` is A and `inputs` is B. `output_scale` is the T4, in a.u., of one unit of its
    scaled state.
    """
    from scipy.linalg import solve_discrete_lyapunov

    weight = solve_discrete_lyapunov(transition.T, np.eye(len(transition)))
    a1, a2 = np.linalg.eigvalsh(weight)[[0, -1]]
    # ΔV = -‖ξ‖² + 2ξᵀAᵀPBw + wᵀBᵀPBw, and the middle term is at most ‖ξ‖²/2 + 2‖AᵀPBw‖².
    cross = transition.T @ weight @ inputs
    a3 = 0.5
    a4 = np.linalg.eigvalsh(2 * cross.T @ cross + inputs.T @ weight @ inputs)[-1]
    decay = min(a3, a2 / 2)
    state_gain = np.sqrt(a4 * a2 / (a1 * decay))
    error_gain = output_scale * state_gain + target  # The sensor's error also counts directly.
    return Certificate(a1, a2, a3, a4, q=1 - decay / a2, error_gain=error_gain)


def impulse_response(transition: Array, inputs: Array, output_scale: float, target: float) -> Array:
    """Return how each disturbance moves the reading, in a.u.: (samples later, disturbances)."""
    at_once = target * np.eye(DISTURBANCES)[0]  # Only the sensor's error acts with no delay.
    rows = [at_once]
    carried = inputs
    for _ in range(_IMPULSE_STEPS):
        rows.append(output_scale * carried[T4])
        carried = transition @ carried
    return np.array(rows)


def largest_error(
    loop: SampledLoop, response: Array, size: float, windows: int, seed: int
) -> float:
    """Return the largest error, in a.u., of nonlinear runs under disturbances of norm `size`.

    One run gets the sequence that is worst for the linearised loop; the rest get random ones.
    """
    directions = np.random.default_rng(seed).standard_normal((windows, loop.shape[0], DISTURBANCES))
    directions[:, 0] = response[:windows][::-1] + 1e-300  # never 0, which has no direction
    directions /= np.abs(directions).max(axis=-1, keepdims=True)  # or the norm would underflow
    disturbances = size * directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    deviation = np.zeros(loop.shape)
    largest = 0.0
    for disturbance in disturbances:
        deviation, error = loop.step(deviation, disturbance)
        largest = max(largest, np.abs(error).max())
    return largest
