from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import Advisor, InputError
from t4exp.output.files import write_csv
from tests.support import CASES, column, rows_of, run_job


def advise(rows, *overrides, warnings=None):
    write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], rows)
    return run_job("advice", "study=advise", "data=log.csv", *overrides, warnings=warnings)


def on_case(name, *overrides):
    return run_job("advice", "study=advise", f"data={CASES / name}.csv", *overrides)


def simulated_log(*overrides):
    run_job("run", "horizon_h=40", *overrides)
    samples = rows_of("run/samples.csv")
    columns = (column(samples, name).tolist() for name in ("time_h", "amplitude", "t4_raw"))
    return [list(row) for row in zip(*columns, strict=True)]


@pytest.mark.parametrize(
    "controller",
    [
        "controller=mpc",
        "controller=fixed_pid",
        "controller=open_loop",
        "controller=apid controller.predict_from=estimator",
        "controller=rapid controller.predict_from=estimator",
    ],
)
def test_a_simulated_log_gives_the_amplitude_that_the_run_chose(controller):
    settings = [*controller.split(), "setpoint=30"]
    rows = simulated_log(*settings, "uncertainty.sensor.dropout_probability=0.2")
    whole = run_job("advice", "study=advise", "data=run/samples.csv", *settings)
    assert whole["next_amplitude"] == rows[-1][1]
    chosen = rows[7][1]
    rows[7][1] = None
    assert advise(rows[:8], *settings)["next_amplitude"] == chosen


def test_it_uses_the_amplitudes_that_were_really_applied():
    rows = simulated_log("controller=mpc")
    rows[-1][2] = None
    as_run = advise(rows)["next_amplitude"]
    rows[-2][1] = 0.03
    assert advise(rows)["next_amplitude"] < 0.9 * as_run


def test_it_warns_when_the_readings_stop_fitting_and_draws_a_forecast():
    rows = simulated_log("controller=mpc")
    warnings = []
    assert advise(rows, "figures=true", warnings=warnings)["readings_fit_model"] == 1
    assert not warnings
    assert Path("advice/forecast.png").exists()
    low, t4, high = (column(rows_of("advice/forecast.csv"), name) for name in ("low", "t4", "high"))
    assert ((low < t4) & (t4 < high) & (abs(t4 - 25) < 2)).all()

    for row in rows[-3:]:
        row[2] /= 2
    assert advise(rows)["readings_fit_model"] == 0
    assert "no longer fit the model" in Path("advice/report.html").read_text(encoding="utf-8")


def test_each_culture_gets_its_own_advice():
    alone = on_case("one_well")["next_amplitude"]
    assert alone == pytest.approx(0.0192, rel=0.03)
    assert on_case("control_well")["stim.next_amplitude"] == alone
    two = on_case("two_vessels")
    assert two["A.t4_estimate"] > two["B.t4_estimate"] + 5


@pytest.mark.parametrize(
    ("name", "controller", "amplitude"),
    [
        ("gap_without_rows", "fixed_pid", 0.0149),
        ("gap_with_blanks", "fixed_pid", 0.0149),
        ("held_by_hand", "fixed_pid", 0.019),
        ("one_bad_blank", "mpc", 0.0184),
    ],
)
def test_gaps_takeovers_and_a_bad_replicate_do_not_throw_the_advice(name, controller, amplitude):
    found = on_case(name, f"controller={controller}")
    assert found["next_amplitude"] == pytest.approx(amplitude, rel=0.02)


def test_the_evenings_advice_holds_the_target_overnight():
    found = on_case("working_hours")
    assert found["next_visit_h"] - found["time_h"] > 12
    assert column(rows_of("advice/forecast.csv"), "t4")[-48:].mean() == pytest.approx(25, abs=1)
    on_case("working_hours", "study.plan=schedule")
    assert len(set(column(rows_of("advice/schedule.csv"), "amplitude"))) > 5


def test_advice_with_no_readings_says_so():
    keys = {"study": "advise", "data": CASES / "no_readings.csv"}
    with pytest.warns(UserWarning, match="rests on the model alone"):
        report = t4exp.run("safety.blind_max_h=48", **keys)
    assert np.isnan(report.metrics["readings_fit_model"])
    assert report.metrics["next_amplitude"] > 0
    with pytest.warns(UserWarning, match="the safe amplitude is given, after more than 24 h"):
        assert t4exp.run(**keys).metrics["next_amplitude"] == 0


@pytest.mark.parametrize("controller", ["mpc", "fixed_pid"])
def test_a_sensor_stuck_at_zero_does_not_drive_the_amplitude_up(controller):
    advisor = Advisor(controller=controller)
    trusted = [advisor.step(row[2]) for row in simulated_log(f"controller={controller}")][-5:]
    with pytest.warns(UserWarning, match="may be stuck at 0"):
        advised = [advisor.step(0.0) for _ in range(15)]
    assert advised[:12] == pytest.approx([trusted[-1]] * 12, rel=0.06)
    assert advised[12:] == [0] * 3


def test_results_may_come_late_and_in_any_order():
    rows = simulated_log("controller=mpc")[:8]
    prompt = Advisor()
    late = Advisor()
    applied = None
    for time_h, amplitude, reading in rows:
        expected = prompt.step(reading, time_h, applied)
        late.step(None if time_h in (6, 10) else reading, time_h, applied)
        applied = amplitude
    assert late.step(rows[5][2], time_h=10) != expected
    assert late.step(rows[3][2], time_h=6) == pytest.approx(expected)


def test_the_python_stepper_matches_on_irregular_times():
    rows = [[0, 0.02, 1.1], [3.5, 0.018, 25.0], [4.25, 0.018, None], [9, None, 24.0]]
    advisor = Advisor()
    applied = None
    for time_h, amplitude, reading in rows:
        advised = advisor.step(reading, time_h, applied)
        applied = amplitude
    assert advise(rows)["next_amplitude"] == advised


@pytest.mark.parametrize("bad", [{"reading": "high"}, {"time_h": 0}, {"applied": -1}], ids=str)
def test_a_bad_step_is_named_and_changes_nothing(bad):
    careful = Advisor()
    clumsy = Advisor()
    assert careful.step(1.0) == clumsy.step(1.0)
    with pytest.raises(InputError, match=f"^{next(iter(bad))}="):
        clumsy.step(**{"reading": 12.0} | bad)
    assert careful.step(12.0) == clumsy.step(12.0)
