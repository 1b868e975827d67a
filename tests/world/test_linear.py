"""t4exp.linearize, against closed forms."""

import sys
import warnings

import numpy as np
import pytest

import t4exp
from t4exp import InputError, T4expError
from tests.control.linear import MODEL, transition
from tests.support import antimony


def linearize(model, target, *keys):
    keys = antimony(f"{model}; u = 0", f"setpoint={target}", "controller=open_loop", *keys)
    return t4exp.linearize(*keys)


def impulses(plant, count):
    later = [(plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B).item() for k in range(count)]
    return [plant.D.item(), *later[:-1]]


def test_the_thyroid_under_bursts():
    plant = t4exp.linearize()
    assert (plant.dt, plant.nstates) == (2, 16)
    assert plant.dcgain() == pytest.approx(1660, abs=0.5)
    assert impulses(plant, 5) == pytest.approx([0, 512.1, 1081.9, 65.3, 0.95], abs=0.05)
    assert plant.params["state"][plant.state_labels.index("T4_ext")] == pytest.approx(25)


@pytest.mark.slow
def test_a_labs_units_scale_it_and_a_member_has_its_own():
    scaled = t4exp.linearize(setpoint=25e-6, plant={"output_scale": 1e-6, "input_scale": 1e3})
    assert scaled.dcgain() == pytest.approx(1660.3e-9, rel=1e-4)

    member = t4exp.linearize(member=3)
    held = ("controller=open_loop", f"controller.amplitude={member.params['amplitude']!r}")
    calm = ("uncertainty.sensor.noise_sd=0", "uncertainty.disturbance.amplitude_max=0")
    assert t4exp.simulate(*held, *calm, member=3).samples["t4_raw"][-1] == pytest.approx(25, 1e-3)


@pytest.mark.filterwarnings("error")
def test_a_linear_plant_gives_its_matrix_exponential():
    plant = t4exp.linearize(*antimony(MODEL, "setpoint=10", "controller=open_loop"))
    a, b = transition(1.0)
    assert plant.state_labels == ["x", "y"]
    assert plant.A.ravel() == pytest.approx(a.ravel(), abs=1e-6)
    assert plant.B.ravel() == pytest.approx(b, rel=1e-6)
    assert plant.C.ravel() == pytest.approx([0, 1])
    assert plant.params["amplitude"] == pytest.approx(0.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "target", "amplitude", "rate", "by_input"),
    [
        ("y' = 10*u - 0.5*(y - 293); y = 293", 310, 0.85, -0.5, 10),
        ("y' = 4*u - 2 - y; y = 1", 0, 0.5, -1, 4),
        ("y' = 4*u - 2 - y; y = 1", -1, 0.25, -1, 4),
        ("y' = u - 1e-4*y; y = 0", 3000, 0.3, -1e-4, 1),  # too slow to wait for
        ("y' = u/(1e-5 + u) - y; y = 0", 0.5, 1e-5, -1, 25e3),  # needs a trace of the input
        ("y' = (0.4 - u)*y; y = 0.1", 0.5, 0.4, 0, -0.5),  # a turbidostat
        ("y' = 3*u; y = 0", 5, 0, 0, 3),  # rests only at the actuator's limit
        ("y' = u + 1.5*y^4/(1 + y^4) - y; y = 0", 1, 0.25, 0.5, 1),  # between two stable states
        ("x -> y; 2*u*x; y -> x; 0.5*y; x = 8; y = 2", 6, 0.375, -1.25, 8),  # x + y is conserved
        ("y' = u - y; waste' = y; y = 0; waste = 0", 0.5, 0.5, -1, 1),  # waste never rests
        ("y' = g*u - y; at 3 after (y > 4): g = 8; g = 16; y = 0", 5, 0.625, -1, 8),
    ],
)
def test_one_state_has_its_exact_pole_and_gain(model, target, amplitude, rate, by_input):
    plant = linearize(model, target)
    first = by_input * (np.expm1(rate) / rate if rate else 1)
    assert plant.params["amplitude"] == pytest.approx(amplitude, rel=1e-5, abs=1e-9)
    assert plant.A.item() == pytest.approx(np.exp(rate), abs=1e-5)
    assert impulses(plant, 2) == pytest.approx([0, first], rel=1e-4)


def test_a_level_that_only_a_long_wait_brings_near_is_found():
    model = "x' = 1e-4*(u - x); y' = piecewise(1, x < 0.3, 10*x - 2) - y; x = 0; y = 1"
    plant = linearize(model, 4)
    assert (plant.params["amplitude"], plant.dcgain()) == pytest.approx((0.6, 10), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("y := 10*u + 1", [0, 10, 0]),
        ("x' = u - x; y := 3*x + u; x = 0", [0, 4 - 3 / np.e, 3 * (1 - 1 / np.e) / np.e]),
    ],
)
def test_an_input_that_shows_at_once_shows_in_the_next_reading(model, expected):
    assert impulses(linearize(model, 2), 3) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "caution"),
    [
        ("y' = 4*u*(1 + sin(time)/2) - y; y = 0", "depends on time"),
        ("y' = g*u - y; at (time > 30): g = 2; g = 4; y = 0", "depends on time"),
        ("y' = 4*max(u, 3*u - 1) - y; y = 0", "is not the model's"),
        (
            "y' = 12.5*u*(1 - u) - y; y = 0",
            "several equilibria at 2, under the amplitudes 0.2, 0.8",
        ),
    ],
)
def test_a_model_that_may_mislead_says_why(model, caution):
    with pytest.warns(UserWarning, match=caution):
        linearize(model, 2)


@pytest.mark.slow
def test_a_clock_that_changes_nothing_is_not_mentioned():
    with warnings.catch_warnings(action="error"):
        assert t4exp.linearize(plant="expression", controller="open_loop").dcgain() > 0


def test_what_has_no_linear_model_is_refused(monkeypatch):
    with pytest.raises(InputError, match=r"setpoint=70: no amplitude .* between 4\.1.* and 49\.1"):
        t4exp.linearize(setpoint=70)
    with pytest.raises(InputError, match="needs one constant target"):
        t4exp.linearize(setpoint=[[0, 25], [40, 15]])
    with pytest.raises(InputError, match=r"needs plant\.input"):
        linearize("y' = u - y; y = 1", 2, "plant.input=null")
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(T4expError, match="needs the 'control' extra"):
        t4exp.linearize()
