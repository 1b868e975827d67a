import os
import subprocess

import pytest

from t4exp import simulate
from t4exp.benchmark.decisions import own_timing
from t4exp.benchmark.live import _resident_mb, live_table
from t4exp.benchmark.problems import PROBLEMS
from t4exp.benchmark.windows import FileWindows, ThyroidWindows
from tests.support import antimony, experiment_of


def test_the_peers_solve_the_same_problem_as_we_do():
    own = antimony(
        "x' = 3*u^2 - k*x; y := 2*x; x = 1; k = 1; u := sin(time)", "plant.parameters.k=2"
    )
    for windows in (ThyroidWindows(experiment_of()), FileWindows(own)):
        assert windows.exact.std() > 0.5
        for peer in windows.peers().values():
            assert windows.error(peer(1e-9, 1e-11)) < windows.allowed_error / 20
        for model in windows.models.values():
            assert windows.error(windows.ours(model)) < windows.allowed_error


def test_the_decisions_that_are_timed_are_those_of_a_plain_run():
    problem = PROBLEMS["four tanks"]
    score = own_timing(problem, "none", members=1).score
    plain = simulate(*problem.overrides, "uncertainty=none").metrics["true_iae"]
    assert score == pytest.approx(plain)


def test_the_live_benchmark_ends_with_the_error_of_a_run_that_is_refused(capfd):
    with pytest.raises(SystemExit) as ended:
        live_table([], window_min=120, steps=10_000)
    assert ended.value.code == 1
    assert "must be less than or equal to 2000" in capfd.readouterr().err


def test_a_process_that_has_just_ended_takes_no_memory():
    with subprocess.Popen(["true"]) as process:
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        assert _resident_mb(process.pid) == 0
    assert _resident_mb(os.getpid()) > 10
