"""Our solvers beside libRoadRunner and SciPy's LSODA, at equal error on one thread.

Each gets its loosest tolerances that keep the output within the allowed error. Contenders take
turns, and the best time counts.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from t4exp.benchmark.windows import FileWindows, Peer, ThyroidWindows, Windows
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.errors import T4expError
from t4exp.output.outcome import Block, Table
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import run_population

_PEER_TOLERANCES = list(product(10 ** -np.arange(2, 7.5, 0.5), 10.0 ** -np.arange(2, 10)))
_OUR_TOLERANCES = [
    digit * 10.0**-power for power in range(2, 8) for digit in (10, 8, 6, 5, 4, 3, 2)
]


def thyroid(rounds: int, members: int) -> list[Block]:
    experiment = build_experiment(compose(["controller=rapid", "threads=1"]))
    table = _race("The thyroid", ThyroidWindows(experiment), rounds)
    one, two = (partial(_run, replace(experiment, threads=n), members) for n in (1, 2))
    seconds = _best_times({0: partial(_run, experiment, 1), 1: one, 2: two}, rounds)
    serial, parallel = one(), two()
    same = all(np.array_equal(serial[name], parallel[name], equal_nan=True) for name in serial)
    return [
        table,
        f"One RAPID run takes {seconds[0]:.3f} s. {members:,} take {seconds[1]:.2f} s on one thread"
        f" and {seconds[2]:.2f} s on two, with {'identical' if same else 'DIFFERENT'} results.",
    ]


def own_plant(overrides: Sequence[str], rounds: int) -> list[Block]:
    return [_race("Your plant", FileWindows(overrides), rounds)]


def _race(title: str, windows: Windows, rounds: int) -> Table:
    solvers: dict[str, Callable[[], Array]] = {}
    for name, peer in windows.peers().items():
        rtol, atol = _loosest(windows, peer)
        solvers[f"{name}, rtol {rtol:.1g}, atol {atol:.1g}"] = partial(peer, rtol, atol)
    for name, model in windows.models.items():
        solvers[f"{name}, as shipped"] = partial(windows.ours, model)
        for tolerance in _OUR_TOLERANCES:
            if windows.error(windows.ours(model.precise(tolerance))) <= windows.allowed_error:
                solvers[f"{name}, tolerance {tolerance:g}"] = partial(
                    windows.ours, model.precise(tolerance)
                )
                break
    seconds = _best_times(solvers, rounds)
    answers = {name: solve() for name, solve in solvers.items()}
    each_s = {name: seconds[name] / len(output) for name, output in answers.items()}
    peer_s = next(iter(each_s.values()))
    return Table(
        f"{title}: one window, within an error of {windows.allowed_error:.2g}",
        ["Solver", "µs", "Speed over libRoadRunner", "Largest error"],
        [[name, 1e6 * s, peer_s / s, windows.error(answers[name])] for name, s in each_s.items()],
    )


def _loosest(windows: Windows, peer: Peer) -> tuple[float, float]:
    """For each relative tolerance the loosest absolute one that passes; then the quickest."""
    passing: dict[float, float] = {}
    for rtol, atol in _PEER_TOLERANCES:
        with suppress(RuntimeError):  # At the loosest tolerances a peer may fail outright.
            if rtol not in passing and windows.error(peer(rtol, atol)) <= windows.allowed_error:
                passing[rtol] = atol
    if not passing:
        raise T4expError("the peer agrees with our solver at none of its tolerances")
    seconds = _best_times({pair: partial(peer, *pair) for pair in passing.items()}, 3)
    return min(seconds, key=lambda pair: seconds[pair])


def _best_times(contenders: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def _run(experiment: Experiment, members: int) -> Columns:
    return run_population(experiment, np.arange(members)).metrics
