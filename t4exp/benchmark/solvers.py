"""Our solvers beside libRoadRunner and SciPy's LSODA, at equal error on one thread.

Each gets its loosest tolerances that keep the output within the allowed error. Contenders take
turns, and the best time counts.
"""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import TypeVar

import numpy as np

from t4exp.benchmark.windows import FileWindows, Peer, ThyroidWindows, Windows
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.errors import T4expError
from t4exp.output.outcome import Block, Table
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import run_population

Key = TypeVar("Key")

# Each from the loosest to the tightest. A peer's are pairs of a relative and an absolute one.
_PEER_TOLERANCES = list(product(10 ** -np.arange(2, 7.5, 0.5), 10.0 ** -np.arange(2, 10)))
_OUR_TOLERANCES = [
    digit * 10.0**-power for power in range(2, 8) for digit in (10, 8, 6, 5, 4, 3, 2)
]
_DIVIDING = """
size' = growth*u*size
waste' = size
size = 1; waste = 0; u = 0; growth = 0.5
at (size > 2): size = size/2
at (time > 4.01): waste = 0
"""


def thyroid(rounds: int, members: int) -> list[Block]:
    """Return the race on the thyroid, and the times of RAPID on one thread and on two."""
    experiment = build_experiment(compose(["controller=rapid", "threads=1"]))
    table = _race("The thyroid", ThyroidWindows(experiment), rounds)
    runs = {
        "single": partial(_run, experiment, 1),
        "serial": partial(_run, experiment, members),
        "parallel": partial(_run, replace(experiment, threads=2), members),
    }
    times_s = _best_times(runs, rounds)
    serial = runs["serial"]()
    parallel = runs["parallel"]()
    same = all(np.array_equal(serial[name], parallel[name], equal_nan=True) for name in serial)
    return [
        table,
        f"One RAPID run takes {times_s['single']:.3f} s."
        f" {members:,} take {times_s['serial']:.2f} s on one thread"
        f" and {times_s['parallel']:.2f} s on two,"
        f" with {'identical' if same else 'DIFFERENT'} results.",
    ]


def own_plant(overrides: Sequence[str], rounds: int) -> list[Block]:
    """Return the race on the plant that these overrides name."""
    return [_race("Your plant", FileWindows(overrides), rounds)]


def with_events(rounds: int) -> list[Block]:
    """Return the race on cells that divide, and whose medium is changed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dividing.ant")
        path.write_text(_DIVIDING)
        keys = [f"plant={path}", "plant.input=u", "plant.output=waste", "plant.time_unit=h"]
        windows = FileWindows([*keys, "actuator=hold", "actuator.amplitude_max=1"])
        return [_race("A plant with events", windows, rounds)]


def _race(title: str, windows: Windows, rounds: int) -> Table:
    solvers = _contenders(windows)
    times_s = _best_times(solvers, rounds)
    outputs = {name: solve() for name, solve in solvers.items()}
    window_s = {name: times_s[name] / len(outputs[name]) for name in solvers}
    peer_s = next(iter(window_s.values()))
    rows = [
        (name, 1e6 * window_s[name], peer_s / window_s[name], windows.error(outputs[name]))
        for name in solvers
    ]
    return Table(
        f"{title}: one window, within an error of {windows.allowed_error:.2g}",
        ["Solver", "µs", "Speed over libRoadRunner", "Largest error"],
        rows,
    )


def _contenders(windows: Windows) -> dict[str, Callable[[], Array]]:
    solvers: dict[str, Callable[[], Array]] = {}
    for name, peer in windows.peers().items():
        rtol, atol = _quickest_tolerances(windows, peer)
        solvers[f"{name}, rtol {rtol:.1g}, atol {atol:.1g}"] = partial(peer, rtol, atol)
    for name, model in windows.models.items():
        solvers[f"{name}, as shipped"] = partial(windows.ours, model)
        for tolerance in _OUR_TOLERANCES:
            solve = partial(windows.ours, model.precise(tolerance))
            if windows.error(solve()) <= windows.allowed_error:
                solvers[f"{name}, tolerance {tolerance:g}"] = solve
                break
    return solvers


def _quickest_tolerances(windows: Windows, peer: Peer) -> tuple[float, float]:
    """For each relative tolerance the loosest absolute one that passes; then the quickest pair."""
    passing: dict[float, float] = {}
    for rtol, atol in _PEER_TOLERANCES:
        with suppress(RuntimeError):  # At the loosest tolerances a peer may fail outright.
            if rtol not in passing and windows.error(peer(rtol, atol)) <= windows.allowed_error:
                passing[rtol] = atol
    if not passing:
        raise T4expError("the peer agrees with our solver at none of its tolerances")
    times_s = _best_times({pair: partial(peer, *pair) for pair in passing.items()}, rounds=3)
    return min(times_s, key=lambda pair: times_s[pair])


def _best_times(contenders: Mapping[Key, Callable[[], object]], rounds: int) -> dict[Key, float]:
    """In seconds."""
    best_s = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            start_s = time.perf_counter()
            run()
            best_s[name] = min(best_s[name], time.perf_counter() - start_s)
    return best_s


def _run(experiment: Experiment, members: int) -> Columns:
    return run_population(experiment, np.arange(members)).metrics
