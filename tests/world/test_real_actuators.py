"""Signed inputs, levels and boluses, against closed forms, in runs and in logs."""

import copy
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest

from t4exp import Advisor, InputError, run, simulate
from t4exp.control import mpc
from tests.support import antimony, column, experiment_of, rows_of, run_job

LEAKY = "y' = g*u - k*y; y = 0; u = 0; g = 2; k = 0.5"
EXACT = ("uncertainty=none", "horizon_h=12")
SIGNED = "actuator.amplitude_min=-1"


def bolus(*keys, model=LEAKY):
    held = antimony(model, *keys)
    return [key.replace("actuator=hold", "actuator=bolus") for key in held]


def after_boluses(times_h, doses, duration_h=1 / 60):
    """Each is given evenly, from its hour on."""
    level = np.zeros(len(times_h))
    for hour, amount in doses.items():
        since_start, since_end = np.maximum(times_h - hour - [[0], [duration_h]], 0)
        level += 4 * amount / duration_h * (np.exp(-0.5 * since_end) - np.exp(-0.5 * since_start))
    return level


def write_log(doses, times_h, readings):
    rows = [f"{t},{doses.get(t, 0)},{y}" for t, y in zip(times_h, readings, strict=True)]
    Path("log.csv").write_text("\n".join(["time_h,amplitude,reading", *rows]))


def test_a_negative_amplitude_drives_the_other_way_and_adds_to_the_dose():
    keys = antimony(LEAKY, *EXACT, SIGNED, "setpoint=-2", "controller=open_loop")
    result = simulate(*keys)
    times_h = result.trajectory["time_h"]
    assert result.samples["amplitude"] == pytest.approx(-0.5, rel=0.01)
    exact = 4 * result.samples["amplitude"][0] * (1 - np.exp(-0.5 * times_h))
    assert result.trajectory["output_true"] == pytest.approx(exact, abs=1e-4)
    assert result.metrics["dose"] == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize("controller", ["mpc", "smith", "fixed_pid", "rapid"])
def test_a_controller_reverses_a_signed_input(controller):
    keys = antimony(LEAKY, *EXACT, SIGNED, "horizon_h=48", "setpoint=[[0,2],[24,-2]]")
    level = simulate(*keys, controller=controller).samples["output_true"]
    assert level[[18, 47]] == pytest.approx([2, -2], rel=0.1)


@pytest.mark.parametrize("controller", ["mpc", "smith", "fixed_pid", "rapid", "on_off"])
def test_only_levels_are_given(controller):
    keys = antimony(LEAKY, "horizon_h=12", "setpoint=2", "actuator.levels=[0,0.3,1]")
    assert set(simulate(*keys, controller=controller).samples["amplitude"]) <= {0, 0.3, 1}


def test_mpc_comes_near_the_best_of_all_sequences_of_levels_and_rounding_does_not(monkeypatch):
    lagging = "x' = u^3/(0.008 + u^3) - x; y' = 2*x - 0.5*y; x = 0; y = 0; u = 0"
    keys = antimony(lagging, *EXACT, "setpoint=0.7", "actuator.levels=[0,1]", "controller=mpc")
    times_h = np.linspace(0, 12, 241)
    since_h = np.maximum(times_h - np.arange(13)[:, None], 0)
    pulses = -np.diff(4 / 1.008 * (1 - np.exp(-0.5 * since_h)) ** 2, axis=0)
    outputs = np.array(list(product([0, 1], repeat=12))) @ pulses
    least = np.trapezoid(np.abs(outputs - 0.7), times_h).min()
    assert simulate(*keys).metrics["true_iae"] < 1.05 * least

    monkeypatch.setattr(mpc._Run, "_first_move", lambda run, search, found: found.moves[:, 0])
    assert simulate(*keys).metrics["true_iae"] > 1.3 * least


