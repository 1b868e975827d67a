"""The fast solver against ones that resolve every burst.

The reference solver takes a second for a few windows, so the wide sweeps use fixed steps, which the
first test ties to it.
"""

import numpy as np
import pytest

from t4exp.errors import SolverError
from t4exp.plants.solvers import FixedStepSolver
from t4exp.plants.thyroid.layout import PARAMETERS, T4
from t4exp.plants.thyroid.tableau import MATRIX, THIRD_ORDER_WEIGHTS
from t4exp.world.simulator import Simulator
from tests.support import experiment_of

# Each row is a sequence of windows: full field, a steep fall and rise, and the working range.
AMPLITUDES = np.array([[0.1, 0.1, 0.1], [0.1, 0.0, 0.05], [0.01, 0.03, 0.0]])


def fixed_steps(experiment, dt_s=0.1):
    return Simulator(
        experiment.plant, experiment.actuator, FixedStepSolver(dt_s=dt_s, in_predictions=True)
    )


def t4_each_minute(simulator, plant, cultures, amplitudes):
    changes_s = simulator.actuator.window_s * np.arange(amplitudes.shape[1])
    times_s = np.arange(0, changes_s[-1] + simulator.actuator.window_s + 1, 60.0)
    state = plant.initial_state(cultures)
    return simulator.one_loop.follow(cultures, state, changes_s, amplitudes, times_s)[1]


def test_all_three_solvers_agree_in_an_uncertain_world():
    experiment = experiment_of("solver=reference")
    arguments = (experiment.plant, experiment.cultures(np.array([7])), AMPLITUDES[1:2])
    reference = t4_each_minute(experiment.truth, *arguments)
    assert reference.max() > 30
    assert t4_each_minute(fixed_steps(experiment), *arguments) == pytest.approx(reference, abs=1e-4)
    assert t4_each_minute(experiment.model, *arguments) == pytest.approx(reference, abs=0.005)


@pytest.mark.parametrize("name", PARAMETERS)
def test_each_plant_value_at_half_and_twice(name):
    experiment = experiment_of("solver=reference")
    cultures = experiment.plant.cultures(6)
    cultures[name] *= np.repeat([0.5, 2], 3)
    arguments = (experiment.plant, cultures, np.tile(AMPLITUDES, (2, 1)))
    try:
        exact = t4_each_minute(fixed_steps(experiment), *arguments)
    except SolverError:  # Unequal supplies of iodide and thyroglobulin are too stiff for them.
        arguments = (experiment.plant, cultures[1::3], AMPLITUDES[[1, 1], :2])
        exact = t4_each_minute(experiment.truth, *arguments)
    assert t4_each_minute(experiment.model, *arguments) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(
    "changes",
    [
        "plant.N=3",
        "plant.N=40",
        "plant.N=40 plant.a=0.004",
        "plant.N=3 plant.a=0.0012",
        "plant.a=0.004",
        "actuator.window_min=30 actuator.min_rest_s=720",
        "actuator.window_min=240 actuator.min_rest_s=0",
        "actuator.gap_s=10 actuator.pulses_per_burst=2500",
        "actuator.gap_s=300 actuator.pulses_per_burst=100000",
        "actuator=paper_baseline",
    ],
)
def test_other_delays_and_timings(changes):
    experiment = experiment_of(*changes.split())
    arguments = (experiment.plant, experiment.plant.cultures(3), AMPLITUDES)
    exact = t4_each_minute(fixed_steps(experiment), *arguments)
    assert t4_each_minute(experiment.model, *arguments) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("solver", ["fast", "reference", "fixed_step"])
def test_burst_edges_on_sample_times(solver):
    # Bursts of 60 s and gaps of 60 s fill the window: every minute and every sample is an edge.
    timing = ["t4_us=900", "pulses_per_burst=30000", "gap_s=60", "min_rest_s=0"]
    experiment = experiment_of(f"solver={solver}", *(f"actuator.{key}" for key in timing))
    assert experiment.actuator.train == (60, 120, 60)
    arguments = (experiment.plant, experiment.plant.cultures(3), AMPLITUDES)
    t4 = t4_each_minute(experiment.truth, *arguments)
    assert t4 == pytest.approx(t4_each_minute(experiment.model.precise(), *arguments), abs=0.005)


def test_a_rollout_gives_the_same_bits_in_any_batch():
    experiment = experiment_of("uncertainty.parameters.h=0.1")
    cultures = experiment.cultures(np.arange(70))
    amplitudes = np.linspace(0, 0.1, 140).reshape(-1, 2)
    cultures["h"][::2] = 3
    together = t4_each_minute(experiment.model, experiment.plant, cultures, amplitudes)
    for row in (0, 33, 68):
        alone = t4_each_minute(
            experiment.model, experiment.plant, cultures[[row]], amplitudes[[row]]
        )
        assert np.array_equal(alone[0], together[row])


def test_a_stretch_may_be_cut_anywhere():
    experiment = experiment_of()
    simulator = experiment.model.precise()
    cultures = experiment.cultures(np.arange(2))
    start = experiment.plant.initial_state(cultures)
    amplitude = np.array([0.02, 0.06])
    whole, _ = simulator.one_loop.advance(cultures, start, amplitude, 0.0, np.array([20_000.0]))
    half, _ = simulator.one_loop.advance(cultures, start, amplitude, 0.0, np.array([8_000.7]))
    rest, _ = simulator.one_loop.advance(cultures, half, amplitude, 8_000.7, np.array([11_999.3]))
    assert rest[:, T4] == pytest.approx(whole[:, T4], abs=1e-4)


def test_the_method_meets_the_order_conditions():
    weights = MATRIX[-1]
    nodes = MATRIX.sum(axis=1)
    conditions = [nodes**0, nodes, nodes**2, MATRIX @ nodes]
    fourth = [nodes**3, nodes * (MATRIX @ nodes), MATRIX @ nodes**2, MATRIX @ MATRIX @ nodes]
    expected = [1, 1 / 2, 1 / 3, 1 / 6, 1 / 4, 1 / 8, 1 / 12, 1 / 24]
    assert np.array(conditions + fourth) @ weights == pytest.approx(expected)
    assert np.array(conditions) @ THIRD_ORDER_WEIGHTS == pytest.approx(expected[:4])


def test_too_long_a_fixed_step_is_named():
    experiment = experiment_of()
    cultures = experiment.plant.cultures(3)
    with pytest.raises(SolverError, match=r"solver\.dt_s=30"):
        t4_each_minute(fixed_steps(experiment, 30.0), experiment.plant, cultures, AMPLITUDES)
