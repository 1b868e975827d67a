"""Classical Runge-Kutta at one step size, for the paper's time-resolution study."""

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.compiling import compiled
from t4exp.plants.effort import spend
from t4exp.plants.solvers import Rollouts
from t4exp.plants.thyroid.equations import derivative, on_time_s
from t4exp.plants.thyroid.layout import T4
from t4exp.settings import Array

_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_STATE_STEP_S = 1e-8  # the effort of one step, for each state
_SAME_TIME_S = 1e-7


def solve_in_fixed_steps(rollouts: Rollouts, dt_s: float) -> tuple[Array, Array]:
    """Return the final state (rollouts, states) and T4 (rollouts, times).

    The rollouts' input is the promoter's production during a burst.
    """
    state = rollouts.state[rollouts.rows]
    t4 = np.empty((len(state), len(rollouts.times_s)))
    for index in range(len(state)):
        _integrate(rollouts, index, dt_s, state[index], t4[index])
    spend(_STATE_STEP_S * state.size * rollouts.times_s[-1] / dt_s)
    if not np.isfinite(state).all() or (state[:, :T4] < 0).any():
        raise SolverError(f"solver.dt_s={dt_s}: unstable on this plant; use a shorter step")
    return state, t4


@compiled
def _integrate(rollouts: Rollouts, index: int, dt_s: float, state: Array, t4: Array) -> None:
    """Each step gets the mean drive over its span, so bursts do not alias with the steps."""
    train = rollouts.train
    row = rollouts.rows[index]
    cell = rollouts.cultures[row]
    shift_s = rollouts.shift_s[row]
    rates = np.zeros(len(state))
    probe = np.zeros(len(state))
    change = np.zeros(len(state))
    now_s = 0.0
    for k, stop_s in enumerate(rollouts.times_s):
        while stop_s - now_s > _SAME_TIME_S:
            step_s = min(dt_s, stop_s - now_s)
            on_s = on_time_s(train, now_s + step_s - shift_s) - on_time_s(train, now_s - shift_s)
            drive = rollouts.input_value[index] * on_s / step_s
            for stage in range(4):
                ahead_s = _NODES[stage] * step_s
                for i in range(len(state)):
                    probe[i] = state[i] + ahead_s * rates[i]
                derivative(probe, rollouts.start_s + now_s + ahead_s, cell, drive, rates)
                for i in range(len(state)):
                    change[i] += _WEIGHTS[stage] * step_s * rates[i]
            for i in range(len(state)):
                state[i] += change[i]
                change[i] = 0.0
            now_s += step_s
        t4[k] = state[T4]
