"""Several inputs and outputs, on a linear plant whose every answer is known."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import t4exp
from t4exp import ControllerError, InputError, simulate
from tests.support import column, command, metrics_in, mlflow_runs, rows_of, run_job

MODEL = """
x' = g*a + 0.05*b - x
y' = h*b + 0.5*x - 0.5*y
total := x + y
x = 0; y = 0; a = 0; b = 0; g = 2; h = 0.1
"""
A = np.array([[-1, 0], [0.5, -0.5]])
B = np.array([[2, 0.05], [0, 0.1]])
HOLDING = {"a": 0.375, "b": 5.0}
STEADY = ("controller=open_loop", "uncertainty=none")


@pytest.fixture
def keys():
    Path("two.ant").write_text(MODEL)
    return [
        *("plant=two.ant", "plant.input=[a,b]", "plant.output=[x,y,total]", "plant.time_unit=h"),
        *("actuator=hold", "actuator.window_min=30", "actuator.amplitude_max={a:1,b:20}"),
        *("setpoint={x:1,y:2}", "horizon_h=12"),
    ]


def test_the_operating_point_the_columns_and_the_metrics_are_exact(keys):
    result = simulate(*keys, *STEADY)
    for name, amplitude in HOLDING.items():
        assert result.samples[f"amplitude_{name}"] == pytest.approx(amplitude, rel=1e-3)
        assert result.metrics[f"{name}.dose"] == pytest.approx(12 * amplitude, rel=1e-3)
    times_h = result.trajectory["time_h"]
    errors = np.array([expm(A * time_h) @ [1, 2] for time_h in times_h]).T
    assert result.trajectory["total_true"] == pytest.approx(3 - errors.sum(axis=0), abs=3e-3)
    of_x, of_y = np.trapezoid(errors, times_h)
    iaes = [result.metrics[key] for key in ("x.true_iae", "y.true_iae", "true_iae")]
    assert iaes == pytest.approx([of_x, of_y, of_x + of_y / 2], rel=5e-3)
    worst = min(result.metrics[f"{name}.true_time_in_band_pct"] for name in "xy")
    assert result.metrics["true_time_in_band_pct"] == worst
    assert "total.true_iae" not in result.metrics
    assert {"total_raw", "x_measured", "y_setpoint"} <= result.samples.keys()


def test_each_output_has_its_own_sensor_and_its_own_noise(keys):
    sensor = {"noise_sd": {"x": 0.1, "y": 0.1, "total": 0}, "bias": {"total": 7}}
    samples = simulate(*keys, *STEADY, "horizon_h=200", uncertainty={"sensor": sensor}).samples
    x, y, total = (samples[f"{name}_raw"] - samples[f"{name}_true"] for name in ("x", "y", "total"))
    assert total == pytest.approx(7)
    assert [x.mean(), y.mean(), x.std(), y.std()] == pytest.approx([0, 0, 0.1, 0.1], abs=0.02)
    assert abs(np.corrcoef(x, y)[0, 1]) < 0.15


def test_the_order_in_which_channels_are_listed_changes_no_number(keys):
    other = ("plant.input=[b,a]", "plant.output=[total,y,x]", "setpoint={y:2,x:1}")
    first, second = (simulate(*keys, *own, "controller=mpc").metrics for own in ((), other))
    assert first == pytest.approx(second, rel=1e-12, nan_ok=True)


def test_mpc_keeps_each_inputs_rate_limit_and_budget_and_any_outputs_ceiling(keys):
    keys += ["controller=mpc", "uncertainty=none"]
    limited = simulate(*keys, "controller.amplitude_step_max={b:1}").samples
    assert np.abs(np.diff(limited["amplitude_b"], prepend=0)).max() == pytest.approx(1)
    assert limited["amplitude_a"][0] > 0.5
    assert 20 < simulate(*keys, "constraints.dose_max={b:30}").metrics["b.dose"] <= 30
    bounded = simulate(*keys, "constraints.ceiling={total:2.5}").metrics
    assert 2.4 < bounded["total.true_peak"] < 2.5 * 1.01
    assert simulate(*keys, *STEADY, "constraints.ceiling={total:2.5}").metrics["constraint_broken"]


def test_one_input_may_have_levels_and_another_none(keys):
    result = simulate(*keys, "controller=mpc", "uncertainty=none", "actuator.levels={b:[0,20]}")
    assert set(result.samples["amplitude_b"]) == {0, 20}
    assert len(set(result.samples["amplitude_a"])) > 5
    assert result.metrics["loop_failed"] == 0


def test_a_member_replays_as_it_ran_in_its_population(keys):
    many = simulate(*keys, "controller=mpc", population=5).members
    one = simulate(*keys, "controller=mpc", member=3).metrics
    assert one["y.true_iae"] == pytest.approx(many["y.true_iae"][3], rel=1e-9)


def test_a_target_that_cannot_be_held_with_the_other_is_flagged(keys):
    with pytest.warns(UserWarning, match="The loop failed"):
        metrics = simulate(*keys, "controller=mpc", "setpoint={x:2.5,y:0.5}").metrics
    assert metrics["loop_failed"] == 1


@pytest.mark.parametrize("controller", ["fixed_pid", "rapid", "smith", "on_off"])
def test_a_controller_with_one_loop_needs_a_pair_and_then_acts_as_on_that_plant(keys, controller):
    keys += [f"controller={controller}", "uncertainty=none", "horizon_h=24"]
    with pytest.raises(InputError, match="needs one pair of channels"):
        simulate(*keys)
    paired = simulate(*keys, "pair.input=a", "pair.output=x", "pair.held={b:0}")
    one = ("plant.input=a", "plant.output=x", "actuator.amplitude_max=1", "setpoint=1")
    alone = simulate(*keys[:1], *keys[3:6], *keys[8:], *one)
    assert (paired.samples["amplitude_b"] == 0).all()
    assert paired.metrics["x.true_iae"] == pytest.approx(alone.metrics["true_iae"], rel=0.1)


class Integrators:
    takes_channels = True

    def __init__(self, inputs="ab"):
        self.loops = dict(zip(inputs, "xy", strict=False))

    def start(self, context):
        self.first = context.operating_point

    def step(self, sample):
        last = sample.last_amplitude if sample.index else self.first
        return {
            own: last[own] * (1 + 0.05 * (1 - sample.reading[output] / sample.setpoint[output]))
            for own, output in self.loops.items()
        }


def test_your_own_controller_gets_and_gives_channels_by_name(keys):
    keys += ["uncertainty=none", "horizon_h=96"]
    samples = simulate(*keys, controller=Integrators()).samples
    assert samples["amplitude_b"][0] == pytest.approx(1.05 * HOLDING["b"], rel=1e-3)
    assert [samples["x_true"][-1], samples["y_true"][-1]] == pytest.approx([1, 2], rel=0.02)
    with pytest.raises(ControllerError, match="an amplitude for each of a, b"):
        simulate(*keys, controller=Integrators("a"))


def test_the_linear_model_is_exact_and_in_the_users_order(keys):
    model = t4exp.linearize(*keys, "plant.input=[b,a]", "plant.output=[y,x]")
    assert (model.input_labels, model.output_labels) == (["b", "a"], ["y", "x"])
    assert model.dcgain() == pytest.approx(-np.linalg.solve(A, B)[::-1, ::-1], rel=1e-3)
    assert np.sort(model.poles().real) == pytest.approx(np.exp([-0.5, -0.25]), rel=1e-4)
    assert model.params["amplitude"] == pytest.approx([5, 0.375], rel=1e-3)


def test_the_environments_rewards_sum_to_the_true_iae(keys):
    env = t4exp.make_env(*keys, "plant.input=[b,a]", "uncertainty=none")
    observation, _ = env.reset(seed=0)
    assert observation.tolist() == [0, 0, 0, 1, 1, 1, 1, 2, 0, 0, 0]
    total = sum(env.step([0.25, 0.375])[1] for _ in range(24))
    assert -total == pytest.approx(simulate(*keys, *STEADY).metrics["true_iae"], rel=5e-3)


def test_compare_ranks_under_the_limit_and_tune_searches_each_input(keys):
    ranked = t4exp.run(*keys, "study=compare", population=4)
    assert ranked.figures["tracking.png"].axes
    iaes = [ranked.metrics[f"{name}.true_iae_mean"] for name in ("mpc", "open_loop")]
    assert ranked.metrics["limit.true_iae_mean"] < iaes[0] < iaes[1]
    tuned = run_job("tuned", *keys, *STEADY, "study=tune", "population=2", "study.generations=3")
    assert {"controller.amplitude.a", "controller.amplitude.b"} <= tuned.keys()
    again = run_job("again", "tuned/tuned.yaml", "population=1")
    assert again["true_iae"] == pytest.approx(tuned["objective"])


@pytest.mark.long
def test_the_command_logs_draws_and_repeats_a_run(keys, ready_store):
    done = command(*keys, "controller=mpc", "constraints.floor={total:0}", "hydra.run.dir=first")
    assert done.returncode == 0, done.stderr
    _, (logged,) = mlflow_runs()
    assert logged.data.metrics["y.true_iae"] == metrics_in("first")["y.true_iae"]
    assert list(Path("first").glob("*.png"))
    assert run_job("again", "first/config.yaml") == metrics_in("first")
    assert len(column(rows_of("again/samples.csv"), "total_estimate")) == 25


def test_a_sweep_may_vary_one_channels_value(keys):
    done = command("-m", *keys, *STEADY, "setpoint.y=2,3", "tracking=none", "hydra.sweep.dir=sweep")
    assert done.returncode == 0, done.stderr
    doses = sorted(
        metrics_in(path.parent)["b.dose"] for path in Path("sweep").glob("*/metrics.json")
    )
    assert doses == pytest.approx([60, 120], rel=1e-3)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("setpoint={x:1,z:2}", "setpoint.z: is no output"),
        ("actuator.amplitude_max={x:1}", "is no input"),
        ("plant.input=[a,a]", "twice"),
        (f"plant.input=[{','.join(f'u{k}' for k in range(9))}]", "8"),
        (f"plant.output=[{','.join(f'y{k}' for k in range(17))}]", "16"),
        ("pair.output=total", "an output with a target"),
        ("study=protocol", "one input and one output"),
    ],
)
def test_bad_channels_are_refused_by_name(keys, override, cause):
    with pytest.raises(InputError, match=cause):
        t4exp.run(*keys, "controller=mpc", override)


def test_another_input_makes_up_for_one_that_is_rationed(keys):
    keys += ["controller=mpc", "uncertainty=none", "setpoint={x:0.8,y:null}"]
    result = simulate(*keys, "constraints.dose_max={a:0.5}")
    assert result.metrics["a.dose"] <= 0.5
    assert result.samples["x_true"][8:] == pytest.approx(0.8, rel=0.03)


def test_a_mapping_may_leave_out_a_channels_unit_and_its_steps(keys):
    steps = "uncertainty.disturbance.steps={y:[[6,3]]}"
    plain = simulate(*keys, *STEADY).samples
    scaled = ("plant.output_scale={total:10}", "plant.unit={y:nM}")
    changed = simulate(*keys, *STEADY, steps, *scaled).samples
    assert changed["x_true"] == pytest.approx(plain["x_true"], abs=1e-4)
    assert (changed["y_true"] - plain["y_true"])[[6, 18]] == pytest.approx([0, 3], abs=1e-3)
    assert changed["total_true"] == pytest.approx(10 * plain["total_true"], rel=1e-3)


def test_the_most_channels_that_are_allowed_are_controlled():
    ring = [
        f"m{k}' = 2*u{k} + 0.5*u{(k + 1) % 8} - m{k}; p{k}' = m{k} - p{k}; m{k}=0; p{k}=0; u{k}=0"
        for k in range(8)
    ]
    Path("ring.ant").write_text("\n".join(ring))
    targets = {f"p{k}": 1 + k / 10 for k in range(8)}
    plant = {
        "input": [f"u{k}" for k in range(8)],
        "output": [*targets, *(f"m{k}" for k in range(8))],
    }
    keys = ("plant=ring.ant", "plant.time_unit=h", "actuator=hold", "actuator.window_min=60")
    keys += ("actuator.amplitude_max=2", "controller=mpc", "uncertainty=none", "horizon_h=8")
    samples = simulate(*keys, plant=plant, setpoint=targets).samples
    last = {name: samples[f"{name}_true"][-1] for name in targets}
    assert last == pytest.approx(targets, rel=0.01)


def test_a_budget_that_withholds_a_level_is_shown_as_rationing(keys):
    keys += ["controller=mpc", "uncertainty=none", "actuator.levels={a:[0,1]}", "horizon_h=8"]
    assert simulate(*keys, "constraints.dose_max={a:1.5}").samples["is_rationed_a"].mean() > 0.7
    assert not simulate(*keys, "constraints.dose_max={a:20}").samples["is_rationed_a"].any()
