"""The fit's methods against exact answers."""

import numpy as np
import pytest
from scipy import signal, stats

from t4exp.fitting.intervals import covariance_at, intervals_of, ridges_of
from t4exp.fitting.logs.evidence import Evidence
from t4exp.fitting.logs.mixed_model import MixedModel, linear_model
from t4exp.fitting.logs.names import BIAS
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.score_test import score_tests_of
from t4exp.fitting.parameters import Parameter, Prior
from t4exp.fitting.petab.holdout import excused_chi2
from t4exp.fitting.readings import LAPLACE, STUDENT, variance_inflation_of
from t4exp.lab.cells import ABOVE, BELOW, EXACT
from tests.fitting.closed_forms import optimum_of, problem_of

X = np.linspace(0, 3, 12)
DESIGN = np.c_[np.ones(12), X]
SD = np.linspace(0.2, 0.6, 12)
NOISE = np.random.default_rng(4).normal(size=12)
MEASURED = 1 + 2 * X + SD * NOISE
WEIGHTS = np.array([1, 0.5, 0, 1] * 3)
SIDES = np.array([BELOW, EXACT, ABOVE] * 4)


def fitted(name, start, **keys):
    return Parameter(name, start, is_fitted=True, **keys)


def line(intercept, gradient):
    return intercept + gradient * X, SD


@pytest.mark.parametrize("prior_sd", [None, 0.05])
def test_a_line_has_the_optimum_and_covariance_of_weighted_least_squares(prior_sd):
    precision = DESIGN.T * WEIGHTS / SD**2 @ DESIGN
    pull = DESIGN.T * WEIGHTS / SD**2 @ MEASURED
    prior = None
    if prior_sd:
        prior = Prior("norm", (1.5, prior_sd))
        precision[1, 1] += 1 / prior_sd**2
        pull[1] += 1.5 / prior_sd**2
    sizes = np.array([3.0, 0.5])
    table = [fitted("a", 5.0, size=sizes[0]), fitted("b", -1.0, size=sizes[1], prior=prior)]
    point, covariance = optimum_of(problem_of(table, line, MEASURED, weights=WEIGHTS))
    assert point * sizes == pytest.approx(np.linalg.solve(precision, pull), rel=1e-6)
    assert covariance * np.outer(sizes, sizes) == pytest.approx(np.linalg.inv(precision), rel=1e-6)


def test_a_fitted_sd_has_its_maximum_likelihood_estimate_and_fishers_variance():
    table = [fitted("mean", 1.0), fitted("sd", 3.0, lower=0.0, is_logarithmic=True)]
    point, covariance = optimum_of(problem_of(table, lambda mean, sd: (mean, sd), NOISE))
    assert point == pytest.approx([NOISE.mean(), np.log(NOISE.std())], abs=1e-4)
    assert np.diag(covariance) == pytest.approx([NOISE.var() / 12, 1 / 24], rel=1e-3)


NOISE_MODELS = {
    "normal": {},
    "laplace": {"distributions": np.full(12, LAPLACE)},
    "student": {"distributions": np.full(12, STUDENT)},
    "censored": {"sides": SIDES},
    "log10": {"log_bases": np.full(12, 10.0)},
}


@pytest.mark.parametrize("is_sd_fitted", [False, True])
@pytest.mark.parametrize("noise_model", NOISE_MODELS)
def test_the_gradient_equals_differences_of_the_cost(noise_model, is_sd_fitted):
    table = [
        fitted("a", 1.4, lower=0.0, is_logarithmic=True, prior=Prior("norm", (0, 0.3), True)),
        fitted("b", 0.5, upper=0.5, size=2.0),  # On its bound, the step must go backwards.
        Parameter("sd", 0.7, lower=0.0, is_fitted=is_sd_fitted, is_logarithmic=True),
    ]

    def growth(a, b, sd):
        return a * np.exp(b * X), sd * (1 + X)

    problem = problem_of(table, growth, MEASURED, weights=WEIGHTS, **NOISE_MODELS[noise_model])
    point = problem.coordinates.start
    steps = 1e-6 * np.eye(len(point))
    differences = (problem.costs(point + steps) - problem.costs(point - steps)) / 2e-6
    (sensitivities,) = problem.sensitivities(point[None])
    model = problem.gauss_newton(point, sensitivities)
    assert model.cost == pytest.approx(problem.costs(point[None])[0])
    assert model.jacobian.T @ model.residuals == pytest.approx(differences, rel=1e-3)


