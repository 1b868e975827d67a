"""study=advise: replay a lab's log through a controller, and give the next amplitude."""

import math
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from t4exp.control.estimator import INTERVAL, INTERVAL_Z, Belief, Estimator
from t4exp.errors import InputError
from t4exp.lab.log import LabLog
from t4exp.lab.stepper import Stepper, require_readings_only, visits_of
from t4exp.output.outcome import BLACK, BLUE, RED, Band, Block, Figure, Line, Outcome, Panel, Table
from t4exp.plants.base import Plant
from t4exp.settings import Columns, Count, Positive
from t4exp.simulation.population import join
from t4exp.simulation.result import named
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.panels import target_marks
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_POINTS_PER_WINDOW = 24  # of the forecast
_DRAWN_CULTURES = 24
_FURTHEST_VISIT_H = 240
_NO_UNIT = {"", "a.u.", "au"}


@dataclass(frozen=True)
class _Advice:
    """For one culture."""

    log: LabLog
    estimates: Columns
    schedule: Columns
    forecast: Columns
    next_visit_h: float
    misfit: str | None
    left_out: list[str]

    @property
    def amplitude(self) -> float:
        return self.schedule["amplitude"][0]

    @property
    def now_h(self) -> float:
        return self.log.times_h[-1]

    @property
    def level(self) -> tuple[float, float, float]:
        """The estimate of the true level now, and the ends of its interval."""
        return (
            self.estimates["output_estimate"][-1],
            self.estimates["output_estimate_low"][-1],
            self.estimates["output_estimate_high"][-1],
        )

    @property
    def has_readings(self) -> bool:
        return len(self.log.readings) > 0

    @property
    def doubt(self) -> str | None:
        if not self.has_readings:
            return "the log has no readings, so the advice rests on the model alone"
        return self.misfit

    @property
    def state_of_readings(self) -> str:
        if not self.has_readings:
            return "none"
        return "do not fit" if self.misfit else "fit"

    @property
    def metrics(self) -> dict[str, float]:
        return {
            "next_amplitude": self.amplitude,
            "time_h": self.now_h,
            "next_visit_h": self.next_visit_h,
            "output_estimate": self.estimates["output_estimate"][-1],
            "readings_fit_model": int(self.misfit is None) if self.has_readings else np.nan,
        }


class Advise(Study):
    """The next amplitude for each culture of a log. conf/study/advise.yaml explains each key."""

    forecast_windows: Annotated[Count, Field(le=100)]
    next_visit_h: Positive | None = None
    plan: Literal["hold", "schedule"] = "hold"

    def check(self, job: Job) -> None:
        require_readings_only(job.experiment)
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

    def run(self, job: Job) -> Outcome:
        experiment = job.experiment
        estimator = job.estimator
        job.warn_if_out_of_reach()
        advice = {}
        with job.progress(len(job.logs.cultures), "culture") as bar:
            for name, log in job.logs.cultures.items():
                advice[name] = self._advise(job, estimator, log)
                bar.update()
        _warn_of_left_out(job, advice)

        labels = Labels(
            experiment.plant.label,
            job.logs.reading_unit or experiment.plant.unit,
            job.logs.amplitude_unit or "a.u.",
        )
        title = f"Advice of {experiment.controller_name} for target {experiment.schedule}"
        outcome = Outcome(title, caution=_caution(advice), files=_files(experiment.plant, advice))
        if len(advice) == 1:
            (only,) = advice.values()
            outcome.metrics = named(experiment.plant, only.metrics)
            outcome.headlines = outcome.metrics
            outcome.blocks = _sentences(only, labels)
            figure = Figure(title, _panels(job, labels, f"True {labels.name}", only), columns=1)
        else:
            for name, own in advice.items():
                for key, value in named(experiment.plant, own.metrics).items():
                    outcome.metrics[f"{name}.{key}"] = value
            outcome.blocks = [_table(advice, labels)]
            if self.plan == "schedule":
                outcome.blocks.append("schedule.csv has an amplitude for each window.")
            figure = _figure_of_cultures(job, labels, title, advice)
        outcome.figures["forecast.png"] = figure
        outcome.blocks.append(job.logs.account)
        outcome.blocks.append("This is a research tool for cell cultures, not for patients.")
        return outcome

    def _advise(self, job: Job, estimator: Estimator, log: LabLog) -> _Advice:
        experiment = job.experiment
        if log.clock_h is not None:
            protocol = experiment.protocol.model_copy(update={"start_clock_h": log.clock_h})
            experiment = replace(experiment, protocol=protocol)
        stepper = Stepper(
            experiment,
            estimator,
            member=int(job.members[0]),
            as_schedule=self.plan == "schedule",
            visits=visits_of(log),
            next_visit_h=self.next_visit_h,
        )
        schedule = stepper.schedule()
        windows = max(self.forecast_windows, math.ceil(stepper.hold_h / experiment.window_h))
        return _Advice(
            log=log,
            estimates=join(stepper.estimates),
            schedule=schedule,
            forecast=_forecast(stepper.watch.belief, schedule, windows),
            next_visit_h=log.times_h[-1] + stepper.hold_h,
            misfit=stepper.watch.misfit(),
            left_out=stepper.watch.left_out(),
        )


