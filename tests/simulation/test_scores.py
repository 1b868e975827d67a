"""Every metric against a plain recomputation from the result files."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from t4exp import simulate
from tests.support import CASES, antimony, column, rows_of, run_job

HORIZON_H = 24
SHAPES = {  # of the target from 0 to 1, each with its steps
    "constant": (lambda t: 0.5 + 0 * t, [0]),
    "pairs": (lambda t: np.where(t < 12, 0.7, 0.3), [0, 12]),
    "jumping formula": (lambda t: np.where(t < 12, 0.7, 0.3), [0, 12]),
    "sine": (lambda t: 0.5 + 0.25 * np.sin(2 * np.pi * t / 12), []),
    "table": (lambda t: np.interp(t, [0, 8, 24], [0.2, 0.8, 0.4]), []),
}


def heater(unit, offset):
    text = f"y' = {unit}*u/2 - (y - ({offset}))/2; y = {offset}; u = 0"
    return antimony(text, f"horizon_h={HORIZON_H}")


def setpoint(shape, unit, offset):
    def level(share):
        return offset + unit * share

    rows = [f"{hour},{level(share)}" for hour, share in ((0, 0.2), (8, 0.8), (24, 0.4))]
    Path("target.csv").write_text("\n".join(["time_h,setpoint", *rows]))
    forms = {
        "constant": level(0.5),
        "pairs": f"[[0,{level(0.7)}],[12,{level(0.3)}]]",
        "jumping formula": f"'piecewise({level(0.7)}, t < 12, {level(0.3)})'",
        "sine": f"'{level(0.5)} + {unit}/4*sin(2*pi*t/12)'",
        "table": "target.csv",
    }
    return f"setpoint={forms[shape]}"


def response(hours, values, target, size, origin, from_h):
    """Overshoot, rise and settling of one step, point by point."""
    side = 1 if target >= origin else -1
    points = [(h, v) for h, v in zip(hours, values, strict=True) if not math.isnan(v)]
    overshoot = max(0, *(side * (v - target) for h, v in points if h >= from_h)) / size * 100
    if hours[0] < from_h:
        return overshoot, None, None

    def passing_h(share):
        level = origin + share * (target - origin)
        return next((h for h, v in points if side * (v - level) >= 0), math.nan)

    outside_h = [h for h, v in points if abs(v - target) > 0.05 * size]
    settling_h = next((h for h, _ in points if h > max(outside_h, default=-1)), math.inf) - hours[0]
    if settling_h > 0.9 * (hours[-1] - hours[0]) + 1e-9:
        settling_h = math.nan
    return overshoot, passing_h(0.9) - passing_h(0.1), settling_h


def recomputed(hours, values, target, start, steps_h, from_h):
    size = np.where(target == 0, max(np.abs(target).max(), abs(start)), np.abs(target))
    kept = (hours >= from_h) & ~np.isnan(values)
    error = (values - target)[kept]
    found = {
        "iae": np.trapezoid(np.abs(error), hours[kept]),
        "peak": values[kept].max(),
        "final_error": error[-1],
    }
    for name, share in (("", 0.05), ("_10", 0.1), ("_30", 0.3)):
        found[f"time_in_band{name}_pct"] = 100 * np.mean(np.abs(error) <= share * size[kept])

    responses = []
    for first_h, end_h in pairwise([*steps_h, math.inf]):
        own = (hours >= first_h) & (hours < end_h)
        origin = values[own & ~np.isnan(values)][0] if first_h else start
        step = (hours[own], values[own], target[own][0], size[own][0], origin, from_h)
        responses.append(response(*step))
    found["overshoot_pct"] = max((own[0] for own in responses), default=math.nan)
    found |= dict.fromkeys(("rise_time_h", "risen", "settling_time_h", "settled"), math.nan)
    timed = np.array([own[1:] for own in responses if own[1] is not None])
    if len(timed):
        rise_h, settling_h = timed.max(axis=0)
        found |= {"rise_time_h": rise_h or math.nan, "risen": int(np.isfinite(rise_h))}
        found |= {"settling_time_h": settling_h, "settled": int(np.isfinite(settling_h))}
    return found


@pytest.mark.parametrize("seed", range(15))
def test_every_metric_agrees_with_the_result_files(seed):
    generator = np.random.default_rng(seed)
    shape = list(SHAPES)[seed % len(SHAPES)]
    unit = 2.0 ** generator.integers(-10, 10)
    offset = unit * [0, -0.5, 300, -7, -0.3][(seed + seed // len(SHAPES)) % 5]
    from_h = [0, 3, 6.5][seed % 3]
    ceiling = offset + 0.6 * unit
    floor = offset + 0.35 * unit
    keys = [
        *heater(unit, offset),
        setpoint(shape, unit, offset),
        f"controller={generator.choice(['smith', 'on_off'])}",
        f"seed={seed} metrics.from_h={from_h} uncertainty.sensor.dropout_probability=0.2",
        f"constraints.ceiling={ceiling} constraints.floor={floor}",
        "constraints.dose_max=3 constraints.dose_period_h=5 uncertainty.fixed.gain_error=-0.05",
    ]
    metrics = run_job("r", *keys[:-3], *" ".join(keys[-3:]).split())
    samples = rows_of("r/samples.csv")
    trajectory = rows_of("r/trajectory.csv")
    share_at, steps_h = SHAPES[shape]
    minutes_h = column(trajectory, "time_h")
    true = column(trajectory, "output_true")
    sample_h = column(samples, "time_h")
    assert column(samples, "setpoint") == pytest.approx(offset + unit * share_at(sample_h))

    expected = {}
    signals = {
        "": (sample_h, column(samples, "output_measured")),
        "raw_": (sample_h, column(samples, "output_raw")),
        "true_": (minutes_h, true),
    }
    for prefix, (hours, values) in signals.items():
        target = offset + unit * share_at(hours)
        found = recomputed(hours, values, target, true[0], steps_h, from_h)
        expected |= {prefix + name: value for name, value in found.items()}

    scored = minutes_h >= from_h
    commanded = np.repeat(column(samples, "amplitude")[:-1], 60)  # in each minute
    given = np.append(0, np.cumsum(0.95 * commanded / 60))
    in_period = given - np.append(np.zeros(300), given[:-300])
    expected |= {
        "true_trough": true[scored].min(),
        "time_above_ceiling_h": np.trapezoid(1.0 * (true > ceiling)[scored], minutes_h[scored]),
        "time_below_floor_h": np.trapezoid(1.0 * (true < floor)[scored], minutes_h[scored]),
        "dose": given[-1] - given[scored][0],
        "peak_dose": in_period.max(),
        "time_over_dose_max_h": np.trapezoid(1.0 * (in_period > 3), minutes_h),
        "mean_amplitude": commanded[scored[:-1]].mean(),
        "saturated_pct": 100 * (commanded[scored[:-1]] == 1).mean(),
    }
    hours_broken = [value for name, value in expected.items() if name.startswith("time_")][3:]
    expected["constraint_broken"] = int(any(hours_broken))
    stored = {name: math.nan if metrics[name] is None else metrics[name] for name in expected}
    assert stored == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True)
    assert column(rows_of("r/delivered.csv"), "dose")[-1] == pytest.approx(given[-1])


@pytest.mark.parametrize("offset", [0, 293, -0.8, -40])
@pytest.mark.parametrize(
    ("amplitude", "has_failed"), [(0, 1), (0.55, 1), (0.65, 0), (0.95, 0)], ids=str
)
def test_a_failure_does_not_depend_on_the_outputs_zero(offset, amplitude, has_failed):
    keys = ["controller=open_loop", f"controller.amplitude={amplitude}", "uncertainty=none"]
    metrics = simulate(*heater(1, offset), *keys, f"setpoint={offset + 0.8}").metrics
    assert metrics["loop_failed"] == has_failed


def test_a_heater_in_kelvin_that_never_warms_has_failed():
    plant = antimony((CASES / "control" / "kelvin.ant").read_text(), "plant.output=x")
    metrics = simulate(*plant, "setpoint=310", "controller=open_loop", "controller.amplitude=0")
    assert metrics.metrics["loop_failed"] == 1


def test_a_staircase_that_traces_a_sine_has_no_step_metrics():
    pairs = [[hour, 25 + 5 * math.sin(2 * math.pi * hour / 24)] for hour in range(0, 80, 2)]
    metrics = simulate(setpoint=pairs, controller="fixed_pid").metrics
    assert math.isnan(metrics["overshoot_pct"])
    assert not [name for name in metrics if name.startswith("segment")]


def test_a_formula_with_jumps_is_scored_as_its_pairs_are():
    by_pairs = simulate(setpoint=[[0, 30], [41, 15]], controller="fixed_pid").metrics
    by_formula = simulate(setpoint="piecewise(30, t <= 40.999, 15)", controller="fixed_pid").metrics
    assert by_formula == pytest.approx(by_pairs, abs=2e-3, nan_ok=True)


def test_a_declared_scale_sets_the_band():
    keys = [*heater(1, 293), "controller=open_loop", "controller.amplitude=0", "setpoint=293.5"]
    assert simulate(*keys).metrics["true_time_in_band_pct"] == 100
    assert simulate(*keys, "metrics.scale=1").metrics["true_time_in_band_pct"] == 0


@pytest.mark.parametrize("rows", ["0,30\n0.5,30\n12,20\n24,30", "0,20\n9,20\n15,30\n24,30"])
def test_a_flat_stretch_of_a_curve_does_not_stand_for_the_run(rows):
    Path("target.csv").write_text(f"time_h,setpoint\n{rows}")
    metrics = simulate(setpoint="target.csv", horizon_h=24, controller="fixed_pid").metrics
    assert math.isnan(metrics["overshoot_pct"])
    assert ("segment_1_overshoot_pct" in metrics) == rows.startswith("0,20")


def test_a_baseline_has_no_overshoot_though_the_controller_leaves_it_early():
    keys = ["controller=mpc", "setpoint=[[0,293],[12,293.5]]", "metrics.scale=0.5"]
    metrics = simulate(*heater(1, 293), *keys, "uncertainty=none").metrics
    assert metrics["true_overshoot_pct"] == pytest.approx(200 * (metrics["true_peak"] - 293.5))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("setpoint", "amplitude", "has_failed"),
    [("0.925", 0.85, 0), ("0.1", 0, 1), ("0", 0, 0), ("0", 0.01, 0), ("0", 0.2, 1)],
)
def test_a_failure_does_not_depend_on_the_way_that_the_input_drives(
    side, setpoint, amplitude, has_failed
):
    keys = ["controller=open_loop", f"controller.amplitude={amplitude}", "uncertainty=none"]
    metrics = simulate(
        *heater(side, 100), *keys, f"setpoint={100 + side * float(setpoint)}"
    ).metrics
    assert metrics["loop_failed"] == has_failed


@pytest.mark.parametrize("target", ["[[0,0.8],[8,0]]", "'piecewise(0.8, rem(t,24) < 12, 0.2)'"])
def test_a_loop_that_ends_on_its_target_or_leaves_for_the_next_has_not_failed(target):
    keys = ["controller=mpc", "uncertainty=none", f"setpoint={target}"]
    assert simulate(*heater(1, 0), *keys).metrics["loop_failed"] == 0


def test_the_worst_peak_of_a_negative_output_is_the_highest():
    result = simulate(*heater(1, -7), "controller=on_off", "setpoint=-6.5", "population=4")
    assert result.metrics["true_peak_worst"] == result.members["true_peak"].max()
