import sys

import libsbml
import numpy as np
import pytest
import roadrunner

from t4exp import T4expError
from tests.support import column, rows_of, run_job


@pytest.mark.parametrize(
    "overrides",
    [
        "controller=rapid",
        "controller=open_loop controller.amplitude=0.1 plant.N=3 plant.h=2.5 horizon_h=10",
        "controller=apid actuator.gap_s=200 actuator.pulses_per_burst=100000 horizon_h=10",
        "controller=apid actuator.min_rest_s=0 actuator.window_min=61 horizon_h=10",
    ],
)
def test_the_file_is_consistent_and_libroadrunner_agrees(overrides):
    run_job("out", "study=sbml", *overrides.split())
    document = libsbml.readSBMLFromFile("out/model.xml")
    assert document.checkConsistency() == 0, document.getErrorLog().toString()
    assert all(species.getName() for species in document.getModel().getListOfSpecies())

    ours = column(rows_of("out/trajectory.csv"), "t4_true")
    runner = roadrunner.RoadRunner("out/model.xml")
    theirs = runner.simulate(0, 60 * (len(ours) - 1), len(ours), ["T4_ext"])
    assert np.ravel(theirs) == pytest.approx(ours, abs=0.01)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(T4expError, match="the 'sbml' extra"):
        run_job("out", "study=sbml")
