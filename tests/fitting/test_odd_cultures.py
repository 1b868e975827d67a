"""The cultures that a verdict names, and those that it leaves alone."""

import numpy as np
import pytest

from tests.fitting.tanks import (
    AMPLITUDES,
    HOURS,
    TANK,
    fit,
    fit_case,
    levels,
    noisy,
    report,
    values_of,
    write_plate,
    write_wells,
)


def test_two_cultures_that_contradict_each_other_are_both_named():
    write_plate([0, 5, 3, 3, 3, 3], dosed=2, basal=0.1)
    assert fit()["fit_is_trusted"] == 0
    assert "times as large in A2 as in A1" in report()


def test_an_empty_well_is_named_and_the_rest_fit_without_it():
    assert fit_case("empty_well")["fit_is_trusted"] == 0
    assert "culture A6 does not fit" in report()
    assert fit_case("empty_well", "log.ignore=[A6]")["fit_is_trusted"] == 1
    assert [values_of()["gain"], values_of()["decay"]] == pytest.approx([3, 0.3], rel=0.02)


@pytest.mark.parametrize(
    ("gains", "dosed", "named"),
    [
        ([3, 3, 0, 3, 3, 0, 3, 3], None, "the cultures A3, A6 do not fit"),
        ([3, 9, 3, 3, 3], None, "culture A2 does not fit"),
        ([3, 3, 1, 3, 3, 3, 3, 3], 4, "culture A3 does not fit"),
        ([2.4, 3.6, 3, 3, 3, 3], 2, None),  # Either might be the odd one.
        ([3, 3.03, 4.6], None, None),  # Two may lie close by chance.
        ([2.4, 2.7, 3, 3.3, 3.7], None, None),
    ],
)
def test_odd_cultures_are_named_where_others_agree(gains, dosed, named):
    write_plate(gains, dosed)
    assert fit()["fit_is_trusted"] == (named is None)
    assert (named or "This fit is trusted") in report()


@pytest.mark.parametrize(
    ("factors", "basal", "named"),
    [
        ({3: 0}, 0, "culture A4 does not fit"),  # at the lowest dose
        ({3: 0}, 1, "culture A4 does not fit"),  # No gain is low enough for it.
        ({4: 0, 8: 0}, 1, "the cultures A5, A9 do not fit"),
        ({2: 0.15, 5: 0.15}, 0, "the cultures A3, A6 do not fit"),
        ({}, 1, "This fit is trusted"),
    ],
)
def test_dead_and_weak_cultures_are_named_beside_a_spread_and_unlike_doses(factors, basal, named):
    gains = 3 * np.exp(np.random.default_rng(5).normal(0, 0.15, 12))
    wells = {}
    for number, gain in enumerate(gains):
        amplitudes = AMPLITUDES * [0.1, 0.3, 1][number % 3]
        course = factors.get(number, 1) * levels(amplitudes, gain, basal=basal)
        wells[f"A{number + 1}"] = (amplitudes, noisy(course, number))
    write_wells(wells)
    fit(model=TANK.replace("basal = 0.5", f"basal = {basal / 2}"))
    assert named in report()


def test_where_all_cultures_of_one_dose_depart_the_model_is_suspected():
    wells = {}
    for number, dose in enumerate([0.1] * 2 + [1] * 8):
        amplitudes = dose * (AMPLITUDES > 0.5)
        wells[f"A{number + 1}"] = (amplitudes, noisy(levels(np.sqrt(amplitudes)), number))
    write_wells(wells)
    assert fit()["fit_is_trusted"] == 0
    assert "response to such doses" in report()


@pytest.mark.parametrize("seed", range(3))
def test_no_end_point_of_a_plain_spread_is_odd(seed):
    generator = np.random.default_rng(seed)
    wells = {}
    for number in range(40):
        amplitudes = generator.choice([0.05, 0.2, 1]) * (HOURS[:-1] < 6)
        course = noisy(levels(amplitudes, 3 * generator.lognormal(0, 0.15), basal=0), number)
        is_read = generator.integers(1, 16) == HOURS
        wells[f"A{number + 1}"] = (amplitudes, np.where(is_read, course, np.nan))
    write_wells(wells)
    fit(model=TANK.replace("basal = 0.5", "basal = 0"))
    assert "not fit" not in report()


def test_an_odd_held_out_culture_is_named():
    write_plate([3, 3, 3, 3, 1.5])
    assert fit("study.holdout_cultures=[A4,A5]")["fit_is_trusted"] == 0
    assert "Culture A5 alone makes" in report()
