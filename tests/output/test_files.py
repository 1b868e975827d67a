import os
from pathlib import Path

import pytest

from t4exp.output import files
from t4exp.output.outcome import Outcome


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
        files.save(Outcome("title", files={"a.txt": "text"}), {}, Path("out"), figures=False)
    assert os.listdir("out") == []


def test_saved_configs_hold_no_password():
    assert files.yaml_text({"uri": "https://me:p@ss@host/x"}) == "uri: https://host/x\n"
