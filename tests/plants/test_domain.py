"""Amounts that run out, poles, and values that are undefined."""

import math

import numpy as np
import pytest
from scipy.special import sici

import t4exp
from t4exp import T4expError, simulate
from t4exp.plants.equations.signs import may_cancel
from tests.support import CASES, antimony, experiment_of

OPEN = ("controller=open_loop", "controller.amplitude=0.5", "uncertainty=none", "horizon_h=24")
SOLVERS = ("fast", "reference")

pytestmark = pytest.mark.filterwarnings("ignore:setpoint .* is out of reach")


def output_of(text, *keys, **named):
    found = simulate(*antimony(f"u = 0\n{text}", *OPEN, *keys), **named)
    assert found.metrics["solver_error_pct"] < 0.05
    return found.trajectory["output_true"]


def test_every_batch_ends_at_its_yield():
    text = (CASES / "batch_runs_out.ant").read_text()
    keys = ("plant.output=X", "uncertainty=parameters", "plant.uncertain=[mu]", "setpoint=10")
    found = simulate(*antimony(text, *OPEN, *keys), population=32)
    assert found.members["true_peak"] == pytest.approx(10.05, rel=1e-6)


GROWTH = {
    "Monod": ("mu*y*S/(K + S)", 10.05),
    "Hill": ("mu*y*S^2/(K^2 + S^2)", 10.05),
    "Contois": ("mu*y*S/(K*y + S)", 10.05),
    "a threshold": ("mu*y*(S - 1)/(K + S - 1)", 9.55),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("law", GROWTH)
def test_growth_stops_with_its_substrate(law, solver):
    rate, cells = GROWTH[law]
    text = f"J: 2 S -> y; {rate}\ny = 0.05; S = 20; mu = 0.7; K = 1; P' = u; P = 0"
    for constant in (1e-4, 1e-7):
        output = output_of(text, f"+plant.parameters.K={constant}", solver=solver)
        assert output.max() == pytest.approx(cells, rel=1e-6)


RUNS_OUT = {
    "with a feed that could be negative": "S = 20; S' = 1 - 2*u - 2*r; r := y*S^2/(1e-10 + S^2)",
    "as a formula": "S := 20.1 - 2*y; r := y*S^2/(1e-8 + S^2)",
    "as a formula, slowly": "S := 20.1 - 2*y; r := 0.7*y*(S/1e-4)^2/(1 + (S/1e-4)^2)",
    "above a threshold": "S = 21; S' = -2*r; x := (S - 1)/1e-5; r := y*x^n/(1 + x^n); n = 2",
    "with a constant in logarithms": "S := 20.1 - 2*y; r := y*S/(exp(lk) + S); lk = -12",
}


@pytest.mark.parametrize("form", RUNS_OUT)
def test_a_substrate_runs_out_however_it_is_written(form):
    output = output_of(f"y = 0.05; y' = r; P = 0; P' = u; {RUNS_OUT[form]}")
    assert output.max() == pytest.approx(10.05, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "keys", "expected"),
    [
        ("a + 2*b", [], False),
        ("a + exp(b)*u", [], False),
        ("a - b", [], True),
        ("a + k*b", [], True),
        ("a + v", [], True),
        ("a + ln(b + 1)", [], True),
        ("a + u", ["actuator.amplitude_min=-1"], True),
    ],
)
def test_only_a_sum_of_amounts_cannot_cancel(formula, keys, expected):
    text = "a' = u*u; b' = a; v' = -1; a = 0; b = 0; v = 0; u = 0; k = 3"
    system = experiment_of(*antimony(f"{text}; y := {formula}", *OPEN, *keys)).plant.system
    assert may_cancel(system.outputs[0], system) == expected


def test_an_output_may_jump_where_its_denominator_is_zero():
    output = output_of("x = -1.31; x' = u; y := x/abs(x)")
    assert np.array_equal(output.round(9), np.sign(np.arange(len(output)) / 120 - 1.31))


def test_a_starved_culture_cannot_eat_faster_than_its_limit():
    text = "J: S -> y; 3*S/(1e-9 + S)\nfeed: -> S; piecewise(8*u, time > 12, 2*u); y = 0; S = 0"
    assert output_of(text)[-1] == pytest.approx(1 * 12 + 3 * 12, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_amount_that_decays_is_never_negative(solver):
    text = "x = 1; y = 0; x' = -300*u*x; y' = 300*u*x - 40*y"
    keys = antimony(f"u = 0; {text}", *OPEN, "save_states=true", f"solver={solver}")
    tables = t4exp.run(*keys).tables
    assert min(tables["states.csv"][name].min() for name in "xy") >= 0
    assert tables["trajectory.csv"]["output_true"].min() >= 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_species_goes_negative_and_returns_if_its_equations_say_so(solver):
    output = output_of("J: -> y; u*(time - 10); y = 3", solver=solver)
    hours = np.arange(len(output)) / 60
    assert output == pytest.approx(3 + hours**2 / 4 - 5 * hours, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y' = u*sin(time - 3.3)/(time - 3.3)", (sici(3.3)[0] + sici(20.7)[0]) / 2),
        ("x = 1; x' = -u; y' = piecewise(1/x, x > 0.1, 0)", 2 * math.log(10)),
    ],
    ids=["removable", "in another branch"],
)
def test_a_harmless_zero_of_a_denominator_is_passed(text, expected, solver):
    assert output_of(f"y = 0; {text}", solver=solver)[-1] == pytest.approx(expected, rel=1e-4)


UNDEFINED = {
    "x = 0; x' = u; y = 0; y' = 1e-3/(x - 1.3)": "hour 2.6: there it divides by x - 1.3, which",
    "x = 0; x' = u; y := 1/(x - 1.3)^2": "hour 2.6: there it divides by x - 1.3, which",
    "x = 0; x' = u; y := 1/(exp(x) - 3)": r"hour 2.197: there it divides by exp\(x\) - 3,",
    "compartment V = 1; V' = -u; species A in V = 1; y := A": "hour 2: there it divides by V,",
    "x = 1; x' = -u; y = 0; y' = ln(x)": r"hour 2: there the rate of y is undefined: ln\(x\) is",
    "a = 0; b = 0; ratio := a/b; y = 0; y' = u*ratio": "hour 0: there ratio is undefined",
    "y = 0; q = 0; q' = q; y' = u; at (time > 3.3): y = q/q": "1 is undefined: q / q is 0 / 0",
    "y = 1.25; y' = u*y^2": "hour 1.6: there (the rate of )?y blows up",
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("text", UNDEFINED)
def test_what_cannot_be_followed_is_named(text, solver):
    with pytest.raises(T4expError, match=UNDEFINED[text]):
        output_of(text, solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_ratio_of_nothing_at_the_start_is_named(solver):
    text = (CASES / "ratio_at_start.ant").read_text()
    with pytest.raises(T4expError, match="hour 0: there per_cell is undefined: P / X is 0 / 0"):
        output_of(text, "plant.output=per_cell", solver=solver)


def test_an_undefined_column_of_the_states_is_named():
    text = (CASES / "ratio_at_start.ant").read_text()
    found = t4exp.run(*antimony(text, *OPEN, "plant.output=P", "save_states=true"))
    assert "per_cell is undefined" in found._repr_html_()
