import signal
from pathlib import Path

import pytest

from t4exp import simulate
from tests.support import QUICK, command, mlflow_runs, rows_of, started, wait_until


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_parallel_sweep_equals_serial_runs_and_survives_a_failure(launcher):
    tracked = launcher == "joblib"
    done = command(
        "-m",
        f"hydra/launcher={launcher}",
        "setpoint=15,-1,45",
        "population=3",
        "hydra.sweep.dir=sweep",
        *(QUICK[1:] if tracked else QUICK),
    )
    rows = rows_of("sweep/summary.csv")
    assert done.returncode == 1
    assert "setpoint=-1: must be a positive number" in done.stdout
    assert [(row["setpoint"], row["status"]) for row in rows] == [
        ("15", "FINISHED"),
        ("-1", "FAILED"),
        ("45", "FINISHED"),
    ]
    for row in rows[::2]:
        serial = simulate(setpoint=int(row["setpoint"]), population=3, threads=1).metrics
        assert float(row["true_iae_mean"]) == serial["true_iae_mean"]
    if tracked:
        runs = {run.info.run_id: run for run in mlflow_runs()[1]}
        for row in rows:
            run = runs[row["mlflow_run_id"]]
            assert run.info.status == row["status"]
            assert f"setpoint={row['setpoint']}" in run.info.run_name
            assert run.data.tags["sweep"] == "sweep"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_an_interrupted_sweep_leaves_no_run_open_and_resumes(number):
    # The second job waits for as long as the file `hold` exists.
    Path("hold").touch()
    Path("slow.yaml").write_text("{_target_: slow.Slow, waits: false}")
    Path("slow.py").write_text(
        "import os, time\n"
        "class Slow:\n"
        "    def __init__(self, waits): self.waits = waits\n"
        "    def step(self, sample): return 0.02\n"
        "    def start(self, context):\n"
        "        while self.waits and os.path.exists('hold'): time.sleep(0.02)\n"
    )
    sweep = ["-m", "controller=slow.yaml", "controller.waits=false,true", "figures=false"]
    with started(*sweep, "hydra.sweep.dir=sweep") as process:
        wait_until(lambda: Path("sweep/1/job.json").exists() or process.poll() is not None)
        process.send_signal(number)
        output = process.communicate(timeout=60)[0]
    assert process.returncode == 128 + number
    assert "Traceback" not in output
    assert "hydra.sweep.dir=sweep" in output
    assert [row["status"] for row in rows_of("sweep/summary.csv")] == ["FINISHED", "UNFINISHED"]
    (first,) = mlflow_runs()[1]
    assert first.info.status == "FINISHED"

    if number == signal.SIGINT:
        Path("hold").unlink()
        assert command(*sweep, "hydra.sweep.dir=sweep").returncode == 0
        rows = rows_of("sweep/summary.csv")
        assert [row["status"] for row in rows] == ["FINISHED", "FINISHED"]
        assert rows[0]["mlflow_run_id"] == first.info.run_id
        assert len(mlflow_runs()[1]) == 2
