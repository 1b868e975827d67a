"""Long work says how far it has come, and short work says nothing."""

import io
import re
import sys

import pytest

import t4exp
from t4exp import progress
from t4exp.config.compose import compose
from t4exp.output import status
from t4exp.progress import Stage, each, open_stages, stage
from t4exp.studies.base import Job
from tests.support import CASES, LAB_LOG, QUICK, antimony, run_job, wait_until

TANK = "y' = g*u - d*y; y = 1; g = 3; d = 0.3; u = 0"


class Screen(io.StringIO):
    def isatty(self):
        return True


class Clock:
    """An event that is set after an hour, and a time that passes only by waiting for that."""

    now_s = 0.0

    def wait(self, seconds):
        self.now_s += seconds
        return self.now_s > 3600

    def monotonic(self):
        return self.now_s


@pytest.fixture
def impatient(monkeypatch):
    for name in ("_QUIET_ON_SCREEN_S", "_QUIET_IN_LOG_S"):
        monkeypatch.setattr(status, name, 0.0)


@pytest.fixture
def counts(monkeypatch):
    """Each stage that counted anything, by the names of those that it lies in."""
    found = {}
    update = Stage.update

    def noted(self, count=1):
        update(self, count)
        names = [one.name for one in progress._OPEN.values()]
        if self.name in names:
            found[" > ".join(names[: names.index(self.name) + 1])] = (self.done, self.total)

    monkeypatch.setattr(Stage, "update", noted)
    return found


def test_stages_say_how_far_they_are_and_what_is_left(monkeypatch):
    with stage("fit"), stage("run", 2000, is_even=True) as runs:
        with stage("run", 500) as part:
            part.update(500)
        monkeypatch.setattr(progress.time, "monotonic", lambda: runs.started_s + 30)
        seen = [list(map(str, open_stages())) for _ in each("mode", "ab")]
    assert seen[1] == ["fit", "25% of 2,000 runs, about 01:30 left", "mode 2 of 2"]
    assert open_stages() == []


def test_an_hour_takes_a_few_dozen_plain_lines_of_a_log(monkeypatch, capsys):
    clock = Clock()
    monkeypatch.setattr(status, "time", clock)
    with stage("fit"):
        status._in_log("calibrate", 0.0, clock)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["calibrate [00:05] > fit", "calibrate [00:15] > fit"]
    assert 30 < len(lines) < 60


@pytest.mark.parametrize(
    ("stream", "number", "text"),
    [
        (Screen, None, r"\rrun \[.*\r +\r"),
        (Screen, 3, r"Job 3, run \[[^\r]*\n"),
        (io.StringIO, None, r"run \[[^\r]*\n"),
    ],
)
def test_only_a_job_that_has_the_screen_to_itself_redraws_its_line(
    stream, number, text, impatient, monkeypatch
):
    monkeypatch.setattr(sys, "stderr", stream())
    with Job(compose(QUICK), number=number).shown():
        wait_until(sys.stderr.getvalue)
    assert re.fullmatch(text, sys.stderr.getvalue(), re.DOTALL)


def test_a_job_shows_progress_only_once_it_is_long_and_never_from_python(monkeypatch, capsys):
    keys = (*QUICK, "horizon_h=4")
    monkeypatch.setattr(status, "_QUIET_IN_LOG_S", 1e6)
    Job(compose(keys)).run()
    assert "run [" not in capsys.readouterr().err

    watched = []
    monkeypatch.setattr(status, "_in_log", lambda title, *_: watched.append(title))
    t4exp.run(*keys)
    assert watched == []
    Job(compose(keys)).run()
    assert watched == ["run"]


@pytest.mark.parametrize(
    ("keys", "finished"),
    [
        ("controller=mpc", ["run"]),
        ("controller=mpc study=sensitivity study.sobol_samples=8", ["Sobol indices > run"]),
        (
            "controller=fixed_pid study=tune population=2 study.candidates=5 study.generations=1",
            ["preparing > first gains > run", "tuning > run", "hold-out > run"],
        ),
        (
            "study=compare study.controllers=[on_off] population=2",
            ["target > controller > run", "target > the limit > culture"],
        ),
    ],
)
def test_runs_are_counted_to_their_totals(keys, finished, counts):
    run_job("out", *antimony(TANK, f"setpoint=5.{len(keys)}", "horizon_h=6"), *keys.split())
    for name in finished:
        done, total = counts[name]
        assert done == pytest.approx(total), name


def test_fits_and_advice_are_counted(counts):
    run_job("out", "study=calibrate", f"data={LAB_LOG}", "study.profiles=all")
    assert {"fit > guess > start > step", "hold-out > fit > start > step"} <= counts.keys()
    assert counts["intervals > half profile"] == (10, 10)
    run_job("out", "study=advise", f"data={CASES}/two_vessels.csv", "study.fit_first=false")
    assert counts["culture"] == (pytest.approx(2, rel=0.05), 2)
