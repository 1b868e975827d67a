from pathlib import Path

import pytest

from t4exp import Advisor, InputError
from t4exp.output.files import write_csv
from tests.support import column, rows_of, run_job


def advise(rows, *overrides, warnings=None):
    write_csv(Path("log.csv"), ["time_h", "amplitude", "t4"], rows)
    return run_job("advice", "study=advise", "data=log.csv", *overrides, warnings=warnings)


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
    chosen, rows[7][1] = rows[7][1], None
    assert advise(rows[:8], *settings)["next_amplitude"] == chosen


def test_it_uses_the_amplitudes_that_were_really_applied():
    rows = simulated_log("controller=mpc")
    as_run = advise(rows)["next_amplitude"]
    rows[-2][1] = 0.03
    assert advise(rows)["next_amplitude"] < 0.9 * as_run


def test_it_warns_when_the_readings_stop_fitting_and_draws_a_forecast():
    rows, warnings = simulated_log("controller=mpc"), []
    assert advise(rows, "figures=true", warnings=warnings)["readings_fit_model"] == 1
    assert not warnings
    assert Path("advice/forecast.png").exists()
    low, t4, high = (column(rows_of("advice/forecast.csv"), name) for name in ("low", "t4", "high"))
    assert ((low < t4) & (t4 < high) & (abs(t4 - 25) < 2)).all()

    for row in rows[-3:]:
        row[2] /= 2
    assert advise(rows, warnings=warnings)["readings_fit_model"] == 0
    assert "no longer fit the model" in warnings[0]


def test_the_python_stepper_matches_on_irregular_times():
    rows = [[0, 0.02, 1.1], [3.5, 0.018, 25.0], [4.25, 0.018, None], [9, None, 24.0]]
    advisor, applied = Advisor(), None
    for time_h, amplitude, reading in rows:
        advised, applied = advisor.step(reading, time_h, applied), amplitude
    assert advise(rows)["next_amplitude"] == advised


@pytest.mark.parametrize("bad", [{"reading": "high"}, {"time_h": 0}, {"applied": -1}], ids=str)
def test_a_bad_step_is_named_and_changes_nothing(bad):
    careful, clumsy = Advisor(), Advisor()
    assert careful.step(1.0) == clumsy.step(1.0)
    with pytest.raises(InputError, match=f"^{next(iter(bad))}="):
        clumsy.step(**{"reading": 12.0} | bad)
    assert careful.step(12.0) == clumsy.step(12.0)
