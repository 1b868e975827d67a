"""Whole commands, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from t4exp.errors import T4expError
from t4exp.output.outcome import Table
from t4exp.output.store import QUIET_ENVIRONMENT

_T4EXP = ["-c", "from t4exp.app.cli import main; main()"]
_IMPORTS = ["-c", "import hydra, mlflow, numba, matplotlib.pyplot"]
_SWEEP = ["-m", "controller=fixed_pid,apid,no_band_lock,rapid", "setpoint=15,25,45"]


def start_up(rounds: int) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        _seconds(_T4EXP, folder)  # This one compiles, and creates the store.
        times = [
            [
                _seconds(_IMPORTS, folder)[1],
                *_seconds(_T4EXP, folder),
                _seconds(_T4EXP + _SWEEP, folder)[1],
            ]
            for _ in range(rounds)
        ]
    best = np.min(times, axis=0)
    names = [
        _IMPORTS[1],
        "the metrics are on screen",
        "the default run has ended",
        "a sweep of 12 jobs, with its report",
    ]
    rows = [[name, s, s / best[0]] for name, s in zip(names, best, strict=True)]
    return Table("Start-up", ["", "s", "Over the imports"], rows)


def compilation() -> Table:
    keys = "plant=chain.ant plant.input=u plant.output=x0 plant.time_unit=h actuator=hold"
    keys += " controller=open_loop uncertainty=none tracking=none figures=false"
    rows = []
    for states in (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "chain.ant").write_text(_chain(states))
            command = [*_T4EXP, *keys.split()]
            first, later = (_seconds(command, folder, NUMBA_CACHE_DIR=folder)[1] for _ in range(2))
            rows.append([states, first, later])
    return Table(
        "A plant from a file, with nothing compiled yet",
        ["States", "First run (s)", "Next run (s)"],
        rows,
    )


def _chain(states: int) -> str:
    """Saturating steps, each held back by a state further on."""
    lines = [f"-> x{states - 1}; u", "x0 -> ; x0", "x0 = 0"]
    for i in range(1, states):
        lines += [
            f"x{i} -> x{i - 1}; k{i} * x{i} / (1 + x{i} + x{i // 2}^2)",
            f"x{i} = 0; k{i} = {states + i}",
        ]
    return "\n".join([*lines, "u = 0"])


def _seconds(arguments: list[str], folder: str, **variables: str) -> tuple[float, float]:
    """Until the first metric is printed, and until the end."""
    environment = {k: x for k, x in os.environ.items() if not k.startswith("MLFLOW_")}
    environment |= QUIET_ENVIRONMENT | variables | {"PYTHONPATH": str(Path(__file__).parents[2])}
    start, shown, last = time.perf_counter(), np.inf, ""
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        for last in process.stdout or ():
            shown = min(shown, time.perf_counter() - start) if "IAE" in last else shown
    if process.returncode:
        raise T4expError(f"a timed command failed: {last}")
    return shown, time.perf_counter() - start
