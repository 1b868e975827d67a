"""The planner and the limit against independent optimisers, on a linear plant."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from t4exp.analysis.limit import least_true_iae
from t4exp.control.loss import Bound, Goal, barrier, tracking
from t4exp.control.planner import Planner, normal_equations
from tests.control.linear import (
    START,
    least_absolute_error,
    linear_experiment,
    prediction_matrices,
)
from tests.support import experiment_of

WINDOWS = [1, 1, 2, 3]  # of each move
PUSHES = np.array([12.0, 9.0, 14.0])  # of each scenario


def linear_planner():
    """The planner, and the exact free and forced responses of its scenarios."""
    simulator = linear_experiment().model
    cultures = simulator.plant.cultures(len(PUSHES))
    cultures["push"] = PUSHES
    planner = Planner(
        simulator,
        cultures=[cultures[None]] * len(WINDOWS),
        state=np.tile(START, (1, len(PUSHES), 1)),
        start_s=0.0,
        windows=WINDOWS,
        points_per_window=4,
        reweightings=4,
        outputs=np.arange(1),
        small_amplitude=np.array([0.02]),
    )
    free, forced = prediction_matrices(planner.times_h, sum(WINDOWS))
    by_move = forced @ np.repeat(np.eye(len(WINDOWS)), WINDOWS, axis=0)
    return planner, np.tile(free, len(PUSHES)), np.vstack([by_move * x / 12 for x in PUSHES])


def planned(planner, loss, steps, low=0.0):
    moves = np.full((1, len(WINDOWS), 1), 0.4)
    bounds = (np.full_like(moves, low), np.ones_like(moves))
    for _ in range(steps):
        moves = planner.step(moves, *planner.linearise(moves), loss, *bounds)
    return moves.ravel()


@pytest.mark.parametrize("moves", [[0.3, 0.6, 0.1, 0.5], [1.0, 0.0, 1.0, 0.0]])
def test_the_prediction_and_its_jacobian_are_exact(moves):
    planner, free, forced = linear_planner()
    output, jacobian = planner.linearise(np.reshape(moves, (1, -1, 1)))
    assert planner.times_h == pytest.approx(np.arange(0.125, 7, 0.25))
    assert output.ravel() == pytest.approx(free + forced @ moves, abs=1e-5)
    assert jacobian.reshape(forced.shape) == pytest.approx(forced, abs=2e-3)


def test_the_planner_finds_the_optimum_of_the_quadratic_programme():
    planner, free, forced = linear_planner()

    def squared_error(output, jacobian):
        return normal_equations(output - 10, np.ones_like(output), jacobian)

    optimum = lsq_linear(forced, 10 - free, bounds=(0.49, 1), tol=1e-12).x
    assert optimum[[0, 2]] == pytest.approx([1, 0.49])  # Both kinds of bound are met.
    assert planned(planner, squared_error, 6, low=0.49) == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("excess_weight", [0.0, 5.0])
def test_mpcs_loss_leads_to_the_optimum_of_the_linear_programme(excess_weight):
    planner, free, forced = linear_planner()
    target = np.full(len(planner.times_h), 10.0)
    weight = np.linspace(2, 1, len(target))
    goal = Goal(target, 1e-3 * target, weight[None], 1.05 * target, excess_weight, target / 10)
    weights = np.tile(weight, len(PUSHES))
    optimum, _ = least_absolute_error(free, forced, 10, weights, 10.5, excess_weight)
    assert planned(planner, partial(tracking, goal), 60) == pytest.approx(optimum, abs=0.01)


def test_the_barriers_gradient_is_that_of_its_penalty():
    planner, free, forced = linear_planner()

    def penalty(moves):
        crests = (free + forced @ moves).reshape(len(PUSHES), -1, 4).max(axis=2)
        quantile = crests.mean(axis=0) + 1.6448536 * crests.std(axis=0)
        return 1e5 / 9 * (np.maximum(quantile - 9, 0) ** 2).sum() / 2

    moves = np.array([0.9, 0.6, 0.3, 0.5])
    ceiling = np.full(len(planner.times_h), 9.0)
    gradient, _ = barrier(
        Bound(ceiling, ceiling, 1, 0.95, np.ones(1, bool)),
        4,
        *planner.linearise(moves[None, :, None]),
    )
    exact = [(penalty(moves + step) - penalty(moves - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert gradient[0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("setpoint", ["10", "[[0,14],[5,6]]"])
def test_the_limit_equals_the_optimum_of_a_linear_programme(setpoint):
    experiment = linear_experiment(f"setpoint={setpoint}", "horizon_h=12")
    times_h = np.linspace(0, 12, 721)
    trapezoid = np.convolve(np.diff(times_h), [0.5, 0.5])
    target = experiment.schedule.at(times_h)
    _, least = least_absolute_error(*prediction_matrices(times_h, 12), target, trapezoid)
    assert least_true_iae(experiment, np.arange(1))[0] == pytest.approx(least, rel=2e-3)


def test_the_thyroids_limit_equals_what_another_optimiser_finds():
    experiment = experiment_of("uncertainty=none", "horizon_h=10")
    cultures = experiment.plant.cultures()
    start = experiment.plant.initial_state(cultures)
    times_s = experiment.trajectory_times_s

    def true_iae(amplitudes):
        changes_s = experiment.sample_times_s[:-1]
        _, t4 = experiment.model.one_loop.follow(
            cultures, start, changes_s, amplitudes / 100, times_s
        )
        return np.trapezoid(np.abs(t4[0] - 25), times_s / 3600)

    other = minimize(true_iae, np.full(5, 2.0), method="Nelder-Mead", bounds=[(0, 10)] * 5)
    assert least_true_iae(experiment, np.arange(1))[0] == pytest.approx(other.fun, rel=5e-3)
