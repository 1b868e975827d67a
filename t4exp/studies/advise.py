"""study=advise: replay a lab's log through a controller, and give the next amplitude."""

from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.config.build import estimator_of
from t4exp.control.estimator import INTERVAL, INTERVAL_Z, Belief
from t4exp.lab.stepper import Stepper, require_readings_only
from t4exp.output.outcome import BLACK, BLUE, RED, Band, Figure, Line, Outcome, Panel
from t4exp.population import join
from t4exp.settings import Columns, Count
from t4exp.studies.base import Job, Study
from t4exp.studies.panels import AMPLITUDE_LABEL, T4_LABEL, target_marks
from t4exp.studies.run import warn_if_out_of_reach

_POINTS_PER_WINDOW = 24


class Advise(Study):
    forecast_windows: Annotated[Count, Field(le=100)]

    def check(self, job: Job) -> None:
        require_readings_only(job.experiment)
        _ = job.log

    def run(self, job: Job) -> Outcome:
        experiment, log = job.experiment, job.log
        warn_if_out_of_reach(job)
        stepper = Stepper(experiment, estimator_of(experiment.controller), int(job.members[0]))
        if log.times_h[0] > 0:
            stepper.step(None)
        rows = []
        applied = np.append(0.0, log.amplitudes)
        for index, time_h in enumerate(log.times_h):
            values = log.readings[log.reading_at == index]
            reading = values.mean() if len(values) else None
            amplitude = stepper.step(reading, time_h, applied[index], max(1, len(values)))
            rows.append(stepper.belief.columns())
        history, now_h = join(rows), log.times_h[-1]
        forecast = self._forecast(stepper.belief, amplitude, now_h)

        outcome = Outcome(
            f"Advice of {experiment.controller_name} for target {experiment.schedule}"
        )
        low, level, high = (history[f"t4_estimate{end}"][-1] for end in ("_low", "", "_high"))
        warning = stepper.misfit()
        outcome.metrics = {"next_amplitude": amplitude, "time_h": now_h, "t4_estimate": level}
        outcome.metrics["readings_fit_model"] = int(warning is None)
        outcome.blocks = [
            f"Next amplitude: {amplitude:.5f}, from hour {now_h:g}.",
            f"True T4 is now about {level:.1f} ({INTERVAL:.0%} interval {low:.1f} to {high:.1f}).",
            "This is a research tool for cell cultures, not for patients.",
        ]
        if warning:
            job.warn(warning)
            outcome.blocks.insert(
                1, "The latest readings do not fit the model: treat this with care."
            )
        outcome.files = {
            "forecast.csv": forecast,
            "estimates.csv": {"time_h": log.times_h} | history,
        }
        outcome.figures["forecast.png"] = Figure(
            outcome.title, _panels(job, history, forecast, amplitude), 1
        )
        return outcome

    def _forecast(self, belief: Belief, amplitude: float, now_h: float) -> Columns:
        """True T4 if this amplitude were held."""
        simulator, cultures = belief.context.simulator, belief.cultures()[0]
        span_s = self.forecast_windows * simulator.actuator.window_s
        ahead_s = np.linspace(0, span_s, self.forecast_windows * _POINTS_PER_WINDOW + 1)
        held = np.full(len(cultures), amplitude)
        _, t4 = simulator.advance(cultures, belief.state[0], held, 3600 * now_h, ahead_s)
        mean, reach = t4.mean(axis=0), INTERVAL_Z * t4.std(axis=0, ddof=1)
        return {
            "time_h": now_h + ahead_s / 3600,
            "t4": mean,
            "low": mean - reach,
            "high": mean + reach,
        }


def _panels(job: Job, history: Columns, forecast: Columns, amplitude: float) -> list[Panel]:
    log, ahead_h = job.log, forecast["time_h"]
    level = [
        *target_marks(job.experiment, until_h=ahead_h[-1]),
        Band(log.times_h, history["t4_estimate_low"], history["t4_estimate_high"], "", BLUE),
        Line(log.times_h, history["t4_estimate"], "Estimate", BLUE),
        Line(log.times_h[log.reading_at], log.readings, "Reading", BLACK, "dots"),
        Band(ahead_h, forecast["low"], forecast["high"], f"{INTERVAL:.0%} interval", RED),
        Line(ahead_h, forecast["t4"], "Forecast, advice held", RED),
    ]
    amplitudes = [
        Line(log.times_h, np.append(log.amplitudes[:-1], amplitude), "Applied", BLUE, "steps"),
        Line(ahead_h[[0, -1]], [amplitude] * 2, "Advised", RED),
    ]
    return [Panel("True T4", T4_LABEL, level), Panel("Amplitude", AMPLITUDE_LABEL, amplitudes)]
