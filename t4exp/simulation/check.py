"""A run checks itself: its suspects' amplitudes are solved again, by a tighter route.

The check has a budget. It replays from hour 0 for as long as that lasts. Of a run that is too long
for that, it also replays the windows in which the states bend most, each from the run's own state.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from t4exp.control.open_loop import OpenLoop
from t4exp.errors import SolverError
from t4exp.plants.solvers import FixedStepSolver, Solver
from t4exp.progress import stage
from t4exp.settings import Array, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import Bench
from t4exp.simulation.population import Population
from t4exp.simulation.suspects import Suspects

ERROR_THAT_MATTERS_PCT = 0.5
_PERTURBATION = 1e-6
_UNSTABLE_GAIN = 300
_ISOLATED = 10  # A gap that is so many times its neighbours' stands alone.

# One replay may take this share of the run's time, and a little that any command's start dwarfs.
_BUDGET_SHARE = 0.03
_LEAST_BUDGET_S = 0.025
_OPENING_SHARE = 0.7  # of the budget, for the windows that follow each other from the first

# What a window takes beside the solver, at the least.
_RUN_WINDOW_S = 2e-4
_MEMBER_WINDOW_S = 4e-6
_REPLAY_WINDOW_S = 1.5e-4


@stage("checking the solver")
def solver_error_pct(experiment: Experiment, population: Population) -> float:
    """Return the largest gap to the check, in percent of that member's largest output.

    The result is NaN if no other route succeeds.
    """
    window_s = _RUN_WINDOW_S + _MEMBER_WINDOW_S * len(population.members)
    run_s = 1e-9 * population.solving_ns + window_s * len(experiment.sample_times_s)
    check = _Check(experiment, population.suspects, _LEAST_BUDGET_S + _BUDGET_SHARE * run_s)
    error_pct = check.error_pct()
    if error_pct <= ERROR_THAT_MATTERS_PCT or isinstance(experiment.controller, OpenLoop):
        return error_pct
    if not check.amplifies():
        return error_pct
    # Feedback held this unstable plant, which the same amplitudes alone cannot do for any solver.
    return replace(check, rejoins=True).error_pct()


@dataclass(frozen=True)
class _Check:
    """With `rejoins`, every window begins from the run's own state."""

    experiment: Experiment
    suspects: Suspects
    budget_s: float
    rejoins: bool = False

    def error_pct(self) -> float:
        experiment = self.experiment
        error_pct = math.nan
        alarm = None
        for solver in experiment.plant.checks_of(experiment.solver):
            gaps = self._gaps(solver, alarm)
            if gaps is None:
                continue
            error_pct = float(100 * gaps.max())
            # A fixed step has no control of its own error, so another must confirm any alarm.
            may_be_false_alarm = isinstance(solver, FixedStepSolver) and alarm is None
            if error_pct <= ERROR_THAT_MATTERS_PCT or not may_be_false_alarm:
                break
            worst_s = experiment.trajectory_times_s[gaps.max(axis=0).argmax()]
            alarm = max(0, math.ceil(worst_s / experiment.actuator.window_s) - 1)
        return error_pct

    def amplifies(self) -> bool:
        """Whether a tiny change of all amplitudes makes a far larger one of the output."""
        amplitudes = (1 - _PERTURBATION) * self.suspects.amplitudes
        perturbed = replace(self, suspects=self.suspects._replace(amplitudes=amplitudes))
        gaps = perturbed._gaps(self.experiment.solver)
        return gaps is None or gaps.max() > _UNSTABLE_GAIN * _PERTURBATION

    def _gaps(self, solver: Solver, alarm: int | None = None) -> Array | None:
        """As shares of each suspect's largest output, or None if the solver fails."""
        try:
            check = self._replayed(solver, alarm)
        except SolverError:
            return None
        if not np.isfinite(check).all():
            return None
        gaps = np.array(list(map(_gaps_beside_jumps, self.suspects.output, check)))
        sizes = np.abs(check).max(axis=1, keepdims=True)
        return gaps / np.where(sizes > 0, sizes, np.maximum(gaps, np.finfo(float).tiny))

    def _replayed(self, solver: Solver, alarm: int | None) -> Array:
        """The suspects' output, which stays the run's own where the budget does not reach."""
        suspects = self.suspects
        experiment = replace(self.experiment, solver=solver)
        bench = Bench(experiment, suspects.members, state=suspects.states[:, 0].copy())
        bench.output[:] = suspects.output
        replayed = []

        def replay(window: int) -> None:
            if window != bench.window or self.rejoins:
                bench.window = window
                bench.state = suspects.states[:, window].copy()
            bench.stimulate(suspects.amplitudes[:, window])
            replayed.append(window)

        def share_spent() -> float:
            return (1e-9 * bench.solving_ns + _REPLAY_WINDOW_S * len(replayed)) / self.budget_s

        if alarm is not None:
            replay(alarm)
        opening = 0
        while opening < suspects.amplitudes.shape[1] and share_spent() < _OPENING_SHARE:
            replay(opening)
            opening += 1
        for window in _most_bent(suspects.states, opening).tolist():
            if share_spent() < 1:
                replay(window)
        return bench.output


def _most_bent(states: Array, first: int) -> Indices:
    """The windows from `first` on, by how far any state leaves its line, for its size so far."""
    with np.errstate(all="ignore"):
        sizes = np.maximum.accumulate(np.abs(states), axis=1)[:, 2:]
        bends = np.nan_to_num(np.abs(np.diff(states, 2, axis=1)) / sizes)
    of_window = np.concatenate([[0.0], bends.max(axis=(0, 2), initial=0.0), [0.0]])
    return first + np.argsort(-of_window[first : states.shape[1]], kind="stable")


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


def _gaps_beside_jumps(output: Array, check: Array) -> Array:
    """A jump that falls on a point of the grid may show there, or only at the next."""
    gaps = np.abs(output - check)
    beside = sliding_window_view(np.pad(gaps, 1), 3)[:, ::2].max(axis=1)
    jumps = np.ptp(sliding_window_view(np.pad(check, 1, "edge"), 3), axis=1)
    jumps = np.maximum(jumps, np.abs(np.diff(output, prepend=output[0])))
    is_at_jump = (gaps > _ISOLATED * beside) & (gaps < 2 * jumps)
    return np.where(is_at_jump, beside, gaps)
