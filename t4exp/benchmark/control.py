"""Untuned controllers on generated plants of every kind."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.analysis.limit import least_true_iae
from t4exp.benchmark.coupled import couple
from t4exp.benchmark.generated import Form, generate
from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Population, run_population

_HYSTERESES = (0.0, 0.02, 0.05, 0.1)  # of the target, among which the switch is tuned
_MEMBERS = 8


class Contest(NamedTuple):
    """How untuned MPC does on one plant."""

    over_limit: float  # its true IAE with no uncertainty, over the limit
    least_over_search: float  # that of the best controller, over a search with no rivals' help
    over_switch: float  # its mean true IAE under `full`, over that of the tuned on/off switch
    misjudged: int  # loops that end half the target away with no flag, or near it with one


def controlled(seed: int, folder: Path, form: Form = Form()) -> list[str]:  # noqa: B008
    """Write a generated plant, and return the overrides that run it to a target within reach."""
    generated = generate(seed, jumps=("none",))
    target = generated.target(folder / "plant.ant", form)
    overrides = generated.keys(folder / "plant.ant", form)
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

    def mean_iae(*keys: str) -> float:
        population = run_population(_experiment([*overrides, *keys]), np.arange(_MEMBERS))
        return float(population.metrics["true_iae"].mean())

    switch = min(
        mean_iae("controller=on_off", f"controller.hysteresis={share * target!r}")
        for share in _HYSTERESES
    )
    over_switch = mean_iae("controller=mpc") / switch
    misjudged = sum(_is_misjudged(run, [target]) for run in runs)
    return Contest(iaes[0] / limit, min(iaes) / unaided, over_switch, misjudged)


def coupled_contest(seed: int, folder: Path) -> tuple[float, int]:
    """Return `over_limit` and `misjudged` for the plant with several channels of one seed.

    Its loops are MPC's, with no uncertainty and under `full`, and one that gives nothing.
    """
    overrides = couple(seed, folder).keys(folder / "plant.ant")
    member = np.arange(1)
    nominal = _experiment([*overrides, "uncertainty=none", "controller=mpc"])
    idle = _experiment([*overrides, "controller=open_loop", "controller.amplitude=0"])
    best = run_population(nominal, member)
    (limit,) = least_true_iae(nominal, member, rivals=[best.kept.amplitudes])
    uncertain = run_population(_experiment([*overrides, "controller=mpc"]), member)
    runs = (best, uncertain, run_population(idle, member))
    misjudged = sum(_is_misjudged(run, nominal.channels.typical_levels.tolist()) for run in runs)
    return best.metrics["true_iae"][0] / limit, misjudged


def _is_misjudged(run: Population, targets: Sequence[float]) -> bool:
    last_errors = np.abs(run.kept.output[0, :, -90:].T / targets - 1).max(axis=1)
    has_flag = bool(run.metrics["loop_failed"][0])
    return bool(last_errors.max() < 0.1 if has_flag else last_errors[-1] > 0.5)


def _experiment(overrides: Sequence[str]) -> Experiment:
    return build_experiment(compose(overrides))
