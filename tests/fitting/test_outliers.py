"""The readings that a fit leaves out, under sensors of several kinds."""

import numpy as np
import pytest

from tests.fitting.tanks import (
    AMPLITUDES,
    HOURS,
    TANK,
    fit,
    levels,
    noisy,
    report,
    values_of,
    write_wells,
)
from tests.support import column, rows_of


def test_an_outlier_that_is_small_beside_the_range_is_found_by_a_quiet_sensor():
    write_wells({"A1": (AMPLITUDES, noisy(levels(), sd=0.02) + 0.5 * (HOURS == 9))})
    fit()
    assert column(rows_of("fit/predictions.csv"), "left_out").nonzero()[0].tolist() == [9]


@pytest.mark.parametrize("hour", [1, 30])
def test_a_pair_of_outliers_is_found_next_to_either_end_and_is_in_the_report(hour):
    write_wells({"A1": (AMPLITUDES, noisy(levels()) + 3 * np.isin(HOURS, [hour, hour + 1]))})
    fit()
    left_out = column(rows_of("fit/predictions.csv"), "left_out")
    assert left_out.nonzero()[0].tolist() == [hour, hour + 1]
    assert "leaves out 2 outliers" in report()


SENSORS = {
    "counts": lambda level, seed: np.random.default_rng(seed).poisson(100 * level) / 100,
    "proportional": lambda level, seed: level * noisy(np.ones(len(level)), seed, 0.03),
    "rounding": lambda level, seed: noisy(level, seed).round(),
}


@pytest.mark.parametrize("sensor", SENSORS)
def test_controls_that_are_read_without_noise_make_no_outliers_of_the_rest(sensor):
    wells = {}
    for number in range(8):
        amplitudes = AMPLITUDES * (number < 3)
        wells[f"A{number + 1}"] = (amplitudes, SENSORS[sensor](levels(amplitudes, basal=0), number))
    write_wells(wells)
    assert fit(model=TANK.replace("basal = 0.5", "basal = 0"))["fit_is_trusted"] == 1
    assert not column(rows_of("fit/predictions.csv"), "left_out").any()
    assert [values_of()["gain"], values_of()["decay"]] == pytest.approx([3, 0.3], rel=0.04)
    assert sensor != "rounding" or values_of()["sensor_noise_sd"] > 0.9 * 12**-0.5


def test_an_outlier_is_found_in_a_well_that_is_read_twice():
    wells = {}
    for number in range(24):
        amplitudes = np.full(len(AMPLITUDES), number / 23)
        readings = noisy(levels(amplitudes), number) + 5 * (HOURS == 12) * (number == 20)
        wells[f"A{number + 1}"] = (amplitudes, np.where(np.isin(HOURS, [4, 12]), readings, np.nan))
    write_wells(wells)
    fit()
    assert column(rows_of("fit/predictions.csv"), "left_out").sum() == 1
    assert values_of()["gain"] == pytest.approx(3, rel=0.05)


def test_a_well_that_is_noisier_than_the_others_keeps_its_readings_but_not_its_outlier():
    wells = {f"A{number}": (AMPLITUDES, noisy(levels(), number)) for number in range(1, 8)}
    wells["A8"] = (AMPLITUDES, noisy(levels(), 8, sd=0.6) + 8 * (HOURS == 9))
    write_wells(wells)
    fit()
    assert column(rows_of("fit/predictions.csv"), "left_out").nonzero()[0].tolist() == [7 * 33 + 9]
