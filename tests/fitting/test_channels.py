"""Fits of several inputs and outputs, signed inputs and boluses, against closed forms."""

from pathlib import Path

import numpy as np
import pytest

from t4exp import InputError, simulate
from t4exp.output.files import write_csv
from tests.fitting.tanks import (
    AMPLITUDES,
    HOURLY,
    HOURS,
    fit,
    levels,
    noisy,
    values_of,
    write_wells,
)
from tests.support import column, experiment_of, rows_of, run_job

PAIR = """
x' = gain*u - decay*x; y' = supply*v + cross*u - loss*y
x = 0; y = 0; u = 0; v = 0; gain = 2; decay = 0.2; supply = 10; cross = 100; loss = 0.8
"""
TRUTH = {"gain": 3, "decay": 0.3, "supply": 20, "cross": 300, "loss": 0.5}
KEYS = (
    *("plant=pair.ant", "plant.input=[u,v]", "plant.output=[x,y]", *HOURLY[:3]),
    "actuator.amplitude_max={u:1,v:50}",
)
MAPPED = ("log.reading={y:red,x:green}", "log.amplitude={v:sugar,u:light}")
V = 50 * AMPLITUDES[::-1]
X = noisy(levels(basal=0), 1, sd=0.1)
Y = noisy(levels(20 * V + 300 * AMPLITUDES, 1, 0.5, 0), 2, sd=30)


def fit_pair(*keys, x=X, y=Y, warnings=None):
    Path("pair.ant").write_text(PAIR)
    rows = np.c_[HOURS, np.append(V, 0), y, np.append(AMPLITUDES, 0), x].tolist()
    write_csv(Path("log.csv"), ["time_h", "sugar", "red", "light", "green"], rows)
    return run_job("fit", "study=calibrate", "data=log.csv", *KEYS, *keys, warnings=warnings)


