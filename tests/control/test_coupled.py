"""Untuned MPC on plants with several channels: three from the literature, and generated ones."""

from pathlib import Path

import numpy as np
import pytest

from t4exp import simulate
from t4exp.benchmark.control import coupled_contest
from t4exp.benchmark.coupled import couple
from t4exp.benchmark.generated import Form
from t4exp.benchmark.problems import PROBLEMS
from t4exp.simulation.population import run_population
from tests.support import experiment_of

DO_MPC = {"toggle switch": 4.10, "four tanks": 0.0055, "reactor": 0.0082}  # told the true state


@pytest.mark.parametrize("name", DO_MPC)
def test_a_problem_is_solved_as_well_as_by_do_mpc(name):
    problem = PROBLEMS[name]
    metrics = simulate(*problem.overrides, "uncertainty=none").metrics
    assert metrics["true_iae"] <= 1.1 * DO_MPC[name]
    for output, ceiling in problem.ceilings.items():
        assert metrics[f"{output}.true_peak"] <= 1.01 * ceiling


@pytest.mark.parametrize("members", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_the_toggle_switch_is_held_at_its_unstable_point(members):
    experiment = experiment_of(*PROBLEMS["toggle switch"].overrides)
    traces = run_population(experiment, np.arange(members)).kept
    last = traces.output[..., traces.times_h >= 12] / experiment.channels.typical_levels[:, None]
    assert (np.abs(last - 1).max(axis=(1, 2)) <= 0.2).mean() >= 0.9


@pytest.mark.parametrize("count", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_untuned_mpc_is_near_the_limit_and_failures_are_flagged(count, tmp_path):
    over_limit, misjudged = np.transpose([coupled_contest(seed, tmp_path) for seed in range(count)])
    assert (over_limit <= 1.2).mean() >= 0.95
    assert not misjudged.any()


@pytest.mark.parametrize(
    "seed", [1, 3, *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 20))]
)
def test_control_does_not_depend_on_the_order_names_or_units(seed, tmp_path):
    plant = couple(seed, tmp_path)
    count = len(plant.parts)
    forms = [Form(1e-6, 1e3, "s", "z_"), Form(1e5, 1e-4, "s", "m_"), Form(3.0, 7.0, "s", "a_")]

    def iae(*written):
        keys = plant.keys(Path("plant.ant"), *written)
        return simulate(*keys, "controller=mpc", "uncertainty=none").metrics["true_iae"]

    assert iae(forms[:count], range(count)[::-1]) == pytest.approx(iae(), rel=0.01)


@pytest.mark.parametrize(
    "seed", [5, *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 50, 5))]
)
def test_plants_that_do_not_touch_are_controlled_as_well_as_each_alone(seed, tmp_path):
    plant = couple(seed, tmp_path)
    keys = ("controller=mpc", "uncertainty=none")
    joined = simulate(*plant.keys(Path("joined.ant")), *keys).metrics
    for part, form, target in zip(plant.parts, plant.plain_forms, plant.targets, strict=True):
        alone = simulate(*part.keys(Path("alone.ant"), form), *keys, setpoint=target).metrics
        assert joined[f"{form.prefix}y.true_iae"] <= 1.05 * alone["true_iae"]
