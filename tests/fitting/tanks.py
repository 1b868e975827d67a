"""Logs of x' = basal + gain·u - decay·x, from its closed form."""

from pathlib import Path

import numpy as np

from t4exp.output.files import write_csv
from tests.support import CASES, rows_of, run_job

FITS = CASES / "fits"
HOURLY = (
    "plant.time_unit=h",
    "actuator=hold",
    "actuator.window_min=60",
    "actuator.amplitude_max=1",
)
ONE_LOOP = ("plant.input=u", "plant.output=x", *HOURLY)
TANK = "x' = basal + gain*u - decay*x; x = 0; u = 0; basal = 0.5; gain = 2; decay = 0.2"
AMPLITUDES = np.repeat([0.2, 1, 0, 0.6, 1, 0.3, 0, 0.8], 4)
HOURS = np.arange(len(AMPLITUDES) + 1.0)


def levels(amplitudes=AMPLITUDES, gain=3.0, decay=0.3, basal=1.0, start=0.0):
    found = [start]
    for amplitude in amplitudes:
        steady = (basal + gain * amplitude) / decay
        found.append(steady + (found[-1] - steady) * np.exp(-decay))
    return np.array(found)


def noisy(values, seed=0, sd=0.1):
    return values + np.random.default_rng(seed).normal(0, sd, np.shape(values))


def write_wells(wells, path="log.csv"):
    """`wells` has each one's amplitudes and readings."""
    rows = [
        [name, hour, amplitude, reading]
        for name, (amplitudes, readings) in wells.items()
        for hour, amplitude, reading in np.c_[HOURS, np.append(amplitudes, 0), readings].tolist()
    ]
    write_csv(Path(path), ["well", "time_h", "amplitude", "reading"], rows)


def write_plate(gains, dosed=None, **others):
    """The first wells are `dosed`, by default all."""
    wells = {}
    for number, gain in enumerate(gains):
        amplitudes = AMPLITUDES * (dosed is None or number < dosed)
        wells[f"A{number + 1}"] = (amplitudes, noisy(levels(amplitudes, gain, **others), number))
    write_wells(wells)
    return wells


def fit(*keys, model=TANK, folder="fit", warnings=None):
    Path("tank.ant").write_text(model)
    keys = ("study=calibrate", "plant=tank.ant", "data=log.csv", *ONE_LOOP, *keys)
    return run_job(folder, *keys, warnings=warnings)


def values_of(folder="fit"):
    return {row["name"]: float(row["value"]) for row in rows_of(f"{folder}/parameters.csv")}


def report(folder="fit"):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def fit_case(name, *keys):
    files = (f"plant={FITS / name}.ant", f"data={FITS / name}.csv")
    return run_job("fit", "study=calibrate", *files, *ONE_LOOP, *keys)


def spreads(metrics):
    return {key[11:]: value for key, value in metrics.items() if key.startswith("spread_pct.")}
