"""study=calibrate: fit a model to a lab's log, or to a PEtab problem."""

from collections.abc import Collection
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, field_validator

from t4exp.config.overrides import flatten, without
from t4exp.errors import InputError, nearest
from t4exp.fitting.intervals import ProfileChoice
from t4exp.fitting.logs.holdout import MIN_TIMES
from t4exp.fitting.logs.names import NOISES, kind_of
from t4exp.fitting.logs.source import LogPriors, Source, Stages
from t4exp.fitting.parameters import Choices
from t4exp.fitting.petab.holdout import experiments_named
from t4exp.fitting.petab.reader import Petab, read_petab
from t4exp.fitting.petab.tables import is_petab
from t4exp.fitting.result import Effort
from t4exp.lab.cells import EXACT
from t4exp.lab.keys import listed
from t4exp.output.outcome import Outcome
from t4exp.settings import Index, Number, Positive
from t4exp.studies.base import Job, Study
from t4exp.studies.calibration.export import check_export
from t4exp.studies.calibration.of_logs import LogSettings, logs_outcome
from t4exp.studies.calibration.of_petab import petab_outcome
from t4exp.studies.calibration.other_fit import mismatch, values_in
from t4exp.studies.calibration.source import source_of

MAX_OWN_PARAMETERS = 3000  # of all cultures together
_OF_A_LOG = (
    "plant",
    "actuator",
    "log",
    *(f"study.prior_{name}" for name in ("log_sd", "output_span", "bias_sd", "noise_sd")),
    *(f"study.{name}" for name in ("holdout_share", "per_culture", "export_petab", "stages")),
)
_STARTS = ("given", "bounds")
Names = str | list[str]


