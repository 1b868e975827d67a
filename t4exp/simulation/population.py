"""Many members, in chunks that bound the memory and spread over threads."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.settings import Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import counting_runs, run_loop
from t4exp.simulation.metrics import measure
from t4exp.simulation.suspects import Suspects, most_suspect, suspects_in
from t4exp.simulation.trace import Traces

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Figures need some members' whole traces. These bound the memory that they take.
_MOST_KEPT_MEMBERS = 2000
_FEWEST_KEPT_MEMBERS = 100
_KEPT_SAMPLES = 100_000  # of all those members together
_KEPT_POINTS = 1000  # of each trajectory

_CHUNK_POINTS = 2_500_000  # of a chunk's trajectories, and of its states
_CHUNK_ROLLOUTS = 10_000  # a chunk's predictions for one window of _USUAL_WINDOW_MIN
_USUAL_WINDOW_MIN = 120
_POINTS_IN_FLIGHT = 10_000_000  # in all threads together
_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")


@dataclass(frozen=True)
class Population:
    """The runs of many members."""

    members: Indices
    metrics: Columns  # each (members,)
    kept: Traces  # of the first members; a population's trajectories are thinned
    suspects: Suspects
    solving_ns: int  # the solver's effort on the true cultures


class Batch(NamedTuple):
    """Members to run together, on their drawn cultures unless others are given."""

    experiment: Experiment
    members: Indices
    cultures: Cultures | None = None


def run_population(experiment: Experiment, members: Indices) -> Population:
    """Run these members."""
    kept_members = _KEPT_SAMPLES // len(experiment.sample_times_s)
    kept_members //= len(experiment.plant.outputs)
    kept_members = min(_MOST_KEPT_MEMBERS, max(_FEWEST_KEPT_MEMBERS, kept_members))
    stride = 1
    if len(members) > 1:
        stride = math.ceil(len(experiment.trajectory_times_s) / _KEPT_POINTS)

    def run_chunk(part: slice) -> Population:
        own = members[part]
        trace = run_loop(experiment, own)
        kept = trace.thinned(max(0, kept_members - part.start), stride)
        suspects = suspects_in(trace, own)
        return Population(own, measure(experiment, trace), kept, suspects, trace.solving_ns)

    metrics = []
    traces = []
    suspects: list[Suspects] = []
    solving_ns = 0
    with counting_runs(len(members)):
        for chunk in in_threads(run_chunk, chunks(experiment, len(members)), experiment.threads):
            metrics.append(chunk.metrics)
            if len(chunk.kept.output):
                traces.append(chunk.kept)
            suspects = [most_suspect(*suspects, chunk.suspects)]
            solving_ns += chunk.solving_ns
    return Population(members, join(metrics), Traces.joined(traces), suspects[0], solving_ns)


def measure_variants(
    experiment: Experiment, count: int, batch_of: Callable[[slice], Batch]
) -> Columns:
    """Return the metrics of `count` runs. `batch_of` says what to run for a part of them."""

    def run_chunk(part: slice) -> Columns:
        batch = batch_of(part)
        return measure(experiment, run_loop(batch.experiment, batch.members, batch.cultures))

    with counting_runs(count):
        return join(list(in_threads(run_chunk, chunks(experiment, count), experiment.threads)))


def chunks(experiment: Experiment, count: int) -> list[slice]:
    """Return even parts of `count` members. Results do not depend on how they are cut."""
    points = min(_CHUNK_POINTS, _POINTS_IN_FLIGHT // experiment.threads)
    state_points = len(experiment.sample_times_s) * len(experiment.plant.signed_states)
    outputs = len(experiment.plant.outputs)
    most_by_points = points // max(outputs * len(experiment.trajectory_times_s), state_points)
    rollouts = getattr(experiment.controller, "rollouts_per_member", 1)
    if experiment.constraints.bounds:
        rollouts = getattr(experiment.controller, "rollouts_within_bounds", rollouts)
    rollouts *= max(1.0, experiment.actuator.window_min / _USUAL_WINDOW_MIN)
    rollouts *= max(outputs, len(experiment.plant.inputs))
    most_by_rollouts = _CHUNK_ROLLOUTS // rollouts
    most_members = max(1, min(most_by_points, most_by_rollouts))
    parts = math.ceil(count / most_members)
    edges = np.linspace(0, count, parts + 1).round().astype(int)
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def in_threads(
    work: Callable[[Item], Answer], items: Sequence[Item], threads: int
) -> Iterator[Answer]:
    """Yield the work's results in order. An error or Ctrl-C drops the work that has not begun."""
    if threads == 1 or len(items) == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def available_threads() -> int:
    """Return the cores that this process may use, within what a launcher or Slurm has granted."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    for name in _THREAD_LIMITS:
        granted = os.environ.get(name, "")
        if granted.isdigit():
            cores = min(cores, int(granted))
    return max(1, cores)


def join(parts: Sequence[Columns]) -> Columns:
    """Return one table with the rows of several that have the same columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def as_columns(rows: Sequence[Mapping[str, object]]) -> Columns:
    """Return a table from rows that have the same keys."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
