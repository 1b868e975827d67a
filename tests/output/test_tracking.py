import math
import os
import re
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from t4exp.errors import TrackingError
from t4exp.output import store
from t4exp.output.tracking import Record, Tracker
from tests.support import command, metrics_in, mlflow_runs, run_job, started

TRACKED = "tracking=mlflow"


def test_a_run_holds_everything_and_a_repeat_gets_a_new_id():
    metrics = [run_job(name, TRACKED, "setpoint=30", "seed=7") for name in "ab"]
    client, (second, first) = mlflow_runs()
    assert metrics[0] == metrics[1]
    assert first.info.run_id != second.info.run_id
    assert (first.info.run_name, first.info.status) == ("rapid at target 30", "FINISHED")
    assert {
        "controller": "rapid",
        "seed": "7",
        "plant.K": "1.195",
    }.items() <= first.data.params.items()
    assert {"version.t4exp", "version.numpy"} <= first.data.tags.keys()
    assert first.data.metrics["iae"] == second.data.metrics["iae"] == metrics[0]["iae"]
    assert math.isnan(first.data.metrics["true_settling_time_h"])
    assert len(client.get_metric_history(first.info.run_id, "window/amplitude")) == 41
    artifacts = {item.path for item in client.list_artifacts(first.info.run_id)}
    assert {"config.yaml", "metrics.json", "samples.csv", "trajectory.csv"} <= artifacts

    client.delete_experiment(first.info.experiment_id)
    with pytest.raises(TrackingError, match=r"tracking\.experiment=t4exp: .* was deleted"):
        Tracker(store.tracking_uri(None), "t4exp")
    assert run_job("c", TRACKED)["iae"] > 0


def test_four_processes_on_a_fresh_store_all_log():
    with ExitStack() as stack:
        arguments = ("controller=open_loop", "figures=false")
        processes = [stack.enter_context(started(f"seed={n}", *arguments)) for n in range(4)]
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * 4, outputs
    assert sorted(run.data.params["seed"] for run in mlflow_runs()[1]) == list("0123")


def test_interruptions_while_creating_and_while_logging(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    uri = store.tracking_uri(None)
    with monkeypatch.context() as patch:
        patch.setattr(store.os, "replace", interrupt)
        with pytest.raises(KeyboardInterrupt):
            Tracker(uri, "t4exp")
    assert not Path("mlflow.db").exists()

    tracker = Tracker(uri, "t4exp")
    tracker.log(Record("odd keys", {"a[0]=(x)": "y" * 7000}, {}, 0, metrics={"k,1@%": 1.0}))
    monkeypatch.setattr(tracker._client, "log_batch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tracker.log(Record("cut", {}, {}, 1))
    cut, odd = sorted(mlflow_runs()[1], key=lambda run: run.info.run_name)
    assert (cut.info.status, odd.info.status) == ("FAILED", "FINISHED")
    assert odd.data.metrics == {"k_1__": 1.0}


def test_a_server_that_does_not_answer(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{port}")
        done = command("figures=false", "hydra.run.dir=out")
    assert done.returncode == 1
    assert done.stderr == (
        f"Error: tracking.uri=http://127.0.0.1:{port}: the server does not answer."
        " The results are on disk, in out\n"
    )
    assert metrics_in("out")["iae"] > 0


def test_the_ui_shows_a_run_its_iae_and_its_figure_after_a_move(page, tmp_path):
    os.mkdir("before")
    os.chdir("before")
    iae = run_job("out", TRACKED, "figures=true", "setpoint=30")["iae"]
    os.chdir(tmp_path)
    os.rename("before", "after move")
    os.chdir("after move")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    with started("ui", "--port", str(port)) as server:
        link = re.search(rf"http://127\.0\.0\.1:{port}/\S+", server.stdout.readline())[0]
        page.goto(link)
        page.get_by_role("link", name="rapid at target 30").click()
        page.get_by_text(repr(iae)[:8]).first.wait_for()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("run.png").first.click()
        page.wait_for_function("[...document.images].some(image => image.naturalWidth > 1500)")

        # The same server serves as a tracking server.
        run_job("remote", TRACKED, f"tracking.uri=http://127.0.0.1:{port}", "setpoint=20")
        server.send_signal(signal.SIGINT)
        assert server.wait(timeout=60) == 0
    assert len(mlflow_runs()[1]) == 2
