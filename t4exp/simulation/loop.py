"""Measure, decide, stimulate. A single run is a population of one."""

from collections import deque
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.plants.effort import spent_ns
from t4exp.progress import Stage, each, stage
from t4exp.settings import Array, Columns, Indices, Pair
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.trace import Traces
from t4exp.units import ROUNDING_S, SECONDS_PER_HOUR
from t4exp.world.dose import Delivery
from t4exp.world.randomness import Randomness, Stream
from t4exp.world.sensor import DRAWS_PER_READING
from t4exp.world.steady import starting_state


class Reading(NamedTuple):
    """What the sensor gave at one sample."""

    value: Array  # the mean of the replicates, (members, outputs); NaN where there is none
    replicates: int
    blank: Array | None = None  # the reading of a blank, where one was due


def run_loop(experiment: Experiment, members: Indices, cultures: Cultures | None = None) -> Traces:
    """Run these members to the horizon, on their drawn cultures unless others are given."""
    with counting_runs(len(members)) as runs:
        return _run(experiment, members, cultures, runs)


def counting_runs(total: int) -> AbstractContextManager[Stage]:
    """Return the stage of progress that all runs within it count towards."""
    return stage("run", total, is_even=True)


def _run(
    experiment: Experiment, members: Indices, cultures: Cultures | None, runs: Stage
) -> Traces:
    bench = Bench(experiment, members, cultures)
    driver = experiment.driver(members)
    times_s = experiment.sample_times_s
    rows = []
    states = []
    delays_s = []
    for time_s in times_s:
        # Measure. Where results come late, the one that is known is not the one just taken.
        taken, known = bench.read()
        sample = driver.sample(
            time_h=time_s / SECONDS_PER_HOUR,
            reading=known.value,
            replicates=known.replicates,
            true_state=bench.state,
            reading_age_h=bench.result_age_h,
            blank=known.blank,
        )

        # Decide.
        row = {"output_true": bench.level} | driver.step(sample)
        row["output_raw"] = taken.value
        if experiment.protocol.blank_every_h:
            row["blank"] = np.full_like(bench.level, np.nan) if taken.blank is None else taken.blank
        rows.append(row)

        # Stimulate.
        states.append(bench.state)
        delays_s.append(bench.delay_s())
        bench.stimulate(row["amplitude"])
        runs.update(len(members) / len(times_s))

    times_h = times_s / SECONDS_PER_HOUR
    samples = {name: np.stack([row[name] for row in rows], axis=-1) for name in rows[0]}
    actuator = experiment.actuator
    fields = actuator.field(samples["amplitude"].mT, bench.cultures["gain_error"][:, None])
    deliveries = [
        Delivery(actuator.of_pair(Pair(input=index)), times_h, own, np.column_stack(delays_s))
        for index, own in enumerate(fields.transpose(2, 0, 1))
    ]
    return Traces(
        sample_times_h=times_h,
        samples=samples,
        times_h=bench.times_s / SECONDS_PER_HOUR,
        output=bench.output,
        states=states,
        solving_ns=bench.solving_ns,
        deliveries=deliveries,
    )


def replay_states(experiment: Experiment, member: int, amplitudes: Array) -> Columns:
    """Return every state of one member by name, at the trajectory's times.

    `amplitudes` has the shape (samples, inputs).
    """
    plant = experiment.plant
    bench = Bench(experiment, np.array([member]))
    states = [bench.state[0]]
    inputs = [np.zeros(len(plant.inputs))]
    for amplitude in each("states of window", amplitudes[:, None]):
        if bench.finished:
            break
        # The bench gives only the state at the window's end, so go through it again in steps.
        state = bench.state
        start_s = bench.time_s
        now_s = start_s
        jitter_s = bench.jitter_s()
        (input_value,) = experiment.truth.plant_input(amplitude, bench.cultures["gain_error"])
        points = bench.stimulate(amplitude)
        for time_s in bench.times_s[points]:
            ahead_s = np.array([time_s - now_s])
            state, _ = experiment.truth.advance(
                bench.cultures, state, amplitude, now_s, ahead_s, jitter_s, bolus_s=start_s
            )
            states.append(state[0])
            inputs.append(input_value)
            now_s = time_s

    columns = {"time_h": bench.times_s / SECONDS_PER_HOUR}
    named = plant.named_states(bench.cultures, np.array(states), bench.times_s, np.array(inputs))
    for name, values in named.items():
        if name == "time_h":  # A model's own state must not hide the clock.
            name = "time_h_"
        columns[name] = values
    return columns


