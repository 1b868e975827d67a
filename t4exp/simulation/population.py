"""Many members, in chunks that bound the memory and spread over threads."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import run_loop
from t4exp.simulation.metrics import Trace, run_metrics

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Progress = Callable[[int], object]

KEPT_MEMBERS = 2000
_KEPT_POINTS = 1000
_CHUNK_POINTS = 2_500_000  # trajectory points in a chunk
_CHUNK_ROLLOUTS = 10_000  # a chunk's predictions for one window
_POINTS_IN_FLIGHT = 10_000_000  # in all threads together


@dataclass(frozen=True)
class Population:
    members: Indices
    metrics: Columns
    kept: Trace  # the first KEPT_MEMBERS, with the trajectories of a population thinned


def run_population(
    experiment: Experiment, members: Indices, progress: Progress | None = None
) -> Population:
    points = len(experiment.trajectory_times_s)
    every = 1 if len(members) == 1 else math.ceil(points / _KEPT_POINTS)
    kept_members = min(KEPT_MEMBERS, max(100, 100_000 // len(experiment.sample_times_s)))

    def run_chunk(part: slice) -> tuple[Columns, Trace]:
        trace = run_loop(experiment, members[part])
        return measure(experiment, trace), _thin(trace, max(0, kept_members - part.start), every)

    metrics, traces = [], []
    parts = chunks(experiment, len(members))
    results = in_threads(run_chunk, parts, experiment.threads)
    for part, (measured, trace) in zip(parts, results, strict=True):
        metrics.append(measured)
        if len(trace.output):
            traces.append(trace)
        if progress:
            progress(part.stop - part.start)
    samples, outputs = join([trace.samples for trace in traces]), [trace.output for trace in traces]
    kept = Trace(traces[0].sample_times_h, samples, traces[0].times_h, np.vstack(outputs))
    return Population(members, join(metrics), kept)


def measure_variants(
    experiment: Experiment,
    count: int,
    variant: Callable[[slice], tuple[Experiment, Indices, Cultures | None]],
) -> Columns:
    """The metrics of `count` runs. `variant` gives the arguments of run_loop for a part of them."""

    def run_chunk(part: slice) -> Columns:
        return measure(experiment, run_loop(*variant(part)))

    return join(list(in_threads(run_chunk, chunks(experiment, count), experiment.threads)))


def measure(experiment: Experiment, trace: Trace) -> Columns:
    steps_h = experiment.uncertainty.course().steps_h
    return run_metrics(trace, experiment.schedule, experiment.actuator, experiment.metrics, steps_h)


def chunks(experiment: Experiment, count: int) -> list[slice]:
    """Even parts of `count` members. Results do not depend on how they are cut."""
    points = min(_CHUNK_POINTS, _POINTS_IN_FLIGHT // experiment.threads)
    rollouts = getattr(experiment.controller, "rollouts_per_member", 1)
    rollouts *= max(1.0, experiment.actuator.window_min / 120)
    largest = min(points // len(experiment.trajectory_times_s), _CHUNK_ROLLOUTS // rollouts)
    parts = math.ceil(count / max(1, largest))
    edges = np.linspace(0, count, parts + 1).round().astype(int)
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def in_threads(
    work: Callable[[Item], Answer], items: Sequence[Item], threads: int
) -> Iterator[Answer]:
    """Results in order. An error or Ctrl-C drops the work that has not begun."""
    if threads == 1 or len(items) == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def available_threads() -> int:
    """The cores that this process may use, within what a launcher or Slurm has granted it."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    names = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
    granted = [int(value) for name in names if (value := os.environ.get(name, "")).isdigit()]
    return max(1, min([cores, *granted]))


def join(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _thin(trace: Trace, members: int, every: int) -> Trace:
    def copy(values: Array, step: int = 1) -> Array:
        return values[:members, ::step].copy()  # a view would keep the whole chunk alive

    samples = {name: copy(values) for name, values in trace.samples.items()}
    return Trace(trace.sample_times_h, samples, trace.times_h[::every], copy(trace.output, every))
