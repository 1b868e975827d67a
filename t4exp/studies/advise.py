"""study=advise: replay a lab's log through a controller, and give the next amplitude."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from t4exp.control.estimator import INTERVAL, INTERVAL_Z
from t4exp.errors import InputError
from t4exp.lab.log import LabLog
from t4exp.lab.stepper import Stepper, require_readings_only, visits_of
from t4exp.output.outcome import BLACK, BLUE, RED, Band, Figure, Line, Outcome, Panel, Table
from t4exp.settings import Columns, Count, Positive
from t4exp.simulation.population import join
from t4exp.simulation.result import named
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.panels import target_marks

_POINTS_PER_WINDOW = 24
_DRAWN_CULTURES = 24


@dataclass(frozen=True)
class _Advice:
    log: LabLog
    history: Columns
    schedule: Columns
    forecast: Columns
    next_visit_h: float
    doubt: str | None
    left_out: list[str]

    @property
    def metrics(self) -> dict[str, float]:
        return {
            "next_amplitude": self.schedule["amplitude"][0],
            "time_h": self.log.times_h[-1],
            "next_visit_h": self.next_visit_h,
            "output_estimate": self.history["output_estimate"][-1],
            "readings_fit_model": int(self.doubt is None) if len(self.log.readings) else np.nan,
        }


class Advise(Study):
    forecast_windows: Annotated[Count, Field(le=100)]
    next_visit_h: Positive | None = None
    plan: Literal["hold", "schedule"] = "hold"

    def check(self, job: Job) -> None:
        require_readings_only(job.experiment)
        plant, logs = job.experiment.plant, job.logs
        now_h = max(log.times_h[-1] for log in logs.cultures.values())
        if self.next_visit_h is not None and not now_h < self.next_visit_h <= now_h + 240:
            raise InputError(
                f"study.next_visit_h={self.next_visit_h:g}: must be within 240 h after the log's"
                f" last hour, {now_h:g}"
            )
        units = [unit.casefold().replace(" ", "") for unit in (plant.unit, logs.reading_unit)]
        if len({*units} - {"", "a.u.", "au"}) > 1:
            raise InputError(
                f"plant.unit={plant.unit}: the log's readings are in {logs.reading_unit}; fit the"
                " plant to a log in those units"
            )

    def run(self, job: Job) -> Outcome:
        experiment, logs, estimator = job.experiment, job.logs, job.estimator
        job.warn_if_out_of_reach()

        def advise(log: LabLog) -> _Advice:
            protocol = experiment.protocol
            if log.clock_h is not None:
                protocol = protocol.model_copy(update={"start_clock_h": log.clock_h})
            stepper = Stepper(
                replace(experiment, protocol=protocol),
                estimator,
                int(job.members[0]),
                self.plan == "schedule",
                visits_of(log),
                self.next_visit_h,
            )
            schedule, watch = stepper.schedule(), stepper.watch
            forecast = self._forecast(stepper, schedule)
            return _Advice(
                log,
                join(stepper.estimates),
                schedule,
                forecast,
                log.times_h[-1] + stepper.hold_h,
                watch.misfit(),
                watch.left_out(),
            )

        found = {}
        with job.progress(len(logs.cultures), "culture") as bar:
            for name, log in logs.cultures.items():
                found[name] = advise(log)
                bar.update()
        labels = Labels(
            experiment.plant.label,
            logs.reading_unit or experiment.plant.unit,
            logs.amplitude_unit or "a.u.",
        )
        outcome = Outcome(
            f"Advice of {experiment.controller_name} for target {experiment.schedule}"
        )
        outcome.caution = _caution(found)
        for name, advice in found.items():
            prefix = f"{name}." if len(found) > 1 else ""
            outcome.metrics |= {
                prefix + key: x for key, x in named(experiment.plant, advice.metrics).items()
            }
            for note in advice.left_out if advice.doubt is None else []:
                job.warn(note + f" of {name}" * bool(prefix))
        outcome.headlines = {k: x for k, x in outcome.metrics.items() if len(found) == 1}
        outcome.blocks = [
            *self._blocks(found, labels),
            logs.account,
            "This is a research tool for cell cultures, not for patients.",
        ]

        column = experiment.plant.column
        for file, part in (
            ("forecast.csv", "forecast"),
            ("estimates.csv", "history"),
            ("schedule.csv", "schedule"),
        ):
            tables = [named(experiment.plant, getattr(advice, part)) for advice in found.values()]
            cultures = np.repeat(list(found), [len(table["time_h"]) for table in tables])
            whole = {
                column if key == "output" else key: values for key, values in join(tables).items()
            }
            outcome.files[file] = ({"culture": cultures} if len(found) > 1 else {}) | whole
        panels = [
            _panels(job, labels, name * (len(found) > 1), advice)
            for name, advice in list(found.items())[:_DRAWN_CULTURES]
        ]
        shown = panels[0] if len(found) == 1 else [pair[0] for pair in panels]
        title = outcome.title + f": the first {_DRAWN_CULTURES} cultures" * (
            len(found) > _DRAWN_CULTURES
        )
        outcome.figures["forecast.png"] = Figure(title, shown, 1 if len(found) < 4 else 3)
        return outcome

    def _blocks(self, found: dict[str, _Advice], labels: Labels) -> list[str | Table]:
        rows = [
            [name, a.schedule["amplitude"][0], a.log.times_h[-1], a.next_visit_h]
            + [a.history[f"output_estimate{end}"][-1] for end in ("", "_low", "_high")]
            + ["none" if not len(a.log.readings) else "do not fit" if a.doubt else "fit"]
            for name, a in found.items()
        ]
        if len(found) > 1:
            header = [
                "Culture",
                "Next amplitude",
                "From (h)",
                "Until (h)",
                labels.output,
                f"{INTERVAL:.0%} from",
                "to",
                "Readings",
            ]
            return [
                Table("", header, rows),
                *["schedule.csv has an amplitude for each window."] * (self.plan == "schedule"),
            ]
        _, amplitude, now_h, until_h, level, low, high, _ = rows[0]
        schedule = next(iter(found.values())).schedule
        how = "then as below" if len(schedule["time_h"]) > 1 else "held"
        steps = Table("", ["From hour", "Amplitude"], list(zip(*schedule.values(), strict=True)))
        return [
            f"Next amplitude: {amplitude:.4g}, from hour {now_h:g}, {how} until the next"
            " visit at hour"
            f" {until_h:g} (study.next_visit_h sets another).",
            *[steps] * (len(steps.rows) > 1),
            f"True {labels.name} is now about {level:.3g} {labels.unit} ({INTERVAL:.0%} interval"
            f" {low:.3g} to {high:.3g}).",
        ]

    def _forecast(self, stepper: Stepper, schedule: Columns) -> Columns:
        """The true output if the advice is followed, and its last amplitude then held."""
        belief, window_h = stepper.watch.belief, stepper.experiment.window_h
        windows = max(self.forecast_windows, math.ceil(stepper.hold_h / window_h))
        state = belief.now.state[0]
        now_h = belief.now.time_h
        levels = [belief.now.output[0][:, None]]
        ahead_h = np.linspace(0, windows * window_h, windows * _POINTS_PER_WINDOW + 1)
        changes_h = np.union1d(schedule["time_h"], now_h + ahead_h[:-1:_POINTS_PER_WINDOW]) - now_h
        for start_h, stop_h in zip(changes_h, [*changes_h[1:], ahead_h[-1]], strict=True):
            amplitude = schedule["amplitude"][
                np.searchsorted(schedule["time_h"], now_h + start_h + 1e-9) - 1
            ]
            times_h = (
                np.append(ahead_h[(ahead_h > start_h) & (ahead_h <= stop_h)], stop_h) - start_h
            )
            cultures = belief.cultures(ahead_h=(start_h + stop_h) / 2)[0]
            state, output = belief.context.simulator.advance(
                cultures,
                state,
                np.full(len(state), amplitude),
                3600 * (now_h + start_h),
                3600 * times_h,
            )
            levels.append(output[:, :-1])
        mean = np.hstack(levels).mean(axis=0)
        reach = INTERVAL_Z * np.hstack(levels).std(axis=0, ddof=1)
        return {
            "time_h": now_h + ahead_h,
            "output": mean,
            "low": mean - reach,
            "high": mean + reach,
        }


def _caution(found: dict[str, _Advice]) -> str:
    unread = "the log has no readings, so the advice rests on the model alone"
    doubts = {name: a.doubt if len(a.log.readings) else unread for name, a in found.items()}
    if not (doubted := [name for name, doubt in doubts.items() if doubt]):
        return ""
    others = f" The table marks {len(doubted) - 1} more." * (len(doubted) > 1)
    return (
        f"Treat this with care{f' for {doubted[0]}' * (len(found) > 1)}:"
        f" {doubts[doubted[0]]}.{others}"
    )


def _panels(job: Job, labels: Labels, name: str, advice: _Advice) -> list[Panel]:
    log, history, forecast, schedule = advice.log, advice.history, advice.forecast, advice.schedule
    past_h, ahead_h = history["time_h"], forecast["time_h"]
    level = [
        *target_marks(job.experiment, until_h=ahead_h[-1]),
        Band(past_h, history["output_estimate_low"], history["output_estimate_high"], "", BLUE),
        Line(past_h, history["output_estimate"], "Estimate, each window", BLUE),
        Line(log.times_h[log.reading_at], log.readings, "Reading", BLACK, "dots"),
        Band(ahead_h, forecast["low"], forecast["high"], "", RED),
        Line(ahead_h, forecast["output"], f"Forecast, {INTERVAL:.0%} interval", RED),
    ]
    advised = np.append(schedule["amplitude"], schedule["amplitude"][-1])
    amplitudes = [
        Line(log.times_h, np.append(log.amplitudes[:-1], advised[0]), "Applied", BLUE, "steps"),
        Line(np.append(schedule["time_h"], ahead_h[-1]), advised, "Advised", RED, "steps"),
    ]
    return [
        Panel(f"Culture {name}" if name else f"True {labels.name}", labels.output, level),
        Panel("Amplitude", labels.amplitude, amplitudes),
    ]
