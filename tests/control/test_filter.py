"""The ensemble filter against exact answers."""

import numpy as np
import pytest
from scipy import stats

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble, Filter
from t4exp.control.estimator import Belief
from tests.control.linear import linear_experiment, transition
from tests.support import experiment_of

OFFSET, BIAS, TREND, STRENGTH = -7, -4, -3, -1  # among the unknowns of one loop
NOISE_SD = 0.3
STILL = (
    f"assumed.sensor.noise_sd={NOISE_SD}",
    "controller.estimator.gain_drift_per_root_h=0",
    "controller.estimator.trend_sd_per_h=0",
)


def sample_at(hour, reading, amplitude=0.5, replicates=1, blank=None, age_h=0.0):
    return Sample(
        index=int(hour),
        time_h=float(hour),
        elapsed_h=1.0,
        setpoint=10.0,
        reading=np.array([reading], float),
        replicates=replicates,
        last_amplitude=np.array([amplitude]),
        true_state=None,
        reading_age_h=age_h,
        blank=None if blank is None else np.array([blank]),
    ).with_channels()


def belief_of(experiment):
    return Belief(experiment.controller.estimator, experiment.driver(np.arange(1)).context)


def linear_filter(*overrides):
    """Only the state and the bias are uncertain, so the readings are linear in the unknowns."""
    belief = belief_of(linear_experiment(*STILL, *overrides))
    draws = np.random.default_rng(0).normal([8, 20, 0.5], [1, 2, 0.7], (48, 3))
    unknowns = np.zeros_like(belief.now.unknowns)
    unknowns[0, :, BIAS] = draws[:, 2]
    prior = Ensemble(0.0, unknowns, draws[None, :, :2].copy(), draws[None, :, 1:2].copy())
    return Filter(belief.settings, belief.context, belief.filter.places, prior)


def moments(ensemble):
    """The mean and covariance of x, y and the bias."""
    draws = np.column_stack([ensemble.state[0], ensemble.unknowns[0, :, BIAS]])
    return draws.mean(axis=0), np.cov(draws.T)


def kalman_update(mean, covariance, observed, reading, noise_variance):
    variance = observed @ covariance @ observed + noise_variance
    gain = covariance @ observed / variance
    return mean + gain * (reading - observed @ mean), covariance - variance * np.outer(gain, gain)


@pytest.mark.parametrize(("replicates", "blank"), [(1, None), (4, None), (1, 0.9)])
def test_the_ensemble_filter_equals_the_kalman_filter_on_a_linear_plant(replicates, blank):
    ours = linear_filter("assumed.sensor.drift_per_h=0.02")
    mean, covariance = moments(ours.ensemble)
    step = np.eye(3)
    step[:2, :2], forcing = transition(1.0)
    sensor = np.array([0.0, 1.0, 1.0])
    for hour, (amplitude, normalised) in enumerate([(0.2, 1.5), (0.9, -1), (0.0, 0.4)], 1):
        mean = step @ mean + np.append(amplitude * forcing, 0.02)
        covariance = step @ covariance @ step.T
        variance = NOISE_SD**2 / replicates
        reading = sensor @ mean + normalised * np.sqrt(sensor @ covariance @ sensor + variance)
        mean, covariance = kalman_update(mean, covariance, sensor, reading, variance)
        if blank:
            mean, covariance = kalman_update(mean, covariance, np.eye(3)[2], blank, NOISE_SD**2)

        sample = sample_at(hour, reading, amplitude, replicates, blank)
        ours.move_on(sample)
        ours.weigh(sample)
        assert ours.normalised_innovation[0] == pytest.approx(normalised, abs=1e-5)
        assert moments(ours.ensemble)[0] == pytest.approx(mean, abs=1e-5)
        assert moments(ours.ensemble)[1] == pytest.approx(covariance, abs=1e-5)
        assert ours.ensemble.output[0, :, 0] == pytest.approx(ours.ensemble.state[0, :, 1])


def test_a_random_walk_grows_with_the_root_of_time():
    ours = linear_filter("controller.estimator.bias_drift_per_root_h=0.1")
    before = ours.ensemble.unknowns[0, :, BIAS].copy()
    ours.move_on(sample_at(16, np.nan))
    steps = ours.ensemble.unknowns[0, :, BIAS] - before
    assert steps.mean() == pytest.approx(0, abs=1e-12)
    assert steps.std() == pytest.approx(0.4, rel=0.2)


def test_the_prior_has_the_moments_of_the_assumed_ranges():
    belief = belief_of(experiment_of("controller=mpc"))
    sd = belief.now.unknowns[0].std(axis=0, ddof=1)
    names = list(belief.context.plant.nominal)
    assert sd[names.index("alpha")] == pytest.approx(0.08 / np.sqrt(3), rel=0.03)
    assert sd[names.index("a")] == pytest.approx(0.03, rel=0.03)
    assert sd[[OFFSET, BIAS]] == pytest.approx(np.array([0.01, 3]) / np.sqrt(3), rel=0.03)
    assert sd[TREND] == pytest.approx(0.002, rel=0.03)


def test_the_first_reading_gives_the_bias_by_bayes_rule_within_its_range():
    belief = belief_of(experiment_of("controller=mpc"))
    belief.update(sample_at(0, 2.0))
    exact = stats.truncnorm(-5 / 0.8, 1 / 0.8, loc=2.0, scale=0.8)
    assert belief.columns()["bias_estimate"][0] == pytest.approx(exact.mean(), abs=0.005)
    assert belief.columns()["bias_estimate_sd"][0] == pytest.approx(exact.std(), abs=0.005)


def test_a_late_result_counts_at_the_time_of_its_sample():
    prompt = belief_of(linear_experiment())
    late = belief_of(linear_experiment())
    readings = [2.1, 3.6, 5.9, np.nan, np.nan]
    for hour, reading in enumerate(readings):
        prompt.update(sample_at(hour, reading))
        late.update(sample_at(hour, readings[hour - 2], age_h=2.0))
    assert late.now.output == pytest.approx(prompt.now.output, rel=2e-3)
