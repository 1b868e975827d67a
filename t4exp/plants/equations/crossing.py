"""Finds the first moment in a step at which a switch changes, to the clock's last digit."""

import math

import numpy as np

from t4exp.plants.compiling import compiled
from t4exp.plants.equations.calling import Code, call
from t4exp.plants.equations.layout import (
    FIRST_STATE,
    HAS_SWITCHED,
    MAY_SWITCH,
    PROBE_FROM,
    PROBE_UNTIL,
    QUARTIC_TERMS,
    STEP,
    TIME,
)
from t4exp.settings import Array, Indices

# Bounds stay wide where two values move side by side. After so many probes, only points count.
_PATIENT_PROBES = 400


@compiled
def first_switch_s(code: Code, memory: Array, j: int, from_s: float, until_s: float) -> float:
    """Return the first time in this part of lane j's last step with other modes, or NaN.

    The search halves what may hold a switch, and passes over what cannot.
    """
    clear_until_s = from_s
    reach_s = until_s - from_s
    has_found = False
    for probes in range(10 * _PATIENT_PROBES):
        next_float_s = np.nextafter(clear_until_s, math.inf)
        tried_s = min(max(clear_until_s + reach_s, next_float_s), until_s)
        memory[PROBE_FROM, j] = clear_until_s
        memory[PROBE_UNTIL, j] = tried_s
        call(code.probe, memory)

        can_halve = tried_s > next_float_s
        is_in_doubt = memory[MAY_SWITCH, j] != 0 and probes < _PATIENT_PROBES
        if memory[HAS_SWITCHED, j] != 0:
            if not can_halve:
                return tried_s
            has_found = True
            until_s = tried_s
            reach_s = (tried_s - clear_until_s) / 2
        elif is_in_doubt and can_halve:
            reach_s = (tried_s - clear_until_s) / 2
        elif tried_s >= until_s:
            break
        else:
            clear_until_s = tried_s
            reach_s *= 2
            if has_found:
                reach_s = min(reach_s, (until_s - clear_until_s) / 2)
    return until_s if has_found else math.nan


@compiled
def rewind(code: Code, memory: Array, j: int, moving: Indices, time_s: float) -> None:
    """Take lane j's states back to a time within its last step."""
    share = (time_s - memory[TIME, j]) / memory[STEP, j]
    for i in moving:
        first = code.layout.quartics + QUARTIC_TERMS * i
        value = 0.0
        for power in range(QUARTIC_TERMS - 1, -1, -1):
            value = memory[first + power, j] + share * value
        memory[FIRST_STATE + i, j] = value
