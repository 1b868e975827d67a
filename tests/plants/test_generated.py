"""What must hold for every plant, on plants that are drawn from a seed."""

from pathlib import Path

import numpy as np
import pytest

from t4exp.api import simulate
from t4exp.benchmark.generated import CULTURE_KINDS, HORIZON_H, Form, generate

PLAIN = Form()
OTHER_FORMS = [
    Form(output_unit=1e12),
    Form(output_unit=1e-12),
    Form(time_unit="s", input_unit=1e-9),
    Form(time_unit="d", prefix="zz_"),
    Form(is_reversed=True, has_unused_value=True),
]
AMPLITUDE = 0.6

pytestmark = pytest.mark.filterwarnings("ignore:setpoint .* is out of reach")


def open_loop(plant, form, *further_keys):
    keys = plant.keys(Path("generated.ant"), form)
    amplitude = f"controller.amplitude={AMPLITUDE * form.input_unit!r}"
    found = simulate(*keys, amplitude, "controller=open_loop", "uncertainty=none", *further_keys)
    assert found.metrics["solver_error_pct"] < 0.1
    return found.trajectory["output_true"] / form.output_unit


def by_roadrunner(text):
    import antimony
    import roadrunner

    antimony.clearPreviousLoads()
    antimony.loadAntimonyString(text)
    runner = roadrunner.RoadRunner(antimony.getSBMLString())
    runner["u"] = AMPLITUDE
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.absolute_tolerance = 1e-14
    runner.integrator.maximum_time_step = 0.002  # or it steps over a pulse
    runner.timeCourseSelections = ["y"]
    return np.array(runner.simulate(0, HORIZON_H, int(60 * HORIZON_H) + 1))[:, 0]


def gap(output, exact):
    """An event may fall on either side of a point, so the worst 1% of the points are left out."""
    return np.percentile(np.abs(output - exact), 99) / np.abs(exact).max()


@pytest.mark.parametrize(
    "seed", [*range(24), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 1000))]
)
def test_a_plant_agrees_with_libroadrunner_in_any_form(seed):
    plant = generate(seed)
    output = open_loop(plant, PLAIN)
    assert gap(output, by_roadrunner(plant.text(PLAIN))) < 1e-3
    assert gap(open_loop(plant, OTHER_FORMS[seed % len(OTHER_FORMS)]), output) < 1e-3


@pytest.mark.parametrize(
    "seed", [*range(13), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(13, 300))]
)
def test_a_culture_grows_only_on_what_is_there(seed):
    plant = generate(seed, CULTURE_KINDS)
    form = OTHER_FORMS[seed % len(OTHER_FORMS)]
    # libRoadRunner too would step over the gap at 0, unless it is told that there is none.
    told = plant.text(PLAIN).replace("y*x8/", "y*max(x8, 0)/").replace("+ x8)", "+ max(x8, 0))")
    assert gap(open_loop(plant, form), by_roadrunner(told)) < 1e-3
    substrate = open_loop(plant, form, f"plant.output={form.prefix}x8")
    assert 0 <= substrate.min() < 0.1
