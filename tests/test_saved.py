"""What earlier releases stored. These files are never written again."""

import shutil
import tarfile
from pathlib import Path

import pytest

import t4exp
from t4exp import simulate
from tests.support import DATA, LAB_LOG, metrics_in, mlflow_runs, run_job

RELEASES = ["0.1", "0.2"]


@pytest.fixture(params=RELEASES)
def unpacked(request):
    with tarfile.open(DATA / f"saved_{request.param}" / "sweep_and_store.tar.xz") as archive:
        archive.extractall(filter="data")
    return request.param


@pytest.mark.parametrize(
    "name",
    [
        *(f"{release}/{name}" for release in RELEASES for name in ("rapid", "mpc")),
        *("0.2/circuit_mpc", "0.2/circuit_rapid", "0.2/advise"),
    ],
)
def test_a_config_gives_its_results(name):
    shutil.copy(LAB_LOG, ".")
    again = run_job("again", f"{DATA}/saved_{name}/config.yaml")
    for key, value in metrics_in(f"{DATA}/saved_{name}").items():
        if key.endswith("rise_time_h") and value == 0:  # A rise within one window has no time.
            value = None
        within = 1e-3 if key.endswith("final_error") else 0
        expected = None if value is None else pytest.approx(value, rel=1e-3, abs=within)
        assert again[key] == expected, key


@pytest.mark.parametrize("release", RELEASES)
def test_fitted_files_still_run(release):
    fitted = [f"{group}={DATA}/saved_{release}/{group}.yaml" for group in ("plant", "uncertainty")]
    assert simulate(*fitted, controller="mpc").metrics["true_iae"] < 125


def test_a_tuned_file_still_runs():
    tuned = simulate(f"{DATA}/saved_0.1/tuned.yaml")
    assert tuned.metrics["true_iae"] == pytest.approx(159.3, abs=0.1)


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
    old = [run for run in old if "sweep_report" not in run.data.tags]
    assert sorted(run.info.status for run in old) == ["FAILED"] * 2 + ["FINISHED"] * 2
    (run,) = (run for run in old if run.data.metrics.get("iae") == metrics_in("sweep/2")["iae"])
    copy = client.download_artifacts(run.info.run_id, "samples.csv", ".")
    assert Path(copy).read_bytes() == Path("sweep/2/samples.csv").read_bytes()


@pytest.mark.usefixtures("unpacked")
def test_a_new_result_replaces_an_old_one_whole():
    run_job("sweep/0", "population=2", "horizon_h=2")
    assert {path.name for path in Path("sweep/0").glob("*.csv")} == {
        "members.csv",
        "percentiles.csv",
    }
