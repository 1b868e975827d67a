"""What a study is given, and what it must do."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator

from t4exp.analysis.reach import reach_warning, schedule_notices
from t4exp.config.build import (
    Options,
    build,
    build_experiment,
    build_options,
    scaled,
    supervision_of,
)
from t4exp.config.compose import GIVEN, default_config, derive
from t4exp.config.files import GROUPS
from t4exp.config.former import retired_keys
from t4exp.config.overrides import Config, flatten, group_of, key_of, last_part_of, without
from t4exp.config.scaling import WORLDS
from t4exp.control.base import Controller
from t4exp.control.safety.settings import Safety
from t4exp.control.smith import Smith
from t4exp.errors import InputError, nearest
from t4exp.inputs import Inputs, noting_inputs
from t4exp.lab.entries import Needs
from t4exp.lab.logs import Logs
from t4exp.lab.reader import read_logs
from t4exp.output import terminal
from t4exp.output.outcome import Block, Detail, Outcome, Table, cell_text
from t4exp.output.status import showing_progress
from t4exp.plants.thyroid.model import Thyroid
from t4exp.progress import stage
from t4exp.settings import Indices, Settings
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import METRICS, STEP_METRICS
from t4exp.units import MINUTES_PER_HOUR
from t4exp.wording import first_few_and_count
from t4exp.world.actuator import BurstActuator

_MOST_NAMED = 30
_OF_THE_PROCESS = ("tracking", "figures", "threads", "code_dirs", "save_states", "plant.presets")
OF_DRAWN_MEMBERS = ("population", "member", "uncertainty")
_OF_THE_LOOP = (
    *OF_DRAWN_MEMBERS,
    "controller",
    "setpoint",
    "constraints",
    "safety",
    "pair",
    "metrics",
    "horizon_h",
    "assumed",
    "protocol",
    "solver",
)
# Of the settings that were scaled to a plant, those that the terminal shows.
_NAMED_SCALES = (
    "uncertainty.sensor.noise_sd",
    "uncertainty.sensor.bias",
    "controller.kp",
    "controller.ki",
    "controller.amplitude",
    "uncertainty.disturbance.offset_max",
    "plant.parameters.K",
)


def _known_metric(name: str) -> str:
    if last_part_of(name) not in (*METRICS, *STEP_METRICS):
        raise ValueError(f"must be one of {', '.join((*METRICS, *STEP_METRICS))}")
    return name


MetricName = Annotated[str, AfterValidator(_known_metric)]


@dataclass(frozen=True)
class Job:
    """One configuration, and the objects that are built from it, each when it is first needed.

    Whoever makes a job calls `check` once, and then `run`.
    """

    config: Config  # as it was composed
    config_dirs: Sequence[str] = ()
    quiet: bool = False  # it shows no progress
    warn: Callable[[str], None] = terminal.warn
    own_controller: Controller | None = None  # an object, in place of the config's
    number: int | None = None  # in its sweep
    folder: Path | None = None  # of its results, where the command runs it
    files_read: Inputs = field(default_factory=dict)  # so far, by it and its variants

    @cached_property
    def settings(self) -> Config:
        """The config as it runs."""
        return scaled(self.config)

    @property
    def saved_config(self) -> Config:
        """The config as its result holds it."""
        return self.study.saved_config(self)

    @property
    def params(self) -> Config:
        """The settings that can shape its study's result, by dotted key."""
        unused = [*_OF_THE_PROCESS, *self.study.unused_keys]
        if not self.study.runs_the_loop:
            unused += _OF_THE_LOOP
        if self.options.data is None:
            unused += ["data", "log"]
        if self.options.member is None:
            unused.append("member")
        unused += [
            f"log.{key}" for key, value in self.settings["log"].items() if value in (None, [])
        ]
        if not self.options.pair.is_set:
            unused.append("pair")
        if not self.study.drives_a_device:
            unused.append("device")
        if not self._has_supervisor:
            unused.append("safety")
        unused += [
            f"{world}.fault" for world in WORLDS if not getattr(self.experiment, world).fault.is_set
        ]
        if self.settings["actuator"].get("levels") is None:
            unused.append("actuator.levels")
        values = flatten(self.settings)
        if isinstance(self.settings["setpoint"], dict):  # MLflow's table has one column for it.
            values["setpoint"] = str(self.experiment.schedule)
        used = without(values, unused)
        return {key: value for key, value in used.items() if not _names_our_class(key, value)}

    @cached_property
    def options(self) -> Options:
        """The keys that belong to no group."""
        return build_options(self.config)

    @cached_property
    def experiment(self) -> Experiment:
        """The plant, its world and the controller."""
        with noting_inputs(self.files_read):
            return build_experiment(self.settings, self.own_controller)

    @cached_property
    def study(self) -> "Study":
        """The study that the configuration chooses."""
        return build(self.settings, "study", Study)

    @property
    def study_name(self) -> str:
        """The study, as it was chosen."""
        return str(self.config["study"]["name"])

    @cached_property
    def logs(self) -> Logs:
        """What the file of the key `data` holds."""
        path = self.options.data
        if path is None:
            raise InputError("data=null: this study needs a lab log, as in data=log.csv")
        plant = self.experiment.plant
        actuator = self.experiment.actuator
        needs = Needs(inputs=plant.inputs, outputs=plant.outputs, bolus_h=actuator.bolus_h)
        if not self.study.needs_amplitudes:
            unlimited = needs._replace(for_a_model=False, amplitude_min=-math.inf)
            return read_logs(path, self.options.log, unlimited)
        needs = needs._replace(
            amplitude_min=actuator.amplitude_min,
            amplitude_max=actuator.amplitude_max,
            window_h=actuator.window_h,
        )
        logs = read_logs(path, self.options.log, needs)
        for key, mapped, own in (
            ("amplitude", logs.doses.inputs, plant.inputs),
            ("reading", logs.outputs, plant.outputs),
        ):
            strangers = [name for name in mapped if name not in ("", *own)]
            if strangers:
                raise InputError(
                    f"log.{key}: maps {strangers[0]}, but the plant has {', '.join(own)}"
                )
        changes_medium = any(log.medium_changes_h for log in logs.cultures.values())
        if changes_medium and len(plant.medium_states) != 1:
            raise InputError(
                f"data={path}: marks changes of medium, but plant.output is no single state"
                " to empty; name that column in log.ignore"
            )
        return logs

    @cached_property
    def supervised(self) -> Experiment:
        """The experiment as real cultures get it: never without the supervisor."""
        if self.options.safety.enabled is False:
            raise InputError(
                f"safety.enabled=false: study={self.study_name} always has the supervisor;"
                " a larger safety.factor_max or safety.blind_max_h makes it more lenient"
            )
        experiment = self.experiment
        supervision = supervision_of(self.config, experiment.plant, experiment.controller)
        return replace(experiment, supervision=supervision)

    @property
    def members(self) -> Indices:
        """The whole population, or the one member that was chosen."""
        if self.options.member is None:
            return np.arange(self.options.population)
        return np.array([self.options.member])

    @property
    def constant_target(self) -> float:
        """The target, for a study that refuses a schedule."""
        self.require_constant_targets()
        return self.experiment.schedule.targets[0]

    def require_constant_targets(self) -> None:
        """Refuse a target that changes."""
        if not self.experiment.schedule.is_constant:
            raise InputError(
                f"setpoint={self.config['setpoint']}:"
                f" study={self.study_name} needs one constant target"
            )

    def check(self) -> None:
        """Build every part, so that bad input is refused before anything runs."""
        with self.shown(), stage("preparing"):
            self._check()

    def _check(self) -> None:
        study = self.study
        plant = self.experiment.plant
        if not study.takes_channels and not plant.is_one_loop:
            raise InputError(
                f"study={self.study_name}: takes a plant with one input and one output;"
                " run, compare, tune, linear, live, calibrate and design take more"
            )
        if study.needs_thyroid and not isinstance(plant, Thyroid):
            raise InputError(
                f"study={self.study_name}: is about the thyroid alone,"
                f" not plant={self.config['plant']['name']}"
            )
        if isinstance(study, ThyroidStudy) and not isinstance(
            self.experiment.actuator, BurstActuator
        ):
            raise InputError(f"study={self.study_name}: is about the paper's actuator, burst")
        with noting_inputs(self.files_read):
            study.check(self)

    def check_experiment(self) -> None:
        """Build the experiment alone, as a study does for each of its variants."""
        _ = self.experiment

    def run(self) -> Outcome:
        """Run the study, and add what the user should know of the plant and its scales."""
        self.warn_of_settings()
        shown = nullcontext() if self.study.drives_a_device else self.shown()
        with noting_inputs(self.files_read), shown:
            outcome = self.study.run(self)
        if "logs" in vars(self):
            doubts = [f"{text[0].upper()}{text[1:]}." for text in self.logs.warnings]
            outcome.caution = " ".join(filter(None, (*doubts, outcome.caution)))
        elif self.options.log.given and not self.study.drives_a_device:
            self.warn(f"no log is read, so log.{self.options.log.given[0]} has no effect")
        if outcome.params is None:
            outcome.params = self.params
        outcome.blocks += self.experiment.plant.notices
        outcome.blocks += self._chosen_scales()
        outcome.blocks += self._chosen_uncertain()
        return outcome

    def warn_of_settings(self) -> None:
        """Warn of keys that are valid, but that may not do what the user expects."""
        given = self.config.get(GIVEN, [])
        known = [*Options.model_fields, *GROUPS, "setpoint"]
        for key in dict.fromkeys(map(group_of, given)):
            if key in self.config and key not in known:
                self.warn(f"nothing reads the key {key}{nearest(key, known)}")
        retired = retired_keys(self.config)
        if retired:
            self.warn(f"no longer needed, and without effect: {', '.join(retired)}")
        safety = self.options.safety
        is_set = safety.model_dump() != Safety().model_dump()
        if is_set and safety.enabled is None and not self._has_supervisor:
            self.warn(
                "the keys under safety have no effect in a simulation without safety.enabled=true"
            )
        if self.config["device"]["name"] != "simulated" and not self.study.drives_a_device:
            self.warn("no device is driven, as only study=live does that")
        if "actuator.window_min" in given and "actuator.min_rest_s" not in given:
            self._warn_of_unchanged_rest()
        if self.config["actuator"].get("duration_min"):
            self._warn_of_unseen_crests()

    def warn_if_out_of_reach(self, until_h: float | None = None) -> None:
        """Warn if the nominal plant cannot hold a target, or contradicts the scales it declares."""
        for own in self.experiment.of_outputs:
            for contradiction in own.scales.contradictions():
                self.warn(contradiction)
        warning = reach_warning(self.experiment)
        if warning:
            self.warn(warning)
        for notice in schedule_notices(self.experiment, until_h or self.experiment.horizon_h):
            self.warn(notice)
        self._warn_of_unsuited_controller()

    def variant(self, overrides: Sequence[str]) -> "Job":
        """Return this job with further overrides."""
        config = derive(self.config, overrides, self.config_dirs)
        if "controller" in map(key_of, overrides):
            return replace(self, config=config, own_controller=None)
        return replace(self, config=config)

    def with_config(self, config: Config) -> "Job":
        """Return a job with another configuration, and with any logs that this one has read."""
        job = replace(self, config=config)
        if self.options.data is not None:
            vars(job)["logs"] = self.logs  # where a cached property is kept
        return job

    def shown(self) -> AbstractContextManager[None]:
        """Return a context that shows the progress of the work within, if that takes long."""
        if self.quiet:
            return nullcontext()
        if self.number is None:
            return showing_progress(self.study_name)
        return showing_progress(f"Job {self.number}, {self.study_name}", shares_screen=True)

    @property
    def _has_supervisor(self) -> bool:
        return self.study.doses_real_cultures or bool(self.options.safety.enabled)

    def _warn_of_unsuited_controller(self) -> None:
        if not isinstance(self.experiment.controller, Smith):
            return
        started = self.experiment.driver(np.arange(1)).controller
        assert isinstance(started, Smith)
        if started.caution:
            self.warn(started.caution)

    def _warn_of_unseen_crests(self) -> None:
        actuator = self.experiment.actuator
        minutes = np.array([MINUTES_PER_HOUR * actuator.bolus_h, actuator.window_min])
        if actuator.gives_amounts and not np.allclose(minutes, minutes.round(), atol=0):
            self.warn(
                "the true output is scored at whole minutes, and a bolus ends between them, so a"
                " peak or a broken bound may be missed; whole minutes in actuator.duration_min and"
                " window_min avoid that"
            )

    def _warn_of_unchanged_rest(self) -> None:
        actuator = self.experiment.actuator
        if not isinstance(actuator, BurstActuator) or actuator.rest_share is not None:
            return
        if actuator.window_min != default_config()["actuator"]["window_min"]:
            share = 1 - actuator.train.bursts * actuator.train.cycle_s / actuator.window_s
            self.warn(
                f"the rest is still actuator.min_rest_s, now {share:.0%} of the window,"
                " so the same amplitude gives another dose;"
                " actuator.rest_share=0.4 keeps the paper's share"
            )

    def _chosen_uncertain(self) -> list[Block]:
        plant = self.experiment.plant
        is_chosen = plant.uncertain is None and plant.files and plant.nominal
        if not is_chosen or not self.study.runs_the_loop:
            return []
        varied = first_few_and_count(plant.varied, _MOST_NAMED) or "no value"
        exact = [name for name in plant.nominal if name not in plant.varied]
        text = f"plant.uncertain is not set, so these may vary between cultures: {varied}."
        if exact:
            text += (
                f" Taken as switches, counts or times: {first_few_and_count(exact, _MOST_NAMED)}."
            )
        return [text]

    def _chosen_scales(self) -> list[Block]:
        plant = self.experiment.plant
        declares_all = all(scale is not None for _, scale in plant.scales)
        has_model_units = np.all(plant.output_scale == 1) and np.all(plant.input_scale == 1)
        if declares_all and has_model_units and self.settings["plant"].get("presets"):
            return []
        before = flatten(self.config)
        chosen = {
            key: value
            for key, value in flatten(self.settings).items()
            if isinstance(value, float) and value not in (0, before.get(key))
        }
        uses_scales = self.study.runs_the_loop and (plant.has_input or self.experiment.is_random)
        if not chosen or not uses_scales:
            return []
        named = [
            key for name in _NAMED_SCALES for key in chosen if f"{key}.".startswith(f"{name}.")
        ]
        examples = [f"{key}={cell_text(chosen[key])}" for key in named[: len(_NAMED_SCALES)]]
        widths = {chosen[key] for key in chosen if key.startswith("uncertainty.parameters.")}
        if len(widths) == 1:
            examples.append(f"each uncertain value drawn within ±{100 * min(widths):.2g}%")
        among_them = f", among them {', '.join(examples)}" if examples else ""
        summary = (
            f"{len(chosen)} settings were scaled to this plant{among_them}."
            " config.yaml has them all; any that you set is kept."
        )
        table = Table("Scaled to this plant", ["Key", "Value"], list(chosen.items()))
        return [summary, Detail(table)]


