"""The result of one run or of a population, as arrays and numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from t4exp.control.driver import output_columns
from t4exp.plants.base import Plant
from t4exp.settings import Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Population, join
from t4exp.simulation.summary import badness, summarise

Value = TypeVar("Value")
_DRAWS_AT_ONCE = 10_000  # members; it bounds the memory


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
    """Return the tables of a single run, or the summary of a population."""
    members = {"member": population.members, **population.metrics}
    members |= _drawn_values(experiment, population.members)
    if len(population.members) > 1:
        worst = badness("true_iae", population.metrics["true_iae"]).argmax()
        summary = summarise(population.metrics)
        summary["population"] = len(population.members)
        summary["worst_member"] = int(population.members[worst])
        return Tables(summary, samples={}, trajectory={}, members=members)

    trace = population.kept.one_loop
    times_h = trace.sample_times_h
    samples = {"time_h": times_h, "setpoint": experiment.schedule.at(times_h)}
    samples |= {name: values[0] for name, values in trace.samples.items()}
    trajectory = {"time_h": trace.times_h, "output_true": trace.output[0]}
    return Tables(
        metrics={name: values[0].item() for name, values in population.metrics.items()},
        samples=named(experiment.plant, samples),
        trajectory=named(experiment.plant, trajectory),
        members=members,
    )


def named(plant: Plant, columns: Mapping[str, Value]) -> dict[str, Value]:
    """Return the columns under the names that they have in this plant's files."""
    names = output_columns(plant)
    return {names.get(name, name): values for name, values in columns.items()}


def _drawn_values(experiment: Experiment, members: Indices) -> Columns:
    """The values in which a member can differ from the nominal world."""
    uncertainty = experiment.uncertainty
    always_shown = {*uncertainty.varying(experiment.plant), *uncertainty.fixed}
    parts = []
    for first in range(0, len(members), _DRAWS_AT_ONCE):
        draws = experiment.draws(members[first : first + _DRAWS_AT_ONCE])
        shown = {}
        for name, values in uncertainty.values(experiment.plant, draws).items():
            if name in always_shown or _is_off_nominal(name, values[0]):
                shown[name] = values
        parts.append(shown)
    return join(parts)


def _is_off_nominal(name: str, value: float) -> bool:
    if name == "disturbance_phase":  # It is drawn even where there is no disturbance.
        return False
    nominal = 1.0 if name.endswith("_factor") else 0.0
    return value != nominal
