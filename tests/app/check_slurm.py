"""A real Slurm of one node. Only `make check-slurm` runs this, as it needs root and a namespace."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.app.cluster_jobs import held_process, held_sweep, release, summary
from tests.support import QUICK, command, mlflow_runs, started, wait_until

PACKAGES = "slurmctld slurmd slurm-client munge iproute2"
CONFIG = """
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=main Nodes=localhost Default=YES State=UP
"""


def output_of(*arguments):
    return subprocess.run(arguments, capture_output=True, text=True, check=True).stdout.strip()


@contextmanager
def daemon(*arguments):
    with subprocess.Popen(arguments) as process:
        try:
            yield
        finally:
            process.terminate()


def set_up_the_network():
    """Slurm resolves no address, even loopback, until some interface has another one."""
    assert not output_of("ip", "-oneline", "address"), "this needs a network of its own"
    socket.sethostname("localhost")
    output_of("ip", "link", "set", "lo", "up")
    output_of("ip", "link", "add", "near", "type", "veth", "peer", "name", "far")
    output_of("ip", "address", "add", "192.0.2.1/32", "dev", "near")
    output_of("ip", "link", "set", "near", "up")


@pytest.fixture(scope="module", autouse=True)
def slurm():
    programs = ("slurmctld", "slurmd", "sbatch", "munged", "ip")
    assert all(map(shutil.which, programs)), f"run: apt-get install {PACKAGES}"
    set_up_the_network()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)  # Munge refuses a socket that others cannot reach.
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
        environment = stack.enter_context(pytest.MonkeyPatch.context())
        environment.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        output_of("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(daemon("munged", "-F", f"--socket={folder}/munge.socket", *files))
        wait_until((folder / "munge.socket").exists, limit_s=30)
        stack.enter_context(daemon("slurmctld", "-D"))
        stack.enter_context(daemon("slurmd", "-D"))
        wait_until(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle", limit_s=60)
        yield
        output_of("scancel", "--user=root")
        wait_until(lambda: not output_of("squeue", "--noheader"), limit_s=60)


def slurm_id(process):
    variables = Path(f"/proc/{process}/environ").read_text().split("\0")
    values = dict(text.split("=", 1) for text in variables if text)
    return f"{values['SLURM_ARRAY_JOB_ID']}_{values['SLURM_ARRAY_TASK_ID']}"


def test_jobs_that_are_requeued_in_mid_run_finish_beside_one_that_dies():
    names = ("dies", "warned", "requeued")
    with started(*held_sweep("submitit_slurm", *names)) as sweep:
        dies, warned, requeued = map(held_process, names)
        os.kill(dies, signal.SIGKILL)
        output_of("scancel", "--signal=USR2", slurm_id(warned))  # It then requeues itself.
        output_of("scontrol", "requeue", slurm_id(requeued))
        for name in names[1:]:
            held_process(name, attempt=2)
            release(name)
        output = sweep.communicate(timeout=200)[0]

    jobs = summary()
    assert sweep.returncode == 1
    assert "Traceback" not in output
    assert [job["status"] for job in jobs.values()] == ["UNFINISHED", "FINISHED", "FINISHED"]
    assert jobs["dies"]["error"].startswith("its process died (Slurm: FAILED; see ")
    assert jobs["warned"]["iae"] == jobs["requeued"]["iae"]
    assert [run.info.status for run in mlflow_runs()[1]] == ["FINISHED"] * 3  # with the report


def test_a_refused_submission_gives_slurms_reason():
    keys = ("hydra/launcher=submitit_slurm", "hydra.launcher.partition=none", "seed=0,1")
    done = command("-m", *keys, *QUICK)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: the jobs could not be submitted: sbatch: error: invalid")
    assert done.stderr.count("\n") == 1
