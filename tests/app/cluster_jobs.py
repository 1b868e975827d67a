"""A sweep whose controller can be held in mid-run, for submitit_local and for a real Slurm."""

from pathlib import Path

from tests.support import rows_of, wait_until

# A held job notes its process at hour 2, and waits there for as long as its file `hold` exists.
CONTROLLER = """
import os, time
class Held:
    def __init__(self, name_of_job): self.job = name_of_job
    def start(self, context): pass
    def step(self, sample):
        if sample.index == 1:
            with open(f"{self.job}.pids", "a") as file: print(os.getpid(), file=file)
            while os.path.exists(f"{self.job}.hold"): time.sleep(0.02)
        return 0.02
"""


def held_sweep(launcher, *jobs):
    Path("held.py").write_text(CONTROLLER)
    Path("held.yaml").write_text("{_target_: held.Held, name_of_job: null}")
    for job in jobs:
        Path(f"{job}.hold").touch()
    keys = [
        "controller=held.yaml",
        f"controller.name_of_job=choice({','.join(jobs)})",
        "horizon_h=4",
    ]
    return ["-m", f"hydra/launcher={launcher}", *keys, "figures=false", "hydra.sweep.dir=sweep"]


def held_process(job, attempt=1):
    """Wait for this attempt to reach hour 2, and return its process id."""
    path = Path(f"{job}.pids")
    wait_until(lambda: path.exists() and path.read_text().count("\n") >= attempt)
    return int(path.read_text().split()[attempt - 1])


def release(*jobs):
    for job in jobs:
        Path(f"{job}.hold").unlink(missing_ok=True)


def summary():
    return {row["controller.name_of_job"]: row for row in rows_of("sweep/summary.csv")}
