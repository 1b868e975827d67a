"""The amplitudes and the state at which a plant rests at given levels, whether stable or not.

Waiting finds only stable states, and only for given amplitudes (world/settling.py). Here constant
amplitudes bring the plant near the levels, and Newton's method on one window's map does the rest.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from t4exp.plants.culture import Cultures, pick
from t4exp.plants.solvers import TrialSolver
from t4exp.settings import Array, Indices
from t4exp.world.actuator import Actuator
from t4exp.world.linear import (
    NEXT,
    Points,
    StateSpace,
    Window,
    columns_of,
    cross_window,
    linearised_window,
    state_spaces,
)
from t4exp.world.settling import NoSteadyStateError, settled_state
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state
from t4exp.world.survey import tried_amplitudes

# Of the actuator's range. Some actuators give a million times what the plant needs.
_SHARES = np.concatenate([[0.0], np.geomspace(1e-7, 0.04, 26), np.linspace(0.05, 1, 20)])
APPROACH_WINDOWS = 64
_ROUGH = TrialSolver(tolerance=1e-4)
_SMOOTH = TrialSolver(tolerance=1e-8)
_EARLY_SHARE = 0.1  # of a window: a state that a burst fills may be empty at each sample
_LEAST_SIZE = 1e-2  # of a state's peak
_LEAST_TO_SETTLE = 0.01  # of the actuator's range
_MOST_STARTS = 6
_MOST_STEPS = 40
_LONGEST_STEP = 1.0  # of each size
_SHORTEST_STEP = 1e-3  # A search whose steps must be shorter is stuck.
_PROGRESS = 0.99  # A full step that is longer than this share of the last halves the next.
_AT_REST = 1e-7  # of each size
_LAST_STEP = 1e-4  # likewise
_SAME_POINT = 1e-3  # likewise


class _Approach(NamedTuple):
    """Cultures under constant amplitudes. The first axis counts samples, and the second rows."""

    states: Array
    levels: Array  # (samples, rows, 3, outputs), with NOW, NEXT and MEAN of the window before
    least_sizes: Array


@dataclass(frozen=True)
class Equilibria:
    """The search for one plant under one actuator. Any clock of the plant stands at hour 0.

    `level` has an entry for each output, and NaN for one that is free. `output` is NEXT if the
    samples are to rest there, or MEAN for a window's mean.
    """

    given: Simulator
    level: float | Array
    output: int = NEXT
    settles_first: bool = False  # The approach then begins where waiting would end.

    @cached_property
    def simulator(self) -> Simulator:
        """The one that is smooth enough to differentiate, and gives NaN where it fails."""
        return Simulator(self.given.plant.before_start, self.given.actuator, _SMOOTH)

    @cached_property
    def amplitudes(self) -> Array:
        """Those that are tried: (rows, inputs). One input's go from the lowest to the highest."""
        return tried_amplitudes(self.given, _SHARES)

    @property
    def last_levels(self) -> Array:
        """Where each of them has brought the nominal plant's outputs; NaN if it ran away."""
        return self._approach.levels[-1, :, self.output]

    @property
    def nominal(self) -> Points:
        """The nominal plant's distinct equilibria: the stable first, and then by amplitude."""
        points, _ = self._found
        return points

    @cached_property
    def model(self) -> StateSpace | None:
        """The linear model at the first of them, if there is any."""
        return next(iter(state_spaces(self.simulator, self.nominal)), None)

    def or_patient(self) -> "Equilibria":
        """Return this search, unless only the one that lets a slow plant settle finds any."""
        if self.model:
            return self
        patient = replace(self, settles_first=True)
        return patient if patient.model else self

    def halfway(self) -> Points:
        """Return where one nominal loop is under an amplitude that has half the largest effect."""
        (levels,) = self.last_levels.T
        effects = np.nan_to_num(np.abs(levels - levels[0]), nan=-1.0)
        row = np.argmax(effects >= effects.max() / 2)
        return self._nominal_points(np.array([APPROACH_WINDOWS]), np.array([row]))

    def of_cultures(self, cultures: Cultures, levels: Array) -> Points:
        """Return an equilibrium of each culture at its own levels (cultures, outputs).

        The amplitudes are NaN for none. Each culture comes from its own start, with its own totals.
        """
        cultures = cultures.copy()
        cultures["disturbance_amplitude"] = 0.0  # One that swings would allow no equilibrium.
        _, starts = self._found
        found = None
        rows = np.arange(len(cultures))
        for sample, row in starts:
            own = pick(cultures, rows)
            amplitudes = np.tile(self.amplitudes[row], (len(rows), 1))
            approach = self._follow(own, amplitudes, sample)
            start = Points(own, approach.states[-1], amplitudes, approach.least_sizes[-1])
            points = _newton(self.simulator, start, levels[rows], self.output)
            found = found or points
            for values, new in zip(found[1:], points[1:], strict=True):
                values[rows] = new
            rows = rows[np.isnan(points.amplitude[:, 0])]
            if not len(rows):
                break
        assert found is not None
        return found

    @cached_property
    def _approach(self) -> _Approach:
        cultures = self.given.plant.cultures(len(self.amplitudes))
        return self._follow(cultures, self.amplitudes, APPROACH_WINDOWS)

    @cached_property
    def _found(self) -> tuple[Points, Indices]:
        """The equilibria, and the starts that lead to the first; with none, all the starts."""
        starts = self._starts()
        levels = np.tile(self.level, (len(starts), 1))
        points = _newton(self.simulator, self._nominal_points(*starts.T), levels, self.output)
        models = state_spaces(self.simulator, points)
        ranks = {
            row: (model.spectral_radius > 1, *self._preference(points.amplitude[row]))
            for row, model in enumerate(models)
            if model
        }
        columns = columns_of(self.given.plant)
        places = np.column_stack([points.state[:, columns], points.amplitude])
        ranges = np.ptp(self.amplitudes, axis=0)
        least_amplitudes = np.tile(_SHARES[1] * ranges, (len(starts), 1))
        sizes = np.abs(places) + np.hstack([points.least_sizes, least_amplitudes])

        def is_same(row: int, other: int) -> bool:
            return bool((np.abs(places[row] - places[other]) <= _SAME_POINT * sizes[row]).all())

        distinct: list[int] = []
        for row in ranks:  # The better start of two stands for both.
            if not any(is_same(row, other) for other in distinct):
                distinct.append(row)
        distinct.sort(key=ranks.__getitem__)
        leading = [row for row in ranks if is_same(row, distinct[0])]
        return points.of_rows(np.array(distinct, int)), starts[leading] if leading else starts

    def _preference(self, amplitude: Array) -> Array:
        """One input had best be low. Several had best leave each other room to move."""
        if len(amplitude) == 1:
            return amplitude
        shares = (amplitude - self._amplitude_at(0.5)) / np.ptp(self.amplitudes, axis=0)
        return np.square(shares).sum(keepdims=True)

    def _starts(self) -> Indices:
        """Pairs of a sample and a row: where the approach ends near the level, or passes it."""
        errors = self._approach.levels[1:, :, self.output] - self.level
        errors = errors[..., np.isfinite(np.ravel(self.level))]
        if errors.shape[-1] == self.amplitudes.shape[-1] == 1:
            return self._starts_on_line(errors[..., 0])

        # Each error counts against that output's usual one, so that units do not matter.
        errors = np.nan_to_num(np.abs(errors), nan=np.inf)
        usual = np.median(errors, axis=(0, 1))
        distances = (errors / np.where(usual > 0, usual, 1.0).clip(max=np.finfo(float).max)).sum(2)
        ending = [(APPROACH_WINDOWS, row) for row in distances[-1].argsort()[:_MOST_STARTS]]
        nearest_rows = distances.min(axis=0).argsort()[:_MOST_STARTS]
        passing = [(1 + distances[:, row].argmin(), row) for row in nearest_rows]
        return np.array(list(dict.fromkeys(ending + passing)))

    def _starts_on_line(self, errors: Array) -> Indices:
        """Along one input's amplitudes, a change of sign brackets one output's level."""
        distances = np.nan_to_num(np.abs(errors), nan=np.inf)
        last = distances[-1]
        between = np.flatnonzero(errors[-1, :-1] * errors[-1, 1:] <= 0)
        ending = [row + np.argmin(last[row : row + 2]) for row in between] or [last.argmin()]
        starts = [(APPROACH_WINDOWS, row) for row in ending[: _MOST_STARTS - 2]]

        # An unstable point is only passed, and the later that is, the nearer it was.
        samples, rows = np.nonzero(errors[:-1] * errors[1:] < 0)
        passing = np.column_stack([samples + 1, rows])
        if len(passing):
            starts += [tuple(passing[-1]), tuple(passing[len(passing) // 2])]
        else:
            sample, row = np.unravel_index(distances.argmin(), distances.shape)
            starts += [
                (int(sample) + 1, row),
                (1, np.searchsorted(self.amplitudes[:, 0], self._amplitude_at(0.5)[0])),
            ]
        return np.array(list(dict.fromkeys(starts)))

    def _amplitude_at(self, share: float) -> Array:
        return self.amplitudes.min(axis=0) + share * np.ptp(self.amplitudes, axis=0)

    def _nominal_points(self, samples: Indices, rows: Indices) -> Points:
        approach = self._approach
        return Points(
            cultures=self.given.plant.cultures(len(rows)),
            state=approach.states[samples, rows],
            amplitude=self.amplitudes[rows],
            least_sizes=approach.least_sizes[samples, rows],
        )

    def _follow(self, cultures: Cultures, amplitudes: Array, windows: int) -> _Approach:
        """A row that the solver loses is NaN from then on."""
        simulator = replace(self.simulator, solver=_ROUGH)
        columns = columns_of(simulator.plant)
        start = self._start(cultures, amplitudes)
        states = np.full((windows + 1, *start.shape), np.nan)
        levels = np.full((windows + 1, len(start), 3, len(simulator.plant.outputs)), np.nan)
        states[0] = start
        for sample in range(windows):
            rows = np.flatnonzero(np.isfinite(states[sample][:, columns]).all(axis=1))
            if not len(rows):
                break
            with np.errstate(all="ignore"):
                states[sample + 1, rows], levels[sample + 1, rows] = cross_window(
                    simulator, pick(cultures, rows), states[sample, rows], amplitudes[rows], sample
                )

        early_s = np.array([_EARLY_SHARE * simulator.actuator.window_s])
        early, _ = simulator.advance(cultures, start, amplitudes, 0.0, early_s)
        peaks = np.fmax.accumulate(np.fmax(np.abs(states), np.abs(early))[..., columns])
        return _Approach(states, levels, _LEAST_SIZE * np.where(peaks > 0, peaks, self._filled))

    def _start(self, cultures: Cultures, amplitudes: Array) -> Array:
        if self.settles_first:
            # Many a plant settles under any amplitude but the lowest.
            amplitudes = np.maximum(
                amplitudes, self._amplitude_at(_SHARES[_SHARES >= _LEAST_TO_SETTLE][0])
            )
            with suppress(NoSteadyStateError):
                return settled_state(self.simulator.precise(), cultures, amplitudes)
        return starting_state(self.given, cultures)

    @cached_property
    def _filled(self) -> Array:
        """A size for each state that stays empty: what a window at the top amplitude gives it."""
        plant = self.given.plant
        cultures = plant.cultures()
        start = starting_state(self.given, cultures)
        state, _ = cross_window(self.simulator, cultures, start, self._amplitude_at(1.0)[None])
        sizes = np.abs(state[0, columns_of(plant)])
        return np.where(sizes > 0, sizes, 1.0)


def equilibria_at(simulator: Simulator, level: float | Array, output: int = NEXT) -> Equilibria:
    """Return the search that finds any, if one does."""
    return Equilibria(simulator, level, output).or_patient()


def _newton(simulator: Simulator, start: Points, levels: Array, output: int) -> Points:
    """Damped, and within the bounds. The amplitude is NaN where it does not converge."""
    columns = columns_of(simulator.plant)
    width = len(columns)
    points = start.of_rows(np.arange(len(levels)))
    is_found = np.zeros(len(levels), bool)
    longest = np.full(len(levels), _LONGEST_STEP)
    last_length = np.full(len(levels), np.inf)
    rows = np.flatnonzero(np.isfinite(start.state[:, columns]).all(axis=1))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        window = linearised_window(simulator, points.of_rows(rows))
        sizes = window.sizes[:, :width]
        here = points.state[rows][:, columns] / sizes
        first = start.state[rows][:, columns] / sizes
        residual, jacobian = _equations(window, here, first, levels[rows], output)
        is_lost = ~np.isfinite(np.dstack([jacobian, residual])).all(axis=(1, 2))
        jacobian[is_lost] = residual[is_lost] = 0.0
        step = _step_within_bounds(simulator.actuator, points.amplitude[rows], jacobian, residual)

        length = np.abs(step).max(axis=1)
        is_still = (np.abs(residual).max(axis=1) < _AT_REST) & (length < _LAST_STEP)
        is_found[rows] = is_still & ~is_lost
        gains_nothing = length > _PROGRESS * last_length[rows]
        longest[rows] /= np.where(gains_nothing, 2, 1)
        last_length[rows] = length
        step *= np.minimum(1, longest[rows] / np.maximum(length, _AT_REST))[:, None]

        state = window.end_state  # for what events have recorded
        state[:, columns] = (here + step[:, :width]) * sizes
        amplitude = points.amplitude[rows] + step[:, width:] * window.sizes[:, width:]
        points.state[rows] = simulator.plant.possible(state)
        points.amplitude[rows] = simulator.actuator.clip(amplitude)
        rows = rows[~is_still & (longest[rows] > _SHORTEST_STEP)]

    # A state that awaits a delayed event only seems to rest.
    for row in np.flatnonzero(is_found & np.isfinite(simulator.plant.next_event_s(points.state))):
        own = points.of_rows(np.array([row]))
        is_found[row] = simulator.plant.events_are_idle(own.cultures, own.state)
    points.amplitude[~is_found] = np.nan
    return points


def _step_within_bounds(
    actuator: Actuator, amplitude: Array, jacobian: Array, residual: Array
) -> Array:
    """Newton's shortest step. An input that is stopped by its bound leaves the rest to others."""

    def step_by(jacobian: Array) -> Array:
        return -np.einsum("pij,pj->pi", np.linalg.pinv(jacobian, rcond=1e-12), residual)

    step = step_by(jacobian)
    inputs = amplitude.shape[1]
    lowest, highest = actuator.amplitude_range
    is_blocked = np.where(step[:, -inputs:] > 0, amplitude >= highest, amplitude <= lowest)
    is_blocked &= ~is_blocked.all(axis=1, keepdims=True)
    if not is_blocked.any():
        return step
    jacobian[..., -inputs:] *= ~is_blocked[:, None]
    return step_by(jacobian)


@np.errstate(all="ignore")
def _equations(
    window: Window, here: Array, first: Array, levels: Array, output: int
) -> tuple[Array, Array]:
    """The residuals, and their Jacobian: no drift, the first state's totals, and the levels."""
    width, causes = window.of_ends.shape[1:]
    totals = window.conserved()
    is_set = np.isfinite(levels[0])
    by_level = window.of_levels[:, output, is_set]
    level_size = np.abs(by_level).sum(axis=2) + np.finfo(float).tiny
    residuals = [
        window.ends - here,
        np.einsum("pij,pj->pi", totals, here - first),
        (window.levels[:, output] - levels)[:, is_set] / level_size,
    ]
    jacobians = [
        window.of_ends - np.eye(width, causes),
        np.pad(totals, ((0, 0), (0, 0), (0, causes - width))),
        by_level / level_size[..., None],
    ]
    return np.hstack(residuals), np.hstack(jacobians)
