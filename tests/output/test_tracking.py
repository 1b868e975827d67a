import math
import os
import re
import shlex
import shutil
import signal
import socket
import sqlite3
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import DEFAULT, Mock

import numpy as np
import pytest
from playwright.sync_api import expect

from t4exp.errors import TrackingError
from t4exp.output import store
from t4exp.output.tracking import VIEW_METRICS, Record, Tracker, chart_steps
from tests.support import command, metrics_in, mlflow_runs, run_job, started

TRACKED = "tracking=mlflow"


def query(path, text):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(text).fetchall()


def table_row(page, name):
    """The cells of the run whose name starts so, by their column's key."""
    link = page.get_by_role("link", name=re.compile(f"^{name}"))
    index = page.get_by_role("row").filter(has=link).get_attribute("row-index")
    cells = {
        key: page.locator(f"[row-index='{index}'] [col-id$='`{key}`']")
        for key in ("controller", "setpoint", *VIEW_METRICS)
    }
    for cell in cells.values():
        expect(cell).to_be_in_viewport(ratio=0.9, timeout=30_000)  # with no scrolling
    return {key: cell.inner_text() for key, cell in cells.items()}


@pytest.mark.usefixtures("ready_store")
def test_a_run_holds_everything_and_a_repeat_gets_a_new_id():
    metrics = [run_job(name, TRACKED, "setpoint=30", "seed=7") for name in "ab"]
    client, (second, first) = mlflow_runs()
    assert metrics[0] == metrics[1]
    assert first.info.run_id != second.info.run_id
    assert (first.info.run_name, first.info.status) == (
        "seed=7 rapid 30 · rapid at target 30",
        "FINISHED",
    )
    assert {"mlflow.user", "mlflow.source.name"} <= first.data.tags.keys()
    assert {
        "controller": "rapid",
        "seed": "7",
        "plant.K": "1.195",
    }.items() <= first.data.params.items()
    assert {"version.t4exp", "version.numpy"} <= first.data.tags.keys()
    assert first.data.metrics["iae"] == second.data.metrics["iae"] == metrics[0]["iae"]
    assert math.isnan(first.data.metrics["true_settling_time_h"])
    history = client.get_metric_history(first.info.run_id, "window/amplitude")
    assert sorted(point.step for point in history) == list(range(0, 81, 2))
    artifacts = {item.path for item in client.list_artifacts(first.info.run_id)}
    assert {"config.yaml", "metrics.json", "samples.csv", "trajectory.csv"} <= artifacts

    client.delete_experiment(first.info.experiment_id)
    with pytest.raises(TrackingError, match=r"tracking\.experiment=t4exp: .* was deleted"):
        Tracker(store.tracking_uri(None), "t4exp")
    assert run_job("c", TRACKED)["iae"] > 0


@pytest.mark.slow
def test_four_processes_on_a_fresh_store_all_log():
    with ExitStack() as stack:
        arguments = ("controller=open_loop", "figures=false")
        processes = [stack.enter_context(started(f"seed={n}", *arguments)) for n in range(4)]
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * 4, outputs
    assert sorted(run.data.params["seed"] for run in mlflow_runs()[1]) == list("0123")


def test_an_interruption_leaves_no_half_store_and_no_open_run(monkeypatch):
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
    assert odd.data.metrics == {"k_1__-b6c1b673": 1.0}


@pytest.mark.long
def test_a_silent_server_is_named_and_the_results_stay_on_disk(monkeypatch):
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


def test_a_silent_database_is_given_up(monkeypatch):
    import sqlalchemy

    answer = threading.Event()
    silent = SimpleNamespace(connect=answer.wait)
    monkeypatch.setattr(sqlalchemy, "create_engine", lambda *_, **__: silent)
    monkeypatch.setattr(store, "_DATABASE_PATIENCE_S", 0.1)
    with pytest.raises(
        TrackingError, match=r"=postgresql://127.0.0.1/db: the server does not answer"
    ):
        Tracker("postgresql://127.0.0.1/db?password=secret", "t4exp")
    answer.set()


