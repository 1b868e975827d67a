import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError, simulate
from t4exp.live.journal import Journal
from tests.live.rigs import Tank, events_in, live
from tests.support import ROOT, TANK, column, mlflow_runs, rows_of, run_job, wait_until

SIMULATED = ("study=live", "study.speedup=1e9")
BOLUS = ("actuator=bolus", "setpoint=10")
TANKS = (
    f"plant={ROOT / 't4exp/benchmark/problems/four_tanks.ant'}",
    *("plant.input=[v2,v1]", "plant.output=[h2,h1]", "plant.time_unit=h", "actuator=hold"),
    *("actuator.window_min=0.5", "actuator.amplitude_min=0.5", "actuator.amplitude_max=6"),
    *("setpoint={h1:15,h2:13}", "horizon_h=0.05"),
)


def amplitudes(folder="run", name="amplitude"):
    return column(rows_of(f"{folder}/samples.csv"), name)


def caution(folder="run"):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def stop_at(tank, hour, monkeypatch):
    """Ctrl-C while the loop waits."""
    sleep = tank.time.sleep

    def interrupting(seconds):
        sleep(min(seconds, hour - tank.hour))
        if tank.hour >= hour:
            monkeypatch.setattr(tank.time, "sleep", sleep)
            raise KeyboardInterrupt

    monkeypatch.setattr(tank.time, "sleep", interrupting)


def cut_after(kind, count, torn=b""):
    """Leave the journal as a power cut would, just after an event."""
    path = Path("run/journal.jsonl")
    lines = path.read_bytes().splitlines(keepends=True)
    places = [k for k, event in enumerate(events_in("run")) if event["event"] == kind]
    path.write_bytes(b"".join(lines[: places[count - 1] + 1]) + torn)


@pytest.mark.parametrize(
    "keys",
    [
        ("controller=mpc", "horizon_h=21", "protocol.result_delay_h=4", "protocol.replicates=2"),
        (*TANK, *BOLUS, "controller=smith", "horizon_h=8", "protocol.read_every_h=2"),
        (
            *(*TANK, "controller=fixed_pid", "horizon_h=14", "constraints.ceiling=22"),
            *("uncertainty.fault.kind=zero", "uncertainty.fault.from_h=4", "safety.blind_max_h=5"),
        ),
        (*TANKS, "controller=mpc", "safety.amplitude={v1:1,v2:2}"),
    ],
    ids=["late", "boluses", "fault", "channels"],
)
def test_the_simulated_device_gives_the_doses_and_the_metrics_of_a_plain_run(keys):
    plain = run_job("plain", *keys, "safety.enabled=true")
    found = run_job("run", *SIMULATED, *keys)
    for name in filter(lambda name: "amplitude" in name, rows_of("plain/samples.csv")[0]):
        assert amplitudes("run", name)[:-1].tolist() == amplitudes("plain", name)[:-1].tolist()
    for name in ("true_iae", "iae", "time_flagged_h"):
        assert found[name] == pytest.approx(plain[name], rel=1e-9)


def test_each_culture_of_a_plate_has_its_own_target_and_is_its_own_member():
    keys = (*TANK, "horizon_h=5", "controller=mpc", "uncertainty=none")
    keys += ("uncertainty.sensor.noise_sd=0.5",)
    run_job("run", *SIMULATED, *keys, "study.cultures={A1:10,A2:null,A3:10}", "figures=true")
    rows = rows_of("run/samples.csv")
    for member, (name, target) in enumerate({"A1": 10, "A2": 20, "A3": 10}.items()):
        own = [row for row in rows if row["culture"] == name]
        alone = simulate(*keys, "safety.enabled=true", setpoint=target, member=member).samples
        assert column(own, "amplitude")[:-1] == pytest.approx(alone["amplitude"][:-1], rel=1e-9)


