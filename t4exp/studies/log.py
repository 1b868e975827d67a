"""study=log: shows what was understood of a log or an export, with no model."""

from collections.abc import Mapping
from itertools import islice
from typing import ClassVar

import numpy as np

from t4exp.lab.log import LabLog
from t4exp.output.outcome import Figure, Line, LineStyle, Outcome, Panel, colour
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.plate import plate_panel

_MOST_LINES = 384
_MOST_NAMED_LINES = 8


class ShowLog(Study):
    """It has no keys of its own, and needs no plant and no amplitudes."""

    runs_the_loop: ClassVar[bool] = False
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

        label = f"Reading ({logs.reading_unit})" if logs.reading_unit else "Reading"
        panels = [Panel("Readings", label, _lines(cultures, of_amplitudes=False))]
        if any(np.isfinite(log.amplitudes).any() for log in cultures.values()):
            panels.append(Panel("Amplitudes", "Amplitude", _lines(cultures, of_amplitudes=True)))
        title = f"The first {_MOST_LINES} cultures" if len(cultures) > _MOST_LINES else "The log"
        outcome.figures["log.png"] = Figure(title, panels, columns=1)
        if len(cultures) > _MOST_NAMED_LINES:
            last = [log.readings[-1] if len(log.readings) else np.nan for log in cultures.values()]
            plate = plate_panel("The last reading", list(cultures), last, label)
            outcome.figures["plate.png"] = Figure("The plate", [plate], columns=1)
        return outcome


def _lines(cultures: Mapping[str, LabLog], of_amplitudes: bool) -> list[Line]:
    is_few = len(cultures) <= _MOST_NAMED_LINES
    lines = []
    for index, (name, log) in enumerate(islice(cultures.items(), _MOST_LINES)):
        label = name if is_few else ""
        if of_amplitudes:
            lines.append(Line(log.times_h, log.amplitudes, label, colour(index), "steps"))
        else:
            hours = log.times_h[log.reading_at]
            style: LineStyle = "linked" if is_few else "solid"
            lines.append(Line(hours, log.readings, label, colour(index), style))
    return lines