@pytest.mark.usefixtures("ready_store")
def test_a_run_is_closed_once_a_failing_server_answers_again(monkeypatch):
    tracker = Tracker(store.tracking_uri(None), "t4exp")
    close = tracker._client.set_terminated
    closing_late = Mock(wraps=close, side_effect=[OSError("down"), DEFAULT])
    monkeypatch.setattr(tracker._client, "set_terminated", closing_late)
    monkeypatch.setattr(tracker._client, "log_batch", Mock(side_effect=OSError("down")))
    with pytest.raises(TrackingError, match="down"):
        tracker.log(Record("cut", {}, {}, 0))
    assert [run.info.status for run in mlflow_runs()[1]] == ["FAILED"]


@pytest.mark.parametrize(
    ("folder", "uri"), [("a b#c%20d", "null"), ("what?", "'sqlite:///mlflow.db?timeout=30'")]
)
def test_a_store_works_in_an_odd_folder_and_takes_the_environments_experiment(
    folder, uri, tmp_path, monkeypatch
):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "mine")
    os.mkdir(folder)
    os.chdir(folder)
    run_job("out", TRACKED, f"tracking.uri={uri}", "horizon_h=2")
    assert os.listdir(tmp_path) == [folder]
    assert len(list(Path("mlartifacts").rglob("samples.csv"))) == 1
    experiment_of_each_run = "SELECT e.name FROM runs JOIN experiments e USING (experiment_id)"
    assert query("mlflow.db", experiment_of_each_run) == [("mine",)]


def test_an_older_mlflows_store_is_backed_up_before_it_is_migrated(capsys):
    import sqlalchemy
    from alembic.command import upgrade
    from mlflow.store.db.utils import _get_alembic_config
    from mlflow.store.tracking.dbmodels.initial_models import Base

    uri = store.absolute_uri("sqlite:///mlflow.db")
    of_mlflow_2_22 = "0584bdc529eb"
    engine = sqlalchemy.create_engine(uri)
    config = _get_alembic_config(uri)
    Base.metadata.create_all(engine)
    with engine.begin() as config.attributes["connection"]:
        upgrade(config, of_mlflow_2_22)
    engine.dispose()

    run_job("out", TRACKED, "horizon_h=2")
    (backup,) = Path().glob("mlflow.db.*.bak")
    assert backup.name in capsys.readouterr().err
    assert query(backup, "SELECT * FROM alembic_version") == [(of_mlflow_2_22,)]
    assert len(mlflow_runs()[1]) == 1


@pytest.mark.usefixtures("ready_store")
def test_a_pages_command_reads_the_runs_own_copies_and_a_study_shows_its_own_params():
    for readings in ("0,1\n2,3\n", "0,1\n2,3\n4,6\n"):  # The second replaces the folder's copy.
        Path("a log.csv").write_text(f"time_h,t4\n{readings}")
        run_job("out", TRACKED, "study=log", "data=a log.csv", "hydra.run.dir=out")
    first = min(mlflow_runs()[1], key=lambda run: run.data.metrics["readings"])
    assert first.data.params == {"study": "log", "data": "a log.csv", "log.sort": "False"}
    typed = re.search("` t4exp (.*?) `", first.data.tags["mlflow.note.content"])[1]
    assert "hydra.run.dir" not in typed
    assert run_job("again", *shlex.split(typed), "tracking=none")["readings"] == 2


@pytest.mark.parametrize(
    ("times_h", "unit", "steps"),
    [([0, 1.5, 3], "minute", [0, 90, 180]), ([0, 1 / 120], "second", [0, 30])],
)
def test_a_chart_counts_in_the_largest_unit_that_fits_every_sample(times_h, unit, steps):
    assert chart_steps({"time_h": np.array(times_h)}) == (unit, steps)


