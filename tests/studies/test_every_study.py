"""Each study of conf/study/ on a plant from a file: it works, or says that it is the thyroid's."""

import math
from pathlib import Path

import pytest
import yaml

from t4exp import Advisor, InputError
from tests.support import CASES, ROOT, antimony, run_job

STUDIES = sorted(path.stem for path in (ROOT / "conf/study").glob("*.yaml"))
PLANT = [
    f"plant={CASES}/zero_guess.ant",
    "plant.input=u",
    "plant.output=P",
    "plant.time_unit=h",
    "actuator=hold",
    "actuator.window_min=60",
    "actuator.amplitude_max=1",
    "setpoint=5",
    "horizon_h=6",
]
LOG = f"data={CASES}/zero_guess.csv"
KEYS = {  # what a study needs, or what keeps it short
    "advise": [LOG, "study.plan=schedule", "study.next_visit_h=54"],
    "calibrate": [LOG],
    "compare": ["population=2"],
    "design": ["study.draws=2"],
    "live": ["study.speedup=1e9"],
    "log": [LOG],
    "protocol": ["population=2"],
    "sensitivity": ["study.sobol_samples=8"],
    "tune": [
        "population=2",
        "study.candidates=5",
        "study.generations=1",
        "study.holdout_members=2",
    ],
}


def is_the_thyroids(study):
    config = yaml.safe_load((ROOT / f"conf/study/{study}.yaml").read_text(encoding="utf-8"))
    is_its_class = ".thyroid." in config.get("_target_", "")
    return is_its_class or config.get("thyroid_only") or study == "paper"


@pytest.mark.parametrize("study", [name for name in STUDIES if is_the_thyroids(name)])
def test_a_study_of_the_thyroid_refuses_another_plant(study):
    with pytest.raises(InputError, match=rf"^study={study}\b.*: is about the thyroid alone"):
        run_job("out", f"study={study}", *PLANT)
    assert not Path("out").exists()


@pytest.mark.parametrize("controller", ["fixed_pid", "mpc"])
@pytest.mark.parametrize("study", [name for name in STUDIES if not is_the_thyroids(name)])
def test_any_other_study_works(study, controller):
    keys = [f"study={study}", f"controller={controller}", *PLANT, *KEYS.get(study, [])]
    metrics = run_job("out", *keys, f"figures={controller == 'mpc'}")
    assert any(value and math.isfinite(value) for value in metrics.values())
    for report in Path("out").glob("*.html"):
        assert "T4" not in report.read_text(encoding="utf-8").split("data:image")[0]


def test_the_limit_of_a_plant_with_no_state_is_met_at_once():
    plant = antimony("y := g*u + 1; g = 10; u = 0", "setpoint=5", "horizon_h=6", "uncertainty=none")
    metrics = run_job("out", "study=compare", "study.controllers=[on_off]", "population=1", *plant)
    assert metrics["limit.true_iae"] == pytest.approx(4 / 60 / 2, rel=0.2)  # the first minute's


def test_advice_for_a_plant_with_no_input_is_refused():
    keys = (*PLANT, "plant.input=null")
    with pytest.raises(InputError, match=r"advice needs plant\.input"):
        run_job("out", "study=advise", LOG, *keys)
    with pytest.raises(InputError, match=r"advice needs plant\.input"):
        Advisor(*keys)
