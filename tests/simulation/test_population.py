import tracemalloc

import numpy as np
import pytest

from t4exp import simulate
from t4exp.simulation import population
from tests.support import column, experiment_of, rows_of, run_job


@pytest.mark.parametrize("controller", ["rapid", "mpc"])
def test_results_do_not_depend_on_size_chunks_or_threads(controller, monkeypatch):
    keys = {"controller": controller, "horizon_h": 20}
    whole = simulate(population=9, threads=1, **keys).members
    monkeypatch.setattr(population, "_CHUNK_POINTS", 2500)
    assert len(population.chunks(experiment_of("horizon_h=20"), 7)) == 4
    for name, values in simulate(population=7, threads=2, **keys).members.items():
        assert np.array_equal(values, whole[name][:7], equal_nan=True), name


def test_the_worst_member_replays_with_the_same_numbers(tmp_path):
    summary = run_job("all", "population=30", "figures=true")
    rows = rows_of("all/members.csv")
    true_iae = column(rows, "true_iae")
    assert summary["worst_member"] == true_iae.argmax()
    statistics = [summary[f"true_iae_{name}"] for name in ("mean", "median", "p90", "worst")]
    assert statistics == pytest.approx([true_iae.mean(), *np.percentile(true_iae, [50, 90, 100])])
    assert summary["true_time_in_band_pct_worst"] == column(rows, "true_time_in_band_pct").min()
    assert summary["settled_count"] == column(rows, "settled").sum()
    assert (tmp_path / "all/population.png").exists()
    assert not (tmp_path / "all/samples.csv").exists()

    replay = run_job("one", f"member={summary['worst_member']}")
    assert replay.pop("solver_error_pct") < 0.01
    row = rows[summary["worst_member"]]
    assert replay == {name: float(row[name]) if row[name] else None for name in replay}


def test_memory_does_not_grow_with_the_trajectories():
    experiment = experiment_of("controller=open_loop", "threads=1")

    def peak_bytes(members):
        tracemalloc.start()
        try:
            population.run_population(experiment, np.arange(members))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(1)
    trajectory_bytes = 8 * len(experiment.trajectory_times_s)
    assert peak_bytes(7500) - peak_bytes(2500) < 5000 * trajectory_bytes / 10


def test_threads_stay_within_what_a_launcher_grants(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert experiment_of().threads == 1
