"""Simulates experiments for many rows of values at once.

A lane holds one experiment under one row: the plant's parameters, its units and its trend, and then
its state. Lanes that would be the same are solved once, since most parameters of a large problem
leave most of its experiments untouched.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from t4exp.errors import SolverError
from t4exp.fitting.experiments import (
    TREND_PER_H,
    Experiments,
    output_symbol,
    scale_symbol,
    table_symbol,
)
from t4exp.fitting.readings import Expected
from t4exp.fitting.stretches import Stretch, batches_of, distinct_rows
from t4exp.plants.culture import Cultures, as_matrix
from t4exp.plants.equations.system import TIME_S, state_symbol
from t4exp.plants.equations.terms import Term, Values, evaluate, symbol, symbols_in
from t4exp.settings import Array, Indices
from t4exp.world.course import Course
from t4exp.world.rest import rested
from t4exp.world.settling import NoSteadyStateError
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state

_CHANGES_OF_A_ROLLOUT = 10  # A course with so many changes costs as much as one with no input.
_Solved = dict[tuple[bytes, bytes], tuple[Array, Array]]  # by the times and the lanes


class Runner:
    """The Model of some experiments on a plant. `table` has the label of each row of the table.

    A solver's error is a share of each state's peak. If it `restarts` at every reading, it forgets
    the peaks, and follows a state down over many decades.
    """

    def __init__(
        self,
        simulator: Simulator,
        experiments: Experiments,
        table: Sequence[str],
        restarts: bool = False,
    ) -> None:
        self.simulator = simulator
        self._experiments = experiments
        self._table = [table_symbol(label).value for label in table]
        plant = simulator.plant
        nominal = plant.cultures()
        given = {symbol(name): value for name, value in plant.nominal.items()}
        for field in ("input_scale", "output_scale"):
            given |= {scale_symbol(field, k): own for k, own in enumerate(nominal[field][0])}
        given[TREND_PER_H] = 0.0
        self._given = np.array(list(given.values()))
        states = map(state_symbol, range(len(plant.signed_states)))
        self._columns = {target: place for place, target in enumerate([*given, *states])}

        observed = [term for one in experiments.observables for term in (one.mean, one.sd)]
        names = symbols_in(observed)
        outputs = map(output_symbol, range(len(plant.outputs)))
        self._seen_outputs = {own.value: k for k, own in enumerate(outputs) if own.value in names}
        self._seen_values = {own.value: self._columns[own] for own in given if own.value in names}
        self._fillings = [
            {name.value: _distinct_terms(own) for name, own in observable.fillings.items()}
            for observable in experiments.observables
        ]

        are_amounts = simulator.actuator.gives_amounts
        batches = batches_of(experiments, self._columns)
        self._batches = batches
        if not restarts:
            self._batches = [
                [one.without_idle_changes(are_amounts) for one in own] for own in batches
            ]
        stretches = [stretch for batch in batches for stretch in batch]
        self.rollouts = sum(len(stretch.dosing_of_experiment) for stretch in stretches)
        self.work = math.ceil(sum(map(self._work_of, stretches)))

    def under(self, simulator: Simulator) -> Self:
        """Return a copy with another solver, or another start, for the same plant."""
        runner = copy.copy(self)
        runner.simulator = simulator
        return runner

    def expected(self, values: Array) -> Expected:
        """Return (rows, readings) for values (rows, parameters); NaN where the plant fails."""
        shape = (len(values), len(self._experiments.times_s))
        table = self._table_symbols(values)
        try:
            seen = self._seen(values, self._seen_outputs)
        except (SolverError, NoSteadyStateError):
            if len(values) == 1:
                return Expected(np.full(shape, np.nan), np.full(shape, np.nan))
            halves = map(self.expected, np.array_split(values, 2))
            return Expected(*map(np.vstack, zip(*halves, strict=True)))

        mean = np.empty(shape)
        sd = np.empty(shape)
        for observable, fillings in zip(self._experiments.observables, self._fillings, strict=True):
            readings = observable.readings
            terms = (observable.mean, observable.sd)
            symbols = table | {TIME_S.value: self._experiments.times_s[readings]}
            symbols |= {name: seen[name][:, readings] for name in symbols_in(terms) & seen.keys()}
            for name, (distinct, places) in fillings.items():
                filled = [np.broadcast_to(own, (shape[0], 1)) for own in evaluate(distinct, table)]
                symbols[name] = np.hstack(filled)[:, places]
            mean[:, readings], sd[:, readings] = evaluate(terms, symbols)
        return Expected(mean, np.where(sd > 0, sd, np.nan))

    def outputs_at(self, values: Array) -> Array:
        """Return all of the plant's outputs at each reading, under one row of values."""
        count = len(self.simulator.plant.outputs)
        outputs = {output_symbol(index).value: index for index in range(count)}
        seen = self._seen(values[None], outputs)
        shape = (count, len(self._experiments.times_s))
        return np.reshape([seen[name][0] for name in outputs], shape).T

    def _table_symbols(self, values: Array) -> dict[str, Values]:
        return dict(zip(self._table, values.T[..., None], strict=True))

    def _work_of(self, stretch: Stretch) -> float:
        if not self.simulator.plant.has_input:
            return len(stretch.dosing_of_experiment)
        return len(stretch.amplitudes) * len(stretch.changes_s) / _CHANGES_OF_A_ROLLOUT

    @np.errstate(all="ignore")
    def _seen(self, values: Array, outputs: Mapping[str, int]) -> dict[str, Array]:
        """These outputs, and the values that observables use, by symbol: (rows, readings)."""
        table = self._table_symbols(values)
        shape = (len(values), len(self._experiments.times_s))
        seen = {name: np.empty(shape) for name in (*outputs, *self._seen_values)}
        solved: _Solved = {}
        for stretches in self._batches:
            lanes = None  # (rows, experiments, columns)
            for stretch in stretches:
                lanes = self._begun(stretch, table, len(values), lanes)
                levels, ends, copies = self._solved(stretch, lanes, solved)
                lanes = ends[copies]
                owners = copies[:, stretch.experiment_of_reading]
                times = stretch.time_of_reading
                for name, output in outputs.items():
                    seen[name][:, stretch.readings] = levels[owners, output, times]
                for name, column in self._seen_values.items():
                    seen[name][:, stretch.readings] = ends[owners, column]
        return seen

    def _begun(
        self, stretch: Stretch, table: dict[str, Values], rows: int, before: Array | None
    ) -> Array:
        """The lanes with the period's changes. Those of the first have no state yet."""
        symbols = table | {TIME_S.value: np.nan_to_num(stretch.start_s, neginf=0)}
        if before is None:
            lanes = np.tile(self._given, (rows, len(stretch.dosing_of_experiment), 1))
        else:
            lanes = before.copy()
            symbols |= {own.value: before[..., column] for own, column in self._columns.items()}
        values = evaluate(list(stretch.beginning), symbols)
        for value, (owners, columns) in zip(values, stretch.beginning.values(), strict=True):
            lanes[:, owners, columns] = np.broadcast_to(value, lanes.shape[:2])[:, owners]
        return lanes

    def _solved(
        self, stretch: Stretch, lanes: Array, solved: _Solved
    ) -> tuple[Array, Array, Indices]:
        """The distinct lanes' outputs and ends, and which of them each of the lanes is."""
        flat = lanes.reshape(-1, lanes.shape[-1])
        dosings = np.tile(stretch.dosing_of_experiment, len(lanes))
        firsts, copies = distinct_rows(np.column_stack([flat, dosings]))
        copies = copies.reshape(lanes.shape[:2])
        if math.isfinite(stretch.start_s):
            return *self._through(stretch, flat[firsts], dosings[firsts]), copies
        key = (stretch.times_s.tobytes(), flat[firsts].tobytes())
        if key not in solved:  # Batches often share their pre-equilibration.
            solved[key] = self._through(stretch, flat[firsts], dosings[firsts])
        return *solved[key], copies

    def _through(self, stretch: Stretch, lanes: Array, dosings: Indices) -> tuple[Array, Array]:
        """The outputs (lanes, outputs, times), and the lanes at the end."""
        values, state = np.hsplit(lanes, [len(self._given)])
        cultures = self._cultures(values)
        simulator = self.simulator
        if stretch.is_first:
            state = starting_state(simulator, cultures)
        trend_per_h = values[:, self._columns[TREND_PER_H]]
        if trend_per_h.any():
            simulator = replace(simulator, course=Course({self._experiments.gain: trend_per_h}))

        parts = []
        now_s = stretch.changes_s[0]
        times_s = stretch.times_s[np.isfinite(stretch.times_s)]
        if len(times_s):
            amplitudes = stretch.amplitudes[dosings]
            state, outputs = simulator.follow(
                cultures, state, stretch.changes_s, amplitudes, times_s, stretch.emptied_s
            )
            parts.append(outputs)
            now_s = times_s[-1]
        if len(times_s) < len(stretch.times_s):
            read_s = self._experiments.times_s
            last_s = read_s[np.isfinite(read_s)].max(initial=0.0)
            state = rested(simulator, cultures, state, now_s, last_s)
            parts.append(simulator.output(cultures, state, now_s)[..., None])
        return np.concatenate(parts, axis=-1), np.hstack([values, state])

    def _cultures(self, values: Array) -> Cultures:
        plant = self.simulator.plant
        counts = np.cumsum([len(plant.nominal), len(plant.inputs), len(plant.outputs)])
        parameters, input_scales, output_scales, _ = np.hsplit(values, counts)
        cultures = plant.cultures(len(values))
        as_matrix(cultures)[:, : counts[0]] = parameters
        cultures["input_scale"] = input_scales
        cultures["output_scale"] = output_scales
        return cultures


def _distinct_terms(terms: Sequence[Term]) -> tuple[list[Term], Indices]:
    """The distinct ones, and the place of each among those."""
    places = {term: place for place, term in enumerate(dict.fromkeys(terms))}
    return list(places), np.array([places[term] for term in terms])
