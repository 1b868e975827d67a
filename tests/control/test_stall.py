"""RAPID's stall on weak plants, worked out again from the paper's equations alone."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from t4exp import simulate
from t4exp.control.window_cost import WindowCost

BURST_SHARE = 1.025 / 1.525
PULSE_DUTY = 1 / 2.05
BURSTS_END_S = 2833 * 1.525


def rates(time_s, state, cell, field, start_s):
    iodide, inner, tg, t4, promoter, *stages, nkx = state
    made = (
        cell["kappa"]
        * iodide
        * tg
        * nkx ** cell["h"]
        / (cell["K2"] ** cell["h"] + nkx ** cell["h"])
    )
    drive = 0.0
    if time_s < BURSTS_END_S:
        drive = BURST_SHARE / (1 + (cell["K"] / field) ** cell["n"])
    wave = np.sin(2 * np.pi * (start_s + time_s) / 21600 + cell["disturbance_phase"][0])
    disturbance = cell["disturbance_offset"][0] + cell["disturbance_amplitude"][0] * wave
    return [
        cell["alpha_I"] - made - cell["gamma_I"] * iodide,
        made - (cell["omega"] + cell["gamma_int"]) * inner,
        cell["alpha_Tg"] - made - cell["gamma_Tg"] * tg,
        cell["omega"] * inner - cell["gamma_ext"] * t4 + disturbance,
        cell["alpha1"] * drive - cell["gamma1"] * promoter,
        *(cell["a"] * -np.diff([promoter, *stages])),
        cell["alpha"] * stages[-1] - cell["beta"] * nkx + cell["c"],
    ]


def robust_cost(amplitude, state, time_h, scenarios, sensor_errors):
    costs = []
    for cell, sensor_error in zip(scenarios, sensor_errors, strict=True):
        known = (cell, PULSE_DUTY * amplitude * (1 + cell["gain_error"][0]), 3600 * time_h)
        minutes = 60.0 * np.arange(121)
        path = solve_ivp(rates, (0, 7200), state, "LSODA", minutes, args=known, rtol=1e-8)
        error = path.y[3] + sensor_error - 25
        costs.append(np.trapezoid(np.where(error > 0, 3, 1) * error**2))
    return 0.4 * np.mean(costs) + 0.6 * max(costs)  # CVaR at 0.8 of five is the worst.


def test_the_papers_cost_asks_for_less_ki_far_below_the_target(monkeypatch):
    calls = {}
    of = WindowCost.of

    def recorded(cost, amplitudes, wanted, state, sample, context, risk):
        costs = of(cost, amplitudes, wanted, state, sample, context, risk)
        calls[sample.index] = (
            amplitudes[:, 0],
            costs[:, 0],
            state[0].copy(),
            risk.draw(context, sample.index),
        )
        return costs

    monkeypatch.setattr(WindowCost, "of", recorded)
    samples = simulate(controller="rapid", member=100).samples
    stalled = (np.diff(samples["ki"], prepend=0) < 0) & (samples["t4_measured"] < 20)
    assert stalled[20:].sum() > 5
    for index in np.flatnonzero(stalled)[-3:]:
        amplitudes, costs, state, (scenarios, _, sensor_errors) = calls[index]
        more_ki, less_ki = (
            robust_cost(amplitudes[trial], state, 2 * index, scenarios, sensor_errors)
            for trial in (2, 5)
        )
        assert [more_ki, less_ki] == pytest.approx(costs[[2, 5]], rel=0.01)
        assert more_ki > less_ki
