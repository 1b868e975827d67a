"""How the output, and the closed loop, depend on the plant's parameters."""

from typing import NamedTuple

import numpy as np

from t4exp.differences import linearised
from t4exp.plants.culture import Cultures
from t4exp.progress import stage
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.loop import counting_runs
from t4exp.simulation.population import Batch, measure_variants
from t4exp.units import MINUTES_PER_HOUR, SECONDS_PER_HOUR
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state
from t4exp.world.uncertainty import drawn_names

_DIFFERENCE_STEP = 1e-4  # of a parameter's logarithm
_FEWEST_POINTS = 60  # over which a mean and a ripple are taken
_LEAST_SINGULAR_VALUE = 1e-14  # of the largest; less is rounding


class Combinations(NamedTuple):
    """Products of powers of the parameters, which the readings determine independently."""

    singular_values: Array
    powers: Array  # (combinations, parameters); the largest of each is 1
    error_pct: Array  # the standard error of each product


def output_sensitivities(simulator: Simulator, amplitudes: Array) -> Array:
    """Return the derivative of the output by each parameter's logarithm: (samples, parameters).

    `amplitudes` has one value for each window.
    """
    times_s = simulator.actuator.window_s * np.arange(len(amplitudes) + 1)

    def output_at(log_factors: Array) -> Array:
        cultures = simulator.plant.scaled_cultures(log_factors)
        state = starting_state(simulator, cultures)
        return simulator.one_loop.follow(cultures, state, times_s[:-1], amplitudes, times_s)[1]

    steps = np.full(len(simulator.plant.nominal), _DIFFERENCE_STEP)
    return linearised(output_at, steps, central=True)[1]


def combinations(jacobian: Array, noise_sd: float) -> Combinations:
    """Return those of a Jacobian by the parameters' logarithms, for readings with this noise."""
    _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
    main = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    least = _LEAST_SINGULAR_VALUE * singular_values[0] + 1e-300
    # A direction has the length 1. Scaled so that its main power is 1, its error scales too.
    error_pct = 100 * noise_sd / np.maximum(singular_values, least) / np.abs(main)
    return Combinations(singular_values, directions / main[:, None], error_pct)


def steady_response(
    simulator: Simulator, cultures: Cultures, amplitude: float, horizon_h: float, last_h: float
) -> Array:
    """Return three levels for each culture, with the shape (cultures, 3).

    They are the last level with no input, and the mean and the peak-to-peak ripple under
    `amplitude`, over the last `last_h` of `horizon_h` hours.
    """
    points = max(_FEWEST_POINTS, round(MINUTES_PER_HOUR * last_h)) + 1
    times_s = SECONDS_PER_HOUR * np.linspace(horizon_h - last_h, horizon_h, points)
    twice = np.tile(cultures, 2)
    amplitudes = np.repeat([0.0, amplitude], len(cultures))
    _, output = simulator.one_loop.advance(
        twice, starting_state(simulator, twice), amplitudes, 0.0, times_s
    )
    resting, driven = np.split(output, 2)
    mean = np.trapezoid(driven, times_s) / (SECONDS_PER_HOUR * last_h)
    return np.column_stack([resting[:, -1], mean, np.ptp(driven, axis=1)])


@stage("Sobol indices")
def sobol(experiment: Experiment, metric: str, base_samples: int) -> Columns:
    """Return the first-order and total indices of a closed-loop metric, for each drawn parameter.

    Every run has member 0's noise, so that the metric is a function of those parameters alone. The
    result is empty if nothing varies, or if the metric is undefined in some run.
    """
    from scipy.stats import sobol_indices, uniform

    names = experiment.uncertainty.varying(experiment.plant)
    if not names:
        return {}
    seen = []

    def evaluate(points: Array) -> Array:
        values = _metric_at(experiment, metric, names, points[: len(names)].T)
        seen.append(values)
        return np.nan_to_num(values)[None]

    # SciPy needs two inputs or more, so a lone one gets a companion with no effect.
    inputs = [uniform()] * max(2, len(names))
    generator = np.random.default_rng(experiment.seed)
    with counting_runs(base_samples * (len(inputs) + 2)):
        indices = sobol_indices(func=evaluate, n=base_samples, dists=inputs, rng=generator)
    if not np.isfinite(np.concatenate(seen)).all():
        return {}
    return {
        "value": np.array(names),
        "first_order": np.ravel(indices.first_order)[: len(names)],
        "total": np.ravel(indices.total_order)[: len(names)],
    }


def _metric_at(experiment: Experiment, metric: str, names: list[str], points: Array) -> Array:
    """The metric for each row of uniform draws of the named parameters. The others are central."""
    drawn = drawn_names(experiment.plant)
    draws = np.full((len(points), len(drawn)), 0.5)
    draws[:, [drawn.index(name) for name in names]] = np.clip(points, 1e-12, 1 - 1e-12)
    cultures = experiment.uncertainty.cultures(experiment.plant, draws)
    members = np.zeros(len(draws), int)

    def batch_of(part: slice) -> Batch:
        return Batch(experiment, members[part], cultures[part])

    return measure_variants(experiment, len(draws), batch_of)[metric].astype(float)
