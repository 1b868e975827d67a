from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import Advisor, simulate
from t4exp.benchmark.faults import FAULTS, experiment_for, trials
from t4exp.control.budget import Budget
from t4exp.control.safety.findings import State
from t4exp.control.safety.guard import Guard, Outlook
from t4exp.control.safety.history import History
from t4exp.control.safety.resolution import lie_on_steps
from t4exp.output.files import write_csv
from t4exp.simulation.population import run_population
from t4exp.world.sensor import Fault
from tests.support import TANK, antimony, command, experiment_of, metrics_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KNOWN = ("assumed.disturbance.offset_max=0", "assumed.disturbance.amplitude_max=0")


def fault(kind, from_h=0, **keys):
    keys |= {"kind": kind, "from_h": from_h}
    return [f"uncertainty.fault.{key}={value}" for key, value in keys.items()]


def supervised(*keys, controller="mpc"):
    return simulate(*TANK, "horizon_h=30", "safety.enabled=true", *keys, controller=controller)


def stepped(advisor, reading_of, hours):
    """The exact tank, read by a sensor that is a function of the hour and the level."""
    level = 0.0
    amplitudes = []
    for hour in range(hours):
        amplitudes.append(advisor.step(reading_of(hour, level)))
        level += (40 * amplitudes[-1] - level) * (1 - np.exp(-0.5))
    return amplitudes, level


def test_each_fault_spoils_just_the_readings_of_its_spell():
    keys = (*TANK, "controller=open_loop", "horizon_h=8")
    sound = simulate(*keys).samples["output_raw"]
    spoiled = {"zero": 0.0, "frozen": sound[2], "factor": 0.5 * sound[3:6], "silent": np.nan}
    for kind, readings in spoiled.items():
        expected = sound.copy()
        expected[3:6] = readings
        found = simulate(*keys, *fault(kind, 3, duration_h=3)).samples["output_raw"]
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("controller", ["mpc", "fixed_pid", "smith"])
def test_a_sound_sensor_changes_nothing(controller):
    keys = (*TANK, "population=8", "horizon_h=20", f"controller={controller}")
    found = simulate(*keys, "safety.enabled=true").members
    assert found["true_iae"].tolist() == simulate(*keys).members["true_iae"].tolist()
    assert not found["sensor_flagged"].any()


@pytest.mark.parametrize("controller", ["mpc", "fixed_pid"])
@pytest.mark.parametrize("spoiled", [fault("zero", 9), fault("factor", 9, factor=0.3)], ids=str)
def test_a_distrusted_reading_counts_as_missing(controller, spoiled):
    found = supervised(*spoiled, controller=controller).samples
    missing = supervised(*fault("silent", 9), controller=controller).samples
    assert found["amplitude"] == pytest.approx(missing["amplitude"], abs=1e-12)
    assert found["sensor_state"][8:12].tolist() == [0, State.OUTLIER, State.FAILED, State.FAILED]


def test_it_goes_safe_after_blind_max_h_says_why_and_lets_go_once_readings_fit():
    keys = ("safety.blind_max_h=4", "safety.amplitude=0.1", *fault("zero", 8, duration_h=10))
    with pytest.warns(UserWarning, match="^The supervisor stepped in: .* from hour 12 .* safe"):
        found = supervised(*keys)
    assert np.flatnonzero(found.samples["amplitude"] == 0.1).tolist() == list(range(12, 20))
    assert found.samples["sensor_state"][-1] == State.TRUSTED
    assert abs(found.metrics["true_final_error"]) < 2


def test_a_sensor_that_is_still_off_is_not_trusted_for_fitting_at_a_low_level():
    keys = ("safety.blind_max_h=4", "constraints.ceiling=25", "population=8", "horizon_h=60")
    found = supervised(*keys, *fault("factor", 6, factor=0.4)).members
    assert found["time_flagged_h"].min() >= 52
    assert found["true_peak"].max() < 1.05 * 25


def test_the_estimate_forgets_a_fault_that_it_has_followed():
    def fading(hour, level):
        return level * max(1 - 0.12 * hour, 0.1)

    advisor = Advisor(*TANK, "safety.blind_max_h=50")
    _, level = stepped(advisor, fading, 25)
    assert not advisor.is_trusted
    assert level == pytest.approx(20, abs=1.5)


