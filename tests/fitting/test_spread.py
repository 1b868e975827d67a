"""The spread between cultures, and what it might hide."""

import re

import numpy as np
import pytest
from scipy import linalg, special, stats

from t4exp.fitting.logs import spread
from tests.fitting.tanks import (
    AMPLITUDES,
    HOURS,
    TANK,
    fit,
    levels,
    noisy,
    report,
    spreads,
    values_of,
    write_plate,
    write_wells,
)
from tests.support import column, rows_of


@pytest.mark.parametrize("keys", [[], ["study.per_culture=[gain]"]])
def test_one_stimulated_culture_shows_no_spread_of_the_gain(keys):
    write_plate([3] * 6, dosed=1)
    metrics = fit(*keys)
    assert spreads(metrics) == {}
    assert metrics["plant.parameters.gain"] == pytest.approx(3, rel=0.03)
    assert "They cannot show one in gain" in report()


def test_a_spread_is_stated_only_in_what_differs():
    write_plate([3] * 8)
    assert spreads(fit()) == {}
    factors = np.exp(np.linspace(-0.2, 0.2, 8))
    write_plate(3 * factors)
    assert spreads(fit()) == pytest.approx({"gain": 100 * np.log(factors).std()}, rel=0.15)


@pytest.mark.parametrize(
    ("wells", "dosed", "sd"),
    [(24, 24, 0.37), pytest.param(200, 200, 0.45, marks=pytest.mark.slow), (60, 4, 0.03)],
)
def test_a_wide_spread_or_one_among_few_is_found_in_the_right_value(wells, dosed, sd):
    logarithms = np.random.default_rng(2).normal(0, sd, wells)
    write_plate(3 * np.exp(logarithms), dosed)
    metrics = fit("study.profiles=none")
    assert metrics["fit_is_trusted"] == 1
    assert spreads(metrics) == pytest.approx({"gain": 100 * logarithms[:dosed].std()}, rel=0.3)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_spread_in_one_value_leaves_the_others_right_under_unlike_amplitudes(seed):
    generator = np.random.default_rng(seed)
    wells = {}
    for number in range(8):
        amplitudes = generator.uniform(size=8).repeat(4).round(2)
        gain = 3 * generator.lognormal(0, 0.2)
        wells[f"A{number + 1}"] = (amplitudes, noisy(levels(amplitudes, gain), number))
    write_wells(wells)
    metrics = fit()
    assert (metrics["fit_is_trusted"], list(spreads(metrics))) == (1, ["gain"])
    assert [values_of()["basal"], values_of()["decay"]] == pytest.approx([1, 0.3], rel=0.025)
    assert metrics["plant.parameters.gain_high"] > 1.15 * metrics["plant.parameters.gain_low"]


@pytest.mark.parametrize(("name", "guess"), [("decay", 0.5), ("basal", 0.5), ("basal", 0)])
def test_two_wide_spreads_are_told_apart_and_hide_no_outlier(name, guess):
    generator = np.random.default_rng(0)
    wells = {}
    for number in range(12):
        own = {"gain": 3, "decay": 0.3, "basal": 1}
        own |= {key: own[key] * generator.lognormal(0, 0.35) for key in ("gain", name)}
        spike = 3 * (HOURS == 9) * (number == 4)
        wells[f"A{number + 1}"] = (AMPLITUDES, noisy(levels(**own), number) + spike)
    write_wells(wells)
    metrics = fit(model=TANK.replace("basal = 0.5", f"basal = {guess}"))
    assert (metrics["fit_is_trusted"], spreads(metrics).keys()) == (1, {"gain", name})
    assert values_of()["sensor_noise_sd"] == pytest.approx(0.1, rel=0.1)
    assert column(rows_of("fit/predictions.csv"), "left_out").sum() == 1


def test_the_likelihood_with_a_spread_is_that_of_quadrature():
    decays = 0.3 * np.exp(np.random.default_rng(3).normal(0, 0.3, 8))
    wells = {f"A{k + 1}": (AMPLITUDES, noisy(levels(decay=own), k)) for k, own in enumerate(decays)}
    write_wells(wells)
    metrics = fit()
    assert list(spreads(metrics)) == ["decay"]
    values = values_of()
    effects, step = np.linspace(-1.5, 1.5, 6001, retstep=True)
    decay = values["decay"] * np.exp(effects)
    means = levels(gain=values["gain"], basal=values["basal"], decay=decay, start=0 * decay)
    priors = stats.norm(0, metrics["spread_pct.decay"] / 100).logpdf(effects)
    sensor = stats.norm(means, values["sensor_noise_sd"])
    exact = sum(
        special.logsumexp(sensor.logpdf(readings[:, None]).sum(axis=0) + priors, b=step)
        for _, readings in wells.values()
    )
    assert metrics["log_likelihood"] == pytest.approx(exact, abs=0.05)


def swings(frequency, gain):
    """Of x'' = frequency²·(gain·u - x) - frequency·x'/2."""
    rates = [[0, 1, 0], [-(frequency**2), -frequency / 2, gain * frequency**2], [0, 0, 0]]
    hourly = linalg.expm(rates)[:2]
    states = [np.zeros(2)]
    for amplitude in AMPLITUDES:
        states.append(hourly @ [*states[-1], amplitude])
    return np.array(states)[:, 0]


