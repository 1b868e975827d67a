"""What a fit says of itself is so."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import signal

from t4exp.output.files import write_csv
from tests.fitting.tanks import (
    AMPLITUDES,
    FITS,
    HOURS,
    TANK,
    fit,
    fit_case,
    levels,
    noisy,
    report,
    spreads,
    values_of,
    write_plate,
    write_wells,
)
from tests.support import LAB_LOG, column, rows_of, run_job

PREDICTIONS = ("predicted", "low", "high")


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


def test_the_culture_that_outgrows_the_range_is_not_odd():
    wells = {}
    for number, dose in enumerate([0, 0.3, 0.6, 1]):
        course = 100 * np.exp((0.45 - 0.5 * dose) * HOURS) * noisy(np.ones(33), 8 + number, 0.05)
        wells[f"A{number + 1}"] = (np.full(32, dose), course)
    write_wells(wells)
    metrics = fit(model="x' = (growth - kill*u)*x; x = 90; u = 0; growth = 0.4; kill = 0.6")
    assert metrics["fit_is_trusted"] == 1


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


def test_a_floor_of_positive_noise_is_no_tail_even_beside_streaks():
    wells = {}
    for number, dose in enumerate([0, 0.3, 0.6, 1]):
        streaks = signal.lfilter([1], [1, -0.6], noisy(0 * HOURS, number, 0.04))
        course = 1000 * np.exp(-(0.12 + 0.8 * dose) * HOURS + streaks)
        wells[f"A{number + 1}"] = (np.full(32, dose), np.abs(noisy(course, 9 + number, 0.01)))
    write_wells(wells)
    metrics = fit(model="x' = -(d + kill*u)*x; x = 900; u = 0; d = 0.1; kill = 0.6")
    assert metrics["variance_inflation"] > 1
    assert metrics["fit_is_trusted"] == 1


def test_a_substrate_runs_out_where_only_the_fit_makes_its_formula_a_difference():
    write_wells({"A1": (AMPLITUDES, noisy(np.minimum(0.05 * np.exp(0.7 * HOURS), 10.05), sd=0.05))})
    model = "x' = mu*x*S^2/(1e-12 + S^2); S := 20.1 + c*x; P' = u; x = 0.05; P = 0; u = 0; c = 0"
    keys = ("study.fit=[c,mu]", "+study.bounds.c=[-3,0]", "study.start_from=bounds")
    assert fit(*keys, model=f"{model}; mu = 0.5")["fit_is_trusted"] == 1
    assert [values_of()["c"], values_of()["mu"]] == pytest.approx([-2, 0.7], rel=0.005)


KILLED = "x' = -(d + kill*u)*x; x = 900; u = 0; d = 0.1; kill = 0.6"
PULSED = "x' = gain*u - decay*x; x = 0; u = 0; gain = 800; decay = 0.8"


def write_tails(share, rate, every_h=1, cv=0.05):
    wells = {}
    for number, dose in enumerate([0, 0.3, 0.6, 1]):
        course = 1000 * (np.exp(-(0.12 + 0.8 * dose) * HOURS) + share * np.exp(-rate * HOURS))
        readings = course * np.exp(noisy(0 * HOURS, number, cv))
        wells[f"A{number + 1}"] = (np.full(32, dose), np.where(HOURS % every_h, np.nan, readings))
    write_wells(wells)


@pytest.mark.parametrize(
    ("tail", "keys"),
    [
        ((1e-3, 0.2, 4), []),  # in a few readings
        ((1e-3, 0.1), []),  # A bias is added for it.
        ((1e-3, 0.1), ["study.fit=[x,d,kill]"]),  # A bias would be blamed.
        ((1e-3, 0.15, 1, 0.3), []),  # under much noise
        ((1e-8, -0.35), ["study.holdout_cultures=[A2]"]),  # It grows.
    ],
)
def test_a_tail_is_named_however_few_streaks_it_leaves_in_the_whole(tail, keys):
    write_tails(*tail)
    assert fit(*keys, model=KILLED)["fit_is_trusted"] == 0
    assert "a slow tail or regrowth that this plant cannot make" in report()


def test_a_background_that_falls_by_less_than_the_tails_factor_is_trusted():
    write_tails(1e-3, 0.03, 2)
    assert fit(model=KILLED)["fit_is_trusted"] == 1


def test_a_tail_is_named_in_a_culture_that_starts_from_zero():
    pulse = 1.0 * (HOURS[:-1] < 3)
    course = levels(pulse, 1000, 1, basal=0) + levels(pulse, 0.1, 0.1, basal=0)
    write_wells({"A1": (pulse, course * np.exp(noisy(0 * HOURS, sd=0.05)))})
    fit(model=PULSED)
    assert "a slow tail or regrowth that this plant cannot make" in report()


def write_pulses(backgrounds, floor_sd):
    wells = {}
    for number, (dose, background) in enumerate(zip([1, 0.5, 0.2, 0], backgrounds, strict=True)):
        pulse = dose * (HOURS[:-1] < 2)
        course = levels(pulse, 1000, 1, basal=0) * noisy(np.ones(33), number, 0.05)
        wells[f"A{number + 1}"] = (pulse, noisy(course + background, 9 + number, floor_sd))
    write_wells(wells)


@pytest.mark.parametrize(("background", "floor_sd"), [(0.3, 0.01), (2, 0.05)])
def test_a_background_far_under_the_peak_is_a_bias_and_no_noise_or_tail(background, floor_sd):
    write_pulses([background] * 4, floor_sd)
    assert fit(model=PULSED)["fit_is_trusted"] == 1
    assert values_of()["sensor_bias"] == pytest.approx(background, rel=0.03)
    fit("study.fit=[gain,decay]", model=PULSED)
    assert "slow tail" not in report()


def test_backgrounds_that_differ_by_well_are_no_tail():
    write_pulses([0.1, 0.3, 0.05, 0.5], 0.005)
    fit(model=PULSED)
    assert "slow tail" not in report()


@pytest.mark.parametrize(("share", "least"), [(1e-4, -1e-3), (0.02, None)])
def test_a_tail_is_not_sought_beside_a_negative_reading_or_within_three_decades(share, least):
    pulse = 1.0 * (HOURS[:-1] < 3)
    course = levels(pulse, 1000, 1, basal=0) + levels(pulse, 1000 * share, 0.1, basal=0)
    readings = np.append(least or 0, (course * np.exp(noisy(0 * HOURS, sd=0.05)))[1:])
    write_wells({"A1": (pulse, readings)})
    fit(model=PULSED)
    assert "slow tail" not in report()