def test_a_change_of_the_culture_is_followed_but_never_past_a_ceiling():
    def weaker(hour, level):
        return level * (0.72 if hour > 8 else 1) + 1e-3 * hour

    free = Advisor(*TANK)
    assert stepped(free, weaker, 30)[1] == pytest.approx(20 / 0.72, rel=0.05)
    assert not free.is_trusted
    assert stepped(Advisor(*TANK, "constraints.ceiling=23"), weaker, 30)[1] < 23


def test_readings_too_high_to_believe_still_lower_the_dose_under_a_ceiling():
    def surging(hour, level):
        return level * (3 if hour > 8 else 1) + 1e-3 * hour

    assert stepped(Advisor(*TANK), surging, 12)[0][-1] == pytest.approx(0.5, abs=0.03)
    assert stepped(Advisor(*TANK, "constraints.ceiling=25"), surging, 12)[0][-2] == 0


def test_a_coarse_sensor_is_not_taken_for_a_frozen_one_but_one_that_loses_its_noise_is():
    coarse = Advisor(*TANK, "controller=fixed_pid")
    stepped(coarse, lambda hour, level: round(level), 60)
    assert coarse.is_trusted
    noise = np.random.default_rng(0).normal(0, 0.5, 20)
    frozen = Advisor(*TANK)
    with pytest.warns(UserWarning, match="may be stuck at 20"):
        stepped(frozen, lambda hour, level: level + noise[hour] if hour < 20 else 20.0, 24)


def test_a_pid_with_no_readings_does_not_run_away():
    found = supervised(*fault("silent", 1), "uncertainty=none", controller="on_off")
    assert 20 < found.trajectory["output_true"][240:720].max() < 1.16 * 20


@pytest.mark.parametrize(("side", "bound", "proposed"), [(1, 10, 1.0), (-1, 4, 0.0)])
def test_the_guard_finds_the_amplitude_that_just_meets_a_bound(side, bound, proposed):
    name = {1: "ceiling", -1: "floor"}[side]
    experiment = experiment_of(*TANK, *KNOWN, "controller=mpc", f"constraints.{name}={bound}")
    driver = experiment.driver(np.arange(1))
    belief = driver.controller.belief
    known = replace(
        belief.now,
        unknowns=0 * belief.now.unknowns,
        state=0 * belief.now.state + 5,
        output=0 * belief.now.output + 5,
    )
    guard = Guard(
        driver.context,
        belief.filter,
        0,
        side,
        experiment.constraints.bounds[side],
        np.ones(1, bool),
    )
    outlook = Outlook(known, np.zeros(1), np.zeros(1))
    allowed = guard.allowed(np.array([[proposed]]), outlook, 1.0, np.ones(1, bool))
    exact = (bound - 5 * np.exp(-0.5)) / (40 * (1 - np.exp(-0.5)))
    assert allowed.item() == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("period_h", ["null", 5])
def test_any_controller_is_kept_to_the_budget(period_h):
    keys = ("constraints.dose_max=2", f"constraints.dose_period_h={period_h}")
    found = supervised(*keys, controller="on_off").metrics
    assert 1.5 < found["peak_dose"] <= 2


@pytest.mark.parametrize("period_h", ["null", 7.5])
def test_a_budget_that_has_dropped_its_old_times_allows_the_same(period_h, monkeypatch):
    keys = ("constraints.dose_max=30", f"constraints.dose_period_h={period_h}")
    context = experiment_of(*TANK, *keys, "controller=mpc").driver(np.arange(1)).context
    whole = Budget(context)
    monkeypatch.setattr("t4exp.control.budget._LEAST_KEPT", 3)
    short = Budget(context)
    for hour, amplitude in enumerate(np.random.default_rng(0).random((40, 1))):
        whole.record(hour, amplitude)
        short.record(hour, amplitude)
        assert short._most(1.0) == pytest.approx(whole._most(1.0))
    assert len(short._inputs) < 15 < len(whole._inputs)


