"""The conditions of the paper's second theorem on the gain update, tested along real runs.

The theorem names no optimal gains φ*. Each run's final gains stand in for them; a linear program
also asks whether any φ* within the bounds could do.
"""

from dataclasses import replace

import numpy as np

from t4exp.control.memory import GAINS
from t4exp.control.pid import AdaptivePid
from t4exp.settings import Array, Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import run_population


class _Observed(AdaptivePid):
    def columns(self) -> Columns:
        slopes = zip(GAINS, self.memory.gradient, strict=True)
        return super().columns() | {f"gradient_{name}": slope for name, slope in slopes}


def descent_conditions(
    experiment: Experiment, controller: AdaptivePid, members: Indices
) -> Columns:
    """A value for each run that adapts at least twice; empty if none does."""
    observed = _Observed.model_construct(**dict(controller))
    samples = run_population(replace(experiment, controller=observed), members).kept.samples
    gains = np.stack([samples[name] for name in GAINS], axis=-1)
    gradients = np.stack([samples[f"gradient_{name}"] for name in GAINS], axis=-1)
    bounds = np.hstack([controller.adapt.each("min"), controller.adapt.each("max")])
    runs = []
    for path, slopes, locked in zip(gains, gradients, samples["locked"], strict=True):
        # A row's gradient was taken at the gains of the row before.
        adapting = (locked[1:] == 0) & (path[:-1] != path[-1]).any(axis=1)
        adapting &= np.diff(path, axis=0).any(axis=1) & slopes[1:].any(axis=1)
        if adapting.sum() >= 2:
            steps = np.diff(path, axis=0)[adapting]
            runs.append(
                _conditions(path[:-1][adapting], slopes[1:][adapting], steps, path[-1], bounds)
            )
    return {name: np.array([run[name] for run in runs]) for name in runs[0]} if runs else {}


def _conditions(
    gains: Array, gradients: Array, steps: Array, final: Array, bounds: Array
) -> dict[str, float]:
    offsets = gains - final
    distance, slope, length = (np.linalg.norm(v, axis=1) for v in (offsets, gradients, steps))
    alignment = (gradients * offsets).sum(axis=1) / distance**2
    mu, lipschitz, step_size = alignment.min(), (slope / distance).max(), (length / slope).max()
    cosine = -(gradients * steps).sum(axis=1) / (slope * length)
    return {
        "mu": mu,
        "L": lipschitz,
        "step_size": step_size,
        "aligned_share": (alignment > 0).mean(),
        "step_small_enough": float(step_size < 2 * mu / lipschitz**2),
        "some_optimum_fits": float(_some_optimum_fits(gains, gradients, bounds)),
        "step_angle_deg": float(np.median(np.degrees(np.arccos(np.clip(cosine, -1, 1))))),
    }


def _some_optimum_fits(gains: Array, gradients: Array, bounds: Array) -> bool:
    """Is there a φ* with ⟨g, φ - φ*⟩ > 0 at every step? Maximise the least margin."""
    from scipy.optimize import linprog

    scale = np.maximum(gains.mean(axis=0), 1e-12)
    normals = gradients * scale
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    found = linprog(
        [0, 0, 0, -1],
        np.column_stack([normals, np.ones(len(normals))]),
        (normals * gains / scale).sum(axis=1),
        bounds=[*(bounds / scale[:, None]), (None, 1)],
    )
    return bool(found.success and -found.fun > 1e-7)
