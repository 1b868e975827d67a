"""Sorts experiments into batches that share their times, and so can share a call of the solver."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from t4exp.fitting.experiments import Dosing, Experiments, Period
from t4exp.fitting.readings import places_of
from t4exp.plants.equations.terms import Term
from t4exp.settings import Array, Indices

_INSTANT = 1e-12  # of a time


class Stretch(NamedTuple):
    """One period of a batch of experiments."""

    is_first: bool
    start_s: float
    times_s: Array  # of the readings, and perhaps infinity; then the end, if a period follows
    beginning: Mapping[Term, Indices]  # each value that is set: (2, places), experiment and column
    changes_s: Array
    amplitudes: Array  # (distinct dosings, changes, inputs)
    emptied_s: frozenset[float]
    dosing_of_experiment: Indices
    readings: Indices
    experiment_of_reading: Indices
    time_of_reading: Indices

    def without_idle_changes(self, are_amounts: bool) -> "Stretch":
        """Return it with only the changes at which something happens to some culture."""
        matters = (np.diff(self.amplitudes, axis=1, prepend=np.nan) != 0).any(axis=(0, 2))
        matters |= are_amounts & self.amplitudes.any(axis=(0, 2))
        matters |= np.isin(self.changes_s, list(self.emptied_s))
        return self._replace(
            changes_s=self.changes_s[matters], amplitudes=self.amplitudes[:, matters]
        )


def batches_of(experiments: Experiments, columns: Mapping[Term, int]) -> list[list[Stretch]]:
    """Return each batch's stretches, in order. `columns` has the place of all that may be set."""
    readings_of = places_of(experiments.of_reading)
    alike = defaultdict(list)
    for index, readings in enumerate(readings_of):
        if len(readings):
            timings = map(_timing, experiments.periods[index])
            alike[*timings, experiments.times_s[readings].max()].append(index)
    return [
        _stretches(
            [experiments.periods[index] for index in batch],
            [readings_of[index] for index in batch],
            experiments.times_s,
            columns,
        )
        for batch in alike.values()
    ]


def _timing(period: Period) -> tuple[object, ...]:
    if period.dosing is None:
        return (period.start_s,)
    return period.start_s, period.dosing.changes_s.tobytes(), period.dosing.emptied_s


def _stretches(
    experiments: list[Sequence[Period]],
    readings_of: list[Indices],
    all_times_s: Array,
    columns: Mapping[Term, int],
) -> list[Stretch]:
    readings = np.concatenate(readings_of)
    read_s = all_times_s[readings]
    owners = np.repeat(np.arange(len(experiments)), list(map(len, readings_of)))
    starts_s = [period.start_s for period in experiments[0] if period.start_s <= read_s.max()]
    period_of_reading = np.searchsorted(starts_s, read_s, side="right") - 1
    stretches = []
    for index, start_s in enumerate(starts_s):
        is_own = period_of_reading == index
        times_s = np.unique(read_s[is_own])
        if start_s == -math.inf:
            times_s = np.union1d(times_s, math.inf)
        elif index + 1 < len(starts_s):
            # At a time that both share, a period's changes come before the model's events.
            end_s = starts_s[index + 1]
            times_s = np.union1d(times_s, end_s - _INSTANT * (abs(end_s) or 1.0))

        periods = [own[index] for own in experiments]
        dosings = [period.dosing or _no_dosing(start_s, times_s) for period in periods]
        amplitudes = np.array([dosing.amplitudes for dosing in dosings])
        firsts, dosing_of_experiment = distinct_rows(amplitudes.reshape(len(periods), -1))
        stretch = Stretch(
            is_first=index == 0,
            start_s=start_s,
            times_s=times_s,
            beginning=_beginning(periods, columns),
            changes_s=dosings[0].changes_s,
            amplitudes=amplitudes[firsts],
            emptied_s=dosings[0].emptied_s,
            dosing_of_experiment=dosing_of_experiment,
            readings=readings[is_own],
            experiment_of_reading=owners[is_own],
            time_of_reading=np.searchsorted(times_s, read_s[is_own]),
        )
        stretches.append(stretch)
    return stretches


def _no_dosing(start_s: float, times_s: Array) -> Dosing:
    changes_s = np.union1d(np.nan_to_num(start_s, neginf=0), times_s[np.isfinite(times_s)])
    return Dosing(changes_s, np.zeros((len(changes_s), 1)))


def _beginning(periods: Sequence[Period], columns: Mapping[Term, int]) -> dict[Term, Indices]:
    places = defaultdict(list)
    for experiment, period in enumerate(periods):
        for target, value in period.changes.items():
            places[value].append((experiment, columns[target]))
    return {value: np.transpose(own) for value, own in places.items()}


def distinct_rows(matrix: Array) -> tuple[Indices, Indices]:
    """Return where each distinct row first stands, and for every row which of those it equals."""
    rows = np.ascontiguousarray(matrix)
    as_bytes = rows.view(np.dtype((np.void, rows[0].nbytes)))[:, 0]
    _, firsts, copies = np.unique(as_bytes, return_index=True, return_inverse=True)
    return firsts, copies
