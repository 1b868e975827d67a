"""What the lab does, and how the true culture changes."""

import numpy as np
import pytest

import t4exp
from t4exp import simulate

STEADY = {"controller": "open_loop", "uncertainty": "none"}


class Listening:
    heard = []

    def start(self, context):
        self.heard.clear()

    def step(self, sample):
        self.heard.append(float(sample.reading[0]))
        return 0.02


def level(*overrides, plant="thyroid"):
    samples = simulate(*overrides, plant=plant, **STEADY).samples
    return samples["t4_true" if plant == "thyroid" else "output_true"]


@pytest.mark.parametrize(
    ("key", "hours"),
    [("read_every_h=8", [0, 8, 16, 24, 32]), ("visit_hours=[8,12,16]", [0, 4, 8, 24, 28, 32])],
)
def test_readings_are_taken_when_the_protocol_says_with_the_same_noise(key, hours):
    keys = {"controller": "open_loop", "horizon_h": 34}
    some = simulate(f"protocol.{key}", **keys).samples
    every = simulate(**keys).samples
    is_read = np.isfinite(some["t4_raw"])
    assert some["time_h"][is_read].tolist() == hours
    assert some["t4_raw"][is_read].tolist() == every["t4_raw"][is_read].tolist()


def test_a_controller_hears_of_a_result_only_once_it_is_known():
    raw = simulate("protocol.result_delay_h=4", controller=Listening()).samples["t4_raw"]
    assert np.isnan(Listening.heard[:2]).all()
    assert Listening.heard[2:] == raw[:-2].tolist()


@pytest.mark.parametrize("plant", ["thyroid", "expression"])
def test_a_step_in_a_plant_value_acts_from_its_hour(plant):
    stepped = level("+uncertainty.steps.alpha=[[40,0.7]]", plant=plant)
    plain = level(plant=plant)
    lower = level("+uncertainty.fixed.alpha_factor=0.7", plant=plant)
    assert stepped[:21] == pytest.approx(plain[:21], abs=1e-3)
    assert stepped[-1] == pytest.approx(lower[-1], rel=1e-3)
    assert lower[-1] < 0.9 * plain[-1]


def test_a_trend_halves_its_value_in_100_hours():
    tiring = level("+uncertainty.trend_per_h.alpha=-0.00693", "horizon_h=100")
    assert tiring[-1] == pytest.approx(level("+uncertainty.fixed.alpha_factor=0.5")[-1], rel=0.01)


def test_a_step_in_the_disturbance_moves_the_level_and_mpc_recovers():
    step = "uncertainty.disturbance.steps=[[40,0.05]]"
    assert (level(step) - level())[[20, -1]] == pytest.approx([0, 0.05 / 0.01], abs=0.01)
    result = simulate(step, controller="mpc", uncertainty="none")
    times_h, t4 = result.trajectory.values()
    peak = np.abs(t4[times_h >= 40] - 25).max()
    assert result.metrics["true_peak_error_after_step"] == pytest.approx(peak)
    assert 2 <= result.metrics["true_recovery_time_h"] <= 30


def test_noise_may_be_in_proportion_to_the_level():
    samples = simulate("uncertainty.sensor.noise_cv=0.1", horizon_h=1000, **STEADY).samples
    assert np.std(samples["t4_raw"][5:] / samples["t4_true"][5:]) == pytest.approx(0.1, rel=0.1)


def test_the_rest_share_keeps_the_dose_of_a_shorter_window():
    hourly = simulate("actuator.window_min=60", "actuator.rest_share=0.4", **STEADY)
    means = [run.trajectory["t4_true"][-600:].mean() for run in (hourly, simulate(**STEADY))]
    assert means[0] == pytest.approx(means[1], rel=0.01)


@pytest.mark.parametrize("plant", ["thyroid", "expression"])
def test_the_study_counts_the_assays_of_each_protocol(plant):
    keys = ("study.read_every_h=[2,4]", "study.replicates=[]", "study.result_delays_h=[]")
    report = t4exp.run(*keys, study="protocol", plant=plant, population=3, horizon_h=12)
    (table,) = report.tables.values()
    assert sorted(table["assays"]) == [4, 4, 7, 7, 9, 9, 10, 10]
    assert 0 < report.metrics["window_60.limit"] < table["true_iae_mean"].min()
    assert "harm" in report._repr_html_()
