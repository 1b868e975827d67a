"""Synthetic logs of generated plants, whose true values are known."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import t4exp
from t4exp.benchmark.generated import Form, generate
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.output.files import write_csv
from t4exp.units import SECONDS_PER_HOUR

_READINGS_IN_A_WINDOW = 2
_HOLD_WINDOWS = 3
_NOISE_SHARE = 0.02  # of the readings' range
_OFF_BY = 0.4  # the standard deviation of the logarithm of each guess's error


class Recovery(NamedTuple):
    """How one fit compares with the truth."""

    is_trusted: bool
    is_covered: list[bool]  # each true parameter, by its 90% interval
    worst_error: float  # in half-widths of the interval, on the side of the error


def write_log(
    path: Path, overrides: Sequence[str], truths: Sequence[Mapping[str, float]], seed: int
) -> None:
    """Write the log of a culture for each set of true values, under random amplitudes."""
    generator = np.random.default_rng(seed)
    experiment = build_experiment(compose([*overrides, "uncertainty=none", "controller=open_loop"]))
    plant = experiment.plant.opened(truths[0])
    cultures = plant.cultures(len(truths))
    for name in truths[0]:
        cultures[name] = [truth[name] for truth in truths]

    step_s = experiment.actuator.window_s / _READINGS_IN_A_WINDOW
    times_s = step_s * np.arange(_READINGS_IN_A_WINDOW * (len(experiment.sample_times_s) - 1) + 1)
    drawn = generator.uniform(*experiment.actuator.amplitude_range, (len(truths), len(times_s)))
    held = _HOLD_WINDOWS * _READINGS_IN_A_WINDOW
    amplitudes = drawn[:, np.arange(len(times_s)) // held].round(4)
    simulator = replace(experiment.model.precise(), plant=plant)
    start = plant.initial_state(cultures)
    _, output = simulator.one_loop.follow(cultures, start, times_s, amplitudes, times_s)
    readings = output + generator.normal(0, _NOISE_SHARE * np.ptp(output), output.shape)
    rows = [
        (f"W{well + 1}", time_s / SECONDS_PER_HOUR, amplitude, reading)
        for well in range(len(truths))
        for time_s, amplitude, reading in np.c_[times_s, amplitudes[well], readings[well]].tolist()
    ]
    write_csv(path, ["well", "time_h", "amplitude", "reading"], rows)


def recovery(seed: int, folder: Path) -> Recovery:
    """Fit the log of one generated plant, from values that are all somewhat wrong."""
    generated = generate(seed, jumps=("none", "dose", "wash"))
    overrides = generated.keys(folder / "plant.ant", Form())
    generator = np.random.default_rng([seed, 1])
    truth = {
        name: value * generator.lognormal(0, _OFF_BY) for name, value in generated.values.items()
    }
    write_log(folder / "log.csv", overrides, [truth], seed)
    with warnings.catch_warnings(action="ignore"):
        report = t4exp.run(*overrides, study="calibrate", data=folder / "log.csv")

    table = report.tables["parameters.csv"].set_index("name")
    errors = []
    for name, true in truth.items():
        low, value, high = table.loc[name, ["low", "value", "high"]]
        errors.append(abs(true - value) / (high - value if true > value else value - low))
    is_covered = [error <= 1 for error in errors]
    return Recovery(bool(report.metrics["fit_is_trusted"]), is_covered, max(errors))