@pytest.mark.parametrize("unit", ["h", "min"])
def test_a_bolus_is_an_amount_in_any_unit_of_time(unit):
    model = LEAKY if unit == "h" else LEAKY.replace("0.5", "0.5/60")
    keys = bolus(*EXACT, f"plant.time_unit={unit}", "actuator.duration_min=6", model=model)
    result = simulate(*keys, "setpoint=1", "controller=open_loop", "controller.amplitude=0.25")
    exact = after_boluses(result.trajectory["time_h"], dict.fromkeys(range(12), 0.25), 0.1)
    assert result.trajectory["output_true"] == pytest.approx(exact, abs=1e-3)
    assert result.metrics["dose"] == pytest.approx(3)


def test_mpc_keeps_boluses_under_a_ceiling_and_within_a_budget():
    keys = bolus(*EXACT, "controller=mpc", "setpoint=2", "constraints.ceiling=2.2")
    assert 2 < simulate(*keys).metrics["true_peak"] < 2.2 * 1.01
    assert 2 < simulate(*keys, "constraints.dose_max=3").metrics["dose"] <= 3


DOSES = {0: 0.5, 1: 0.5, 4.25: 1.0, 9: 0.2, 9.5: 0.2}
TIMES_H = np.array([0, 0.5, 1, 4.25, 5, 7.5, 9, 9.5, 10, 11.4])


@pytest.mark.parametrize("in_own_file", [False, True])
def test_in_a_log_each_amount_is_given_once_at_its_own_hour(in_own_file):
    readings = after_boluses(TIMES_H, DOSES)
    write_log(DOSES, TIMES_H.tolist(), readings)
    keys = bolus("data=log.csv", "setpoint=1")
    if in_own_file:
        rows = [f"{t},{y}" for t, y in zip(TIMES_H, readings, strict=True)]
        Path("log.csv").write_text("\n".join(["time_h,reading", *rows]))
        rows = [f"{hour},{amount}" for hour, amount in DOSES.items()]
        Path("doses.csv").write_text("\n".join(["time_h,amplitude", *rows]))
        keys.append("log.doses=doses.csv")

    run_job("advice", *keys, "study=advise")
    estimates = rows_of("advice/estimates.csv")
    exact = after_boluses(column(estimates, "time_h"), DOSES)
    assert column(estimates, "output_estimate") == pytest.approx(exact, rel=0.02, abs=1e-6)

    fit = run(*keys, "study=calibrate", "study.fit=[g,k]", "plant.parameters.g=3", figures=False)
    assert [fit.metrics[f"plant.parameters.{name}"] for name in ("g", "k")] == pytest.approx(
        [2, 0.5], rel=0.02
    )


def test_a_log_may_have_negative_amplitudes_only_if_the_actuator_has():
    times_h = np.arange(13.0)
    write_log(dict.fromkeys(times_h, -0.5), times_h.tolist(), -2 * (1 - np.exp(-0.5 * times_h)))
    keys = antimony(LEAKY, "study=advise", "data=log.csv", "setpoint=-2")
    assert run_job("advice", *keys, SIGNED)["next_amplitude"] == pytest.approx(-0.5, rel=0.05)
    with pytest.raises(InputError, match="is negative"):
        run_job("refused", *keys, "setpoint=2")


def test_a_late_result_does_not_repeat_a_bolus():
    in_order, late = (Advisor(*bolus("setpoint=1", "actuator.window_min=120")) for _ in range(2))
    first, second = after_boluses(np.array([1.0, 2.0]), {0: 0.5})
    for advisor in (in_order, late):
        advisor.step(0.0)
    in_order.step(first, time_h=1, applied=0.5)
    late.step(second, time_h=2, applied=0.5)
    assert late.step(first, time_h=1) == in_order.step(second, time_h=2, applied=0)


def advised_boluses(keys, readings_a_window=1, lag_h=0.0, hours=12):
    """Each is advised at a reading on the hour, and given `lag_h` later."""
    advisor = Advisor(*bolus(*keys))
    doses = {}
    applied = 0.0
    for count in range(hours * readings_a_window + 1):
        hour = count / readings_a_window
        advice = advisor.step(after_boluses(np.array([hour]), doses)[0], hour, applied)
        if lag_h:
            advice = advisor.step(None, hour + lag_h, applied=0)
        applied = advice if hour.is_integer() else 0.0
        if hour.is_integer():
            doses[hour + lag_h] = advice
    return list(doses.values())


