"""How T4, and the closed loop, depend on the plant's values."""

from dataclasses import dataclass

import numpy as np

from t4exp.experiment import Experiment
from t4exp.model.culture import nominal_cultures, scaled_cultures
from t4exp.model.plant import PARAMETERS, Plant
from t4exp.model.uncertainty import DRAWN
from t4exp.population import measure_variants
from t4exp.settings import Array, Columns
from t4exp.solvers.simulator import Simulator

_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class OpenLoopTrial:
    """A plant driven by known amplitudes from time 0, and read at known times."""

    simulator: Simulator
    plant: Plant
    changes_s: Array
    amplitudes: Array
    times_s: Array

    def t4(self, log_factors: Array) -> Array:
        """T4 for each row of logarithmic factors on PARAMETERS."""
        cultures = scaled_cultures(self.plant, log_factors)
        state = self.plant.initial_state(cultures)
        return self.simulator.follow(
            cultures, state, self.changes_s, self.amplitudes, self.times_s
        )[1]

    def slopes(self, log_factors: Array) -> Array:
        """The derivative of T4 by each logarithm: a row a time, a column a parameter."""
        nudges = _DIFFERENCE * np.eye(len(PARAMETERS))
        above, below = np.split(self.t4(log_factors + np.vstack([nudges, -nudges])), 2)
        return np.asarray((above - below).T / (2 * _DIFFERENCE))


def steady_response(
    simulator: Simulator, plant: Plant, amplitude: float, horizon_h: float, last_h: float
) -> tuple[float, float, float]:
    """The level with no field; and under `amplitude`, the late mean and peak-to-peak ripple."""
    cultures = nominal_cultures(plant, 2)
    times_s = 3600 * np.linspace(horizon_h - last_h, horizon_h, round(60 * last_h) + 1)
    _, t4 = simulator.advance(
        cultures, plant.initial_state(cultures), np.array([0.0, amplitude]), 0.0, times_s
    )
    return t4[0, -1], np.trapezoid(t4[1], times_s) / (3600 * last_h), np.ptp(t4[1])


def sobol(experiment: Experiment, metric: str, base_samples: int) -> Columns:
    """First-order and total indices of a closed-loop metric, over the values that are drawn.

    Every run has member 0's noise, so that the metric is a function of those values alone.
    The result is empty if nothing varies, or if the metric is undefined in some run.
    """
    from scipy.stats import sobol_indices, uniform

    names = experiment.uncertainty.varying()
    columns = [DRAWN.index(name) for name in names]
    if not names:
        return {}
    seen = []

    def evaluate(points: Array) -> Array:
        draws = np.full((points.shape[1], len(DRAWN)), 0.5)
        draws[:, columns] = np.clip(points.T, 1e-12, 1 - 1e-12)
        cultures = experiment.uncertainty.cultures(experiment.plant, draws)
        members = np.zeros(len(draws), int)
        metrics = measure_variants(
            experiment, len(draws), lambda p: (experiment, members[p], cultures[p])
        )
        seen.append(metrics[metric].astype(float))
        return np.nan_to_num(seen[-1])[None]

    # SciPy needs two inputs or more, so a lone one gets a companion with no effect.
    inputs = [uniform()] * max(2, len(names))
    generator = np.random.default_rng(experiment.seed)
    found = sobol_indices(
        func=lambda x: evaluate(x[: len(names)]), n=base_samples, dists=inputs, rng=generator
    )
    if not np.isfinite(np.concatenate(seen)).all():
        return {}
    first, total = (
        np.ravel(indices)[: len(names)] for indices in (found.first_order, found.total_order)
    )
    return {"value": np.array(names), "first_order": first, "total": total}
