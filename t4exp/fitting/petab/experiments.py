"""A PEtab problem's design as Experiments."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from t4exp.fitting.experiments import (
    Experiments,
    Observable,
    Period,
    placeholder_symbol,
    table_symbol,
)
from t4exp.fitting.petab.design import Change, Design, Measurement
from t4exp.fitting.petab.model import BoundModel
from t4exp.fitting.petab.plant import TIME_UNIT_S
from t4exp.plants.equations.terms import Term


def experiments_of(
    model: BoundModel, design: Design, measurements: Sequence[Measurement], table: Collection[str]
) -> Experiments:
    """Return them, with the readings in the order of these measurements."""
    periods = [
        [
            Period(TIME_UNIT_S * period.start, model.beginning(own, k))
            for k, period in enumerate(own)
        ]
        for own in design.experiments.values()
    ]
    readings_of = defaultdict(list)
    for index, measurement in enumerate(measurements):
        readings_of[measurement.observable].append(index)
    observables = []
    for name, readings in readings_of.items():
        fillings = defaultdict(list)
        for index in readings:
            for placeholder, change in measurements[index].fillings.items():
                fillings[placeholder_symbol(placeholder)].append(_filling(change, table))
        observables.append(Observable(*model.observed[name], np.array(readings), fillings))

    places = {name: place for place, name in enumerate(design.experiments)}
    of_reading = np.array([places[one.experiment] for one in measurements])
    times_s = TIME_UNIT_S * np.array([one.time for one in measurements])
    return Experiments(periods, observables, of_reading, times_s)


def _filling(change: Change, table: Collection[str]) -> Term:
    if change.formula.operation == "number":
        return change.formula
    name = change.formula.value
    if name not in table:
        raise change.entry.error(change.column, f"uses {name}, which is not a parameter")
    return table_symbol(name)
