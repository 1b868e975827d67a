"""Plants from SBML and Antimony files."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError, T4expError, simulate
from t4exp.plants.equations import document
from t4exp.plants.equations.file import FilePlant
from tests.support import antimony, experiment_of

OPEN = ("controller=open_loop", "controller.amplitude=0.5", "uncertainty=none", "horizon_h=4")
DECAY = "u = 0; y' = 2*u - k*y; y = 0; k = 1"
CLOSED_FORMS = {
    "rate rule": (DECAY, lambda t: 1 - np.exp(-t)),
    "reaction in a compartment": (
        "compartment c = 4; species y in c = 0; u = 0; -> y; 8*u; y -> ; c*y",
        lambda t: 1 - np.exp(-t),
    ),
    "function and assignment rule": (
        "function twice(x) 2*x end; u = 0; x' = twice(u); x = 0; y := x^2",
        lambda t: t**2,
    ),
    "initial assignment": ("u = 0; k = 3; y = 2*k; y' = -2*u*y", lambda t: 6 * np.exp(-t)),
    "piecewise and time": (
        "u = 0; y = 0; y' = piecewise(2*u, time < 1.5, 0)",
        lambda t: np.minimum(t, 1.5),
    ),
    "stiff": ("u = 0; x = 0; y = 0; x' = 2*u - x; y' = 1e9*(x - y)", lambda t: 1 - np.exp(-t)),
}

pytestmark = pytest.mark.filterwarnings("ignore:setpoint .* is out of reach")


@pytest.mark.parametrize("solver", ["fast", "reference"])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_model_follows_its_closed_form(name, solver):
    text, exact = CLOSED_FORMS[name]
    hours, output = simulate(*antimony(text, *OPEN), solver=solver).trajectory.values()
    assert output == pytest.approx(exact(hours), abs=1e-4, rel=1e-4)


def test_the_error_falls_with_the_tolerance():
    def error(tolerance):
        keys = antimony(
            "u = 0; y = 0.01; y' = 8*u*y*(1 - y)", *OPEN, f"solver.tolerance={tolerance}"
        )
        hours, output = simulate(*keys).trajectory.values()
        return np.abs(output - 1 / (1 + 99 * np.exp(-4 * hours))).max()

    assert error(1e-6) < min(1e-7, error(1e-2) / 300)


@pytest.mark.parametrize(
    "setter", ["u := 5 + time", "u = 0; at (time > 1): u = 9", "u = 0; u' = 1"]
)
def test_what_sets_the_input_gives_way_with_a_notice(setter):
    found = t4exp.run(*antimony(f"{setter}; y' = 2*u - y; y = 0", *OPEN))
    assert found.metrics["true_peak"] == pytest.approx(1 - math.exp(-4), abs=1e-4)
    assert "actuator" in found._repr_html_()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u = 0; y = 0; y' = u - delay(y, 1)", "delay"),
        (f"{DECAY}; z = 1; 0 = z - y", "algebraic"),
        ("y' = = 1", "line 1"),
        ('import "other.ant"', "import"),
        ("u = 0; y := z; z := y", "(?i)itself|loop|circular"),
        (
            "u = 0;" + "".join(f"x{i}' = u; x{i} = 0;" for i in range(501)) + "y := x1",
            "the limit is 500",
        ),
    ],
    ids=["delay", "algebraic", "syntax", "import", "loop", "size"],
)
def test_what_cannot_be_solved_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        simulate(*antimony(text, *OPEN))


def test_missing_keys_are_named_with_their_candidates():
    Path("m.ant").write_text(DECAY)
    with pytest.raises(
        InputError, match=r"plant\.input .*u.*plant\.output .*y.*time_unit .*s, min, h, d"
    ):
        simulate(plant="m.ant")
    with pytest.raises(InputError, match=r"kk.*k"):
        simulate(*antimony(DECAY, "plant.parameters.kk=2"))


def test_a_missing_extra_and_too_large_a_file_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(T4expError, match="the 'sbml' extra"):
        simulate(*antimony(DECAY + "; unseen = 1"))
    monkeypatch.setattr(document, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        simulate(*antimony(DECAY))


def test_a_blow_up_names_its_hour():
    with pytest.raises(T4expError, match=r"cannot be followed past hour [\d.]+:"):
        simulate(*antimony("u = 0; y = 0.5; y' = 2*u*y^2", *OPEN))


def test_names_and_formulas_from_a_file_never_run_as_code():
    text = "u = 0; __import__ = 1; exec = 2; y' = u*exec - __import__*y; y = 0"
    assert simulate(*antimony(text, *OPEN)).metrics["true_peak"] == pytest.approx(0.9817, abs=1e-3)
    with pytest.raises(InputError, match=r"plant\.output"):
        simulate(*antimony(DECAY, "plant.output=\"open('made', 'w')\""))
    assert not Path("made").exists()


def test_a_yaml_file_names_the_model_and_an_edit_takes_effect():
    Path("sub").mkdir()
    Path("sub/p.yaml").write_text(
        "{file: m.ant, input: u, output: 10*y, time_unit: h, parameters: {k: 2}}"
    )
    peaks = []
    for text in (DECAY, DECAY.replace("2*u", "4*u")):
        Path("sub/m.ant").write_text(text)
        keys = ("plant=sub/p.yaml", "actuator=hold", "actuator.amplitude_max=1", *OPEN)
        peaks.append(simulate(*keys).metrics["true_peak"])
    assert peaks == pytest.approx([5, 10], rel=1e-3)


@pytest.mark.parametrize(("plant", "state"), [("thyroid", "T4_ext"), ("expression", "product")])
def test_every_state_is_saved_by_name(plant, state):
    tables = t4exp.run(plant=plant, save_states=True, uncertainty="parameters", horizon_h=5).tables
    assert len(tables["states.csv"]) == 301
    true = tables["trajectory.csv"].iloc[:, 1].to_numpy()
    assert tables["states.csv"][state].to_numpy() == pytest.approx(true, abs=0.005)


@pytest.mark.parametrize("controller", ["apid", "fixed_pid"])
def test_the_exported_thyroid_gives_the_same_closed_loop(controller):
    ours = t4exp.run(study="sbml", controller=controller, horizon_h=50)
    ours.save("out")
    # As if typed by the user, so that none is scaled to the plant.
    saved = t4exp.run(controller=controller, uncertainty="none", horizon_h=50).save("run")
    back = simulate(str(saved / "config.yaml"), "plant=out/plant.yaml")
    expected = ours.tables["trajectory.csv"]["t4_true"].to_numpy()
    assert back.trajectory["output_true"] == pytest.approx(expected, abs=0.01)


def test_a_rollout_gives_the_same_bits_in_any_batch():
    experiment = experiment_of("plant=expression")
    cultures = experiment.cultures(np.arange(21))
    amplitudes = np.linspace(0, 0.1, 21)

    def output(rows):
        state = experiment.plant.initial_state(cultures[rows])
        return experiment.model.one_loop.advance(
            cultures[rows], state, amplitudes[rows], 0.0, np.array([3e3, 2e4])
        )[1]

    assert np.array_equal(output(np.arange(21))[[13]], output([13]))


def level_2(flag):
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"
      xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"
      xmlns:other="urn:other" {flag}><model><listOfParameters>
      <parameter id="y" value="7"/></listOfParameters></model></sbml>"""


