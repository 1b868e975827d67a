"""The measured scales against closed forms. Each case needs one of the measurement's rules."""

import numpy as np
import pytest

from tests.support import antimony, experiment_of

LAG = "y' = rate*(gain*u - y); y = 0; u = 0; rate = 0.2; gain = 10"


def scales_of(model, target, *overrides):
    keys = ("controller=open_loop", "uncertainty=none", "horizon_h=48", f"setpoint={target}")
    return experiment_of(*antimony(model, *keys, *overrides)).scales


@pytest.mark.parametrize("horizon_h", [1, 48])
def test_a_lag_has_its_closed_form_however_short_the_run(horizon_h):
    scales = scales_of(LAG, 6.2, f"horizon_h={horizon_h}")
    assert scales.direction == 1
    assert scales.output_span == pytest.approx(10, rel=1e-3)
    assert scales.typical_amplitude == pytest.approx(0.62, abs=2e-3)
    assert scales.mean_delay_s / 3600 == pytest.approx(5 * np.log(2), rel=0.01)
    assert scales.delay_span_s / 3600 == pytest.approx(5 * np.log(20) + 1, rel=0.01)
    assert (scales.lowest, scales.highest) == pytest.approx((-10, 20), abs=0.01)
    assert scales.parameter_sensitivity == pytest.approx(6.2, rel=0.02)
    assert scales.main_parameters[0] == "gain"


def test_a_plant_that_saturates_early_is_resolved():
    scales = scales_of("y' = 10*u/(0.002 + u) - y; y = 0; u = 0", 5)
    assert scales.typical_amplitude == pytest.approx(0.002, rel=0.03)


def test_the_span_counts_near_the_target_and_the_start_but_the_extremes_do_not():
    assert scales_of(LAG, 1).output_span == 2
    assert scales_of(LAG, 1).highest == pytest.approx(20, abs=0.01)
    assert scales_of("y' = 10*(1 - u) - y; y = 10; u = 0", 1).output_span == pytest.approx(10)


def test_passing_the_target_is_not_holding_it():
    scales = scales_of("y' = x; x' = 10*u - y - 0.15*x; x = 0; y = 0; u = 0", 5)
    assert scales.typical_amplitude == pytest.approx(0.5, abs=0.01)


def test_the_operating_point_is_late_where_any_time_would_do():
    model = "y' = 50*(10*u - y) + 0*k; y = 0; u = 0; k = 1"
    assert scales_of(model, 50).response.operating_points[0].window == 42


def test_a_plant_that_adapts_is_judged_at_its_peak():
    model = "y' = 5*(u - 1.02*x) - y; x' = 0.3*(u - x); x = 0; y = 0; u = 0"
    assert scales_of(model, 1).direction == 1


def test_a_plant_that_swings_has_arrived_when_it_first_gets_there():
    scales = scales_of("y' = x; x' = 0.25*(10*u - y) - 0.02*x; x = 0; y = 0; u = 0", 5)
    assert scales.delay_span_s / 3600 < 2 * np.pi + 1


def test_the_delay_is_that_of_a_step_of_half_the_effect():
    scales = scales_of("y' = u*(1 - y) - 0.1*y; y = 0; u = 0", 0.5)
    assert scales.mean_delay_s / 3600 == pytest.approx(np.log(2) / 0.19, rel=0.1)


def test_an_input_with_no_effect_leaves_the_outputs_size_as_its_span():
    assert scales_of("y' = 2 - y + 1e-9*u; y = 2; u = 0", 1).output_span == pytest.approx(2)


def test_a_plant_far_from_its_target_keeps_its_direction():
    assert scales_of("y' = 50*(500 - 100*u - y); y = 1; u = 0", 1).direction == -1


def test_a_plant_that_blows_up_keeps_its_direction():
    assert scales_of("y' = 0.5*y*y - 1.5*u*y; y = 1; u = 0", 1).direction == -1


def test_a_runaway_sets_neither_the_delay_nor_the_gain():
    scales = scales_of("y' = (rate - gain*u)*y; y = 0.2; u = 0; rate = 0.5; gain = 1", 0.5)
    assert scales.delay_span_s / 3600 < 12
    # With no input it is far beyond ten times the target, whatever its parameters.
    found = scales.response.sensitivities
    assert found.of_log_gain == pytest.approx(found.of_output / (0.5 - 5), rel=0.02)


def test_of_two_gains_the_one_that_raises_the_effect_leads():
    model = "y' = 20*(top*u/bottom - y); y = 0; u = 0; bottom = 1; top = 10"
    assert scales_of(model, 5).main_parameters[0] == "top"
