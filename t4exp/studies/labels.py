"""How metrics and worlds are named for people."""

from t4exp.experiment import Experiment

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
}


def metric_label(name: str) -> str:
    plain = name.removeprefix("true_")
    label = ("true " if plain != name else "") + _LABELS[plain] if plain in _LABELS else name
    return label if label == name else label[0].upper() + label[1:]


def world_text(experiment: Experiment) -> str:
    classes = ", ".join(experiment.uncertainty.classes()) or "none"
    return f"Uncertainty: {classes}. Seed {experiment.seed}, {experiment.horizon_h:g} h."
