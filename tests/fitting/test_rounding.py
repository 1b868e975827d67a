"""Fits to readings that a coarse sensor has rounded."""

import re

import numpy as np
import pytest
from scipy import stats

from t4exp.fitting.logs.rounding import coarse_repeats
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


@pytest.mark.parametrize("dither_sd", [0.2, 0.5])
def test_readings_repeat_with_the_chance_that_two_round_alike_and_controls_do_not_count(dither_sd):
    dosed = noisy(np.full(20_000, 7.3), sd=dither_sd).round()
    measured = np.append(dosed, np.zeros(20_000))
    readings = problem_of([], None, measured, experiments=np.arange(2).repeat(20_000)).readings
    chances = np.diff(stats.norm(7.3, dither_sd).cdf(np.arange(15) + 0.5))
    assert coarse_repeats(readings, 0, np.zeros(len(readings), bool)) == pytest.approx(
        (chances @ chances, 1), abs=0.01
    )


def write_plateaus(wells, dither_sd=0.0, dead=None, factor=1.0):
    plate = {}
    for number in range(wells):
        amplitudes = np.full(len(AMPLITUDES), [0.3, 0.55, 1][number % 3])
        course = levels(amplitudes, 8.4 * (number != dead), 2, basal=0)
        counts = noisy(course, number, dither_sd).round()
        plate[f"A{number + 1}"] = (amplitudes, (factor * counts).round(2))
    write_wells(plate)


@pytest.mark.parametrize(
    ("dither_sd", "is_verdict", "is_warning"), [(0, 1, 0), (0.05, 1, 0), (0.7, 0, 1), (1.5, 0, 0)]
)
def test_rounded_plateaus_are_doubted_until_noise_dithers_them(dither_sd, is_verdict, is_warning):
    write_plateaus(3, dither_sd)
    warnings = []
    fit("study.fit=[gain]", "+plant.parameters.decay=2", model=NO_BASAL, warnings=warnings)
    text = r"\d+% of the readings repeat the one before, on steps of about 1\."
    assert bool(re.search(f"not trusted: {text}", report())) == is_verdict
    assert any(re.match(text, warning) for warning in warnings) == is_warning
    assert values_of()["sensor_noise_sd"] >= 12**-0.5 - 1e-9


@pytest.mark.parametrize(
    ("factor", "keys"),
    [
        (1, []),  # A bias and a start would be added.
        (1, ["study.fit=[gain,decay]"]),  # A held value would be blamed.
        (1, ["study.per_culture=[gain]"]),
        (1.037, []),  # Their digits blur the step.
    ],
)
def test_rounding_is_named_before_what_it_can_pass_for(factor, keys):
    write_plateaus(6, factor=factor)
    assert fit(*keys, model=NO_BASAL)["fit_is_trusted"] == 0
    assert "They may share their rounding error" in report()


def test_rounding_hides_no_dead_culture_and_no_bound_that_is_far_off():
    write_plateaus(12, dead=5)
    fit(model=NO_BASAL)
    assert "culture A6 does not fit" in report()
    write_plateaus(3)
    keys = ("study.fit=[gain]", "+plant.parameters.decay=2", "+study.bounds.gain=[1,4]")
    fit(*keys, "study.stages.spread=false", model=NO_BASAL)
    assert "gain rests on its bound" in report()


@pytest.mark.parametrize(("doses", "is_trusted"), [([0, 0.5, 1], 0), ([0, 0.25, 0.5, 0.75, 1], 1)])
def test_exact_plateaus_are_trusted_if_they_outnumber_what_the_fit_could_arrange(doses, is_trusted):
    amplitudes = np.resize(np.repeat(doses, 4), len(AMPLITUDES))
    write_wells({"A1": (amplitudes, levels(amplitudes, gain=200, decay=20, basal=0).round(1))})
    metrics = fit("study.fit=[gain]", model="x' = 20*(gain*u - x); x = 0; u = 0; gain = 8")
    assert metrics["fit_is_trusted"] == is_trusted
    assert values_of()["gain"] == pytest.approx(10, rel=1e-5 if is_trusted else 0.01)
    assert (values_of()["sensor_noise_sd"] < 0.01) == is_trusted


@pytest.mark.parametrize(
    ("levels", "share"),
    [
        ([100, 101, 102], 0.9),  # coarse beside their range alone
        ([10, 11, 1000], 0.9),  # Two are coarse beside themselves alone.
        ([100, 101, 1000], 0.3),
        ([0.001, 0.002, 900], 0.9),  # One fine step hides no coarse one.
    ],
)
def test_a_step_is_coarse_beside_a_reading_or_their_range(levels, share):
    readings = problem_of([], None, np.repeat(levels, 10)).readings
    assert coarse_repeats(readings, 0, np.zeros(30, bool))[0] == pytest.approx(share * 30 / 29)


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


@pytest.mark.parametrize("unit", [1, 1 / 3])
def test_controls_that_count_nothing_leave_small_counts_their_noise(unit):
    generator = np.random.default_rng(0)
    doses = np.repeat([1, 0, 0, 0.3, 0, 0, 0.1, 0], 4)
    counts = generator.poisson(levels(doses, 20, 0.6, 0), (3, 33))
    wells = {f"A{k}": (doses, (unit * own).round(2)) for k, own in enumerate(counts)}
    write_wells(wells)
    fit(model=NO_BASAL)
    alone = values_of()
    write_wells(wells | {f"C{k}": (0 * doses, np.zeros(33)) for k in range(3)})
    fit(model=NO_BASAL)
    for name in ("gain", "decay", "sensor_noise_sd"):
        assert values_of()[name] == pytest.approx(alone[name], rel=0.1)
    assert alone["sensor_noise_sd"] > 0.6 * unit


@pytest.mark.parametrize("controls", [0, 4])
def test_a_jump_from_a_long_rest_is_no_step_of_a_fine_sensor(controls):
    amplitudes = 1.0 * (np.arange(32) > 20)
    response = levels(amplitudes, 3, 0.6, 0) * noisy(np.ones(33), sd=0.02)
    wells = {f"C{k}": (0 * amplitudes, np.full(33, 5.0)) for k in range(controls)}
    write_wells(wells | {"A1": (amplitudes, (5 + response).round(3))})
    warnings = []
    model = "x' = decay*(5 - x) + gain*u; x = 5; u = 0; gain = 2; decay = 0.2"
    fit(model=model, warnings=warnings)
    assert "repeat the one before" not in report() + "".join(warnings)
    assert values_of()["gain"] == pytest.approx(3, rel=0.05)


def test_controls_that_rest_on_a_coarse_step_leave_the_baseline_in_doubt():
    wells = {f"C{k}": (0 * AMPLITUDES, np.full(33, 22.0)) for k in range(6)}
    write_wells(wells | {"A1": (AMPLITUDES, (21.6 + levels(AMPLITUDES, 3, 0.3, 0)).round())})
    model = "x' = decay*(rest - x) + gain*u; x = rest; u = 0; gain = 2; decay = 0.2; rest = 21"
    assert fit(model=model)["fit_is_trusted"] == 0
    assert "repeat the one before, on steps of about 1." in report()