def test_a_censored_reading_has_the_probability_of_its_side():
    problem = problem_of([fitted("a", 1.0), fitted("b", 2.0)], line, MEASURED, sides=SIDES)
    noise = stats.norm(1 + 2 * X, SD)
    logs = [noise.logcdf(MEASURED), noise.logsf(MEASURED), noise.logpdf(MEASURED)]
    exact = np.select([SIDES == BELOW, SIDES == ABOVE, SIDES == EXACT], logs).sum()
    assert problem.costs(problem.coordinates.start[None]) == pytest.approx([-exact])


@pytest.mark.parametrize("choice", ["auto", "all"])
def test_a_profile_equals_its_closed_form_where_the_linear_interval_is_wrong(choice):
    """The ratio of two normal means has Fieller's interval (1954), the roots of a quadratic."""
    top = 4.0
    bottom = 3.0
    reach = 1.645

    def means(ratio, denominator):
        return np.hstack([ratio * denominator, denominator]), 1.0

    problem = problem_of([fitted("ratio", 1.0), fitted("denominator", 2.0)], means, [top, bottom])
    point, covariance = optimum_of(problem)
    exact = np.sort(np.roots([bottom**2 - reach**2, -2 * top * bottom, top**2 - reach**2]))

    profiled = intervals_of(problem, point, covariance, np.full(2, reach), choice)
    assert profiled.method(0) == "profile"
    assert [profiled.low[0], profiled.high[0]] == pytest.approx(exact, rel=0.04)
    profile = profiled.profiles[0]
    rises = (top - bottom * profile.coordinates) ** 2 / (1 + profile.coordinates**2) / 2
    assert profile.rises == pytest.approx(rises, abs=3e-3)

    linear = intervals_of(problem, point, covariance, np.full(2, reach), "none")
    assert linear.method(0) == "linear, but rough"
    assert linear.high[0] == pytest.approx(top / bottom + reach * np.hypot(top, bottom) / bottom**2)
    assert linear.high[0] < 0.75 * exact[1]


def test_a_line_needs_no_profile():
    problem = problem_of([fitted("a", 1.0), fitted("b", 1.0)], line, MEASURED)
    point, covariance = optimum_of(problem)
    intervals = intervals_of(problem, point, covariance, np.full(2, 2.0), "auto")
    assert [intervals.method(0), intervals.method(1)] == ["linear", "linear"]
    sd = np.sqrt(np.diag(np.linalg.inv(DESIGN.T / SD**2 @ DESIGN)))
    assert intervals.high - intervals.low == pytest.approx(4 * sd)


@pytest.mark.parametrize(("power", "known"), [(1, "product"), (-1, "ratio")])
def test_a_ridge_is_named(power, known):
    table = [fitted(name, 1.0, lower=0.0, is_logarithmic=True) for name in "ab"]
    problem = problem_of(table, lambda a, b: (a * b**power * X, SD), MEASURED)
    point = problem.coordinates.start
    (sentence,) = ridges_of(problem, point, problem.sensitivities(point[None])[0])
    assert sentence == f"The readings cannot tell a and b apart: only their {known} is known."


