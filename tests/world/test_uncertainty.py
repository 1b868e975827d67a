import numpy as np
import pytest

from t4exp import simulate
from t4exp.simulation.loop import Bench
from tests.support import experiment_of

CLASSES = {
    "parameters": {"alpha1_factor", "K2_factor", "gamma_ext_factor"},
    "disturbance": {"disturbance_offset", "disturbance_amplitude", "disturbance_phase"},
    "actuator": {"gain_error"},
    "timing": {"delay_s", "jitter_bound_s"},
    "sensor": set(),
}


@pytest.mark.parametrize("name", CLASSES)
def test_each_class_acts_and_acts_alone(name):
    experiment = experiment_of(f"uncertainty={name}")
    uncertainty = experiment.uncertainty
    assert uncertainty.classes() == [name]
    of_any_class = set().union(*CLASSES.values())
    assert set(uncertainty.varying(experiment.plant)) & of_any_class == CLASSES[name]

    keys = {"controller": "open_loop", "horizon_h": 8}
    nominal, changed = (simulate(uncertainty=u, **keys).samples for u in ("none", name))
    assert np.array_equal(changed["t4_true"], nominal["t4_true"]) == (name == "sensor")
    assert np.array_equal(changed["t4_raw"], changed["t4_true"]) == (name != "sensor")


def test_draws_fill_the_papers_ranges():
    experiment = experiment_of()
    values = experiment.uncertainty.values(experiment.plant, experiment.draws(np.arange(5000)))
    ranges = {
        "alpha_factor": (0.92, 1.08),
        "K2_factor": (0.9, 1.1),
        "beta_factor": (1, 1),
        "disturbance_offset": (-0.01, 0.01),
        "disturbance_amplitude": (0, 0.01),
        "disturbance_phase": (0, 2 * np.pi),
        "gain_error": (-0.1, 0.1),
        "delay_s": (0, 5),
    }
    for name, (low, high) in ranges.items():
        found = (values[name].min(), values[name].max())
        assert found == pytest.approx((low, high), abs=0.003 * (high - low)), name


def test_the_sensor_has_its_bias_noise_drift_and_dropouts():
    sensor = ["uncertainty.sensor.drift_per_h=0.5", "uncertainty.sensor.dropout_probability=0.2"]
    bench = Bench(experiment_of(*sensor, "horizon_h=2"), np.arange(4000))
    bench.stimulate(np.zeros((4000, 1)))
    error = bench.read()[0].value - bench.output[..., -1]
    assert np.isnan(error).mean() == pytest.approx(0.2, abs=0.02)
    assert (np.nanmean(error), np.nanstd(error)) == pytest.approx((3.0, 0.8), abs=0.04)


def test_the_true_delay_can_differ_from_the_models():
    experiment = experiment_of("uncertainty.delay.factor=1.3")
    true_delay_s = experiment.plant.N / experiment.cultures(np.arange(3))["a"]
    assert true_delay_s == pytest.approx(1.3 * experiment.scales.mean_delay_s)
