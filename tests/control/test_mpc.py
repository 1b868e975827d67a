"""MPC was tuned on seeds 100 and 101, which no test uses."""

import numpy as np
import pytest

from t4exp import Advisor, simulate
from t4exp.analysis.extras import extra_metrics
from t4exp.simulation.loop import run_loop
from t4exp.simulation.population import run_population
from tests.support import experiment_of

HOURLY = (
    "actuator.window_min=60 actuator.rest_share=0.4 protocol.read_every_h=2"
    " protocol.first_replicates=4"
)


def test_it_tracks_the_target_in_the_papers_world():
    metrics = simulate(controller="mpc", population=100, seed=1).metrics
    assert metrics["true_iae_mean"] <= 125
    assert metrics["true_time_in_band_pct_mean"] >= 66
    assert metrics["true_overshoot_pct_mean"] <= 7.5


@pytest.mark.parametrize(
    ("world", "required"),
    [
        ("protocol.result_delay_h=4", 148),
        ("+uncertainty.trend_per_h.alpha=-0.00693", 155),
        pytest.param("protocol.visit_hours=[8,12,16]", 140, marks=pytest.mark.slow),
        pytest.param("+uncertainty.steps.alpha=[[40,0.7]]", 175, marks=pytest.mark.slow),
        pytest.param(HOURLY, 88, marks=pytest.mark.slow),
    ],
)
def test_it_tracks_and_knows_its_error_under_a_labs_conditions(world, required):
    experiment = experiment_of("controller=mpc", "seed=1", *world.split())
    run = run_population(experiment, np.arange(64))
    assert run.metrics["true_iae"].mean() <= required
    assert 80 <= extra_metrics(experiment, run.kept.one_loop)["coverage_pct"].mean() <= 97


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [
        "setpoint=15",
        "setpoint=45",
        "setpoint=[[0,35],[30,15],[55,25]]",
        "uncertainty.sensor.bias=-3",
        "uncertainty.sensor.bias=3",
        "uncertainty.delay.factor=0.7",
        "uncertainty.delay.factor=1.3",
        "uncertainty.sensor.dropout_probability=0.3",
        "uncertainty.sensor.outlier_probability=0.1",
    ],
)
def test_it_beats_rapid(world):
    def true_iae(controller):
        return simulate(world, controller=controller, population=6, seed=2).metrics["true_iae_mean"]

    assert true_iae("mpc") < true_iae("rapid")


def test_the_recorded_readings_alone_give_the_same_amplitudes():
    samples = simulate("uncertainty.sensor.bias=-2.5", controller="mpc", seed=9, member=3).samples
    # Another seed, member and world: the advisor can have only the readings in common with the run.
    advisor = Advisor(controller="mpc", uncertainty="none", seed=0)
    assert [advisor.step(reading) for reading in samples["t4_raw"]] == samples["amplitude"].tolist()


def test_the_bias_prior_is_centred_on_zero_and_the_first_reading_moves_it():
    def first_estimate(used):
        option = f"controller.estimator.use_first_reading={used}"
        quiet = "uncertainty.sensor.noise_sd=0"
        return simulate(option, quiet, controller="mpc", horizon_h=2).samples["bias_estimate"][0]

    assert first_estimate("false") == pytest.approx(0, abs=1e-9)
    assert first_estimate("true") == pytest.approx(2, abs=0.3)


def test_the_interval_covers_the_truth_about_as_often_as_stated():
    world = ["uncertainty.sensor.bias=0", "uncertainty.sensor.bias_spread=3"]
    experiment = experiment_of("controller=mpc", "horizon_h=20", *world)
    samples = run_loop(experiment, np.arange(60)).one_loop.samples
    true = samples["output_true"][:, 1:]
    low = samples["output_estimate_low"][:, 1:]
    high = samples["output_estimate_high"][:, 1:]
    assert 0.8 <= ((low <= true) & (true <= high)).mean() <= 0.97


def test_a_plan_that_grazes_a_tight_ceiling_is_mended_and_not_given_up():
    keys = ("constraints.ceiling=26", "controller.ceiling_probability=0.995")
    iae = simulate("controller=mpc", "population=48", *keys).metrics["true_iae_mean"]
    assert iae <= 1.01 * 241.0  # Shortening such steps gives 249.


def test_the_ceiling_holds_in_most_windows():
    def share_under(ceiling):
        experiment = experiment_of(
            "controller=mpc", "horizon_h=30", f"controller.ceiling={ceiling}"
        )
        t4 = run_loop(experiment, np.arange(30)).one_loop.output[:, 1:]
        return (t4.reshape(30, -1, 120).max(axis=2) <= 25.5).mean()

    assert share_under("null") < 0.6
    assert share_under(25.5) >= 0.9