@pytest.mark.parametrize("autocorrelation", [0.0, 0.5, 0.8])
def test_the_variance_inflation_is_that_of_the_mean_of_an_ar1_series(autocorrelation):
    innovations = np.random.default_rng(0).normal(size=200_000)
    residuals = signal.lfilter([1], [1, -autocorrelation], innovations)
    exact = 1 + 2 * (autocorrelation ** np.arange(1, 200)).sum()
    assert variance_inflation_of(residuals, np.zeros(200_000, int)) == pytest.approx(
        exact, rel=0.02
    )
    assert variance_inflation_of(residuals, np.arange(200_000)) == 1  # Each is a series of its own.


@pytest.mark.parametrize("held_at", [-0.3, 0.4])
def test_the_score_test_gives_the_exact_fall_of_chi2_on_a_linear_model(held_at):
    def least_squares(design, measured):
        values, (chi2,), _, _ = np.linalg.lstsq(design / SD[:, None], measured / SD)
        return values, chi2

    (a, b), held_chi2 = least_squares(DESIGN, MEASURED - held_at * X**2)
    _, free_chi2 = least_squares(np.c_[DESIGN, X**2], MEASURED)
    table = [fitted("a", a), fitted("b", b), Parameter("c", held_at)]
    problem = problem_of(table, lambda a, b, c: (a + b * X + c * X**2, SD), MEASURED)

    (test,) = score_tests_of(problem, ["c"])
    assert test.chi2 == pytest.approx((held_chi2 - free_chi2) / (free_chi2 / 9), rel=1e-4)
    assert test.collinear == ["b"]


def test_the_noise_is_the_posterior_of_a_scaled_inverse_chi2_prior():
    readings = problem_of([], line, 5 + NOISE).readings
    noise = noise_of(readings, np.full(12, 5.0), np.zeros(1), used=3, prior_sd=np.array([0.5]))
    freedom = 12 - 3 + 2  # The prior weighs as much as two readings.
    assert (noise.freedom, noise.cv) == (freedom, 0)
    assert noise.sd**2 == pytest.approx((NOISE @ NOISE + 2 * 0.5**2) / freedom)


def test_the_spread_of_a_balanced_design_is_that_of_the_analysis_of_variance():
    estimates = np.random.default_rng(1).normal(2, 0.5, (9, 1))
    evidence = Evidence(np.full((9, 1, 1), 40.0), 40 * estimates, np.zeros((1, 1)), np.zeros(1))
    spread = evidence.likeliest_spread(np.ones(1, bool))
    assert spread.item() == pytest.approx(estimates.var(ddof=1) - 1 / 40, rel=1e-2)
    shift, covariance = evidence.shared(spread)
    assert shift.item() == pytest.approx(estimates.mean())
    assert covariance.item() == pytest.approx(estimates.var(ddof=1) / 9, rel=1e-2)
    wide, narrow = (stats.norm(0, np.sqrt(own + 1 / 40)) for own in (spread.item(), 0))
    exact = np.sum(wide.logpdf(estimates) - narrow.logpdf(estimates))
    assert evidence.gain(spread) == pytest.approx(exact)


def test_the_spread_is_found_however_much_the_cultures_say():
    estimates = np.random.default_rng(1).normal(20, [0.4, 0.7], (12, 2))
    informations = np.tile(1e6 * np.eye(2), (12, 1, 1))
    evidence = Evidence(informations, 1e6 * estimates, np.zeros((2, 2)), np.zeros(2))
    spread = evidence.likeliest_spread(np.ones(2, bool))
    assert np.diag(spread) == pytest.approx(estimates.var(axis=0, ddof=1), rel=1e-2)


def test_a_cultures_interval_is_the_posterior_of_its_random_intercept():
    problem = problem_of([fitted("a", 1.0), Parameter(BIAS, 0.0)], lambda a, _: (a, 0.5), 3 + NOISE)
    noise = Noise(*np.array([[0.5], [0.0], [20], [1.0]]))
    mixed = MixedModel(np.zeros((1, 1)), np.array([[0.04]]), noise)
    prediction = mixed.predict(linear_model(None, problem), known=np.arange(12) < 4)
    variance = 1 / (1 / 0.04 + 4 / 0.5**2)
    assert prediction.half_width == pytest.approx(stats.t(20).ppf(0.95) * np.sqrt(variance + 0.25))