WITH_A_PAUSE = "setpoint=[[0,2],[6.3,0.2],[10.3,1]]"
FROM_ESTIMATE = "controller.predict_from=estimator"
PIDS = [
    ["controller=fixed_pid"],
    ["controller=apid", FROM_ESTIMATE],
    ["controller=rapid", FROM_ESTIMATE],
]


@pytest.mark.parametrize(
    "keys",
    [
        ["controller=smith", WITH_A_PAUSE],
        ["controller.amplitude_step_max=0.2", WITH_A_PAUSE, "controller.restart_every=1"],
        ["constraints.dose_max=2", "constraints.dose_period_h=6", "setpoint=2"],
    ],
)
def test_exact_readings_between_boluses_hardly_change_the_advice(keys):
    assert advised_boluses(keys, 4) == pytest.approx(advised_boluses(keys), abs=0.04)


@pytest.mark.parametrize(
    "keys", [*PIDS, ["controller=smith"], ["controller.amplitude_step_max=0.2"]]
)
def test_a_bolus_may_follow_its_reading_by_a_moment(keys):
    keys = [*keys, WITH_A_PAUSE]
    assert advised_boluses(keys, lag_h=0.002) == pytest.approx(advised_boluses(keys), abs=0.04)


@pytest.mark.parametrize("keys", PIDS)
@pytest.mark.parametrize(
    ("late_h", "cause"),
    [
        (2.005, "would still run"),
        (2.1, "2.1 comes soon after"),
        (0.7, "after the bolus of hour 0;"),
    ],
)
def test_a_pid_refuses_readings_between_boluses_and_loses_nothing(keys, late_h, cause):
    asked, spared = (Advisor(*bolus("setpoint=2", *keys)) for _ in range(2))
    doses = dict.fromkeys((0, 1, 2, 3.2), 0.3)
    for advisor, hour in product((asked, spared), doses):
        advisor.step(after_boluses(np.array([hour]), doses)[0], hour, applied=0.3)
    with pytest.raises(InputError, match=cause):
        asked.step(1.0, late_h)
    assert asked.step(None) == spared.step(None) > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lag_h", [0.1, 0.25])
def test_a_pids_integral_counts_the_whole_window_however_late_the_bolus(lag_h):
    gains = ("controller.kp=0", "controller.kd=0", "controller.ki=0.001")
    keys = ["controller=fixed_pid", "setpoint=2", *gains, "assumed.sensor.noise_sd=5"]
    on_time, late = (Advisor(*bolus(*keys)) for _ in range(2))
    for hour, reading in enumerate([0, 0.3, 0.6, 0.9]):
        expected = on_time.step(reading, hour)
        assert late.step(reading, hour) == pytest.approx(expected)
        assert late.step(None, hour + lag_h, applied=0) == pytest.approx(expected)


def test_a_pid_takes_repeated_readings_before_a_bolus_and_drops_advice_that_was_not_followed():
    def advised(times_h):
        advisor = Advisor(*bolus("setpoint=2", "controller=fixed_pid"))
        doses = dict.fromkeys(range(6), 0.4)
        for before_h, hour in pairwise([-1, *range(6), *times_h]):
            reading = after_boluses(np.array([hour]), doses)[0] if hour < 7 else None
            advice = advisor.step(reading, hour, doses.get(before_h, 0))
        return advice

    assert advised([6, 6.001]) == pytest.approx(advised([6]), abs=0.01)
    assert advised([6]) > 0.3
    assert advised([6, 10]) == 0


