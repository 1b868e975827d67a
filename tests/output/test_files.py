import os
from pathlib import Path

import pytest
from omegaconf import OmegaConf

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


@pytest.mark.parametrize("text", ["${a}", "${", "x\\${a}", "\\\\${a}${b}", "C:\\data\\"])
def test_text_that_looks_like_an_interpolation_stays_text_at_any_depth(text):
    config = {"a": text, "b": [text, [1, {"c": [text]}]]}
    saved = OmegaConf.create(files.yaml_text(config))
    assert OmegaConf.to_container(saved, resolve=True) == config


def test_a_saved_config_with_such_text_in_a_list_runs_again():
    Path("log.csv").write_text("time_h,t4,${note}\n0,1,a\n2,3,b\n")
    run_job("first", "study=log", "data=log.csv", r"log.ignore=['\${note}']")
    run_job("second", "first/config.yaml")
    assert list(OmegaConf.load("second/config.yaml").log.ignore) == ["${note}"]


def test_a_password_in_a_list_is_left_out():
    assert files.yaml_text({"a": [["http://me:secret@host"]]}) == "a:\n- - http://host\n"