class Bench:
    """The true side of the loop: the cultures, their stimulators and their sensors.

    `state` (members, states) and `level` (members, outputs) are those of the present sample.
    `output` (members, outputs, times) is the truth at `times_s`, and is filled window by window.
    """

    def __init__(
        self,
        experiment: Experiment,
        members: Indices,
        cultures: Cultures | None = None,
        state: Array | None = None,
        keeps_output: bool = True,
    ) -> None:
        self._simulator = experiment.truth
        self._sensor = experiment.uncertainty.sensor
        self._random = Randomness(experiment.seed, members)

        self.cultures = experiment.cultures(members) if cultures is None else cultures
        self.window = 0
        self.state = starting_state(experiment.model, self.cultures) if state is None else state
        self.solving_ns = 0
        self.level = self._simulator.output(self.cultures, self.state)
        self.times_s = experiment.trajectory_times_s
        self._keeps_output = keeps_output
        self.output = np.empty((*self.level.shape, len(self.times_s) if keeps_output else 1))
        self.output[..., 0] = self.level
        if not np.isfinite(self.level).all():
            self._name_what_is_undefined()

        delay_windows = experiment.protocol.delay_windows(experiment.window_h)
        self.result_age_h = delay_windows * experiment.window_h
        self._assays = np.append(experiment.assays, 1)  # A last, short window ends with a reading.
        self._blanks = np.append(experiment.blanks, False)
        self._no_reading = Reading(np.full_like(self.level, np.nan), 1)
        self._awaiting_result = deque([self._no_reading] * delay_windows)
        self._fault = experiment.uncertainty.fault
        self._last_reading = self._no_reading.value
        self._jitter_s = np.zeros(len(self.cultures))
        self._window_of_jitter: int | None = None

    @property
    def time_s(self) -> float:
        """The time of the present sample."""
        return self.window * self._simulator.actuator.window_s

    @property
    def finished(self) -> bool:
        """Whether the horizon has been reached."""
        return bool(self.time_s >= self.times_s[-1] - ROUNDING_S)

    def read(self) -> tuple[Reading, Reading]:
        """Return the reading that is taken now, and the one whose result is now known.

        Call it once in each window.
        """
        taken = self._take_reading(int(self._assays[self.window]))
        if self._blanks[self.window]:
            taken = taken._replace(blank=self._measure(Stream.BLANK, np.zeros_like(self.level)))
        if self._fault.is_set:
            taken = self._spoiled(taken, is_due=self._assays[self.window] > 0)
        self._awaiting_result.append(taken)
        return taken, self._awaiting_result.popleft()

    def jitter_s(self) -> Array:
        """Return how much later than usual each member's bursts start in this window."""
        if self._simulator.actuator.is_timed and self._window_of_jitter != self.window:
            draws = self._random.uniform(Stream.JITTER, self.window, 1)
            self._jitter_s = self.cultures["jitter_bound_s"] * (2 * draws[:, 0] - 1)
            self._window_of_jitter = self.window
        return self._jitter_s

    def delay_s(self) -> Array:
        """Return how long after this window's start each member's bursts begin."""
        if not self._simulator.actuator.is_timed:
            return np.zeros(len(self.cultures))
        return self.cultures["delay_s"] + self.jitter_s()

    def stimulate(self, amplitude: Array) -> slice:
        """Apply one window, or what the horizon leaves of it. Return the points that it filled."""
        if self.finished:
            return slice(0, 0)
        start_s = self.time_s
        jitter_s = self.jitter_s()
        self.window += 1
        stop_s = min(self.time_s, self.times_s[-1])

        first = np.searchsorted(self.times_s, start_s + ROUNDING_S)
        end = np.searchsorted(self.times_s, stop_s + ROUNDING_S)
        points = slice(first, end)
        points_s = np.minimum(self.times_s[points], stop_s)
        ahead_s = np.append(points_s, stop_s) - start_s
        before_ns = spent_ns()
        self.state, output = self._simulator.advance(
            self.cultures, self.state, amplitude, start_s, ahead_s, jitter_s
        )
        self.solving_ns += spent_ns() - before_ns
        if self._keeps_output:
            self.output[..., points] = output[..., :-1]
        self.level = output[..., -1].copy()
        return points

    def _name_what_is_undefined(self) -> None:
        """The fast solver fails at such a start, with an error that says why."""
        no_input = np.zeros_like(self.cultures["gain_error"])
        self._simulator.precise().advance(self.cultures, self.state, no_input, 0.0, np.ones(1))

    @cached_property
    def _fault_onsets_h(self) -> Array:
        draws = self._random.of_channels(Stream.FAULT, 0, 1, self.level.shape[1])
        return self._fault.onsets_h(draws[..., 0])

    def _spoiled(self, taken: Reading, is_due: bool) -> Reading:
        since_onset_h = self.time_s / SECONDS_PER_HOUR - self._fault_onsets_h
        last = self._last_reading
        if taken.blank is not None:
            taken = taken._replace(blank=self._fault.spoiled(taken.blank, last, since_onset_h))
        if not is_due:
            return taken
        value = self._fault.spoiled(taken.value, last, since_onset_h)
        self._last_reading = np.where(np.isnan(value), last, value)
        return taken._replace(value=value)

    def _take_reading(self, replicates: int) -> Reading:
        if replicates == 0:
            return self._no_reading
        further_streams = range(Stream.REPLICATES, Stream.REPLICATES + replicates - 1)
        streams = (Stream.SENSOR, *further_streams)
        values = np.array([self._measure(stream, self.level) for stream in streams])
        not_lost = (~np.isnan(values)).sum(axis=0)
        with np.errstate(invalid="ignore"):  # The mean is NaN where every replicate is lost.
            mean = np.nansum(values, axis=0) / not_lost
        return Reading(mean, replicates)

    def _measure(self, stream: int, level: Array) -> Array:
        draws = self._random.of_channels(stream, self.window, DRAWS_PER_READING, level.shape[1])
        bias = self.cultures["sensor_bias"]
        return self._sensor.read(level, bias, self.time_s / SECONDS_PER_HOUR, draws)
