"""Each heuristic of the estimator and the planner, in a case that goes wrong without it."""

import numpy as np
import pytest

from t4exp import simulate
from t4exp.analysis.limit import least_true_iae
from t4exp.control.ensemble import Filter
from t4exp.control.outliers import is_outlier
from t4exp.control.planner import Planner
from t4exp.simulation.loop import run_loop
from t4exp.world.simulator import Simulator
from tests.control.linear import linear_experiment
from tests.control.test_filter import (
    BIAS,
    OFFSET,
    STRENGTH,
    TREND,
    belief_of,
    linear_filter,
    sample_at,
)
from tests.support import CASES, antimony, experiment_of, run_job

UNSTABLE = "y' = r*y - g*u; y = 0.4; u = 0; r = 1.2; g = 1.2"
BLOWS_UP = "y' = r*y*y - g*u*y; y = 1; u = 0; r = 0.5; g = 1.5"
GROWS = "y' = (r - g*u)*y; y = 0.2; u = 0; r = 0.5; g = 1"
NOTHING_IN_DOUBT = (
    *("plant.uncertain=[]", "assumed.actuator.gain_error_max=0"),
    *("controller.estimator.trend_sd_per_h=0", "controller.estimator.gain_drift_per_root_h=0"),
)
HALF_HOURS = ("actuator.window_min=30", "horizon_h=12")


def true_iae(*overrides, members=1):
    metrics = simulate("controller=mpc", "seed=7", *overrides, population=members).metrics
    return metrics["true_iae_mean" if members > 1 else "true_iae"]


def calls_of(monkeypatch, owner, name):
    """A list that gets the arguments of each call of a method."""
    calls = []
    method = getattr(owner, name)

    def recorded(*arguments, **keys):
        calls.append((*arguments, *keys.values()))
        return method(*arguments, **keys)

    monkeypatch.setattr(owner, name, recorded)
    return calls


def counted(ours, innovations):
    """Which of these readings count. Each lies so many standard deviations from its forecast."""
    used = []
    for innovation in innovations:
        hour = ours.ensemble.time_h + 1
        ours.move_on(sample_at(hour, np.nan))
        expected = ours.expected(ours.ensemble)[0]
        sd = np.hypot(expected.std(ddof=1), ours.noise_sd(expected.mean()))
        ours.weigh(sample_at(hour, expected.mean() + innovation * sd, amplitude=0.5))
        used.append(int(ours.used[0, 0]))
    return used


# Outliers


def test_an_outlier_is_far_from_its_expectation_and_from_its_neighbours():
    residuals = np.array([3, 5, -5, 5, 5, 20, 20, 8, np.nan])
    of_neighbours = np.array([0, 0, 5, 2, 1, 5, 8, 30, 0])
    assert is_outlier(residuals, 3.5, of_neighbours).tolist() == [0, 1, 1, 0, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("innovations", "used"),
    [
        ([0, 3, 12, 0], [1, 1, 0, 1]),  # An ordinary reading confirms no outlier.
        ([0, 1, 4.4, 0], [1, 1, 0, 1]),
        ([0, 12, -12, 0], [1, 0, 0, 1]),
        ([0, 12, 12, 0], [1, 0, 1, 1]),  # The culture has changed.
        ([12, 0, 12, 12, 12], [0, 1, 0, 0, 1]),  # This sensor has given an outlier before.
        ([8, 2.5, 12, 12], [0, 1, 0, 1]),  # The model lagged, and the sensor is not to blame.
    ],
)
def test_which_readings_count(innovations, used):
    assert counted(linear_filter("controller.estimator.plausible_margin=99"), innovations) == used


def test_an_outlier_at_hour_0_leaves_the_bias_alone_and_marks_the_sensor():
    belief = belief_of(linear_experiment("controller.estimator.plausible_margin=99"))
    belief.update(sample_at(0, 30.0))
    assert belief.columns()["bias_estimate"] == pytest.approx(0, abs=1e-9)
    assert counted(belief.filter, [0, 12, 12]) == [1, 0, 0]


@pytest.mark.parametrize("gap", [[], [np.nan] * 2])
def test_a_pair_of_outliers_is_taken_back_and_a_real_change_is_not(gap):
    def bias_after(*innovations):
        ours = belief_of(linear_experiment("controller.estimator.plausible_margin=99")).filter
        used = counted(ours, [0, 0, 0, *innovations])
        return ours.ensemble.unknowns[..., BIAS].mean(), used

    moved, _ = bias_after(30, 30)
    assert abs(moved) > 1
    assert bias_after(30, 30, *gap, 1e-9)[0] == pytest.approx(moved)
    bias, used = bias_after(30, 30, *gap, -1e-9, 12, 12)
    assert abs(bias) < 0.1 * abs(moved)
    assert used[-2:] == [0, 0]  # The sensor is now known to give outliers.


def test_a_change_widens_the_gain():
    ours = belief_of(experiment_of("controller=mpc", "controller.estimator.plausible_margin=99"))
    alpha = list(ours.context.plant.nominal).index("alpha")
    counted(ours.filter, [0, 5, 5, np.nan])
    assert ours.filter.ensemble.unknowns[0, :, alpha].std() == pytest.approx(0.2, rel=0.25)


