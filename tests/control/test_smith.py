"""The Smith predictor, with its default settings throughout."""

import pickle
import warnings

import numpy as np
import pytest

import t4exp
from t4exp import simulate
from t4exp.benchmark.control import controlled
from t4exp.benchmark.generated import KINDS, Form
from tests.control.linear import MODEL, prediction_matrices
from tests.support import CASES, LAB_LOG, antimony, experiment_of, run_job

SMITH = "controller=smith"
EXACT = (SMITH, "uncertainty=none")
STABLE_SEEDS = [k for k in range(60) if KINDS[k % len(KINDS)] not in ("integrating", "unstable")]


def test_it_holds_the_thyroid_untuned():
    assert simulate(SMITH, population=200).metrics["true_iae_mean"] <= 135


def test_its_first_move_is_that_of_least_squares_on_the_exact_model():
    experiment = experiment_of(*antimony(MODEL, *EXACT, "setpoint=6", "solver.tolerance=1e-7"))
    driver = experiment.driver(np.arange(1))
    design = driver.controller.design
    windows = design.windows
    free, forced = prediction_matrices((np.arange(8 * windows) + 0.5) / 8, windows)
    free = free.reshape(windows, 8).mean(axis=1)
    of_moves = forced.reshape(windows, 8, windows).mean(axis=1) @ np.tri(windows)
    cost = 0.2 * design.delay_windows * of_moves[design.delay_windows, 0] * np.eye(windows)
    moves, *_ = np.linalg.lstsq(np.vstack([of_moves, cost]), np.pad(6 - free, (0, windows)))
    first = driver.step(driver.sample(0.0, np.array([[2.0]])))["amplitude"]
    assert 0.4 < moves[0] < 1
    assert first == pytest.approx(moves[0], rel=2e-3)


def test_with_a_true_model_late_results_change_nothing():
    prompt = simulate(*EXACT).samples["amplitude"]
    late = simulate(*EXACT, "protocol.result_delay_h=10", "assumed.sensor.bias_spread=0")
    assert late.samples["amplitude"] == pytest.approx(prompt, rel=1e-3)


@pytest.mark.parametrize(
    "world",
    [
        "protocol.result_delay_h=3",
        pytest.param("protocol.visit_hours=[8,16]", marks=pytest.mark.slow),
        pytest.param("uncertainty.sensor.dropout_probability=0.5", marks=pytest.mark.slow),
    ],
)
def test_it_leaves_no_offset_from_a_wrong_gain_and_a_biased_sensor(world):
    wrong = ("+uncertainty.fixed.push_factor=1.3", "uncertainty.sensor.bias=0.5")
    sensor = ("assumed.sensor.noise_sd=0", "controller.noise_sd_min=0.01")
    keys = antimony(MODEL, *EXACT, *wrong, *sensor, world, "setpoint=10", "horizon_h=150")
    assert simulate(*keys).samples["output_true"][-1] == pytest.approx(10, abs=0.01)


@pytest.mark.slow
def test_blanks_show_it_a_drift_and_a_lone_outlier_is_ignored():
    def iae(*keys):
        return simulate(SMITH, *keys, population=16).metrics["true_iae_mean"]

    drift = "uncertainty.sensor.drift_per_h=0.05"
    assert iae(drift, "protocol.blank_every_h=2") < 0.65 * iae(drift)
    outliers = "uncertainty.sensor.outlier_probability=0.1"
    assert iae(outliers) < 0.7 * iae(outliers, "controller.noise_sd_min=100")


@pytest.mark.parametrize(
    "model",
    [
        "x' = 2*(u - x); y' = 10/(1 + (x/0.3)^2) - 0.5*y; x = 0; y = 20",  # falls with its input
        "x' = u/(0.0003 + u) - x; y' = 10*x - y; x = 0; y = 0",  # needs a trace of it
        "x' = 5*(u - x); z' = 0.1*(u - z); y := 5 + 3*z - x; x = 0; z = 0",  # wrong way first
        "y' = v; v' = 10*u - y - 0.05*v; y = 0; v = 0",  # rings
        "y' = 10*u*(1 + 0.3*sin(time/4)) - 0.7*y; y = 0",  # has no steady state
        "y := 10*u + 1",
    ],
)
@pytest.mark.slow
def test_it_holds_any_kind_of_stable_plant(model):
    keys = antimony(f"{model}; u = 0", *EXACT, "setpoint=6", "horizon_h=40")
    assert simulate(*keys).samples["output_true"][-10:] == pytest.approx(6, abs=0.1)


