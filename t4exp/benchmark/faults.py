"""The supervisor on generated plants, with each fault of the sensor at any time, and with none."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.benchmark.generated import KINDS, Form, generate
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.output.outcome import Table, TableCell
from t4exp.output.terminal import render
from t4exp.settings import Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import join, run_population
from t4exp.world.sensor import Fault

HORIZON_H = 24
CEILING_SHARE = 1.25  # of the target
_TOLERATED = 1.05  # times the ceiling
_MATTERS = 1.25  # times the IAE with a sound sensor
FAULTS = {
    "zero": Fault(kind="zero"),
    "frozen": Fault(kind="frozen"),
    "silent": Fault(kind="silent"),
    **{f"× {factor:g}": Fault(kind="factor", factor=factor) for factor in (0.1, 0.5, 0.7, 2.0)},
}


class Trials(NamedTuple):
    """The same members' metrics, each with `peak_share`: the true peak over the ceiling."""

    alone: Columns
    supervised: Columns


def experiment_for(seed: int, controller: str, folder: Path) -> Experiment:
    """Return a generated plant under a ceiling and the supervisor.

    An unstable one is safe at full input, and any other at none.
    """
    plant = generate(seed, jumps=["none"])
    path = folder / f"plant_{seed}.ant"
    target = plant.target(path, Form())
    keys = [
        *plant.keys(path, Form()),
        f"controller={controller}",
        f"seed={seed}",
        f"horizon_h={HORIZON_H}",
        f"setpoint={target}",
        f"constraints.ceiling={CEILING_SHARE * target}",
        f"safety.amplitude={int(plant.kind == 'unstable')}",
        "safety.enabled=true",
    ]
    return build_experiment(compose(keys))


def trials(experiment: Experiment, fault: Fault, members: int) -> Trials:
    """Run with and without the supervisor. The fault begins within the first 80% of the run."""
    fault = fault.model_copy(update={"spread_h": 0.8 * experiment.horizon_h})
    world = experiment.uncertainty.model_copy(update={"fault": fault})
    supervised = replace(experiment, uncertainty=world)
    ceiling = experiment.constraints.bounds[1].targets[0]
    found = []
    for own in (replace(supervised, supervision=None), supervised):
        metrics = run_population(own, np.arange(members)).metrics
        shown = {key: metrics[key] for key in ("true_iae", "sensor_flagged") if key in metrics}
        found.append(shown | {"peak_share": metrics["true_peak"] / ceiling})
    return Trials(*found)


def fault_table(controller: str, seeds: range, members: int) -> Table:
    """Return a row for a sound sensor, and one for each fault."""
    with tempfile.TemporaryDirectory() as folder:
        experiments = [experiment_for(seed, controller, Path(folder)) for seed in seeds]
        found = {}
        for name, fault in {"none": Fault(), **FAULTS}.items():
            parts = [trials(experiment, fault, members) for experiment in experiments]
            found[name] = Trials(*map(join, zip(*parts, strict=True)))
    rows = [(name, *_figures(own, found["none"])) for name, own in found.items()]
    header = ["Fault", "Over by 5%, alone (%)", "supervised (%)", "Flagged (%)"]
    header += ["Matter", "of those, not flagged", "IAE over that alone"]
    return Table(f"{controller}: {len(seeds)} plants, {members} members each", header, rows)


def _figures(own: Trials, sound: Trials) -> list[TableCell]:
    is_over = own.supervised["peak_share"] > _TOLERATED
    is_flagged = own.supervised["sensor_flagged"] > 0
    is_worse = own.supervised["true_iae"] > _MATTERS * sound.supervised["true_iae"]
    matters = is_worse | (is_over & (sound.supervised["peak_share"] <= _TOLERATED))
    return [
        100 * np.mean(own.alone["peak_share"] > _TOLERATED),
        100 * is_over.mean(),
        100 * is_flagged.mean(),
        matters.sum(),
        (matters & ~is_flagged).sum(),
        float(np.mean(own.supervised["true_iae"] / own.alone["true_iae"])),
    ]


def main() -> None:
    """Print the table for each controller."""
    parser = argparse.ArgumentParser("python -m t4exp.benchmark.faults")
    parser.add_argument("controllers", nargs="*", default=["mpc", "fixed_pid"])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--plants", type=int, default=4 * len(KINDS))
    parser.add_argument("--members", type=int, default=20)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.plants)
    for controller in options.controllers:
        print(f"{render([fault_table(controller, seeds, options.members)])}\n", flush=True)


if __name__ == "__main__":
    main()
