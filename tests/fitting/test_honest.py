"""What a fit says of itself is so."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import linalg, special, stats

from t4exp.output.files import write_csv
from tests.fitting.tanks import (
    AMPLITUDES,
    HOURS,
    ONE_LOOP,
    TANK,
    fit,
    levels,
    noisy,
    report,
    values_of,
    write_plate,
    write_wells,
)
from tests.support import CASES, LAB_LOG, column, rows_of, run_job

FITS = CASES / "fits"
PREDICTIONS = ("predicted", "low", "high")


def fit_case(name, *keys):
    files = (f"plant={FITS / name}.ant", f"data={FITS / name}.csv")
    return run_job("fit", "study=calibrate", *files, *ONE_LOOP, *keys)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


CHANGES = {
    "raised": lambda readings: readings + 6,
    "other units": lambda readings: readings * 1000,
    "capped": lambda readings: np.full_like(readings, 77.0),
    "many decades": lambda readings: readings * 1e-9,
}


@pytest.mark.parametrize("change", CHANGES)
def test_held_out_readings_do_not_move_their_own_predictions(change):
    run_job("fit", "study=calibrate", f"data={LAB_LOG}", "study.profiles=none")
    before = rows_of("fit/predictions.csv")
    readings = column(before, "t4")
    is_held_out = column(before, "held_out") > 0
    readings[is_held_out] = CHANGES[change](readings[is_held_out])
    amplitudes = np.nan_to_num(column(rows_of(LAB_LOG), "amplitude"))
    rows = np.c_[column(before, "time_h"), amplitudes, readings].tolist()
    write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], rows)

    metrics = run_job("again", "study=calibrate", "data=log.csv", "study.profiles=none")
    after = rows_of("again/predictions.csv")
    assert metrics["fit_is_trusted"] == 0
    for name in PREDICTIONS:
        assert column(after, name).tolist() == column(before, name).tolist()


def test_a_held_out_culture_moves_nothing_not_even_by_its_first_reading():
    wells = write_plate([2.7, 3, 3.3, 3.1])
    fit("study.holdout_cultures=[A4]")
    write_wells(wells | {"A4": (AMPLITUDES, wells["A4"][1] + 6)})
    fit("study.holdout_cultures=[A4]", folder="again")
    assert values_of("again") == values_of()
    for name in PREDICTIONS:
        found = [column(rows_of(f"{own}/predictions.csv"), name) for own in ("fit", "again")]
        assert found[0].tolist() == found[1].tolist()


@pytest.mark.parametrize(
    "keys", [[], ["study.per_culture=[gain]"], ["study.holdout_cultures=[A2]"]]
)
def test_the_headline_is_that_of_the_exported_plant(keys):
    wells = write_plate([2.4, 2.9, 3, 3.3, 3.7])
    metrics = fit(*keys)
    plant = yaml.safe_load(Path("fit/plant.yaml").read_text())
    mean = levels(**plant["parameters"], start=plant["initial"].get("x", 0.0))
    errors = {name: readings - mean for name, (_, readings) in wells.items()}
    rows = rows_of("fit/predictions.csv")
    if "holdout" in str(keys):
        assert metrics["holdout_rmse"] == pytest.approx(rmse(errors.pop("A2")), rel=1e-3)
    assert metrics["fit_rmse"] == pytest.approx(rmse([*errors.values()]), rel=1e-3)
    assert metrics["own_fit_rmse"] == pytest.approx(0.1, rel=0.15)
    assert column(rows, "fitted") == pytest.approx(np.tile(mean, 5), abs=1e-3)
    held_out = [row for row in rows if row["held_out"] == "1"]
    misses = column(held_out, "output") - column(held_out, "predicted")
    assert metrics["holdout_rmse"] == pytest.approx(rmse(misses))


def spreads(metrics):
    return {key[11:]: value for key, value in metrics.items() if key.startswith("spread_pct.")}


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


def test_an_outlier_that_is_small_beside_the_range_is_found_by_a_quiet_sensor():
    write_wells({"A1": (AMPLITUDES, noisy(levels(), sd=0.02) + 0.5 * (HOURS == 9))})
    fit()
    assert column(rows_of("fit/predictions.csv"), "left_out").nonzero()[0].tolist() == [9]


@pytest.mark.parametrize("hour", [1, 30])
def test_a_pair_of_outliers_is_found_next_to_either_end_and_is_in_the_report(hour):
    write_wells({"A1": (AMPLITUDES, noisy(levels()) + 3 * np.isin(HOURS, [hour, hour + 1]))})
    fit()
    left_out = column(rows_of("fit/predictions.csv"), "left_out")
    assert left_out.nonzero()[0].tolist() == [hour, hour + 1]
    assert "leaves out 2 outliers" in report()


SENSORS = {
    "counts": lambda level, seed: np.random.default_rng(seed).poisson(100 * level) / 100,
    "proportional": lambda level, seed: level * noisy(np.ones(len(level)), seed, 0.03),
    "rounding": lambda level, seed: noisy(level, seed).round(),
}


@pytest.mark.parametrize("sensor", SENSORS)
def test_controls_that_are_read_without_noise_make_no_outliers_of_the_rest(sensor):
    wells = {}
    for number in range(8):
        amplitudes = AMPLITUDES * (number < 3)
        wells[f"A{number + 1}"] = (amplitudes, SENSORS[sensor](levels(amplitudes, basal=0), number))
    write_wells(wells)
    assert fit(model=TANK.replace("basal = 0.5", "basal = 0"))["fit_is_trusted"] == 1
    assert not column(rows_of("fit/predictions.csv"), "left_out").any()
    assert [values_of()["gain"], values_of()["decay"]] == pytest.approx([3, 0.3], rel=0.04)
    assert sensor != "rounding" or values_of()["sensor_noise_sd"] > 0.9 * 12**-0.5


def test_an_outlier_is_found_in_a_well_that_is_read_twice():
    wells = {}
    for number in range(24):
        amplitudes = np.full(len(AMPLITUDES), number / 23)
        readings = noisy(levels(amplitudes), number) + 5 * (HOURS == 12) * (number == 20)
        wells[f"A{number + 1}"] = (amplitudes, np.where(np.isin(HOURS, [4, 12]), readings, np.nan))
    write_wells(wells)
    fit()
    assert column(rows_of("fit/predictions.csv"), "left_out").sum() == 1
    assert values_of()["gain"] == pytest.approx(3, rel=0.05)


def test_exact_plateaus_are_not_taken_for_the_steps_of_a_coarse_sensor():
    amplitudes = np.resize([0, 0.25, 0.5, 0.75, 1], len(AMPLITUDES))
    write_wells({"A1": (amplitudes, levels(amplitudes, gain=200, decay=20, basal=0).round(1))})
    fit("study.fit=[gain]", model="x' = 20*(gain*u - x); x = 0; u = 0; gain = 8")
    assert values_of()["sensor_noise_sd"] < 0.01


def test_the_culture_that_outgrows_the_range_is_not_odd():
    wells = {}
    for number, dose in enumerate([0, 0.3, 0.6, 1]):
        course = 100 * np.exp((0.45 - 0.5 * dose) * HOURS) * noisy(np.ones(33), 8 + number, 0.05)
        wells[f"A{number + 1}"] = (np.full(32, dose), course)
    write_wells(wells)
    metrics = fit(model="x' = (growth - kill*u)*x; x = 90; u = 0; growth = 0.4; kill = 0.6")
    assert metrics["fit_is_trusted"] == 1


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


def test_two_cultures_that_contradict_each_other_are_both_named():
    write_plate([0, 5, 3, 3, 3, 3], dosed=2, basal=0.1)
    assert fit()["fit_is_trusted"] == 0
    assert "times as large in A2 as in A1" in report()


@pytest.mark.parametrize("background", [10, 60, 400])
def test_a_background_of_any_size_is_found_or_named(background):
    write_wells({"A1": (AMPLITUDES, noisy(levels(basal=0)) + background)})
    model = "x' = gain*u - decay*x; x = 0; u = 0; gain = 2; decay = 0.2"
    if not fit(model=model)["fit_is_trusted"]:
        assert "sensor_bias is held at 0, but the readings call for a higher value" in report()
        fit("study.fit=[gain,decay,sensor_bias]", "study.bounds.sensor_bias=[0,999]", model=model)
    found = values_of()
    assert found["sensor_bias"] == pytest.approx(background, abs=0.2)
    assert found["gain"] * found["output_scale"] == pytest.approx(3, rel=0.05)


def test_a_declared_start_that_the_readings_contradict_is_named():
    write_plate([3])
    assert fit("plant.start_amplitude=0")["fit_is_trusted"] == 0
    assert "contradict plant.start_amplitude; of a few others, null fits best" in report()


def test_wells_that_are_each_read_once_or_twice_show_no_spread_and_are_fairly_tested():
    wells = {}
    for number in range(24):
        amplitudes = np.full(len(AMPLITUDES), number / 23)
        readings = np.where(np.isin(HOURS, [0, 32]), noisy(levels(amplitudes), number), np.nan)
        wells[f"A{number + 1}"] = (amplitudes, readings)
    write_wells(wells)
    metrics = fit("study.fit=[gain,basal]", "+plant.parameters.decay=0.3")
    assert spreads(metrics) == {}
    assert metrics["holdout_rmse"] < 0.2
    assert "a plant fitted without every fourth reading" in report()


def test_end_points_whose_amplitudes_stand_beside_their_readings_get_a_warning():
    rows = [[f"A{hour}", hour, 0.5, levels(np.full(hour, 0.5))[-1]] for hour in range(1, 13)]
    write_csv(Path("log.csv"), ["culture", "time_h", "amplitude", "reading"], rows)
    warnings = []
    fit("log.culture=culture", "study.fit=[basal,decay]", warnings=warnings)
    assert any("as unstimulated, since an amplitude holds" in text for text in warnings)


def test_a_new_culture_gets_the_plants_values_where_each_has_its_own():
    write_plate([3] * 10, dosed=4)
    assert fit("study.per_culture=[gain]", "study.holdout_cultures=[A1]")["fit_is_trusted"] == 1


def test_each_stage_can_be_switched_off():
    gains = [2.6, 3, 3.4]
    wells = {
        f"A{k}": (AMPLITUDES, noisy(levels(gain=own, start=12), k)) for k, own in enumerate(gains)
    }
    wells["A1"][1][9] += 40
    write_wells(wells)

    def done(metrics):
        is_left_out = column(rows_of("fit/predictions.csv"), "left_out").any()
        is_added = "Fitted too" in report()
        return {"outliers": is_left_out, "added_parameters": is_added, "spread": spreads(metrics)}

    assert all(done(fit()).values())
    for stage in ("outliers", "added_parameters", "spread"):
        assert not done(fit(f"study.stages.{stage}=false"))[stage]


def test_a_gain_may_start_at_zero():
    assert fit_case("zero_gain")["fit_is_trusted"] == 1
    found = values_of()
    assert [found["basal"], found["gain"], found["decay"]] == pytest.approx([1, 3, 0.3], rel=0.03)


def test_a_gain_from_zero_may_go_far_beyond_what_the_given_values_suggest():
    write_wells({"A1": (AMPLITUDES, noisy(levels(gain=60, decay=2, basal=0), sd=1))})
    fit(model="x' = gain*u - decay*x; x = 0; u = 0; gain = 0; decay = 0.02")
    assert [values_of()["gain"], values_of()["decay"]] == pytest.approx([60, 2], rel=0.15)


def test_readings_that_are_noise_alone_are_not_trusted():
    write_wells({"A1": (AMPLITUDES, noisy(np.zeros(len(HOURS)), sd=1))})
    assert fit()["fit_is_trusted"] == 0
    assert "it misses the readings by" in report()


@pytest.mark.parametrize("lag", [1, 4, 6.5, 10])
def test_a_wrong_time_is_named_and_not_covered_up(lag):
    assert fit_case("lag", f"+plant.parameters.lag={lag}")["fit_is_trusted"] == 0
    assert f"lag is held at {lag}, but" in report()
    assert "of about 7." in report()


def test_the_right_time_is_trusted():
    assert fit_case("lag", "+plant.parameters.lag=7.3")["fit_is_trusted"] == 1


def test_a_wrong_whole_power_is_named():
    write_wells({"A1": (AMPLITUDES, noisy(levels(AMPLITUDES**2)))})
    assert fit(model=TANK.replace("gain*u", "gain*u^n") + "; n = 1")["fit_is_trusted"] == 0
    assert "n is held at 1, but the readings call for a higher value" in report()


def test_an_empty_well_is_named_and_the_rest_fit_without_it():
    assert fit_case("empty_well")["fit_is_trusted"] == 0
    assert "culture A6 does not fit" in report()
    assert fit_case("empty_well", "log.ignore=[A6]")["fit_is_trusted"] == 1
    assert [values_of()["gain"], values_of()["decay"]] == pytest.approx([3, 0.3], rel=0.02)


@pytest.mark.parametrize(
    ("gains", "dosed", "named"),
    [
        ([3, 3, 0, 3, 3, 0, 3, 3], None, "the cultures A3, A6 do not fit"),
        ([3, 9, 3, 3, 3], None, "culture A2 does not fit"),
        ([3, 3, 1, 3, 3, 3, 3, 3], 4, "culture A3 does not fit"),
        ([2.4, 3.6, 3, 3, 3, 3], 2, None),  # Either might be the odd one.
        ([3, 3.03, 4.6], None, None),  # Two may lie close by chance.
        ([2.4, 2.7, 3, 3.3, 3.7], None, None),
    ],
)
def test_odd_cultures_are_named_where_others_agree(gains, dosed, named):
    write_plate(gains, dosed)
    assert fit()["fit_is_trusted"] == (named is None)
    assert (named or "This fit is trusted") in report()


@pytest.mark.parametrize(
    ("factors", "basal", "named"),
    [
        ({3: 0}, 0, "culture A4 does not fit"),  # at the lowest dose
        ({3: 0}, 1, "culture A4 does not fit"),  # No gain is low enough for it.
        ({4: 0, 8: 0}, 1, "the cultures A5, A9 do not fit"),
        ({2: 0.15, 5: 0.15}, 0, "the cultures A3, A6 do not fit"),
        ({}, 1, "This fit is trusted"),
    ],
)
def test_dead_and_weak_cultures_are_named_beside_a_spread_and_unlike_doses(factors, basal, named):
    gains = 3 * np.exp(np.random.default_rng(5).normal(0, 0.15, 12))
    wells = {}
    for number, gain in enumerate(gains):
        amplitudes = AMPLITUDES * [0.1, 0.3, 1][number % 3]
        course = factors.get(number, 1) * levels(amplitudes, gain, basal=basal)
        wells[f"A{number + 1}"] = (amplitudes, noisy(course, number))
    write_wells(wells)
    fit(model=TANK.replace("basal = 0.5", f"basal = {basal / 2}"))
    assert named in report()


def test_where_all_cultures_of_one_dose_depart_the_model_is_suspected():
    wells = {}
    for number, dose in enumerate([0.1] * 2 + [1] * 8):
        amplitudes = dose * (AMPLITUDES > 0.5)
        wells[f"A{number + 1}"] = (amplitudes, noisy(levels(np.sqrt(amplitudes)), number))
    write_wells(wells)
    assert fit()["fit_is_trusted"] == 0
    assert "response to such doses" in report()


@pytest.mark.parametrize("seed", range(3))
def test_no_end_point_of_a_plain_spread_is_odd(seed):
    generator = np.random.default_rng(seed)
    wells = {}
    for number in range(40):
        amplitudes = generator.choice([0.05, 0.2, 1]) * (HOURS[:-1] < 6)
        course = noisy(levels(amplitudes, 3 * generator.lognormal(0, 0.15), basal=0), number)
        is_read = generator.integers(1, 16) == HOURS
        wells[f"A{number + 1}"] = (amplitudes, np.where(is_read, course, np.nan))
    write_wells(wells)
    fit(model=TANK.replace("basal = 0.5", "basal = 0"))
    assert "not fit" not in report()


def test_an_odd_held_out_culture_is_named():
    write_plate([3, 3, 3, 3, 1.5])
    assert fit("study.holdout_cultures=[A4,A5]")["fit_is_trusted"] == 0
    assert "Culture A5 alone makes" in report()


def test_a_log_that_is_stimulated_only_where_it_is_held_out_says_so():
    late = AMPLITUDES * (HOURS[:-1] >= 26)
    write_wells({"A1": (late, noisy(levels(late, gain=90)))})
    assert fit()["fit_is_trusted"] == 0
    assert "no reading that was left to fit follows any stimulation" in report()


def test_a_petab_problem_over_many_decades_has_its_exact_optimum():
    metrics = run_job("fit", "study=calibrate", f"data={FITS}/deep_decay/problem.yaml")
    assert metrics["fit_is_trusted"] == 1
    assert values_of() == pytest.approx({"k": 60.049, "cv": 0.0872}, rel=1e-3)
    assert metrics["log_likelihood"] == pytest.approx(618.15, abs=0.01)
    assert metrics["aic"] == pytest.approx(2 * 2 - 2 * 618.15, abs=0.02)
    assert metrics["bic"] - metrics["aic"] == pytest.approx(2 * np.log(21) - 4)


def test_decades_that_the_solver_cannot_resolve_are_not_trusted():
    folder = Path(shutil.copytree(FITS / "deep_decay", "problem"))
    rows = [f"y\tc1\t{time}\t{6 * np.exp(-60 * time):.6g}" for time in (0, 0.01, 1, 2, 3, 4)]
    header = "observableId\tsimulationConditionId\ttime\tmeasurement"
    (folder / "measurements.tsv").write_text("\n".join([header, *rows]))
    assert run_job("fit", "study=calibrate", "data=problem/problem.yaml")["fit_is_trusted"] == 0
    assert "more decades than the solver resolves" in report()


def write_decades(logarithms, cv=0.05):
    write_wells({"A1": (AMPLITUDES, np.exp(logarithms) * noisy(np.ones(len(HOURS)), sd=cv))})


@pytest.mark.parametrize(("growth", "kill"), [(0.9, 0.5), (0.3, 2.5)])
def test_a_log_over_many_decades_is_fitted_by_all_of_its_readings(growth, kill):
    write_decades(np.log(5) + np.cumsum([0, *(growth - kill * AMPLITUDES)]))
    metrics = fit(model="x' = (growth - kill*u)*x; x = 2; u = 0; growth = 0.5; kill = 1")
    assert metrics["fit_is_trusted"] == 1
    found = values_of()
    assert [found["growth"], found["kill"]] == pytest.approx([growth, kill], abs=0.03)
    assert found["sensor_noise_cv"] == pytest.approx(0.05, rel=0.3)


def test_a_plate_on_which_only_some_wells_fall_by_decades_is_fitted_by_all_readings():
    wells = {}
    for number, amplitude in enumerate([0, 0.1, 0.2, 0.6]):
        exact = 1e9 * np.exp((0.05 - 0.9 * amplitude) * HOURS)
        wells[f"A{number + 1}"] = (np.full(32, amplitude), exact * noisy(np.ones(33), number))
    write_wells(wells)
    metrics = fit(model="x' = (growth - kill*u)*x; x = 5e8; u = 0; growth = 0.1; kill = 0.5")
    assert (metrics["fit_is_trusted"], spreads(metrics)) == (1, {})
    assert values_of()["kill"] == pytest.approx(0.9, rel=0.01)


@pytest.mark.parametrize(("wells", "shift", "is_trusted"), [(1, 0.25, 0), (20, 0.03, 1)])
def test_held_out_readings_to_one_side_count_only_if_that_matters(wells, shift, is_trusted):
    readings = levels() + shift * (HOURS > 24)
    write_wells({f"A{k}": (AMPLITUDES, noisy(readings, k)) for k in range(wells)})
    assert fit()["fit_is_trusted"] == is_trusted


def test_a_tail_that_the_model_cannot_make_is_not_trusted():
    write_decades(np.log(np.exp(-2 * HOURS) + 1e-6 * np.exp(-0.3 * HOURS)))
    model = "x' = -(decay + kill*u)*x; x = 2; u = 0; decay = 1; kill = 0.01"
    assert fit(model=model)["fit_is_trusted"] == 0


def test_a_start_that_only_an_absurd_value_would_show_is_never_added():
    """The readings begin when nearly all of any early inducer has gone."""
    model = "x' = gain*inducer - decay*x; inducer' = 5*(u - inducer); x = 0; inducer = 0; u = 0"
    readings = noisy(levels(basal=0, decay=1.5, gain=12)) + 2 * (HOURS == 8)
    write_wells({"A1": (AMPLITUDES, np.where(HOURS < 8, np.nan, readings))})
    fit("study.stages.outliers=false", model=f"{model}; gain = 10; decay = 1")
    assert values_of()["inducer"] == 0
