"""How the output, and the closed loop, depend on the plant's values."""

import numpy as np

from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import measure_variants
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state
from t4exp.world.uncertainty import drawn_names

_DIFFERENCE = 1e-4


def reading_slopes(simulator: Simulator, amplitudes: Array) -> Array:
    """The derivative of the output by each value's logarithm: a row a sample, a column a value."""
    nudges = _DIFFERENCE * np.eye(len(simulator.plant.nominal))
    cultures = simulator.plant.scaled_cultures(np.vstack([nudges, -nudges]))
    times_s = simulator.actuator.window_s * np.arange(len(amplitudes) + 1)
    state = starting_state(simulator, cultures)
    _, output = simulator.follow(cultures, state, times_s[:-1], amplitudes, times_s)
    above, below = np.split(output, 2)
    return np.asarray((above - below).T / (2 * _DIFFERENCE))


def steady_response(
    simulator: Simulator, cultures: Cultures, amplitude: float, horizon_h: float, last_h: float
) -> Array:
    """A row a culture: the level with no input; and under `amplitude`, the late mean and ripple."""
    both, count = np.tile(cultures, 2), len(cultures)
    times_s = 3600 * np.linspace(horizon_h - last_h, horizon_h, max(60, round(60 * last_h)) + 1)
    amplitudes = np.repeat([0.0, amplitude], count)
    _, output = simulator.advance(both, starting_state(simulator, both), amplitudes, 0.0, times_s)
    mean = np.trapezoid(output[count:], times_s) / (3600 * last_h)
    return np.column_stack([output[:count, -1], mean, np.ptp(output[count:], axis=1)])


def sobol(experiment: Experiment, metric: str, base_samples: int) -> Columns:
    """First-order and total indices of a closed-loop metric, over the values that are drawn.

    Every run has member 0's noise, so that the metric is a function of those values alone.
    The result is empty if nothing varies, or if the metric is undefined in some run.
    """
    from scipy.stats import sobol_indices, uniform

    names, drawn = experiment.uncertainty.varying(experiment.plant), drawn_names(experiment.plant)
    columns = [drawn.index(name) for name in names]
    if not names:
        return {}
    seen = []

    def evaluate(points: Array) -> Array:
        draws = np.full((points.shape[1], len(drawn)), 0.5)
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
