"""MPC under controller.amplitude_step_max, against the optimum of a linear programme."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import LinearConstraint, linprog, minimize

from t4exp import Advisor, simulate
from t4exp.control.quadratic import rate_limited_minimum
from tests.support import antimony

WINDOWS = 40
POINTS = 4  # in each window of half an hour
KEYS = ("actuator.window_min=30", "actuator.amplitude_max=3", "horizon_h=20", "uncertainty=none")
# Each has its equations, the same as rates of (y, x) from (y, x, u, 1), and its start.
INTEGRATING = ("y' = x - 0.5; x' = u - x", [[0, 1, 0, -0.5], [0, -1, 1, 0]], (1, 0))
UNSTABLE = ("y' = 0.15*y + 1 - x; x' = 2*(u - x)", [[0.15, -1, 0, 1], [0, -2, 2, 0]], (1, 1))
LAGGING = ("y' = x - 0.4*y; x' = 2*u - x", [[-0.4, 1, 0, 0], [0, -1, 2, 0]], (0, 0))


def keys_of(plant, step_max, *keys):
    equations, _, (y, x) = plant
    limit = f"controller.amplitude_step_max={step_max}"
    return antimony(f"{equations}; y = {y}; x = {x}; u = 0", *KEYS, "controller=mpc", limit, *keys)


def responses(plant):
    """The output at each point: what each window's amplitude adds, and that with no input."""
    _, rates, start = plant
    over_a_point = expm(np.vstack([rates, np.zeros((2, 4))]) / (2 * POINTS))
    state = np.zeros((4, WINDOWS + 1))
    state[:, -1] = (*start, 0, 1)
    outputs = []
    for point in range(WINDOWS * POINTS):
        state[2] = np.arange(WINDOWS + 1) == point // POINTS
        state = over_a_point @ state
        outputs.append(state[0].copy())
    return np.array(outputs)[:, :-1], np.array(outputs)[:, -1]


def least_iae(plant, step_max, target):
    forced, free = responses(plant)
    errors = -np.eye(len(free))
    changes = np.eye(WINDOWS, WINDOWS + len(free)) - np.eye(WINDOWS, WINDOWS + len(free), -1)
    return linprog(
        np.append(np.zeros(WINDOWS), np.full(len(free), 1 / (2 * POINTS))),
        np.vstack([np.block([[forced, errors], [-forced, errors]]), changes, -changes]),
        np.concatenate([target - free, free - target, np.full(2 * WINDOWS, step_max)]),
        bounds=[(0, 3)] * WINDOWS + [(0, None)] * len(free),
    ).fun


@pytest.mark.parametrize("seed", range(10))
def test_the_quadratic_programme_keeps_to_rate_limits(seed):
    generator = np.random.default_rng(seed)
    moves, inputs = 5, 1 + seed % 3
    size = moves * inputs
    matrix = generator.normal(size=(2 * size, size))
    gradient, hessian = 10 * generator.normal(size=size), matrix.T @ matrix
    steps = generator.uniform(0.05, 0.5, (moves - 1, inputs))
    start = generator.uniform(-0.02, 0.02, size)
    most = generator.uniform(0.1, 1, size)
    found = rate_limited_minimum(gradient, hessian, -most, most, start, steps)

    changes = np.eye(size - inputs, size, inputs) - np.eye(size - inputs, size)
    ends = [side * steps.ravel() - changes @ start for side in (-1, 1)]
    best = minimize(
        lambda x: gradient @ x + x @ hessian @ x / 2,
        np.zeros(size),
        bounds=np.column_stack([-most, most]),
        constraints=LinearConstraint(changes, *ends),
        tol=1e-12,
    )
    assert found == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "step_max"),
    [(INTEGRATING, 0.1), (INTEGRATING, 0.3), (UNSTABLE, 0.1), (UNSTABLE, 0.2), (LAGGING, 0.05)],
)
def test_mpc_is_near_the_best_that_the_rate_limit_allows(plant, step_max):
    result = simulate(*keys_of(plant, step_max, "setpoint=2"))
    assert np.abs(np.diff(result.samples["amplitude"], prepend=0)).max() <= step_max + 1e-12
    assert result.metrics["true_iae"] == pytest.approx(least_iae(plant, step_max, 2), rel=0.08)


@pytest.mark.parametrize("step_max", [0.05, 0.3])
def test_mpc_brakes_in_time_for_a_ceiling(step_max):
    keys = keys_of(INTEGRATING, step_max, "setpoint=5", "constraints.ceiling=5.2", "horizon_h=30")
    assert 4.9 < simulate(*keys).metrics["true_peak"] <= 5.2


@pytest.mark.parametrize("step_max", [0.07, 0.4, 3])
@pytest.mark.parametrize("target", ["1", "[[0,2.4],[12,2]]"])
def test_mpc_rises_in_time_for_a_floor(step_max, target):
    aims = (f"setpoint={target}", "constraints.floor=[[0,-9],[12,1.9]]")
    course = simulate(*keys_of(INTEGRATING, step_max, *aims)).trajectory
    assert course["output_true"][course["time_h"] >= 12].min() >= 1.9 * 0.999


@pytest.mark.parametrize("applied", [0.3, 0.5, 0.8])
def test_advice_far_below_the_target_rises_from_a_dose_that_was_not_its_own(applied):
    advisor = Advisor(*keys_of(LAGGING, 0.1, "setpoint=10"))
    advisor.step(0.0)
    forced, _ = responses(LAGGING)
    reading = applied * forced[POINTS - 1, 0]
    assert advisor.step(reading, applied=applied) == pytest.approx(applied + 0.1)