@pytest.mark.parametrize("source", ["late result", "log"])
@pytest.mark.parametrize("between_h", [2.5, 3, 3.1])
def test_a_rate_limit_counts_from_the_last_bolus_and_not_from_a_reading(source, between_h):
    keys = bolus("setpoint=3", "controller.amplitude_step_max=0.1")
    doses = {0: 0.1, 1: 0.2, 2: 0.3}
    times_h = [0, 1, 2, between_h, 3.2]
    readings = dict(zip(times_h, after_boluses(np.array(times_h), doses), strict=True))
    if source == "log":
        write_log(doses, times_h, readings.values())
        advice = run(*keys, "study=advise", "data=log.csv", figures=False).metrics["next_amplitude"]
    else:
        advisor = Advisor(*keys)
        *_, advice = (advisor.step(readings[hour], hour) for hour in (0, 1, 2, 3.2, between_h))
    assert advice == pytest.approx(0.4)


class Rising:
    def __init__(self, takes_channels):
        self.takes_channels = takes_channels

    def start(self, context):
        pass

    def step(self, sample):
        last = sample.last_move
        return {"u": last["u"] + 0.1} if self.takes_channels else last + 0.1


@pytest.mark.parametrize("takes_channels", [False, True])
def test_a_users_controller_is_told_the_last_bolus(takes_channels):
    advisor = Advisor(*bolus("setpoint=3"), controller=Rising(takes_channels))
    visits = {0: 0, 0.5: 0.4, 1: 0}
    *_, advice = (advisor.step(None, hour, applied) for hour, applied in visits.items())
    assert advice == pytest.approx(0.5)


def test_a_reading_in_doubt_gets_the_bolus_that_no_reading_would():
    advisor = Advisor(*bolus("setpoint=2"))
    doses = dict.fromkeys(range(6), 0.4)
    for hour in np.arange(0, 6.5, 0.5):
        advisor.step(after_boluses(np.array([hour]), doses)[0], hour, doses.get(hour - 0.5, 0))
    unread = copy.deepcopy(advisor).step(None, 7, applied=0.4)
    with pytest.warns(UserWarning, match="is left out"):
        assert advisor.step(500.0, 7, applied=0.4) == unread > 0


def test_a_rate_limit_counts_from_0_once_a_bolus_was_left_out():
    advisor = Advisor(*bolus("setpoint=3", "controller.amplitude_step_max=0.1"))
    for hour, applied in {0: 0, 0.98: 0.5, 1.96: 0}.items():
        advice = advisor.step(after_boluses(np.array([hour]), {0: 0.5})[0], hour, applied)
    assert advice == pytest.approx(0.1)


def test_advice_refuses_a_bolus_that_is_cut_short_or_would_have_to_last():
    advisor = Advisor(*bolus("setpoint=1", "actuator.duration_min=30"))
    with pytest.raises(InputError, match=r"a bolus serves for one window.*window_min=360"):
        advisor.step(0.0, next_visit_h=6)
    advisor.step(0.0)
    with pytest.raises(InputError, match="would still run at the next row"):
        advisor.step(0.3, time_h=0.25)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["actuator.levels=[0.05]"], "must list from 2"),
        (
            ["actuator.levels=[0,0.2]", "actuator.amplitude_max=0.1"],
            "passes actuator.amplitude_max",
        ),
        (
            ["actuator.levels=[0,0.1]", "controller=open_loop", "controller.amplitude=0.02"],
            "one of",
        ),
        (
            ["actuator.levels=[0,0.1]", "controller=mpc", "controller.amplitude_step_max=0.05"],
            "reach",
        ),
        (["actuator.amplitude_min=-0.1"], "amplitude_min"),
        (["actuator=bolus", "actuator.duration_min=200"], "longer than the window"),
    ],
)
def test_what_a_device_cannot_do_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        simulate(*keys)


def test_saved_states_follow_a_bolus_and_a_crest_between_minutes_is_warned_of():
    said = []
    keys = bolus(*EXACT, "setpoint=1", "controller=open_loop", "actuator.duration_min=2.5")
    run_job("run", *keys, "save_states=true", warnings=said)
    output = column(rows_of("run/trajectory.csv"), "output_true")
    assert column(rows_of("run/states.csv"), "y") == pytest.approx(output, abs=1e-3)
    assert any("a bolus ends between them" in warning for warning in said)


