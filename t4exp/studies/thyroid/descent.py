"""The conditions of the paper's Theorem 5.1 on the gain update, tested along real runs.

The theorem names no optimal gains φ*. Each run's final gains stand in for them; a linear program
also asks whether any φ* within the bounds could do.
"""

from dataclasses import replace

import numpy as np

from t4exp.control.memory import GAINS
from t4exp.control.pid import AdaptivePid
from t4exp.settings import Array, Columns, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import as_columns, run_population


class _Observed(AdaptivePid):
    """The same controller, which also logs its gradient."""

    def columns(self) -> Columns:
        gradients = zip(GAINS, self.memory.gradient, strict=True)
        return super().columns() | {f"gradient_{name}": gradient for name, gradient in gradients}


def descent_conditions(
    experiment: Experiment, controller: AdaptivePid, members: Indices
) -> Columns:
    """Return each condition for each run that adapts at least twice; nothing if none does."""
    observed = _Observed.model_construct(**dict(controller))
    samples = run_population(
        replace(experiment, controller=observed), members
    ).kept.one_loop.samples
    all_gains = np.stack([samples[name] for name in GAINS], axis=-1)
    all_gradients = np.stack([samples[f"gradient_{name}"] for name in GAINS], axis=-1)
    bounds = np.hstack([controller.adapt.each("min"), controller.adapt.each("max")])

    runs = []
    for path, logged_gradients, locked in zip(
        all_gains, all_gradients, samples["locked"], strict=True
    ):
        # A sample's gradient was taken at the gains of the sample before.
        gains = path[:-1]
        gradients = logged_gradients[1:]
        steps = np.diff(path, axis=0)
        final = path[-1]
        adapts = (locked[1:] == 0) & steps.any(axis=1) & gradients.any(axis=1)
        adapts &= (gains != final).any(axis=1)
        if adapts.sum() >= 2:
            runs.append(_conditions(gains[adapts], gradients[adapts], steps[adapts], final, bounds))
    return as_columns(runs) if runs else {}


def _conditions(
    gains: Array, gradients: Array, steps: Array, final: Array, bounds: Array
) -> dict[str, float]:
    """The theorem needs ⟨g, φ - φ*⟩ ≥ μ‖φ - φ*‖², ‖g‖ ≤ L‖φ - φ*‖ and a step size α < 2μ/L²."""
    offsets = gains - final
    distance = np.linalg.norm(offsets, axis=1)
    gradient_size = np.linalg.norm(gradients, axis=1)
    step_length = np.linalg.norm(steps, axis=1)

    alignment = (gradients * offsets).sum(axis=1) / distance**2
    mu = alignment.min()
    lipschitz = (gradient_size / distance).max()
    step_size = (step_length / gradient_size).max()
    cosine = -(gradients * steps).sum(axis=1) / (gradient_size * step_length)
    angles_deg = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
    return {
        "mu": mu,
        "L": lipschitz,
        "step_size": step_size,
        "aligned_share": (alignment > 0).mean(),
        "step_small_enough": float(step_size < 2 * mu / lipschitz**2),
        "some_optimum_fits": float(_some_optimum_fits(gains, gradients, bounds)),
        "step_angle_deg": float(np.median(angles_deg)),
    }


def _some_optimum_fits(gains: Array, gradients: Array, bounds: Array) -> bool:
    """Is there a φ* with ⟨g, φ - φ*⟩ > 0 at every step? Maximise the least margin."""
    from scipy.optimize import linprog

    scale = np.maximum(gains.mean(axis=0), 1e-12)
    normals = gradients * scale
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    # The unknowns are the three scaled gains of φ*, and the margin.
    solution = linprog(
        c=[0, 0, 0, -1],
        A_ub=np.column_stack([normals, np.ones(len(normals))]),
        b_ub=(normals * gains / scale).sum(axis=1),
        bounds=[*(bounds / scale[:, None]), (None, 1)],
    )
    return bool(solution.success and -solution.fun > 1e-7)
