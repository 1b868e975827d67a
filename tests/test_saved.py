"""What earlier releases stored. These files are never written again."""

import tarfile
from pathlib import Path

import pytest

import t4exp
from t4exp import simulate
from tests.support import DATA, metrics_in, mlflow_runs, run_job

SAVED = DATA / "saved_0.1"


@pytest.fixture
def unpacked():
    with tarfile.open(SAVED / "sweep_and_store.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize("name", ["rapid", "mpc"])
def test_a_config_gives_its_results(name):
    again = run_job("again", str(SAVED / name / "config.yaml"))
    for key, value in metrics_in(SAVED / name).items():
        if key.endswith("rise_time_h") and value == 0:  # A rise within one window has no time.
            value = None
        expected = None if value is None else pytest.approx(value, rel=1e-3, abs=0)
        assert again[key] == expected, key


def test_fitted_and_tuned_files_still_run():
    fitted = [f"{group}={SAVED / group}.yaml" for group in ("plant", "uncertainty")]
    assert simulate(*fitted, controller="mpc").metrics["true_iae"] < 125
    assert simulate(str(SAVED / "tuned.yaml")).metrics["true_iae"] == pytest.approx(159.3, abs=0.1)


@pytest.mark.usefixtures("unpacked")
def test_a_sweep_and_its_jobs_load():
    sweep = t4exp.load("sweep")
    job = t4exp.load("sweep/2")
    assert sweep.metrics == {"jobs": 4, "jobs_not_finished": 2}
    assert sweep.tables["summary.csv"]["true_iae"][2] == job.metrics["true_iae"]
    assert job.tables["samples.csv"]["time_h"].tolist() == [0, 2, 4]


@pytest.mark.usefixtures("unpacked")
def test_a_store_keeps_its_runs_and_takes_new_ones():
    run_job("new", "tracking=mlflow", "horizon_h=2")
    client, (_, *old) = mlflow_runs()
    assert sorted(run.info.status for run in old) == ["FAILED"] * 2 + ["FINISHED"] * 2
    apid = next(run for run in old if run.info.run_name.startswith("apid"))
    assert apid.data.metrics["iae"] == metrics_in("sweep/2")["iae"]
    copy = client.download_artifacts(apid.info.run_id, "samples.csv", ".")
    assert Path(copy).read_bytes() == Path("sweep/2/samples.csv").read_bytes()


@pytest.mark.usefixtures("unpacked")
def test_a_new_result_replaces_an_old_one_whole():
    run_job("sweep/0", "population=2", "horizon_h=2")
    assert {path.name for path in Path("sweep/0").glob("*.csv")} == {
        "members.csv",
        "percentiles.csv",
    }
