"""The command itself, under signals. T4EXP_KILLS says how often a run is killed."""

import json
import os
import random
import signal
import socket
import time
from pathlib import Path

import pytest

from tests.live.rigs import events_in
from tests.support import (
    QUICK,
    TANK,
    code_blocks,
    column,
    metrics_in,
    rows_of,
    run_job,
    started,
    wait_until,
)
from tests.test_docs import commands_of

pytestmark = pytest.mark.long
KILLS = int(os.environ.get("T4EXP_KILLS", 3))
JOURNAL = Path("run/journal.jsonl")


def command_of(*keys):
    Path("recorder.yaml").write_text("{_target_: tests.live.rigs.Recorder, folder: run}")
    live = ("study=live", "device=recorder.yaml", "study.speedup=3600", "hydra.run.dir=run")
    fast = ("actuator.window_min=12", "study.timeout_s=5", "horizon_h=2000")
    steady = ("controller=open_loop", "controller.amplitude=0.01", "safety.blind_max_h=1e4")
    return [*live, *QUICK, *TANK, *fast, *steady, *keys]


def given():
    path = Path("given.jsonl")
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def await_a_dose(process):
    before = len(given())
    wait_until(lambda: len(given()) > before or process.poll() is not None)
    assert process.poll() is None, process.stdout.read()


def test_no_bolus_is_lost_or_doubled_whenever_the_run_is_killed():
    command = command_of("actuator=bolus")
    moments = random.Random(0)
    for _ in range(KILLS):
        with started(*command) as process:
            if moments.random() < 0.85:
                await_a_dose(process)
                time.sleep(moments.choice([0, 0.18]) + moments.uniform(0, 0.04))  # near a dose
            else:
                time.sleep(moments.uniform(0, 3))  # while it starts, or resumes
            process.kill()
        assert not JOURNAL.exists() or events_in("run")  # Each line is whole.
    with started(*command) as process:
        await_a_dose(process)
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM

    events = events_in("run")
    steps = [event["step"] for event in events if event["event"] == "decision"]
    assert steps == list(range(len(steps)))
    lines = [line for line, amount in given() if amount]
    assert len(lines) == len(set(lines))
    assert all(events[line].get("amplitude") == 0.01 for line in lines)  # on the disk before
    decided = {k for k, event in enumerate(events) if event.get("amplitude") == 0.01}
    decided -= {k for k in decided if events[k + 1].get("is_in_doubt") is False}  # as too late
    confirmed = {k for k in decided if events[k + 1]["event"] == "ack"}
    assert confirmed <= set(lines) <= decided
    assert len(decided - confirmed) == metrics_in("run")["doses_in_doubt"]
    assert column(rows_of("run/log.csv"), "amplitude").sum() == pytest.approx(0.01 * len(decided))


def test_a_simulated_run_ends_the_same_however_often_it_is_killed():
    keys = ("study=live", "study.speedup=1e9", *QUICK, *TANK, f"horizon_h={9 * KILLS + 60}")
    keys += ("actuator.window_min=15", "constraints.ceiling=22", "uncertainty.fault.kind=frozen")
    keys += ("uncertainty.fault.from_h=30", "uncertainty.fault.duration_h=30")
    moments = random.Random(1)
    for _ in range(KILLS):
        size = JOURNAL.stat().st_size if JOURNAL.exists() else 0
        size += moments.uniform(100, 10_000)
        with started(*keys, "hydra.run.dir=run") as process:
            wait_until(lambda size=size: JOURNAL.exists() and JOURNAL.stat().st_size > size)
            process.kill()
        assert events_in("run")[-1]["event"] != "end"
    run_job("run", *keys)
    run_job("unbroken", *keys)
    assert Path("run/samples.csv").read_text() == Path("unbroken/samples.csv").read_text()


def test_ctrl_c_leaves_the_device_safe_and_a_dead_mlflow_server_disturbs_nothing():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        tracking = ("tracking=mlflow", f"tracking.uri=http://127.0.0.1:{mute.getsockname()[1]}")
        with started(*command_of(*tracking, "safety.amplitude=0.2")) as process:
            wait_until(lambda: len(given()) > 5)
            process.send_signal(signal.SIGINT)
            wait_until(lambda: Path("run/metrics.json").exists())
            process.kill()
    assert [amplitude for _, amplitude in given()[-2:]] == [0.01, 0.2]


def test_the_tutorial_holds_both_heaters_of_the_emulator():
    Path("heaters.py").write_text(code_blocks("docs/live.md", "python")[0])
    Path("heaters.yaml").write_text(code_blocks("docs/live.md", "yaml")[0])
    Path("heaters.ant").write_text(code_blocks("docs/live.md", "antimony")[0])
    found = run_job("run", *commands_of("docs/live.md")[1])
    last = rows_of("run/samples.csv")[-5:]
    assert column(last, "T1_estimate") == pytest.approx(50, abs=1)
    assert column(last, "T2_estimate") == pytest.approx(40, abs=1)
    assert found["sensor_flagged"] == 0
