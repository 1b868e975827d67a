"""Fits to readings that a coarse sensor has rounded."""

import numpy as np
import pytest

from t4exp.fitting.logs.mixed_model import MixedModel, linear_model
from t4exp.fitting.logs.names import BIAS
from t4exp.fitting.logs.noise import Noise
from t4exp.fitting.logs.rounding import shifts_by_rounding
from t4exp.fitting.parameters import Parameter
from tests.fitting.closed_forms import problem_of
from tests.fitting.tanks import (
    AMPLITUDES,
    TANK,
    fit,
    levels,
    noisy,
    report,
    values_of,
    write_wells,
)

NO_BASAL = TANK.replace("basal = 0.5", "basal = 0")


@pytest.mark.parametrize(("dither_sd", "within"), [(0, 0.002), (0.5, 0.005)])
def test_a_plateaus_mean_has_the_error_of_one_rounding_unless_noise_dithers_it(dither_sd, within):
    measured = noisy(np.full(5000, 7.3), sd=dither_sd).round()
    measured[:2] = [6, 8]  # They show the step.
    table = [Parameter("level", 7.0, is_fitted=True), Parameter(BIAS, 0.0)]
    problem = problem_of(table, lambda level, _: (level, 0.3), measured)
    noise = Noise(*np.array([[0.3], [0.0], [20], [1.0]]))
    mixed = MixedModel(np.zeros((1, 1)), np.zeros((1, 1)), noise)
    means = noisy(np.linspace(0, 1, 100)[:, None] + np.zeros(50_000), sd=dither_sd).round().mean(1)
    simulated = np.std(means - np.linspace(0, 1, 100))
    shifts = shifts_by_rounding(linear_model(None, problem), mixed, 0)
    assert shifts == pytest.approx([simulated], abs=within)


def write_plateaus(wells, dither_sd=0.0, dead=None):
    plate = {}
    for number in range(wells):
        amplitudes = np.full(len(AMPLITUDES), [0.3, 0.55, 1][number % 3])
        course = levels(amplitudes, 8.4 * (number != dead), 2, basal=0)
        plate[f"A{number + 1}"] = (amplitudes, noisy(course, number, dither_sd).round())
    write_wells(plate)


@pytest.mark.parametrize("dither_sd", [0, 0.05, 0.7])
def test_rounded_plateaus_are_not_trusted_unless_noise_dithers_them(dither_sd):
    write_plateaus(3, dither_sd)
    metrics = fit("study.fit=[gain]", "+plant.parameters.decay=2", model=NO_BASAL)
    assert metrics["fit_is_trusted"] == (dither_sd > 0.5)
    assert ("steps of 1" in report()) == (dither_sd < 0.5)
    assert values_of()["sensor_noise_sd"] >= 12**-0.5 - 1e-9


def test_rounding_makes_no_culture_odd_and_hides_no_dead_one():
    write_plateaus(6)
    fit(model=NO_BASAL)
    assert "not fit" not in report()
    write_plateaus(12, dead=5)
    fit(model=NO_BASAL)
    assert "culture A6 does not fit" in report()


def test_exact_plateaus_may_be_a_sensors_steps_so_their_fit_says_so():
    amplitudes = np.resize([0, 0.5, 1], len(AMPLITUDES))
    write_wells({"A1": (amplitudes, levels(amplitudes, gain=200, decay=20, basal=0).round(1))})
    metrics = fit("study.fit=[gain]", model="x' = 20*(gain*u - x); x = 0; u = 0; gain = 8")
    assert (metrics["fit_is_trusted"], values_of()["gain"]) == (0, pytest.approx(10, rel=1e-3))
    assert "the readings lie on steps of 5" in report()


def test_a_plateau_that_is_rounded_finely_is_trusted():
    amplitudes = np.ones(len(AMPLITUDES))
    write_wells({"A1": (amplitudes, levels(amplitudes, decay=0.6, basal=0).round(2))})
    assert fit(model=NO_BASAL)["fit_is_trusted"] == 1


def test_a_sensor_with_only_four_levels_has_the_noise_of_its_rounding():
    wells = {}
    for number in range(5):
        amplitudes = AMPLITUDES * (number < 2)
        readings = 2.5 * (noisy(levels(amplitudes, basal=0), number) / 2.5).round()
        wells[f"A{number + 1}"] = (amplitudes, readings)
    write_wells(wells)
    fit(model=NO_BASAL)
    assert values_of()["sensor_noise_sd"] == pytest.approx(2.5 / 12**0.5, rel=0.2)


def test_streaks_within_half_a_step_are_put_down_to_the_rounding():
    write_plateaus(3)
    truth = "x' = gain*u - decay*x; x = 0; u = 0; gain = 8.4; decay = 2"
    assert fit("study.starts=0", model=truth)["fit_is_trusted"] == 0
    assert "The likely cause is their rounding, to steps of 1" in report()
