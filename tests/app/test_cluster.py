"""What Slurm does to jobs, done to those of submitit_local. check_slurm.py has the real one."""

import os
import signal
from pathlib import Path

import pytest

from tests.app.cluster_jobs import held_process, held_sweep, release, summary
from tests.support import QUICK, command, metrics_in, started, wait_until

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def no_job_stays_held():
    yield
    release(*(path.stem for path in Path().glob("*.hold")))


def test_a_pre_empted_job_is_requeued_and_a_dead_one_does_not_end_the_sweep():
    with started(*held_sweep("submitit_local", "dies", "pre_empted"), *QUICK) as sweep:
        os.kill(held_process("dies"), signal.SIGKILL)
        os.kill(held_process("pre_empted"), signal.SIGUSR2)
        held_process("pre_empted", attempt=2)
        release("pre_empted")
        output = sweep.communicate(timeout=200)[0]
    jobs = summary()
    assert sweep.returncode == 1
    assert "Traceback" not in output
    assert "1 of 2 jobs did not finish" in output
    assert jobs["dies"]["status"] == "UNFINISHED"
    assert jobs["dies"]["error"].startswith("its process died (see ")
    assert jobs["pre_empted"]["status"] == "FINISHED"
    assert float(jobs["pre_empted"]["iae"]) == metrics_in("sweep/1")["iae"]


def test_a_job_that_runs_out_of_time_says_so_and_its_controller_is_not_blamed():
    # Under so short a limit, submitit takes any signal for its end.
    limits = ["hydra.launcher.timeout_min=9", "+hydra.launcher.max_num_timeout=0"]
    with started(*held_sweep("submitit_local", "slow"), *limits, *QUICK) as sweep:
        os.kill(held_process("slow"), signal.SIGUSR2)
        sweep.communicate(timeout=200)
    error = summary()["slow"]["error"]
    assert sweep.returncode == 1
    assert error.startswith("stopped by the scheduler. Job not requeued because: timed-out")


def fake_slurm(monkeypatch, **scripts):
    os.mkdir("bin")
    for name, script in {"srun": "", **scripts}.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", os.path.abspath("bin"))


def test_a_refused_submission_gives_its_reason_in_one_line(monkeypatch):
    fake_slurm(monkeypatch, sbatch="echo 'sbatch: error: invalid partition' >&2; exit 1")
    done = command("-m", "hydra/launcher=submitit_slurm", "seed=0,1", *QUICK)
    assert done.returncode == 1
    assert done.stderr == (
        "Error: the jobs could not be submitted: sbatch: error: invalid partition\n"
    )


def test_jobs_that_slurm_has_forgotten_are_not_awaited(monkeypatch):
    forgotten = "echo 'Invalid job id specified' >&2; exit 1"
    fake_slurm(monkeypatch, sbatch="echo Submitted batch job 7", squeue=forgotten)
    assert command(*held_sweep("submitit_slurm", "a", "b"), *QUICK).returncode == 1
    assert {job["error"] for job in summary().values()} == {
        "it never started (Slurm: no longer listed)"
    }


def test_jobs_that_never_start_are_reported_with_no_accounting(monkeypatch):
    listing = "echo 7_0 CANCELLED; echo 7_1 NODE_FAIL"
    fake_slurm(monkeypatch, sbatch="echo Submitted batch job 7", squeue=listing)
    done = command(*held_sweep("submitit_slurm", "a", "b"), *QUICK)
    assert done.returncode == 1
    assert {name: job["error"] for name, job in summary().items()} == {
        "a": "it never started (Slurm: CANCELLED)",
        "b": "it never started (Slurm: NODE_FAIL)",
    }


def test_ctrl_c_says_how_to_end_the_submitted_jobs(monkeypatch):
    fake_slurm(monkeypatch, sbatch="echo Submitted batch job 7", squeue="echo 7 PENDING; : >asked")
    with started(*held_sweep("submitit_slurm", "a"), *QUICK) as sweep:
        wait_until(Path("asked").exists)
        sweep.send_signal(signal.SIGINT)
        assert "scancel 7\n" in sweep.communicate(timeout=60)[0]


@pytest.mark.slow
def test_a_dead_worker_of_joblib_gives_no_traceback():
    with started(
        *held_sweep("joblib", "dies", "other"), "hydra.launcher.n_jobs=2", *QUICK
    ) as sweep:
        os.kill(held_process("dies"), signal.SIGKILL)
        output = sweep.communicate(timeout=200)[0]
    assert sweep.returncode == 1
    assert "Error: a worker process died, and joblib has ended the others" in output
    assert "Traceback" not in output
    assert summary()["dies"]["status"] == "UNFINISHED"
