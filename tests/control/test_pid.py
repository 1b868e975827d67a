import numpy as np
import pytest

from t4exp import Advisor, simulate
from t4exp.control.risk import cvar

FROM_READINGS = {
    "fixed_pid": [],
    "apid": ["controller.predict_from=estimator"],
    "rapid": ["controller.predict_from=estimator"],
    "mpc": [],
}


def test_cvar_counts_its_tail_without_rounding_up():
    costs = np.arange(10.0)
    assert [cvar(costs, quantile) for quantile in (0.7, 0.99, 0.0)] == [8, 9, 4.5]


def test_rapids_measurement_follows_the_papers_filter():
    samples = simulate(controller="rapid").samples
    filtered = samples["t4_raw"][1]
    bias = 0.0
    expected = []
    for raw in samples["t4_raw"][1:]:
        filtered = 0.7 * filtered + 0.3 * raw
        bias = 0.999 * bias - 0.002 * (25 - (filtered - bias))
        expected.append(filtered - bias)
    assert samples["t4_measured"][1:] == pytest.approx(expected)


def test_fixed_pid_works_on_the_normal_actuator():
    result = simulate(controller="fixed_pid", uncertainty="none")
    assert result.metrics["true_iae"] == pytest.approx(311, abs=3)
    assert np.ptp(result.samples["kp"]) == 0


@pytest.mark.parametrize(
    ("controller", "within_h"), [("mpc", 12), ("rapid", 34), ("apid", 50), ("fixed_pid", 100)]
)
def test_target_60_is_out_of_reach_and_25_is_then_reached(controller, within_h):
    with pytest.warns(UserWarning, match=r"setpoint 60 is out of reach.* from 4\.11 to 49\.17"):
        result = simulate(
            controller=controller, uncertainty="none", setpoint=[[0, 60], [40, 25]], horizon_h=160
        )
    times_h, t4 = result.trajectory.values()
    assert np.abs(t4[times_h >= 40 + within_h] - 25).max() < 3.5


@pytest.mark.parametrize("controller", ["apid", "rapid"])
def test_the_locks_floor_does_not_bar_a_lower_target(controller):
    keys = {"uncertainty": "none", "setpoint": [[0, 35], [60, 15]], "horizon_h": 140}
    samples = simulate(controller=controller, **keys).samples
    assert samples["locked"][29]
    assert samples["t4_true"][-1] < 17


@pytest.mark.filterwarnings("ignore:the readings no longer fit")
@pytest.mark.parametrize("controller", FROM_READINGS)
@pytest.mark.parametrize("fault", [[None], [None] * 6, [1e6], [-500.0]], ids=str)
def test_missing_readings_and_outliers_leave_the_amplitude_sensible(controller, fault):
    overrides = [f"controller={controller}", *FROM_READINGS[controller]]
    samples = simulate(*overrides, horizon_h=60).samples
    advisor = Advisor(*overrides)
    for reading in samples["t4_raw"]:
        before = advisor.step(reading)
    amplitudes = [advisor.step(reading) for reading in [*fault, samples["t4_raw"][-1]]]
    assert amplitudes == pytest.approx([before] * len(amplitudes), rel=0.15)


@pytest.mark.parametrize("controller", ["apid", "rapid"])
def test_predicting_from_the_estimator_costs_little(controller):
    def true_iae(source):
        run = simulate(f"controller.predict_from={source}", controller=controller, population=16)
        return run.metrics["true_iae_mean"]

    from_true_state = true_iae("true_state")
    from_estimate = true_iae("estimator")
    assert from_estimate != from_true_state
    assert from_estimate < 1.15 * from_true_state
