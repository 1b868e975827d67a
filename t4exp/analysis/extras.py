"""Further measures of a run, which the paper's tables and claims use."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from t4exp.control.memory import GAINS
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.result import named
from t4exp.simulation.trace import Trace
from t4exp.units import MINUTES_PER_HOUR

Measure = Callable[[Experiment, Trace], Array]  # a value for each member; NaN where it has none

_LATE_FROM_SHARE = 0.75  # of the run: "late" is its last quarter


def _late_mean(times_h: Array, values: Array) -> Array:
    return values[:, times_h >= _LATE_FROM_SHARE * times_h[-1]].mean(axis=1)


def _column(trace: Trace, name: str) -> Array:
    """A column of the samples, or NaN if the controller has none by that name."""
    missing = np.full_like(trace.samples["amplitude"], np.nan)
    return trace.samples.get(name, missing)


def _iae_every_20_min(experiment: Experiment, trace: Trace) -> Array:
    """The IAE on the samples that the paper's fixed-PID baseline is scored on."""
    chosen = np.round(MINUTES_PER_HOUR * trace.times_h, 6) % 20 == 0
    error = trace.output[:, chosen] - experiment.schedule.at(trace.times_h[chosen])
    return np.asarray(np.trapezoid(np.abs(error), trace.times_h[chosen], axis=1))


def _time_to_90_h(experiment: Experiment, trace: Trace) -> Array:
    """The rise time of the paper's Table 5."""
    passed = trace.samples["output_measured"] >= 0.9 * experiment.schedule.at(trace.sample_times_h)
    return np.where(passed.any(axis=1), trace.sample_times_h[passed.argmax(axis=1)], np.nan)


def _settling_30_h(experiment: Experiment, trace: Trace) -> Array:
    """The settling time of the paper's Table 5."""
    wide_band = experiment.metrics.model_copy(update={"band_pct": 30.0})
    measured = trace.samples["output_measured"]
    tracking = replace(experiment.tracking(trace.output[:, 0]), settings=wide_band)
    return tracking.metrics(trace.sample_times_h, measured)["settling_time_h"]


def _ripple(experiment: Experiment, trace: Trace) -> Array:
    """The true output's swing within the last window."""
    last_window = trace.times_h >= trace.times_h[-1] - experiment.window_h
    output = trace.output[:, last_window]
    ripple = np.ptp(output, axis=1)
    return np.where(ripple > 1e-10 * np.abs(output).max(axis=1), ripple, 0.0)  # or only rounding


def _roughness(experiment: Experiment, trace: Trace) -> Array:
    """The mean size of the samples' second differences."""
    bends = np.abs(np.diff(trace.samples["output_measured"], 2))
    return bends.sum(axis=1) / (bends.shape[1] or np.nan)


def _wander(experiment: Experiment, trace: Trace) -> Array:
    """The samples' travel up and down, beyond their net change. Fewer samples do not add to it."""
    moves = np.diff(trace.samples["output_measured"])
    return np.abs(moves).sum(axis=1) - np.abs(moves.sum(axis=1))


def _late_sample_mean(name: str, experiment: Experiment, trace: Trace) -> Array:
    return _late_mean(trace.sample_times_h, _column(trace, name))


def _first_cost(experiment: Experiment, trace: Trace) -> Array:
    """The sample of hour 0 has no cost, so the first is that of the next."""
    return _column(trace, "cost")[:, :2].max(axis=1)


def _early_cost(experiment: Experiment, trace: Trace) -> Array:
    """The mean of the first four costs."""
    return _column(trace, "cost")[:, 1:5].sum(axis=1) / 4


def _gain_growth(name: str, experiment: Experiment, trace: Trace) -> Array:
    """The last value of a gain over its first."""
    gain = _column(trace, name)
    return gain[:, -1] / np.where(gain[:, 0] > 0, gain[:, 0], np.nan)


def _gain_range(name: str, experiment: Experiment, trace: Trace) -> Array:
    return np.ptp(_column(trace, name), axis=1)


def _covered(trace: Trace) -> Array:
    """1 at each sample where the estimator's interval holds the truth; NaN with no estimator."""
    true = trace.samples["output_true"]
    low = _column(trace, "output_estimate_low")
    high = _column(trace, "output_estimate_high")
    return np.where(np.isnan(low), np.nan, (low <= true) & (true <= high))


def _coverage_pct(experiment: Experiment, trace: Trace) -> Array:
    return 100 * _covered(trace)[:, 1:].mean(axis=1)


def _uncovered_after_step_h(experiment: Experiment, trace: Trace) -> Array:
    """The longest run of samples after the last step at which the interval misses."""
    steps_h = experiment.uncertainty.course().steps_h
    covered = _covered(trace)
    if not steps_h:
        return np.full(len(covered), np.nan)
    longest_h = np.where(np.isnan(covered[:, 0]), np.nan, 0.0)
    run_h = longest_h
    for inside in covered[:, trace.sample_times_h > steps_h[-1]].T:
        run_h = np.where(inside == 1, 0.0, run_h + experiment.window_h)
        longest_h = np.maximum(longest_h, run_h)
    return longest_h


EXTRAS: dict[str, Measure] = {
    "true_iae_20_min": _iae_every_20_min,
    "time_to_90_h": _time_to_90_h,
    "settling_30_h": _settling_30_h,
    "ripple": _ripple,
    "roughness": _roughness,
    "wander": _wander,
    "late_true_mean": lambda _, trace: _late_mean(trace.times_h, trace.output),
    "late_measured_mean": partial(_late_sample_mean, "output_measured"),
    "late_cost": partial(_late_sample_mean, "cost"),
    "first_cost": _first_cost,
    "early_cost": _early_cost,
    "peak_command": lambda _, trace: _column(trace, "command").max(axis=1),
    **{f"{gain}_growth": partial(_gain_growth, gain) for gain in GAINS},
    **{f"{gain}_range": partial(_gain_range, gain) for gain in GAINS},
    "never_locked": lambda _, trace: 1.0 - _column(trace, "locked").max(axis=1),
    "coverage_pct": _coverage_pct,
    "uncovered_after_step_h": _uncovered_after_step_h,
    # Whole curves, with a row for each member, so that claims can compare two cases.
    "output_measured": lambda _, trace: trace.samples["output_measured"],
    "output_true": lambda _, trace: trace.output,
}


def extra_metrics(experiment: Experiment, trace: Trace) -> Columns:
    """Return every measure in EXTRAS. The curves also go by this plant's own names."""
    measured = {name: measure(experiment, trace) for name, measure in EXTRAS.items()}
    return measured | named(experiment.plant, measured)
