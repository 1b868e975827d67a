"""The command, in real processes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from t4exp import simulate
from t4exp.config.build import scaled
from t4exp.config.compose import compose
from t4exp.config.files import GROUPS, choices_of
from tests.support import COMMAND, LAB_LOG, QUICK, ROOT, command, metrics_in, rows_of


def test_a_run_prints_its_metrics_and_needs_neither_mlflow_nor_matplotlib():
    arguments = [*COMMAND[1:], "controller=rapid", "setpoint=60", *QUICK]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert {"numba", "mlflow", "matplotlib"} & imported == {"numba"}
    assert "Warning: setpoint 60 is out of reach" in done.stderr

    (folder,) = Path("multirun_outputs").glob("*/*")
    for text in ("Measured", "True", "Uncertainty: full", "not settled", str(folder)):
        assert text in done.stdout
    assert metrics_in(folder)["settling_time_h"] is None
    assert len(rows_of(folder / "trajectory.csv")) == 4801
    assert ",".join(rows_of(folder / "samples.csv")[0]) == (
        "time_h,setpoint,t4_true,t4_raw,t4_measured,amplitude,command,kp,ki,kd,cost,locked"
    )


def test_compiled_code_is_cached_between_runs(monkeypatch):
    simulate(horizon_h=2)
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    output = command("horizon_h=2", *QUICK).stdout
    assert "data loaded" in output
    assert "data saved" not in output


def test_bad_input_gives_one_line_and_leaves_nothing():
    done = command("setpoint=high")
    assert done.returncode == 1
    assert done.stdout == ""
    assert os.listdir() == []
    assert done.stderr.startswith("Error: setpoint=high: ")
    assert done.stderr.count("\n") == 1


def test_a_controller_from_a_config_folder_fails_in_one_line():
    Path("mine/controller").mkdir(parents=True)
    Path("mine/controller/broken.yaml").write_text("_target_: broken.Broken")
    Path("mine/controller/broken.py").write_text(
        "class Broken:\n"
        "    def start(self, context): pass\n"
        "    def step(self, sample): return 0.01 / (sample.index - 2)\n"
    )
    done = command("--config-dir", "mine", "controller=broken", "hydra.run.dir=out", *QUICK)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: controller broken, at hour 4, raised ZeroDivisionError")
    assert done.stderr.count("\n") == 1
    assert not Path("out/metrics.json").exists()


@pytest.mark.long
def test_hydras_own_keys_work_and_paths_count_from_where_the_command_was_typed():
    shutil.copy(LAB_LOG, "log.csv")
    folder = "hydra.run.dir=out/${hydra:runtime.choices.controller}"
    interpolated = ("data=${hydra:runtime.cwd}/log.csv", "tracking=none")
    relative = ("data=log.csv",)
    for keys in (interpolated, relative):
        done = command("study=advise", "figures=false", "hydra.job.chdir=true", folder, *keys)
        assert done.returncode == 0, done.stderr
    assert metrics_in("out/mpc")["next_amplitude"] > 0
    assert list(Path().rglob("mlflow.db")) == [Path("mlflow.db")]


def test_help_lists_choices_and_examples():
    text = command("--help").stdout
    for group in set(GROUPS) - {"study"}:
        assert f"{group}: {', '.join(choices_of(group))}\n" in text
    studies = text.partition("Studies")[2].partition("Other choices")[0]
    common, _, papers = studies.partition("The paper")
    assert set(re.findall(r"\w+", studies)) >= set(choices_of("study"))
    assert "compare" in common
    assert "apid_sweep" in papers
    assert "apid_sweep" not in common
    assert "python run.py controller=rapid setpoint=30" in text


def test_cfg_job_shows_the_numbers_that_would_run():
    def shown(*arguments):
        return yaml.safe_load(command(*arguments, "--cfg", "job").stdout)

    assert shown()["controller"]["kp"] == 1.5e-3
    other = shown("plant=expression", "controller=mpc", "--package", "controller")
    assert other == scaled(compose(["plant=expression", "controller=mpc"]))["controller"]


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, ROOT], check=True)
    subprocess.run([*pip, "install", *offline, "-t", "site", *Path().glob("*.whl")], check=True)
    # The report needs the packaged template, and this study compiles nothing.
    done = subprocess.run(
        ["site/bin/t4exp", "study=waveform", "hydra.run.dir=out", *QUICK],
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert done.returncode == 0
    assert metrics_in("out")["bursts"] == 2833
    assert str(tmp_path / "site/t4exp/conf") in Path("out/.hydra/hydra.yaml").read_text()
