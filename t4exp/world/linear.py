"""A plant's linear model from one sample to the next, by finite differences over one window.

The solver crosses that window as it does in any run, so bursts, rests and the lab's units are all
in the model. world/equilibrium.py finds the points to take it at.
"""

from typing import NamedTuple

import numpy as np

from t4exp.differences import linearised
from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures, pick
from t4exp.settings import Array, Indices, Mask, Pair
from t4exp.world.actuator import Actuator
from t4exp.world.simulator import Simulator

# What a window gives of each output: the reading at its start and at its end, and its mean.
NOW, NEXT, MEAN = range(3)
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
    amplitude: Array  # (cultures, inputs)
    least_sizes: Array  # (cultures, columns); a state that is empty is perturbed in these units

    def of_rows(self, rows: Indices) -> "Points":
        """Return these points, which may repeat."""
        return Points(pick(self.cultures, rows), *(values[rows] for values in self[1:]))


class Window(NamedTuple):
    """Where one window leads from each point, and the Jacobian of that.

    The causes are the plant's `columns` and the amplitudes, each in units of its size. The effects
    are those columns likewise, and NOW, NEXT and MEAN of each output in the lab's units.
    """

    sizes: Array  # (points, causes)
    ends: Array  # (points, columns)
    levels: Array  # (points, 3, outputs)
    of_ends: Array  # (points, columns, causes)
    of_levels: Array  # (points, 3, outputs, causes)
    end_state: Array  # (points, states)

    def conserved(self) -> Array:
        """Return the totals that nothing changes, as the rows not 0 of (points, columns, columns).

        They are the left null space of [A - I, B].
        """
        change = np.nan_to_num(self.of_ends, posinf=0, neginf=0)
        change = change - np.eye(*change.shape[1:])
        directions, singular_values, _ = np.linalg.svd(change)
        return directions.mT * (singular_values < _CONSERVED)[..., None]


class StateSpace(NamedTuple):
    """x' = A·x + B·u and y = C·x, in deviations from one point, with a window as the step."""

    a: Array  # (states, states)
    b: Array  # (states, inputs)
    c: Array  # (outputs, states)
    c_mean: Array  # The outputs' means over the window are c_mean·x + d_mean·u.
    d_mean: Array
    names: list[str]
    levels: Array  # of the states, at the point
    columns: Indices  # of the plant's state that the first states are; any others are readings

    @property
    def spectral_radius(self) -> float:
        """The size of the largest pole."""
        return spectral_radius(self.a)

    @property
    def gains(self) -> Array:
        """Each reading's steady change for a unit of each amplitude; NaN with an integrator."""
        if (np.abs(np.linalg.eigvals(self.a) - 1) < _ON_UNIT_CIRCLE).any():
            return np.full(self.d_mean.shape, np.nan)
        return self.c @ np.linalg.solve(np.eye(len(self.a)) - self.a, self.b)

    def step_responses(self, samples: int) -> Array:
        """Return the readings (samples, outputs, inputs) under a lasting unit of each amplitude."""
        states = [np.zeros_like(self.b)]
        for _ in range(samples - 1):
            states.append(self.a @ states[-1] + self.b)
        return self.c @ np.array(states)

    @property
    def one_loop(self) -> "LinearModel":
        """The same for a plant with one input and one output."""
        return self.of_pair(Pair())

    def of_pair(self, pair: Pair) -> "LinearModel":
        """Return the model from one input to one output."""
        return LinearModel(
            a=self.a,
            b=self.b[:, pair.input],
            c=self.c[pair.output],
            c_mean=self.c_mean[pair.output],
            d_mean=float(self.d_mean[pair.output, pair.input]),
            names=self.names,
            levels=self.levels,
            gain=float(self.gains[pair.output, pair.input]),
        )


class LinearModel(NamedTuple):
    """A StateSpace from one input to one output."""

    a: Array  # (states, states)
    b: Array  # (states,)
    c: Array  # (states,)
    c_mean: Array  # The output's mean over the window is c_mean·x + d_mean·u.
    d_mean: float
    names: list[str]
    levels: Array  # of the states, at the point
    gain: float

    @property
    def spectral_radius(self) -> float:
        """The size of the largest pole."""
        return spectral_radius(self.a)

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
    """Return the state after one window, and NOW, NEXT and MEAN: (cultures, 3, outputs)."""
    shares = np.append((np.arange(POINTS_PER_WINDOW) + 0.5) / POINTS_PER_WINDOW, 1.0)
    times_s = simulator.actuator.window_s * shares
    start_s = simulator.actuator.window_s * window
    end_state, output = simulator.advance(cultures, state, amplitude, start_s, times_s)
    now = simulator.output(cultures, state)
    return end_state, np.stack([now, output[..., -1], output[..., :-1].mean(axis=-1)], axis=1)


