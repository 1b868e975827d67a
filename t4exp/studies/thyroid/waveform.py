"""study=waveform: the amplitude map, and the signal from micro-pulse to window."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from t4exp.output.outcome import RED, Figure, Line, Outcome, Panel, Table
from t4exp.settings import Positive
from t4exp.studies.base import Job, ThyroidStudy
from t4exp.studies.parts.panels import delivered_field
from t4exp.units import SECONDS_PER_MINUTE
from t4exp.world.actuator import BurstActuator

_FIELD_LABEL = "Field (a.u.)"


class Waveform(ThyroidStudy):
    """Draws the actuator's signal at one amplitude, with no simulation."""

    amplitude: Positive

    runs_the_loop: ClassVar[bool] = False
    unused_keys: ClassVar[tuple[str, ...]] = ("plant", "seed")

    def run(self, job: Job) -> Outcome:
        experiment = job.variant(["uncertainty=none"]).experiment
        actuator = experiment.actuator
        train = actuator.train
        assert isinstance(actuator, BurstActuator)
        on_s = train.bursts * train.cycle_s
        facts = {
            "pulse_duty": ("Micro-pulse duty δ", actuator.pulse_duty),
            "burst_s": ("Burst (s)", train.burst_s),
            "bursts": ("Bursts in a window", train.bursts),
            "stimulation_min": ("Stimulation in a window (min)", on_s / SECONDS_PER_MINUTE),
            "rest_min": ("Rest (min)", (actuator.window_s - on_s) / SECONDS_PER_MINUTE),
        }
        field = self.amplitude * actuator.pulse_duty
        bursts = _on_and_off([train.burst_s, actuator.gap_s] * 4, field)
        times_h = actuator.window_h * np.arange(3)
        windows = delivered_field(experiment, times_h, np.full(3, self.amplitude), 0)
        panels = [
            _map_panel(actuator),
            self._pulse_panel(actuator),
            Panel("Bursts, as the model sees them", _FIELD_LABEL, [bursts], "Time (s)"),
            Panel("Windows", _FIELD_LABEL, [windows]),
        ]
        title = "The amplitude map and the waveform (Figures 5 to 7)"
        return Outcome(
            title,
            {key: value for key, (_, value) in facts.items()},
            [Table("", ["Quantity", "Value"], list(facts.values()))],
            {"waveform.png": Figure(title, panels)},
        )

    def _pulse_panel(self, actuator: BurstActuator) -> Panel:
        phases_us = [actuator.t1_us, actuator.t2_us, actuator.t3_us, actuator.t4_us]
        three_pulses = _on_and_off(phases_us * 3, self.amplitude)
        edges_ms = np.divide(three_pulses.x, 1000)
        mean = self.amplitude * actuator.pulse_duty
        marks = [
            replace(three_pulses, x=edges_ms, label="Magnitude"),
            Line(edges_ms[[0, -1]], [mean, mean], "Mean, A·δ", RED, "dashed"),
        ]
        return Panel("Micro-pulses", _FIELD_LABEL, marks, "Time (ms)")


def _on_and_off(durations: list[float], field: float) -> Line:
    """A signal that is on for the first duration, off for the second, and so on."""
    levels = [field, 0] * (len(durations) // 2)
    return Line(np.cumsum([0, *durations]), [*levels, 0], style="steps")


def _map_panel(actuator: BurstActuator) -> Panel:
    commands = np.linspace(0, 1.3 * actuator.command_for(np.array(actuator.amplitude_max)), 400)
    curve = Line(commands, actuator.amplitude_for(commands))
    return Panel("Amplitude map", "Amplitude (a.u.)", [curve], "Command (a.u.)")
