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
from t4exp.fitting.parameters import Parameter
from t4exp.fitting.readings import NORMAL, Readings
from t4exp.lab.log import LabLog
from t4exp.plants.base import Plant
from t4exp.plants.equations.terms import Term, apply, symbol
from t4exp.units import SECONDS_PER_HOUR

# The table holds the plant's own parameters, and these.
OUTPUT_SCALE = "output_scale"
INPUT_SCALE = "input_scale"
UNITS = (OUTPUT_SCALE, INPUT_SCALE)
BIAS = "sensor_bias"
TREND = "gain_trend_per_h"
NOISE_SD = "sensor_noise_sd"
NOISE_CV = "sensor_noise_cv"


def experiments_of(
    plant: Plant, logs: Mapping[str, LabLog], table: Sequence[Parameter], gain: str
) -> Experiments:
    """Return one for each culture. `gain` is the parameter on which a trend acts."""
    symbols = {(row.name, row.culture): table_symbol(row.label) for row in table}

    def value_of(name: str, culture: str) -> Term:
        return symbols.get((name, culture)) or symbols[name, ""]

    names = {symbol(name): name for name in plant.nominal} | {TREND_PER_H: TREND}
    names |= {scale_symbol(name, 0): name for name in UNITS}
    periods = [
        [Period(0.0, {own: value_of(name, culture) for own, name in names.items()}, _dosing(log))]
        for culture, log in logs.items()
    ]

    readings = readings_of(logs.values())
    cultures = [culture for culture, log in logs.items() for _ in log.readings]
    fillings = {
        placeholder_symbol(name): [value_of(name, culture) for culture in cultures]
        for name in (BIAS, NOISE_SD, NOISE_CV)
    }
    bias, constant, cv = fillings
    level = output_symbol(0)
    proportional = cv * level
    sd = apply("sqrt", constant * constant + proportional * proportional)
    observable = Observable(level + bias, sd, np.arange(len(readings)), fillings)
    times_s = SECONDS_PER_HOUR * readings.times
    return Experiments(periods, [observable], readings.series, times_s, gain)


def _dosing(log: LabLog) -> Dosing:
    changes_s, amplitudes = log.stimulation()
    emptied_s = frozenset(SECONDS_PER_HOUR * hour for hour in log.medium_changes_h)
    return Dosing(changes_s, amplitudes[:, None], emptied_s)


def readings_of(logs: Collection[LabLog]) -> Readings:
    """Return the readings of these cultures, one culture after the other."""
    measured = np.concatenate([log.readings for log in logs])
    return Readings(
        measured=measured,
        times=np.concatenate([log.times_h[log.reading_at] for log in logs]),
        series=np.repeat(np.arange(len(logs)), [len(log.readings) for log in logs]),
        sides=np.concatenate([log.bounds for log in logs]),
        distributions=np.full(len(measured), NORMAL),
        log_bases=np.zeros(len(measured)),
        weights=np.ones(len(measured)),
    )