def test_the_held_out_chi2_that_is_left_has_the_covariance_of_a_prediction():
    is_held_out = X > 2
    problem = problem_of([fitted("a", 0.5), fitted("b", 1.0)], line, MEASURED)
    point, covariance = optimum_of(problem.weighted(~is_held_out))
    problem = problem.starting_at(problem.coordinates.values_at(point))
    (sensitivities,) = problem.sensitivities(point[None])
    chi2 = problem.readings.squares(sensitivities.expected)[is_held_out].sum()

    errors = (MEASURED - DESIGN @ problem.start_values)[is_held_out]
    of_errors = (DESIGN @ covariance @ DESIGN.T + np.diag(SD**2))[is_held_out][:, is_held_out]
    exact = errors @ np.linalg.solve(of_errors, errors)
    assert exact < 0.95 * chi2
    assert chi2 - excused_chi2(problem, sensitivities, is_held_out) == pytest.approx(
        exact, rel=1e-4
    )


@pytest.mark.parametrize(("rate", "within"), [(0.0, 1e-3), (0.5, 1e-6), (1.0, 1e-3)])
def test_central_differences_are_of_second_order_and_never_pass_a_bound(rate, within):
    def growth(rate):
        return np.where((rate < 0) | (rate > 1), np.nan, np.exp(rate * X)), 1.0

    problem = problem_of([fitted("rate", rate, lower=0.0, upper=1.0)], growth, MEASURED)
    (found,) = problem.sensitivities(problem.coordinates.start[None], is_central=True)
    assert found.of_mean[:, 0] == pytest.approx(X * np.exp(rate * X), rel=within)


def test_each_part_of_the_noise_has_the_freedom_of_its_simulated_estimates():
    """Two levels settle both parts, so the estimates are a closed form of two variances."""
    levels = np.repeat([1.0, 3.0], 2000)
    noise = Noise(*np.array([[1.0], [0.6], [4000], [1.0]]))
    chi2 = np.random.default_rng(0).chisquare(2000, (2, 20_000)) / 2000
    low, high = chi2 * (1 + 0.6**2 * np.array([[1], [9]]))
    cv_squared = (high - low) / 8
    variances = np.log([low - cv_squared, cv_squared]).var(axis=1)
    assert noise.freedom_of_parts(levels, 0) == pytest.approx(2 / variances, rel=0.05)


def test_a_bias_under_twelve_decades_leaves_the_other_values_their_intervals():
    course = np.exp(-9 * X)
    sd = 0.05 * course
    table = [fitted(name, 1.0, lower=0.0, is_logarithmic=True) for name in "ab"]
    table.append(fitted("bias", 0.0))
    problem = problem_of(table, lambda a, b, bias: (a * course**b + bias, sd), course)
    point = problem.coordinates.start
    (sensitivities,) = problem.sensitivities(point[None], is_central=True)
    design = np.c_[course, -9 * X * course, np.full(12, 1e-12)] / sd[:, None]
    exact = np.diag(np.linalg.inv(design.T @ design)) * [1, 1, 1e-24]
    variances = np.diag(covariance_at(problem, point, sensitivities))
    assert variances / exact == pytest.approx(np.ones(3), rel=1e-3)
    assert ridges_of(problem, point, sensitivities) == []


@pytest.mark.parametrize(("weight", "known"), [(0.2, ""), (1, ": only their product is known")])
def test_a_quiet_sensor_changes_no_ridge_of_a_linear_value(weight, known):
    table = [fitted("a", 1.0), fitted("b", 1.0, lower=0.0, is_logarithmic=True)]
    problem = problem_of(table, lambda a, b: (a * b**weight * X, 1e-6), MEASURED)
    point = problem.coordinates.start
    (sentence,) = ridges_of(problem, point, problem.sensitivities(point[None], is_central=True)[0])
    assert sentence == f"The readings cannot tell a and b apart{known}."
