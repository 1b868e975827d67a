"""Further measures of a run, which the paper's tables and claims use."""

from collections.abc import Callable

import numpy as np

from t4exp.control.memory import GAINS
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import Trace, tracking_metrics
from t4exp.simulation.result import named


def _late(times_h: Array, values: Array) -> Array:
    """The last quarter of the run."""
    return values[:, times_h >= 0.75 * times_h[-1]]


def _iae_every_20_min(experiment: Experiment, trace: Trace) -> Array:
    chosen = np.round(60 * trace.times_h, 6) % 20 == 0
    error = trace.output[:, chosen] - experiment.schedule.at(trace.times_h[chosen])
    return np.asarray(np.trapezoid(np.abs(error), trace.times_h[chosen], axis=1))


def _time_to_90_h(experiment: Experiment, trace: Trace) -> Array:
    passed = trace.samples["output_measured"] >= 0.9 * experiment.schedule.at(trace.sample_times_h)
    return np.where(passed.any(axis=1), trace.sample_times_h[passed.argmax(axis=1)], np.nan)


def _settling_30_h(experiment: Experiment, trace: Trace) -> Array:
    wide = experiment.metrics.model_copy(update={"band_pct": 30.0})
    measured, start = trace.samples["output_measured"], trace.output[:, 0]
    metrics = tracking_metrics(trace.sample_times_h, measured, start, experiment.schedule, wide)
    return metrics["settling_time_h"]


def _ripple(experiment: Experiment, trace: Trace) -> Array:
    last = trace.times_h >= trace.times_h[-1] - experiment.actuator.window_min / 60
    return np.asarray(np.ptp(trace.output[:, last], axis=1)).round(9)


def _roughness(experiment: Experiment, trace: Trace) -> Array:
    bends = np.abs(np.diff(trace.samples["output_measured"], 2))
    return bends.sum(axis=1) / (bends.shape[1] or np.nan)


def _wander(experiment: Experiment, trace: Trace) -> Array:
    """The samples' travel up and down, beyond their net change. Fewer samples do not add to it."""
    moves = np.diff(trace.samples["output_measured"])
    return np.asarray(np.abs(moves).sum(axis=1) - np.abs(moves.sum(axis=1)))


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


def _covered(trace: Trace) -> Array:
    """1 where the estimator's interval holds the true level; NaN with no estimator."""
    true = trace.samples["output_true"]
    low, high = (trace.samples.get(f"output_estimate_{end}", np.nan) for end in ("low", "high"))
    return np.asarray(((low <= true) & (true <= high)) + 0 * low)


def _uncovered_after_step_h(experiment: Experiment, trace: Trace) -> Array:
    """The longest run of samples after the last step at which the interval misses."""
    steps_h, covered = experiment.uncertainty.course().steps_h, _covered(trace)
    run = longest = 0 * covered[:, 0] + (0 if steps_h else np.nan)
    for inside in covered[:, trace.sample_times_h > max(steps_h, default=np.inf)].T:
        run = (run + experiment.window_h) * (1 - inside)
        longest = np.maximum(longest, run)
    return longest


EXTRAS: dict[str, Callable[[Experiment, Trace], Array]] = {
    "true_iae_20_min": _iae_every_20_min,
    "time_to_90_h": _time_to_90_h,
    "settling_30_h": _settling_30_h,
    "ripple": _ripple,
    "roughness": _roughness,
    "wander": _wander,
    "late_true_mean": lambda _, trace: _late(trace.times_h, trace.output).mean(axis=1),
    "late_measured_mean": _column("output_measured", _late_mean),
    "late_cost": _column("cost", _late_mean),
    "first_cost": _column("cost", lambda _, cost: cost[:, :2].max(axis=1)),
    "early_cost": _column("cost", lambda _, cost: cost[:, 1:5].sum(axis=1) / 4),
    "peak_command": _column("command", lambda _, command: command.max(axis=1)),
    **{f"{gain}_growth": _column(gain, _growth) for gain in GAINS},
    **{f"{gain}_range": _column(gain, lambda _, values: np.ptp(values, axis=1)) for gain in GAINS},
    "never_locked": _column("locked", lambda _, locked: 1.0 - locked.max(axis=1)),
    "coverage_pct": lambda _, trace: 100 * _covered(trace)[:, 1:].mean(axis=1),
    "uncovered_after_step_h": _uncovered_after_step_h,
    "output_measured": lambda _, trace: trace.samples["output_measured"],
    "output_true": lambda _, trace: trace.output,
}


def extra_metrics(experiment: Experiment, trace: Trace) -> Columns:
    found = {name: measure(experiment, trace) for name, measure in EXTRAS.items()}
    return found | named(experiment.plant, found)
