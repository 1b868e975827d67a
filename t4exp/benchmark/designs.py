"""python -m t4exp.benchmark.designs: study=design against a plain search, and against real fits."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import t4exp
from t4exp.benchmark.generated import Form, generate
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.output import terminal
from t4exp.output.files import write_csv
from t4exp.output.outcome import Table
from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.units import SECONDS_PER_HOUR

Criterion = Callable[[Array], Array]  # of schedules (count, windows)

_STEP = 1e-3  # of a logarithm
_PRIOR_LOG_SD = 1.5  # a fit's own, for a plant from a file
_SHARES = np.union1d(np.linspace(0, 1, 11), np.linspace(0, 1, 9) ** 2)
_STARTS = 12
_NOISE_SD = 0.02
_BIAS = "sensor_bias"


class Scatter(NamedTuple):
    """Of one value's estimates: of its logarithm, but for the bias."""

    predicted: float
    under_design: float
    under_random_levels: float


def criterion_of(experiment: Experiment, names: Sequence[str], noise_sd: float) -> Criterion:
    """Return the nominal plant's log determinant, by central differences and none of the fit."""
    steps = _STEP * np.vstack([np.eye(len(names)), -np.eye(len(names))])
    perturbed = experiment.plant.scaled_cultures(steps, names)

    def criterion(schedules: Array) -> Array:
        levels = _levels(experiment, np.tile(perturbed, len(schedules)), schedules)
        ahead, behind = levels.reshape(len(schedules), 2, len(names), -1).swapaxes(0, 1)
        jacobians = (ahead - behind) / (2 * _STEP * noise_sd)
        return np.linalg.slogdet(jacobians @ jacobians.mT + np.eye(len(names)) / _PRIOR_LOG_SD**2)[
            1
        ]

    return criterion


def _levels(experiment: Experiment, cultures: Array, schedules: Array) -> Array:
    """At each sample. As many cultures in a row get each schedule."""
    times_s = experiment.sample_times_s
    amplitudes = np.repeat(schedules, len(cultures) // len(schedules), axis=0)
    start = experiment.plant.initial_state(cultures)
    simulator = experiment.model.precise().one_loop
    return simulator.follow(cultures, start, times_s[:-1], amplitudes, times_s)[1]


def searched(criterion: Criterion, windows: int, levels: Array, seed: int) -> float:
    """Return the best that plain coordinate exchange finds, from several random starts."""
    generator = np.random.default_rng(seed)
    held = generator.integers(1, windows // 3, (_STARTS, 1))
    drawn = generator.choice(levels, (_STARTS, windows))
    schedules = np.take_along_axis(drawn, np.arange(windows) // held, axis=1)
    before = np.full(_STARTS, -np.inf)
    while True:
        for window in range(windows):
            tried = np.repeat(schedules[:, None], len(levels), axis=1)
            tried[..., window] = levels
            values = criterion(tried.reshape(-1, windows)).reshape(_STARTS, -1)
            schedules[:, window] = levels[values.argmax(axis=1)]
        if (values.max(axis=1) < before + 1e-3).all():
            return float(values.max())
        before = values.max(axis=1)


def efficiency(seed: int, folder: Path) -> float:
    """Return the D-efficiency of study=design on a generated plant, beside the plain search."""
    generated = generate(seed, jumps=("none", "dose", "wash"))
    keys = [*generated.keys(folder / "plant.ant", Form()), "uncertainty=none"]
    keys += [f"uncertainty.sensor.noise_sd={_NOISE_SD}", "controller=open_loop"]
    names = list(generated.values)
    report = t4exp.run(*keys, f"study.fit=[{','.join(names)}]", study="design")
    design = report.tables["design.csv"]["amplitude"].to_numpy()
    criterion = criterion_of(build_experiment(compose(keys)), names, _NOISE_SD)
    best = searched(criterion, len(design), _SHARES, seed)
    return float(np.exp((criterion(design[None])[0] - best) / len(names)))


def scatter(runs: int, seed: int, folder: Path) -> dict[str, Scatter]:
    """Return that of fits to simulated runs of the thyroid's design, each on a drawn plant."""
    report = t4exp.run(study="design")
    experiment = build_experiment(compose([f"seed={seed}", "uncertainty=parameters"]))
    generator = np.random.default_rng(seed)
    design = report.tables["design.csv"]["amplitude"].to_numpy()
    stretches = np.arange(len(design)) * 12 // len(design)
    random = generator.uniform(*experiment.actuator.amplitude_range, (runs, 12))[:, stretches]

    # The fit takes the held values as right, so only the fitted ones are drawn.
    drawn = experiment.cultures(np.arange(runs))
    cultures = experiment.plant.cultures(runs)
    names = experiment.scales.main_parameters
    for name in names:
        cultures[name] = drawn[name]
    cultures["sensor_bias"] = generator.uniform(-2, 2, (runs, 1))
    noise_sd = build_experiment(compose([])).uncertainty.sensor.noise_sd

    found = []
    for schedules in (np.tile(design, (runs, 1)), random):
        levels = _levels(experiment, cultures, schedules) + cultures["sensor_bias"]
        readings = levels + generator.normal(0, noise_sd, levels.shape)
        hours = experiment.sample_times_s / SECONDS_PER_HOUR
        errors = [
            _errors(folder, np.c_[hours, np.append(schedule, 0), own], culture, names)
            for schedule, own, culture in zip(schedules, readings, cultures, strict=True)
        ]
        found.append(np.sqrt(np.mean(np.square(errors), axis=0)))
    predicted = {name: report.metrics[f"log_sd.{name}"] for name in names}
    predicted[_BIAS] = report.metrics[f"sd.{_BIAS}"]
    return dict(zip(predicted, map(Scatter, predicted.values(), *found), strict=True))


def _errors(folder: Path, rows: Array, truth: Array, names: Sequence[str]) -> list[float]:
    """Of these values' logarithms, and then of the bias."""
    write_csv(folder / "log.csv", ["time_h", "amplitude", "t4"], rows.tolist())
    with warnings.catch_warnings(action="ignore"):
        fit = t4exp.run("study.profiles=none", study="calibrate", data=folder / "log.csv").metrics
    errors = [np.log(fit[f"plant.{name}"] / truth[name]) for name in names]
    return [*errors, fit["uncertainty.sensor.bias"] - truth[_BIAS].item()]


def main() -> None:
    """Print both tables."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            (seed, generate(seed).kind, efficiency(seed, Path(folder))) for seed in range(100, 110)
        ]
        searches = Table("Beside a plain search", ["Seed", "Plant", "D-efficiency"], rows)
        print(terminal.render([searches]), flush=True)
        found = scatter(100, 2027, Path(folder))
    header = ["Value", "Predicted", "Under the design", "Under random levels"]
    print(
        terminal.render([Table("Scatter", header, [(name, *own) for name, own in found.items()])])
    )


if __name__ == "__main__":
    main()
