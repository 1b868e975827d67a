"""What a study is given, and what it must do."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from t4exp.analysis.metrics import METRICS
from t4exp.config.build import Options, build, build_experiment, build_options
from t4exp.config.compose import Config, derive
from t4exp.errors import InputError
from t4exp.experiment import Experiment
from t4exp.lab.log import LabLog, read_log
from t4exp.output import terminal
from t4exp.output.outcome import Outcome
from t4exp.settings import Indices, Settings


def _known_metric(name: str) -> str:
    if name not in METRICS:
        raise ValueError(f"must be one of {', '.join(METRICS)}")
    return name


MetricName = Annotated[str, AfterValidator(_known_metric)]


@dataclass(frozen=True)
class Job:
    config: Config
    config_dirs: Sequence[str] = ()
    quiet: bool = False  # no progress bar
    warn: Callable[[str], None] = terminal.warn

    @cached_property
    def options(self) -> Options:
        return build_options(self.config)

    @cached_property
    def experiment(self) -> Experiment:
        return build_experiment(self.config)

    @cached_property
    def study(self) -> "Study":
        return build(self.config, "study", Study)

    @cached_property
    def log(self) -> LabLog:
        if self.options.data is None:
            raise InputError("data=null: this study needs a lab log, as in data=log.csv")
        return read_log(self.options.data, self.experiment.actuator.amplitude_max)

    @property
    def members(self) -> Indices:
        member = self.options.member
        return np.arange(self.options.population) if member is None else np.array([member])

    @property
    def constant_target(self) -> float:
        if len(self.experiment.schedule.targets) > 1:
            needs = f"study={self.config['study']['name']} needs one constant target"
            raise InputError(f"setpoint={self.config['setpoint']}: {needs}")
        return self.experiment.schedule.targets[0]

    def check(self) -> None:
        """Build every part, so that bad input is refused before anything runs."""
        _ = self.experiment
        self.study.check(self)

    def variant(self, overrides: Sequence[str]) -> "Job":
        return replace(self, config=derive(self.config, overrides, self.config_dirs))

    def progress(self, total: int, unit: str) -> Any:
        return terminal.progress_bar(total, unit, hidden=self.quiet or total <= 1)


class Study(Settings):
    def check(self, job: Job) -> None:
        """Refuse what this study cannot do, before it starts."""

    @abstractmethod
    def run(self, job: Job) -> Outcome: ...
