"""A linear plant with two states, and its exact solution by the matrix exponential."""

import numpy as np
from scipy.linalg import expm

from tests.support import antimony, experiment_of

MODEL = "x' = push*u - fade*x; y' = x - 0.4*y; x = 1; y = 2; u = 0; push = 12; fade = 1.5"
RATES = np.array([[-1.5, 0.0, 12.0], [1.0, -0.4, 0.0], [0.0, 0.0, 0.0]])  # of x, y and the held u
START = np.array([1.0, 2.0])


def linear_experiment(*overrides):
    keys = ("controller=mpc", "uncertainty=none", "setpoint=10", "solver.tolerance=1e-7")
    return experiment_of(*antimony(MODEL, *keys, *overrides))


def transition(hours):
    """A and B of state ← A·state + B·u."""
    exponential = expm(RATES * hours)
    return exponential[:2, :2], exponential[:2, 2]


def prediction_matrices(times_h, windows):
    """y = free + forced·u at these hours, with an amplitude u for each one-hour window."""

    def step_response(hours):
        return transition(max(hours, 0.0))[1][1]

    free = np.array([(transition(hours)[0] @ START)[1] for hours in times_h])
    steps = np.array([[step_response(t - k) for k in range(windows + 1)] for t in times_h])
    return free, steps[:, :-1] - steps[:, 1:]


def least_absolute_error(free, forced, target, weights, excess_from=np.inf, excess_weight=0.0):
    """The amplitudes from 0 to 1, and their cost, by linear programming."""
    from scipy.optimize import linprog

    points, moves = forced.shape
    eye = np.eye(points)
    zero = np.zeros_like(eye)
    rows = np.block([[forced, -eye, zero], [-forced, -eye, zero], [forced, zero, -eye]])
    limits = np.concatenate([target - free, free - target, np.minimum(excess_from - free, 1e9)])
    costs = np.concatenate([np.zeros(moves), weights, excess_weight * weights])
    found = linprog(costs, rows, limits, bounds=[(0, 1)] * moves + [(0, None)] * (2 * points))
    return found.x[:moves], found.fun
