"""A plant's linear model from one sample to the next, by finite differences over one window.

The solver crosses that window as it does in any run, so bursts, rests and the lab's units are all
in the model. world/equilibrium.py finds the points to take it at.
"""

from typing import NamedTuple

import numpy as np

from t4exp.differences import linearised
from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures, pick
from t4exp.plants.equations.plant import EquationPlant
from t4exp.settings import Array, Indices
from t4exp.world.actuator import Actuator
from t4exp.world.simulator import Simulator

# The outputs of a window: the reading at its start and at its end, and its mean.
NOW, NEXT, MEAN = range(-3, 0)
POINTS_PER_WINDOW = 24
_DIFFERENCE_STEP = 1e-4  # of each size
_LEAST_AMPLITUDE = 1e-6  # of the actuator's range; less counts as none
_SIZE_OF_NO_AMPLITUDE = 1e-2  # likewise
_CONSERVED = 1e-8  # the most by which a total may change in a window, for each unit of any size
_SAME_READING = 1e-5  # of its largest derivative
_ON_UNIT_CIRCLE = 1e-8


class Points(NamedTuple):
    """For each culture, a state at a sample and the amplitude of the window that follows."""

    cultures: Cultures
    state: Array  # (cultures, states)
    amplitude: Array
    least_sizes: Array  # (cultures, columns); a state that is empty is perturbed in these units

    def of_rows(self, rows: Indices) -> "Points":
        """Return these points, which may repeat."""
        return Points(pick(self.cultures, rows), *(values[rows] for values in self[1:]))


class Window(NamedTuple):
    """Where one window leads from each point, and the Jacobian of that.

    The inputs are the plant's `columns` and the amplitude, each in units of its size. The outputs
    are those columns likewise, and NOW, NEXT and MEAN in the lab's units.
    """

    sizes: Array  # (points, inputs)
    outputs: Array  # (points, outputs)
    jacobian: Array  # (points, outputs, inputs)
    end_state: Array  # (points, states)

    def conserved(self) -> Array:
        """Return the totals that nothing changes, as the rows not 0 of (points, columns, columns).

        They are the left null space of [A - I, B].
        """
        change = np.nan_to_num(self.jacobian[:, :NOW], posinf=0, neginf=0)
        change = change - np.eye(*change.shape[1:])
        directions, singular_values, _ = np.linalg.svd(change)
        return directions.mT * (singular_values < _CONSERVED)[..., None]


class LinearModel(NamedTuple):
    """x' = A·x + B·u and y = C·x, in deviations from one point, with a window as the step."""

    a: Array  # (states, states)
    b: Array  # (states,)
    c: Array  # (states,)
    c_mean: Array  # The output's mean over the window is c_mean·x + d_mean·u.
    d_mean: float
    names: list[str]
    levels: Array  # of the states, at the point

    @property
    def spectral_radius(self) -> float:
        """The size of the largest pole."""
        return spectral_radius(self.a)

    @property
    def gain(self) -> float:
        """The steady change of the reading for a unit of amplitude; NaN with an integrator."""
        if (np.abs(np.linalg.eigvals(self.a) - 1) < _ON_UNIT_CIRCLE).any():
            return np.nan
        return float(self.c @ np.linalg.solve(np.eye(len(self.a)) - self.a, self.b))

    def states_after_pulse(self, samples: int) -> Array:
        """Return the states (samples, states) from the start of one window of unit amplitude."""
        states = [np.zeros(len(self.b)), self.b]
        for _ in range(samples - 2):
            states.append(self.a @ states[-1])
        return np.array(states[:samples])

    def impulse_response(self, samples: int) -> Array:
        """Return the readings from then on. The first is 0."""
        return self.states_after_pulse(samples) @ self.c

    def mean_step_response(self, windows: int) -> Array:
        """Return the output's mean in each window of a lasting unit amplitude."""
        return np.cumsum(self.states_after_pulse(windows) @ self.c_mean) + self.d_mean


def spectral_radius(transition: Array) -> float:
    """Return the size of a matrix's largest eigenvalue, with one that is 1 but for noise as 1."""
    radius = float(np.abs(np.linalg.eigvals(transition)).max(initial=0.0))
    return 1.0 if abs(radius - 1) < _ON_UNIT_CIRCLE else radius


def columns_of(plant: Plant) -> Indices:
    """Return the states that move, and that can affect the output."""
    return np.flatnonzero(plant.continuous_states & plant.states_behind_output)


def amplitude_sizes(actuator: Actuator, amplitudes: Array) -> Array:
    """Return what a small step in each amplitude is a share of: mostly the amplitude itself."""
    span = actuator.amplitude_max - actuator.amplitude_min
    is_off = np.abs(amplitudes) < _LEAST_AMPLITUDE * span
    return np.where(is_off, _SIZE_OF_NO_AMPLITUDE * span, np.abs(amplitudes))


def cross_window(
    simulator: Simulator, cultures: Cultures, state: Array, amplitude: Array, window: int = 0
) -> tuple[Array, Array]:
    """Return the state after one window, and its outputs NOW, NEXT and MEAN: (cultures, 3)."""
    shares = np.append((np.arange(POINTS_PER_WINDOW) + 0.5) / POINTS_PER_WINDOW, 1.0)
    times_s = simulator.actuator.window_s * shares
    start_s = simulator.actuator.window_s * window
    end_state, output = simulator.advance(cultures, state, amplitude, start_s, times_s)
    now = simulator.output(cultures, state)
    return end_state, np.column_stack([now, output[:, -1], output[:, :-1].mean(axis=1)])


