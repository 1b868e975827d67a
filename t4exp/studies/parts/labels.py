"""How metrics, outputs and worlds are named for people."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from t4exp.control.base import takes_channels
from t4exp.output.outcome import rounded_text
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.summary import mean_interval

HEADLINES = ("iae", "overshoot_pct", "settling_time_h", "time_in_band_pct")
TRUE_HEADLINES = (
    "true_iae",
    "true_overshoot_pct",
    "true_window_settling_time_h",
    "true_time_in_band_pct",
)
WHY_THEY_DIFFER = (
    "Measured values come from the samples, with the sensor's errors; true ones from the output"
    " itself, which can swing between samples, so its settling time is that of each window's mean."
)
_FULL = "parameters, disturbance, actuator, timing, sensor"
_LABELS = {
    "iae": "IAE (a.u.·h)",
    "overshoot_pct": "overshoot (%)",
    "rise_time_h": "rise time (h)",
    "settling_time_h": "settling time (h)",
    "window_settling_time_h": "settling time (h)",
    "time_in_band_pct": "time in band (%)",
    "time_in_band_10_pct": "time in ±10% (%)",
    "time_in_band_30_pct": "time in ±30% (%)",
    "peak": "peak (a.u.)",
    "final_error": "final error (a.u.)",
    "recovery_time_h": "recovery from the step (h)",
    "peak_error_after_step": "peak error after the step (a.u.)",
    "mean_amplitude": "mean amplitude",
    "saturated_pct": "saturated (%)",
    "trough": "trough (a.u.)",
    "dose": "dose (input·h)",
    "peak_dose": "largest dose in a period (input·h)",
    "time_above_ceiling_h": "time above the ceiling (h)",
    "time_below_floor_h": "time below the floor (h)",
    "constraint_broken": "share that breaks a constraint",
    "iae_20_min": "IAE on 20-minute samples",
    "time_to_90_h": "time to 90% (h)",
    "settling_30_h": "settling in ±30% (h)",
    "ripple": "ripple (a.u.)",
    "roughness": "roughness of the samples",
    "wander": "wander of the samples (a.u.)",
    "late_true_mean": "true mean, last quarter",
    "late_measured_mean": "measured mean, last quarter",
    "peak_command": "peak command",
    "coverage_pct": "90% interval holds the truth (%)",
    "uncovered_after_step_h": "interval fails after the step (h)",
    "time_flagged_h": "sensor flagged (h)",
    "never_locked": "share never in the lock's band",
    "ki_growth": "last Ki over first",
}


@dataclass(frozen=True)
class Labels:
    """The names and units of one plant's output and input."""

    name: str
    unit: str
    amplitude_unit: str = "a.u."
    is_joint: bool = False  # of several outputs, whose plain IAEs have no unit but the hour
    has_inputs: bool = False  # several, whose plain dose likewise has none

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Return those of an experiment's plant."""
        plant = experiment.plant
        is_joint = len(plant.outputs) > 1
        unit = "its own unit" if is_joint else plant.unit
        return cls(plant.label, unit, is_joint=is_joint, has_inputs=len(plant.inputs) > 1)

    @property
    def output(self) -> str:
        """The label of an axis of the output."""
        return f"{self.name} ({self.unit})"

    @property
    def amplitude(self) -> str:
        """The label of an axis of the amplitude."""
        return f"Amplitude ({self.amplitude_unit})"

    def metric(self, name: str) -> str:
        """Return a metric's label, with this plant's unit."""
        label = _label(name)
        if self.is_joint:
            label = label.replace("a.u.·h", "scales·h")
        if self.has_inputs:
            label = label.replace("input·h", "ranges·h")
        return label.replace("a.u.", self.unit)


def _label(name: str) -> str:
    signal, _, plain_name = name.partition("_")
    if signal in ("true", "raw") and plain_name in _LABELS:
        return f"{signal.capitalize()} {_LABELS[plain_name]}"
    if name not in _LABELS:
        return name
    label = _LABELS[name]
    return label[0].upper() + label[1:]


def metric_title(name: str) -> str:
    """Return a metric's label without its unit."""
    return _label(name).partition(" (")[0]


def true_twin(name: str) -> str:
    """Return the metric of the true output that stands beside a measured one."""
    if name == "settling_time_h":
        return "true_window_settling_time_h"
    return f"true_{name}"


def is_undefined(name: str, experiment: Experiment) -> bool:
    """Return whether no run can have this metric, on whichever signal, for want of a step."""
    channel = name.rpartition(".")[0]
    having = [own for own in experiment.of_targets if own.plant.outputs == (channel,)]
    return name.endswith(next(iter(having), experiment).undefined_metrics)


def world_text(experiment: Experiment) -> str:
    """Return two short sentences that name the uncertainty, the seed and the horizon."""
    classes = ", ".join(experiment.uncertainty.classes()) or "none"
    if classes == _FULL:
        classes = f"full ({classes})"
    from_h = experiment.metrics.from_h
    scored = f", scored from hour {from_h:g}" if from_h else ""
    return f"Uncertainty: {classes}. Seed {experiment.seed}, {experiment.horizon_h:g} h{scored}."


def pairing_text(experiment: Experiment) -> str:
    """Return what a controller with one loop does on a plant with more, or else ""."""
    plant = experiment.plant
    if plant.is_one_loop or not experiment.pairing or takes_channels(experiment.controller):
        return ""
    pair, held = experiment.pairing
    others = [
        f"{plant.inputs[index]} at {held[index]:.4g}"
        for index in plant.listed_inputs
        if index != pair.input
    ]
    holding = f", and holds {', '.join(others)}" if others else ""
    return (
        f"{experiment.controller_name} drives {plant.inputs[pair.input]}"
        f" by the readings of {plant.outputs[pair.output]}{holding}."
    )


def scoring_text(experiment: Experiment) -> str:
    """Return what is unusual in how this target is scored, or "" if nothing is."""
    sentences = []
    if len(experiment.plant.outputs) > 1:
        scales = ", ".join(
            f"{own.plant.label} {1 / experiment.weights[own.pair.output]:.4g}"
            for own in experiment.of_targets
        )
        sentences.append(
            f"The plain IAEs sum each output's over its scale ({scales}),"
            " and the other plain metrics are the worst output's."
        )
    undefined = experiment.undefined_metrics
    if "overshoot_pct" in undefined:
        sentences.append(
            "The target is not one of steps, so the run has no overshoot, rise or settling."
        )
    elif undefined:
        sentences.append("The last step precedes metrics.from_h, so it has no rise or settling.")
    if any(map(_passes_zero, experiment.of_targets)):
        sentences.append(
            "Percentages are of the target's size, and at 0 of the largest size of a target or the"
            " start. Set metrics.scale to have a band of one width."
        )
    return " ".join(sentences)


def _passes_zero(experiment: Experiment) -> bool:
    targets = experiment.schedule.targets
    return experiment.metrics.scale is None and min(targets) <= 0 <= max(targets)


def interval_text(values: Array) -> str:
    """Return the mean of the defined values, with its confidence interval if there are several."""
    defined = values[np.isfinite(values)]
    if len(defined) == 0:
        return "never"
    are_large = np.abs(defined).max() >= 10

    def number_text(value: float) -> str:
        return f"{value:.1f}" if are_large else rounded_text(value)

    text = number_text(defined.mean())
    low, high = mean_interval(defined)
    if np.isfinite(low):
        text += f" [{number_text(low)}, {number_text(high)}]"
    if len(defined) < len(values):
        text += f" in {len(defined)} of {len(values)}"
    return text
