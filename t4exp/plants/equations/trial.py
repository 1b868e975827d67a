"""A trial of the nominal plant under the actuator, which tells the solver how to treat it.

It shows the size of each state, so that no tolerance is in any fixed unit. And thousands of short
bursts would each need a step, so they are replaced by their mean effect where that proves harmless.
"""

from typing import NamedTuple

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.plants.equations.program import program_of
from t4exp.plants.equations.solving import UNKNOWN_PEAK, Precision, solve_batch, unstimulated
from t4exp.plants.equations.step import multiplying_states
from t4exp.plants.equations.system import System
from t4exp.plants.solvers import Rollouts
from t4exp.settings import Array

_FEW_BURSTS = 10  # in a window; so few are never averaged
_INPUT_SHARES = np.array([1, 0.3, 0.1, 0.03])  # of the highest input
_WINDOWS = 12
_SIZING = Precision(tolerance=1e-3, max_steps=20_000)
_AVERAGING_TOLERANCE = 1e-5
_AVERAGING_ERROR = 5e-4  # of each output's largest size

# A state is never resolved further than if its peak were this share of its size, or of its start.
_LEAST_PEAK_OF_SIZE = 1e-9
_LEAST_PEAK_OF_START = 1e-3
_FURTHER_IF_MULTIPLYING = 1e-12


class Findings(NamedTuple):
    """What the solver takes from the trial."""

    least_peaks: Array
    may_average: bool


def findings_of(system: System, rollouts: Rollouts, nominal: Cultures, start: Array) -> Findings:
    """Try the nominal culture from its start, under the actuator of these rollouts."""
    train = rollouts.train
    count = len(_INPUT_SHARES)
    bursting_s = train.bursts * train.cycle_s
    trial = rollouts._replace(
        cultures=np.repeat(nominal, count),
        state=np.repeat(start, count, axis=0),
        shift_s=np.zeros(count),
        rows=np.arange(count),
        input_value=np.outer(_INPUT_SHARES, rollouts.top_input),
        times_s=bursting_s * np.sqrt(np.linspace(0.01, 2, 40)),  # at no one phase of the bursts
    )
    has_many_bursts = train.bursts > _FEW_BURSTS and not train.is_unbroken
    can_average = has_many_bursts and program_of(system, averaged=False).can_average

    sizes = _windows(system, trial, _SIZING._replace(averaged=can_average))
    least_peaks = least_peaks_of(system, sizes, start[0])
    if not can_average:
        return Findings(least_peaks, may_average=False)

    precision = Precision(_AVERAGING_TOLERANCE, least_peaks)
    outputs = slice(len(system.states), None)
    exact = _windows(system, trial, precision)[..., outputs]
    averaged = _windows(system, trial, precision._replace(averaged=True))[..., outputs]
    both = np.isfinite(exact) & np.isfinite(averaged)
    gaps = np.abs(exact - averaged).max(axis=(0, 1), where=both, initial=0.0)
    largest = np.abs(exact).max(axis=(0, 1), where=both, initial=0.0)
    is_harmless = both.any() and (gaps <= _AVERAGING_ERROR * largest).all()
    return Findings(least_peaks, bool(is_harmless))


def least_peaks_without_input(
    system: System, cultures: Cultures, start: Array, span_s: float
) -> Array:
    """Return Batch's least_peaks from a rough run of these cultures, from their start."""
    trial = unstimulated(cultures, start, 0.0, span_s * np.linspace(0, 1, 21)[1:] ** 2)
    answers = solve_batch(system, trial, _SIZING, keeps_states=True, keeps_going=True)
    return least_peaks_of(
        system, np.dstack([answers.states_on_the_way, answers.output.mT]), start[0]
    )


def least_peaks_of(system: System, seen: Array, start: Array) -> Array:
    """Return Batch's least_peaks, from values of the shape (rollouts, times, states + outputs)."""
    peaks = np.nan_to_num(np.abs(seen)).max(axis=1)
    sizes = np.where(peaks > 0, peaks, np.inf).min(axis=0)
    least = _LEAST_PEAK_OF_SIZE * sizes
    starts = np.abs(np.pad(start[: len(system.states)], (0, len(system.outputs))))
    least = np.minimum(least, np.where(starts > 0, _LEAST_PEAK_OF_START * starts, np.inf))
    least[multiplying_states(system)] *= _FURTHER_IF_MULTIPLYING
    return np.where(np.isfinite(least), np.maximum(least, UNKNOWN_PEAK**4), UNKNOWN_PEAK)


def _windows(system: System, trial: Rollouts, precision: Precision) -> Array:
    """The states and then the outputs, with NaN from where the plant cannot be followed."""
    seen = []
    for window in range(_WINDOWS):
        trial = trial._replace(start_s=window * trial.times_s[-1])
        answers = solve_batch(system, trial, precision, keeps_states=True, keeps_going=True)
        seen.append(np.dstack([answers.states_on_the_way, answers.output.mT]))
        trial = trial._replace(state=answers.state)
    return np.hstack(seen)
