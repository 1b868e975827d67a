"""The result of one run or of a population, as arrays and numbers."""

from dataclasses import dataclass

import numpy as np

from t4exp.analysis.summary import badness, summarise
from t4exp.experiment import Experiment
from t4exp.population import Population, join
from t4exp.settings import Columns

_DRAWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Result:
    """What the files of a run hold, by the same names. Undefined metrics are NaN.

    `samples` and `trajectory` are empty for a population; replay a member to get them.
    """

    metrics: dict[str, float]
    samples: Columns
    trajectory: Columns
    members: Columns


def result_of(experiment: Experiment, population: Population) -> Result:
    ids, trace = population.members, population.kept
    drawn = _drawn_values(experiment, ids)
    members = {"member": ids, **population.metrics, **drawn}
    if len(ids) > 1:
        worst = ids[badness("true_iae", population.metrics["true_iae"]).argmax()]
        summary = {"population": len(ids), "worst_member": int(worst)}
        return Result(summarise(population.metrics) | summary, {}, {}, members)

    times_h = trace.sample_times_h
    samples = {"time_h": times_h, "setpoint": experiment.schedule.at(times_h)}
    samples |= {name: values[0] for name, values in trace.samples.items()}
    metrics = {name: values[0].item() for name, values in population.metrics.items()}
    return Result(metrics, samples, {"time_h": trace.times_h, "t4_true": trace.t4_true[0]}, members)


def _drawn_values(experiment: Experiment, ids: np.ndarray) -> Columns:
    """The values in which a member can differ from the nominal world."""
    uncertainty, varying = experiment.uncertainty, experiment.uncertainty.varying()
    parts = []
    for part in np.split(ids, range(_DRAWS_AT_ONCE, len(ids), _DRAWS_AT_ONCE)):
        values = uncertainty.values(experiment.draws(part))
        nominal = {name: float(name.endswith("_factor")) for name in values}
        shifted = {name for name in values if values[name][0] != nominal[name]}
        shown = {*varying, *shifted - {"disturbance_phase"}, *uncertainty.fixed}
        parts.append({name: column for name, column in values.items() if name in shown})
    return join(parts)
