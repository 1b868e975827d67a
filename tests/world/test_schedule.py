import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from t4exp import Advisor, simulate
from t4exp.config.schedules import schedule_of
from t4exp.errors import InputError
from t4exp.world.schedule import Step
from tests.support import experiment_of


def table(text, key="setpoint"):
    Path("target.csv").write_text(text, encoding="utf-8")
    return schedule_of(key, "target.csv", 48)


def test_a_formula_has_the_steps_that_it_jumps_to():
    daily = schedule_of("setpoint", "piecewise(30, rem(t, 24) < 7.3, 20)", 30)
    assert daily.steps == (Step(0, 7.3, 30), Step(7.3, 24, 20), Step(24, math.inf, 30))
    assert daily.targets == (30, 20)


@pytest.mark.parametrize("text", ["25 + 5*sin(t)", "min(t, 25)", "25*(1 - exp(-t))"])
def test_a_curve_that_never_jumps_has_no_step(text):
    assert schedule_of("setpoint", text, 80).steps == ()


def test_a_table_is_linear_between_its_rows_and_jumps_where_an_hour_repeats():
    schedule = table("time_h,setpoint\n0,-2\n10,8\n20,8\n20,0\n48,0\n")
    assert schedule.at([0, 2.5, 15, 19.99, 20, 99]).tolist() == [-2, 0.5, 8, 8, 0, 0]
    assert schedule.steps == (Step(pytest.approx(20), math.inf, 0),)
    assert pickle.loads(pickle.dumps(schedule)) == schedule


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffTime_h; Setpoint\r\n0;1,5\r\n48;2,5\r\n",
        "# a note\nsetpoint\tnote\ttime_h\n1.5\tstart\t0\n\n2.5\t\t48",
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(text):
    assert table(text).at(24) == 2


def test_a_bound_takes_the_column_of_its_own_name():
    text = "time_h,setpoint,ceiling\n0,1,2\n48,1,2\n"
    assert table(text, "constraints.ceiling").at(0) == 2


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,1\n5,\n9,2", "row 3, setpoint: '' has no value"),
        ("0,1\n9,2\n5,3", "row 4, time_h: '5' is earlier"),
        ("4,1\n9,2", "must not be later than 0"),
        ("0,1\n5,1\n5,2\n5,3", "stands three times"),
        ("0,1\n#REF!,2\n9,2", "is not a number"),
        ("0,1,5\n9,2,5", "more cells than the header"),
        ("", "has no rows"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(rows, cause):
    with pytest.raises(InputError, match=f"^setpoint=target.csv: .*{cause}"):
        table(f"time_h,setpoint\n{rows}")


def test_a_table_that_ends_early_is_held_with_a_warning():
    table("time_h,setpoint\n0,20\n3,25\n")
    with pytest.warns(UserWarning, match="target.csv ends at hour 3, so its last level, 25, is"):
        simulate(setpoint="target.csv", horizon_h=6)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("setpoint='__import__(1)'", "not known"),
        ("setpoint='25+x'", "only the hour t"),
        ("setpoint='sqrt(40-t)'", "no finite value at hour 40.0"),
        ("setpoint='20+10*(10<t<30)'", "chains two comparisons"),
        ("setpoint=missing.csv", "no such file"),
        ("metrics.from_h=79", "must leave a whole window"),
        ("constraints.dose_period_h=24", "needs constraints.dose_max"),
        ("constraints.ceiling=30 constraints.floor=t", "does not at hour 30"),
        ("constraints.ceiling=30 controller.ceiling=28", "another name"),
    ],
)
def test_a_bad_target_or_constraint_is_refused(override, cause):
    with pytest.raises(InputError, match=cause):
        experiment_of(*override.split())


def test_mpc_may_look_past_a_formulas_end_but_advice_may_not_go_there():
    keys = {"setpoint": "20 + sqrt(4 - t)", "horizon_h": 4}
    assert np.isfinite(simulate(controller="mpc", **keys).metrics["true_iae"])
    with pytest.raises(InputError, match="no finite value at hour 6"):
        Advisor(**keys).step(20, time_h=6)
