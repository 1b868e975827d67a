"""The statistics behind a fit's verdicts and rankings, against exact answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

from t4exp.app.sweep_models import _widths
from t4exp.fitting.logs.added import _is_tie
from t4exp.fitting.logs.causes import _effects_lie_to_one_side
from t4exp.fitting.logs.held_values import _is_suspect
from t4exp.fitting.logs.misses import misses_of
from t4exp.fitting.logs.odd_cultures import _contrast
from t4exp.fitting.logs.score_test import ScoreTest, score_tests_of
from t4exp.fitting.logs.tail import _run_smoothly
from t4exp.fitting.parameters import Parameter
from t4exp.fitting.readings import LAPLACE, NORMAL, Expected
from tests.fitting.closed_forms import problem_of


def readings_of(measured, **changes):
    return problem_of([], None, measured, **changes).readings


@pytest.mark.parametrize(
    ("power", "is_tie"), [(1.6, False), (1.7, True), (2.7, True), (2.8, False)]
)
def test_two_added_parameters_tie_by_the_likelihood_ratio_of_their_refits(power, is_tie):
    x = np.linspace(0, 1, 30)
    measured = x**2 + np.random.default_rng(0).normal(0, 0.1, 30)
    squares = [np.linalg.lstsq(np.c_[x**0, x**own], measured)[1].item() for own in (2, power)]
    assert (28 * np.log(squares[1] / squares[0]) < 4) == is_tie

    table = [Parameter("a", measured.mean(), is_fitted=True), *(Parameter(n, 0.0) for n in "bc")]
    problem = problem_of(table, lambda a, b, c: (a + b * x**2 + c * x**power, 0.1), measured)
    fit = SimpleNamespace(noise=SimpleNamespace(freedom=np.array([28])))
    assert _is_tie(fit, *score_tests_of(problem, ["b", "c"])) == is_tie


def test_an_outlier_among_readings_over_decades_has_the_log_uniform_density():
    measured = np.geomspace(1e-3, 1e4, 2000)
    densities = 1 / _widths(readings_of(measured))
    assert densities == pytest.approx(stats.loguniform(1e-3, 1e4).pdf(measured))
    assert integrate.trapezoid(densities, measured) == pytest.approx(1, rel=1e-4)


def test_a_culture_is_missed_by_its_share_of_the_range_and_the_factor_of_its_response():
    course = np.append(0.0, np.ones(9))
    measured = 5 + np.outer([6, 2, 18], course).ravel()
    measured[4] = 99  # So they lie on steps of 2.
    times = np.tile(np.arange(10.0), 3)
    readings = readings_of(measured, experiments=np.arange(3).repeat(10), times=times)
    fit = SimpleNamespace(
        pooled=SimpleNamespace(problem=SimpleNamespace(readings=readings)),
        is_outlier=measured == 99,
        yardsticks=lambda readings, mean: 18.0,
    )
    misses = misses_of(fit, 5 + np.tile(6 * course, 3))
    errors = np.array([0, 4, 12]) * np.sqrt(0.9)
    assert misses.of_range == pytest.approx(np.hypot(errors, 2 / 12**0.5) / 18)
    responses = np.array([6, 2, 6]) * np.sqrt(0.9) + 0.02 * 18 + 2
    assert misses.of_response == pytest.approx(np.log1p(errors / responses))


@pytest.mark.parametrize("witnesses", [2, 3, 4])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_an_odd_culture_is_beyond_chance_by_students_test_with_bonferronis_rule(witnesses, factor):
    critical = stats.t(witnesses - 1).isf(0.005 / (witnesses + 1) / 2)
    departures = 0.1 * np.append(np.ones(witnesses), factor * critical)
    found = _contrast(departures, is_witness=departures == 0.1)
    assert found.is_odd.tolist() == [False] * witnesses + [True]
    assert found.is_beyond_chance == (factor > 1)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("p_value", [0.0049, 0.0051])
def test_effects_lie_to_one_side_by_students_test_of_the_cultures_that_inform(side, p_value):
    effects = stats.zscore(np.random.default_rng(0).normal(size=8), ddof=1)
    effects += stats.t(7).isf(p_value) / np.sqrt(8)
    assert stats.ttest_1samp(effects, 0, alternative="greater").pvalue == pytest.approx(p_value)
    effects = np.append(side * effects, np.zeros(20))[:, None]
    spread = SimpleNamespace(linear=SimpleNamespace(effects=effects), informs=effects != 0)
    assert _effects_lie_to_one_side(SimpleNamespace(spread=spread), 0) == (p_value < 0.005)


@pytest.mark.parametrize(
    ("distribution", "noise"), [(NORMAL, stats.norm), (LAPLACE, stats.laplace)]
)
def test_a_readings_share_of_chi2_is_one_on_average(distribution, noise):
    measured = noise(3, 0.4).ppf((np.arange(20_000) + 0.5) / 20_000)
    readings = readings_of(measured, distributions=np.full(20_000, distribution))
    assert readings.squares(Expected(3.0, 0.4)).mean() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_held_value_is_suspected_by_the_freedom_of_the_fit_that_tests_it(factor):
    own = [Parameter(f"gain{number}", 1.0, is_fitted=True) for number in range(8)]
    fixed = SimpleNamespace(problem=problem_of(own, None, np.arange(16)))
    fit = SimpleNamespace(
        mixed=SimpleNamespace(noise=SimpleNamespace(variance_inflation=np.ones(1))),
        source=SimpleNamespace(simulator=SimpleNamespace(plant=SimpleNamespace(nominal={}))),
        added={},
        is_outlier=np.zeros(16, bool),
    )
    test = ScoreTest("held", factor * stats.f(1, 16 - 8 - 1).isf(0.005), [])
    assert _is_suspect(fit, fixed, test) == (factor > 1)


@pytest.mark.parametrize(("count", "most"), [(4, 0.1), (8, 0.1), (40, 0.005)])
def test_a_floor_of_noise_seldom_runs_smoothly_and_a_trend_always_does(count, most):
    is_pair = np.ones(count - 1, bool)
    floors = np.log(np.abs(np.random.default_rng(0).normal(size=(2000, count))))
    assert np.mean([_run_smoothly(own, is_pair) for own in floors]) < most
    assert _run_smoothly(-0.1 * np.arange(count), is_pair)
