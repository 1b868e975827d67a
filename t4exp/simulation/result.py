"""The result of one run or of a population, as arrays and numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from t4exp.control.driver import output_columns
from t4exp.plants.base import Plant
from t4exp.settings import Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Population, join
from t4exp.simulation.summary import badness, summarise

_DRAWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Tables:
    """What the files of a run hold, by the same names. Undefined metrics are NaN.

    `samples` and `trajectory` are empty for a population; replay a member to get them.
    """

    metrics: dict[str, float]
    samples: Columns
    trajectory: Columns
    members: Columns


def tables_of(experiment: Experiment, population: Population) -> Tables:
    ids, trace = population.members, population.kept
    drawn = _drawn_values(experiment, ids)
    members = {"member": ids, **population.metrics, **drawn}
    if len(ids) > 1:
        worst = ids[badness("true_iae", population.metrics["true_iae"]).argmax()]
        summary = {"population": len(ids), "worst_member": int(worst)}
        return Tables(summarise(population.metrics) | summary, {}, {}, members)

    times_h = trace.sample_times_h
    samples = {"time_h": times_h, "setpoint": experiment.schedule.at(times_h)}
    samples |= {name: values[0] for name, values in trace.samples.items()}
    metrics = {name: values[0].item() for name, values in population.metrics.items()}
    trajectory = {"time_h": trace.times_h, "output_true": trace.output[0]}
    return Tables(
        metrics, named(experiment.plant, samples), named(experiment.plant, trajectory), members
    )


def named(plant: Plant, columns: dict[str, Any]) -> dict[str, Any]:
    """The columns under the names that they have in this plant's files."""
    names = output_columns(plant)
    return {names.get(name, name): values for name, values in columns.items()}


def _drawn_values(experiment: Experiment, ids: np.ndarray) -> Columns:
    """The values in which a member can differ from the nominal world."""
    uncertainty, varying = experiment.uncertainty, experiment.uncertainty.varying(experiment.plant)
    parts = []
    for part in np.split(ids, range(_DRAWS_AT_ONCE, len(ids), _DRAWS_AT_ONCE)):
        values = uncertainty.values(experiment.plant, experiment.draws(part))
        nominal = {name: float(name.endswith("_factor")) for name in values}
        shifted = {name for name in values if values[name][0] != nominal[name]}
        shown = {*varying, *shifted - {"disturbance_phase"}, *uncertainty.fixed}
        parts.append({name: column for name, column in values.items() if name in shown})
    return join(parts)