def linearised_window(simulator: Simulator, points: Points) -> Window:
    """Return the window that follows each point. The simulator must be precise."""
    columns = columns_of(simulator.plant)
    width = len(columns)
    count, inputs = points.amplitude.shape
    causes = np.hstack([points.state[:, columns], points.amplitude])
    state_sizes = np.maximum(np.abs(causes[:, :width]), points.least_sizes)
    sizes = np.hstack([state_sizes, amplitude_sizes(simulator.actuator, points.amplitude)])

    # At a bound, both perturbations move inward by one step.
    lowest, highest = (np.full(inputs, end) for end in simulator.actuator.amplitude_range)
    floors = np.append(np.where(simulator.plant.signed_states[columns], -np.inf, 0.0), lowest)
    ceilings = np.append(np.full(width, np.inf), highest)
    reach = _DIFFERENCE_STEP * sizes
    inward = (causes - reach < floors).astype(float) - (causes + reach > ceilings)
    end_states = []

    def effects_at(perturbations: Array) -> Array:
        moves = perturbations[:, None] + np.abs(perturbations[:, None]) * inward
        moved = np.concatenate(causes + moves * sizes)
        lanes = points.of_rows(np.tile(np.arange(count), len(perturbations)))
        lanes.state[:, columns] = moved[:, :width]
        end_state, levels = cross_window(simulator, lanes.cultures, lanes.state, moved[:, width:])
        end_states.append(end_state[:count])
        scaled = end_state[:, columns] / np.tile(state_sizes, (len(perturbations), 1))
        effects = np.hstack([scaled, levels.reshape(len(levels), -1)])
        return effects.reshape(len(perturbations), count, -1)

    steps = np.full(width + inputs, _DIFFERENCE_STEP)
    with np.errstate(all="ignore"):
        effects, jacobian = linearised(effects_at, steps, central=True)
    return Window(
        sizes,
        ends=effects[:, :width],
        levels=effects[:, width:].reshape(count, 3, -1),
        of_ends=jacobian[:, :width],
        of_levels=jacobian[:, width:].reshape(count, 3, -1, width + inputs),
        end_state=end_states[0],
    )


def state_spaces(simulator: Simulator, points: Points) -> list[StateSpace | None]:
    """Return the model at each point, or None where its amplitude is NaN or the solver fails.

    A state that a conserved total fixes is left out. Where an amplitude itself shows in a reading,
    that reading is a further state.
    """
    models: list[StateSpace | None] = [None] * len(points.amplitude)
    rows = np.flatnonzero(np.isfinite(points.amplitude).all(axis=1))
    if not len(rows):
        return models
    plant = simulator.plant
    columns = columns_of(plant)
    names = np.array(plant.column_names)[columns].tolist()
    names += [f"last {name}" for name in plant.outputs] if plant.outputs[1:] else ["last reading"]
    window = linearised_window(simulator, points.of_rows(rows))
    for place, (row, totals) in enumerate(zip(rows, window.conserved(), strict=True)):
        own = Window(*(values[place] for values in window))
        if np.isfinite(own.of_ends).all() and np.isfinite(own.of_levels).all():
            models[row] = _model(own, totals, columns, names, points.state[row])
    return models


def linear_models(simulator: Simulator, points: Points) -> list[LinearModel | None]:
    """Return the same for a plant with one input and one output."""
    return [model and model.one_loop for model in state_spaces(simulator, points)]


def _model(
    window: Window, totals: Array, columns: Indices, names: list[str], state: Array
) -> StateSpace:
    """From the window of one point. `names` has those of the columns, and then of the readings."""
    width = len(columns)
    kept, all_of_kept = _independent(totals[totals.any(axis=1)])
    sizes = window.sizes[kept]
    a = window.of_ends[kept, :width] @ all_of_kept / sizes * sizes[:, None]
    b = window.of_ends[kept, width:] / window.sizes[width:] * sizes[:, None]
    by_state = window.of_levels[..., :width] @ all_of_kept / sizes
    by_amplitude = window.of_levels[..., width:] / window.sizes[width:]

    readings = np.flatnonzero(_shows_amplitude(window))
    widening = ((0, 0), (0, len(readings)))
    c = np.pad(by_state[NOW], widening)
    c[readings] = np.eye(c.shape[1])[len(kept) :]
    return StateSpace(
        a=np.pad(np.vstack([a, by_state[NEXT, readings]]), widening),
        b=np.vstack([b, by_amplitude[NEXT, readings]]),
        c=c,
        c_mean=np.pad(by_state[MEAN], widening),
        d_mean=by_amplitude[MEAN],
        names=[names[index] for index in (*kept, *(width + readings))],
        levels=np.append(state[columns[kept]], window.levels[NEXT, readings]),
        columns=columns[kept],
    )


def _shows_amplitude(window: Window) -> Mask:
    """Which readings are not given by the states alone, at one point."""
    through_states = window.of_levels[NOW, :, : len(window.ends)] @ window.of_ends
    largest = np.abs(window.of_levels).max(axis=0)
    tolerance = _SAME_READING * largest + _CONSERVED * largest.max(axis=1, keepdims=True)
    return (np.abs(window.of_levels[NEXT] - through_states) > tolerance).any(axis=1)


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
