"""What a study is given, and what it must do."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator

from t4exp.analysis.reach import reach_warning
from t4exp.config.build import Options, build, build_experiment, build_options, scaled
from t4exp.config.compose import GIVEN, Config, derive
from t4exp.config.files import GROUPS, flatten
from t4exp.config.yaml_files import OPENED
from t4exp.control.base import Controller
from t4exp.control.estimator import Estimator
from t4exp.errors import InputError, nearest
from t4exp.lab.log import Logs, read_logs
from t4exp.lab.table import Names
from t4exp.output import terminal
from t4exp.output.outcome import Block, Detail, Outcome, Table, cell_text
from t4exp.plants.thyroid.model import Thyroid
from t4exp.settings import Indices, Settings
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import METRICS, STEP_METRICS
from t4exp.world.actuator import BurstActuator

_PAPER_WINDOW_MIN = 120
_NAMED_SCALES = (
    *(f"uncertainty.sensor.{key}" for key in ("noise_sd", "bias")),
    *(f"controller.{key}" for key in ("kp", "ki", "amplitude")),
    "uncertainty.disturbance.offset_max",
    "plant.parameters.K",
)


def _known_metric(name: str) -> str:
    if name not in (*METRICS, *STEP_METRICS):
        raise ValueError(f"must be one of {', '.join((*METRICS, *STEP_METRICS))}")
    return name


MetricName = Annotated[str, AfterValidator(_known_metric)]


@dataclass(frozen=True)
class Job:
    config: Config  # as it was composed
    config_dirs: Sequence[str] = ()
    quiet: bool = False  # no progress bar
    warn: Callable[[str], None] = terminal.warn
    own_controller: Controller | None = None  # an object, in place of the config's

    @cached_property
    def settings(self) -> Config:
        """The config as it runs, and as it is saved."""
        return scaled(self.config)

    @cached_property
    def options(self) -> Options:
        return build_options(self.config)

    @cached_property
    def experiment(self) -> Experiment:
        return build_experiment(self.settings, self.own_controller)

    @cached_property
    def study(self) -> "Study":
        return build(self.settings, "study", Study)

    @cached_property
    def logs(self) -> Logs:
        if self.options.data is None:
            raise InputError("data=null: this study needs a lab log, as in data=log.csv")
        plant, top = self.experiment.plant, self.experiment.actuator.amplitude_max
        logs = read_logs(
            self.options.data,
            top,
            self.options.log,
            Names(getattr(plant, "input", "") or "", plant.label),
        )
        if (
            any(log.medium_changes_h for log in logs.cultures.values())
            and len(plant.medium_states) != 1
        ):
            raise InputError(
                f"data={self.options.data}: marks changes of medium, but plant.output is no"
                " single state to empty; name that column in log.ignore"
            )
        return logs

    @property
    def estimator(self) -> Estimator:
        """The controller's own, or else the default one."""
        own = getattr(self.experiment.controller, "estimator", None)
        return (
            own
            if isinstance(own, Estimator)
            else Estimator(**self.variant(["controller=mpc"]).settings["controller"]["estimator"])
        )

    @property
    def scaled_values(self) -> dict[str, Any]:
        """What was changed to suit the plant, by dotted key."""
        before = flatten(self.config)
        return {key: x for key, x in flatten(self.settings).items() if x != before.get(key)}

    @property
    def inputs(self) -> set[Path]:
        """The log and the plant's file."""
        return {
            Path(str(x)).expanduser().resolve()
            for x in (self.config["data"], self.config["plant"].get("file"))
            if x
        }

    @property
    def kept_files(self) -> set[Path]:
        """Those that stay when this job's result replaces an earlier one in their folder."""
        return self.inputs | OPENED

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
        if self.study.needs_thyroid(self) and not isinstance(self.experiment.plant, Thyroid):
            raise InputError(
                f"study={self.config['study']['name']}: is about the thyroid alone, not"
                f" plant={self.config['plant']['name']}"
            )
        _ = self.experiment
        self.study.check(self)

    def run(self) -> Outcome:
        self.check()
        self.warn_of_settings()
        outcome = self.study.run(self)
        outcome.blocks += [*self.experiment.plant.notices, *self._chosen_scales()]
        return outcome

    def warn_of_settings(self) -> None:
        given, known = self.config.get(GIVEN, []), [*Options.model_fields, *GROUPS, "setpoint"]
        for key in dict.fromkeys(key.partition(".")[0] for key in given):
            if key in self.config and key not in known:
                self.warn(f"nothing reads the key {key}{nearest(key, known)}")
        actuator = self.experiment.actuator
        keeps_rest = (
            isinstance(actuator, BurstActuator)
            and actuator.rest_share is None
            and "actuator.min_rest_s" not in given
        )
        if (
            keeps_rest
            and "actuator.window_min" in given
            and actuator.window_min != _PAPER_WINDOW_MIN
        ):
            share = 1 - actuator.train.bursts * actuator.train.cycle_s / actuator.window_s
            self.warn(
                f"the rest is still actuator.min_rest_s, now {share:.0%} of the window, so the"
                " same amplitude"
                " gives another dose; actuator.rest_share=0.4 keeps the paper's share"
            )

    def warn_if_out_of_reach(self) -> None:
        if warning := reach_warning(self.experiment):
            self.warn(warning)

    def variant(self, overrides: Sequence[str]) -> "Job":
        own = (
            None
            if any(text.startswith("controller=") for text in overrides)
            else self.own_controller
        )
        return replace(
            self, config=derive(self.config, overrides, self.config_dirs), own_controller=own
        )

    def progress(self, total: int, unit: str) -> Any:
        return terminal.progress_bar(total, unit, hidden=self.quiet or total <= 1)

    def _chosen_scales(self) -> list[Block]:
        chosen = {key: x for key, x in self.scaled_values.items() if isinstance(x, float) and x}
        if not (chosen and self.study.runs_the_loop):
            return []
        named = [f"{key}={cell_text(chosen[key])}" for key in _NAMED_SCALES if key in chosen]
        widths = {x for key, x in chosen.items() if key.startswith("uncertainty.parameters.")}
        named += [f"each of the plant's values drawn within ±{100 * x:.2g}%" for x in widths]
        text = (
            f"{len(chosen)} settings were scaled to this"
            f" plant{', among them ' * bool(named)}{', '.join(named)}."
        )
        table = Table("Scaled to this plant", ["Key", "Value"], list(chosen.items()))
        return [f"{text} config.yaml has them all; any that you set is kept.", Detail(table)]


class Study(Settings):
    runs_the_loop: ClassVar[bool] = True

    def needs_thyroid(self, job: Job) -> bool:
        return False

    def check(self, job: Job) -> None:
        """Refuse what this study cannot do, before it starts."""

    @abstractmethod
    def run(self, job: Job) -> Outcome: ...


class ThyroidStudy(Study):
    def needs_thyroid(self, job: Job) -> bool:
        if not isinstance(job.experiment.actuator, BurstActuator) and isinstance(
            job.experiment.plant, Thyroid
        ):
            raise InputError(
                f"study={job.config['study']['name']}: is about the paper's actuator, burst"
            )
        return True


def require_distinct(key: str, names: Iterable[str]) -> None:
    """These name files, and macOS and Windows do not tell a from A."""
    seen: dict[str, str] = {}
    for name in names:
        if seen.setdefault(name.casefold(), name) != name:
            raise InputError(
                f"{key}: the names {seen[name.casefold()]} and {name} differ only in"
                " case; rename one"
            )
