import numpy as np
import pytest

from t4exp.analysis.sensitivity import combinations
from tests.support import rows_of, run_job


def test_it_matches_the_published_figures_and_finds_what_matters():
    metrics = run_job(
        "out",
        "study=sensitivity",
        "controller=open_loop",
        "uncertainty=actuator",
        "uncertainty.timing.delay_max_s=5",
        "study.sobol_samples=64",
        "figures=true",
    )
    assert metrics["largest_gap_to_published"] <= 0.02
    assert metrics["identifiable_combinations"] == 4
    fourth = rows_of("out/combinations.csv")[3]
    assert float(fourth["power_of_gamma_ext"]) == 1
    assert float(fourth["standard_error_pct"]) == pytest.approx(2.36, abs=0.005)
    # alpha1 and alpha act only as a product, so some direction has no effect at all.
    assert metrics["singular_value_18"] < 1e-6 * metrics["singular_value_1"]
    assert metrics["sobol_total.gain_error"] == pytest.approx(1, abs=0.1)
    assert metrics["sobol_total.delay_s"] == pytest.approx(0, abs=0.01)


def test_each_standard_error_is_that_of_its_product_of_powers():
    jacobian = np.random.default_rng(0).normal(size=(12, 3)) @ [[3, 2, 1], [0, 1, 1], [0, 0, 0.1]]
    _, powers, error_pct = combinations(jacobian, noise_sd=0.2)
    covariance = 0.2**2 * np.linalg.inv(jacobian.T @ jacobian)
    assert powers.max(axis=1) == pytest.approx(1)
    assert error_pct == pytest.approx(100 * np.sqrt(np.diag(powers @ covariance @ powers.T)))