def test_advice_adds_no_bolus_in_a_gap_whatever_the_least_amount():
    times_h = np.array([0.0, 6, 7, 8])
    readings = after_boluses(times_h, {0: 1.0})
    write_log({0: 1.0}, times_h.tolist(), readings)
    keys = bolus("study=advise", "data=log.csv", "setpoint=1", "actuator.levels=[0.4,1]")
    with pytest.warns(UserWarning, match=r"the dose reaches 1\.4,"):
        metrics = run(*keys, "constraints.dose_max=1.2", figures=False).metrics
    assert metrics["output_estimate"] == pytest.approx(readings[-1], abs=0.01)


@pytest.mark.parametrize("keys_of", [bolus, lambda *keys: antimony(LEAKY, *keys)])
def test_an_advisor_takes_its_schedule_as_followed(keys_of):
    trusting, told = (Advisor(*keys_of("setpoint=1", "study.plan=schedule")) for _ in range(2))
    for advisor in (trusting, told):
        advisor.step(0.0, next_visit_h=3)
    for hour, amplitude in trusting.schedule():
        expected = told.step(None, hour + 1, applied=amplitude, next_visit_h=4)
    assert trusting.step(None, 3, next_visit_h=4) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("most", [100, 10_000])
def test_a_signed_actuator_may_be_far_stronger_than_the_plant_needs(most):
    ends = (f"actuator.amplitude_min={-most}", f"actuator.amplitude_max={most}")
    samples = simulate(*antimony(LEAKY, *EXACT, *ends, "setpoint=2", "controller=mpc")).samples
    assert samples["amplitude"][6:] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    "keys",
    [
        ["controller=fixed_pid"],
        ["controller=smith"],
        ["controller.amplitude_step_max=0.1"],
        ["constraints.dose_max=1", "constraints.dose_period_h=3.5"],
    ],
)
def test_visits_that_are_a_little_late_get_nearly_the_same_boluses(keys):
    def advised(gap_h):
        advisor = Advisor(*bolus("setpoint=2", *keys))
        doses = {}
        for hour in gap_h * np.arange(8):
            doses[hour] = advisor.step(after_boluses(np.array([hour]), doses)[0], hour)
        return list(doses.values())

    assert advised(1.01) == pytest.approx(advised(1), abs=0.02)


def test_a_signed_input_that_is_over_its_budget_is_advised_to_rest():
    advisor = Advisor(*antimony(LEAKY, *EXACT, SIGNED, "setpoint=2", "constraints.dose_max=1.5"))
    advisor.step(0.0)
    advisor.step(None, applied=1.0)
    assert [advisor.step(None, applied=1.0), advisor.step(None)] == [0, 0]


def test_rounding_keeps_mpc_from_no_level():
    keys = antimony(LEAKY, *EXACT, "controller=mpc", "horizon_h=40")
    thirds = (f"actuator.levels=[0,{1 / 3}]", "actuator.amplitude_max=null", "setpoint=0.7")
    assert simulate(*keys, *thirds).samples["amplitude"].max() == 1 / 3
    tenths = {"levels": [k / 10 for k in range(11)]}
    keys += ["controller.amplitude_step_max=0.1", "setpoint=[[0,3.6],[20,0.4]]"]
    amplitudes = simulate(*keys, actuator=tenths).samples["amplitude"]
    assert amplitudes.max() >= 0.9
    assert amplitudes[-1] == 0.1


@pytest.mark.parametrize("gap_h", [0.5, 1, 1.01, 2.4])
def test_a_bolus_is_given_once_however_late_the_next_sample(gap_h):
    simulator = experiment_of(*bolus("setpoint=2")).model
    cultures = simulator.plant.cultures(1)
    state = simulator.plant.initial_state(cultures)
    _, output = simulator.to_next_sample(cultures, state, np.array([[0.7]]), 0.0, 3600 * gap_h)
    assert output.ravel() == pytest.approx(after_boluses(np.array([gap_h]), {0: 0.7}), rel=1e-3)