@pytest.mark.long
def test_the_ui_shows_the_metrics_of_every_kind_of_run_after_a_move(page, tmp_path, empty_store):
    os.mkdir("before")
    os.chdir("before")
    shutil.copy(empty_store, ".")
    sweep = ("-m", "controller=apid,rapid", "setpoint=30", "uncertainty=none")
    assert command(*sweep, "hydra.sweep.dir=sweep").returncode == 0
    single = run_job("one", TRACKED, "controller=fixed_pid", "uncertainty=none")
    many = run_job("many", TRACKED, "controller=apid", "population=2", "uncertainty=none")
    job = metrics_in("sweep/1")
    Path("log.csv").write_text("time_h,t4\n0,1\n2,3\n4,6\n")
    Path("both.yaml").write_text(
        "{_target_: t4exp.studies.collection.Collection, title: Both, notes: '',"
        " studies: {a: [study=parameters], b: [study=log]}}"
    )
    run_job("both", TRACKED, "study=both.yaml", "data=log.csv")
    os.remove("log.csv")
    os.chdir(tmp_path)
    os.rename("before", "after move")
    os.chdir("after move")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    with started("ui", "--port", str(port)) as server:
        link = re.search(rf"http://127\.0\.0\.1:{port}/\S+", server.stdout.readline())[0]
        page.goto(link)
        expected = {
            "none fixed_pid 25": ["fixed_pid", 25, *(single[key] for key in VIEW_METRICS)],
            "rapid ·": ["rapid", 30, *(job[key] for key in VIEW_METRICS)],
            "2 none apid 25": ["apid", 25, *(many[f"{key}_mean"] for key in VIEW_METRICS)],
        }
        for name, values in expected.items():
            shown = table_row(page, name)
            assert shown["controller"] == values[0]
            found = [float(shown[key]) for key in ("setpoint", *VIEW_METRICS)]
            assert found == pytest.approx(
                [math.nan if x is None else x for x in values[1:]], rel=1e-3, nan_ok=True
            )

        last_column = page.get_by_role("columnheader", name="time_in_band_pct").first
        box = last_column.bounding_box()
        assert box["x"] + box["width"] <= 1440
        on_top = "([x, y]) => document.elementFromPoint(x, y).closest('[col-id]')?.textContent"
        middle = [box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]
        assert "time_in_band_pct" in page.evaluate(on_top, middle)  # No panel covers it.

        page.get_by_role("link", name=re.compile("^rapid ·")).click()
        page.get_by_text("run.py setpoint=30 uncertainty=none controller=rapid").wait_for()
        assert not page.get_by_text("Evaluation runs").is_visible()
        page.wait_for_function("document.querySelector('img[src*=thumbnail]')?.naturalWidth > 0")
        page.get_by_text(repr(job["iae"])[:8]).first.wait_for()
        page.go_back()
        assert table_row(page, "rapid ·")["setpoint"] == "30"
        page.reload()
        assert table_row(page, "rapid ·")["setpoint"] == "30"

        page.get_by_role("link", name=re.compile("^rapid ·")).click()
        page.get_by_role("tab", name="Model metrics").click()
        first_chart = page.get_by_test_id("experiment-view-compare-runs-card").first
        expect(first_chart).to_contain_text("output by hour/t4_true", timeout=30_000)
        expect(first_chart.locator(".xtick").last).to_have_text("80")
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("run.png").first.click()
        page.wait_for_function("[...document.images].some(image => image.naturalWidth > 1500)")
        page.get_by_role("link", name="Runs", exact=True).last.click()
        assert table_row(page, "rapid ·")["setpoint"] == "30"

        page.get_by_role("link", name=re.compile("^both")).click()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("report.html", exact=True).first.click()
        report = page.frame_locator("iframe")
        report.locator("nav a").last.click()
        expect(report.locator("#part-2 h2")).to_be_in_viewport()

        # The same server serves as a tracking server.
        run_job("remote", TRACKED, f"tracking.uri=http://127.0.0.1:{port}", "setpoint=20")
        server.send_signal(signal.SIGINT)
        assert server.wait(timeout=60) == 0
    runs = mlflow_runs()[1]
    assert len({run.info.run_name[:18] for run in runs}) == len(runs) == 9
