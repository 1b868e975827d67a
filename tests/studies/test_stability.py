import numpy as np
import pytest

from t4exp import simulate
from t4exp.studies.thyroid.lyapunov import certify
from tests.support import run_job

SMALL = [
    "study=stability",
    "study.members=12",
    "study.disturbed_runs=4",
    "study.map_setpoints=[20,30]",
    "study.map_gain_factors=[1,3]",
]
HOT_LOCK = ["controller=apid", "controller.lock.k_lock=8e-4", "controller.lock.eta_basal=3e-4"]


def test_apids_lock_mode_is_stable_and_its_bound_holds():
    metrics = run_job("out", *SMALL, "controller=apid", "figures=true")
    assert metrics["equilibrium_amplitude"] == pytest.approx(0.01909, abs=5e-6)
    assert metrics["spectral_radius"] == pytest.approx(0.823, abs=5e-4)
    assert (metrics["stable"], metrics["lock.stable_pct"]) == (1, 100)
    assert metrics["lock.largest_error"] == pytest.approx(
        metrics["lock.linear_worst_error"], rel=0.05
    )
    assert metrics["lock.largest_error"] < metrics["lock.error_bound"]


def test_an_unstable_loop_is_a_result_with_no_bound():
    metrics = run_job("out", *SMALL, *HOT_LOCK)
    assert metrics["spectral_radius"] == pytest.approx(1.026, abs=5e-4)
    assert metrics["stable"] == 0
    assert "lock.error_bound" not in metrics
    late = simulate(*HOT_LOCK, uncertainty="none", horizon_h=160).samples["t4_true"][-20:]
    assert np.ptp(late) > 1


def test_rapids_filter_steadies_that_lock_and_its_theorem_is_tested():
    metrics = run_job("out", *SMALL, "controller=rapid")
    assert metrics["spectral_radius"] == pytest.approx(0.999, abs=1e-4)
    assert 50 < metrics["descent.aligned_steps_pct"] < 100
    assert metrics["descent.step_condition_pct"] == 0


def test_the_constants_satisfy_the_theorems_inequality():
    generator = np.random.default_rng(0)
    transition = 0.3 * generator.normal(size=(4, 4))
    inputs = generator.normal(size=(4, 3))
    found = certify(transition, inputs, 1.0, 1.0)
    powers = [np.linalg.matrix_power(transition, k) for k in range(200)]
    weight = sum(power.T @ power for power in powers)
    for state, w in zip(
        generator.normal(size=(500, 4)), generator.normal(size=(500, 3)), strict=True
    ):
        after = transition @ state + inputs @ w
        before = state @ weight @ state
        assert found.a1 <= before / (state @ state) <= found.a2
        assert after @ weight @ after - before <= -found.a3 * state @ state + found.a4 * w @ w
