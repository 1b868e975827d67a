"""The live loop on a simulated plate: its steps against a plain run's, its memory, its resuming."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from t4exp import simulate
from t4exp.live.journal import Journal
from t4exp.output.outcome import Table
from t4exp.output.terminal import render

_PLAIN_STEPS = 40
_POLL_S = 0.2
_TAIL_BYTES = 200_000  # of the journal, which hold its last few steps


def live_table(overrides: list[str], window_min: float, steps: int) -> Table:
    """Run so many steps, kill the run, and resume it. Memory is read as Linux shows it."""
    keys = ["controller=mpc", "population=96", f"actuator.window_min={window_min}", *overrides]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "from t4exp.app.cli import main; main()", *keys]
        command += ["study=live", "study.speedup=1e9", "tracking=none", f"hydra.run.dir={folder}"]
        command.append(f"horizon_h={1.1 * steps * window_min / 60}")
        journal = Journal(Path(folder))
        memory_mb = _run_until(command, journal, steps)
        journal.mend()
        read_s = [own["clock"]["steady_s"] for own in journal.events() if own["event"] == "reading"]
        began_s = time.monotonic()
        _run_until(command, journal, len(read_s))
        resuming_s = time.monotonic() - began_s

    steps_s = np.array_split(np.diff(read_s), 10)
    memories_mb = np.array_split(memory_mb, 10)
    plain_s = _plain_step_s(keys, window_min)
    rows = [
        (
            name,
            steps_s[part].mean(),
            steps_s[part].max(),
            steps_s[part].mean() / plain_s,
            max(memories_mb[part]),
        )
        for name, part in (("second tenth", 1), ("last tenth", -1))
    ]
    header = ["Of the run", "A step (s)", "The longest (s)", "Over a plain run's", "Memory (MB)"]
    return Table(f"{len(read_s):,} steps; resuming took {resuming_s:.1f} s", header, rows)


def _run_until(command: list[str], journal: Journal, step: int) -> list[float]:
    """Kill the command once it has read this step. Return its memory on the way."""
    memory_mb = []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while _last_step(journal) < step and process.poll() is None:
            memory_mb.append(_resident_mb(process.pid))
            time.sleep(_POLL_S)
        has_failed = process.poll() not in (None, 0)
        if has_failed:
            sys.exit(process.returncode)  # The command has said why.
        process.kill()
    return memory_mb


def _resident_mb(process_id: int) -> float:
    """It is 0 for a process that is ending, whose status no longer has the line."""
    lines = Path(f"/proc/{process_id}/status").read_text().splitlines()
    return sum(float(line.split()[1]) for line in lines if line.startswith("VmRSS:")) / 1024


def _last_step(journal: Journal) -> int:
    if not journal.path.exists():
        return -1
    events = journal.events(journal.line_start_before(journal.size - _TAIL_BYTES))
    return max((event.get("step", -1) for event in events), default=-1)


def _plain_step_s(keys: list[str], window_min: float) -> float:
    """With no supervisor and no journal, on one thread."""
    keys = [*keys, "threads=1", f"horizon_h={_PLAIN_STEPS * window_min / 60}"]
    simulate(*keys)
    began_s = time.monotonic()
    simulate(*keys)
    return (time.monotonic() - began_s) / _PLAIN_STEPS


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m t4exp.benchmark.live")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--window-min", type=float, default=120.0)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_intermixed_args()
    print(render([live_table(options.overrides, options.window_min, options.steps)]))


if __name__ == "__main__":
    main()