@pytest.mark.parametrize("seed", [601, 602])
def test_generated_plants_keep_their_ceiling_under_each_fault(seed):
    experiment = experiment_for(seed, "fixed_pid", Path())
    assert not trials(experiment, Fault(), 4).supervised["sensor_flagged"].any()
    for name in ("zero", "frozen", "× 0.5"):
        alone, found = trials(experiment, FAULTS[name], 4)
        assert found["peak_share"].max() < 1.05, name
        assert found["sensor_flagged"][alone["peak_share"] > 1.05].all(), name
    assert alone["peak_share"].max() > 1.2


@pytest.mark.parametrize(
    ("seed", "members"), [(602, [2, 7, 10]), (607, [7, 19]), (609, [29]), (908, [16])]
)
def test_a_small_fault_is_flagged_in_a_rise_and_on_an_unstable_plant(seed, members):
    experiment = experiment_for(seed, "mpc", Path())
    spoiled = Fault(kind="factor", factor=0.7, spread_h=0.8 * experiment.horizon_h)
    world = experiment.uncertainty.model_copy(update={"fault": spoiled})
    found = run_population(replace(experiment, uncertainty=world), np.array(members)).metrics
    assert found["sensor_flagged"].all()
    assert found["true_peak"].max() < 1.05 * experiment.constraints.bounds[1].targets[0]


def test_advice_and_a_simulation_have_the_same_supervisor():
    keys = ("constraints.ceiling=23", "controller=fixed_pid", "safety.blind_max_h=6")
    samples = supervised(*keys, *fault("frozen", 2), controller="fixed_pid").samples
    advisor = Advisor(*TANK, *keys, "horizon_h=30")
    advised = [advisor.step(reading) for reading in samples["output_raw"]]
    assert advised == pytest.approx(samples["amplitude"], abs=1e-12)


def test_a_schedule_goes_safe_only_after_a_limit_that_the_user_has_set():
    def schedule(*keys):
        advisor = Advisor(*TANK, "study.plan=schedule", *keys)
        advisor.step(0.0, next_visit_h=30)
        return [amplitude > 0 for _, amplitude in advisor.schedule()]

    assert all(schedule())
    assert schedule("safety.blind_max_h=10") == [True] * 11 + [False] * 19


def dead_well():
    levels = 20 * (1 - np.exp(-0.5 * np.arange(8)))
    rows = [(hour, "A1", 0.5, level) for hour, level in enumerate(levels)]
    rows += [(hour, "A2", 0.5, 0.0) for hour in range(8)]
    write_csv(Path("log.csv"), ["time_h", "culture", "amplitude", "x"], rows)
    return ["study=advise", "data=log.csv", *TANK]


