"""How metrics, outputs and worlds are named for people."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from t4exp.output.outcome import cell_text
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
    "never_locked": "share never in the lock's band",
    "ki_growth": "last Ki over first",
}


@dataclass(frozen=True)
class Labels:
    name: str
    unit: str
    amplitude_unit: str = "a.u."

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        return cls(experiment.plant.label, experiment.plant.unit)

    @property
    def output(self) -> str:
        return f"{self.name} ({self.unit})"

    @property
    def amplitude(self) -> str:
        return f"Amplitude ({self.amplitude_unit})"

    def metric(self, name: str) -> str:
        return _label(name).replace("a.u.", self.unit)


def _label(name: str) -> str:
    plain = name.removeprefix("true_")
    label = ("true " if plain != name else "") + _LABELS[plain] if plain in _LABELS else name
    return label if label == name else label[0].upper() + label[1:]


def metric_title(name: str) -> str:
    """The label without its unit."""
    return _label(name).partition(" (")[0]


def true_twin(name: str) -> str:
    return dict(zip(HEADLINES, TRUE_HEADLINES, strict=True)).get(name, f"true_{name}")


def world_text(experiment: Experiment) -> str:
    classes = ", ".join(experiment.uncertainty.classes()) or "none"
    classes = f"full ({classes})" if classes == _FULL else classes
    return f"Uncertainty: {classes}. Seed {experiment.seed}, {experiment.horizon_h:g} h."


def interval_text(values: Array) -> str:
    """The mean of the defined values, with its confidence interval if there are several."""
    if not len(defined := values[np.isfinite(values)]):
        return "never"

    def text(value: float) -> str:
        return f"{value:.1f}" if np.abs(defined).max() >= 10 else cell_text(float(f"{value:.3g}"))

    low, high = mean_interval(defined)
    share = f" in {len(defined)} of {len(values)}" * (len(defined) < len(values))
    return (
        text(defined.mean()) + (f" [{text(low)}, {text(high)}]" if np.isfinite(low) else "") + share
    )
