"""study=sbml: the configured plant as SBML, with a stimulation schedule."""

import numpy as np

from t4exp.errors import import_extra
from t4exp.output.outcome import Outcome
from t4exp.output.sbml import plant_sbml
from t4exp.population import run_population
from t4exp.result import result_of
from t4exp.studies.base import Job, Study


class Sbml(Study):
    def check(self, job: Job) -> None:
        import_extra("libsbml", "sbml")

    def run(self, job: Job) -> Outcome:
        experiment = job.variant(["uncertainty=none"]).experiment
        result = result_of(experiment, run_population(experiment, np.arange(1)))
        model = plant_sbml(experiment.plant, experiment.actuator, result.samples["amplitude"])
        note = (
            f"model.xml holds the plant with no uncertainty, and the amplitudes that"
            f" {experiment.controller_name} chose for it. Its time is in seconds: simulate to"
            f" {3600 * experiment.horizon_h:.0f}, and compare T4_ext with trajectory.csv."
        )
        files = {
            "model.xml": model,
            "samples.csv": result.samples,
            "trajectory.csv": result.trajectory,
        }
        return Outcome("The plant as SBML", blocks=[note], files=files, has_report=False)
