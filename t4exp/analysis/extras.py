"""Further measures of a run, which the paper's tables and claims use."""

from collections.abc import Callable

import numpy as np

from t4exp.analysis.metrics import Trace, tracking_metrics
from t4exp.control.memory import GAINS
from t4exp.experiment import Experiment
from t4exp.settings import Array, Columns


def _late(times_h: Array, values: Array) -> Array:
    """The last quarter of the run."""
    return values[:, times_h >= 0.75 * times_h[-1]]


def _iae_every_20_min(experiment: Experiment, trace: Trace) -> Array:
    chosen = np.round(60 * trace.times_h, 6) % 20 == 0
    error = trace.t4_true[:, chosen] - experiment.schedule.at(trace.times_h[chosen])
    return np.asarray(np.trapezoid(np.abs(error), trace.times_h[chosen], axis=1))


def _time_to_90_h(experiment: Experiment, trace: Trace) -> Array:
    passed = trace.samples["t4_measured"] >= 0.9 * experiment.schedule.at(trace.sample_times_h)
    return np.where(passed.any(axis=1), trace.sample_times_h[passed.argmax(axis=1)], np.nan)


def _settling_30_h(experiment: Experiment, trace: Trace) -> Array:
    wide = experiment.metrics.model_copy(update={"band_pct": 30.0})
    measured, start = trace.samples["t4_measured"], trace.t4_true[:, 0]
    metrics = tracking_metrics(trace.sample_times_h, measured, start, experiment.schedule, wide)
    return metrics["settling_time_h"]


def _ripple(experiment: Experiment, trace: Trace) -> Array:
    last = trace.times_h >= trace.times_h[-1] - experiment.actuator.window_min / 60
    return np.asarray(np.ptp(trace.t4_true[:, last], axis=1)).round(9)


def _roughness(experiment: Experiment, trace: Trace) -> Array:
    bends = np.abs(np.diff(trace.samples["t4_measured"], 2))
    return bends.sum(axis=1) / (bends.shape[1] or np.nan)


def _column(
    name: str, pick: Callable[[Trace, Array], Array]
) -> Callable[[Experiment, Trace], Array]:
    return lambda _, trace: pick(
        trace, trace.samples.get(name, np.nan * trace.samples["amplitude"])
    )


def _growth(trace: Trace, gain: Array) -> Array:
    return gain[:, -1] / np.where(gain[:, 0] > 0, gain[:, 0], np.nan)


def _late_mean(trace: Trace, values: Array) -> Array:
    return np.asarray(_late(trace.sample_times_h, values).mean(axis=1))


EXTRAS: dict[str, Callable[[Experiment, Trace], Array]] = {
    "true_iae_20_min": _iae_every_20_min,
    "time_to_90_h": _time_to_90_h,
    "settling_30_h": _settling_30_h,
    "ripple": _ripple,
    "roughness": _roughness,
    "late_true_mean": lambda _, trace: _late(trace.times_h, trace.t4_true).mean(axis=1),
    "late_measured_mean": _column("t4_measured", _late_mean),
    "late_cost": _column("cost", _late_mean),
    "first_cost": _column("cost", lambda _, cost: cost[:, :2].max(axis=1)),
    "peak_command": _column("command", lambda _, command: command.max(axis=1)),
    **{f"{gain}_growth": _column(gain, _growth) for gain in GAINS},
    **{f"{gain}_range": _column(gain, lambda _, values: np.ptp(values, axis=1)) for gain in GAINS},
    "t4_measured": lambda _, trace: trace.samples["t4_measured"],
    "t4_true": lambda _, trace: trace.t4_true,
}


def extra_metrics(experiment: Experiment, trace: Trace) -> Columns:
    return {name: measure(experiment, trace) for name, measure in EXTRAS.items()}