def test_an_implausible_reading_never_counts():
    assert counted(linear_filter(), [1e3, 1e3, 1e3]) == [0, 0, 0]


def test_an_outlying_blank_is_left_out_and_a_lasting_one_counts():
    ours = linear_filter()
    biases = []
    for hour, blank in enumerate([0.5, 9, 0.5, 9, 9], 1):
        ours.move_on(sample_at(hour, np.nan))
        ours.weigh(sample_at(hour, np.nan, blank=blank))
        biases.append(ours.ensemble.unknowns[0, :, BIAS].mean())
    assert biases[:4] == pytest.approx([0.5] * 4, abs=0.1)
    assert biases[4] > 2


def test_an_outlier_costs_a_hypothesis_no_more_than_a_fixed_amount():
    near = linear_filter()
    far = linear_filter()
    counted(near, [5])
    counted(far, [15])
    assert near.cost == far.cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_tenth_of_the_readings_may_be_outliers(seed):
    assert true_iae("uncertainty.sensor.outlier_probability=0.1", f"seed={seed}", members=200) < 135


# The estimator


def test_a_bias_outside_its_assumed_range_is_found():
    belief = belief_of(experiment_of("controller=mpc"))
    belief.update(sample_at(0, 6.0))
    assert belief.columns()["bias_estimate"][0] > 4.5


def test_a_correction_never_empties_a_population_nor_makes_a_parameter_absurd():
    keys = ("controller=mpc", "setpoint=0.5", "controller.estimator.plausible_margin=1e9")
    ours = belief_of(experiment_of(*antimony(GROWS, *keys))).filter
    counted(ours, [-3e3] * 4)
    assert ours.ensemble.state.min() > 0
    assert np.abs(ours.ensemble.unknowns[..., :OFFSET]).max() <= 2.5


def test_the_stimulators_error_is_learnt_through_a_parameter_where_one_stands_in():
    thyroid = belief_of(experiment_of("controller=mpc"))
    sd = thyroid.now.unknowns[0].std(axis=0)
    half_activation = list(thyroid.context.plant.nominal).index("K")
    assert sd[half_activation] == pytest.approx(np.hypot(0.08, 0.1) / np.sqrt(3), rel=0.05)
    assert sd[STRENGTH] == 0
    other = belief_of(linear_experiment()).now.unknowns[0].std(axis=0)
    assert other[STRENGTH] == pytest.approx(0.1 / np.sqrt(3), rel=0.05)


def test_a_plant_with_no_uncertain_parameter_changes_through_the_stimulators_strength():
    ours = belief_of(linear_experiment("plant.uncertain=[]")).filter
    counted(ours, [0, 5, 5, np.nan])
    assert ours.ensemble.unknowns[0, :, STRENGTH].std() > 0.15


def test_a_trend_acts_from_the_middle_of_each_window():
    belief = belief_of(linear_experiment())
    belief.now.unknowns[:] = 0
    belief.now.unknowns[..., TREND] = 0.1
    gain = belief.context.scales.main_parameters[0]
    exact = linear_experiment(f"+uncertainty.trend_per_h.{gain}=0.1")
    cultures = exact.plant.cultures()
    start = exact.plant.initial_state(cultures)
    _, output = exact.truth.one_loop.advance(
        cultures, start, np.array([0.5]), 0.0, np.array([3600.0])
    )
    predicted = belief.filter.predicted(belief.now, sample_at(1, np.nan))
    assert predicted.output[0, 0] == pytest.approx(output[0, 0], rel=0.01)


@pytest.mark.parametrize("factor", [0.7, 1.3, 2])
def test_a_wrong_delay_is_found(factor):
    world = f"uncertainty.delay.factor={factor}"
    samples = run_loop(
        experiment_of("controller=mpc", "horizon_h=16", world), np.arange(16)
    ).samples
    found = samples["delay_estimate_h"][:, -1] / (10_000 / 3600)
    assert found.mean() == pytest.approx(factor, rel=0.06)


def test_a_parameter_far_outside_its_range_is_found():
    assert true_iae("+uncertainty.fixed.gamma_ext_factor=1.6", members=16) < 180


def test_models_are_weighed_again_after_a_doubtful_reading_but_only_at_first(monkeypatch):
    belief = belief_of(linear_experiment("uncertainty=none"))
    adoptions = calls_of(monkeypatch, Filter, "adopt")
    selected = []
    for hour in range(20):
        forecast = belief.move_on(sample_at(hour, np.nan)).output.mean()
        belief.update(sample_at(hour, forecast + (8 if hour in (3, 18) else 0)))
        selected += [hour] * len(adoptions)
        adoptions.clear()
    assert selected == [3, 4]


# The planner


@pytest.mark.parametrize(
    ("model", "target", "most"),
    [(UNSTABLE, 0.5, 0.1), (BLOWS_UP, 1, 0.05)],
    ids=["unstable", "blow-up"],
)
def test_far_predictions_of_an_unstable_plant_do_not_steer_the_plan(model, target, most):
    keys = antimony(model, *HALF_HOURS, f"setpoint={target}")
    assert true_iae(*keys, "uncertainty=none") < most
    assert true_iae(*keys, "uncertainty=none", *NOTHING_IN_DOUBT) < most


