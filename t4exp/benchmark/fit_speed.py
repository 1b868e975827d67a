"""The time for each start that reaches the published optimum, beside pyPESTO with AMICI."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from t4exp.benchmark.peers import run_peer
from t4exp.fitting.descent import SAME_OPTIMUM
from t4exp.fitting.parameters import Choices
from t4exp.fitting.petab.fit import fit_petab, search_petab
from t4exp.fitting.petab.reader import read_petab
from t4exp.fitting.result import Effort
from t4exp.output.outcome import Table, TableCell

_STARTS = {"Boehm_JProteomeRes2014": 200, "Bruno_JExpBot2016": 40}


def fit_speed(problems: Path, peer_python: str | None) -> Table:
    """Time both tools on one thread, from as many starts drawn within the same bounds."""
    rows: list[Sequence[TableCell]] = []
    for name, starts in _STARTS.items():
        path = (problems / name / f"{name}.yaml").resolve()
        optimum, timings = _own_timing(path, starts)
        tools = {"t4exp": timings}
        if peer_python:
            tools["pyPESTO"] = run_peer(peer_python, "time_pypesto.py", str(path), str(starts))
        seconds_each = []
        for tool, timing in tools.items():
            reached = int((np.array(timing["costs"]) < optimum + SAME_OPTIMUM).sum())
            seconds_each.append(timing["searching_s"] / reached if reached else math.inf)
            cells = (timing["compiling_s"], f"{reached} of {starts}", seconds_each[-1])
            rows.append((name.partition("_")[0], tool, *cells, seconds_each[-1] / seconds_each[0]))
    header = ["Problem", "Tool", "Compiling (s)", "At the optimum", "Each (s)", "Times t4exp's"]
    return Table("Fits", header, rows)


def _own_timing(path: Path, starts: int) -> tuple[float, dict[str, Any]]:
    """The cost at the published values, and what the peer's script prints."""
    began = time.perf_counter()
    petab = read_petab(path, Choices())
    published = fit_petab(petab, Effort(0, True, "none", seed=0))
    compiled = time.perf_counter()
    ends = search_petab(petab, Effort(starts, False, "none", seed=0))
    timing = {"compiling_s": compiled - began, "searching_s": time.perf_counter() - compiled}
    optimum = -published.problem.readings.log_likelihood(published.expected)
    return optimum, timing | {"costs": [end.cost for end in ends]}