@pytest.mark.parametrize("flag", ['layout:required="false"', "other:required='false'"])
def test_a_package_that_is_not_required_is_only_a_notice_in_level_2(flag):
    Path("model.xml").write_text(level_2(flag))
    plant = FilePlant(file="model.xml", input=None, output="y", time_unit="h")
    assert plant.nominal == {"y": 7}
    assert "mathematics is not affected" in plant.notices[0]

    Path("model.xml").write_text(level_2('other:required="true"'))
    with pytest.raises(InputError, match="does not conform"):
        _ = FilePlant(file="model.xml", input=None, output="y", time_unit="h").system


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("rules.ant", "x{0}' = -x{0}; x{0} = 1"),
        ("reactions.ant", "J{0}: $source + 2 x{0} -> ; k*x{0}"),
        ("rules.xml", '<rateRule variable="x{0}"/>'),
        ("reactions.xml", '<speciesReference species="x{0}"/>'),
    ],
)
def test_a_huge_model_is_refused_before_it_is_parsed(name, line, monkeypatch):
    monkeypatch.delattr("antimony.loadAntimonyString")
    monkeypatch.delattr("libsbml.readSBMLFromString")
    text = "\n".join(map(line.format, range(20_000)))
    Path(name).write_text(text if name.endswith(".ant") else f"<sbml>{text}</sbml>")
    with pytest.raises(InputError, match="it has 20,000 states; the limit is 500"):
        _ = FilePlant(file=name, input=None, output="x0", time_unit="h").system
