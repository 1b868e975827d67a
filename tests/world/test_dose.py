import numpy as np
import pytest

from t4exp import simulate
from t4exp.world.actuator import BurstActuator
from t4exp.world.dose import Delivery
from tests.support import antimony

# Bursts of 10 s every 15 s, in the first 40 minutes of each hour.
SLOW_BURSTS = BurstActuator(
    **dict.fromkeys(("t2_us", "t3_us", "t4_us", "threshold", "amplitude_min"), 0),
    **dict.fromkeys(("amplitude_max", "map_slope"), 1),
    window_min=60,
    t1_us=1e6,
    pulses_per_burst=10,
    gap_s=5,
    min_rest_s=1200,
    rest_share=None,
)


@pytest.mark.parametrize("period_h", [0.25, 1, 2.5, 24, None])
def test_the_peak_dose_is_that_of_a_count_of_every_second(period_h):
    generator = np.random.default_rng(0)
    inputs = generator.uniform(size=(3, 8))
    delays_s = generator.integers(-30, 30, (3, 8)).astype(float)
    into_train_s = np.arange(3600) - delays_s[..., None]
    is_on = (into_train_s >= 0) & (into_train_s < 2400) & (into_train_s % 15 < 10)
    given = np.cumsum((inputs[..., None] * is_on).reshape(3, -1), axis=1) / 3600
    seconds = round(3600 * (period_h or 8))
    in_period = given - np.pad(given, ((0, 0), (seconds, 0)))[:, :-seconds]

    delivery = Delivery(SLOW_BURSTS, np.arange(8.0), inputs, delays_s)
    assert delivery.until(np.array([8.0]))[:, 0] == pytest.approx(given[:, -1])
    assert delivery.peak(period_h, 8) == pytest.approx(in_period.max(axis=1), rel=2e-3)


@pytest.mark.parametrize("rest_share", [0, 0.4])
def test_the_dose_is_what_a_plant_that_integrates_its_input_holds(rest_share):
    plant = antimony("y' = u; y = 0; u = 0")[:4]
    keys = ["controller=open_loop", "controller.amplitude=0.05", "horizon_h=5", "setpoint=0.01"]
    world = ["uncertainty=timing", "uncertainty.actuator.gain_error_max=0.1"]
    result = simulate(*plant, *keys, *world, f"actuator.rest_share={rest_share}")
    assert result.metrics["dose"] == pytest.approx(result.trajectory["output_true"][-1], rel=2e-4)
