"""What users say of a fit's values is what the fit does."""

from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError
from t4exp.benchmark.fits import recovery, write_log
from tests.support import CASES, LAB_LOG, column, rows_of, run_job

HOURLY = (
    "study=calibrate",
    "plant.input=u",
    "plant.time_unit=h",
    "actuator=hold",
    "actuator.amplitude_max=1",
    "actuator.window_min=60",
)
OUTPUTS = {"inoculum": "X", "known_pump": "P", "zero_guess": "P"}


def fit(name, *overrides):
    files = (f"plant={CASES / name}.ant", f"data={CASES / name}.csv")
    metrics = run_job("fit", *HOURLY, *files, f"plant.output={OUTPUTS[name]}", *overrides)
    return metrics, {row["name"]: row for row in rows_of("fit/parameters.csv")}


def opening():
    return Path("fit/report.html").read_text(encoding="utf-8").partition("</h1>")[2][:700]


@pytest.mark.parametrize(
    ("name", "overrides", "truth"),
    [
        ("inoculum", [], {"X": 0.04, "growth": 0.3, "capacity": 1.2, "kill": 0.1}),
        ("inoculum", ["study.fit=[growth,X]"], {"X": 0.04, "growth": 0.3}),
        ("inoculum", ["study.start_from=bounds", "study.starts=30"], {"growth": 0.3}),
        ("known_pump", ["study.hold=[pump]"], {"pump": 0.1, "yield_": 80, "decay": 0.2}),
        ("zero_guess", [], {"leak": 2, "top": 8, "decay": 0.3}),
        ("zero_guess", ["study.bounds.leak=[-5,5]"], {"leak": 2}),
    ],
)
def test_the_true_values_are_found(name, overrides, truth):
    metrics, rows = fit(name, *overrides)
    assert metrics["fit_is_trusted"] == 1
    assert {key: float(rows[key]["value"]) for key in truth} == pytest.approx(truth, rel=0.04)


def test_a_fitted_start_reaches_the_plant_and_its_drawn_cultures():
    metrics, _ = fit("inoculum")
    fitted = ("plant=fit/plant.yaml", "uncertainty=fit/uncertainty.yaml")
    result = t4exp.simulate(*fitted, controller="open_loop", setpoint=0.8, horizon_h=2)
    assert metrics["plant.initial.X_low"] < 0.04 < metrics["plant.initial.X_high"]
    assert result.trajectory["output_true"][0] == pytest.approx(0.04, rel=0.15)


def test_values_that_only_show_as_a_product_are_named():
    fit("known_pump")
    assert "cannot tell pump and yield_ apart: only their product is known" in opening()


@pytest.mark.parametrize(
    ("name", "override", "cause"),
    [
        ("inoculum", "study.hold=[X]", "X is held at 0.01, but the readings call for a higher"),
        ("zero_guess", "study.fit=[top,decay]", "leak is held at 0, but"),
        ("inoculum", "study.bounds.capacity=[0.1,1]", "capacity rests on its bound"),
    ],
)
def test_a_wrong_declaration_is_the_cause_that_is_given(name, override, cause):
    metrics, _ = fit(name, override)
    assert metrics["fit_is_trusted"] == 0
    assert cause in opening()


def test_no_starts_score_the_values_as_given():
    given, rows = fit("inoculum", "study.starts=0")
    assert (rows["growth"]["value"], rows["growth"]["fitted"]) == ("0.35", "0")
    assert given["log_likelihood"] < fit("inoculum")[0]["log_likelihood"] - 50


def test_profiles_agree_with_linear_intervals_where_those_hold():
    _, linear = fit("inoculum", "study.profiles=none")
    _, profiled = fit("inoculum", "study.profiles=all", "figures=true")
    assert (linear["X"]["interval"], profiled["X"]["interval"]) == ("linear", "profile")
    for end in ("low", "high"):
        assert float(profiled["X"][end]) == pytest.approx(float(linear["X"][end]), rel=0.005)
    assert {"starts.png", "profiles.png"} <= {path.name for path in Path("fit").iterdir()}


def test_each_culture_may_have_its_own_inoculum():
    plant = (f"plant={CASES}/inoculum.ant", "plant.output=X")
    inocula = [0.02, 0.05, 0.1, 0.2]
    truths = [{"X": inoculum, "growth": 0.3} for inoculum in inocula]
    write_log(Path("log.csv"), [*HOURLY[1:], *plant, "horizon_h=24"], truths, seed=0)
    keys = ("data=log.csv", "study.per_culture=[X]", "study.export_petab=true")
    metrics = run_job("fit", *HOURLY, *plant, *keys)
    own = [row for row in rows_of("fit/parameters.csv") if row["name"] == "X"]
    assert [row["culture"] for row in own] == ["W1", "W2", "W3", "W4"]
    assert column(own, "value") == pytest.approx(inocula, rel=0.15)
    again = run_job("again", "study=calibrate", "data=fit/petab/problem.yaml", "study.starts=0")
    assert again["log_likelihood"] == pytest.approx(metrics["log_likelihood"], abs=0.05)


