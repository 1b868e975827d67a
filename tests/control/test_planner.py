"""The planner and the limit against independent optimisers, on a linear plant."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from t4exp.analysis.limit import least_true_iae
from t4exp.control.feedback import Laws, regulator
from t4exp.control.loss import Bound, Goal, Objective, model_of, quadratic_above
from t4exp.control.planner import Plan, Planner
from t4exp.control.quadratic import box_minimum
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
        cultures=np.tile(cultures, (len(WINDOWS), 1, 1)),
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


def plan_of(moves):
    return Plan(np.reshape(moves, (1, -1, 1)).astype(float), np.empty((1, len(WINDOWS), 0)))


def goal_of(planner, weight, excess_weight=0.0):
    target = np.full(len(planner.times_h), 10.0)
    width = 1e-3 * target
    return Goal(target, width, weight[None], 1.05 * target, excess_weight, target / 10, np.ones(1))


@pytest.mark.parametrize("moves", [[0.3, 0.6, 0.1, 0.5], [1.0, 0.0, 1.0, 0.0]])
def test_the_prediction_and_its_jacobian_are_exact(moves):
    planner, free, forced = linear_planner()
    prediction = planner.linearise(plan_of(moves))
    assert planner.times_h == pytest.approx(np.arange(0.125, 7, 0.25))
    assert prediction.output.ravel() == pytest.approx(free + forced @ moves, abs=1e-5)
    assert prediction.jacobian.reshape(forced.shape) == pytest.approx(forced, abs=2e-3)


def test_feedback_changes_how_a_plan_is_found_and_not_its_jacobian():
    planner, free, forced = linear_planner()
    count = len(WINDOWS)
    gains = np.full((count, 1, len(START)), -0.01)
    laws = Laws(np.arange(len(START)), gains, np.full((count, 1), 0.5), np.tile(START, (count, 1)))
    planner = replace(planner, laws=laws)
    prediction = planner.linearise(planner.usual_plan(np.zeros(1)))
    moves = prediction.plan.moves.ravel()
    points = len(planner.times_h)
    assert abs(moves[-1] - 0.5) > 0.02
    assert prediction.output[0, 0] == pytest.approx((free + forced @ moves)[:points], abs=1e-5)
    assert prediction.jacobian.reshape(forced.shape) == pytest.approx(forced, abs=5e-3)

    wanted = plan_of([0.6, 0.4, 0.5, 0.3]).moves
    followed = planner.linearise(planner.plan_for(wanted, prediction)).plan.moves
    assert followed == pytest.approx(wanted, abs=1e-3)


def test_the_regulator_of_a_scalar_plant_is_the_golden_one():
    one = np.ones((1, 1))
    assert regulator(one, one, one, 1).item() == pytest.approx(-(5**0.5 - 1) / 2)
    assert regulator(2 * one, 0 * one, one, 1).item() == 0


@pytest.mark.parametrize("seed", range(20))
def test_the_least_within_a_box_is_scipys(seed):
    generator = np.random.default_rng(seed)
    size = 1 + 2 * seed
    matrix = generator.normal(size=(2 * size, size)) * 10 ** generator.uniform(-3, 3, size)
    matrix[:, -1] = matrix[:, 0]  # Two inputs may have the same effect.
    wanted = generator.normal(size=2 * size)
    least, most = np.sort(generator.normal(size=(2, size)), axis=0) / np.abs(matrix).max(axis=0)
    found = box_minimum(-wanted @ matrix, matrix.T @ matrix, least, most)
    best = lsq_linear(matrix, wanted, bounds=(least, most), method="bvls", tol=1e-14)
    assert ((least <= found) & (found <= most)).all()
    assert ((matrix @ found - wanted) ** 2).sum() / 2 == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.parametrize("excess_weight", [0.0, 5.0])
def test_mpcs_loss_leads_to_the_optimum_of_the_linear_programme(excess_weight):
    planner, free, forced = linear_planner()
    weight = np.linspace(2, 1, len(planner.times_h))
    objective = Objective.of(goal_of(planner, weight, excess_weight), [])
    moves = np.full((1, len(WINDOWS), 1), 0.4)
    for _ in range(60):
        prediction = planner.linearise(plan_of(moves))
        moves, _ = planner.step(prediction, objective, np.zeros_like(moves), np.ones_like(moves))
    weights = np.tile(weight, len(PUSHES))
    optimum, _ = least_absolute_error(free, forced, 10, weights, 10.5, excess_weight)
    assert moves.ravel() == pytest.approx(optimum, abs=0.01)


def test_the_barrier_and_its_gradient_are_those_of_its_penalty():
    planner, free, forced = linear_planner()

    def penalty(moves):
        crests = (free + forced @ moves).reshape(len(PUSHES), -1, 4).max(axis=2)
        quantile = crests.mean(axis=0) + 1.645 * crests.std(axis=0)
        return 1e5 / 9 * (np.maximum(quantile - 9, 0) ** 2).sum() / 2

    moves = np.array([0.9, 0.6, 0.3, 0.5])
    ceiling = np.full(len(planner.times_h), 9.0)
    bound = Bound(0, ceiling, ceiling, 1, np.full(1, 1.645), np.ones(1))
    objective = Objective.of(goal_of(planner, 0 * ceiling), [bound], 4)
    model = model_of(planner.linearise(plan_of(moves)).models(objective), 0)
    loss, gradient, _ = quadratic_above(objective, 0, model, np.zeros(4))
    exact = [(penalty(moves + step) - penalty(moves - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert loss == pytest.approx(penalty(moves), rel=1e-4)
    assert gradient == pytest.approx(exact, rel=1e-3)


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
