"""How metrics and worlds are named for people."""

import numpy as np

from t4exp.analysis.summary import mean_interval
from t4exp.experiment import Experiment
from t4exp.settings import Array

_FULL = "parameters, disturbance, actuator, timing, sensor"
_LABELS = {
    "iae": "IAE (a.u.·h)",
    "overshoot_pct": "overshoot (%)",
    "rise_time_h": "rise time (h)",
    "settling_time_h": "settling time (h)",
    "time_in_band_pct": "time in band (%)",
    "time_in_band_10_pct": "time in ±10% (%)",
    "time_in_band_30_pct": "time in ±30% (%)",
    "peak": "peak (a.u.)",
    "final_error": "final error (a.u.)",
    "mean_amplitude": "mean amplitude",
    "saturated_pct": "saturated (%)",
    "iae_20_min": "IAE on 20-minute samples",
    "time_to_90_h": "time to 90% (h)",
    "settling_30_h": "settling in ±30% (h)",
    "ripple": "ripple (a.u.)",
    "roughness": "roughness of the samples",
    "late_true_mean": "true mean, last quarter",
    "late_measured_mean": "measured mean, last quarter",
}


def metric_label(name: str) -> str:
    plain = name.removeprefix("true_")
    label = ("true " if plain != name else "") + _LABELS[plain] if plain in _LABELS else name
    return label if label == name else label[0].upper() + label[1:]


def metric_title(name: str) -> str:
    """The label without its unit."""
    return metric_label(name).partition(" (")[0]


def world_text(experiment: Experiment) -> str:
    classes = ", ".join(experiment.uncertainty.classes()) or "none"
    classes = f"full ({classes})" if classes == _FULL else classes
    return f"Uncertainty: {classes}. Seed {experiment.seed}, {experiment.horizon_h:g} h."


def interval_text(values: Array) -> str:
    """The mean, with its confidence interval if there is more than one value."""
    low, high = mean_interval(values)
    return f"{values.mean():.1f}" + (f" [{low:.1f}, {high:.1f}]" if np.isfinite(low) else "")
