import errno
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from t4exp.output import files
from t4exp.output.outcome import Outcome
from tests.support import COMMAND, QUICK, ROOT, command, metrics_in, run_job


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    files.write_csv(
        Path("a.csv"), ["x"], [["=1+1", "@a", "-2+3", "-3", "-1e-3", -0.5, float("nan")]]
    )
    assert Path("a.csv").read_text().splitlines()[1] == "'=1+1,'@a,'-2+3,-3,-1e-3,-0.5,"


def test_a_failure_leaves_no_half_result(monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "no space")

    monkeypatch.setattr(files, "_write_cells", full_disk)
    outcome = Outcome("title", files={"a.txt": "text", "b.csv": {"x": np.ones(1)}})
    with pytest.raises(OSError, match=r"^out/b\.csv: cannot be written \(no space\)"):
        files.save(outcome, {"seed": 0}, Path("out"), figures=False)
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


def test_a_folder_that_cannot_be_made_is_named():
    Path("file").touch()
    done = command("hydra.run.dir=file/out", *QUICK)
    assert done.stderr == "Error: file/out: cannot be written (Not a directory)\n"


@pytest.mark.parametrize(("most_bytes", "path"), [(100, "out"), (50_000, "out/trajectory.csv")])
def test_a_write_that_the_system_cuts_short_is_named(most_bytes, path):
    """The smaller limit already stops Hydra's own files."""
    run_job("out", "horizon_h=2")  # This also fills the cache of compiled code.
    before = metrics_in("out")
    done = subprocess.run(
        [*COMMAND, "hydra.run.dir=out", *QUICK],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.stderr.endswith(f"{path}: cannot be written (File too large)\n")
    assert metrics_in("out") == before
    assert list(Path("out").glob(".writing-*")) == []


@contextmanager
def writing_process(folder):
    code = (
        "import pathlib, sys; from t4exp.output.folder import staging_in\n"
        "with staging_in(pathlib.Path(sys.argv[1])) as path: print(path, flush=True); input()"
    )
    arguments = [sys.executable, "-c", code, Path(folder).resolve()]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(arguments, cwd=ROOT, text=True, **pipes) as process:
        try:
            yield Path(process.stdout.readline().strip())
        finally:
            process.kill()


def test_what_a_killed_process_was_writing_goes_and_a_live_ones_stays():
    os.makedirs("out/.writing-of_an_earlier_release/part")
    with writing_process("out") as staging:
        run_job("out", "horizon_h=2")
        assert staging.is_dir()
    assert staging.is_dir()
    run_job("out", "horizon_h=2")
    assert list(Path("out").glob(".writing-*")) == []


def test_the_next_run_clears_the_default_folder_of_a_killed_one():
    with writing_process("multirun_outputs/day/killed"):
        pass
    with writing_process("multirun_outputs/day/live") as staging:
        assert command("horizon_h=2", *QUICK).returncode == 0
        assert staging.is_dir()
    assert os.listdir("multirun_outputs/day/killed") == []