def test_cultures_that_swing_at_unlike_paces_are_each_followed_and_have_no_outliers():
    logarithms = np.random.default_rng(0).normal(0, [0.8, 0.3], (12, 2))
    courses = [swings(*own) for own in [1.2, 12] * np.exp(logarithms)]
    write_wells({f"A{k + 1}": (AMPLITUDES, noisy(own, k)) for k, own in enumerate(courses)})
    model = "x' = v; v' = w^2*(k*u - x) - 2*z*w*v; x = 0; v = 0; u = 0; k = 10; w = 1; z = 0.3"
    metrics = fit(model=model)
    assert metrics["fit_is_trusted"] == 1
    exact = dict(zip("wk", 100 * logarithms.std(axis=0, ddof=1), strict=True))
    assert spreads(metrics) == pytest.approx(exact, rel=0.05)
    assert not column(rows_of("fit/predictions.csv"), "left_out").any()


GAINS = 3 * np.exp(np.random.default_rng(0).normal(0, 0.35, 8))


@pytest.mark.parametrize("wells", [3, 8])
def test_a_spread_hides_no_pair_of_outliers(wells):
    plate = write_plate(GAINS[:wells])
    plate["A2"][1][5:7] += 3
    write_wells(plate)
    assert fit()["fit_is_trusted"] == 1
    assert column(rows_of("fit/predictions.csv"), "left_out").sum() == 2
    assert [values_of()["basal"], values_of()["decay"]] == pytest.approx([1, 0.3], rel=0.04)


def test_a_wide_spread_makes_no_ridge_and_hides_none():
    write_plate(3 * np.exp(np.linspace(-1, 1, 8)))
    fit()
    assert "cannot tell" not in report()
    fit(model=TANK.replace("decay*x", "decay*q*x") + "; q = 1")
    assert "cannot tell decay and q apart: only their product" in report()


def test_a_spread_hides_no_start_and_a_bias_that_would_do_as_well_is_named():
    write_plate(GAINS, start=2)
    warnings = []
    fit(warnings=warnings)
    (warning,) = warnings
    assert re.match(r"(x|sensor_bias) was fitted too, but (x|sensor_bias) in its place", warning)
    assert fit("study.hold=[sensor_bias]", warnings=warnings)["fit_is_trusted"] == 1
    assert [values_of()["basal"], values_of()["x"]] == pytest.approx([1, 2], rel=0.03)
    assert warnings == [warning]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (
            ["study.fit=[gain,basal]", "+plant.parameters.decay=0.36"],
            "held at 0.36.*about 0.(29|3)",
        ),
        (["+study.bounds.decay=[0.35,1]"], "decay rests on its bound"),
        (["+study.bounds.gain=[0.1,2]"], "gain rests on its bound"),
        (["+study.bounds.gain=[5,10]"], "gain rests on its bound"),
    ],
)
def test_a_spread_hides_no_wrong_choice(keys, cause):
    write_plate(GAINS)
    assert fit(*keys)["fit_is_trusted"] == 0
    assert re.search(cause, report())


def test_a_start_that_was_added_from_zero_may_have_a_spread():
    starts = 5 * np.exp(np.random.default_rng(1).normal(0, 0.35, 8))
    courses = [levels(gain=gain, start=start) for gain, start in zip(GAINS, starts, strict=True)]
    write_wells({f"A{k + 1}": (AMPLITUDES, noisy(own, k)) for k, own in enumerate(courses)})
    metrics = fit("study.hold=[sensor_bias]")
    assert (metrics["fit_is_trusted"], spreads(metrics).keys()) == (1, {"gain", "x"})
    assert spreads(metrics)["x"] == pytest.approx(100 * starts.std(ddof=1) / starts.mean(), rel=0.1)


def test_cultures_that_had_settled_each_start_from_their_own_steady_state():
    courses = [levels(gain=gain, start=(1 + 0.5 * gain) / 0.3) for gain in GAINS]
    write_wells({f"A{k + 1}": (AMPLITUDES, noisy(own, k)) for k, own in enumerate(courses)})
    metrics = fit("plant.start_amplitude=0.5")
    assert metrics["fit_is_trusted"] == 1
    assert spreads(metrics) == pytest.approx({"gain": 100 * np.log(GAINS).std(ddof=1)}, rel=0.05)
    assert [values_of()["basal"], values_of()["decay"]] == pytest.approx([1, 0.3], rel=0.03)
    assert fit("plant.start_amplitude=1")["fit_is_trusted"] == 0
    assert "contradict plant.start_amplitude; of a few others, 0.5 fits best" in report()


@pytest.mark.parametrize(("basal_sd", "left"), [(0, {"gain"}), (0.3, {"gain", "basal"})])
def test_a_spread_that_another_makes_needless_is_taken_out(basal_sd, left, monkeypatch):
    def from_both(alike, may_differ):
        is_tried = np.isin(alike.linear.problem.names, ["gain", "basal"])
        return spread._pruned(alike.settled(np.diag(0.1 * is_tried)))

    monkeypatch.setattr(spread, "_selected", from_both)
    basals = np.random.default_rng(1).lognormal(0, basal_sd, 8)
    courses = [levels(gain=gain, basal=basal) for gain, basal in zip(GAINS, basals, strict=True)]
    write_wells({f"A{k + 1}": (AMPLITUDES, noisy(own, k)) for k, own in enumerate(courses)})
    assert spreads(fit()).keys() == left


def test_a_score_of_given_values_says_that_it_leaves_the_spread_out():
    write_plate(GAINS)
    assert fit(folder="first")["fit_is_trusted"] == 1
    assert fit("study.starts=0", "study.start_from=first/parameters.csv")["fit_is_trusted"] == 0
    assert "or the cultures may differ, and nothing is fitted" in report()
    assert "no spread between the cultures is scored" in report()
