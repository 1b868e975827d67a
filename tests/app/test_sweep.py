import signal
from pathlib import Path

import pytest

from t4exp import simulate
from t4exp.app.sweep_cautions import Doubted, caution_sentences, caution_tables
from t4exp.app.sweep_job import JobState
from t4exp.output.terminal import render
from tests.support import QUICK, column, command, mlflow_runs, rows_of, started, wait_until

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    "launcher", ["joblib", pytest.param("submitit_local", marks=pytest.mark.slow)]
)
@pytest.mark.usefixtures("ready_store")
def test_a_parallel_sweep_equals_serial_runs_and_survives_a_failure(launcher):
    tracked = launcher == "joblib"
    done = command(
        "-m",
        f"hydra/launcher={launcher}",
        "setpoint=15,high,45",
        "population=3",
        "hydra.sweep.dir=sweep",
        "figures=false",
        "tracking=mlflow" if tracked else "tracking=none",
    )
    rows = rows_of("sweep/summary.csv")
    assert done.returncode == 1
    assert "setpoint=high: " in done.stdout
    assert [(row["setpoint"], row["status"]) for row in rows] == [
        ("15", "FINISHED"),
        ("high", "FAILED"),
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


@pytest.mark.parametrize(
    ("folders", "cause"),
    [
        ("hydra.sweep.subdir=seed${seed}", "gives two jobs the same folder"),
        ("hydra.sweep.dir=out/s${seed}", "differs between jobs"),
    ],
)
def test_folders_that_cannot_work_are_refused_before_the_first_job(folders, cause):
    done = command("-m", "seed=0,1", "setpoint=20,25", folders, *QUICK)
    assert done.returncode == 1
    assert list(Path().rglob("job.json")) == []
    assert cause in done.stderr


def test_a_resumed_sweep_redoes_the_jobs_whose_code_changed():
    Path("mine.yaml").write_text("_target_: mine.Mine")
    code = "class Mine:\n    def start(self, context): pass\n    def step(self, sample): return "
    sweep = ("-m", "controller=mine.yaml,open_loop", "horizon_h=4", "hydra.sweep.dir=sweep", *QUICK)
    for amplitude in ("0.01", "0.035"):
        Path("mine.py").write_text(code + amplitude)
        output = command(*sweep).stdout
    assert output.count("had already finished") == 1
    assert column(rows_of("sweep/summary.csv"), "mean_amplitude") == pytest.approx([0.035, 0.02])


def test_the_report_averages_seeds_and_names_the_best_and_the_failed():
    keys = ("controller=open_loop,fixed_pid", "seed=0,1", "setpoint=20,high", "horizon_h=8")
    command("-m", *keys, "tracking=none", "figures=false", "hydra.sweep.dir=sweep")
    rows = [row for row in rows_of("sweep/summary.csv") if row["status"] == "FINISHED"]
    report = Path("sweep/report.html").read_text(encoding="utf-8")
    for pair in (rows[:2], rows[2:]):
        assert f">{column(pair, 'true_iae').mean():.4g} " in report
    for text in ("4 of 8 jobs did not finish", "The least true IAE", "95% intervals", "Settling"):
        assert text in report


def test_hundreds_of_cautions_take_a_few_lines():
    jobs = [
        Doubted(
            JobState(number, {"seed": str(number)}, "", "", caution=f"Too high for {number} h."),
            {"constraint_broken_worst": 1, "time_above_ceiling_h_worst": number},
        )
        for number in range(300)
    ]
    jobs.append(Doubted(JobState(300, {"seed": "300"}, "", "", caution="Inexact."), {}))
    shown = render([*caution_sentences(jobs, 400), *caution_tables(jobs)])
    for text in ("broken in 300 of 400 jobs", "ceiling is 299 h, in job 299", "Inexact."):
        assert text in shown
    assert len(shown.splitlines()) < 15


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
@pytest.mark.usefixtures("ready_store")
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
        assert ["sweep_report" in run.data.tags for run in mlflow_runs()[1]] == [True, False, False]


@pytest.mark.parametrize("flags", [[], ["-m"]], ids=["alone", "in a sweep"])
def test_a_job_is_checked_once(flags):
    Path("counting.py").write_text(
        "from t4exp.studies.run import Run\n"
        "class Counting(Run):\n"
        "    def check(self, job): print('checked')\n"
    )
    done = command(*flags, "study._target_=counting.Counting", "horizon_h=2", *QUICK)
    assert done.stdout.count("checked") == 1
