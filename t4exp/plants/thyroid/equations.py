"""The paper's sixteen differential equations, (3), and its burst train, (4), compiled."""

import math

from t4exp.plants.compiling import compiled
from t4exp.plants.culture import culture_type
from t4exp.plants.solvers import BurstTrain
from t4exp.plants.thyroid.layout import (
    FIRST_STAGE,
    IODIDE,
    NKX,
    PARAMETERS,
    PROMOTER,
    T4,
    T4_INTERNAL,
    THYROGLOBULIN,
    Record,
)
from t4exp.settings import Array

_CULTURE = culture_type(PARAMETERS)


@compiled
def derivative(state: Array, time_s: float, cell: Record, drive: float, rates: Array) -> Array:
    """Fill `rates` with one culture's rates of change per second, and return it.

    `drive` is the promoter's production, α₁·EFⁿ/(Kⁿ + EFⁿ). The disturbance is Section 5's d₄.
    """
    # A general power and a sine would take most of the time, and the nominal plant needs neither.
    ratio = max(state[NKX], 0.0) / cell.K2
    activation = ratio * ratio * ratio if cell.h == 3 else ratio**cell.h
    k1 = cell.kappa * activation / (1 + activation)
    synthesis = k1 * state[IODIDE] * state[THYROGLOBULIN]
    disturbance = cell.disturbance_offset[0]
    if cell.disturbance_amplitude[0]:
        phase = cell.disturbance_rad_per_s[0] * time_s + cell.disturbance_phase[0]
        disturbance += cell.disturbance_amplitude[0] * math.sin(phase)

    rates[IODIDE] = cell.alpha_I - synthesis - cell.gamma_I * state[IODIDE]
    rates[THYROGLOBULIN] = cell.alpha_Tg - synthesis - cell.gamma_Tg * state[THYROGLOBULIN]
    rates[T4_INTERNAL] = synthesis - (cell.omega + cell.gamma_int) * state[T4_INTERNAL]
    rates[T4] = cell.omega * state[T4_INTERNAL] - cell.gamma_ext * state[T4] + disturbance
    rates[PROMOTER] = drive - cell.gamma1 * state[PROMOTER]
    for stage in range(FIRST_STAGE, len(state) - 1):
        rates[stage] = cell.a * (state[stage - 1] - state[stage])
    rates[NKX] = cell.alpha * state[NKX - 1] - cell.beta * state[NKX] + cell.c
    return rates


@compiled
def flat_derivative(
    state: Array, time_s: float, values: Array, field: float, rates: Array
) -> Array:
    """The same as `derivative`, from the field EF and the culture's values as plain numbers."""
    # Numba unpacks a plain array much faster than a record, and LSODA calls this very often.
    cell = values.view(_CULTURE)[0]
    ratio = field / cell.K
    activation = ratio * ratio if cell.n == 2 else ratio**cell.n
    drive = cell.alpha1 * activation / (1 + activation)
    return derivative(state, time_s, cell, drive, rates)


@compiled
def on_time_s(train: BurstTrain, time_s: float) -> float:
    """Return for how many seconds the field has been on, `time_s` after the first burst began."""
    time_s = min(max(time_s, 0.0), train.bursts * train.cycle_s)
    cycles = math.floor(time_s / train.cycle_s)
    return cycles * train.burst_s + min(time_s - cycles * train.cycle_s, train.burst_s)