def test_advice_says_first_which_well_is_not_trusted():
    with pytest.warns(UserWarning, match="^Treat this with care for A2: the model alone steers"):
        found = t4exp.run(*dead_well()).metrics
    assert (found["A1.advice_is_trusted"], found["A2.advice_is_trusted"]) == (1, 0)
    assert found["A2.next_amplitude"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.long
def test_strict_advice_ends_with_status_3_and_still_writes_its_files():
    keys = ("safety.strict=true", "tracking=none", "figures=false", "hydra.run.dir=advice")
    assert command(*dead_well(), *keys).returncode == 3
    assert metrics_in("advice")["A2.advice_is_trusted"] == 0


def test_a_sensor_that_clips_above_the_ceiling_lowers_the_dose_at_once():
    advisor = Advisor(*TANK, "constraints.ceiling=25")
    amplitudes, _ = stepped(advisor, lambda hour, level: level if hour < 9 else 45.0, 13)
    assert amplitudes[9] == 0
    assert max(amplitudes[9:]) < 0.2


def test_a_step_too_small_for_one_reading_to_show_still_keeps_the_ceiling():
    keys = ("constraints.ceiling=22", "population=12", "assumed.parameters.k=0.3")
    keys += ("assumed.sensor.noise_sd=1.2", "uncertainty.sensor.noise_sd=1.2")
    found = supervised(*keys, *fault("factor", 4, factor=0.78)).members
    assert np.median(found["true_peak"]) < 1.05 * 22  # 26 if single readings alone count


def test_rounded_readings_that_settle_are_sound_and_a_repaired_sensor_may_repeat_itself():
    settling = Advisor(*TANK)
    for reading in (0, 15.8, 20.4, 19.8, 20.1, 20.0, 20.0, 20.0, 20.0):
        settling.step(reading)
    assert settling.is_trusted

    def reading_of(hour, level):
        return -50.0 if 10 <= hour < 40 else round(2 * level) / 2

    repaired = Advisor(*TANK, "safety.amplitude=0.25")
    assert stepped(repaired, reading_of, 60)[1] == pytest.approx(20, abs=1)
    assert repaired.is_trusted


def advised(rows, *keys):
    write_csv(Path("log.csv"), ["time_h", "amplitude", "x"], rows)
    return t4exp.run("study=advise", "data=log.csv", *TANK, *keys).metrics


def test_readings_below_the_detection_limit_are_no_silence():
    found = advised([(hour, 0, "<1") for hour in range(16)])
    assert (found["next_amplitude"], found["advice_is_trusted"]) == (1, 1)


@pytest.mark.parametrize("hours", [[0, 4, 8, 24, 28, 32, 48], [0, 24], [0, 2, 4, 6, 70]], ids=str)
def test_a_result_that_is_awaited_after_a_night_or_a_weekend_is_no_blindness(hours):
    rows = [[hour, 0.5, 20 * (1 - np.exp(-hour / 2)) + 0.01 * hour] for hour in hours]
    rows[-1][2] = None
    assert advised(rows)["next_amplitude"] == pytest.approx(0.5, abs=0.05)
    assert advised(rows, "safety.blind_max_h=12")["next_amplitude"] == 0


def test_a_guard_leaves_the_inputs_alone_that_its_output_does_not_feel():
    model = "x' = 20*u - 0.5*x; y' = 20*v - 0.5*y; x = 0; y = 0; u = 0; v = 0"
    keys = antimony(model, "plant.input=[u,v]", "plant.output=[x,y]", "setpoint={x:20}")
    keys += ["pair.input=u", "pair.held={v:0.5}", "constraints.ceiling={x:15}", "horizon_h=10"]
    found = simulate(*keys, "controller=on_off", "safety.enabled=true", "uncertainty=none")
    assert set(found.samples["amplitude_v"]) == {0.5}
    assert 13 < found.metrics["x.true_peak"] < 15


def test_one_failed_sensor_of_two_is_flagged_alone_and_makes_all_inputs_safe():
    model = "x' = 20*u - 0.5*x; y' = 20*v + 0.1*x - 0.5*y; x = 0; y = 0; u = 0; v = 0"
    keys = antimony(model, "plant.input=[u,v]", "plant.output=[x,y]", "setpoint={x:20,y:15}")
    keys += ["uncertainty.fault.kind={y:zero}", "uncertainty.fault.from_h=6", "horizon_h=14"]
    keys += ["safety.enabled=true", "safety.blind_max_h=4", "safety.amplitude={u:0.2}"]
    found = simulate(*keys, "controller=mpc").samples
    assert (found["x_sensor_state"][-1], found["y_sensor_state"][-1]) == (0, State.BLIND)
    assert (found["amplitude_u"][-1], found["amplitude_v"][-1]) == (0.2, 0)


@pytest.mark.parametrize("target", [20, -20])
def test_a_signed_input_does_not_run_away_to_either_side(target):
    keys = ("actuator.amplitude_min=-1", f"setpoint={target}", "uncertainty=none", "horizon_h=10")
    found = supervised(*keys, *fault("silent", 1), controller="on_off")
    assert 20 < np.abs(found.trajectory["output_true"][300:]).max() < 1.16 * 20


def test_a_ceiling_is_kept_with_levels_and_a_floor_is_kept_with_no_jolt():
    keys = ("actuator.levels=[0,0.25,0.5,1]", "constraints.ceiling=19", "uncertainty=none")
    found = supervised(*keys, controller="on_off")
    assert set(found.samples["amplitude"]) <= {0, 0.25, 0.5, 1}
    assert 15 < found.metrics["true_peak"] < 19
    floored = supervised("constraints.floor=17", "population=6", controller="fixed_pid")
    assert floored.members["true_peak"].max() < 24


def test_a_sensor_that_gives_0_below_its_limit_is_sound():
    noise = np.random.default_rng(0).normal(0, 0.3, 50)

    def reading_of(hour, level):
        return level + noise[hour] if level + noise[hour] > 1 else 0.0

    advisor = Advisor(*TANK, "setpoint=[[0,20],[15,0],[40,20]]")
    assert stepped(advisor, reading_of, 50)[1] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("spikes", [{3: 60}, {3: 60, 4: 61}], ids=str)
def test_readings_below_the_limit_end_an_outlier_and_a_failure(spikes):
    rows = [(hour, 0, spikes.get(hour, "<1")) for hour in range(25)]
    assert advised(rows, "constraints.ceiling=25")["next_amplitude"] == 1


@pytest.mark.parametrize("silent_h", [0, 15])
@pytest.mark.parametrize("result", [12.6, None])
def test_an_old_result_that_is_handed_in_does_not_lengthen_the_blind_time(silent_h, result):
    advisor = Advisor(*TANK, "controller=open_loop", "controller.amplitude=0.5")
    levels = 20 * (1 - np.exp(-np.arange(12) / 2))
    for hour, level in enumerate(levels):
        advisor.step(None if hour == 2 else level)
    for _ in range(silent_h):
        advisor.step(None)
    advisor.step(result, time_h=2)
    assert [advisor.step(None) for _ in range(16 - silent_h)][-1] == 0


def test_three_far_readings_in_one_spell_raise_the_flag_though_none_follows_another():
    def reading_of(hour, level):
        return level - (0 if hour < 10 else (7, 3.2)[hour % 2]) + 1e-3 * hour

    keys = ("controller=open_loop", "controller.amplitude=0.5", "assumed.sensor.noise_sd=1.2")
    for hours, is_flagged in ((14, False), (15, True)):
        advisor = Advisor(*TANK, *KNOWN, *keys)
        stepped(advisor, reading_of, hours)
        assert (advisor._stepper.supervisor.state.item() == State.DEPARTS) == is_flagged


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_the_estimate_forgets_a_small_fault_once_the_sensor_is_repaired(factor):
    model = "m' = 0.8*(u^2/(K^2 + u^2) - m); y' = 250*m - 0.25*y; m = 0; y = 0; u = 0; K = 0.3"
    keys = antimony(model, "actuator.window_min=30", "setpoint=600", "horizon_h=32")
    keys += [*fault("factor", 2, factor=factor, duration_h=15), "safety.enabled=true"]
    samples = simulate(*keys, controller="mpc", member=2).samples
    assert samples["sensor_state"][30] >= State.DEPARTS
    assert not samples["sensor_state"][40:].any()
    assert samples["output_true"][-1] == pytest.approx(600, rel=0.05)


@pytest.mark.parametrize("digits", [2, 15])
@pytest.mark.parametrize("sound", [1, 2, 5])
def test_a_sensor_that_freezes_at_the_target_is_found_however_early(sound, digits):
    readings = np.round(20 + 0.4 * np.sin(1 + 2 * np.arange(sound)), digits)
    keys = ("plant.start_amplitude=0.5", "controller=open_loop", "controller.amplitude=0.5")
    advisor = Advisor(*TANK, *keys, "assumed.sensor.noise_sd=0.5")
    for reading in [*readings, *[readings[-1]] * 5]:
        advisor.step(reading)
    assert not advisor.is_trusted


def test_a_quiet_sensor_may_rest_at_any_value_once_it_has_crept_there_or_rested_before():
    keys = ("plant.start_amplitude=0.5", "controller=open_loop", "controller.amplitude=0.5")
    for readings in ([20.3, 20.14, 20.13], [20.31, 20.31, 20.31, 19.99]):
        advisor = Advisor(*TANK, *keys, "assumed.sensor.noise_sd=0.5")
        for reading in [*readings, *[readings[-1]] * 12]:
            advisor.step(reading)
        assert advisor.is_trusted


def test_a_run_that_went_safe_says_that_this_is_why_it_missed_its_target():
    with pytest.warns(UserWarning, match="supervisor does not trust the readings"):
        supervised(*fault("zero", 5), "safety.blind_max_h=4")


def stuck_share(step, noise_sd, frozen_from):
    """Of 200 sensors that follow a rise to 20, and are rounded again by their export."""
    hours = np.arange(60)[:, None, None]
    levels = 20 * (1 - 0.6**hours) + np.random.default_rng(0).normal(0, noise_sd, (60, 200, 1))
    readings = np.round(step * np.round(levels / step), 2)
    history = History((200, 1))
    was_stuck = np.zeros((200, 1), bool)
    for hour in range(60):
        history.note(hour, readings[min(hour, frozen_from)], np.full((200, 1), 0.5))
        was_stuck |= history.is_stuck(np.True_)
    return was_stuck.mean()


@pytest.mark.parametrize(
    ("step", "noise_sd"), [(0.3223, 0.043), (0.5, 0.3), (0.01, 0.01), (0.1, 0.5)]
)
def test_a_rounded_sensor_that_is_sound_is_seldom_taken_as_stuck(step, noise_sd):
    assert stuck_share(step, noise_sd, frozen_from=60) <= 0.01


@pytest.mark.parametrize(("step", "least_share"), [(0.01, 0.97), (0.1, 0.6)])
def test_a_rounded_sensor_that_freezes_is_mostly_found_with_no_model(step, least_share):
    assert stuck_share(step, 0.5, frozen_from=30) >= least_share


def test_a_quiet_sensor_is_sound_while_its_output_waits_at_rest():
    model = "x' = 20*u - 0.5*x; y' = 20*v + 0.5*(10.37 - y); x = 0; y = 10.37; u = 0; v = 0"
    keys = antimony(model, "plant.input=[u,v]", "plant.output=[x,y]", "uncertainty=none")
    keys += ["setpoint={x:20,y:[[0,5],[20,25]]}", "horizon_h=30", "safety.enabled=true"]
    found = simulate(*keys, controller="mpc").samples
    assert not found["y_sensor_state"].any()
    assert found["y_true"][-1] == pytest.approx(25, abs=1)


@pytest.mark.parametrize(
    "approach",
    [
        [10, 11.5, 15, 19, 24, 28, 30],
        [20.9495, 27.0732, 37.0645, 46.4112, 49.9565],  # in steps of 0.3223, as a TCLab reads
        [20.95, 37.06, 49.96],
        [49.96, 20.95],
    ],
    ids=str,
)
def test_a_coarse_sensor_may_settle_at_once(approach):
    history = History((1, 1))
    for hour, reading in enumerate([*approach, *[approach[-1]] * 7]):
        history.note(hour, np.full((1, 1), reading), np.ones((1, 1)))
    assert not history.is_stuck(np.True_)


@pytest.mark.parametrize("step", [0.3223, 1.37])
@pytest.mark.parametrize("digits", [2, 15])
def test_readings_of_a_coarse_sensor_lie_on_its_steps_until_one_is_moved(step, digits):
    counts = np.array([65, 84, 115, 144, 151, 155, np.nan])
    assert lie_on_steps(np.round(0.7 + step * counts, digits), 0.05)
    counts[2] += np.sqrt(2) / 10
    assert not lie_on_steps(np.round(0.7 + step * counts, digits), 0.05)


@pytest.mark.parametrize("digits", [2, 15])
@pytest.mark.parametrize("sound", [5, 6, 7])
def test_a_fine_sensor_that_freezes_as_it_arrives_is_found(sound, digits):
    noise = np.random.default_rng(0).normal(0, 0.5, (sound, 200, 1))
    rise = np.round(20 * (1 - 0.5 ** np.arange(sound)[:, None, None]) + noise, digits)
    history = History((200, 1))
    for hour, reading in enumerate([*rise, *[rise[-1]] * 5]):
        history.note(hour, reading, np.full((200, 1), 0.5))
    assert history.is_stuck(np.True_).mean() >= 0.8
