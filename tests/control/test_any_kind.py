"""Control of plants that grow, accumulate, swing or answer late, and loops that fail."""

import re
import warnings

import numpy as np
import pytest

import t4exp
from t4exp import simulate
from t4exp.benchmark.control import contest, controlled
from t4exp.benchmark.generated import KINDS, Form
from tests.support import CASES, run_job

HOLD = ("plant.input=u", "plant.time_unit=h", "actuator=hold", "actuator.amplitude_max=1")
NOMINAL_DAY = (*HOLD, "horizon_h=24", "uncertainty=none")
TURBIDOSTAT = (
    *NOMINAL_DAY,
    f"plant={CASES}/turbidostat.ant",
    *("plant.output=OD", "actuator.window_min=10", "setpoint=0.5"),
)
ACCUMULATES = (
    *NOMINAL_DAY,
    f"plant={CASES}/accumulates.ant",
    *("plant.output=P", "actuator.window_min=30", "setpoint=30"),
)


@pytest.mark.parametrize("controller", ["mpc", "fixed_pid", "apid", "no_band_lock", "rapid"])
def test_every_controller_holds_a_turbidostat_untuned(controller):
    result = simulate(*TURBIDOSTAT, controller=controller)
    assert result.metrics["true_iae"] < 1.3
    assert result.metrics["loop_failed"] == 0


def test_the_interval_of_an_amount_stops_at_zero():
    noisy = ("assumed.sensor.noise_sd=50", "assumed.disturbance.offset_max=20")
    samples = simulate(*ACCUMULATES, *noisy, controller="mpc").samples
    width = samples["output_estimate_high"] - samples["output_estimate"]
    assert (samples["output_estimate"] - width).min() < -1
    assert samples["output_estimate_low"].min() == 0


def test_the_switch_follows_the_plants_direction_and_keeps_its_hysteresis():
    plain = simulate(*TURBIDOSTAT, controller="on_off")
    wide = simulate(*TURBIDOSTAT, "controller.hysteresis=0.1", controller="on_off").samples
    assert plain.metrics["true_iae"] == pytest.approx(1.30, abs=0.01)
    assert set(wide["amplitude"]) == {0, 1}
    assert wide["output_true"][40:].min() < 0.4 < 0.6 < wide["output_true"].max()


@pytest.mark.parametrize(("controller", "most"), [("mpc", 92), ("fixed_pid", 110)])
def test_a_product_that_is_never_lost_stops_at_the_target(controller, most):
    assert simulate(*ACCUMULATES, controller=controller).metrics["true_iae"] < most


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ((*TURBIDOSTAT, "actuator.amplitude_max=0.3"), "running away, with the actuator at its"),
        (("setpoint=70", "uncertainty=none"), "out of reach"),
        ((*ACCUMULATES, "horizon_h=3"), "still on its way"),
        (("controller=on_off", "uncertainty=none", "setpoint=10"), "cycling"),
        (
            ("+uncertainty.steps.gamma_ext=[[20,4]]", "controller=on_off"),
            "actuator is at its limit",
        ),
        (("uncertainty.sensor.bias=10", "controller=fixed_pid", "horizon_h=200"), "mislead"),
    ],
)
def test_a_failed_loop_says_so_first_with_its_cause(overrides, cause):
    assert run_job("run", *overrides)["loop_failed"] == 1
    with warnings.catch_warnings(record=True, action="always") as caught:
        simulate(*overrides)
    assert re.match(f"The loop failed: .*{cause}", str(caught[-1].message))


def test_a_population_gives_the_share_that_failed():
    with pytest.warns(UserWarning, match=r"The loop failed in \d+.*% of the members"):
        found = simulate("uncertainty.sensor.bias_spread=9", population=20).metrics
    assert 0 < found["loop_failed_mean"] < 1


@pytest.mark.parametrize(
    "seed", [*range(len(KINDS)), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 30))]
)
def test_untuned_mpc_is_near_the_limit_on_every_kind_of_plant(seed, tmp_path):
    found = contest(seed, tmp_path)
    assert found.least_over_search >= 0.99
    assert found.over_limit <= 1.2
    assert found.over_switch < 1
    assert found.misjudged == 0


@pytest.mark.parametrize("controller", ["mpc", "rapid"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_control_does_not_depend_on_the_units(seed, controller, tmp_path):
    def iae(form):
        overrides = controlled(seed, tmp_path, form)
        return simulate(*overrides, controller=controller).metrics["true_iae"] / form.output_unit

    assert iae(Form(1e-9, 1e4, "s")) == pytest.approx(iae(Form()), rel=0.01)


def test_the_limit_knows_the_true_world_and_any_horizon():
    def limit(*overrides):
        keys = (
            "study=compare",
            "study.controllers=[open_loop]",
            "uncertainty=none",
            "population=1",
        )
        return t4exp.run(*keys, *overrides).metrics["limit.true_iae"]

    assert limit("uncertainty.delay.factor=0.7") > 1.3 * limit()  # A short delay smooths less.
    assert limit("horizon_h=400") - limit("horizon_h=240") == pytest.approx(
        limit("horizon_h=240") - limit(), rel=0.05
    )


@pytest.mark.parametrize(
    ("overrides", "most"),
    [
        (["uncertainty.delay.factor=1.3"], 145),
        (["uncertainty.delay.factor=2"], 200),
        (["uncertainty.sensor.drift_per_h=0.05", "protocol.blank_every_h=2"], 135),
    ],
)
def test_mpc_finds_a_wrong_delay_and_with_blanks_a_drift(overrides, most):
    assert simulate(*overrides, controller="mpc", population=24).metrics["true_iae_mean"] < most


def test_a_blank_reads_the_sensor_alone_and_leaves_the_readings_as_they_were():
    keys = (
        "controller=open_loop",
        "uncertainty.sensor.drift_per_h=0.5",
        "uncertainty.sensor.noise_sd=0",
    )
    samples = simulate(*keys, "protocol.blank_every_h=4").samples
    assert samples["blank"][::2] == pytest.approx(2 + 0.5 * samples["time_h"][::2])
    assert np.isnan(samples["blank"][1::2]).all()
    assert (samples["t4_raw"] == simulate(*keys).samples["t4_raw"]).all()