def linearised_window(simulator: Simulator, points: Points) -> Window:
    """Return the window that follows each point. The simulator must be precise."""
    columns = columns_of(simulator.plant)
    lowest, highest = simulator.actuator.amplitude_range
    count = len(points.amplitude)
    inputs = np.column_stack([points.state[:, columns], points.amplitude])
    state_sizes = np.maximum(np.abs(inputs[:, :-1]), points.least_sizes)
    sizes = np.column_stack([state_sizes, amplitude_sizes(simulator.actuator, points.amplitude)])

    # At a bound, both perturbations move inward by one step.
    floors = np.append(np.where(simulator.plant.signed_states[columns], -np.inf, 0.0), lowest)
    ceilings = np.append(np.full(len(columns), np.inf), highest)
    reach = _DIFFERENCE_STEP * sizes
    inward = (inputs - reach < floors).astype(float) - (inputs + reach > ceilings)
    end_states = []

    def outputs_at(perturbations: Array) -> Array:
        moves = perturbations[:, None] + np.abs(perturbations[:, None]) * inward
        moved = np.concatenate(inputs + moves * sizes)
        lanes = points.of_rows(np.tile(np.arange(count), len(perturbations)))
        lanes.state[:, columns] = moved[:, :-1]
        end_state, levels = cross_window(simulator, lanes.cultures, lanes.state, moved[:, -1])
        end_states.append(end_state[:count])
        scaled = end_state[:, columns] / np.tile(sizes[:, :-1], (len(perturbations), 1))
        return np.hstack([scaled, levels]).reshape(len(perturbations), count, -1)

    steps = np.full(len(columns) + 1, _DIFFERENCE_STEP)
    with np.errstate(all="ignore"):
        outputs, jacobian = linearised(outputs_at, steps, central=True)
    return Window(sizes, outputs, jacobian, end_states[0])


def linear_models(simulator: Simulator, points: Points) -> list[LinearModel | None]:
    """Return the model at each point, or None where its amplitude is NaN or the solver fails.

    A state that a conserved total fixes is left out. Where the amplitude itself shows in the
    reading, that reading is a further state.
    """
    models: list[LinearModel | None] = [None] * len(points.amplitude)
    rows = np.flatnonzero(np.isfinite(points.amplitude))
    if not len(rows):
        return models
    plant = simulator.plant
    columns = columns_of(plant)
    names = np.array(_state_names(plant))[columns]
    window = linearised_window(simulator, points.of_rows(rows))
    for place, (row, totals) in enumerate(zip(rows, window.conserved(), strict=True)):
        if np.isfinite(window.jacobian[place]).all():
            own = Window(*(values[place] for values in window))
            models[row] = _model(own, totals, names, points.state[row, columns])
    return models


def _model(window: Window, totals: Array, names: Array, levels: Array) -> LinearModel:
    """From the window of one point."""
    kept, all_of_kept = _independent(totals[totals.any(axis=1)])
    sizes = window.sizes[kept]
    by_state = window.jacobian[:, :-1] @ all_of_kept / sizes
    by_amplitude = window.jacobian[:, -1] / window.sizes[-1]
    model = LinearModel(
        a=by_state[kept] * sizes[:, None],
        b=by_amplitude[kept] * sizes,
        c=by_state[NOW],
        c_mean=by_state[MEAN],
        d_mean=float(by_amplitude[MEAN]),
        names=names[kept].tolist(),
        levels=levels[kept],
    )

    through_states = window.jacobian[NOW, :-1] @ window.jacobian[:NOW]
    tolerance = _SAME_READING * np.abs(window.jacobian[NOW:]).max(axis=0)
    tolerance += _CONSERVED * np.abs(window.jacobian[NOW:]).max()
    if (np.abs(window.jacobian[NEXT] - through_states) <= tolerance).all():
        return model
    return model._replace(
        a=np.pad(np.vstack([model.a, by_state[NEXT]]), ((0, 0), (0, 1))),
        b=np.append(model.b, by_amplitude[NEXT]),
        c=np.append(np.zeros(len(kept)), 1.0),
        c_mean=np.append(model.c_mean, 0.0),
        names=[*model.names, "last reading"],
        levels=np.append(model.levels, window.outputs[NEXT]),
    )


def _independent(totals: Array) -> tuple[Indices, Array]:
    """The states that the totals leave free, and the link matrix that gives all from them."""
    from scipy.linalg import qr

    count, width = totals.shape
    if not count:
        return np.arange(width), np.eye(width)
    _, order = qr(totals, mode="r", pivoting=True)
    fixed = order[:count]
    kept = np.sort(order[count:])
    link = np.eye(width)[:, kept]
    link[fixed] = -np.linalg.solve(totals[:, fixed], totals[:, kept])
    return kept, link


def _state_names(plant: Plant) -> list[str]:
    if isinstance(plant, EquationPlant):
        return plant.system.state_names
    cultures = plant.cultures()
    zero = np.zeros(1)
    return list(plant.named_states(cultures, plant.initial_state(cultures), zero, zero))