def test_an_actuator_that_is_far_too_strong_makes_the_steps_no_coarser():
    model = "y' = 2*(10*u/(0.001 + u) - y); y = 0; u = 0"
    keys = antimony(model, *HALF_HOURS, "setpoint=5", "uncertainty=none")
    assert true_iae(*keys) < 1.3


def test_one_step_moves_an_amplitude_by_a_bounded_ratio(monkeypatch):
    steps = calls_of(monkeypatch, Planner, "linearise")
    true_iae("setpoint=[[0,8],[4,45]]", "horizon_h=2", "uncertainty=none")
    plans = np.array([plan.moves[0] for _, plan in steps[:4]])
    assert (plans[1:] - 1.8 * plans[:-1]).max() == pytest.approx(0.002)


def test_the_first_plan_holds_the_target_and_each_starts_from_the_last(monkeypatch):
    experiment = experiment_of("controller=mpc", "controller.iterations=1")
    driver = experiment.driver(np.arange(1))
    linearised = calls_of(monkeypatch, Planner, "linearise")
    driver.step(driver.sample(0.0, np.array([[2.0]])))
    assert linearised[0][1].moves == pytest.approx(experiment.scales.holding_amplitudes[0])
    assert len(linearised) > 1  # A fresh plan gets more steps.
    linearised.clear()

    plan = driver.controller._run.plan.moves[0].copy()
    driver.step(driver.sample(2.0, np.array([[np.nan]])))
    assert linearised[0][1].moves[0] == pytest.approx(plan[[1, 2, 3, 3]])


def test_a_plan_that_has_settled_gets_no_more_steps(monkeypatch):
    linearised = calls_of(monkeypatch, Planner, "linearise")
    true_iae("controller.iterations=10", "uncertainty=none")
    assert len(linearised) < 2 * 41


def test_advice_plans_only_since_the_last_restart(monkeypatch):
    linearised = calls_of(monkeypatch, Planner, "linearise")
    run_job("advice", "study=advise", f"data={CASES}/one_well.csv")
    assert min(planner.start_s for planner, _ in linearised) == 80 * 3600


def test_the_planned_scenarios_are_few_and_keep_the_ensembles_mean_and_spread(monkeypatch):
    driver = experiment_of("controller=mpc").driver(np.arange(1))
    linearised = calls_of(monkeypatch, Planner, "linearise")
    for hour, reading in ((0.0, 2.0), (2.0, 14.0), (4.0, 26.0)):
        driver.step(driver.sample(hour, np.array([[reading]])))
    planner, plan = linearised[-1]
    ensemble = driver.controller.belief.now
    t4 = planner.state[0, 1:, 3]
    assert len(t4) == 16
    assert (t4.mean(), t4.std()) == pytest.approx((ensemble.output.mean(), ensemble.output.std()))
    assert planner.linearise(plan).jacobian.shape[1] == 1  # They share one Jacobian.

    alphas = np.array([cultures["alpha"][0, 0] for cultures in planner.cultures])
    trend = ensemble.unknowns[0, :, TREND].mean()
    assert np.log(alphas[1] / alphas[0]) == pytest.approx(2 * trend)
    assert trend != 0


def test_scenarios_with_events_are_not_averaged(monkeypatch):
    linearised = calls_of(monkeypatch, Planner, "linearise")
    model = "y' = g*u - 0.3*y; y = 0; u = 0; g = 2; at (y > 3): y = y/2"
    true_iae(*antimony(model, "setpoint=2", "horizon_h=1"))
    assert not linearised[0][0].leaders


def test_the_fall_after_a_step_down_is_no_excess():
    assert true_iae("setpoint=[[0,35],[30,15],[55,25]]", "uncertainty=none") < 140


def test_a_long_smooth_plan_has_few_points_and_a_held_move_is_followed_by_held_ones(monkeypatch):
    linearised = calls_of(monkeypatch, Planner, "linearise")
    driver = linear_experiment("actuator.window_min=10").driver(np.arange(1))
    driver.step(driver.sample(0.0, np.array([[2.0]]), hold_h=1.0))
    planner = linearised[0][0]
    assert planner.windows[:4] == [6, 6, 6, 6]
    assert len(planner.times_h) < 2 * 96


# The limit


def test_the_limit_stops_following_a_move_whose_effect_has_faded(monkeypatch):
    advances = calls_of(monkeypatch, Simulator, "advance")
    least_true_iae(experiment_of("uncertainty=none"), np.arange(1))
    assert max(len(call[1]) for call in advances if len(call[1]) != 33) < 10


def test_the_limit_searches_an_unstable_plant_in_short_parts():
    keys = antimony(UNSTABLE, *HALF_HOURS, "horizon_h=24", "setpoint=0.5", "uncertainty=none")
    assert least_true_iae(experiment_of(*keys), np.arange(1))[0] <= true_iae(*keys)
