"""Measure, decide, stimulate. A single run is a population of one."""

from typing import NamedTuple

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import Trace
from t4exp.world.randomness import Randomness, Stream
from t4exp.world.sensor import DRAWS_PER_READING
from t4exp.world.simulator import ROUNDING_S
from t4exp.world.steady import starting_state


class Reading(NamedTuple):
    value: Array  # the mean of the replicates; NaN where there is none
    replicates: int


def run_loop(experiment: Experiment, members: Indices, cultures: Cultures | None = None) -> Trace:
    """Run these members to the horizon, on their drawn cultures unless others are given."""
    bench, driver = Bench(experiment, members, cultures), experiment.driver(members)
    rows = []
    for time_s in experiment.sample_times_s:
        taken, known = bench.read()
        sample = driver.sample(time_s / 3600, *known, bench.state, reading_age_h=bench.result_age_h)
        rows.append(
            {"output_true": bench.level} | driver.step(sample) | {"output_raw": taken.value}
        )
        bench.stimulate(rows[-1]["amplitude"])
    return Trace(
        sample_times_h=experiment.sample_times_s / 3600,
        samples={name: np.column_stack([row[name] for row in rows]) for name in rows[0]},
        times_h=bench.times_s / 3600,
        output=bench.output,
    )


def replay_states(experiment: Experiment, member: int, amplitudes: Array) -> Columns:
    """Every state of one member by name, at the trajectory's times, under these amplitudes."""
    bench = Bench(experiment, np.array([member]))
    states, levels = [bench.state[0]], [0.0]
    for amplitude in amplitudes[:, None]:
        if bench.finished:
            break
        state, now_s, jitter_s = bench.state, bench.time_s, bench.jitter_s()
        level = experiment.actuator.field(amplitude, bench.cultures["gain_error"])[0]
        for time_s in bench.times_s[bench.stimulate(amplitude)]:
            ahead_s = np.array([time_s - now_s])
            state, _ = experiment.truth.advance(
                bench.cultures, state, amplitude, now_s, ahead_s, jitter_s
            )
            states.append(state[0])
            levels.append(level / experiment.plant.input_scale)
            now_s = time_s
    named = experiment.plant.named_states(
        bench.cultures, np.array(states), bench.times_s, np.array(levels)
    )
    return {"time_h": bench.times_s / 3600} | {
        k + "_" * (k == "time_h"): v for k, v in named.items()
    }


class Bench:
    """The true side of the loop: the cultures, their stimulators and their sensors."""

    def __init__(
        self, experiment: Experiment, members: Indices, cultures: Cultures | None = None
    ) -> None:
        self._simulator = experiment.truth
        self.cultures = experiment.cultures(members) if cultures is None else cultures
        self.state = starting_state(experiment.model, self.cultures)
        self.level = self._simulator.output(self.cultures, self.state)
        self.window = 0
        self.times_s = experiment.trajectory_times_s
        self.output = np.empty((len(members), len(self.times_s)))
        self.output[:, 0] = self.level
        self._sensor = experiment.uncertainty.sensor
        self._random = Randomness(experiment.seed, members)
        self._assays = np.append(experiment.assays, 1)  # A last, short window ends with a reading.
        delay = experiment.protocol.delay_windows(experiment.window_h)
        self.result_age_h = delay * experiment.window_h
        self._nothing = Reading(np.full(len(members), np.nan), 1)
        self._in_assay = [self._nothing] * delay

    @property
    def time_s(self) -> float:
        return self.window * self._simulator.actuator.window_s

    @property
    def finished(self) -> bool:
        return bool(self.time_s >= self.times_s[-1] - ROUNDING_S)

    def read(self) -> tuple[Reading, Reading]:
        """Once a window: the reading that is taken now, and the one whose result is now known."""
        count, taken = int(self._assays[self.window]), self._nothing
        if count:
            streams = [Stream.SENSOR, *range(Stream.REPLICATES, Stream.REPLICATES + count - 1)]
            values = np.array([self._measure(stream) for stream in streams])
            with np.errstate(invalid="ignore"):
                taken = Reading(np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0), count)
        self._in_assay.append(taken)
        return taken, self._in_assay.pop(0)

    def jitter_s(self) -> Array:
        draws = self._random.uniform(Stream.JITTER, self.window, 1)
        return np.asarray(self.cultures["jitter_bound_s"] * (2 * draws[:, 0] - 1))

    def stimulate(self, amplitude: Array) -> slice:
        """Apply one window, or what the horizon leaves of it. Return the output that it filled."""
        if self.finished:
            return slice(0, 0)
        start_s, jitter_s = self.time_s, self.jitter_s()
        self.window += 1
        stop_s = min(self.time_s, self.times_s[-1])
        part = slice(*np.searchsorted(self.times_s, np.add([start_s, stop_s], ROUNDING_S)))
        times_s = np.append(np.minimum(self.times_s[part], stop_s), stop_s) - start_s
        self.state, output = self._simulator.advance(
            self.cultures, self.state, amplitude, start_s, times_s, jitter_s
        )
        self.output[:, part], self.level = output[:, :-1], output[:, -1].copy()
        return part

    def _measure(self, stream: int) -> Array:
        draws = self._random.uniform(stream, self.window, DRAWS_PER_READING)
        bias = self.cultures["sensor_bias"]
        return self._sensor.read(self.level, bias, self.time_s / 3600, draws)
