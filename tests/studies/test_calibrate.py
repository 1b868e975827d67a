from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError, simulate
from t4exp.output.files import write_csv
from t4exp.plants.thyroid.layout import PARAMETERS
from tests.support import CASES, LAB_LOG, column, experiment_of, rows_of, run_job

FITTED = ("plant=fit/plant.yaml", "uncertainty=fit/uncertainty.yaml")
HOURS, AMPLITUDES = (column(rows_of(LAB_LOG), name) for name in ("time_h", "amplitude"))


def fit(name, *overrides):
    return run_job("fit", "study=calibrate", f"data={CASES / name}.csv", *overrides)


def first_line():
    return Path("fit/report.html").read_text(encoding="utf-8").partition("</h1>")[2][:500]


def true_levels(factors):
    """Under the example log's amplitudes."""
    experiment = experiment_of()
    cultures = experiment.plant.cultures()
    for name, factor in factors.items():
        cultures[name] *= factor
    state = experiment.plant.initial_state(cultures)
    times_s = 3600 * HOURS
    amplitudes = np.nan_to_num(AMPLITUDES)
    _, output = experiment.model.one_loop.follow(cultures, state, times_s, amplitudes, times_s)
    return output[0]


def held_out_scores(count, seed):
    """For each synthetic log: RMSE and coverage in its last 10 of 41 readings, and the trust.

    The noise is 0.8, and all plant values but the exponents are up to 25% off nominal.
    """
    generator = np.random.default_rng(seed)
    for _ in range(count):
        factors = {x: generator.uniform(0.75, 1.25) for x in PARAMETERS if x not in ("n", "h")}
        t4 = true_levels(factors) + generator.uniform(-2, 2) + generator.normal(0, 0.8, 41)
        rows = np.column_stack([HOURS, AMPLITUDES, t4]).tolist()
        write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], rows)
        found = run_job("fit", "study=calibrate", "data=log.csv")
        yield [found[key] for key in ("holdout_rmse", "holdout_coverage_pct", "fit_is_trusted")]


@pytest.mark.slow
def test_held_out_error_coverage_and_trust_over_many_logs():
    rmse, coverage_pct, trusted = np.mean(list(held_out_scores(100, seed=2026)), axis=0)
    assert rmse <= 1.1
    assert 85 <= coverage_pct <= 95
    assert trusted >= 0.9


def test_the_fit_the_advice_and_the_loop_are_the_same_at_any_scale():
    found = []
    for name, scale in (("one_well", 1), ("small_units", 0.02)):
        rmse = fit(name)["holdout_rmse"] / scale
        keys = (*FITTED, f"setpoint={25 * scale}")
        advice = t4exp.run(*keys, study="advise", data=CASES / f"{name}.csv").metrics
        level = simulate(*keys, controller="mpc", horizon_h=30).trajectory["t4_true"][-600:].mean()
        found.append([rmse, advice["next_amplitude"], level / scale])
    assert found[1] == pytest.approx(found[0], rel=0.02)
    assert found[1][2] == pytest.approx(25, rel=0.06)


def test_a_doubtful_start_is_flagged_first_and_can_be_set():
    assert fit("medium_not_empty_at_0")["fit_is_trusted"] == 0
    assert "plant.start_amplitude=0" in first_line()
    assert "To use the fit" not in Path("fit/report.html").read_text(encoding="utf-8")
    found = fit("medium_not_empty_at_0", "plant.start_amplitude=0")
    assert found["fit_is_trusted"] == 1
    assert found["uncertainty.sensor.bias_low"] < 1 < found["uncertainty.sensor.bias_high"]


@pytest.mark.parametrize(
    ("name", "key", "low", "high"),
    [
        ("tiring", "uncertainty.trend_per_h.alpha", -0.008, -0.006),
        ("proportional_noise", "uncertainty.sensor.noise_cv", 0.07, 0.13),
        ("sensor_tops_out", "plant.gamma_ext", 0.0075, 0.0105),
        ("spike", "holdout_rmse", 1, 1.4),
        ("medium_changes", "uncertainty.sensor.noise_sd", 0.6, 1),
    ],
)
def test_the_fit_copes_with_what_real_logs_hold(name, key, low, high):
    assert low < fit(name)[key] < high


def test_a_model_that_cannot_follow_the_readings_is_not_trusted():
    noise = np.random.default_rng(0).normal(0, 0.8, 41)
    t4 = true_levels({}) * np.where(HOURS > 62, 0.4, 1) + noise
    write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], np.c_[HOURS, AMPLITUDES, t4].tolist())
    assert run_job("fit", "study=calibrate", "data=log.csv")["fit_is_trusted"] == 0
    assert "This fit is not trusted" in first_line()


def test_the_spread_between_cultures_reaches_the_drawn_plants():
    generator = np.random.default_rng(3)
    factors = np.exp(np.linspace(-0.3, 0.3, 6))
    rows = [
        [f"W{well}", *row]
        for well, factor in enumerate(factors)
        for row in np.c_[
            HOURS, AMPLITUDES, true_levels({"alpha": factor}) + generator.normal(0, 0.8, 41)
        ].tolist()
    ]
    write_csv(Path("log.csv"), ["well", "time_h", "amplitude", "t4"], rows)
    assert run_job("fit", "study=calibrate", "data=log.csv")["cultures"] == 6
    drawn = np.log(experiment_of(*FITTED).cultures(np.arange(2000))["alpha"])
    assert drawn.std() == pytest.approx(np.log(factors).std(ddof=1), rel=0.3)


def test_the_example_log_gives_back_its_plant_as_files_that_run():
    metrics = run_job("fit", "study=calibrate", f"data={LAB_LOG}", "figures=true")
    truth = {
        "plant.alpha": 1.25 * 168.7624,
        "plant.gamma_ext": 0.009,
        "plant.a": 0.001,
        "uncertainty.sensor.bias": 1,
        "uncertainty.sensor.noise_sd": 0.8,
    }
    for key, value in truth.items():
        assert metrics[f"{key}_low"] < value < metrics[f"{key}_high"], key
    assert "alpha1, K, n, gamma1" in Path("fit/report.html").read_text(encoding="utf-8")

    fitted = experiment_of(*FITTED)
    assert fitted.plant.alpha == pytest.approx(metrics["plant.alpha"])
    assert fitted.assumed.fitted == fitted.uncertainty.fitted
    assert fitted.assumed.sensor.bias == metrics["uncertainty.sensor.bias"]
    drawn = np.percentile(fitted.cultures(np.arange(4000))["alpha"], [5, 95])
    assert drawn == pytest.approx(
        [metrics["plant.alpha_low"], metrics["plant.alpha_high"]], rel=0.01
    )
    small = ("controller=fixed_pid", "population=4", "study.generations=2")
    tuned = run_job("tune", "study=tune", *FITTED, *small)
    assert experiment_of("tune/tuned.yaml").plant == fitted.plant
    assert tuned["objective"] < tuned["start_objective"]


def test_a_log_with_no_stimulation_is_refused():
    write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], [[t, 0, 4.1] for t in range(20)])
    with pytest.raises(InputError, match=r"no reading follows any stimulation.*add hours"):
        run_job("out", "study=calibrate", "data=log.csv")
