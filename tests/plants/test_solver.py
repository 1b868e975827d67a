"""The method of the solver for equations, and its timers."""

from pathlib import Path

import numpy as np
import pytest

from t4exp import simulate
from t4exp.plants.equations import solving
from t4exp.plants.equations.file import FilePlant
from t4exp.plants.equations.program import program_of
from t4exp.plants.equations.rosenbrock import Step
from t4exp.plants.equations.switches import _quartic_bounds
from t4exp.plants.equations.system import TIME_S
from t4exp.plants.equations.terms import apply, evaluate, number, polynomial, symbol
from tests.support import antimony

OPEN = ("controller=open_loop", "controller.amplitude=1", "uncertainty=none", "horizon_h=10")

pytestmark = pytest.mark.filterwarnings("ignore:setpoint .* is out of reach")


def test_a_step_has_the_orders_of_rodas5p():
    y = symbol("y")
    step = Step([y], [y * y * apply("cos", TIME_S)], symbol("h"))
    steps = np.array([0.04, 0.02])

    def exact(share):
        return 1 / (2 - np.sin(0.3 + share * steps))

    terms = [step.ends[0], step.lower_order_ends[0], polynomial(step.quartic(0), 0.4)]
    values = evaluate(terms, {"y": exact(0), "h": steps, TIME_S.value: 0.3})
    errors = np.abs(np.array(values) - [exact(1), exact(1), exact(0.4)])
    assert np.log2(errors[:, 0] / errors[:, 1]) == pytest.approx([6, 5, 5], abs=0.35)


def test_a_quartic_stays_within_its_bounds():
    generator = np.random.default_rng(0)
    for coefficients in generator.normal(size=(200, 5)) * [1, 1, 5, 20, 20]:
        first, last = np.sort(generator.uniform(size=2))
        low, high = _quartic_bounds(list(map(number, coefficients)), number(first), number(last))
        values = np.polyval(coefficients[::-1], np.linspace(first, last, 50))
        assert low.value - 1e-12 <= values.min() <= values.max() <= high.value + 1e-12


def plant_of(text):
    Path("timed.ant").write_text(text)
    return FilePlant(file="timed.ant", input=None, output="y", time_unit="h")


def solved(plant, times_s):
    cultures = plant.cultures()
    rollouts = solving.unstimulated(cultures, plant.initial_state(cultures), 0.0, times_s)
    return solving.solve_batch(plant.system, rollouts, solving.Precision(1e-6))


def test_a_table_of_doses_in_any_order_needs_no_search():
    hours = np.random.default_rng(0).uniform(0, 10, 60).round(3)
    forms = (
        "at (time > {}): y = y + 1",
        "at ({} <= time): y = y + 1",
        "at (time == {}): y = y + 1",
    )
    events = [forms[index % 3].format(hour) for index, hour in enumerate(hours)]
    plant = plant_of("\n".join(["y = 0; y' = -y", *events]))
    answers = solved(plant, np.array([36_000.0]))
    assert answers.output[0, 0] == pytest.approx(np.exp(hours - 10).sum(), rel=1e-5)

    code = program_of(plant.system, averaged=False).code
    assert not code.probe
    assert code.watched.tolist() == [len(events)]
    assert answers.calls[0] < 5 * len(events)


@pytest.mark.parametrize("sign", [">", ">="])
def test_a_timer_rings_at_the_first_moment_of_its_condition(sign):
    hours = np.arange(1, 40) / 10
    lines = [f"t{i} = {hour}; at (time {sign} t{i}): y = y + 1" for i, hour in enumerate(hours)]
    near_s = 3600 * hours
    times_s = np.sort([near_s + ulps * np.spacing(near_s) for ulps in range(-3, 4)], axis=None)
    holds = np.greater if sign == ">" else np.greater_equal
    expected = holds(times_s[:, None] / 3600, hours).sum(axis=1)
    output = solved(plant_of("\n".join(["y = 0", *lines])), times_s).output[0, 0]
    assert output.tolist() == expected.tolist()


def test_timed_and_other_events_of_one_moment_go_in_the_order_of_the_file():
    events = [
        "at (time >= 2), fromTrigger=false: y = 10*y + 1",
        "at (time >= 2 && y >= 0), fromTrigger=false: y = 10*y + 2",
        "at (time >= 2), fromTrigger=false: y = 10*y + 3",
    ]
    assert solved(plant_of("\n".join(["y = 0", *events])), np.array([9e3])).output[0, 0] == 123


@pytest.mark.parametrize("solver", ["fast", "reference"])
def test_each_member_has_its_own_timers(solver):
    text = "u = 0; y = 0; a = 5; b = 5.1; y' = u; at (time > a): y = 0; at (time > b): y = 2*y"
    spreads = ("plant.uncertain=[a,b]", "+uncertainty.parameters={a:0.08,b:0.08}", "setpoint=20")
    members = simulate(*antimony(text, *OPEN, *spreads), population=12, solver=solver).members
    emptied_h = 5 * members["a_factor"]
    doubled_h = 5.1 * members["b_factor"]
    assert 0 < (emptied_h < doubled_h).sum() < 12
    ends = 10 - emptied_h + np.maximum(doubled_h - emptied_h, 0)
    assert 20 - np.abs(members["true_final_error"]) == pytest.approx(ends, abs=1e-6)
