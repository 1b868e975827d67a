import os
from pathlib import Path

import pytest

from t4exp.output import files
from t4exp.output.outcome import Outcome
from tests.support import run_job


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    files.write_csv(
        Path("a.csv"), ["x"], [["=1+1", "@a", "-2+3", "-3", "-1e-3", -0.5, float("nan")]]
    )
    assert Path("a.csv").read_text().splitlines()[1] == "'=1+1,'@a,'-2+3,-3,-1e-3,-0.5,"


def test_a_failure_leaves_no_half_result(monkeypatch):
    def full_disk(*_):
        raise OSError("no space")

    monkeypatch.setattr(files, "write_json", full_disk)
    with pytest.raises(OSError, match="no space"):
        files.save(
            Outcome("title", files={"a.txt": "text"}), {"seed": 0}, Path("out"), figures=False
        )
    assert os.listdir("out") == []


@pytest.mark.parametrize(
    ("uri", "hidden"),
    [
        ("https://me:p@ss@host/x", "https://host/x"),
        ("postgresql://host/db?password=secret&sslmode=off", "postgresql://host/db?sslmode=off"),
        ("postgresql://host/db?a=1&PASSWORD=secret", "postgresql://host/db?a=1"),
    ],
)
def test_saved_configs_hold_no_password(uri, hidden):
    assert files.yaml_text({"uri": uri}) == f"uri: {hidden}\n"


def test_a_second_result_leaves_nothing_of_the_first_and_keeps_other_files():
    run_job("out", "horizon_h=2")
    Path("out/notes.csv").touch()
    run_job("out", "horizon_h=2", "population=2")
    assert {path.name for path in Path("out").glob("*.csv")} == {
        "members.csv",
        "percentiles.csv",
        "notes.csv",
    }
