"""An Advisor that is copied, pickled or asked for its schedule goes on as it would have."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from t4exp import Advisor
from t4exp.plants.equations.system import System
from t4exp.plants.equations.terms import symbol, total
from tests.support import ROOT, antimony

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TANK = "y' = g*u - d*y; y = 1; g = 3; d = 0.3; u = 0; at 2 after y > 3: d = 0.35"
CONTROLLERS = sorted(path.stem for path in (ROOT / "conf/controller").glob("*.yaml"))
GO_ON = """
import pickle, sys
from tests.lab.test_advisor_copies import advice_of
pickle.dump(list(map(advice_of, pickle.load(sys.stdin.buffer))), sys.stdout.buffer)
"""


def advisor_of(plant, controller):
    keys = {
        "thyroid": [],
        "expression": ["plant=expression", "actuator=hold", "actuator.amplitude_max=1"],
        "file": antimony(TANK, "setpoint=5"),
    }[plant]
    keys += [f"controller={controller}", "study.plan=schedule"]
    if controller in ("apid", "no_band_lock", "rapid"):
        keys.append("controller.predict_from=estimator")
    return Advisor(*keys)


def advice_of(advisor):
    advisor.step(2.5)
    advisor.step(3.5, next_visit_h=12)
    return advisor.schedule()


@pytest.mark.parametrize("plant", ["thyroid", "expression", "file"])
def test_a_schedule_of_mpc_is_the_advice_with_no_further_readings(plant):
    advisor = advisor_of(plant, "mpc")
    advisor.step(1.0, next_visit_h=6)
    _, *later = advisor.schedule()
    assert len(later) >= 2
    assert [(hour, advisor.step(None, hour)) for hour, _ in later] == later


@pytest.mark.long
def test_copies_go_on_with_the_same_advice_here_and_in_another_process():
    advisors = [advisor_of(plant, name) for plant in ("thyroid", "file") for name in CONTROLLERS]
    read = copy.deepcopy(advisors)
    for advisor in read:
        advisor.step(1.2)
    advisors += read
    copies = copy.deepcopy(advisors)
    pickled = pickle.dumps(advisors)
    Path("model.ant").unlink()
    advice = list(map(advice_of, advisors))

    assert list(map(advice_of, copies)) == advice
    assert list(map(advice_of, pickle.loads(pickled))) == advice
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    other = subprocess.run(
        [sys.executable, "-c", GO_ON],
        input=pickled,
        stdout=subprocess.PIPE,
        env=environment,
        check=True,
    )
    assert pickle.loads(other.stdout) == advice


def test_a_formula_of_any_depth_is_pickled_as_the_same_nodes():
    deep = total(symbol(f"k{index}") for index in range(3000))
    system = System({}, [], [], [], [deep], {}, [])
    assert pickle.loads(pickle.dumps(system)).outputs[0] is deep
