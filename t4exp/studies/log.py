"""study=log: shows what was understood of a log or an export, with no model."""

from collections.abc import Mapping
from itertools import islice
from typing import ClassVar

from t4exp.lab.log import LabLog
from t4exp.output.outcome import Figure, Line, LineStyle, Outcome, Panel, colour
from t4exp.settings import Array
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.plate import Shown, plate_figure

_MOST_LINES = 384
_MOST_NAMED_LINES = 8
_MOST_DOTS = 200


class ShowLog(Study):
    """It has no keys of its own, and needs no plant and no amplitudes."""

    runs_the_loop: ClassVar[bool] = False
    takes_channels: ClassVar[bool] = True
    needs_amplitudes: ClassVar[bool] = False
    unused_keys: ClassVar[tuple[str, ...]] = ("plant", "actuator", "seed")

    def check(self, job: Job) -> None:
        _ = job.logs

    def file_names(self, job: Job) -> list[str]:
        return ["log_as_read.csv"]

    def run(self, job: Job) -> Outcome:
        logs = job.logs
        cultures = logs.cultures
        metrics = {
            "cultures": len(cultures),
            "readings": sum(len(log.readings) for log in cultures.values()),
            "duration_h": max(log.times_h[-1] for log in cultures.values()),
        }
        outcome = Outcome("The log as it was read", metrics, [logs.account], headlines=metrics)
        outcome.files["log_as_read.csv"] = logs.as_read()
        outcome.blocks.append("log_as_read.csv has every time, amplitude and reading.")

        unit = f" ({logs.reading_unit})" if logs.reading_unit else ""
        panels = []
        maps = []
        for index, name in enumerate(logs.outputs):
            label = f"{name or 'Reading'}{unit}"
            readings = {culture: _readings(log, index) for culture, log in cultures.items()}
            panels.append(Panel(name or "Readings", label, _lines(readings, "linked")))
            last = {culture: own[-1] for culture, (_, own) in readings.items() if len(own)}
            maps.append(Shown(f"The last reading {name}".strip(), last, label))
        for index, name in enumerate(logs.doses.inputs):
            amplitudes = {
                culture: (log.times_h, log.amplitudes.reshape(len(log.times_h), -1)[:, index])
                for culture, log in cultures.items()
            }
            panels.append(Panel(name or "Amplitudes", "Amplitude", _lines(amplitudes, "steps")))
        if logs.targets:
            targets = {culture: steps[-1][1] for culture, steps in logs.targets.items()}
            maps.append(Shown("The last target", targets, f"Target{unit}"))
        title = f"The first {_MOST_LINES} cultures" if len(cultures) > _MOST_LINES else "The log"
        outcome.figures["log.png"] = Figure(title, panels, columns=1)
        if len(cultures) > 1:
            outcome.figures["plate.png"] = plate_figure("The cultures", logs, maps)
        return outcome


def _readings(log: LabLog, output: int) -> tuple[Array, Array]:
    is_its = log.output_of == output
    return log.times_h[log.reading_at[is_its]], log.readings[is_its]


def _lines(courses: Mapping[str, tuple[Array, Array]], style: LineStyle) -> list[Line]:
    is_few = len(courses) <= _MOST_NAMED_LINES
    is_dense = not is_few or max(len(hours) for hours, _ in courses.values()) > _MOST_DOTS
    style = "solid" if style == "linked" and is_dense else style
    return [
        Line(hours, values, name if is_few else "", colour(index), style)
        for index, (name, (hours, values)) in enumerate(islice(courses.items(), _MOST_LINES))
    ]