@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.parametrize(
    ("kind", "count"), [("start", 1), ("reading", 4), ("decision", 4), ("ack", 6)]
)
def test_a_run_that_is_cut_anywhere_goes_on_as_if_it_never_was(
    kind, count, has_checkpoint, monkeypatch
):
    keys = (*SIMULATED, *TANK, "horizon_h=8", "population=2")
    if has_checkpoint:
        monkeypatch.setattr("t4exp.live.loop._CHECKPOINT_EVERY_S", 0)
        save = "t4exp.live.state.State.save"
        original = t4exp.live.state.State.save
        monkeypatch.setattr(save, lambda own, to: own.step == 2 and original(own, to))
    run_job("run", *keys)
    unbroken = Path("run/samples.csv").read_text()
    assert Path("run/.checkpoint").exists() == has_checkpoint
    cut_after(kind, count, torn=b'{"event":"deci')
    run_job("run", *keys)
    assert Path("run/samples.csv").read_text() == unbroken
    assert [event["step"] for event in events_in("run", "decision")] == list(range(9))


def test_a_device_is_held_at_its_target_left_safe_and_its_log_can_be_fitted(tank):
    found = live("safety.amplitude=0.1", "setpoint=[[0,20],[5,30]]", "horizon_h=12")
    assert [hour for hour, _ in tank.given] == list(range(13))
    assert [amplitude for _, amplitude in tank.given] == amplitudes().tolist()
    assert tank.held == 0.1
    assert tank.level == pytest.approx(30, abs=1)
    assert "true_iae" not in found
    fit = t4exp.run("study=calibrate", "data=run/log.csv", *TANK, "plant.parameters.g=0.3")
    values = fit.tables["parameters.csv"].set_index("name")["value"]
    assert values["g"] == pytest.approx(0.5, rel=0.02)

    live("safety.amplitude=0.1", "setpoint=[[0,20],[5,30]]", "horizon_h=12")
    assert len(tank.given) == 13


@pytest.mark.parametrize(("watchdog_min", "held_h"), [("null", 3.5), (90, 1.5)])
def test_a_resumed_run_knows_what_the_device_held_meanwhile(
    tank, monkeypatch, watchdog_min, held_h
):
    keys = (
        "controller=open_loop",
        "controller.amplitude=0.5",
        f"study.watchdog_min={watchdog_min}",
    )
    stop_at(tank, 2.5, monkeypatch)
    live(*keys)
    cut_after("ack", 3)
    tank.held = 0.5  # as if it had never been left safe
    tank.time.now_s += held_h - 0.5
    if held_h < 3.5:
        tank.apply(0.0)
    tank.time.now_s += 3.5 - held_h
    found = live(*keys)
    log = rows_of("run/log.csv")
    dose = column(log, "amplitude")[:-1] @ np.diff(column(log, "time_h"))
    assert dose == pytest.approx(0.5 * (10 - 3.5 + held_h), abs=1e-4)
    assert found["dose"] == pytest.approx(dose)
    assert (found["samples_missed"], found["sensor_flagged"]) == (3, 0)


def test_ctrl_c_leaves_the_device_safe_and_the_pause_is_in_the_log(tank, monkeypatch):
    keys = ("controller=open_loop", "controller.amplitude=0.5", "horizon_h=4")
    stop_at(tank, 2.25, monkeypatch)
    live(*keys)
    assert tank.held == 0
    assert "Interrupted" in caution()
    tank.time.now_s += 0.5
    live(*keys)
    assert tank.given[2:] == [(2, 0.5), (2.25, 0), (2.75, 0.5), (3, 0.5), (4, 0)]
    assert amplitudes() == pytest.approx([0.5, 0.5, 0.25, 0.5, 0], abs=1e-4)


