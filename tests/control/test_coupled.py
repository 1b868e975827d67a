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


def two_by_two(model, inputs, outputs, *keys):
    Path("two.ant").write_text(model)
    plant = ("plant=two.ant", f"plant.input=[{inputs}]", f"plant.output=[{outputs}]")
    return simulate(*plant, "actuator=hold", "controller=mpc", "uncertainty=none", *keys)


@pytest.mark.parametrize("ceiling", ["null", "{T:360}"])
def test_an_exothermic_reactor_is_brought_to_its_unstable_point_without_igniting(ceiling):
    model = """
    A' = q/100*(1 - A) - k*exp(-8750/T)*A
    T' = q/100*(350 - T) + 209.2*k*exp(-8750/T)*A + wall*(Tc - T)
    A = 0.877; T = 324.5; q = 100; Tc = 300; k = 7.2e10; wall = 2.092
    """
    ranges = ("actuator.amplitude_min={Tc:270,q:50}", "actuator.amplitude_max={Tc:330,q:150}")
    timing = ("plant.time_unit=min", "actuator.window_min=0.1", "horizon_h=0.1")
    aims = ("setpoint={A:0.5,T:350}", f"constraints.ceiling={ceiling}")
    samples = two_by_two(model, "Tc,q", "A,T", *ranges, *timing, *aims).samples
    assert samples["T_true"].max() < 360
    assert samples["A_true"][-1] == pytest.approx(0.5, rel=0.02)


def test_a_chemostats_pump_starts_though_it_first_raises_the_density():
    model = """
    X' = (mu*S/(0.5 + S)*(1 - 0.2*light/(100 + light)) - D)*X
    S' = D*(3 - S) - 2*mu*S/(0.5 + S)*X
    F' = a*light/(100 + light) - (mu*S/(0.5 + S) + 0.1)*F
    X = 0.2; S = 2; F = 0; D = 0; light = 0; mu = 0.8; a = 1000
    """
    keys = ("plant.time_unit=h", "actuator.window_min=20", "horizon_h=24", "setpoint={X:1,F:600}")
    result = two_by_two(model, "light,D", "X,F", *keys, "actuator.amplitude_max={light:500,D:1}")
    assert result.samples["X_true"][-1] == pytest.approx(1, rel=0.02)


def test_an_output_that_is_kept_at_0_counts_by_how_far_the_other_loop_moves_it():
    model = "x' = (87.8*L - 86.4*V - x)/75; y' = (108.2*L - 109.6*V - y)/75; x=0; y=0; L=0; V=0"
    keys = ("plant.time_unit=min", "actuator.window_min=5", "horizon_h=6", "setpoint={x:1,y:0}")
    keys += ("actuator.amplitude_min=-1", "actuator.amplitude_max=1")
    metrics = two_by_two(model, "L,V", "x,y", *keys).metrics
    summed = metrics["x.true_iae"] + metrics["y.true_iae"] * 87.8 / 108.2
    assert metrics["true_iae"] == pytest.approx(summed, rel=1e-3)
    assert metrics["loop_failed"] == 0
    steady = ("controller=open_loop", "controller.amplitude={L:0.0114,V:0}")
    metrics = two_by_two(model, "L,V", "x,y", *keys, *steady).metrics
    assert (metrics["x.loop_failed"], metrics["y.loop_failed"]) == (0, 1)


@pytest.mark.parametrize("coupling", [0.5, 0.003])
def test_an_output_is_kept_at_0_however_little_the_other_loop_moves_it(coupling):
    model = f"x' = a - x; y' = {coupling}*a + b - y; x = 0; y = 0; a = 0; b = 0"
    keys = ("plant.time_unit=h", "actuator.window_min=30", "horizon_h=8", "setpoint={x:1,y:0}")
    keys += ("actuator.amplitude_min=-10", "actuator.amplitude_max=10")
    samples = two_by_two(model, "a,b", "x,y", *keys).samples
    assert samples["amplitude_b"][8:] == pytest.approx(-coupling, rel=0.05)


def test_levels_keep_to_their_rate_limit_under_feedback():
    levels = {"aTc": list(range(0, 101, 10)), "IPTG": [k / 8 for k in range(9)]}
    keys = (*PROBLEMS["toggle switch"].overrides, "horizon_h=5")
    keys += ("controller.amplitude_step_max={aTc:10,IPTG:0.125}",)
    samples = simulate(*keys, actuator={"levels": levels}).samples
    assert np.abs(np.diff(samples["amplitude_aTc"], prepend=0)).max() == 10
