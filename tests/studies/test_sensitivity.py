import pytest

from tests.support import run_job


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
    # alpha1 and alpha act only as a product, so some direction has no effect at all.
    assert metrics["singular_value_18"] < 1e-6 * metrics["singular_value_1"]
    assert metrics["sobol_total.gain_error"] == pytest.approx(1, abs=0.1)
    assert metrics["sobol_total.delay_s"] == pytest.approx(0, abs=0.01)
