"""study=design: the experiment that would best pin down a plant's values."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import ConfigDict, Field

from t4exp.config.overrides import flatten
from t4exp.errors import InputError, SolverError
from t4exp.fitting.design.comparison import Prospect, blind_spots, prospect_of, usual_prospects
from t4exp.fitting.design.exchange import Exchange
from t4exp.fitting.design.limits import Limits
from t4exp.fitting.design.plan import Plan
from t4exp.fitting.petab.tables import is_petab
from t4exp.lab.log import MAX_CULTURES, MAX_TIMES
from t4exp.output.outcome import Outcome
from t4exp.progress import stage
from t4exp.settings import Count, Positive
from t4exp.studies.base import Job, Study
from t4exp.studies.calibrate import Calibrate, Names
from t4exp.studies.designing.knowledge import drawn_values, from_data, from_priors
from t4exp.studies.designing.report import Found, design_outcome
from t4exp.world.protocol import is_whole_windows

MAX_BLOCKS = 200
MAX_VALUES = 60
_USUAL_BLOCKS = 48
_MOST_SCHEDULES = 6  # Further cultures repeat them.
_REPORTED_DRAWS = 24
_GUARDED_CULTURES = 400
_CHECKED_CULTURES = 200
_NEW_MEMBERS = 10_000  # from which on the report draws, so that the search has met none of them

_OF_THE_EXPERIMENT = ("horizon_h", "protocol", "constraints", "metrics", "uncertainty")


class Design(Study):
    """Proposes an experiment. conf/study/design.yaml explains each key."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    fit: Names | None
    hold: Names
    cultures: Annotated[Count, Field(le=MAX_CULTURES)]
    hold_h: Positive | None
    draws: Annotated[Count, Field(le=200)]

    takes_channels: ClassVar[bool] = True
    runs_the_loop: ClassVar[bool] = False

    def check(self, job: Job) -> None:
        if not job.experiment.plant.has_input:
            raise InputError("plant: a design needs plant.input")
        if is_petab(job.options.data):
            raise InputError(
                f"data={job.options.data}: a design builds on a lab's log, not on a PEtab problem;"
                " fit that first, and give its plant.yaml as the plant"
            )
        plan = self._plan(job)
        if job.options.data is None:
            _require_values(len(from_priors(job, self._calibrate(job), plan).information.known))
        else:
            self._calibrate(job).checked_source(job)

    def file_names(self, job: Job) -> list[str]:
        return ["design.csv", "intervals.csv", "expected_readings.csv"]

    def run(self, job: Job) -> Outcome:
        plan = self._plan(job)
        learn = from_priors if job.options.data is None else from_data
        knowledge = learn(job, self._calibrate(job), plan)
        _require_values(len(knowledge.information.known))
        experiment = knowledge.experiment
        generator = np.random.default_rng(job.options.seed)
        schedules = min(self.cultures, _MOST_SCHEDULES)
        counts = np.bincount(np.arange(self.cultures) % schedules)

        guarded = experiment.cultures(np.arange(_GUARDED_CULTURES))
        limits = Limits(experiment, plan, guarded, knowledge.ranges).of_extremes(generator)
        searching = knowledge.information.at(drawn_values(knowledge, np.arange(self.draws)))
        design = Exchange(plan, limits, counts, generator).design(searching)

        with stage("comparison"):
            new_members = _NEW_MEMBERS + np.arange(_CHECKED_CULTURES)
            draws = drawn_values(knowledge, new_members[:_REPORTED_DRAWS])
            information = replace(knowledge.information, draws=draws, is_central=True)
            criterion, sd = prospect_of(information, design[None], counts)
            if math.isnan(criterion):
                raise SolverError("the plant cannot be simulated under any schedule that was tried")
            prospects = {"design": Prospect(criterion, sd)}
            prospects |= usual_prospects(information, limits, counts, generator)
            checking = replace(limits, cultures=experiment.cultures(new_members))
            found = Found(
                design=design,
                counts=counts,
                prospects=prospects,
                blind_spots=blind_spots(information, limits, generator),
                breaking_share=float((checking.of_range(design) > 0).mean(axis=1).max()),
                is_over_budget=bool(limits.of_dose(design).any()),
            )
        outcome = design_outcome(knowledge, information, found)
        shaping = {key: job.settings[key] for key in _OF_THE_EXPERIMENT}
        outcome.params = job.params | flatten(shaping)
        return outcome

    def _calibrate(self, job: Job) -> Calibrate:
        """The study that will fit the experiment's log."""
        return Calibrate.of(job).model_copy(update={"fit": self.fit, "hold": self.hold})

    def _plan(self, job: Job) -> Plan:
        experiment = job.experiment
        assays = np.trim_zeros(experiment.assays, "b")
        if not 1 < len(assays) <= MAX_TIMES:
            raise InputError(
                f"horizon_h={experiment.horizon_h:g}: the last reading must come after 1 to"
                f" {MAX_TIMES - 1:,} windows, and comes after {len(assays) - 1:,}"
            )
        windows_in_block = math.ceil((len(assays) - 1) / _USUAL_BLOCKS)
        if self.hold_h:
            if not is_whole_windows(self.hold_h, experiment.window_h):
                raise InputError(
                    f"study.hold_h={self.hold_h:g}: must be a multiple of the window,"
                    f" which is {experiment.window_h:g} h (actuator.window_min)"
                )
            windows_in_block = round(self.hold_h / experiment.window_h)
        plant = experiment.plant
        channels = (len(plant.inputs), len(plant.outputs))
        plan = Plan(experiment.actuator, *channels, assays, windows_in_block)
        if plan.blocks > MAX_BLOCKS:
            raise InputError(
                f"study.hold_h={self.hold_h:g}: makes {plan.blocks:,} amplitudes to choose;"
                f" the limit is {MAX_BLOCKS}"
            )
        return plan


def _require_values(count: int) -> None:
    if not 1 <= count <= MAX_VALUES:
        raise InputError(
            f"study.fit: a design takes 1 to {MAX_VALUES} values, and this has {count}"
        )
