"""A lab's log as Experiments and Readings."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from t4exp.fitting.experiments import (
    TREND_PER_H,
    Dosing,
    Experiments,
    Observable,
    Period,
    output_symbol,
    placeholder_symbol,
    scale_symbol,
    table_symbol,
)
from t4exp.fitting.logs.names import (
    BIAS,
    INPUT_SCALE,
    NOISES,
    OUTPUT_SCALE,
    TREND,
    name_of,
    names_of,
)
from t4exp.fitting.parameters import Parameter
from t4exp.fitting.readings import NORMAL, Readings
from t4exp.lab.log import LabLog
from t4exp.plants.base import Plant
from t4exp.plants.equations.terms import Term, apply, symbol
from t4exp.units import SECONDS_PER_HOUR


def experiments_of(
    plant: Plant,
    read: Sequence[int],
    logs: Mapping[str, LabLog],
    table: Sequence[Parameter],
    gain: str,
) -> Experiments:
    """Return one for each culture. `read` has the plant's output behind each of the logs'."""
    symbols = {(row.name, row.culture): table_symbol(row.label) for row in table}

    def values_of(name: str) -> list[Term]:
        return [symbols.get((name, culture)) or symbols[name, ""] for culture in logs]

    names = {symbol(name): name for name in plant.nominal} | {TREND_PER_H: TREND}
    for kind, channels in ((INPUT_SCALE, range(len(plant.inputs))), (OUTPUT_SCALE, read)):
        scales = [scale_symbol(kind, channel) for channel in channels]
        names |= zip(scales, names_of(kind, plant, read), strict=True)
    by_culture = zip(*map(values_of, names.values()), strict=True)
    periods = [
        [Period(0.0, dict(zip(names, values, strict=True)), _dosing(log))]
        for values, log in zip(by_culture, logs.values(), strict=True)
    ]

    readings = readings_of(logs.values())
    observables = []
    for output, own in zip(read, readings.of_outputs, strict=False):
        fillings = {}
        for kind in (BIAS, *NOISES):
            values = np.array(values_of(name_of(kind, plant.outputs, output)), object)
            fillings[placeholder_symbol(kind)] = values[readings.experiments[own]].tolist()
        observables.append(Observable(*_sensed(output_symbol(output), *fillings), own, fillings))
    times_s = SECONDS_PER_HOUR * readings.times
    return Experiments(periods, observables, readings.experiments, times_s, gain)


def _sensed(level: Term, bias: Term, constant_sd: Term, cv: Term) -> tuple[Term, Term]:
    """A reading's mean and standard deviation."""
    proportional_sd = cv * level
    variance = constant_sd * constant_sd + proportional_sd * proportional_sd
    return level + bias, apply("sqrt", variance)


def _dosing(log: LabLog) -> Dosing:
    emptied_s = frozenset(SECONDS_PER_HOUR * hour for hour in log.medium_changes_h)
    return Dosing(*log.stimulation(), emptied_s)


def readings_of(logs: Collection[LabLog]) -> Readings:
    """Return the readings of these cultures, one culture after the other."""
    measured = np.concatenate([log.readings for log in logs])
    return Readings(
        measured=measured,
        times=np.concatenate([log.times_h[log.reading_at] for log in logs]),
        experiments=np.repeat(np.arange(len(logs)), [len(log.readings) for log in logs]),
        outputs=np.concatenate([log.output_of for log in logs]),
        sides=np.concatenate([log.bounds for log in logs]),
        distributions=np.full(len(measured), NORMAL),
        log_bases=np.zeros(len(measured)),
        weights=np.ones(len(measured)),
    )