def test_each_output_has_its_own_noise_and_scores_and_the_files_run():
    metrics = fit_pair(*MAPPED, "figures=true")
    assert metrics["fit_is_trusted"] == 1
    assert {name: values_of()[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.08)
    noises = [metrics[f"uncertainty.sensor.noise_sd.{name}"] for name in "xy"]
    assert noises == pytest.approx([0.1, 30], rel=0.25)
    of_x = [row for row in rows_of("fit/predictions.csv") if row["channel"] == "x"]
    errors = column(of_x, "output") - column(of_x, "fitted")
    assert metrics["x.fit_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert metrics["holdout_rmse"] == metrics["y.holdout_rmse"] > metrics["x.holdout_rmse"]

    fitted = ("plant=fit/plant.yaml", "uncertainty=fit/uncertainty.yaml", "setpoint={y:1000}")
    experiment = experiment_of(*fitted, "controller=mpc")
    by_name = zip(experiment.plant.outputs, experiment.uncertainty.sensor.noise_sd, strict=True)
    assert dict(by_name) == {"x": noises[0], "y": noises[1]}
    assert simulate(*fitted, controller="mpc", horizon_h=12).metrics["loop_failed"] == 0
    again = run_job("again", "study=calibrate", "data=log.csv", fitted[0], *MAPPED)
    assert again["fit_rmse"] == pytest.approx(metrics["fit_rmse"], rel=0.01)
    assert run_job("design", "study=design", *fitted[:2], "horizon_h=4")["blind_spots"] == 0


def test_the_order_of_the_channels_changes_nothing():
    fit_pair(*MAPPED)
    first = values_of()
    fit_pair(*MAPPED, "plant.input=[v,u]", "plant.output=[y,x]", "setpoint={y:1}")
    assert values_of() == pytest.approx(first, rel=1e-3)


def test_a_bias_a_spike_and_a_unit_belong_to_one_output():
    spiked = X + 5 * (HOURS == 7)
    warnings = []
    listed = "study.fit=[gain,decay,supply,loss,sensor_bias,output_scale.y]"
    known = ("+plant.parameters.cross=300", "+study.bounds.sensor_bias.x=[-3,3]")
    fit_pair(*MAPPED, listed, *known, x=spiked + 1, y=Y * 2, warnings=warnings)
    found = values_of()
    assert found["sensor_bias.x"] == pytest.approx(1, abs=0.15)
    assert [found["output_scale.x"], found["output_scale.y"]] == pytest.approx([1, 2], rel=0.1)
    assert warnings == ["the fit and its scores leave out the outliers of hours 7 (x)"]


def test_outputs_may_be_read_at_other_times_or_not_at_all():
    metrics = fit_pair(*MAPPED, y=np.where(HOURS % 3 == 1, Y, np.nan))
    assert metrics["plant.parameters.loss"] == pytest.approx(0.5, rel=0.1)
    warnings = []
    only_y = ("log.reading={y:red}", "log.ignore=[green]", MAPPED[1])
    assert "x.fit_rmse" not in fit_pair(*only_y, warnings=warnings)
    assert values_of()["loss"] == pytest.approx(0.5, rel=0.1)
    assert warnings == ["the log has no readings of x"]


def test_an_output_may_be_read_in_only_the_last_cultures():
    Path("pair.ant").write_text(PAIR)
    rows = [
        [f"A{well}", *row]
        for well in range(1, 9)
        for row in np.c_[
            HOURS, np.append(AMPLITUDES, 0), np.append(V, 0), X * (1 if well > 6 else np.nan), Y
        ].tolist()
    ]
    write_csv(Path("log.csv"), ["well", "time_h", "u", "v", "x", "y"], rows)
    run_job("fit", "study=calibrate", "data=log.csv", *KEYS)
    assert {name: values_of()[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.08)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([MAPPED[0], "log.amplitude={u:light}", "log.ignore=[sugar]"], "no column for the input v"),
        ([MAPPED[1], "log.reading=red", "log.ignore=[green]"], "which column is whose"),
        ([MAPPED[0], "log.amplitude={u:sugar,v:light}"], "row 2.*sugar"),
        ([*MAPPED, "study.export_petab=true"], "one input and one output"),
    ],
)
def test_channels_that_do_not_match_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit_pair(*keys)


def test_a_signed_input_is_fitted_as_it_is():
    signed = 2 * AMPLITUDES - 1
    write_wells({"A1": (signed, noisy(levels(signed)))})
    assert fit("actuator.amplitude_min=-1")["fit_is_trusted"] == 1
    assert [values_of()["gain"], values_of()["basal"]] == pytest.approx([3, 1], rel=0.04)


def test_boluses_are_fitted_as_amounts():
    amounts = 1.0 * (HOURS[:-1] % 5 == 1)
    since_h = HOURS[:, None] - HOURS[:-1] - 1 / 120  # from the middle of each one's minute
    response = np.where(since_h > 0, 3 * np.exp(-0.3 * since_h), 0) @ amounts
    write_wells({"A1": (amounts, noisy(response + levels(0 * amounts), sd=0.03))})
    assert fit("actuator=bolus", "actuator.duration_min=1")["fit_is_trusted"] == 1
    assert [values_of()["gain"], values_of()["decay"]] == pytest.approx([3, 0.3], rel=0.02)


def test_the_log_of_a_live_run_with_several_channels_is_fitted():
    Path("pair.ant").write_text(PAIR)
    truth = [f"+plant.parameters.{name}={value}" for name, value in TRUTH.items()]
    targets = "setpoint={x:[[0,6],[8,2],[16,8]],y:[[0,900],[5,1800],[14,700]]}"
    loop = ("study=live", "study.speedup=1e9", "horizon_h=24", "uncertainty=none")
    run_job("live", *loop, *KEYS, *truth, targets, "uncertainty.sensor.noise_sd={x:0.02,y:3}")
    run_job("fit", "study=calibrate", "data=live/log.csv", *KEYS)
    assert {name: values_of()[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.05)
