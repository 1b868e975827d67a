"""A fit's stages on plates with two outputs and held-out cultures, against closed forms."""

from pathlib import Path

import numpy as np
import pytest

from t4exp.app.sweep_models import FittedJob, ranking_blocks
from t4exp.output.files import write_csv
from tests.fitting.tanks import AMPLITUDES, HOURLY, HOURS, levels, noisy, report, spreads, values_of
from tests.support import column, rows_of, run_job

TWINS = """
x' = basal + gain*u - decay*x; y' = cross*u - loss*y
x = 0; y = 0; u = 0; basal = 0.5; gain = 2; decay = 0.2; cross = 100; loss = 0.8
"""
HELD_OUT = "study.holdout_cultures=[A7,A8]"
GAINS = 3 * np.exp([-0.4, 0.4, -0.2, 0.2, 0, 0.1, -0.1, 0.15])


def plate(gains=(3,) * 8, crosses=(300,) * 8):
    """The readings (wells, hours) of x and of y."""
    x = [levels(gain=gain) for gain in gains]
    y = [levels(gain=cross, decay=0.5, basal=0) for cross in crosses]
    return noisy(np.array(x), 1), noisy(np.array(y), 2, sd=5)


def fit_plate(x, y, *keys, model=TWINS, folder="fit"):
    Path("twins.ant").write_text(model)
    rows = [
        [f"A{number}", *row]
        for number, readings in enumerate(zip(x, y, strict=True), 1)
        for row in np.column_stack([HOURS, np.append(AMPLITUDES, 0), *readings]).tolist()
    ]
    write_csv(Path("log.csv"), ["well", "time_h", "amplitude", "x", "y"], rows)
    channels = ("plant=twins.ant", "plant.input=u", "plant.output=[x,y]")
    return run_job(folder, "study=calibrate", "data=log.csv", *channels, *HOURLY, *keys)


def left_out():
    rows = [row for row in rows_of("fit/predictions.csv") if float(row["left_out"])]
    return {(row["culture"], row["channel"], float(row["time_h"])) for row in rows}


def test_a_spread_in_one_output_hides_no_outlier_of_either_and_held_out_wells_move_nothing():
    x, y = plate(GAINS)
    x[1, 5:7] += 3
    y[2, 20] += 150
    metrics = fit_plate(x, y, HELD_OUT)
    assert metrics["fit_is_trusted"] == 1
    assert left_out() == {("A2", "x", 5), ("A2", "x", 6), ("A3", "y", 20)}
    exact = 100 * np.log(GAINS[:6]).std(ddof=1)
    assert spreads(metrics) == pytest.approx({"gain": exact}, rel=0.1)

    predicted = column(rows_of("fit/predictions.csv"), "predicted")
    x[6:] *= 2
    y[7, 3] += 400
    fit_plate(x, y, HELD_OUT)
    assert np.array_equal(column(rows_of("fit/predictions.csv"), "predicted"), predicted)


@pytest.mark.parametrize("is_dead_in", ["x", "y"])
def test_a_well_that_is_dead_in_one_output_is_named_beside_held_out_wells(is_dead_in):
    lives = np.arange(8) != 3
    readings = plate(gains=3 * lives) if is_dead_in == "x" else plate(crosses=300 * lives)
    assert fit_plate(*readings, HELD_OUT)["fit_is_trusted"] == 0
    assert "culture A4 does not fit" in report()


def test_only_the_output_that_is_rounded_has_the_noise_of_its_rounding():
    x, y = plate()
    assert fit_plate(x, 100 * (y / 100).round(), HELD_OUT)["fit_is_trusted"] == 1
    assert left_out() == set()
    assert values_of()["sensor_noise_sd.x"] == pytest.approx(0.1, rel=0.1)
    assert values_of()["sensor_noise_sd.y"] == pytest.approx(100 / 12**0.5)


def test_models_of_two_outputs_are_ranked_by_their_shares_of_each_range():
    x, y = plate()
    models = {"squared": TWINS.replace("cross*u", "cross*u*u"), "right": TWINS}
    jobs = [
        FittedJob(name, Path(name), fit_plate(x, y, HELD_OUT, model=model, folder=name))
        for name, model in models.items()
    ]
    verdict, table, _ = ranking_blocks(jobs)
    assert "right ranks first, by AIC. The data tell it from squared" in verdict
    assert table.header[1] == "Held-out RMSE (% of the ranges)"
    ranges = [np.ptp(np.percentile(own, [5, 95])) for own in (x, y)]
    for rank, (row, job) in enumerate(zip(table.rows, reversed(jobs), strict=True), 1):
        shares = np.array([job.metrics[f"{name}.holdout_rmse"] for name in "xy"]) / ranges
        assert row[:3] == (job.label, pytest.approx(100 * np.sqrt(np.mean(shares**2))), rank)
