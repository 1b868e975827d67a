"""Measure, decide, stimulate. A single run is a population of one."""

import numpy as np

from t4exp.analysis.metrics import Trace
from t4exp.experiment import Experiment
from t4exp.model.culture import Cultures
from t4exp.model.plant import T4
from t4exp.model.randomness import Randomness, Stream
from t4exp.model.sensor import DRAWS_PER_READING
from t4exp.settings import Array, Indices
from t4exp.solvers.simulator import ROUNDING_S, Simulator


def run_loop(experiment: Experiment, members: Indices, cultures: Cultures | None = None) -> Trace:
    """Run these members to the horizon, on their drawn cultures unless others are given."""
    bench, driver = Bench(experiment, members, cultures), experiment.driver(members)
    rows = []
    for time_s in experiment.sample_times_s:
        row = driver.step(time_s / 3600, bench.read(), true_state=bench.state)
        rows.append({"t4_true": bench.state[:, T4]} | row)
        bench.stimulate(row["amplitude"])
    return Trace(
        sample_times_h=experiment.sample_times_s / 3600,
        samples={name: np.column_stack([row[name] for row in rows]) for name in rows[0]},
        times_h=bench.times_s / 3600,
        t4_true=bench.t4,
    )


class Bench:
    """The true side of the loop: the cultures, their stimulators and their sensors."""

    def __init__(
        self, experiment: Experiment, members: Indices, cultures: Cultures | None = None
    ) -> None:
        self.cultures = experiment.cultures(members) if cultures is None else cultures
        self.state = experiment.plant.initial_state(self.cultures)
        self.window = 0
        self.times_s = experiment.trajectory_times_s
        self.t4 = np.empty((len(members), len(self.times_s)))
        self.t4[:, 0] = self.state[:, T4]
        self._simulator = Simulator(experiment.actuator, experiment.solver)
        self._sensor = experiment.uncertainty.sensor
        self._random = Randomness(experiment.seed, members)

    @property
    def time_s(self) -> float:
        return self.window * self._simulator.actuator.window_s

    @property
    def finished(self) -> bool:
        return bool(self.time_s >= self.times_s[-1] - ROUNDING_S)

    def read(self) -> Array:
        draws = self._random.uniform(Stream.SENSOR, self.window, DRAWS_PER_READING)
        bias = self.cultures["sensor_bias"]
        return self._sensor.read(self.state[:, T4], bias, self.time_s / 3600, draws)

    def stimulate(self, amplitude: Array) -> slice:
        """Apply one window, or what the horizon leaves of it. Return the part of t4 it filled."""
        if self.finished:
            return slice(0, 0)
        start_s, draws = self.time_s, self._random.uniform(Stream.JITTER, self.window, 1)
        jitter_s = self.cultures["jitter_bound_s"] * (2 * draws[:, 0] - 1)
        self.window += 1
        stop_s = min(self.time_s, self.times_s[-1])
        part = slice(*np.searchsorted(self.times_s, np.add([start_s, stop_s], ROUNDING_S)))
        times_s = np.append(np.minimum(self.times_s[part], stop_s), stop_s) - start_s
        self.state, t4 = self._simulator.advance(
            self.cultures, self.state, amplitude, start_s, times_s, jitter_s
        )
        self.t4[:, part] = t4[:, :-1]
        return part
