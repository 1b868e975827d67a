"""study=sbml: the configured plant as SBML, with a stimulation schedule."""

from typing import ClassVar

import numpy as np

from t4exp.errors import InputError, import_extra
from t4exp.output.files import yaml_text
from t4exp.output.outcome import Outcome
from t4exp.output.tracking import VIEW_METRICS
from t4exp.plants.thyroid.model import Thyroid
from t4exp.settings import Columns
from t4exp.simulation.population import run_population
from t4exp.simulation.result import tables_of
from t4exp.studies.base import OF_DRAWN_MEMBERS, Job, ThyroidStudy
from t4exp.studies.thyroid.export import plant_sbml
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.actuator import BurstActuator


class Sbml(ThyroidStudy):
    """Writes model.xml, and the run that it should reproduce."""

    unused_keys: ClassVar[tuple[str, ...]] = OF_DRAWN_MEMBERS

    def check(self, job: Job) -> None:
        import_extra("libsbml", "sbml")
        if job.experiment.plant.start_amplitude is not None:
            raise InputError(
                "plant.start_amplitude: study=sbml exports a culture that starts at hour 0"
            )

    def file_names(self, job: Job) -> list[str]:
        return ["model.xml", "plant.yaml", "samples.csv", "trajectory.csv"]

    def run(self, job: Job) -> Outcome:
        experiment = job.variant(["uncertainty=none"]).experiment
        plant = experiment.plant
        actuator = experiment.actuator
        assert isinstance(plant, Thyroid)
        assert isinstance(actuator, BurstActuator)
        tables = tables_of(experiment, run_population(experiment, np.arange(1)))

        output = "T4_ext" if plant.output_scale == 1 else f"T4_ext times {plant.output_scale:g}"
        note = (
            "model.xml holds the plant with no uncertainty,"
            f" and the amplitudes that {experiment.controller_name} chose for it."
            f" Its time is in seconds: simulate to {SECONDS_PER_HOUR * experiment.horizon_h:.0f},"
            f" and compare {output} with trajectory.csv."
            " To read it back, use plant=DIR/plant.yaml,"
            " or plant=DIR/model.xml plant.input=field plant.output=T4_ext."
        )
        keys = {"file": "model.xml", "input": "field", "output": "T4_ext"}
        keys |= plant.model_dump(include={"output_scale", "input_scale", "unit"})
        amplitudes = tables.samples["amplitude"] / plant.input_scale
        files: dict[str, str | Columns] = {
            "model.xml": plant_sbml(plant, actuator, amplitudes),
            "plant.yaml": yaml_text(keys),
            "samples.csv": tables.samples,
            "trajectory.csv": tables.trajectory,
        }
        outcome = Outcome("The plant as SBML", blocks=[note], files=files, has_report=False)
        outcome.headlines = {name: tables.metrics[name] for name in VIEW_METRICS}
        return outcome
