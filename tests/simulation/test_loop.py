import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t4exp import simulate
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose, derive
from t4exp.plants.thyroid.layout import PARAMETERS, T4
from t4exp.simulation.loop import Bench, run_loop

CONTROLLERS = ("fixed_pid", "apid", "no_band_lock", "rapid", "mpc")
BASE = compose(["horizon_h=24"])
targets = st.floats(0.5, 80)


@given(
    controller=st.sampled_from(CONTROLLERS),
    first=targets,
    second=targets,
    step_max=st.floats(0.001, 0.05),
    top=st.floats(0.02, 0.1),
    noise_sd=st.floats(0, 10),
    faults=st.floats(0, 0.5),
    seed=st.integers(0, 10**6),
)
def test_amplitude_and_rate_limits_always_hold(
    controller, first, second, step_max, top, noise_sd, faults, seed
):
    owner = "controller" if controller == "mpc" else "controller.law"
    overrides = [
        f"controller={controller}",
        f"{owner}.amplitude_step_max={step_max}",
        f"actuator.amplitude_max={top}",
        f"setpoint=[[0,{first}],[12,{second}]]",
        f"uncertainty.sensor.noise_sd={noise_sd}",
        f"uncertainty.sensor.dropout_probability={faults}",
        f"uncertainty.sensor.outlier_probability={faults}",
        f"seed={seed}",
    ]
    experiment = build_experiment(derive(BASE, overrides))
    amplitude = run_loop(experiment, np.arange(2)).one_loop.samples["amplitude"]
    assert 0 <= amplitude.min() <= amplitude.max() <= top
    assert np.abs(np.diff(amplitude)).max() <= step_max + 1e-12


@given(
    factors=st.lists(st.floats(0.5, 2), min_size=len(PARAMETERS), max_size=len(PARAMETERS)),
    stages=st.integers(1, 40),
    amplitudes=st.lists(st.floats(0, 0.1), min_size=12, max_size=12),
)
def test_species_stay_non_negative_and_finite(factors, stages, amplitudes):
    values = [f"plant.{n}={BASE['plant'][n] * x}" for n, x in zip(PARAMETERS, factors, strict=True)]
    config = derive(BASE, ["uncertainty=parameters", f"plant.N={stages}", *values])
    bench = Bench(build_experiment(config), np.arange(4))
    for amplitude in amplitudes:
        bench.stimulate(np.full((4, 1), amplitude))
        assert np.isfinite(bench.state).all()
        assert bench.state.min() >= 0
    assert bench.output.min() >= 0
    assert bench.state[:, T4].tolist() == bench.output[:, 0, -1].tolist()


def test_the_seed_alone_decides_the_result():
    def true_iae(seed, global_seed):
        np.random.seed(global_seed)  # noqa: NPY002
        return simulate(seed=seed).metrics["true_iae"]

    first = true_iae(0, 5)
    second = true_iae(1, 5)
    third = true_iae(0, 6)
    assert first == third != second


def test_every_controller_and_horizon_meets_the_same_world():
    def world(controller, horizon_h):
        result = simulate(controller=controller, horizon_h=horizon_h, member=4)
        noise = result.samples["t4_raw"] - result.samples["t4_true"]
        return [*noise[:5], result.members["K2_factor"][0], result.members["gain_error"][0]]

    for controller in CONTROLLERS:
        assert world(controller, 8) == pytest.approx(world("open_loop", 30), abs=1e-12)


@pytest.mark.parametrize(("horizon_h", "samples"), [(7.5, 4), (1, 1), (6.01, 4)])
def test_a_horizon_may_end_within_a_window(horizon_h, samples):
    short = simulate(horizon_h=horizon_h)
    long = simulate(horizon_h=8)
    assert len(short.samples["time_h"]) == samples
    assert short.trajectory["time_h"][-1] == pytest.approx(horizon_h)
    expected = np.interp(short.trajectory["time_h"], *long.trajectory.values())
    assert short.trajectory["t4_true"] == pytest.approx(expected, abs=0.005)
    assert short.metrics["true_iae"] > 0