def _forecast(belief: Belief, schedule: Columns, windows: int) -> Columns:
    """The true output if the advice is followed, and its last amplitude then held."""
    now_h = belief.now.time_h
    window_h = belief.context.actuator.window_h
    ahead_h = np.linspace(0, windows * window_h, windows * _POINTS_PER_WINDOW + 1)
    # Go in stretches of at most a window, over which a scenario's trend is taken as constant.
    window_starts_h = now_h + ahead_h[:-1:_POINTS_PER_WINDOW]
    starts_h = np.union1d(schedule["time_h"], window_starts_h) - now_h

    state = belief.now.state[0]
    outputs = [belief.now.output[0][:, None]]
    for start_h, stop_h in pairwise([*starts_h, ahead_h[-1]]):
        in_force = np.searchsorted(schedule["time_h"], now_h + start_h + ROUNDING_H) - 1
        within_h = ahead_h[(ahead_h > start_h) & (ahead_h <= stop_h)]
        state, output = belief.context.simulator.advance(
            cultures=belief.cultures(ahead_h=(start_h + stop_h) / 2)[0],
            state=state,
            amplitude=np.full(len(state), schedule["amplitude"][in_force]),
            start_s=SECONDS_PER_HOUR * (now_h + start_h),
            times_s=SECONDS_PER_HOUR * (np.append(within_h, stop_h) - start_h),
        )
        outputs.append(output[:, :-1])

    scenarios = np.hstack(outputs)
    mean = scenarios.mean(axis=0)
    half_width = INTERVAL_Z * scenarios.std(axis=0, ddof=1)
    return {
        "time_h": now_h + ahead_h,
        belief.context.plant.column: mean,
        "low": mean - half_width,
        "high": mean + half_width,
    }


def _warn_of_left_out(job: Job, advice: dict[str, _Advice]) -> None:
    for name, own in advice.items():
        if own.misfit:  # The caution says more.
            continue
        for note in own.left_out:
            job.warn(note if len(advice) == 1 else f"{note} of {name}")


def _caution(advice: dict[str, _Advice]) -> str:
    doubted = [name for name, own in advice.items() if own.doubt]
    if not doubted:
        return ""
    first, *others = doubted
    for_whom = f" for {first}" if len(advice) > 1 else ""
    caution = f"Treat this with care{for_whom}: {advice[first].doubt}."
    if others:
        caution += f" The table marks {len(others)} more."
    return caution


def _sentences(advice: _Advice, labels: Labels) -> list[Block]:
    steps = list(zip(advice.schedule["time_h"], advice.schedule["amplitude"], strict=True))
    how = "then as below" if len(steps) > 1 else "held"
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


def _table(advice: dict[str, _Advice], labels: Labels) -> Table:
    header = ["Culture", "Next amplitude", "From (h)", "Until (h)"]
    header += [labels.output, f"{INTERVAL:.0%} from", "to", "Readings"]
    rows = [
        (name, own.amplitude, own.now_h, own.next_visit_h, *own.level, own.state_of_readings)
        for name, own in advice.items()
    ]
    return Table("", header, rows)


def _files(plant: Plant, advice: dict[str, _Advice]) -> dict[str, str | Columns]:
    def of_all_cultures(tables: list[Columns]) -> Columns:
        whole = named(plant, join(tables))
        if len(tables) == 1:
            return whole
        lengths = [len(table["time_h"]) for table in tables]
        return {"culture": np.repeat(list(advice), lengths)} | whole

    return {
        "forecast.csv": of_all_cultures([own.forecast for own in advice.values()]),
        "estimates.csv": of_all_cultures([own.estimates for own in advice.values()]),
        "schedule.csv": of_all_cultures([own.schedule for own in advice.values()]),
    }


def _figure_of_cultures(job: Job, labels: Labels, title: str, advice: dict[str, _Advice]) -> Figure:
    panels = []
    for name, own in islice(advice.items(), _DRAWN_CULTURES):
        level_panel, _ = _panels(job, labels, f"Culture {name}", own)
        panels.append(level_panel)
    if len(advice) > _DRAWN_CULTURES:
        title += f": the first {_DRAWN_CULTURES} cultures"
    return Figure(title, panels, columns=1 if len(advice) < 4 else 3)


def _panels(job: Job, labels: Labels, title: str, advice: _Advice) -> list[Panel]:
    """The level and the amplitude, each in the past and ahead."""
    log = advice.log
    estimates = advice.estimates
    forecast = advice.forecast
    past_h = estimates["time_h"]
    ahead_h = forecast["time_h"]
    expected = forecast[job.experiment.plant.column]
    level = [
        *target_marks(job.experiment, until_h=ahead_h[-1]),
        Band(past_h, estimates["output_estimate_low"], estimates["output_estimate_high"], "", BLUE),
        Line(past_h, estimates["output_estimate"], "Estimate, each window", BLUE),
        Line(log.times_h[log.reading_at], log.readings, "Reading", BLACK, "dots"),
        Band(ahead_h, forecast["low"], forecast["high"], "", RED),
        Line(ahead_h, expected, f"Forecast, {INTERVAL:.0%} interval", RED),
    ]

    applied = np.append(log.amplitudes[:-1], advice.amplitude)
    advised_h = np.append(advice.schedule["time_h"], ahead_h[-1])
    advised = np.append(advice.schedule["amplitude"], advice.schedule["amplitude"][-1])
    amplitudes = [
        Line(log.times_h, applied, "Applied", BLUE, "steps"),
        Line(advised_h, advised, "Advised", RED, "steps"),
    ]
    return [Panel(title, labels.output, level), Panel("Amplitude", labels.amplitude, amplitudes)]
