"""The steady state of flows that have closed forms, and of the thyroid."""

import numpy as np
import pytest

from t4exp.world.settling import NoSteadyStateError, settle, settled_state
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_level
from tests.support import antimony, experiment_of

DOUBLING = [2**power for power in range(9)]
TENFOLD = [10.0**power for power in range(12)]
each_ladder = pytest.mark.parametrize("spans", [DOUBLING, TENFOLD], ids=["doubling", "tenfold"])


def settled(flow, state, spans):
    state = np.array(state, float)
    return settle(flow, state, np.arange(state.shape[1]), spans, flow)


@each_ladder
def test_fast_and_very_slow_rows_relax_to_their_steady_states(spans):
    rates = np.array([[50], [1], [1e-2], [1e-5], [1e-7], [1]])
    exact = np.array([[2], [3], [4], [5], [6], [0]])

    def relaxing(rows, state, _, periods):
        return exact[rows] + (state - exact[rows]) * np.exp(-rates[rows] * periods)

    state, failed = settled(relaxing, np.ones((6, 1)), spans)
    assert state == pytest.approx(exact, rel=1e-6, abs=1e-12)
    assert not len(failed)


@each_ladder
@pytest.mark.parametrize(("rate", "exact"), [(1e-10, 3), (1e-7, 1.001)])
def test_a_drift_that_is_too_slow_to_see_is_not_steady(spans, rate, exact):
    def relaxing(_, state, past, periods):
        return state - (exact - state) * np.expm1(-rate * periods)

    state, failed = settled(relaxing, [[1]], spans)
    assert state[0] == pytest.approx([exact], rel=1e-5)
    assert not len(failed)


@pytest.mark.parametrize(
    ("model", "level"),
    [
        ("y' = 1e-10*(4*u - y); y = 1", 2),
        ("y' = 4*u + extra - y; y = 1; extra = 0; at 900 after y > 1.5: extra = 3", 5),
    ],
)
def test_a_run_starts_from_a_state_that_will_remain_steady(model, level):
    keys = antimony(model, "plant.start_amplitude=0.5", "uncertainty=none", "setpoint=3")
    assert starting_level(experiment_of(*keys).model) == pytest.approx(level, rel=1e-5)


def test_delayed_events_that_change_nothing_leave_a_start_steady():
    clock = (
        "s = 0; at 3 after (s < 0.5), t0=false: s = 1, y = min(y, 5); at 3 after (s > 0.5): s = 0"
    )
    keys = antimony(f"u = 0; y = 0; y' = u - y; {clock}", "plant.start_amplitude=0.5")
    assert starting_level(experiment_of(*keys).model) == pytest.approx(0.5)


def test_a_start_that_delayed_events_disturb_for_ever_is_not_steady():
    model = "y' = 4*u - y; y = 1; at 100 after y > 1.5: y = 0"
    with pytest.raises(NoSteadyStateError):
        starting_level(experiment_of(*antimony(model, "plant.start_amplitude=0.5")).model)


def test_a_slow_logistic_growth_does_not_leap_to_its_unstable_state():
    def logistic(_, state, past, periods):
        return 1 / (1 + (1 / state - 1) * np.exp(-1e-4 * periods))

    state, failed = settled(logistic, [[1e-3]], DOUBLING)
    assert state[0] == pytest.approx([1], rel=1e-6)
    assert not len(failed)


@each_ladder
def test_linear_growth_fails_alone_and_a_lost_row_is_dropped(spans):
    speeds = np.array([[0], [1], [np.nan]])
    asked = []

    def growing(rows, state, _, periods):
        asked.extend(rows)
        return state + speeds[rows] * periods

    state, failed = settled(growing, np.ones((3, 1)), spans)
    assert failed.tolist() == [1]
    assert state[[0, 2], 0] == pytest.approx([1, np.nan], nan_ok=True)
    assert asked.count(2) == 1


@pytest.mark.parametrize("cycle", [2, 8, 7.3])
def test_a_limit_cycle_is_not_steady_even_if_it_fits_into_a_span(cycle):
    def circling(_, state, past, periods):
        angle = np.arctan2(state[:, 1], state[:, 0]) + 2 * np.pi * periods / cycle
        return np.c_[np.cos(angle), np.sin(angle)]

    _, failed = settled(circling, [[0.6, 0.8]], DOUBLING)
    assert failed.tolist() == [0]


@pytest.mark.parametrize("is_precise", [False, True])
@pytest.mark.parametrize("amplitude", [0, 1e-4, 0.003, 0.025, 0.1])
def test_the_thyroid_settles_within_a_few_windows(amplitude, is_precise, monkeypatch):
    simulator = experiment_of("uncertainty=none").model
    if is_precise:
        simulator = simulator.precise()
    window_s = simulator.actuator.window_s
    cultures = simulator.plant.cultures()
    start = simulator.plant.initial_state(cultures)
    advance = Simulator.advance
    late, _ = advance(simulator, cultures, start, np.array([amplitude]), 0, np.r_[99 * window_s])
    windows = []

    def counted(*arguments):
        windows.append(arguments[-1][-1] / window_s)
        return advance(*arguments)

    monkeypatch.setattr(Simulator, "advance", counted)
    settled = settled_state(simulator, cultures, np.full((len(cultures), 1), amplitude))
    assert settled == pytest.approx(late, rel=1e-8)
    assert sum(windows) <= 16
