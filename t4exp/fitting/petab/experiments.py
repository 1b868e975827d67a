"""Simulates a PEtab problem's experiments for many rows of values at once.

Experiments with the same times are solved in one batch. Lanes that would be the same are solved
once: most parameters of a large problem leave most of its experiments untouched.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from t4exp.fitting.petab.design import Change, Measurement, Period
from t4exp.fitting.petab.model import TIME_UNIT_S, BoundModel, placeholder_symbol
from t4exp.fitting.readings import Expected
from t4exp.plants.culture import as_matrix, culture_type
from t4exp.plants.equations.events import first_agenda
from t4exp.plants.equations.solving import Precision, solve_batch, unstimulated
from t4exp.plants.equations.system import TIME_S
from t4exp.plants.equations.terms import Term, Values, evaluate, symbols_in
from t4exp.plants.equations.trial import least_peaks_of
from t4exp.settings import Array, Indices, Mask
from t4exp.world.rest import Rest
from t4exp.world.settling import settle

_MOST_STEPS = 5_000  # of a lane, at FITTING_TOLERANCE; a start that needs more is a bad one
FITTING_TOLERANCE = 1e-6
EVALUATION_TOLERANCE = 1e-9
_SETTLING_SPANS = [10.0**power for power in range(25)]  # of the last time; waiting is cheap here
_INSTANT = 1e-12  # of a time

_Solved = dict[tuple[float, bytes, bytes], tuple[Array, Array]]  # by the start, times and lanes


class _Stretch(NamedTuple):
    """One period of some experiments that share their times."""

    start: float
    times: Array  # at which readings are taken, and perhaps infinity; then the end, if any follows
    beginnings: list[Term]  # of each experiment in turn: its parameters, and then its states
    readings: Indices
    experiment_of_reading: Indices
    time_of_reading: Indices


class _Observed(NamedTuple):
    """All readings of one observable."""

    terms: tuple[Term, Term]  # the mean, and the standard deviation
    symbols: set[str]
    readings: Indices
    fillings: dict[str, Indices]  # each placeholder's columns among the values and the numbers


class PetabExperiments:
    """The Experiments of a PEtab problem. `measurements` are in the order of its Readings."""

    def __init__(
        self,
        model: BoundModel,
        experiments: Mapping[str, list[Period]],
        measurements: Sequence[Measurement],
        table: Sequence[str],
    ) -> None:
        self._system = model.system
        self._table = list(table)
        self._times = np.array([measurement.time for measurement in measurements])
        self._numbers: list[float] = []  # that fill placeholders
        self._precision = Precision(FITTING_TOLERANCE, max_steps=_MOST_STEPS)
        self.rollouts = sum(map(len, experiments.values()))
        self.work = self.rollouts
        starts = [period.start for periods in experiments.values() for period in periods]
        self._rest = Rest(self._system) if np.isinf([*starts, *self._times]).any() else None
        self._observed = [
            self._observed_of(terms, name, measurements)
            for name, terms in model.observed.items()
            if any(measurement.observable == name for measurement in measurements)
        ]
        self._columns = {name: place for place, name in enumerate(self._system.parameters)}
        for place, state in enumerate(self._system.states, len(self._columns)):
            self._columns[state.value] = place

        readings_of = defaultdict(list)
        for index, measurement in enumerate(measurements):
            readings_of[measurement.experiment].append(index)
        alike = defaultdict(list)
        for name, periods in experiments.items():
            own_starts = tuple(period.start for period in periods)
            alike[own_starts, self._times[readings_of[name]].max()].append(name)
        self._batches = [
            self._stretches(
                model, [experiments[name] for name in names], [readings_of[name] for name in names]
            )
            for names in alike.values()
        ]

    def tuned(self, values: Array, tolerance: float) -> Self:
        """Return a copy with this tolerance, which knows the states' sizes under these values."""
        rough = copy.copy(self)
        rough._precision = Precision(1e-3, max_steps=_MOST_STEPS)
        seen = rough._seen(values[None])[0, :, len(self._system.parameters) :]
        least_peaks = least_peaks_of(self._system, np.c_[seen, np.ones(len(seen))][None], seen[0])
        tuned = copy.copy(self)
        most_steps = _MOST_STEPS * max(1, round((FITTING_TOLERANCE / tolerance) ** 0.7))
        tuned._precision = Precision(tolerance, least_peaks, max_steps=most_steps)
        return tuned

    def expected(self, values: Array) -> Expected:
        """Return (rows, readings) for values (rows, parameters); NaN where the plant fails."""
        seen = self._seen(values)
        fillers = np.hstack([values, np.tile(self._numbers, (len(values), 1))])
        table = self._table_symbols(values)
        mean = np.empty(seen.shape[:2])
        sd = np.empty(seen.shape[:2])
        for terms, names, readings, fillings in self._observed:
            symbols = table | {TIME_S.value: TIME_UNIT_S * self._times[readings]}
            for name in names & self._columns.keys():
                symbols[name] = seen[:, readings, self._columns[name]]
            for name, columns in fillings.items():
                symbols[name] = fillers[:, columns]
            mean[:, readings], sd[:, readings] = evaluate(terms, symbols)
        return Expected(mean, np.where(sd > 0, sd, np.nan))

    def _table_symbols(self, values: Array) -> dict[str, Values]:
        columns = values.T[..., None]
        return {f"#table_{name}": column for name, column in zip(self._table, columns, strict=True)}

    def _observed_of(
        self, terms: tuple[Term, Term], name: str, measurements: Sequence[Measurement]
    ) -> _Observed:
        readings = [index for index, one in enumerate(measurements) if one.observable == name]
        fillings = defaultdict(list)
        for index in readings:
            for placeholder, change in measurements[index].fillings.items():
                fillings[placeholder_symbol(placeholder).value].append(self._filler(change))
        columns = {placeholder: np.array(own) for placeholder, own in fillings.items()}
        return _Observed(terms, symbols_in(terms), np.array(readings), columns)

    def _filler(self, change: Change) -> int:
        filling = change.formula.value
        if change.formula.operation == "number":
            self._numbers.append(filling)
            return len(self._table) + len(self._numbers) - 1
        if filling not in self._table:
            raise change.entry.error(change.column, f"uses {filling}, which is not a parameter")
        return self._table.index(filling)

    def _stretches(
        self, model: BoundModel, experiments: list[list[Period]], readings_of: list[list[int]]
    ) -> list[_Stretch]:
        readings = np.concatenate(readings_of)
        owners = np.repeat(np.arange(len(experiments)), list(map(len, readings_of)))
        starts = [period.start for period in experiments[0]]
        starts = [start for start in starts if start <= self._times[readings].max()]
        period_of_reading = np.searchsorted(starts, self._times[readings], side="right") - 1
        stretches = []
        for index, start in enumerate(starts):
            is_own = period_of_reading == index
            own_times = self._times[readings[is_own]]
            times = np.unique(own_times)
            if start == -math.inf:
                times = np.union1d(times, math.inf)
            elif index + 1 < len(starts):
                # At a time that both share, a period's changes come before the model's events.
                end = starts[index + 1]
                times = np.union1d(times, end - _INSTANT * (abs(end) or 1.0))
            beginnings = [model.beginning(periods, index) for periods in experiments]
            terms = [term for one in beginnings for term in one]
            places = np.searchsorted(times, own_times)
            stretch = _Stretch(start, times, terms, readings[is_own], owners[is_own], places)
            stretches.append(stretch)
        return stretches

    def _seen(self, values: Array) -> Array:
        """The parameters and then the states at each reading: (rows, readings, columns)."""
        count = len(self._system.parameters)
        seen = np.empty((len(values), len(self._times), len(self._columns)))
        if not self._columns:
            return seen
        table = self._table_symbols(values)
        solved: _Solved = {}
        for stretches in self._batches:
            lanes = None  # (rows, experiments, the parameters, the states and the events' agenda)
            for stretch in stretches:
                lanes = self._begun(stretch, table, len(values), lanes)
                on_the_way, lanes = self._solved(stretch, lanes, solved)
                owners = stretch.experiment_of_reading
                seen[:, stretch.readings, :count] = lanes[:, owners, :count]
                seen[:, stretch.readings, count:] = on_the_way[:, owners, stretch.time_of_reading]
        return seen

    def _begun(
        self, stretch: _Stretch, table: dict[str, Values], rows: int, before: Array | None
    ) -> Array:
        width = len(self._columns)
        symbols = table | {TIME_S.value: TIME_UNIT_S * np.nan_to_num(stretch.start, neginf=0)}
        if before is None:
            agenda = first_agenda(self._system)
            lanes = np.empty((rows, len(stretch.beginnings) // width, width + len(agenda)))
            lanes[..., width:] = agenda
        else:
            lanes = before.copy()
            symbols |= {name: before[..., column] for name, column in self._columns.items()}
        for place, value in enumerate(evaluate(stretch.beginnings, symbols)):
            experiment, column = divmod(place, width)
            if isinstance(value, np.ndarray) and value.ndim:
                value = value[:, min(experiment, value.shape[1] - 1)]
            lanes[:, experiment, column] = value
        return lanes

    def _solved(self, stretch: _Stretch, lanes: Array, solved: _Solved) -> tuple[Array, Array]:
        """The states at the stretch's times (rows, experiments, times, states), and its end."""
        flat = np.ascontiguousarray(lanes.reshape(-1, lanes.shape[-1]))
        as_bytes = flat.view(np.dtype((np.void, flat[0].nbytes)))[:, 0]
        _, firsts, copies = np.unique(as_bytes, return_index=True, return_inverse=True)
        key = (stretch.start, stretch.times.tobytes(), flat[firsts].tobytes())
        if key not in solved:  # Batches often share their pre-equilibration.
            solved[key] = self._through(stretch, flat[firsts])
        on_the_way, ends = solved[key]
        shape = (*lanes.shape[:2], *on_the_way.shape[1:])
        return on_the_way[copies].reshape(shape), ends[copies].reshape(lanes.shape)

    def _through(self, stretch: _Stretch, distinct: Array) -> tuple[Array, Array]:
        """The same, for a flat array of lanes."""
        start = stretch.start if math.isfinite(stretch.start) else 0.0
        finite_times = stretch.times[np.isfinite(stretch.times)]
        parts = []
        if len(finite_times):
            parts.append(self._advance(distinct, start, finite_times))
            start = finite_times[-1]
        if len(finite_times) < len(stretch.times):
            parts.append(self._settle(distinct, start))
        return np.concatenate(parts, axis=1), distinct

    def _advance(self, lanes: Array, start: float, times: Array) -> Array:
        """Move the lanes on in place, and return their states at these times."""
        count = len(self._system.parameters)
        if not self._system.states:
            return np.empty((len(lanes), len(times), 0))
        cultures = np.zeros(len(lanes), culture_type(tuple(map(str, range(count)))))
        as_matrix(cultures)[:, :count] = lanes[:, :count]
        times_s = TIME_UNIT_S * (times - start)
        rollouts = unstimulated(cultures, lanes[:, count:], TIME_UNIT_S * start, times_s)
        answers = solve_batch(
            self._system, rollouts, self._precision, keeps_states=True, keeps_going=True
        )
        lanes[:, count:] = answers.state
        return answers.states_on_the_way

    def _settle(self, lanes: Array, start: float) -> Array:
        """Move the lanes on until they are steady. Those that never are become NaN."""
        count = len(self._system.parameters)
        states = np.arange(count, len(self._columns))
        period = self._times[np.isfinite(self._times)].max(initial=0.0) or 1.0

        def flow(_: Indices, before: Array, past: float, periods: float) -> Array:
            moved = before.copy()
            self._advance(moved, start + period * past, start + period * np.array([past + periods]))
            return moved

        def lasts(still: Array, sizes: Array, past: float) -> Mask:
            assert self._rest
            now_s = TIME_UNIT_S * (start + period * past)
            return self._rest.lasts(still[:, :count], still[:, count:], sizes, now_s)

        lanes[:], failed = settle(flow, lanes, states, _SETTLING_SPANS, lasts=lasts)
        lanes[np.ix_(failed, states)] = np.nan
        return lanes[:, None, states]
