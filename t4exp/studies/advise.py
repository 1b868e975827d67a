"""study=advise: replay a lab's log through a controller, and give the next amplitude."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from t4exp.control.estimator import INTERVAL
from t4exp.errors import InputError
from t4exp.lab.advice import Advice, Request, advise_all
from t4exp.lab.log import FURTHEST_VISIT_H
from t4exp.lab.logs import Logs
from t4exp.lab.stepper import counting_cultures, require_advisable
from t4exp.lab.timeline import hours_between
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
    overruling_caution,
    rationing_caution,
)
from t4exp.studies.parts.advice_figures import Concern, concern_of, forecast_figure, plate_maps
from t4exp.studies.parts.advice_targets import (
    blanks_caution,
    jobs_by_target,
    with_bias_once,
    without_target,
)
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.plate import plate_figure
from t4exp.wording import first_few_and_count

_MOST_SHOWN_CULTURES = 24  # in the terminal
_MOST_CHECKED_TARGETS = 12  # for their reach; of more, the lowest and the highest
_NOT_TRUSTED_STATUS = 3
_NO_UNIT = {"", "a.u.", "au"}


class Advise(Study):
    """The next amplitude for each culture of a log. conf/study/advise.yaml explains each key."""

    forecast_windows: Annotated[Count, Field(le=100)]
    next_visit_h: Positive | None
    plan: Literal["hold", "schedule"]
    fit_first: bool | Literal["auto"]

    doses_real_cultures: ClassVar[bool] = True
    unused_keys: ClassVar[tuple[str, ...]] = ("uncertainty", "population", "metrics")

    def check(self, job: Job) -> None:
        require_advisable(job.supervised)
        without_target(job)
        if self.fit_first is True:
            calibrating = job.with_config(
                job.variant(["study=calibrate", "log.targets=null"]).config
            )
            calibrating.study.check(calibrating)
        now_h = max(log.times_h[-1] for log in job.logs.cultures.values())
        if self.next_visit_h and not now_h < self.next_visit_h <= now_h + FURTHEST_VISIT_H:
            raise InputError(
                f"study.next_visit_h={self.next_visit_h:g}:"
                f" must be within {FURTHEST_VISIT_H} h after the log's last hour, {now_h:g}"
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
        names = ["next_doses.csv", "all_doses.csv", "forecast.csv", "estimates.csv", "schedule.csv"]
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
        job, note_on_bias = with_bias_once(job, bool(job.logs.blanks))
        as_schedule = self.plan == "schedule"
        request = Request(self.forecast_windows, self.next_visit_h, as_schedule, job.members[0])
        advice = _advice(job, request)
        if fitted and fitted.caution:
            advice = {name: replace(own, is_fit_trusted=False) for name, own in advice.items()}

        outcome = _outcome(job, advice)
        if job.options.safety.strict and not all(own.is_trusted for own in advice.values()):
            outcome.exit_status = _NOT_TRUSTED_STATUS
        if as_schedule and len(advice) > 1:
            outcome.blocks.append("schedule.csv has an amplitude for each window.")
        if fitted:
            outcome.caution = " ".join(filter(None, (fitted.caution, outcome.caution)))
            outcome.blocks.append(fitted.text)
            outcome.files |= fitted.files
        outcome.blocks += filter(None, (note_on_bias, job.logs.account))
        outcome.blocks.append("This is a research tool for cell cultures, not for patients.")
        return outcome


def _advice(job: Job, request: Request) -> dict[str, Advice]:
    logs = job.logs.cultures
    jobs = jobs_by_target(job)
    advice: dict[str, Advice] = {}
    with counting_cultures(len(logs)):
        for own, names in jobs:
            own_logs = {name: logs[name] for name in names}
            advice |= advise_all(own.supervised, own_logs, request)
    until_h = max(own.next_visit_h for own in advice.values())
    for own, _ in jobs if len(jobs) < _MOST_CHECKED_TARGETS else (jobs[0], jobs[-1]):
        own.warn_if_out_of_reach(until_h)
    return {name: advice[name] for name in logs}


def _outcome(job: Job, advice: dict[str, Advice]) -> Outcome:
    experiment = job.experiment
    plant = experiment.plant
    unit = job.logs.reading_unit or plant.unit
    labels = Labels(plant.label, unit, job.logs.doses.unit or "a.u.")
    targets = {str(own.experiment.schedule) for own in advice.values()}
    aim = f"target {min(targets)}" if len(targets) == 1 else f"{len(targets):,} targets"
    title = f"Advice of {experiment.controller_name} for {aim}"
    cautions = [
        _caution(advice),
        blanks_caution(job),
        forecast_caution(experiment, advice),
        rationing_caution(advice),
        overruling_caution(advice),
        _replaced_caution(job, advice),
        _ended_caution(advice),
    ]
    caution = " ".join(filter(None, cautions))
    outcome = Outcome(title, caution=caution, files=_files(plant, job.logs, advice))
    outcome.files["log_as_read.csv"] = job.logs.as_read()
    _warn_of_left_out(job, advice)

    found = {name: concern_of(own) for name, own in advice.items()}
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
        outcome.figures["plate.png"] = plate_figure(
            title, job.logs, plate_maps(advice, concerns, labels)
        )
        outcome.opening_figure = "plate.png"
    outcome.blocks += _notes_on_the_record(job, advice)
    outcome.blocks += notes_on_constraints(experiment, advice)
    outcome.figures["forecast.png"] = forecast_figure(title, advice, concerns, labels)
    return outcome


def _metrics(advice: Advice) -> dict[str, float]:
    return {
        "next_amplitude": advice.amplitude,
        "time_h": advice.now_h,
        "next_visit_h": advice.next_visit_h,
        "reading_age_h": advice.reading_age_h,
        "output_estimate": advice.level[0],
        "readings_fit_model": int(advice.readings_fit) if advice.has_readings else np.nan,
        "advice_is_trusted": int(advice.is_trusted),
    }


def _plate_blocks(
    advice: dict[str, Advice], concerns: dict[str, Concern], labels: Labels
) -> list[Block]:
    rows = [(name, *concern) for name, concern in concerns.items()]
    tables = [Table("Need a look", ["Culture", "Why", "In detail"], rows), _table(advice, labels)]
    blocks: list[Block] = [
        f"Of {len(advice):,} cultures, {len(concerns):,} need a look. next_doses.csv has the next"
        " doses."
    ]
    for table in filter(lambda table: table.rows, tables):
        blocks.append(table if len(table.rows) <= _MOST_SHOWN_CULTURES else Detail(table))
    return blocks


def _notes_on_the_record(job: Job, advice: dict[str, Advice]) -> Iterator[str]:
    read = [own for own in advice.values() if own.has_readings]
    if read:
        oldest = max(read, key=lambda own: own.reading_age_h)
        hour = oldest.now_h - oldest.reading_age_h
        start = oldest.log.start
        stamp = f" ({start + timedelta(hours=hour):%Y-%m-%d %H:%M})" if start else ""
        which = "last reading" if len(read) == 1 else "oldest of the last readings"
        yield f"The {which} is {oldest.reading_age_h:.3g} h old, of hour {hour:g}{stamp}."
    if job.logs.start_h:
        yield (
            f"These hours count from the file's hour {job.logs.start_h:g};"
            " next_doses.csv and all_doses.csv keep the file's own."
        )
    if without_target(job):
        names = first_few_and_count(without_target(job), _MOST_SHOWN_CULTURES)
        yield f"log.targets has none for {names}, whose target is the setpoint."
    yield "Once these doses are given, all_doses.csv is the next log.doses."


def _replaced_caution(job: Job, advice: dict[str, Advice]) -> str:
    """A held amplitude simply changes, but a second bolus would add to the first."""
    names = [name for name, own in advice.items() if np.nan_to_num(own.log.amplitudes[-1])]
    if not (names and job.experiment.actuator.gives_amounts):
        return ""
    return (
        f"The log has a bolus at this visit already{for_whom(names, advice)}."
        " This advice is in place of that one: do not give both."
    )


def _ended_caution(advice: dict[str, Advice]) -> str:
    """The cultures of one log may each have a clock of their own, or share one."""
    first = next(iter(advice.values())).log.start
    ends_h = {name: own.now_h + hours_between(first, own.log.start) for name, own in advice.items()}
    last_h = max(ends_h.values())
    gaps_h = {name: own.next_visit_h - own.now_h for name, own in advice.items()}
    names = [name for name in advice if ends_h[name] + gaps_h[name] / 2 < last_h]
    if not names:
        return ""
    return (
        f"The log ends early{for_whom(names, advice)}, and the advice is from that end."
        " If it goes on beside the others, add a row for this visit."
    )


def _state_of_readings(advice: Advice) -> str:
    if not advice.has_readings:
        return "none"
    return "fit" if advice.readings_fit else "do not fit"


def _warn_of_left_out(job: Job, advice: dict[str, Advice]) -> None:
    """A culture whose readings do not fit is left to the caution, which says more."""
    notes = [
        (name, note) for name, own in advice.items() if own.readings_fit for note in own.left_out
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
    header += [labels.output, f"{INTERVAL:.0%} from", "to", "Target"]
    header += ["Readings", "Their age (h)"]
    rows = [
        (
            name,
            own.amplitude,
            own.now_h,
            own.next_visit_h,
            *own.level,
            own.target,
            _state_of_readings(own),
            own.reading_age_h,
        )
        for name, own in advice.items()
    ]
    return Table("", header, rows)


def _files(plant: Plant, logs: Logs, advice: dict[str, Advice]) -> dict[str, str | Columns]:
    def of_all_cultures(tables: list[Columns]) -> Columns:
        whole = named(plant, join(tables))
        if len(tables) == 1:
            return whole
        lengths = [len(table["time_h"]) for table in tables]
        return {"culture": np.repeat(list(advice), lengths)} | whole

    schedules = {name: own.schedule for name, own in advice.items()}
    return {
        "next_doses.csv": logs.next_doses(schedules),
        "all_doses.csv": logs.all_doses(schedules),
        "forecast.csv": of_all_cultures([own.forecast for own in advice.values()]),
        "estimates.csv": of_all_cultures([own.estimates for own in advice.values()]),
        "schedule.csv": of_all_cultures(list(schedules.values())),
    }
