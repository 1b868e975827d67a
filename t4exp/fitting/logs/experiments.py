"""What the plant, given each culture's amplitudes, expects of the readings."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from t4exp.errors import SolverError
from t4exp.fitting.parameters import Parameter
from t4exp.fitting.readings import NORMAL, Expected, Readings
from t4exp.lab.log import LabLog
from t4exp.settings import Array, Indices
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.course import Course
from t4exp.world.settling import NoSteadyStateError
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state

# The table holds the plant's own parameters, and these.
OUTPUT_SCALE = "output_scale"
INPUT_SCALE = "input_scale"
UNITS = (OUTPUT_SCALE, INPUT_SCALE)
BIAS = "sensor_bias"
TREND = "gain_trend_per_h"
NOISE_SD = "sensor_noise_sd"
NOISE_CV = "sensor_noise_cv"

_WINDOWS_OF_A_ROLLOUT = 10  # A course of so many windows costs as much as one with no input.


class LogExperiments:
    """The Experiments of some cultures. `gain` is the parameter on which a trend acts."""

    def __init__(
        self, simulator: Simulator, logs: Mapping[str, LabLog], table: list[Parameter], gain: str
    ) -> None:
        self._simulator = simulator
        self._logs = list(logs.values())
        self._gain = gain
        places = {name: index for index, name in enumerate(logs)}
        self._columns: dict[str, Indices] = {}  # for each culture, its column among the values
        for column, parameter in enumerate(table):
            own = self._columns.setdefault(parameter.name, np.full(len(logs), column))
            if parameter.culture:
                own[places[parameter.culture]] = column

        counts = [len(log.readings) for log in self._logs]
        self._firsts = np.cumsum([0, *counts])
        self._culture_of_reading = np.repeat(np.arange(len(logs)), counts)
        batches = defaultdict(list)  # Cultures with the same times are simulated together.
        for index, log in enumerate(self._logs):
            batches[log.times_h.tobytes(), log.medium_changes_h].append(index)
        are_amounts = simulator.actuator.gives_amounts
        self._batches = [
            _Batch(self._logs, own, self._columns, are_amounts) for own in batches.values()
        ]
        windows = sum(len(batch.amplitudes) * len(batch.times_s) for batch in self._batches)
        self.rollouts = sum(len(batch.amplitudes) for batch in self._batches)
        self.work = math.ceil(windows / _WINDOWS_OF_A_ROLLOUT)

    def expected(self, values: Array) -> Expected:
        """Return (rows, readings) for values (rows, parameters); NaN where the plant fails."""
        level = np.empty((len(values), len(self._culture_of_reading)))
        for batch in self._batches:
            levels = self._levels(batch, values)
            for index, course in zip(batch.cultures, batch.course_of_culture, strict=True):
                part = slice(self._firsts[index], self._firsts[index + 1])
                level[:, part] = levels[course][:, self._logs[index].reading_at]

        def of_readings(name: str) -> Array:
            return values[:, self._columns[name][self._culture_of_reading]]

        sd = np.hypot(of_readings(NOISE_SD), of_readings(NOISE_CV) * level)
        return Expected(level + of_readings(BIAS), sd)

    def _levels(self, batch: "_Batch", values: Array) -> Array:
        """By course, row of values and time."""
        plant = self._simulator.plant
        shape = (len(batch.amplitudes), len(values), len(batch.times_s))

        def of_rollouts(name: str) -> Array:
            return values[:, self._columns[name][batch.distinct]].T.ravel()

        cultures = plant.cultures(shape[0] * shape[1])
        for name in (*plant.nominal, *UNITS):
            cultures[name] = of_rollouts(name).reshape(cultures[name].shape)
        trend_per_h = of_rollouts(TREND)
        simulator = self._simulator
        if trend_per_h.any():
            simulator = replace(self._simulator, course=Course({self._gain: trend_per_h}))
        try:
            with np.errstate(all="ignore"):
                _, output = simulator.one_loop.follow(
                    cultures,
                    starting_state(self._simulator, cultures),
                    batch.changes_s,
                    np.repeat(batch.amplitudes, len(values), axis=0),
                    batch.times_s,
                    batch.emptied_s,
                )
        except (SolverError, NoSteadyStateError):
            if len(values) == 1:
                return np.full(shape, np.nan)
            return np.hstack([self._levels(batch, half) for half in np.array_split(values, 2)])
        return output.reshape(shape)


class _Batch:
    """Cultures with the same times. Those alike in amplitudes and parameters share a course."""

    def __init__(
        self,
        logs: Sequence[LabLog],
        cultures: list[int],
        columns: Mapping[str, Indices],
        are_amounts: bool,
    ) -> None:
        first = logs[cultures[0]]
        last_read = max(logs[index].reading_at.max() for index in cultures)
        self.cultures = cultures
        self.times_s = SECONDS_PER_HOUR * first.times_h[: last_read + 1]
        self.emptied_s = {SECONDS_PER_HOUR * hour for hour in first.medium_changes_h}

        changes_s, _ = first.stimulation()
        amplitudes = np.array([logs[index].stimulation()[1] for index in cultures])
        matters = (np.diff(amplitudes, prepend=np.nan) != 0).any(axis=0)
        matters |= are_amounts & amplitudes.any(axis=0)
        matters |= np.isin(changes_s, list(self.emptied_s))
        own_columns = np.transpose([own[cultures] for own in columns.values()])
        _, places, course_of_culture = np.unique(
            np.hstack([amplitudes, own_columns]), axis=0, return_index=True, return_inverse=True
        )
        self.course_of_culture = course_of_culture.ravel()
        self.distinct = np.array(cultures)[places]
        self.changes_s = changes_s[matters]
        self.amplitudes = amplitudes[places][:, matters]


def readings_of(logs: Collection[LabLog]) -> Readings:
    """Return the readings of these cultures, one culture after the other."""
    measured = np.concatenate([log.readings for log in logs])
    return Readings(
        measured=measured,
        times=np.concatenate([log.times_h[log.reading_at] for log in logs]),
        series=np.repeat(np.arange(len(logs)), [len(log.readings) for log in logs]),
        sides=np.concatenate([log.bounds for log in logs]),
        distributions=np.full(len(measured), NORMAL),
        log_bases=np.zeros(len(measured)),
        weights=np.ones(len(measured)),
    )
