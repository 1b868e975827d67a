import numpy as np
import pytest

from tests.support import experiment_of


def test_the_default_actuator_has_the_papers_timing():
    actuator = experiment_of().actuator
    assert actuator.pulse_duty == pytest.approx(0.4878, abs=1e-4)
    assert actuator.train == pytest.approx((1.025, 1.525, 2833))


def test_the_baselines_actuator_has_a_far_lower_duty():
    assert experiment_of("actuator=paper_baseline").actuator.pulse_duty == pytest.approx(1 / 58.1)


def test_the_map_has_a_threshold_a_slope_and_a_top():
    actuator = experiment_of().actuator
    amplitudes = actuator.amplitude_for(np.array([-1, 5e-5, 0.1001, 9]))
    assert amplitudes == pytest.approx([0, 0, 0.02, 0.1])
    assert actuator.command_for(amplitudes[1:3]) == pytest.approx([0, 0.1001])


def test_gain_error_cannot_pass_the_bound():
    actuator = experiment_of().actuator
    field = actuator.field(np.array([0.05, 0.1]), np.array([0.1, 0.1]))
    assert field / actuator.pulse_duty == pytest.approx([0.055, 0.1])
