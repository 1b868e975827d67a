"""Untuned controllers on generated plants of every kind, and MPC's speed beside do-mpc."""

import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.analysis.limit import least_true_iae
from t4exp.benchmark.generated import Form, generate
from t4exp.benchmark.peers import run_peer
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.output.outcome import Table
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import run_loop
from t4exp.simulation.population import run_population

_HYSTERESES = (0.0, 0.02, 0.05, 0.1)  # of the target, among which the switch is tuned
_MEMBERS = 8
_CIRCUIT = """
mRNA' = basal + top*light^2/(half^2 + light^2) - 2*mRNA
unfolded' = 5*mRNA - 1.5*unfolded
protein' = 1.5*unfolded - growth*protein
mRNA = 0; unfolded = 0; protein = 0; light = 0
basal = 0.2; top = 8; half = 0.4; growth = 0.5
"""
_CIRCUIT_KEYS = (
    "plant.input=light",
    "plant.output=protein",
    "plant.time_unit=h",
    "actuator=hold",
    "actuator.window_min=30",
    "actuator.amplitude_max=1",
    "setpoint=20",
    "horizon_h=24",
    "controller=mpc",
    "threads=1",
)


class Contest(NamedTuple):
    """How untuned MPC does on one plant."""

    over_limit: float  # its true IAE with no uncertainty, over the limit
    least_over_search: float  # that of the best controller, over a search with no rivals' help
    over_switch: float  # its mean true IAE under `full`, over that of the tuned on/off switch
    misjudged: int  # loops that end half the target away with no flag, or near it with one


def controlled(seed: int, folder: Path, form: Form = Form()) -> list[str]:  # noqa: B008
    """Write a generated plant, and return the overrides that run it to a target within reach."""
    generated = generate(seed, jumps=("none",))
    overrides = generated.keys(folder / "plant.ant", form)
    target = 0.5 * form.output_unit
    if generated.kind != "unstable":
        steady = f"controller.amplitude={0.6 * form.input_unit!r}"
        experiment = _experiment([*overrides, "uncertainty=none", "controller=open_loop", steady])
        output = run_loop(experiment, np.arange(1)).output[0, 0]
        target = float(f"{output[len(output) // 2 :].mean():.3g}")
    return [*overrides, f"setpoint={target!r}"]


def contest(seed: int, folder: Path) -> Contest:
    """Run the controllers on the plant of one seed."""
    overrides = controlled(seed, folder)
    member = np.arange(1)
    nominal = {
        name: _experiment([*overrides, "uncertainty=none", f"controller={name}"])
        for name in ("mpc", "fixed_pid", "rapid", "on_off")
    }
    runs = [run_population(experiment, member) for experiment in nominal.values()]
    rivals = [run.kept.amplitudes for run in runs]
    (limit,) = least_true_iae(nominal["mpc"], member, rivals=rivals)
    (unaided,) = least_true_iae(nominal["mpc"], member)
    iaes = [run.metrics["true_iae"][0] for run in runs]

    (target,) = nominal["mpc"].schedule.targets
    misjudged = 0
    for run in runs:
        last_errors = np.abs(run.kept.output[0, 0, -90:] / target - 1)
        has_flag = bool(run.metrics["loop_failed"][0])
        misjudged += last_errors.max() < 0.1 if has_flag else last_errors[-1] > 0.5

    def mean_iae(*keys: str) -> float:
        population = run_population(_experiment([*overrides, *keys]), np.arange(_MEMBERS))
        return float(population.metrics["true_iae"].mean())

    switch = min(
        mean_iae("controller=on_off", f"controller.hysteresis={share * target!r}")
        for share in _HYSTERESES
    )
    over_switch = mean_iae("controller=mpc") / switch
    return Contest(iaes[0] / limit, min(iaes) / unaided, over_switch, int(misjudged))


def mpc_speed(rounds: int, peer_python: str | None) -> Table:
    """Time a decision on the tutorial's circuit, on one thread. do-mpc is told the state."""
    timings = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "circuit.ant")
        path.write_text(_CIRCUIT)
        for label, world, members in (("no uncertainty", "none", 1), ("full, 200", "full", 200)):
            experiment = _experiment([f"plant={path}", *_CIRCUIT_KEYS, f"uncertainty={world}"])
            timings[f"t4exp, {label}"] = _own_timing(experiment, members, rounds)
    if peer_python:
        timings["do-mpc, no uncertainty"] = run_peer(peer_python, "time_do_mpc.py", str(rounds))
    peer_s = timings.get("do-mpc, no uncertainty", {}).get("decision_s", math.nan)
    rows = [
        (name, timing["true_iae"], 1e3 * timing["decision_s"], peer_s / timing["decision_s"])
        for name, timing in timings.items()
    ]
    header = ["MPC", "True IAE", "For each member (ms)", "Times faster than do-mpc"]
    return Table("A decision on the circuit", header, rows)


def _own_timing(experiment: Experiment, members: int, rounds: int) -> dict[str, float]:
    """The whole loop is timed: the estimator, the planner and the true cultures too."""
    seconds = []
    for _ in range(rounds + 1):  # The first round compiles.
        began = time.perf_counter()
        population = run_population(experiment, np.arange(members))
        seconds.append(time.perf_counter() - began)
    decision_s = min(seconds) / members / len(experiment.sample_times_s)
    return {"true_iae": population.metrics["true_iae"].mean(), "decision_s": decision_s}


def _experiment(overrides: Sequence[str]) -> Experiment:
    return build_experiment(compose(overrides))
