"""Agreement with outside numbers. tests/data/README.md gives their origin."""

from dataclasses import replace

import numpy as np
import pytest

from t4exp import simulate
from t4exp.analysis.sensitivity import steady_response
from tests.support import DATA, column, experiment_of, rows_of


def open_loop_error(amplitude, *overrides, horizon_h=12):
    rows = [row for row in rows_of(DATA / "open_loop.csv") if float(row["amplitude"]) == amplitude]
    rows = [row for row in rows if int(row["time_min"]) <= 60 * horizon_h]
    t4 = simulate(
        f"controller.amplitude={amplitude}",
        *overrides,
        controller="open_loop",
        uncertainty="none",
        horizon_h=horizon_h,
    ).trajectory["t4_true"]
    return np.abs(t4[column(rows, "time_min").astype(int)] - column(rows, "t4")).max()


@pytest.mark.parametrize(
    "amplitude", sorted(set(column(rows_of(DATA / "open_loop.csv"), "amplitude").tolist()))
)
def test_open_loop_matches_the_burst_by_burst_solution(amplitude):
    assert open_loop_error(amplitude) <= 0.005


@pytest.mark.parametrize("solver", ["reference", "fixed_step"])
def test_the_other_solvers_match_it_too(solver):
    assert open_loop_error(0.1, f"solver={solver}", horizon_h=4) <= 0.0005


@pytest.mark.parametrize(
    ("controller", "setpoint"), [("apid", 25), ("apid", 30), ("no_band_lock", 25)]
)
def test_every_sample_of_apid_matches_the_authors_routines(controller, setpoint):
    rows = [
        row
        for row in rows_of(DATA / "apid.csv")
        if (row["controller"], int(row["setpoint"])) == (controller, setpoint)
    ]
    ours = simulate(controller=controller, setpoint=setpoint, uncertainty="none").samples
    assert ours["t4_true"] == pytest.approx(column(rows, "t4_true"), abs=0.02)
    assert ours["amplitude"] == pytest.approx(column(rows, "amplitude"), abs=2e-5)
    assert ours["locked"].tolist() == column(rows, "locked").tolist()
    for name in ("kp", "ki", "kd", "cost"):
        assert ours[name] == pytest.approx(column(rows, name), rel=0.01)


def test_the_sensitivities_match_the_published_ones():
    nominal = experiment_of()
    for row in rows_of(DATA / "sensitivity.csv"):
        pairs = (change.split("=") for change in row["overrides"].split())
        changes = {name: int(value) if name == "N" else float(value) for name, value in pairs}
        plant = nominal.plant.model_copy(update=changes)
        published = [float(row[name]) for name in ("basal", "steady_mean", "ripple")]
        ours = steady_response(
            replace(nominal.model, plant=plant), plant.cultures(), 0.012, 200, 20
        )[0]
        assert ours == pytest.approx(published, abs=0.02), row["overrides"]


@pytest.mark.parametrize("row", rows_of(DATA / "rapid_plants.csv"), ids=lambda row: row["plant"])
def test_rapid_matches_the_authors_results_on_their_plants(row):
    results = ("plant", "true_iae", "mean_amplitude", "true_time_in_band_pct")
    values = ",".join(f"{name}:{value}" for name, value in row.items() if name not in results)
    pinned = f"+uncertainty.fixed={{{values},alpha_Tg_factor:1}}"
    metrics = simulate(pinned, controller="rapid", population=40).metrics
    assert metrics["true_iae_mean"] == pytest.approx(float(row["true_iae"]), rel=0.12)
    assert metrics["mean_amplitude_mean"] == pytest.approx(float(row["mean_amplitude"]), rel=0.03)


def test_rapid_keeps_its_statistics_on_a_population():
    metrics = simulate(controller="rapid", population=500, seed=3).metrics
    assert metrics["true_iae_mean"] == pytest.approx(330, abs=15)
    assert metrics["true_iae_sd"] == pytest.approx(95, abs=15)
    assert metrics["true_time_in_band_pct_mean"] == pytest.approx(29, abs=2)
