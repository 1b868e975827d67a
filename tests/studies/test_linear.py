"""The margins of study=linear, against python-control and against the loops themselves."""

import json
import sys
from pathlib import Path

import control
import numpy as np
import pytest

import t4exp
from tests.control.linear import MODEL
from tests.support import antimony, column, rows_of, run_job

STUDY = ("study=linear", "population=1", "uncertainty=none")
FIXED = ("controller=fixed_pid", "controller.kp=0.02", "controller.ki=2e-4", "controller.kd=0.3")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def margins(*keys):
    return t4exp.run(*STUDY, *keys).metrics


@pytest.mark.parametrize("delay", [pytest.param(0, marks=pytest.mark.slow), 2])
def test_a_pids_margins_are_those_of_its_transfer_function(delay):
    keys = antimony(MODEL, *FIXED, "setpoint=10", f"protocol.result_delay_h={delay}")
    z = control.tf([1, 0], [1], 1.0)
    derivative = 0.25 * (z - 1) / (z - 0.75) / 60
    pid = 0.02 + 2e-4 * 60 * z / (z - 1) + 0.3 * derivative
    loop = pid * control.tf(t4exp.linearize(*keys)) / z**delay
    gain, phase_deg, modulus, _, crossover, _ = control.stability_margins(loop)

    found = margins(*keys)
    assert found["gain_margin"] == pytest.approx(gain, rel=1e-3)
    assert found["phase_margin_deg"] == pytest.approx(phase_deg, rel=1e-3)
    assert found["modulus_margin"] == pytest.approx(modulus, rel=1e-3)
    assert found["delay_margin_h"] == pytest.approx(np.radians(phase_deg) / crossover, rel=1e-3)
    assert found["spectral_radius"] == pytest.approx(np.abs(control.feedback(loop).poles()).max())


@pytest.mark.parametrize(
    "controller", [pytest.param(FIXED, marks=pytest.mark.slow), ("controller=smith",)]
)
@pytest.mark.parametrize(
    "protocol",
    [
        pytest.param((), marks=pytest.mark.slow),
        ("protocol.read_every_h=2", "protocol.result_delay_h=2.5"),
    ],
)
def test_the_real_loop_turns_unstable_at_its_gain_margin(controller, protocol):
    keys = (*antimony(MODEL, *controller, *protocol), "setpoint=10", "uncertainty=none")
    keys += ("controller.plausible_margin=1e6",)
    if controller != FIXED:
        keys += ("controller.noise_sd_min=1e3",)  # No swing counts as an outlier.
    margin = margins(*keys)["gain_margin"]

    def last_swing(share):
        stronger = f"+uncertainty.fixed.push_factor={share * margin}"
        return np.ptp(t4exp.simulate(*keys, stronger, horizon_h=400).samples["output_true"][-30:])

    assert last_swing(0.93) < 0.5 < 2 < last_swing(1.07)


def test_an_unstable_plant_has_a_lower_margin_too():
    # With Kp alone, the pole is e - (e - 1)·Kp, which must lie between -1 and 1.
    gains = ("controller=fixed_pid", "controller.kp=1.5", "controller.ki=0", "controller.kd=0")
    keys = antimony("y' = y + u - 1; y = 0.5; u = 0", *gains, "setpoint=0.5", "horizon_h=4")
    with pytest.warns(UserWarning, match="does not rest at the target"):
        found = margins(*keys)
    assert found["spectral_radius"] == pytest.approx(abs(np.e - 1.5 * (np.e - 1)), rel=1e-4)
    assert found["lower_gain_margin"] == pytest.approx(1 / 1.5, rel=1e-4)
    assert found["gain_margin"] == pytest.approx((np.e + 1) / (np.e - 1) / 1.5, rel=1e-4)


@pytest.mark.slow
def test_it_agrees_with_the_stability_study_and_says_first_what_is_unstable():
    assert margins("controller=apid")["spectral_radius"] == pytest.approx(0.823, abs=5e-4)
    with pytest.warns(UserWarning, match="^PID: the loop is not stable"):
        late = margins("controller=fixed_pid", "protocol.result_delay_h=8")
    assert (late["stable"], late["stable_pct"]) == (0, 0)
    assert late["gain_margin"] < 1 < late["spectral_radius"]


def test_its_files_hold_the_model_and_each_member_with_no_extra(monkeypatch):
    plant = t4exp.linearize(setpoint=48)
    monkeypatch.setitem(sys.modules, "control", None)
    metrics = run_job("out", "study=linear", "controller=fixed_pid", "population=12", "setpoint=48")
    saved = json.loads(Path("out/linear_model.json").read_text())
    assert saved["A"] == pytest.approx(plant.A)
    assert column(rows_of("out/responses.csv"), "step")[-1] == pytest.approx(metrics["gain"])
    bode = rows_of("out/frequency_response.csv")
    response = plant(np.exp(2j * np.pi * 2 * column(bode, "frequency_per_h")))
    assert column(bode, "gain") == pytest.approx(np.abs(response))

    members = rows_of("out/members.csv")
    radii = column(members, "spectral_radius")
    assert 0 < np.isnan(radii).sum() < 12  # Some cannot reach this target.
    assert metrics["stable_pct"] == pytest.approx(100 * (radii < 1).mean())
    assert metrics["gain_margin_worst"] == np.nanmin(column(members, "gain_margin"))


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ("controller=mpc", "controller=mpc is not linear"),
        ("protocol.visit_hours=[8,16]", "spaces the readings unevenly"),
    ],
)
def test_without_a_linear_loop_it_gives_the_model_and_says_why(key, reason):
    assert "gain_margin" not in run_job("out", *STUDY, key)
    assert reason in Path("out/report.html").read_text(encoding="utf-8")
