"""A log with the user's keys: all that problems are built from."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from t4exp.fitting.logs.experiments import experiments_of, readings_of
from t4exp.fitting.logs.names import BIAS, INPUT_SCALE, OUTPUT_SCALE, TREND, names_of
from t4exp.fitting.parameters import Choices, Parameter
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Readings
from t4exp.fitting.runner import Runner
from t4exp.lab.log import LabLog
from t4exp.settings import Array, Indices, Mask, Settings
from t4exp.world.simulator import Simulator

_SAMPLED_CULTURES = 6


class LogPriors(NamedTuple):
    """Standard deviations: of a parameter's logarithm, and as shares of the output's span."""

    log_sd: float
    bias_share: float
    noise_share: float


class Stages(Settings):
    """Which of a fit's stages run. conf/study/calibrate.yaml explains each."""

    outliers: bool = True
    added_parameters: bool = True
    spread: bool = True


@dataclass(frozen=True)
class Source:
    """The simulator's plant has been opened for every parameter that may be fitted.

    A log has amplitudes (times, inputs) in the plant's order, and its readings in series.
    """

    simulator: Simulator
    logs: Mapping[str, LabLog]  # each with some readings
    read: Sequence[int]  # the plant's output behind each of the logs' outputs
    choices: Choices
    priors: LogPriors
    fitted_by_default: Sequence[str]
    main: Sequence[str]  # the parameters that matter most, if those are known; the gain first
    stages: Stages
    threads: int = 1
    restarts: bool = False  # as a Runner may

    @cached_property
    def readings(self) -> Readings:
        """Those of all its cultures."""
        return readings_of(self.logs.values())

    @cached_property
    def doses(self) -> Array:
        """The mean size of each input's amplitudes: (cultures, inputs)."""
        return np.array([np.abs(log.stimulation()[1]).mean(axis=0) for log in self.logs.values()])

    @cached_property
    def given(self) -> dict[str, float]:
        """Each value as the user's plant has it, or the fit that they start from."""
        plant = self.simulator.plant
        (culture,) = plant.cultures()
        given = plant.nominal | dict.fromkeys([*self.names(BIAS), TREND], 0.0)
        given |= zip(self.names(INPUT_SCALE), culture[INPUT_SCALE].tolist(), strict=True)
        given |= zip(
            self.names(OUTPUT_SCALE), culture[OUTPUT_SCALE][self.read].tolist(), strict=True
        )
        return {name: self.choices.values.get(name, value) for name, value in given.items()}

    @property
    def gain(self) -> str:
        """The parameter on which a trend acts, if the plant has one."""
        return self.main[0] if self.main else ""

    @property
    def finds_units(self) -> bool:
        """Known parameters cannot make up for readings of another size, so the units must."""
        plant = self.simulator.plant
        return plant.parameters_are_known and not plant.has_own_units

    @property
    def sample(self) -> "Source":
        """A few of the cultures, from those with the lowest readings to those with the highest."""
        names = np.array(list(self.logs), object)
        readings = self.readings
        chosen = set()
        for own in readings.of_outputs:
            counts = np.bincount(readings.experiments[own])
            cultures = np.flatnonzero(counts)
            sums = np.bincount(readings.experiments[own], readings.measured[own])
            ranked = cultures[np.argsort(sums[cultures] / counts[cultures], kind="stable")]
            places = np.linspace(0, len(ranked) - 1, _SAMPLED_CULTURES).round().astype(int)
            chosen.update(names[ranked[places]])
        return self.only(chosen)

    def names(self, kind: str) -> list[str]:
        """Return the table's rows of one kind, such as each output's bias."""
        return names_of(kind, self.simulator.plant, self.read)

    def readings_in(self, cultures: Collection[str]) -> Mask:
        """Return which readings are of these cultures."""
        return np.array([name in cultures for name in self.logs])[self.readings.experiments]

    def only(self, cultures: Collection[str]) -> "Source":
        """Return the source with just these cultures."""
        logs = {name: log for name, log in self.logs.items() if name in cultures}
        return replace(self, logs=logs)

    def keeping(self, is_kept: Mask) -> "Source":
        """Return the source with just these readings, and the cultures that have any of them."""
        logs = {
            name: with_readings(log, is_kept[own])
            for (name, log), own in zip(
                self.logs.items(), self.readings.of_experiments, strict=True
            )
            if is_kept[own].any()
        }
        return replace(self, logs=logs)

    def problem(self, parameters: Sequence[Parameter]) -> Problem:
        """Return the problem with this table, which may have been made for other cultures.

        A culture that it has no row for starts from the median of the others.
        """
        by_name: dict[str, dict[str, Parameter]] = defaultdict(dict)
        for parameter in parameters:
            by_name[parameter.name][parameter.culture] = parameter
        table = []
        for name, rows in by_name.items():
            start = float(np.median([row.start for row in rows.values()]))
            typical = replace(next(iter(rows.values())), start=start)
            cultures = self.logs if name in self.choices.per_culture else [""]
            for culture in cultures:
                table.append(rows.get(culture) or replace(typical, culture=culture))
        plant = self.simulator.plant
        experiments = experiments_of(plant, self.read, self.logs, table, self.gain)
        runner = Runner(self.simulator, experiments, [row.label for row in table], self.restarts)
        outputs = [plant.outputs[index] for index in self.read]
        return Problem(table, self.readings, runner, list(self.logs), outputs, self.threads)


def with_readings(log: LabLog, chosen: Mask | Indices) -> LabLog:
    """Return the log with just these of its readings."""
    return replace(
        log,
        readings=log.readings[chosen],
        reading_at=log.reading_at[chosen],
        bounds=log.bounds[chosen],
        output_of=log.output_of[chosen],
    )


def with_rows(problem: Problem, names: Collection[str], **changes: Any) -> Problem:
    """Return the problem with these changes to the rows of these names."""
    table = [replace(row, **changes) if row.name in names else row for row in problem.parameters]
    return replace(problem, parameters=table)
