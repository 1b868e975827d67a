"""The steady state of any flow, and that of a culture under a constant amplitude.

Most systems get there by waiting. A slower one leaps ahead by implicit Euler steps on the flow's
map: the pseudo-transient continuation of Kelley and Keyes (1998). Where the equations are
known, rest.py says whether a state that looks still will stay so.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from t4exp.differences import linearised
from t4exp.errors import InputError, SolverError
from t4exp.plants.culture import Cultures, copied
from t4exp.settings import Array, Indices, Mask
from t4exp.world.simulator import Simulator

# From some rows, their states, the periods already past and the periods to go, to later states.
Flow = Callable[[Indices, Array, float, float], Array]
# From rows, their states, the settling columns' sizes and the periods past, to those that stay.
Lasting = Callable[[Indices, Array, Array, float], Mask]
_Map = Callable[[Indices, Array], Array]  # a flow over a fixed time

_SPANS_IN_WINDOWS = [2**power for power in range(9)]
_STILL_IN_A_PERIOD = 1e-9  # of each state
_STILL_IN_ANY_SPAN = 1e-6
_LEAST_CYCLE = 1e-4  # of each state, in one period
_LEAST_DRIFT = 1e-13  # likewise; less may be rounding
_SAME_SPEED = 0.1  # a drift that slows by less than this share has far to go
_LONGEST_DELAY = 20_000  # in windows, for which a delayed event is awaited
_MOST_DELAYS = 20  # one after the other
_NEGLIGIBLE = 1e-6  # of a state's peak
_MAPS_IN_LAST_SPAN = 256  # Leaps are counted in maps.
_FIRST_LEAP = 16.0
_LONG_LEAP = 1e4
_LONGEST_LEAP = 1e10
_MOST_LEAPS = 150
_STILL_IN_A_LONG_LEAP = 1e-7  # of each state's peak
_DIFFERENCE_STEP = 1e-5  # likewise


class NoSteadyStateError(InputError):
    """The plant never settles under a constant amplitude."""


def settled_state(simulator: Simulator, cultures: Cultures, amplitudes: Array) -> Array:
    """Return each culture's steady state (cultures, states) under amplitudes (cultures, inputs).

    What cannot affect the output is left as it starts.
    """
    plant = simulator.plant
    state = plant.initial_state(cultures)
    calm = copied(cultures)
    calm["disturbance_amplitude"] = 0.0  # One that swings would leave no state steady.

    def flow(rows: Indices, state: Array, _: float, windows: float, leaps: bool = False) -> Array:
        solving = simulator.precise() if leaps else simulator
        start = plant.possible(state) if leaps else state
        end_s = np.array([windows * simulator.actuator.window_s])
        return solving.advance(calm[rows], start, amplitudes[rows], 0.0, end_s)[0]

    refusal = "the plant has no steady state under it, but goes on growing, drifting or cycling"
    columns = np.flatnonzero(plant.continuous_states & plant.states_behind_output)
    leap_flow = partial(flow, leaps=True)
    is_unseen = plant.continuous_states & ~plant.states_behind_output
    steady = state
    try:
        for _ in range(_MOST_DELAYS):
            steady, failed = settle(flow, steady, columns, _SPANS_IN_WINDOWS, leap_flow)
            if len(failed):
                raise NoSteadyStateError(refusal)
            due_windows = plant.next_event_s(steady) / simulator.actuator.window_s
            rows = np.flatnonzero(np.isfinite(due_windows))
            if not len(rows):
                return np.where(is_unseen, state, steady)
            windows = min(np.ceil(due_windows[rows].max()) + 1, _LONGEST_DELAY)
            steady[rows] = flow(rows, steady[rows], 0.0, windows)
    except SolverError as error:
        raise NoSteadyStateError(f"{refusal} ({error})") from error

    # Delayed events may follow each other for ever, and yet change nothing.
    if not plant.events_are_idle(cultures, steady):
        raise NoSteadyStateError(refusal)
    return np.where(is_unseen, state, steady)


def settle(
    flow: Flow,
    state: Array,
    columns: Indices,
    spans: Sequence[float],
    leap_flow: Flow | None = None,
    lasts: Lasting | None = None,
) -> tuple[Array, Indices]:
    """Return the state (rows, states) with these columns steady, and the rows that never get so.

    It waits for each of the growing `spans` of periods. What still moves leaps on by `leap_flow`,
    which must be smooth enough to differentiate. A row that the flow loses stays NaN.

    `lasts` judges the rows that look still. Else one more period must show no cycle or drift.
    """
    settling = _Settling(state, columns)
    rows = settling.wait(flow, spans, lasts)
    if len(rows) and leap_flow:
        periods = spans[-1] / _MAPS_IN_LAST_SPAN
        with suppress(np.linalg.LinAlgError):  # Those rows then count as never steady.
            rows = settling.leap(lambda own, at: leap_flow(own, at, sum(spans), periods), rows)
    return settling.state, rows


class _Settling:
    """`wait` and `leap` move the state on, and return the rows that have not settled."""

    def __init__(self, state: Array, columns: Indices) -> None:
        self.state = state.copy()
        self._columns = columns
        self._negligible = _NEGLIGIBLE
        self._peaks = np.abs(state[:, columns]) + np.finfo(float).tiny

    def wait(self, flow: Flow, spans: Sequence[float], lasts: Lasting | None) -> Indices:
        rows = np.arange(len(self.state))
        past = 0.0
        for span in spans:
            if lasts and span == spans[-1]:  # A tail such as 1/√t is judged against its peak.
                self._negligible = 1.0
            later = flow(rows, self.state[rows], past, span)
            speeds = (later - self.state[rows])[:, self._columns] / span
            moves = self._moves(rows, later, min(_STILL_IN_A_PERIOD * span, _STILL_IN_ANY_SPAN))
            self.state[rows] = later
            past += span
            is_still = ~moves & np.isfinite(later[:, self._columns]).all(axis=1)
            still = rows[is_still]
            if len(still) and lasts:
                sizes = self._sizes(still, later[is_still])
                moves[is_still] = ~lasts(still, later[is_still], sizes, past)
            elif len(still):
                onward = flow(still, later[is_still], past, 1)
                moves[is_still] = self._goes_on(still, onward, speeds[is_still])
            rows = rows[moves]
            if not len(rows):
                break
        return rows

    def _goes_on(self, rows: Indices, onward: Array, speeds: Array) -> Mask:
        """A cycle that fits into a span looks still, and so does a drift that has yet to slow."""
        cycles = self._moves(rows, onward, _LEAST_CYCLE)
        step = (onward - self.state[rows])[:, self._columns]
        keeps_speed = np.abs(step - speeds) < _SAME_SPEED * np.abs(speeds)
        drifts = keeps_speed & (np.abs(step) > _LEAST_DRIFT * self._peaks[rows])
        return np.asarray(cycles | drifts.any(axis=1))

    def leap(self, mapped: _Map, rows: Indices) -> Indices:
        lengths = np.full(len(self.state), _FIRST_LEAP)
        is_settled = np.zeros(len(self.state), bool)
        speeds = np.zeros(len(self.state))
        going = rows
        identity = np.eye(len(self._columns))
        steps = np.full(len(identity), _DIFFERENCE_STEP)
        for _ in range(_MOST_LEAPS):
            drift, jacobian = linearised(partial(self._drift, mapped, going), steps)
            jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
            # A leap must not outrun what grows, or it would land on an unstable state.
            growth = np.abs(np.linalg.eigvals(jacobian)).max(axis=1) - 1
            longest = 0.5 / np.maximum(growth, 0.5 / _LONGEST_LEAP)
            lengths[going] = np.minimum(3 * lengths[going], longest)
            matrix = identity * (1 + 1 / lengths[going, None, None]) - jacobian
            shares = np.linalg.solve(matrix, drift[..., None])[..., 0]

            landed = self.state[going]
            landed[:, self._columns] += shares * self._peaks[going]
            landed = mapped(going, landed)
            change = (self._change(going, landed) / self._peaks[going]).max(axis=1)
            is_still = (change <= _STILL_IN_A_LONG_LEAP) & (lengths[going] >= _LONG_LEAP)
            speed = change / lengths[going]
            has_slowed = speed < np.maximum((1 - _SAME_SPEED) * speeds[going], _LEAST_DRIFT)
            is_settled[going] = is_still & has_slowed
            speeds[going] = speed
            self.state[going] = landed
            going = going[~is_settled[going] & np.isfinite(change)]
            if not len(going):
                break
        return rows[~is_settled[rows]]

    def _drift(self, mapped: _Map, rows: Indices, perturbations: Array) -> Array:
        """Where one map takes perturbed states, from the present and in units of the peaks."""
        starts = np.tile(self.state[rows], (len(perturbations), 1, 1))
        starts[..., self._columns] += perturbations[:, None] * self._peaks[rows]
        ends = mapped(np.tile(rows, len(starts)), np.concatenate(starts)).reshape(starts.shape)
        return (ends - self.state[rows])[..., self._columns] / self._peaks[rows]

    def _moves(self, rows: Indices, later: Array, share: float) -> Mask:
        change = self._change(rows, later)
        return np.asarray((change > share * self._sizes(rows, later)).any(axis=1))

    def _sizes(self, rows: Indices, state: Array) -> Array:
        return np.abs(state[:, self._columns]) + self._negligible * self._peaks[rows]

    def _change(self, rows: Indices, later: Array) -> Array:
        """The distance of each column from the present state. The peaks take `later` in."""
        self._peaks[rows] = np.maximum(self._peaks[rows], np.abs(later[:, self._columns]))
        return np.abs(later - self.state[rows])[:, self._columns]
