"""A run's check of its own solver."""

import numpy as np
import pytest

from t4exp.simulation import check, loop, population
from tests.support import antimony, experiment_of

OPEN = ("controller=open_loop", "controller.amplitude=0.5")
TANK = "u = 0; y = 0; gain = 40; y' = gain*u - y"


def with_wrong_solver(monkeypatch, experiment, members, spoil):
    """A population whose solver's answers were changed by `spoil(bench, points)`."""
    stimulate = loop.Bench.stimulate
    with monkeypatch.context() as patch:
        patch.setattr(loop.Bench, "stimulate", lambda bench, a: spoil(bench, stimulate(bench, a)))
        return population.run_population(experiment, np.arange(members))


@pytest.mark.parametrize("factor", [1.5, 0.5])
def test_one_wrong_member_among_many_is_found(monkeypatch, factor):
    experiment = experiment_of(*antimony(TANK, *OPEN, "horizon_h=24", "uncertainty=parameters"))

    def spoil(bench, points):
        bench.output[77, :, points] *= factor

    found = with_wrong_solver(monkeypatch, experiment, 100, spoil)
    assert check.solver_error_pct(experiment, found) == pytest.approx(50, rel=1e-3)


def test_a_late_fault_in_a_long_run_is_found(monkeypatch):
    experiment = experiment_of(*antimony(TANK, *OPEN, "horizon_h=2000", "uncertainty=none"))

    def spoil(bench, points):
        if bench.window == 1777:
            bench.state += 2
            bench.output[..., points] += 2

    found = with_wrong_solver(monkeypatch, experiment, 1, spoil)
    assert check.solver_error_pct(experiment, found) == pytest.approx(100 * 2 / 22, rel=0.01)


def test_the_window_in_which_a_state_turns_negative_is_checked_first():
    states = 5.5 - np.exp(0.2 * np.arange(50.0)) ** np.linspace(1, 3, 50)
    assert check._most_bent(states[None, :, None], first=2)[0] == np.flatnonzero(states > 0)[-1]


def test_an_error_that_builds_up_slowly_is_foreseen(monkeypatch):
    ramp = "u = 0; y = 1000; y' = 1e-3*u"
    experiment = experiment_of(*antimony(ramp, *OPEN, "horizon_h=2000", "uncertainty=none"))

    def spoil(bench, points):
        bench.state += 0.005
        bench.output[..., points] += 0.005

    found = with_wrong_solver(monkeypatch, experiment, 1, spoil)
    assert check.solver_error_pct(experiment, found) == pytest.approx(1.0, rel=0.05)


def test_the_suspects_do_not_depend_on_the_chunks(monkeypatch):
    experiment = experiment_of("controller=fixed_pid", "horizon_h=20")
    whole = population.run_population(experiment, np.arange(40))
    monkeypatch.setattr(population, "_CHUNK_POINTS", 10_000)
    assert len(population.chunks(experiment, 40)) > 4
    in_parts = population.run_population(experiment, np.arange(40))
    assert {0, whole.metrics["true_peak"].argmax()} < set(whole.suspects.members)
    for ours, theirs in zip(whole.suspects, in_parts.suspects, strict=True):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize(
    "keys",
    [lambda: [], lambda: ["plant.gamma_Tg=20"], lambda: antimony(TANK, "actuator=burst")[:4]],
)
def test_a_long_run_is_checked_in_a_part_of_its_windows(monkeypatch, keys):
    experiment = experiment_of(*keys(), "controller=open_loop", "horizon_h=2000")
    found = population.run_population(experiment, np.arange(1))
    replayed = []
    stimulate = loop.Bench.stimulate
    monkeypatch.setattr(loop.Bench, "stimulate", lambda *both: replayed.append(stimulate(*both)))
    assert check.solver_error_pct(experiment, found) < 0.1
    assert 0 < len(replayed) < 250
