"""How well and how fast untuned MPC decides, beside do-mpc, on one thread."""

import json
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.benchmark.peers import run_peer
from t4exp.benchmark.problems import PROBLEMS, Problem
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.control.base import Sample
from t4exp.control.mpc import Mpc
from t4exp.output.outcome import Table
from t4exp.settings import Array
from t4exp.simulation.population import run_population

_SECONDS: list[float] = []  # of each decision; controllers are copied, so none can keep them
_WORLDS = {"no uncertainty": ("none", 1), "full, 200 members": ("full", 200)}
_PEER = "do-mpc, no uncertainty"


class Timing(NamedTuple):
    """The time of one member's decision, and the run's score."""

    decision_s: float
    score: float


class _TimedMpc(Mpc):
    def step(self, sample: Sample) -> Array:
        began = time.perf_counter()
        amplitudes = super().step(sample)
        _SECONDS.append(time.perf_counter() - began)
        return amplitudes


def mpc_speed(rounds: int, peer_python: str | None) -> Table:
    """Time a decision on each problem. do-mpc is told the state, and t4exp must estimate it."""
    rows = []
    for name, problem in PROBLEMS.items():
        # The two take turns, so that a slow spell of the machine does not fall on one alone.
        turns = [_one_turn(problem, peer_python) for _ in range(rounds)]
        timings = {label: min(turn[label] for turn in turns) for label in turns[0]}
        peer_s = timings[_PEER].decision_s if peer_python else math.nan
        for label, (decision_s, score) in timings.items():
            rows.append((name, label, score, 1e3 * decision_s, peer_s / decision_s))
    header = ["Problem", "MPC", "Score", "For each member (ms)", "Times faster than do-mpc"]
    return Table("A decision", header, rows)


def _one_turn(problem: Problem, peer_python: str | None) -> dict[str, Timing]:
    timings = {f"t4exp, {label}": own_timing(problem, *world) for label, world in _WORLDS.items()}
    if peer_python:
        peer = run_peer(peer_python, "time_do_mpc.py", json.dumps(problem._asdict()))
        timings[_PEER] = Timing(peer["decision_s"], peer["score"])
    return timings


def own_timing(problem: Problem, world: str, members: int) -> Timing:
    """Return that of one run."""
    experiment = build_experiment(
        compose([*problem.overrides, f"uncertainty={world}", "threads=1"])
    )
    timed = _TimedMpc.model_construct(**vars(experiment.controller))
    experiment = replace(experiment, controller=timed)
    run_population(experiment, np.arange(1))  # to compile
    _SECONDS.clear()
    population = run_population(experiment, np.arange(members))
    score = population.metrics["true_iae"].mean()
    if len(experiment.plant.outputs) == 1:  # Its IAE is not over any scale.
        score /= sum(problem.targets.values())
    return Timing(sum(_SECONDS) / members / len(experiment.sample_times_s), score)
