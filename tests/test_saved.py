"""What earlier releases stored. These files are never written again."""

import shutil
import tarfile
from pathlib import Path

import pytest

import t4exp
from t4exp import simulate
from tests.support import DATA, LAB_LOG, metrics_in, mlflow_runs, run_job

RELEASES = ["0.1", "0.2", "0.3"]


@pytest.fixture(params=RELEASES)
def unpacked(request):
    with tarfile.open(DATA / f"saved_{request.param}" / "sweep_and_store.tar.xz") as archive:
        archive.extractall(filter="data")
    return request.param


def saved_and_repeated(name):
    shutil.copy(LAB_LOG, ".")
    return metrics_in(f"{DATA}/saved_{name}"), run_job("again", f"{DATA}/saved_{name}/config.yaml")


@pytest.mark.parametrize(
    "name",
    [
        *(f"{release}/rapid" for release in RELEASES),
        *("0.2/circuit_rapid", "0.3/circuit_rapid", "0.3/expression_apid"),
    ],
)
def test_a_config_of_the_papers_controllers_gives_its_results(name):
    saved, again = saved_and_repeated(name)
    for key, value in saved.items():
        if key.endswith("rise_time_h") and value == 0:  # A rise within one window has no time.
            value = None
        within = 1e-3 if key.endswith(("final_error", "solver_error_pct")) else 0
        expected = None if value is None else pytest.approx(value, rel=1e-3, abs=within)
        assert again[key] == expected, key


@pytest.mark.parametrize(
    "name", [*(f"{release}/mpc" for release in RELEASES), "0.2/circuit_mpc", "0.3/circuit_mpc"]
)
def test_a_config_of_mpc_controls_no_worse(name):
    saved, again = saved_and_repeated(name)
    key = "true_iae" if "true_iae" in saved else "true_iae_mean"
    assert saved.keys() <= again.keys()
    assert again[key] <= 1.03 * saved[key]


@pytest.mark.parametrize("name", ["0.2/advise", "0.3/advise", "0.3/calibrate"])
def test_a_config_gives_its_advice_or_its_fit(name):
    saved, again = saved_and_repeated(name)
    assert {key: again[key] for key in saved} == pytest.approx(saved, rel=0.01)


@pytest.mark.parametrize(("release", "most"), [("0.1", 125), ("0.2", 125), ("0.3", 135)])
def test_fitted_files_still_run(release, most):
    fitted = [f"{group}={DATA}/saved_{release}/{group}.yaml" for group in ("plant", "uncertainty")]
    assert simulate(*fitted, controller="mpc").metrics["true_iae"] < most


@pytest.mark.parametrize(("release", "true_iae"), [("0.1", 159.3), ("0.3", 162.8)])
def test_a_tuned_file_still_runs(release, true_iae):
    tuned = simulate(f"{DATA}/saved_{release}/tuned.yaml")
    assert tuned.metrics["true_iae"] == pytest.approx(true_iae, abs=0.1)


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