@pytest.mark.parametrize(
    ("overrides", "within"),
    [
        ([f"data={LAB_LOG}"], 0.5),
        ([f"data={LAB_LOG}", "plant.start_amplitude=0"], 0.5),
        ([f"data={CASES}/zero_guess.csv", "plant=expression", *HOURLY[3:]], 0.01),
    ],
)
def test_an_exported_problem_has_the_fits_likelihood_and_passes_the_library(overrides, within):
    metrics = run_job("fit", "study=calibrate", "study.export_petab=true", *overrides)
    again = run_job("again", "study=calibrate", "data=fit/petab/problem.yaml", "study.starts=0")
    assert again["log_likelihood"] == pytest.approx(metrics["log_likelihood"], abs=within)
    assert "library objects" not in Path("again/report.html").read_text(encoding="utf-8")


def fitted_rows(folder):
    rows = rows_of(f"{folder}/parameters.csv")
    return [row for row in rows if row["fitted"] == "1" and "noise" not in row["name"]]


@pytest.mark.parametrize("log", ["thyroid", "streaks"])
def test_an_exported_problem_is_refitted_to_the_same_estimates(log):
    keys = [f"data={LAB_LOG}"]
    if log == "streaks":  # The model has no delay that is short enough.
        keys = [f"data={CASES}/zero_guess.csv", "plant=expression", *HOURLY[3:]]
        keys += ["plant.parameters.a=0.5", "study.fit=[alpha,K,c,gamma]"]
    both = ("study=calibrate", "study.profiles=none")
    warnings = []
    run_job("fit", *both, "study.export_petab=true", *keys, warnings=warnings)
    run_job("again", *both, "data=fit/petab/problem.yaml", "study.starts=1")
    first = fitted_rows("fit")
    moved = np.abs(column(fitted_rows("again"), "value") - column(first, "value"))
    assert (moved < 0.03 * (column(first, "high") - column(first, "low"))).all()
    assert "library objects" not in Path("again/report.html").read_text(encoding="utf-8")
    assert any("another log-likelihood" in text for text in warnings) == (log != "thyroid")


def test_an_export_that_cannot_say_the_spread_warns():
    plant = (f"plant={CASES}/inoculum.ant", "plant.output=X")
    truths = [{"X": 0.05, "growth": growth} for growth in (0.27, 0.3, 0.33)]
    write_log(Path("log.csv"), [*HOURLY[1:], *plant, "horizon_h=24"], truths, seed=0)
    warnings = []
    run_job("fit", "data=log.csv", *HOURLY, *plant, "study.export_petab=true", warnings=warnings)
    assert any("has no spread between cultures" in text for text in warnings)


def test_an_export_that_cannot_say_the_steady_start_warns():
    keys = ("study=calibrate", "study.starts=0", "study.export_petab=true")
    clock = [f"data={CASES}/zero_guess.csv", "plant=expression", *HOURLY[3:]]
    for own, cause in (([f"data={LAB_LOG}"], "the plant cycles"), (clock, "clock runs")):
        warnings = []
        run_job("fit", *keys, *own, "plant.start_amplitude=0.002", warnings=warnings)
        assert any(cause in text for text in warnings)


@pytest.mark.parametrize("fade_h", [2, 0.001])  # The second would overflow an exponential.
def test_an_exported_expression_model_whose_growth_stops_scores_as_the_plant_does(fade_h):
    growth = ["plant.parameters.growth_stop_h=9.5", f"plant.parameters.growth_fade_h={fade_h}"]
    keys = ["plant=expression", "plant.stages=2", *growth, *HOURLY[3:]]
    keys += [f"data={CASES}/zero_guess.csv", "study.starts=0", "study.export_petab=true"]
    metrics = run_job("fit", "study=calibrate", *keys)
    again = run_job("again", "study=calibrate", "data=fit/petab/problem.yaml", "study.starts=0")
    assert again["log_likelihood"] == pytest.approx(metrics["log_likelihood"], abs=1e-3)
    libsbml = pytest.importorskip("libsbml")
    document = libsbml.readSBMLFromFile("fit/petab/model.xml")
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    assert "exp(min(500, " in document.getModel().getRule("activity").getFormula()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("study.fit=[grwth]", "no value grwth.*did you mean growth"),
        ("study.bounds.growth=[2,1]", "2 must be less than 1"),
        ("study.per_culture=[X] study.hold=[X]", "X is also to be fitted"),
        ("study.fit=[X] plant.start_amplitude=0", "so X cannot be fitted"),
    ],
)
def test_choices_that_make_no_sense_are_refused(override, message):
    with pytest.raises(InputError, match=message):
        fit("inoculum", *override.split())


@pytest.mark.slow
def test_intervals_cover_the_truth_of_generated_plants(tmp_path):
    found = [recovery(seed, tmp_path) for seed in range(100)]
    assert 0.85 <= np.mean([inside for one in found for inside in one.is_covered]) <= 0.95
    assert sum(one.is_trusted and one.worst_error > 3 for one in found) <= 2


def test_a_bound_on_one_value_does_not_change_the_logs_units():
    declared = ("study.fit=[alpha,gamma_ext,sensor_bias]", "+study.bounds.gamma_ext=[1e-3,0.1]")
    run_job("fit", "study=calibrate", f"data={LAB_LOG}", *declared)
    rows = {row["name"]: row for row in rows_of("fit/parameters.csv")}
    assert float(rows["output_scale"]["value"]) == 1
    assert float(rows["gamma_ext"]["low"]) < 0.009 < float(rows["gamma_ext"]["high"])
