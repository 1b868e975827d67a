"""study=advise: replay a lab's log through a controller, and give the next amplitude."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from t4exp.control.estimator import INTERVAL
from t4exp.errors import InputError
from t4exp.lab.advice import Advice, Request, advise_all
from t4exp.lab.stepper import require_advisable
from t4exp.output.outcome import Block, Detail, Outcome, Table
from t4exp.plants.base import Plant
from t4exp.settings import Columns, Count, Positive
from t4exp.simulation.population import join
from t4exp.simulation.result import named
from t4exp.studies.base import Job, Study
from t4exp.studies.calibration.first_fit import first_fit, needs_fit
from t4exp.studies.parts.advice_constraints import (
    for_whom,
    forecast_caution,
    notes_on_constraints,
    rationing_caution,
)
from t4exp.studies.parts.advice_figures import Concern, concern_of, forecast_figure, plate_figure
from t4exp.studies.parts.labels import Labels
from t4exp.wording import first_few_and_count

_FURTHEST_VISIT_H = 240
_MOST_SHOWN_CULTURES = 24  # in the terminal
_NO_UNIT = {"", "a.u.", "au"}


class Advise(Study):
    """The next amplitude for each culture of a log. conf/study/advise.yaml explains each key."""

    forecast_windows: Annotated[Count, Field(le=100)]
    next_visit_h: Positive | None
    plan: Literal["hold", "schedule"]
    fit_first: bool | Literal["auto"]

    unused_keys: ClassVar[tuple[str, ...]] = ("uncertainty", "population", "metrics")

    def check(self, job: Job) -> None:
        require_advisable(job.experiment)
        if self.fit_first is True:
            calibrating = job.with_config(job.variant(["study=calibrate"]).config)
            calibrating.study.check(calibrating)
        now_h = max(log.times_h[-1] for log in job.logs.cultures.values())
        if self.next_visit_h and not now_h < self.next_visit_h <= now_h + _FURTHEST_VISIT_H:
            raise InputError(
                f"study.next_visit_h={self.next_visit_h:g}:"
                f" must be within {_FURTHEST_VISIT_H} h after the log's last hour, {now_h:g}"
            )
        plant_unit = job.experiment.plant.unit
        log_unit = job.logs.reading_unit
        units = {unit.casefold().replace(" ", "") for unit in (plant_unit, log_unit)}
        if len(units - _NO_UNIT) > 1:
            raise InputError(
                f"plant.unit={plant_unit}: the log's readings are in {log_unit};"
                " fit the plant to a log in those units"
            )

    def file_names(self, job: Job) -> list[str]:
        names = ["next_doses.csv", "forecast.csv", "estimates.csv", "schedule.csv"]
        if self._fits_first(job):
            names += ["plant.yaml", "uncertainty.yaml"]
        return [*names, "log_as_read.csv"]

    def _fits_first(self, job: Job) -> bool:
        return needs_fit(job) if self.fit_first == "auto" else self.fit_first

    def run(self, job: Job) -> Outcome:
        fitted = None
        if self._fits_first(job):
            fitted = first_fit(job)
            job = fitted.job
        experiment = job.experiment
        as_schedule = self.plan == "schedule"
        request = Request(self.forecast_windows, self.next_visit_h, as_schedule, job.members[0])
        advice = advise_all(experiment, job.estimator, job.logs.cultures, request)
        job.warn_if_out_of_reach(until_h=max(own.next_visit_h for own in advice.values()))

        outcome = _outcome(job, advice)
        if as_schedule and len(advice) > 1:
            outcome.blocks.append("schedule.csv has an amplitude for each window.")
        if fitted:
            outcome.caution = " ".join(filter(None, (fitted.caution, outcome.caution)))
            outcome.blocks.append(fitted.text)
            outcome.files |= fitted.files
        outcome.blocks.append(job.logs.account)
        outcome.blocks.append("This is a research tool for cell cultures, not for patients.")
        return outcome


def _outcome(job: Job, advice: dict[str, Advice]) -> Outcome:
    experiment = job.experiment
    plant = experiment.plant
    unit = job.logs.reading_unit or plant.unit
    labels = Labels(plant.label, unit, job.logs.amplitude_unit or "a.u.")
    title = f"Advice of {experiment.controller_name} for target {experiment.schedule}"
    cautions = (forecast_caution(experiment, advice), rationing_caution(advice), _caution(advice))
    caution = " ".join(filter(None, cautions))
    outcome = Outcome(title, caution=caution, files=_files(plant, advice))
    outcome.files["log_as_read.csv"] = job.logs.as_read()
    _warn_of_left_out(job, advice)

    found = {name: concern_of(own, experiment) for name, own in advice.items()}
    concerns = {name: concern for name, concern in found.items() if concern}
    if len(advice) == 1:
        (only,) = advice.values()
        outcome.metrics = named(plant, _metrics(only))
        outcome.headlines = outcome.metrics
        outcome.blocks = _sentences(only, labels, experiment.actuator.gives_amounts)
    else:
        for name, own in advice.items():
            for key, value in named(plant, _metrics(own)).items():
                outcome.metrics[f"{name}.{key}"] = value
        outcome.headlines = {"cultures": len(advice), "cultures_to_look_at": len(concerns)}
        outcome.blocks = _plate_blocks(advice, concerns, labels)
        outcome.figures["plate.png"] = plate_figure(title, advice, concerns, labels)
        outcome.opening_figure = "plate.png"
    outcome.blocks += notes_on_constraints(experiment, advice)
    outcome.figures["forecast.png"] = forecast_figure(title, advice, concerns, experiment, labels)
    return outcome


def _metrics(advice: Advice) -> dict[str, float]:
    return {
        "next_amplitude": advice.amplitude,
        "time_h": advice.now_h,
        "next_visit_h": advice.next_visit_h,
        "output_estimate": advice.level[0],
        "readings_fit_model": int(advice.misfit is None) if advice.has_readings else np.nan,
    }


def _plate_blocks(
    advice: dict[str, Advice], concerns: dict[str, Concern], labels: Labels
) -> list[Block]:
    rows = [(name, *concern) for name, concern in concerns.items()]
    tables = [Table("Need a look", ["Culture", "Why", "In detail"], rows), _table(advice, labels)]
    blocks: list[Block] = [
        f"Of {len(advice):,} cultures, {len(concerns):,} need a look. next_doses.csv has the next"
        " doses, ready to append to the file of log.doses."
    ]
    for table in filter(lambda table: table.rows, tables):
        blocks.append(table if len(table.rows) <= _MOST_SHOWN_CULTURES else Detail(table))
    return blocks


def _state_of_readings(advice: Advice) -> str:
    if not advice.has_readings:
        return "none"
    return "do not fit" if advice.misfit else "fit"


def _warn_of_left_out(job: Job, advice: dict[str, Advice]) -> None:
    """A culture whose readings do not fit is left to the caution, which says more."""
    notes = [
        (name, note) for name, own in advice.items() if not own.misfit for note in own.left_out
    ]
    if len(notes) > _MOST_SHOWN_CULTURES / 4:
        names = first_few_and_count(dict(notes), _MOST_SHOWN_CULTURES)
        job.warn(f"the estimates leave out outlying readings of {names}")
        return
    for name, note in notes:
        job.warn(note if len(advice) == 1 else f"{note} of {name}")


def _caution(advice: dict[str, Advice]) -> str:
    doubted = [name for name, own in advice.items() if own.doubt]
    if not doubted:
        return ""
    first, *others = doubted
    caution = f"Treat this with care{for_whom([first], advice)}: {advice[first].doubt}."
    if others:
        caution += f" The table marks {len(others)} more."
    return caution


def _sentences(advice: Advice, labels: Labels, is_bolus: bool) -> list[Block]:
    steps = list(zip(advice.schedule["time_h"], advice.schedule["amplitude"], strict=True))
    how = "then as below" if len(steps) > 1 else "given once, and none" if is_bolus else "held"
    blocks: list[Block] = [
        f"Next amplitude: {advice.amplitude:.4g}, from hour {advice.now_h:g},"
        f" {how} until the next visit at hour {advice.next_visit_h:g}"
        " (study.next_visit_h sets another)."
    ]
    if len(steps) > 1:
        blocks.append(Table("", ["From hour", "Amplitude"], steps))
    level, low, high = advice.level
    blocks.append(
        f"True {labels.name} is now about {level:.3g} {labels.unit}"
        f" ({INTERVAL:.0%} interval {low:.3g} to {high:.3g})."
    )
    return blocks


def _table(advice: dict[str, Advice], labels: Labels) -> Table:
    header = ["Culture", "Next amplitude", "From (h)", "Until (h)"]
    header += [labels.output, f"{INTERVAL:.0%} from", "to", "Readings"]
    rows = [
        (name, own.amplitude, own.now_h, own.next_visit_h, *own.level, _state_of_readings(own))
        for name, own in advice.items()
    ]
    return Table("", header, rows)


def _files(plant: Plant, advice: dict[str, Advice]) -> dict[str, str | Columns]:
    def of_all_cultures(tables: list[Columns]) -> Columns:
        whole = named(plant, join(tables))
        if len(tables) == 1:
            return whole
        lengths = [len(table["time_h"]) for table in tables]
        return {"culture": np.repeat(list(advice), lengths)} | whole

    schedules = [own.schedule for own in advice.values()]
    doses = join(schedules)
    cultures = np.repeat(list(advice), [len(schedule["time_h"]) for schedule in schedules])
    return {
        "next_doses.csv": {"time_h": doses["time_h"], "culture": cultures} | doses,
        "forecast.csv": of_all_cultures([own.forecast for own in advice.values()]),
        "estimates.csv": of_all_cultures([own.estimates for own in advice.values()]),
        "schedule.csv": of_all_cultures(schedules),
    }
