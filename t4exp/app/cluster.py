"""Sweeps through submitit: what becomes of a job that is pre-empted, dies or is refused.

Hydra takes no launcher from outside its own packages, so this amends the one that it has.
"""

import io
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from types import FrameType
from typing import Any, NamedTuple

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from t4exp.app.patching import patched
from t4exp.errors import T4expError, one_line
from t4exp.output.status import showing_progress
from t4exp.output.terminal import warn
from t4exp.progress import stage

_POLL_S = 0.2
_QUEUE_PAUSES_S = (2, 60)  # the shortest and the longest; a cluster's controller is shared
# Slurm's states from which a job does not come back. One that is requeued is PENDING.
_DEAD = (
    "BOOT_FAIL",
    "CANCELLED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
_GONE = "no longer listed"
_LOGGED_ERROR = re.compile(r"^[\w.]*Error: (.+)", re.MULTILINE)


class Lost(NamedTuple):
    """A job that ended with no word of its own."""

    overrides: Sequence[str]
    reason: str


def uses_submitit(settings: DictConfig) -> bool:
    """Return whether the launcher is submitit_slurm or submitit_local."""
    return "submitit" in settings.launcher._target_


def end_at_once_when_stopped() -> None:
    """In a job's process, end as soon as submitit has requeued the job, or has declined to.

    Its signal handler raises in whatever code is running, such as a controller, which would take
    the blame or swallow the error. The next attempt clears up, as after any killed process.
    """
    from submitit import JobEnvironment

    number = signal.Signals[f"SIG{JobEnvironment.USR_SIG}"]
    requeue = signal.getsignal(number)
    if not callable(requeue):
        return

    def requeue_and_end(number: int, frame: FrameType | None) -> None:
        try:
            requeue(number, frame)  # It returns only in a job's further tasks.
        except SystemExit as requeued:
            os._exit(int(requeued.code or 0))  # submitit_local restarts on this status.
        except Exception as error:
            os.write(2, f"\nError: stopped by the scheduler. {one_line(error)}\n".encode())
            os._exit(1)

    signal.signal(number, requeue_and_end)


@contextmanager
def awaiting_every_job(lost: dict[int, Lost]) -> Iterator[None]:
    """Note the jobs that die, by number. Hydra would give up at the first, while others run."""
    from hydra_plugins.hydra_submitit_launcher.submitit_launcher import BaseSubmititLauncher
    from submitit import Executor

    launch = BaseSubmititLauncher.launch
    map_array = Executor.map_array

    def launch_all(launcher: Any, batch: Any, initial_job_idx: int) -> list[JobReturn]:
        jobs = []

        def submit_only(*arguments: Any) -> list[Any]:
            with redirect_stderr(io.StringIO()):  # It prints a refusal, and raises it too.
                jobs.extend(map_array(*arguments))
            return []

        try:
            with patched(Executor, "map_array", submit_only):
                launch(launcher, batch, initial_job_idx)
        except (RuntimeError, ValueError) as error:
            raise T4expError(f"the jobs could not be submitted: {one_line(error)}") from error

        queue = _Queue(jobs)
        try:
            with showing_progress("sweep"), stage("job", len(jobs)) as ended:
                for index, reason in _endings(jobs, queue):
                    ended.update()
                    if reason:
                        lost[initial_job_idx + index] = Lost(batch[index], reason)
        except KeyboardInterrupt:
            if queue.arrays:
                warn(
                    f"the submitted jobs go on; to end them, run: scancel {' '.join(queue.arrays)}"
                )
            raise
        return [JobReturn(overrides, status=JobStatus.COMPLETED) for overrides in batch]

    with patched(BaseSubmititLauncher, "launch", launch_all):
        yield


def _endings(jobs: list[Any], queue: "_Queue") -> Iterator[tuple[int, str]]:
    """Wait until every job has ended. Yield the index of each, with the reason if it failed."""
    waiting = dict(enumerate(jobs))
    while waiting:
        time.sleep(_POLL_S)
        for index, job in list(waiting.items()):
            if queue.has_ended(job):
                del waiting[index]
                yield index, _failure(job, queue.states.get(job.job_id))


def _failure(job: Any, state: str | None) -> str:
    log = job.paths.stderr if job.paths.stderr.exists() else job.paths.stdout
    if job.task(0).paths.result_pickle.exists():
        try:
            job.task(0).result().return_value  # noqa: B018 (it raises what the job did)
            return ""
        except Exception as error:
            return f"{_last_error(str(error)) or one_line(error)} (see {log})"
    if not log.exists():
        return f"it never started (Slurm: {state})"
    cause = _last_error(log.read_text(errors="replace")) or "its process died"
    return f"{cause} (Slurm: {state}; see {log})" if state else f"{cause} (see {log})"


def _last_error(text: str) -> str:
    errors = _LOGGED_ERROR.findall(text)
    return errors[-1].rstrip(".") if errors else ""


class _Queue:
    """The jobs' states in squeue.

    submitit asks sacct, up to ten minutes apart, and with no accounting it would wait for a dead
    job for ever.
    """

    def __init__(self, jobs: list[Any]) -> None:
        from submitit import SlurmJob

        self.states: dict[str, str] = {}  # of the jobs that squeue has ever listed
        self.arrays = {job.job_id.partition("_")[0] for job in jobs if isinstance(job, SlurmJob)}
        self._job_ids = [job.job_id for job in jobs]
        self._started_s = time.monotonic()
        self._next_s = self._started_s

    def has_ended(self, job: Any) -> bool:
        if self.arrays and time.monotonic() >= self._next_s:
            self._update()
        if job.job_id not in self.states:
            return bool(job.done())
        # The result of a COMPLETED job may take a while to show on a network's disk.
        has_result = job.task(0).paths.result_pickle.exists()
        return has_result or self.states[job.job_id] in (*_DEAD, _GONE)

    def _update(self) -> None:
        shortest, longest = _QUEUE_PAUSES_S
        now = time.monotonic()
        self._next_s = now + min(max((now - self._started_s) / 10, shortest), longest)
        command = ["squeue", "--noheader", "--array", "--states=all", "--format=%i %T"]
        command.append(f"--jobs={','.join(self.arrays)}")
        try:
            answer = subprocess.run(command, capture_output=True, text=True, timeout=longest)
        except (OSError, subprocess.TimeoutExpired):
            return
        if "Invalid job id" in answer.stderr:  # Slurm has forgotten them all.
            self.states = dict.fromkeys(self._job_ids, _GONE)
        elif answer.returncode == 0:
            listed = dict(re.findall(r"(\S+) (\S+)", answer.stdout))
            self.states = dict.fromkeys(self.states, _GONE) | listed