def test_a_bolus_in_doubt_counts_as_given_and_is_not_repeated(tank, monkeypatch):
    tank.is_bolus = True
    keys = (*BOLUS, "controller=open_loop", "controller.amplitude=0.3", "horizon_h=5")
    tank.script["apply", 2] = OSError("the pump's answer was lost")
    stop_at(tank, 2.1, monkeypatch)
    live(*keys)
    cut_after("decision", 3)
    found = live(*keys)
    assert [hour for hour, amount in tank.given if amount] == [0, 2, 3, 4]
    assert amplitudes().tolist() == [0.3] * 5 + [0]
    assert found["doses_in_doubt"] == 2


def test_a_device_that_raises_or_hangs_costs_one_sample(tank):
    tank.script = {
        ("read", 3): RuntimeError("no light"),
        ("read", 5): tank.released.wait,
        ("read", 6): SystemExit(),
        ("apply", 2): OSError("busy"),
    }
    found = live("study.timeout_s=0.3")
    assert np.flatnonzero(np.isnan(amplitudes(name="output_raw"))).tolist() == [2, 4, 5]
    assert [hour for hour, _ in tank.given[:3]] == [0, 1.1, 2]
    assert amplitudes()[1] == pytest.approx(0.1 * tank.given[0][1] + 0.9 * tank.given[1][1], 1e-4)
    assert found["device_faults"] == 4
    assert tank.level == pytest.approx(20, abs=1)


def test_an_amplitude_that_lands_late_does_not_undo_the_safe_one(tank):
    def release():
        tank.released.set()

    def lands_late():
        tank.released.wait()
        time.sleep(0.2)

    tank.script = {("apply", 3): lands_late, ("apply", 4): release}
    live("study.timeout_s=0.3", "horizon_h=3")
    assert [amplitude == 0 for _, amplitude in tank.given[2:]] == [True, False, True]


def test_it_says_first_if_the_device_has_not_taken_the_safe_amplitude(tank):
    tank.script = {("apply", count): OSError("unplugged") for count in range(3, 6)}
    live("horizon_h=2")
    assert "MAY NOT HAVE TAKEN THE SAFE AMPLITUDE" in caution()
    live("horizon_h=2")
    assert tank.held == 0
    assert "MAY NOT" not in caution()


class Breaks:
    def start(self, context):
        pass

    def step(self, sample):
        return 0.5 / (3 - sample.index)


def test_an_error_of_the_controller_or_a_full_disk_leaves_the_device_safe(tank, monkeypatch):
    Path("breaks.yaml").write_text("_target_: tests.live.test_loop.Breaks")
    live("controller=breaks.yaml")
    assert (len(tank.given), tank.held) == (4, 0)
    assert "ZeroDivisionError" in caution()

    def fill_the_disk():
        def no_space(_):
            raise OSError(28, "No space left on device")

        monkeypatch.setattr("t4exp.live.journal.os.fsync", no_space)

    tank.script["read", tank.calls["read"] + 3] = fill_the_disk
    live(folder="full")
    assert (len(tank.given), tank.held) == (7, 0)
    assert "No space left" in caution("full")


def test_the_time_of_day_does_not_move_the_samples(tank, monkeypatch):
    now = time.time
    tank.script["read", 3] = lambda: monkeypatch.setattr(time, "time", lambda: now() - 7200)
    stop_at(tank, 4.25, monkeypatch)
    live()
    monkeypatch.setattr(time, "time", lambda: now() + 7200)
    assert live()["samples_missed"] == 0
    assert [hour for hour, _ in tank.given] == [0, 1, 2, 3, 4, 4.25, 4.25, 5, 6, 7, 8, 9, 10]


def test_after_a_restart_of_the_computer_the_time_of_day_tells_how_long_it_was_off(monkeypatch):
    from t4exp.live.clock import Clock

    last = Clock(1.0).stamp() | {"boot": "another", "hour": 5.0}
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 7200)
    assert Clock(1.0, last).now_h == pytest.approx(7, abs=0.01)
    monkeypatch.setattr(time, "time", lambda: now() - 7200)
    assert Clock(1.0, last).was_set_back


