"""Events, switches, scales and starts, each against its exact value."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError, T4expError, simulate
from tests.support import CASES, antimony

OPEN = ("controller=open_loop", "controller.amplitude=1", "uncertainty=none", "horizon_h=10")

pytestmark = pytest.mark.filterwarnings("ignore:setpoint .* is out of reach")


def case(name, output, *keys):
    plant = [
        f"plant={CASES / name}",
        "plant.input=u",
        "plant.time_unit=h",
        f"plant.output={output}",
    ]
    return [*plant, "actuator=hold", "actuator.amplitude_max=1", *keys]


def levels(found, hours):
    return np.interp(hours, found.trajectory["time_h"], found.trajectory["output_true"])


@pytest.mark.parametrize("solver", ["fast", "reference"])
@pytest.mark.parametrize(
    ("name", "output", "keys", "expected"),
    [
        ("divides.ant", "waste", [], {10: 8.624}),
        ("modules.xml", "P", [], {10: 6.650}),
        ("short_pulse.ant", "D", [], {10: 7.434}),
        ("jumping_output.ant", "P", ["horizon_h=1"], {0.45: 2, 0.5: 1, 0.75: 1, 0.8: 0}),
        ("tiny_volume.ant", "P", ["setpoint=2e-7"], {1: 1.834e-8, 2: 1.339e-7, 10: 2e-7}),
        ("start_from_input.ant", "P", [], {0: 30}),
        ("slow_start.ant", "P", ["plant.start_amplitude=1"], {0: 50, 10: 50}),
        ("slow_start.ant", "P", ["plant.initial.P=20"], {0: 20}),
    ],
)
def test_a_model_gives_its_known_values(name, output, keys, expected, solver):
    found = simulate(*case(name, output, *OPEN, *keys), solver=solver)
    assert levels(found, list(expected)) == pytest.approx(list(expected.values()), rel=5e-4, abs=0)
    assert found.metrics["solver_error_pct"] < 0.05


AT_HOUR_TEN = {
    "a pulse by a square": ("y' = u*piecewise(1e5, (time - 3.3)^2 < 1e-10, 0)", 2),
    "a pulse by a state": ("x' = u; x = 0; y' = piecewise(1e4, x > 7.1 && x < 7.1001, 0)", 1),
    "a smooth pulse": ("y' = u*1e3*exp(-((time - 4.7)/1e-3)^2)", math.sqrt(math.pi)),
    "a pulse each hour": ("y' = u*piecewise(1e3, time - floor(time) > 0.999, 0)", 10),
    "a pulse by a sine": ("y' = u*piecewise(1, sin(time) > 1 - 5e-7, 0)", 4e-3),
    "an equality": ("y' = 0*y + u; at (time == 3.3): y = 0", 6.7),
    "a state that slides": ("y' = piecewise(u, y < 3, -1)", 3),
    "a branch that ends": ("y' = u*piecewise(sqrt(4.5 - time), time < 4.5, 0)", 4.5**1.5 / 1.5),
    "a tank that empties": ("x = 4; x' = -u*sqrt(x); y' = sqrt(x)", 4),
    "doses that count": ("n = 1; y' = u; at (time >= n): n = n + 1.5, y = y + 2", 24),
    "a delay past a window": ("y' = u; at 5.5 after (y > 1): y = 10*y", 13.5),
    "a trigger that lapses": ("y' = u; at 2 after (y > 1 && y < 2), persistent=false: y = 0", 10),
    "priorities": (
        "y' = u; at (time > 5), priority=1, fromTrigger=false: y = y + 1\n"
        "at (time > 5), priority=2, fromTrigger=false: y = 3*y",
        21,
    ),
    "growth from one cell": ("x = 1e-30; x' = 7*u*x; y' = 7*u*x", 1e-30 * math.exp(70)),
}


@pytest.mark.parametrize("name", AT_HOUR_TEN)
def test_no_jump_is_missed(name):
    text, expected = AT_HOUR_TEN[name]
    found = simulate(*antimony(f"u = 0; y = 0; {text}", *OPEN))
    assert levels(found, 10) == pytest.approx(expected, rel=1e-3)
    assert found.metrics["solver_error_pct"] < 0.1


@pytest.mark.parametrize(
    "text",
    [
        "y' = u; a = 0; at (time > 2.5): a = 1; at (a == 1): a = 2, y = 0; at (a == 2): a = 1",
        "v = 0; h = 1; h' = v; v' = -2.88*u; y' = h; at (h < 0): v = -0.5*v",
    ],
    ids=["cascade", "bounces"],
)
def test_endless_events_name_their_hour(text):
    with pytest.raises(T4expError, match=r"past hour [\d.]+: .*without end"):
        simulate(*antimony(f"u = 0; y = 0; {text}", *OPEN))


def test_each_member_fires_at_its_own_time():
    text = "u = 0; y = 0; k = 1; y' = k*u; at (y > 5): y = 0"
    found = simulate(*antimony(text, *OPEN, "+uncertainty.parameters.k=0.08"), population=12)
    expected = 25 - (10 * found.members["k_factor"]) % 5
    assert np.abs(found.members["true_final_error"]) == pytest.approx(expected, abs=0.6)


def test_mpc_controls_cells_that_divide():
    keys = ("actuator.window_min=30", "controller=mpc", "setpoint=5", "horizon_h=24")
    text = "u = 0; y = 0; x = 1; k = 0.4; x' = k*x; y' = 6*u*x - y; at (x > 2): x = 1"
    assert simulate(*antimony(text, *keys)).metrics["true_iae"] < 20


@pytest.mark.parametrize("keys", [["actuator.window_min=10"], ["actuator=burst"]])
def test_a_slow_plant_starts_steady(keys):
    text = "u = 0; y = 0; waste = 0; y' = 1e-5*(50*u - y); waste' = y; at (time > 20): y = 0"
    hours = "horizon_h=4"
    found = simulate(*antimony(text, *OPEN, hours, "plant.start_amplitude=1", *keys))
    assert levels(found, 4) == pytest.approx(levels(found, 0), rel=1e-6)
    assert levels(found, 0) > 1


@pytest.mark.parametrize("text", ["y' = u", "y' = u*y", "y' = x; x' = u*(1 - y^2)*x - y; x = 0"])
def test_a_plant_with_no_steady_state_says_so(text):
    with pytest.raises(InputError, match="no steady state"):
        simulate(*antimony(f"u = 0; y = 1; {text}", *OPEN, "plant.start_amplitude=1"))


def test_switches_counts_and_times_are_not_drawn():
    text = (
        "u = 0; y = 0; top = 5; decay = 1; on = 1; n = 2; washed = 3; period = 4; due = period\n"
        "y' = piecewise(top*u^n, on == 1, 0) - decay*y\n"
        "at (time > washed): y = 0; at (time > due): due = due + period, y = y/2"
    )
    found = t4exp.run(*antimony(text, "horizon_h=2", "population=2"))
    drawn = {name for name in found.tables["members.csv"] if name.endswith("_factor")}
    assert drawn == {"top_factor", "decay_factor"}
    assert "may vary between cultures: top, decay" in found._repr_html_()

    declared = simulate(*antimony(text, "plant.uncertain=[n]", "horizon_h=2", "population=2"))
    assert [name for name in declared.members if name.endswith("_factor")] == ["n_factor"]
    with pytest.raises(InputError, match="topp"):
        simulate(*antimony(text, "plant.uncertain=[topp]"))


def test_a_loose_solver_is_doubted_first():
    text = "u = 0; y = 1; x = 0; y' = 9*u*x; x' = -9*y"
    with pytest.warns(UserWarning, match="Doubt these numbers"):
        found = simulate(*antimony(text, *OPEN, "solver.tolerance=0.1"))
    assert found.metrics["solver_error_pct"] > 0.5


@pytest.mark.parametrize("source", ["../outer.xml", "http://127.0.0.1:9/a.xml", "file:outer.xml"])
def test_a_model_opens_nothing_outside_its_folder(source):
    Path("inner").mkdir()
    Path("outer.xml").write_text((CASES / "modules.xml").read_text())
    Path("inner/model.xml").write_text(naming(source))
    with pytest.raises(InputError, match="outside its own folder"):
        simulate(*case(Path("inner/model.xml").resolve(), "part__P", *OPEN))


def test_a_model_takes_a_module_from_its_own_folder():
    Path("beside.xml").write_text((CASES / "modules.xml").read_text())
    Path("model.xml").write_text(naming("beside.xml"))
    keys = case(Path("model.xml").resolve(), "part__P", *OPEN, "plant.input=part__u")
    assert levels(simulate(*keys), 10) == pytest.approx(6.650, abs=1e-3)


def naming(source):
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"
      xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
    <model id="whole"><comp:listOfSubmodels><comp:submodel comp:id="part" comp:modelRef="other"/>
    </comp:listOfSubmodels></model><comp:listOfExternalModelDefinitions>
    <comp:externalModelDefinition comp:id="other" comp:source="{source}"/>
    </comp:listOfExternalModelDefinitions></sbml>"""


def test_a_fault_in_the_notes_is_only_a_notice():
    text = (CASES / "modules.xml").read_text()
    Path("model.xml").write_text(re.sub("(<model [^>]*>)", r"\1<notes><b>x</b></notes>", text))
    found = t4exp.run(*case(Path("model.xml").resolve(), "P", *OPEN))
    assert "mathematics is not affected" in found._repr_html_()
