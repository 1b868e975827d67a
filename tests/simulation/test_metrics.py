import numpy as np
import pytest

from t4exp import simulate
from t4exp.simulation.summary import mean_interval, summarise
from t4exp.simulation.tracking import MetricSettings, Tracking, real_steps
from t4exp.world.schedule import Staircase


def metrics_of(t4, setpoint, step_h=2.0):
    t4 = np.array([t4], float)
    settings = MetricSettings(band_pct=5, settling_hold_pct=10)
    times_h = step_h * np.arange(t4.shape[1])
    schedule = Staircase.parse(setpoint)
    steps = real_steps(schedule, step_h, times_h[-1])
    found = Tracking(schedule, steps, times_h[-1], settings, t4[:, 0]).metrics(times_h, t4)
    return {name: values[0] for name, values in found.items()}


def test_a_step_up_has_the_metrics_that_arithmetic_gives():
    assert metrics_of([0, 1, 5, 19, 23, 20.5, 20, 20, 19.5], 20) == pytest.approx(
        {
            "iae": 2 * (10 + 19 + 15 + 1 + 3 + 0.5 + 0.25),
            "overshoot_pct": 15,
            "rise_time_h": 2,
            "risen": 1,
            "settling_time_h": 10,
            "settled": 1,
            "time_in_band_pct": 100 * 5 / 9,
            "time_in_band_10_pct": 100 * 5 / 9,
            "time_in_band_30_pct": 100 * 6 / 9,
            "peak": 23,
            "final_error": -0.5,
        }
    )


def test_a_step_down_is_measured_downward_from_its_own_start():
    up = [0, 35, 35, 35, 35]
    down = [35, 34, 30, 20, 16, 12, 14.5, 15, 15]
    metrics = metrics_of(up + down, [[0, 35], [10, 15]])
    assert metrics["segment_2_overshoot_pct"] == pytest.approx(20)
    assert metrics["segment_2_rise_time_h"] == 4
    assert metrics["segment_2_settling_time_h"] == 12
    assert (metrics["segment_1_overshoot_pct"], metrics["segment_1_settling_time_h"]) == (0, 2)
    assert metrics["overshoot_pct"] == pytest.approx(20)


@pytest.mark.parametrize(
    "t4",
    [np.linspace(0, 25, 41), np.linspace(0, 40, 41), [0] + [22] * 40],
    ids=["ramp to the target", "ramp through it", "plateau below the band"],
)
def test_a_ramp_or_a_plateau_outside_the_band_has_not_settled(t4):
    metrics = metrics_of(t4, 25)
    assert metrics["settled"] == 0
    assert np.isnan(metrics["settling_time_h"])


def test_never_rising_is_undefined():
    assert np.isnan(metrics_of([0] + [22] * 40, 25)["rise_time_h"])


def test_a_rise_within_one_window_has_no_time():
    metrics = metrics_of([0, 25, 25, 25, 15, 15, 15], [[0, 25], [6, 15]])
    assert np.isnan(metrics["segment_2_rise_time_h"])


def test_the_ripple_spoils_true_settling_but_not_that_of_the_window_means():
    result = simulate(controller="apid", uncertainty="none")
    means = result.trajectory["t4_true"][1:].reshape(40, -1).mean(axis=1)
    last_outside_h = 2 * (1 + np.flatnonzero(np.abs(means - 25) > 1.25)[-1])
    assert np.isnan(result.metrics["true_settling_time_h"])
    assert 0 <= result.metrics["true_window_settling_time_h"] - last_outside_h <= 2


def test_samples_hide_the_ripple():
    metrics = simulate(controller="apid", uncertainty="none").metrics
    names = ("iae", "true_iae", "overshoot_pct", "true_overshoot_pct")
    assert [metrics[name] for name in names] == pytest.approx([440.5, 444.4, 1.6, 9.4], abs=0.1)


def test_the_band_is_configurable():
    metrics = simulate("metrics.band_pct=10").metrics
    assert metrics["true_time_in_band_pct"] == metrics["true_time_in_band_10_pct"]


def test_summaries_leave_out_undefined_values_but_call_them_worst():
    summary = summarise({"settling_time_h": np.array([10, np.nan, 30])})
    assert summary["settling_time_h_mean"] == 20
    assert np.isnan(summary["settling_time_h_worst"])


def test_the_bootstrap_interval_is_near_the_normal_one():
    values = np.random.default_rng(0).normal(size=400)
    half_width = 1.96 * values.std() / 20
    assert mean_interval(values) == pytest.approx(
        values.mean() + half_width * np.array([-1, 1]), abs=0.01
    )
