import json
import os
import shutil
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from paho.mqtt import client as paho

from t4exp import InputError, T4expError
from tests.live.rigs import events_in
from tests.support import TANK, code_blocks, column, rows_of, run_job, wait_until

PASSWORD = "s3cret-of-the-lab"
LIVE = ("study=live", *TANK, "study.speedup=6000")


class Mosquitto:
    def __init__(self):
        self.program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self.program:
            pytest.skip("needs Mosquitto: apt-get install mosquitto")
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            self.port = free.getsockname()[1]
        users = Path("users").absolute()
        subprocess.run(["mosquitto_passwd", "-b", "-c", users, "pioreactor", PASSWORD], check=True)
        lines = [f"listener {self.port} 127.0.0.1", f"password_file {users}", "user root"]
        Path("mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self.process = subprocess.Popen(
            [self.program, "-c", "mosquitto.conf"], stderr=subprocess.DEVNULL
        )
        wait_until(self._listens, 20)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False


class Reactor:
    """Publishes a reading every 50 ms, as the docs' Pioreactor would, and notes its doses."""

    def __init__(self, port):
        self.doses = []
        self.is_reading = False
        self.ended = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.username_pw_set("pioreactor", PASSWORD)
        self.client.reconnect_delay_set(0.05, 0.05)
        self.client.on_connect = lambda own, *_: own.subscribe("pioreactor/+/+/stirring/+/set", 2)
        self.client.on_message = lambda _, __, message: self.doses.append(float(message.payload))
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        self.publish(999.0).wait_for_publish()
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def publish(self, value):
        topic = "pioreactor/unit1/my_experiment/od_reading/od2"
        return self.client.publish(topic, json.dumps({"od": value, "angle": "90"}), retain=True)

    def _keep_reading(self):
        while not self.ended.wait(0.05):
            if self.is_reading:
                self.publish(0.5)


@pytest.fixture
def broker(monkeypatch):
    monkeypatch.setenv("T4EXP_MQTT_PASSWORD", PASSWORD)
    Path("pioreactor.yaml").write_text(code_blocks("docs/live.md", "yaml")[1])
    mosquitto = Mosquitto()
    mosquitto.keys = ["device=pioreactor.yaml", "device.host=127.0.0.1", "study.cultures=[unit1]"]
    mosquitto.keys.append(f"device.port={mosquitto.port}")
    yield mosquitto
    mosquitto.stop()


@pytest.mark.long
def test_a_run_outlasts_its_broker_and_sends_no_bolus_late_or_twice(broker):
    reactor = Reactor(broker.port)

    def disturb():
        wait_until(lambda: reactor.doses, 60)
        reactor.is_reading = True
        wait_until(lambda: len(reactor.doses) >= 4, 60)
        broker.stop()
        wait_until(lambda: len(events_in("run", "failure")) >= 2, 60)
        broker.start()

    threading.Thread(target=disturb, daemon=True).start()
    keys = ("actuator=bolus", "controller=open_loop", "controller.amplitude=0.01", "horizon_h=16")
    run_job("run", *LIVE, *broker.keys, *keys, "safety.blind_max_h=100")
    wait_until(lambda: reactor.doses[-1] == 0, 10)
    reactor.ended.set()
    reactor.client.disconnect()

    readings = column(rows_of("run/samples.csv"), "output_raw")
    assert np.isnan(readings[0])  # The retained 999 is stale.
    assert set(readings[np.isfinite(readings)]) == {0.5}
    assert np.isfinite(readings[-4:]).any()
    counted = np.count_nonzero(column(rows_of("run/samples.csv"), "amplitude"))
    assert 8 <= np.count_nonzero(reactor.doses) <= counted <= 14
    assert not any(
        PASSWORD.encode() in path.read_bytes()
        for path in Path("run").rglob("*.*")
        if path.is_file()
    )


@pytest.mark.long
def test_a_wrong_password_or_no_broker_is_said_before_the_run_begins(broker, monkeypatch):
    monkeypatch.setenv("T4EXP_MQTT_PASSWORD", "wrong")
    with pytest.raises(T4expError, match="refuses the connection"):
        run_job("run", *LIVE, *broker.keys)
    broker.stop()
    with pytest.raises(T4expError, match="cannot be reached"):
        run_job("run", *LIVE, *broker.keys)
    assert not Path("run/journal.jsonl").exists()


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        (["device.host=user:secret@127.0.0.1"], "name or address"),
        (["study.cultures=[a,b]"], "must differ for each culture"),
        (["device.dose_topic=lab/od"], "also a topic of the readings"),
        (['device.dose_topic="lab/{culture}"'], "study.cultures must name them"),
        (['device.reading_topic="lab/#"'], "no wildcard"),
    ],
)
def test_topics_that_cannot_work_are_refused(keys, refusal):
    usual = ("device.host=127.0.0.1", "device.reading_topic=lab/od", "device.dose_topic=lab/pump")
    with pytest.raises(InputError, match=refusal):
        run_job("run", *LIVE, "device=mqtt", *usual, *keys)