def test_a_changed_config_a_changed_model_a_second_copy_and_a_damaged_journal_are_refused(tank):
    Path("tank.ant").write_text(Path(TANK[0].removeprefix("plant=")).read_text())
    keys = ("plant=tank.ant", "horizon_h=2")
    live(*keys)
    cut_after("ack", 1)
    with pytest.raises(InputError, match=r"setpoint=21: .* began with 20"):
        live(*keys, "setpoint=21")
    with Journal(Path("run")).locked(), pytest.raises(InputError, match="second copy"):
        live(*keys)
    Path("tank.ant").write_text(Path("tank.ant").read_text() + "// edited")
    with pytest.raises(InputError, match=r"tank\.ant: has changed .* may still be dosing"):
        live(*keys)
    with Path("run/journal.jsonl").open("a") as journal:
        journal.write("\0\0\n")
    with pytest.raises(InputError, match="is damaged"):
        live(*keys)
    assert len(tank.given) == 3


class Wells:
    def __init__(self):
        self.wells = {"A1": Tank(), 7: Tank()}
        Tank.one.wells = self.wells

    def read(self):
        return {"A1": self.wells["A1"].read(), 7: "OVRFLW"}

    def apply(self, amplitude):
        for name, well in self.wells.items():
            well.apply(amplitude[name])


def test_the_first_reading_names_the_cultures_and_one_that_is_not_read_goes_safe(tank):
    Path("wells.yaml").write_text("_target_: tests.live.test_loop.Wells")
    found = live("device=wells.yaml", "safety.blind_max_h=4")
    assert (found["A1.sensor_flagged"], found["7.sensor_flagged"]) == (0, 1)
    assert [amplitude > 0 for _, amplitude in tank.wells[7].given] == [True] * 5 + [False] * 6
    assert "OVRFLW" in caution()


@pytest.mark.parametrize(
    "key",
    [
        "data=log.csv",
        "log.only=A1",
        "population=2",
        "safety.enabled=false",
        "safety.amplitude=2",
        "study.watchdog_min=30",
        "controller=rapid",
        "protocol.blank_every_h=1",
    ],
)
def test_what_cannot_work_is_refused_before_the_device_is_touched(tank, key):
    with pytest.raises(InputError, match=f"^{key.partition('=')[0].partition('.only')[0]}"):
        live(key)
    assert tank.calls == {"read": 0, "apply": 0}


@pytest.mark.usefixtures("ready_store")
def test_mlflow_has_one_run_with_its_charts_however_often_it_is_resumed(tank, monkeypatch):
    stop_at(tank, 2.25, monkeypatch)
    live("tracking=mlflow", "horizon_h=4")
    assert [run.info.status for run in mlflow_runs()[1]] == ["KILLED"]
    live("tracking=mlflow", "horizon_h=4")
    client, (run,) = mlflow_runs()
    assert run.info.status == "FINISHED"
    charted = client.get_metric_history(run.info.run_id, "live/amplitude")
    assert [point.value for point in charted] == amplitudes()[:4].tolist()


def test_a_signal_while_a_bolus_is_written_down_does_not_lose_it(tank, monkeypatch):
    tank.is_bolus = True
    write = Journal.write

    def interrupted(journal, event):
        write(journal, event)
        if event.get("step") == 2 and event["event"] == "decision":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Journal, "write", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = live(*BOLUS)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert [amount for _, amount in tank.given] == [*amplitudes(), 0]
    assert found["doses_in_doubt"] == 0


def test_no_bolus_follows_a_reading_that_took_its_whole_window(tank):
    tank.is_bolus = True
    tank.script["read", 3] = lambda: tank.time.sleep(2.7)
    live(*BOLUS, "horizon_h=7")
    assert [hour for hour, amount in tank.given if amount] == [0, 1, 5, 6]
    assert np.flatnonzero(amplitudes()).tolist() == [0, 1, 5, 6]
    assert np.isnan(amplitudes(name="output_raw")[2:5]).all()


