"""The result of one run or of a population, as arrays and numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from t4exp.control.driver import output_columns
from t4exp.plants.base import Plant
from t4exp.settings import Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Population, join
from t4exp.simulation.summary import badness, summarise
from t4exp.simulation.trace import COLUMNS_OF_INPUTS, Traces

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

    traces = population.kept
    truth = file_columns(experiment.plant, {"output_true": traces.output}, 0)
    return Tables(
        metrics={name: values[0].item() for name, values in population.metrics.items()},
        samples=samples_of(experiment, traces, 0),
        trajectory={"time_h": traces.times_h} | truth,
        members=members,
    )


def samples_of(experiment: Experiment, traces: Traces, row: int) -> Columns:
    """Return one member's samples.csv."""
    plant = experiment.plant
    times_h = traces.sample_times_h
    samples = {"time_h": times_h}
    for own in listed(experiment.of_outputs, plant.listed_outputs):
        if own.has_target:
            samples[column_name(plant, "setpoint", own.pair.output)] = own.schedule.at(times_h)
    return samples | file_columns(plant, traces.samples, row)


def listed(of_channels: Sequence[Value], order: Sequence[int]) -> list[Value]:
    """Return each channel's item in the order in which the user lists the channels."""
    return [of_channels[index] for index in order]


def column_name(plant: Plant, name: str, channel: int) -> str:
    """Return what one channel's column is called in this plant's files."""
    if name in COLUMNS_OF_INPUTS:
        return f"{name}_{plant.inputs[channel]}" if len(plant.inputs) > 1 else name
    if len(plant.outputs) > 1:
        return f"{plant.outputs[channel]}_{name.removeprefix('output_')}"
    return output_columns(plant).get(name, name)


def file_columns(plant: Plant, columns: Columns, row: int) -> Columns:
    """Return one member's, with a column for each channel."""
    found: Columns = {}
    for name, of_members in columns.items():
        values = of_members[row]
        if values.ndim == 1:
            found |= named(plant, {name: values})
            continue
        for channel in plant.listed_inputs if name in COLUMNS_OF_INPUTS else plant.listed_outputs:
            found[column_name(plant, name, channel)] = values[channel]
    return found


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
    if (
        name.partition(".")[0] == "disturbance_phase"
    ):  # It is drawn even where there is no disturbance.
        return False
    nominal = 1.0 if name.partition(".")[0].endswith("_factor") else 0.0
    return value != nominal
