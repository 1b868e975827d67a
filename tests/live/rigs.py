"""Devices for the live loop's tests. Each is the tank of tank.ant, solved exactly."""

import json
import math
import os
import threading
import time
from pathlib import Path
from typing import ClassVar

from tests.support import TANK, run_job

HOUR_S = 3600.0


class Time:
    """A clock that moves only while the loop sleeps."""

    def __init__(self):
        self.now_s = 1000.0

    def sleep(self, seconds):
        self.now_s += max(seconds, 1e-6)


class Tank:
    """It outlives a run, as hardware does. `script` says what its nth call of a method does."""

    time: ClassVar[Time]
    one: ClassVar["Tank"]

    def __init__(self, is_bolus=False):
        self.is_bolus = is_bolus
        self.script = {}
        self.calls = {"read": 0, "apply": 0}
        self.given = []
        self.level = self.held = 0.0
        self.began_s = self.at_s = self.time.now_s
        self.released = threading.Event()

    @property
    def hour(self):
        return round((self.time.now_s - self.began_s), 3)  # at a speedup of 3600

    def read(self):
        self._act("read")
        self._settle()
        return self.level + 1e-4 * self.calls["read"]

    def apply(self, amplitude):
        self._act("apply")
        self._settle()
        self.given.append((self.hour, amplitude))
        if self.is_bolus:
            self.level += 20 * amplitude
        else:
            self.held = amplitude

    def _act(self, method):
        self.calls[method] += 1
        action = self.script.get((method, self.calls[method]))
        if isinstance(action, BaseException):
            raise action
        if action:
            action()

    def _settle(self):
        kept = math.exp(-0.5 * (self.time.now_s - self.at_s))
        self.level = kept * self.level + (1 - kept) * 40 * self.held
        self.at_s = self.time.now_s


def the_tank():
    return Tank.one


def live(*overrides, target="the_tank", folder="run", warnings=None):
    Path("rig.yaml").write_text(f"_target_: tests.live.rigs.{target}")
    keys = ["study=live", "device=rig.yaml", "study.speedup=3600", "study.timeout_s=20"]
    return run_job(folder, *keys, *TANK, "horizon_h=10", *overrides, warnings=warnings)


def events_in(folder, *kinds):
    lines = Path(folder, "journal.jsonl").read_text().splitlines()
    return [event for event in map(json.loads, lines) if not kinds or event["event"] in kinds]


class Recorder:
    """Reads nothing, and keeps its own record of each dose and of the journal at that moment."""

    def __init__(self, folder):
        self._journal = Path(folder, "journal.jsonl")

    def read(self):
        return None

    def apply(self, amplitude):
        lines = self._journal.read_bytes().count(b"\n")
        time.sleep(0.01)
        record = os.open("given.jsonl", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(record, f"{json.dumps([lines - 1, amplitude])}\n".encode())
        os.close(record)
        time.sleep(0.01)