@pytest.mark.slow
def test_it_scales_its_moves_while_a_plant_that_adapts_is_still_keen(monkeypatch):
    model = "r' = 0.02*(1 - r) - 3*u*r; y' = 100*u*r + u - y; r = 1; y = 0; u = 0"
    keys = antimony(model, *EXACT, "setpoint=1", "horizon_h=30")
    assert simulate(*keys).metrics["true_peak"] < 1.5
    monkeypatch.setattr("t4exp.control.smith._TRIED_FACTORS", np.ones(2))
    assert simulate(*keys).metrics["true_peak"] > 5


@pytest.mark.slow
def test_it_depends_neither_on_the_outputs_zero_nor_on_the_units(tmp_path):
    def amplitudes(room):
        model = f"y' = 10*u - 0.5*(y - {room}); y = {room}; u = 0"
        keys = (*EXACT, "actuator.amplitude_max=1", "+uncertainty.fixed.gain_error=0.1")
        return simulate(*antimony(model, *keys, f"setpoint={room + 15}")).samples["amplitude"]

    def iae(form):
        return simulate(*controlled(3, tmp_path, form), SMITH).metrics["true_iae"]

    assert amplitudes(293) == pytest.approx(amplitudes(20), abs=1e-3)
    assert iae(Form(1e-9, 1e4, "s")) == pytest.approx(1e-9 * iae(Form()), rel=0.01)


@pytest.mark.filterwarnings("ignore:setpoint 70")
def test_it_acts_before_a_step_and_comes_back_from_a_target_out_of_reach():
    samples = simulate(*EXACT, "setpoint=[[0,70],[50,25]]").samples
    assert samples["amplitude"][20] == 0.1
    assert samples["amplitude"][24] < 0.025
    assert samples["t4_true"][29:] == pytest.approx(25, abs=1.5)


@pytest.mark.parametrize(
    ("model", "kind"),
    [("y' = u - 0.3; y = 0", "integrates"), ("y' = y - 2*u; y = 0.4", "is unstable")],
)
def test_it_says_when_the_plant_is_not_stable(model, kind):
    keys = antimony(f"{model}; u = 0", *EXACT, "setpoint=0.5", "horizon_h=6")
    with warnings.catch_warnings(record=True, action="always") as caught:
        simulate(*keys)
    assert f"needs a stable plant, but this one {kind}" in "".join(str(w.message) for w in caught)


@pytest.mark.slow
def test_a_comparison_on_a_plant_that_is_not_stable_still_runs():
    plant = (f"plant={CASES}/turbidostat.ant", "plant.output=OD", "setpoint=0.5", "horizon_h=4")
    keys = (*antimony("", *plant), "study=compare", "study.controllers=[smith]", "population=2")
    assert np.isfinite(run_job("out", *keys)["smith.true_iae_mean"])


def test_it_advises_from_a_log_and_plans_for_a_long_hold():
    assert 0 < run_job("out", "study=advise", f"data={LAB_LOG}", SMITH)["next_amplitude"] < 0.1
    advisor = t4exp.Advisor(SMITH)
    held = t4exp.Advisor(SMITH).step(0.0, next_visit_h=24)
    assert advisor.step(0.0) > 1.03 * held
    assert held == pytest.approx(0.0186, rel=0.02)
    copy = pickle.loads(pickle.dumps(advisor))
    assert copy.step(20.0, time_h=2.5) == advisor.step(20.0, time_h=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", STABLE_SEEDS)
def test_it_is_near_mpc_on_generated_plants_that_are_stable(seed, tmp_path):
    def iae(controller):
        result = simulate(*controlled(seed, tmp_path), controller=controller, population=16)
        return result.metrics["true_iae_mean"]

    assert iae("smith") < min(1.7 * iae("mpc"), iae("fixed_pid"))