class Calibrate(Study):
    """Fits, and says whether to trust the fit. conf/study/calibrate.yaml explains each key."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    holdout_share: Annotated[Positive, Field(le=0.5)]
    prior_log_sd: Annotated[Positive, Field(le=0.5)]
    prior_output_span: Positive
    prior_bias_sd: Positive
    prior_noise_sd: Positive
    holdout_cultures: Names
    fit: Names | None
    hold: Names
    bounds: dict[str, tuple[Number, Number]]
    per_culture: Names
    starts: Annotated[Index, Field(le=10_000)] | None
    start_from: str
    stages: Stages
    profiles: ProfileChoice
    export_petab: bool

    runs_the_loop: ClassVar[bool] = False
    takes_channels: ClassVar[bool] = True

    @field_validator("bounds", mode="before")
    @classmethod
    def _by_dotted_name(cls, bounds: object) -> object:
        """Hydra makes a mapping of a name with a dot in it."""
        return flatten(bounds) if isinstance(bounds, dict) else bounds

    @classmethod
    def of(cls, job: Job) -> Self:
        """Return the study with its defaults, for another study's job."""
        study = job.variant(["study=calibrate"]).study
        assert isinstance(study, cls)
        return study

    @property
    def priors(self) -> LogPriors:
        """Those of a log's fit."""
        span = self.prior_output_span
        return LogPriors(self.prior_log_sd, self.prior_bias_sd / span, self.prior_noise_sd / span)

    def check(self, job: Job) -> None:
        if is_petab(job.options.data):
            self._check_petab_keys(job)
            experiments_named(self._read_petab(job), listed(self.holdout_cultures))
            return
        if self.export_petab:
            check_export(job)
        source = self.checked_source(job)
        own = len(listed(self.per_culture)) * len(source.logs)
        if own > MAX_OWN_PARAMETERS:
            raise InputError(
                f"study.per_culture: makes {own:,} values; the limit is {MAX_OWN_PARAMETERS:,}"
            )

    def file_names(self, job: Job) -> list[str]:
        names = ["parameters.csv", "plant.yaml"]
        if is_petab(job.options.data):
            return [*names, "simulations.tsv", "predictions.csv"]
        if self.export_petab:
            names.append("petab/model.xml")
        return [*names, "uncertainty.yaml", "log_as_read.csv", "predictions.csv"]

    def run(self, job: Job) -> Outcome:
        held_out = listed(self.holdout_cultures)
        if is_petab(job.options.data):
            petab = self._read_petab(job)
            self._warn_of_other_fit(job, [parameter.name for parameter in petab.parameters])
            outcome = petab_outcome(petab, experiments_named(petab, held_out), self._effort(job))
            outcome.params = without(job.params, _OF_A_LOG)
            return outcome
        source = source_of(job, self.choices, self.priors, self.stages)
        self._warn_of_other_fit(job, source.given)
        settings = LogSettings(self._effort(job), self.holdout_share, held_out, self.export_petab)
        return logs_outcome(job, source, settings)

    def checked_source(self, job: Job) -> Source:
        """Return the job's log as a fit takes it, or refuse one that cannot be fitted."""
        self._check_log(job)
        source = source_of(job, self.choices, self.priors, self.stages)
        if not source.simulator.plant.nominal:
            raise InputError("plant: has no value to fit")
        kept = source.only(source.logs.keys() - listed(self.holdout_cultures))
        for index, output in enumerate(source.read):
            if index not in kept.readings.outputs:
                name = source.simulator.plant.outputs[output]
                raise InputError(f"study.holdout_cultures: leaves no reading of {name} to fit")
        return source

    @property
    def choices(self) -> Choices:
        """What its keys say of the parameters."""
        fit = None if self.fit is None else listed(self.fit)
        values = {} if self.start_from in _STARTS else values_in(self.start_from)
        return Choices(fit, listed(self.hold), self.bounds, listed(self.per_culture), values)

    def _warn_of_other_fit(self, job: Job, names: Collection[str]) -> None:
        values = self.choices.values
        if not is_petab(job.options.data):  # A log's noise is always found anew.
            values = {name: value for name, value in values.items() if kind_of(name) not in NOISES}
        warning = mismatch(values, names)
        if warning:
            job.warn(warning)
        if values and (self.holdout_cultures or not is_petab(job.options.data)):
            job.warn(
                "the held-out scores are only honest if the fit behind study.start_from has not"
                " seen those readings"
            )

    def _effort(self, job: Job) -> Effort:
        starts = 0 if self.fit == [] and not self.per_culture else self.starts
        return Effort(starts, self.start_from != "bounds", self.profiles, job.options.seed)

    def _read_petab(self, job: Job) -> Petab:
        return read_petab(str(job.options.data), self.choices, job.experiment.threads)

    def _check_petab_keys(self, job: Job) -> None:
        if self.stages != Stages():
            raise InputError("study.stages: are for a lab's log, and a PEtab problem has none")
        for key in ("per_culture", "export_petab"):
            if getattr(self, key):
                raise InputError(f"study.{key}: is for a lab's log, not for a PEtab problem")
        if job.options.log.given:
            raise InputError(
                f"log.{job.options.log.given[0]}: is for a lab's log, not for a PEtab problem"
            )
        if job.experiment.plant.files:
            raise InputError(
                "plant: a PEtab problem brings its own; leave the key out. To score it at another"
                " fit's values, set study.start_from=DIR/parameters.csv study.starts=0"
            )

    def _check_log(self, job: Job) -> None:
        if job.options.log.targets:
            raise InputError("log.targets: is for advice, and a fit has no target; leave it out")
        cultures = job.logs.cultures
        held_out = listed(self.holdout_cultures)
        for name in held_out:
            if name not in cultures or not len(cultures[name].readings):
                raise InputError(
                    f"study.holdout_cultures={name}: the log has no such culture with"
                    f" readings{nearest(name, cultures)}"
                )
        logs = [log for name, log in cultures.items() if name not in held_out]
        if not logs:
            raise InputError("study.holdout_cultures: leaves no culture to fit")

        key = f"data={job.options.data}"
        times = sum(len(np.unique(log.reading_at[log.bounds == EXACT])) for log in logs)
        if times < MIN_TIMES:
            raise InputError(f"{key}: has readings at {times} times; a fit needs {MIN_TIMES}")
        if not job.experiment.plant.has_input:
            raise InputError("plant: a fit needs plant.input")
        before_readings = [log.amplitudes[: log.reading_at.max(initial=0)] for log in logs]
        if self.fit is None and not any((np.abs(own) > 0).any() for own in before_readings):
            raise InputError(
                f"{key}: no reading follows any stimulation, so the log cannot show the cells' gain"
                " or delay; add hours at two or more amplitudes above 0, or list what it can show"
                " in study.fit"
            )
