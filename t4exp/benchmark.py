"""python -m t4exp.benchmark: the fast solver beside libRoadRunner and SciPy's LSODA.

All three solve the same windows with the same averaged drive, and give T4 every minute. Each peer
gets its loosest tolerances that keep T4 within 0.005. Contenders take turns; the best time counts.
"""

import argparse
import os
import platform
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.errors import T4expError, import_extra
from t4exp.output.outcome import Table
from t4exp.output.terminal import render
from t4exp.plants.culture import nominal_cultures
from t4exp.plants.reference import flat_derivative
from t4exp.plants.solvers import Rollouts
from t4exp.plants.thyroid.fast import FastSolver, precise
from t4exp.plants.thyroid.model import PROMOTER, T4
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import in_threads, run_population
from t4exp.studies.thyroid.export import plant_sbml

ALLOWED_ERROR = 0.005
_BATCH = 4000
_PEER_WINDOWS = 100
_TOLERANCES = list(product(10 ** -np.arange(2, 7.5, 0.5), 10.0 ** -np.arange(2, 10)))
_OUR_TOLERANCES = (0.01, 0.008, 0.006, 0.005, 0.004, 0.003, 0.002, 0.001)
Peer = Callable[[float, float], Array]


class Windows:
    """Windows like those of a run: mid-experiment states, and amplitudes from 0.005 to 0.035."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.cultures = experiment, nominal_cultures(experiment.plant, _BATCH)
        window_s = experiment.actuator.window_s
        *history, self.amplitude = np.random.default_rng(0).uniform(0.005, 0.035, (6, _BATCH))
        self.state, _ = experiment.model.follow(
            self.cultures,
            experiment.plant.initial_state(self.cultures),
            window_s * np.arange(5),
            np.transpose(history),
            np.array([5 * window_s]),
        )
        self.times_s = np.arange(60, window_s + 1, 60)
        self.exact = self.ours(tolerance=1e-7)

        # The peers' averaged drive: it begins half a gap early, which goes into the promoter.
        train, lead_s = experiment.actuator.train, experiment.actuator.gap_s / 2
        drive = experiment.model.drive(self.cultures, self.amplitude, np.arange(_BATCH))
        self.drive = drive * train.burst_s / train.cycle_s
        self.led_state = self.state.copy()
        self.led_state[:, PROMOTER] += lead_s * self.drive
        off_s = train.bursts * train.cycle_s - lead_s
        self.on_s = np.array([0, *self.times_s[self.times_s < off_s], off_s])
        self.rest_s = np.array([off_s, *self.times_s[self.times_s > off_s]])

    def solvers(self) -> dict[str, Callable[[], Array]]:
        """libRoadRunner first. The last is our solver under the rule that the peers get."""
        solvers: dict[str, Callable[[], Array]] = {}
        for name, peer in (("libRoadRunner", self.roadrunner()), ("LSODA", self.lsoda)):
            rtol, atol = self.loosest(peer)
            solvers[f"{name}, rtol {rtol:.1g}, atol {atol:.1g}"] = partial(peer, rtol, atol)
        loose = next(t for t in _OUR_TOLERANCES if self.error(self.ours(t)) <= ALLOWED_ERROR)
        solvers["fast, as shipped"] = self.ours
        solvers[f"fast, tolerance {loose:g}"] = partial(self.ours, loose)
        return solvers

    def ours(self, tolerance: float | None = None) -> Array:
        experiment = self.experiment
        model = precise(experiment.actuator, tolerance) if tolerance else experiment.model
        return model.advance(self.cultures, self.state, self.amplitude, 0.0, self.times_s)[1]

    def roadrunner(self) -> Peer:
        module = import_extra("roadrunner", "benchmark")
        runner = module.RoadRunner(
            plant_sbml(self.experiment.plant, self.experiment.actuator, np.array([]))
        )
        runner.timeCourseSelections = ["T4_ext"]
        on_s, rest_s = self.on_s.tolist(), self.rest_s.tolist()

        def solve(rtol: float, atol: float) -> Array:
            runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
            rows = []
            for state, amplitude in zip(
                self.led_state[:_PEER_WINDOWS], self.amplitude, strict=False
            ):
                runner.model.setFloatingSpeciesAmounts(state)
                runner.model["amplitude"], runner.model["on"] = amplitude, 1.0
                first = np.array(runner.simulate(times=on_s))
                runner.model["on"] = 0.0
                rows.append(np.append(first[1:-1], runner.simulate(times=rest_s)[1:]))
            return np.array(rows)

        return solve

    def lsoda(self, rtol: float, atol: float) -> Array:
        from scipy.integrate import odeint

        values, slope, rows = np.array(self.cultures[0].item()), np.empty(self.state.shape[1]), []
        for state, drive in zip(self.led_state[:_PEER_WINDOWS], self.drive, strict=False):
            first = odeint(
                flat_derivative, state, self.on_s, (values, drive, slope), rtol=rtol, atol=atol
            )
            rest = odeint(
                flat_derivative, first[-1], self.rest_s, (values, 0.0, slope), rtol=rtol, atol=atol
            )
            rows.append(np.append(first[1:-1, T4], rest[1:, T4]))
        return np.array(rows)

    def error(self, t4: Array) -> float:
        return float(np.abs(t4 - self.exact[: len(t4)]).max())

    def loosest(self, peer: Peer) -> tuple[float, float]:
        """For each relative tolerance the loosest absolute one that passes; then the quickest."""
        passing: dict[float, float] = {}
        for rtol, atol in _TOLERANCES:
            with suppress(RuntimeError):  # At the loosest tolerances a peer may fail outright.
                if rtol not in passing and self.error(peer(rtol, atol)) <= ALLOWED_ERROR:
                    passing[rtol] = atol
        seconds = _best_times({pair: partial(peer, *pair) for pair in passing.items()}, 3)
        return min(seconds, key=lambda pair: seconds[pair])


def _best_times(contenders: dict[Any, Callable[[], object]], rounds: int) -> dict[Any, float]:
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def _rollouts_made(experiment: Experiment, members: int) -> int:
    counts = []

    class Counting(FastSolver):
        def solve(self, rollouts: Rollouts) -> tuple[Array, Array]:
            counts.append(len(rollouts.rows))
            return super().solve(rollouts)

    solver = Counting(**dict(experiment.solver))
    run_population(replace(experiment, solver=solver, predictor=solver), np.arange(members))
    return sum(counts)


def benchmark(rounds: int, members: int) -> list[str | Table]:
    experiment = build_experiment(compose(["controller=rapid", "threads=1"]))
    windows = Windows(experiment)
    solvers = windows.solvers()
    one, two = (partial(_run, replace(experiment, threads=n), members) for n in (1, 2))
    contenders: dict[str, Callable[[], Any]] = solvers | {
        "batches on 1": lambda: list(in_threads(lambda _: windows.ours(), range(32), 1)),
        "batches on 2": lambda: list(in_threads(lambda _: windows.ours(), range(32), 2)),
        "run": partial(_run, experiment, 1),
        "runs on 1": one,
        "runs on 2": two,
    }
    seconds = _best_times(contenders, rounds)

    answers = {name: solve() for name, solve in solvers.items()}
    each_s = {name: seconds[name] / len(t4) for name, t4 in answers.items()}
    peer_s = next(iter(each_s.values()))
    rows = [[n, 1e6 * s, peer_s / s, windows.error(answers[n])] for n, s in each_s.items()]
    header = ["Solver", "µs", "Speed over libRoadRunner", "Largest error"]

    single_s = peer_s * _rollouts_made(experiment, 1)
    hundredth_s = peer_s * _rollouts_made(experiment, members) / 100
    many = f"{members:,} runs / libRoadRunner's rollouts for {members / 100:g}"
    ratios = [
        ["One RAPID run / libRoadRunner's rollouts for it", seconds["run"] / single_s, "< 0.5"],
        [f"{many}, one thread", seconds["runs on 1"] / hundredth_s, "≤ 1"],
        [f"{many}, two threads", seconds["runs on 2"] / hundredth_s, "≤ 1"],
    ]
    for work in ("batches", "runs"):
        gain = seconds[f"{work} on 1"] / seconds[f"{work} on 2"]
        ratios.append([f"Speed of two threads / one, {work}", gain, "≥ 1.6"])
    serial, parallel = one(), two()
    same = all(np.array_equal(serial[name], parallel[name], equal_nan=True) for name in serial)
    return [
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}",
        Table("One window, on one thread", header, rows),
        Table("Ratios", ["", "Measured", "Aim"], ratios),
        f"One run takes {seconds['run']:.3f} s. {members:,} take {seconds['runs on 1']:.2f} s on"
        f" one thread and {seconds['runs on 2']:.2f} s on two, with"
        f" {'identical' if same else 'DIFFERENT'} results.",
    ]


def _run(experiment: Experiment, members: int) -> Columns:
    return run_population(experiment, np.arange(members)).metrics


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m t4exp.benchmark", description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--members", type=int, default=1000)
    try:
        print(render(benchmark(**vars(parser.parse_args()))))
    except T4expError as error:
        sys.exit(f"Error: {error}")