class Study(Settings):
    """A recipe. Its fields are the keys under `study`."""

    runs_the_loop: ClassVar[bool] = True  # If not, no controller or target means anything to it.
    takes_channels: ClassVar[bool] = False  # several inputs or outputs
    doses_real_cultures: ClassVar[bool] = False  # and so takes the job's `supervised` experiment
    drives_a_device: ClassVar[bool] = False  # and shows its own state meanwhile
    needs_amplitudes: ClassVar[bool] = True  # in its log, if it reads one
    unused_keys: ClassVar[tuple[str, ...]] = ()  # further keys and groups that mean nothing to it

    @property
    def needs_thyroid(self) -> bool:
        """Whether it refuses any other plant."""
        return False

    def check(self, job: Job) -> None:
        """Refuse what this study cannot do, before it starts."""

    def file_names(self, job: Job) -> list[str]:
        """Return the files that its outcome is sure to hold, so that an input is spared early."""
        return []

    def saved_config(self, job: Job) -> Config:
        """Return the config that repeats the job."""
        return job.settings

    @abstractmethod
    def run(self, job: Job) -> Outcome:
        """Return what the study finds. It writes nothing itself."""


class ThyroidStudy(Study):
    """A study of the paper's plant under the paper's actuator."""

    @property
    def needs_thyroid(self) -> bool:
        return True


def _names_our_class(key: str, value: object) -> bool:
    return key.endswith("_target_") and str(value).startswith("t4exp.")


def own_params(job: Job) -> Config:
    """Return the settings of the job's study."""
    return {key: value for key, value in job.params.items() if group_of(key) == "study"}


def shared_params(all_params: Sequence[Config], job: Job) -> Config:
    """Return the settings in which a study's variants agree, and the study's name."""
    first, *others = [without(params, ["study"]) for params in all_params]
    shared = {
        key: value
        for key, value in first.items()
        if all(key in other and other[key] == value for other in others)
    }
    return {"study.name": job.study_name} | shared


def require_distinct(key: str, names: Iterable[str]) -> None:
    """Refuse names that differ only in case, as macOS and Windows would give them one file."""
    spellings: dict[str, str] = {}
    for name in names:
        twin = spellings.setdefault(name.casefold(), name)
        if twin != name:
            raise InputError(f"{key}: the names {twin} and {name} differ only in case; rename one")
