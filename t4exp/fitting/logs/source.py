"""A log with the user's keys: all that problems are built from."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from t4exp.fitting.logs.experiments import BIAS, TREND, UNITS, experiments_of, readings_of
from t4exp.fitting.parameters import Choices, Parameter
from t4exp.fitting.problem import Problem
from t4exp.fitting.runner import Runner
from t4exp.lab.log import LabLog
from t4exp.world.simulator import Simulator

_SAMPLED_CULTURES = 6


class LogPriors(NamedTuple):
    """Standard deviations: of a parameter's logarithm, and as shares of the output's span."""

    log_sd: float
    bias_share: float
    noise_share: float


@dataclass(frozen=True)
class Source:
    """The simulator's plant has been opened for every parameter that may be fitted."""

    simulator: Simulator
    logs: Mapping[str, LabLog]  # each with some readings
    choices: Choices
    priors: LogPriors
    fitted_by_default: Sequence[str]
    main: Sequence[str]  # the parameters that matter most; the first is the gain
    threads: int = 1

    @property
    def given(self) -> dict[str, float]:
        """Each value as the user's plant has it."""
        plant = self.simulator.plant
        units = {name: getattr(plant, name) for name in UNITS}
        return plant.nominal | units | {BIAS: 0.0, TREND: 0.0}

    @property
    def finds_units(self) -> bool:
        """Known parameters cannot make up for readings of another size, so the units must."""
        plant = self.simulator.plant
        return plant.parameters_are_known and not plant.has_own_units

    @property
    def sample(self) -> "Source":
        """A few of the cultures, from those with the lowest readings to those with the highest."""
        ranked = sorted(self.logs, key=lambda name: self.logs[name].readings.mean())
        places = np.linspace(0, len(ranked) - 1, _SAMPLED_CULTURES).round().astype(int)
        return self.only({ranked[place] for place in places})

    def only(self, cultures: Collection[str]) -> "Source":
        """Return the source with just these cultures."""
        logs = {name: log for name, log in self.logs.items() if name in cultures}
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
        experiments = experiments_of(self.simulator.plant, self.logs, table, self.main[0])
        runner = Runner(self.simulator, experiments, [row.label for row in table])
        readings = readings_of(self.logs.values())
        return Problem(table, readings, runner, list(self.logs), self.threads)


def with_rows(problem: Problem, names: Collection[str], **changes: Any) -> Problem:
    """Return the problem with these changes to the rows of these names."""
    table = [replace(row, **changes) if row.name in names else row for row in problem.parameters]
    return replace(problem, parameters=table)