def test_a_bolus_that_lands_late_is_logged_when_it_did(tank):
    def release():
        tank.released.set()
        time.sleep(0.1)

    tank.is_bolus = True
    tank.script = {("apply", 2): tank.released.wait, ("apply", 4): release}
    keys = ("controller=open_loop", "controller.amplitude=0.1", "safety.factor_max=9")
    live(*BOLUS, *keys, "study.timeout_s=0.3", "horizon_h=5")
    assert amplitudes() == pytest.approx([0.1, 0, 0.1, 0.2, 0.1, 0])


def test_a_call_that_outlasts_the_run_is_named_and_undone(tank, monkeypatch):
    monkeypatch.setattr("t4exp.live.loop._LEAVING_S", 0.1)
    tank.script["apply", 2] = tank.released.wait
    live("study.timeout_s=0.2", "horizon_h=3")
    assert "never returned" in caution()
    tank.released.set()
    wait_until(lambda: len(tank.given) == 5, 10)
    assert tank.held == 0


def test_a_terminal_that_blocks_holds_up_no_dose(tank, monkeypatch):
    monkeypatch.setattr("t4exp.output.printer._LAST_WAIT_S", 0)
    monkeypatch.setattr(
        "t4exp.output.printer.print", lambda *_, **__: tank.released.wait(), raising=False
    )
    live("horizon_h=3")
    assert [hour for hour, _ in tank.given] == [0, 1, 2, 3]


def test_a_culture_that_the_device_does_not_read_is_refused(tank):
    Path("wells.yaml").write_text("_target_: tests.live.test_loop.Wells")
    with pytest.raises(InputError, match="reads no B7"):
        live("device=wells.yaml", "study.cultures=[A1,B7]")


def interrupting_tank():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    return Tank.one


def test_ctrl_c_while_a_run_resumes_leaves_the_device_safe(tank, monkeypatch):
    live("horizon_h=3")
    cut_after("ack", 2)
    tank.held = 0.5
    monkeypatch.setattr("tests.live.rigs.the_tank", interrupting_tank)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        live("horizon_h=3")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert tank.held == 0
    assert "Interrupted" in caution()


def test_an_odd_answer_costs_one_sample(tank):
    read = tank.read
    tank.read = lambda: {"error": 5} if tank.hour == 3 else read()
    assert live()["device_faults"] == 1


@pytest.mark.parametrize("delay_h", [0, 4])
def test_it_says_so_when_readings_that_it_does_not_trust_pass_the_ceiling(tank, delay_h):
    def read():
        hour = round(tank.hour) - delay_h
        level = 20 * (1 - np.exp(-hour / 2)) + (50 if hour in (5, 6) else 0)
        return level if hour >= 0 else None

    tank.read = read
    keys = ("controller=open_loop", "controller.amplitude=0.5", "horizon_h=16")
    live(*keys, "constraints.ceiling=30", f"protocol.result_delay_h={delay_h}")
    assert "not trusted reached 69, beyond its ceiling" in caution()


def test_a_sensor_fails_in_the_results_even_where_it_was_too_late_for_a_bolus(tank):
    def slow_and_wrong():
        tank.time.now_s += 0.55
        return 90 + tank.hour

    read = tank.read
    tank.is_bolus = True
    tank.read = lambda: read() if tank.hour < 5 else slow_and_wrong()
    live("actuator=bolus", "setpoint=10")
    assert column(rows_of("run/samples.csv"), "sensor_state")[4:8].tolist() == [0, 1, 4, 4]


def test_an_amplitude_that_is_sent_again_just_before_a_sample_has_time_to_be_taken(tank):
    def busy_for_a_window(amplitude):
        if 1.9 < tank.hour < 2.95:
            tank.time.now_s += 0.009
            raise OSError("busy")
        time.sleep(0.04 if 2.95 <= tank.hour < 3 else 0)
        apply(amplitude)

    apply = tank.apply
    tank.apply = busy_for_a_window
    assert live("horizon_h=5")["doses_in_doubt"] == 0
