from pathlib import Path

import pytest

from t4exp import simulate
from tests.support import column, rows_of, run_job


def test_controllers_meet_the_same_members_and_none_beats_the_limit():
    metrics = run_job(
        "out",
        "study=compare",
        "study.controllers=[apid,rapid]",
        "study.setpoints=[25,35]",
        "population=12",
        "study.limit_members=1",
        "figures=true",
    )
    assert metrics["setpoint_25.limit.true_iae"] == pytest.approx(91, abs=1)
    assert metrics["setpoint_35.limit.true_iae"] < metrics["setpoint_35.rapid.true_iae_mean"]

    apid, rapid = (
        simulate(controller=name, setpoint=35, population=12).members["true_iae"]
        for name in ("apid", "rapid")
    )
    assert column(rows_of("out/members.csv"), "true_iae")[24:].tolist() == [*apid, *rapid]
    pair = next(row for row in rows_of("out/pairs.csv") if row["setpoint"] == "35")
    assert (pair["first"], pair["second"], pair["metric"]) == ("rapid", "apid", "true_iae")
    assert float(pair["difference"]) == pytest.approx((rapid - apid).mean())
    assert float(pair["low"]) < float(pair["difference"]) < float(pair["high"]) < 0
    assert Path("out/report.html").read_text(encoding="utf-8").count("<img") == 4
