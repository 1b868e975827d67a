"""A run checks itself: one member's amplitudes are solved again, by another and tighter route."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from t4exp.control.open_loop import OpenLoop
from t4exp.errors import SolverError
from t4exp.plants.solvers import FixedStepSolver
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.simulation.metrics import Trace
from t4exp.units import SECONDS_PER_HOUR

ERROR_THAT_MATTERS_PCT = 0.5
_PERTURBATION = 1e-6
_UNSTABLE_GAIN = 300
_ISOLATED = 10  # A gap that is so many times its neighbours' stands alone.


def solver_error_pct(experiment: Experiment, member: int, trace: Trace) -> float:
    """Return the largest gap to the check, in percent of the output's largest size.

    The first row of `trace` is this member's. The result is NaN if no other route succeeds.
    """
    error_pct = _error_pct(experiment, member, trace, rejoins=False)
    if error_pct <= ERROR_THAT_MATTERS_PCT or isinstance(experiment.controller, OpenLoop):
        return error_pct
    if not _amplifies(experiment, member, trace):
        return error_pct
    # Feedback held this unstable plant, which the same amplitudes alone cannot do for any solver.
    return _error_pct(experiment, member, trace, rejoins=True)


def _error_pct(experiment: Experiment, member: int, trace: Trace, rejoins: bool) -> float:
    """With `rejoins`, the check begins each window from the run's own state."""
    error_pct = math.nan
    for solver in experiment.plant.checks_of(experiment.solver, experiment.actuator.train):
        guide = Bench(experiment, np.array([member])) if rejoins else None
        check = _replayed(replace(experiment, solver=solver), member, trace, guide=guide)
        if not np.isfinite(check).all():
            continue
        gap = _gaps(trace.output[0], check).max()
        is_confirmation = not math.isnan(error_pct)
        error_pct = float(100 * gap / np.abs(check).max()) if gap else 0.0
        # A fixed step has no control of its own error, so a shorter one must confirm any alarm.
        may_be_false_alarm = isinstance(solver, FixedStepSolver) and not is_confirmation
        if error_pct <= ERROR_THAT_MATTERS_PCT or not may_be_false_alarm:
            break
    return error_pct


def _replayed(
    experiment: Experiment, member: int, trace: Trace, guide: Bench | None = None, factor: float = 1
) -> Array:
    """The output under the trace's amplitudes times `factor`; NaN if the solver fails."""
    bench = Bench(experiment, np.array([member]))
    try:
        for amplitude in trace.samples["amplitude"][0, :, None]:
            bench.stimulate(factor * amplitude)
            if guide:
                guide.stimulate(amplitude)
                bench.state = guide.state
    except SolverError:
        return np.full(len(trace.times_h), np.nan)
    return bench.output[0, np.searchsorted(bench.times_s / SECONDS_PER_HOUR, trace.times_h)]


def _amplifies(experiment: Experiment, member: int, trace: Trace) -> bool:
    """Whether a tiny change of all amplitudes makes a far larger one of the output."""
    perturbed = _replayed(experiment, member, trace, factor=1 - _PERTURBATION)
    gap = _gaps(trace.output[0], perturbed).max()
    return not gap <= _UNSTABLE_GAIN * _PERTURBATION * np.abs(trace.output[0]).max()


def solver_caution(error_pct: float) -> str:
    """Return what the user must be told first of such an error, or "" if it does not matter."""
    if math.isnan(error_pct):
        return "Doubt these numbers: no other solver could follow the plant to check them."
    if error_pct <= ERROR_THAT_MATTERS_PCT:
        return ""
    return (
        f"Doubt these numbers: solved again more tightly, the output differs by {error_pct:.2g}%"
        " of its size. Lower solver.tolerance; if that does not help, the plant may be chaotic."
    )


def _gaps(output: Array, check: Array) -> Array:
    """A jump that falls on a point of the grid may show there, or only at the next."""
    gaps = np.abs(output - check)
    beside = sliding_window_view(np.pad(gaps, 1), 3)[:, ::2].max(axis=1)
    jumps = np.ptp(sliding_window_view(np.pad(check, 1, "edge"), 3), axis=1)
    jumps = np.maximum(jumps, np.abs(np.diff(output, prepend=output[0])))
    is_at_jump = (gaps > _ISOLATED * beside) & (gaps < 2 * jumps)
    return np.where(is_at_jump, beside, gaps)
