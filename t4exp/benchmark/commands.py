"""Whole commands, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.errors import T4expError
from t4exp.output.outcome import Table
from t4exp.output.store import QUIET_ENVIRONMENT

_T4EXP = ["-c", "from t4exp.app.cli import main; main()"]
_IMPORTS = ["-c", "import hydra, mlflow, numba, matplotlib.pyplot"]
_SWEEP = ["-m", "controller=fixed_pid,apid,no_band_lock,rapid", "setpoint=15,25,45"]


_CHAIN_KEYS = [
    "plant=chain.ant",
    "plant.input=u",
    "plant.output=x0",
    "plant.time_unit=h",
    "actuator=hold",
    "controller=open_loop",
    "uncertainty=none",
    "tracking=none",
    "figures=false",
]


class _Timing(NamedTuple):
    shown_s: float  # until the first metric is printed
    ended_s: float


def start_up(rounds: int) -> Table:
    """Return the best times of the README's commands, against that of importing the libraries."""
    times_s = []
    with tempfile.TemporaryDirectory() as folder:
        _timed(_T4EXP, folder)  # This one compiles, and creates the store.
        for _ in range(rounds):
            imports = _timed(_IMPORTS, folder)
            run = _timed(_T4EXP, folder)
            sweep = _timed(_T4EXP + _SWEEP, folder)
            times_s.append([imports.ended_s, run.shown_s, run.ended_s, sweep.ended_s])
    best_s = np.min(times_s, axis=0)
    names = [
        _IMPORTS[1],
        "the metrics are on screen",
        "the default run has ended",
        "a sweep of 12 jobs, with its report",
    ]
    rows = [[name, time_s, time_s / best_s[0]] for name, time_s in zip(names, best_s, strict=True)]
    return Table("Start-up", ["", "s", "Over the imports"], rows)


def compilation() -> Table:
    """Return the times of a first and a second run of a small and of a large model."""
    rows = []
    for states in (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "chain.ant").write_text(_chain(states))
            first = _timed(_T4EXP + _CHAIN_KEYS, folder, NUMBA_CACHE_DIR=folder)
            second = _timed(_T4EXP + _CHAIN_KEYS, folder, NUMBA_CACHE_DIR=folder)
            rows.append([states, first.ended_s, second.ended_s])
    header = ["States", "First run (s)", "Next run (s)"]
    return Table("A plant from a file, with nothing compiled yet", header, rows)


def _chain(states: int) -> str:
    """Saturating steps, each held back by a state further on, in Antimony."""
    lines = [f"-> x{states - 1}; u", "x0 -> ; x0", "x0 = 0"]
    for i in range(1, states):
        lines.append(f"x{i} -> x{i - 1}; k{i} * x{i} / (1 + x{i} + x{i // 2}^2)")
        lines.append(f"x{i} = 0; k{i} = {states + i}")
    return "\n".join([*lines, "u = 0"])


def _timed(arguments: list[str], folder: str, **variables: str) -> _Timing:
    environment = {name: os.environ[name] for name in os.environ if not name.startswith("MLFLOW_")}
    environment |= QUIET_ENVIRONMENT | variables
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    shown_s = np.inf
    line = ""
    start_s = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        for line in process.stdout or ():
            if "IAE" in line:
                shown_s = min(shown_s, time.perf_counter() - start_s)
    if process.returncode:
        raise T4expError(f"a timed command failed: {line}")
    return _Timing(shown_s, time.perf_counter() - start_s)
