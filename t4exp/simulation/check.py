"""A run checks itself: its suspects' amplitudes are solved again, by a tighter route.

The check has a budget. It replays from hour 0 for as long as that lasts, and somewhat longer if the
gap is still growing. Of a run that is too long for that, it also replays the windows in which the
states bend most, each from the run's own state.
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
_TINY = 1e-12  # a gap that rounding could make
_ISOLATED = 10  # A gap that is so many times its neighbours' stands alone.

# One replay may take this share of the run's time, and a little that any command's start dwarfs.
_BUDGET_SHARE = 0.03
_LEAST_BUDGET_S = 0.025
_OPENING_SHARE = 0.7  # of the budget, for the windows that follow each other from the first
_SHARES_IF_GROWING = (1.4, 2.1, 2.8)  # likewise
_FEWEST_FOR_TREND = 8  # windows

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
            worst_s = experiment.trajectory_times_s[gaps.argmax()]
            alarm = max(0, math.ceil(worst_s / experiment.actuator.window_s) - 1)
        return error_pct

    def amplifies(self) -> bool:
        """Whether a tiny change of all amplitudes makes a far larger one of the output."""
        amplitudes = (1 - _PERTURBATION) * self.suspects.amplitudes
        perturbed = replace(self, suspects=self.suspects._replace(amplitudes=amplitudes))
        gaps = perturbed._gaps(self.experiment.solver)
        return gaps is None or gaps.max() > _UNSTABLE_GAIN * _PERTURBATION

    def _gaps(self, solver: Solver, alarm: int | None = None) -> Array | None:
        """At each time, as a share of the largest output; or None if the solver fails."""
        replay = _Replay(replace(self.experiment, solver=solver), self.suspects, self.rejoins)
        try:
            if alarm is not None:
                replay.window(alarm)
            replay.go_on(replay.spent_s + _OPENING_SHARE * self.budget_s)
            for share in _SHARES_IF_GROWING:
                if replay.may_come_to_matter():
                    replay.go_on(share * self.budget_s)
            foreseen = replay.foreseen_gap()
            until_s = replay.spent_s + (1 - _OPENING_SHARE) * self.budget_s
            for window in _most_bent(self.suspects.states, replay.opening).tolist():
                if replay.spent_s < until_s:
                    replay.window(window)
        except SolverError:
            return None
        gaps = replay.gaps()
        gaps[-1] = max(gaps[-1], foreseen)
        return gaps if np.isfinite(gaps).all() else None


class _Replay:
    """The suspects on a bench, whose output stays the run's own where it has not been replayed."""

    def __init__(self, experiment: Experiment, suspects: Suspects, rejoins: bool) -> None:
        self._suspects = suspects
        self._rejoins = rejoins
        self._window_s = experiment.actuator.window_s
        self._bench = Bench(experiment, suspects.members, state=suspects.states[:, 0].copy())
        self._bench.output[:] = suspects.output
        self._windows = suspects.amplitudes.shape[1]
        self._replayed = 0
        self.opening = 0  # the windows that have followed each other from the first

    @property
    def spent_s(self) -> float:
        return 1e-9 * self._bench.solving_ns + _REPLAY_WINDOW_S * self._replayed

    def window(self, index: int) -> None:
        bench = self._bench
        if index != bench.window or self._rejoins:
            bench.window = index
            bench.state = self._suspects.states[:, index].copy()
        bench.stimulate(self._suspects.amplitudes[:, index])
        self._replayed += 1

    def go_on(self, until_spent_s: float) -> None:
        while self.opening < self._windows and self.spent_s < until_spent_s:
            self.window(self.opening)
            self.opening += 1

    def gaps(self, points: int | None = None) -> Array:
        """The largest of any suspect's outputs at each time, or at so many of the first."""
        check = np.concatenate(self._bench.output)
        pairs = zip(
            np.concatenate(self._suspects.output)[:, :points], check[:, :points], strict=True
        )
        gaps = np.array([_gaps_beside_jumps(*pair) for pair in pairs])
        sizes = np.abs(check).max(axis=1, keepdims=True)
        return (gaps / np.where(sizes > 0, sizes, np.maximum(gaps, _TINY))).max(axis=0)

    def may_come_to_matter(self) -> bool:
        """Whether the gap would, if it went on multiplying as a chaotic plant's does."""
        gap, growth = self._trend()
        halves_left = 2 * (self._windows / self.opening - 1)
        limit = ERROR_THAT_MATTERS_PCT / 100
        if not 0 < gap <= limit:
            return False
        return math.log(limit / gap) < halves_left * math.log(growth)

    def foreseen_gap(self) -> float:
        """That at the run's end, if the gap goes on growing, but no faster than the time."""
        gap, growth = self._trend()
        if self.opening < _FEWEST_FOR_TREND or gap > ERROR_THAT_MATTERS_PCT / 100:
            return 0.0
        power_of_time = min(math.log2(growth), 1.0)
        return float(gap * (self._windows / self.opening) ** power_of_time)

    def _trend(self) -> tuple[float, float]:
        """The opening's largest gap, and how many times that of its first half it is."""
        if self._rejoins or self.opening == self._windows:
            return 0.0, 1.0
        points = 1 + np.searchsorted(self._bench.times_s, self.opening * self._window_s)
        gaps = np.nan_to_num(self.gaps(int(points)))
        largest = float(gaps.max())
        of_first_half = float(gaps[: points // 2].max())
        return largest, (largest + _TINY) / (of_first_half + _TINY)


def _most_bent(states: Array, first: int) -> Indices:
    """The windows from `first` on, by how far any state leaves its line, for its size so far.

    Those in which a state first turns negative come before all.
    """
    with np.errstate(all="ignore"):
        sizes = np.maximum.accumulate(np.abs(states), axis=1)[:, 2:]
        bends = np.nan_to_num(np.abs(np.diff(states, 2, axis=1)) / sizes)
    of_window = np.concatenate([[0.0], bends.max(axis=(0, 2), initial=0.0), [0.0]])
    has_been_negative = np.logical_or.accumulate(states < 0, axis=1)
    turns_negative = np.diff(has_been_negative, axis=1).any(axis=(0, 2))
    of_window[np.flatnonzero(turns_negative)] = np.inf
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
