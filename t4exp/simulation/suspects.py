"""The members that a solver is likeliest to have got wrong: the extremes of a population."""

from typing import NamedTuple

import numpy as np

from t4exp.settings import Array, Indices
from t4exp.simulation.trace import Traces


class Suspects(NamedTuple):
    """Their whole runs, with a row for each."""

    members: Indices
    amplitudes: Array  # (members, samples, inputs)
    states: Array  # (members, samples, states)
    output: Array  # (members, outputs, times)
    extremity: Array  # (members, kinds); of each kind, the largest is a suspect


def suspects_in(trace: Traces, members: Indices) -> Suspects:
    """Return the first member, and those that go highest, lowest, or bend most sharply."""
    levels = trace.samples["output_true"]
    bend = np.abs(np.diff(levels, 2)).max(axis=-1, initial=0.0)
    peak = trace.output.max(axis=-1)
    trough = trace.output.min(axis=-1)
    extremity = np.column_stack([np.zeros(len(members)), peak, -peak, -trough, bend])
    rows = _extremes(extremity)
    states = np.stack([state[rows] for state in trace.states], axis=1)
    amplitudes = trace.amplitudes[rows]
    return Suspects(members[rows], amplitudes, states, trace.output[rows], extremity[rows])


def most_suspect(*groups: Suspects) -> Suspects:
    """Return those of all groups that would have been chosen from their members together."""
    joined = [np.concatenate(parts) for parts in zip(*groups, strict=True)]
    rows = _extremes(joined[-1])
    return Suspects(*(part[rows] for part in joined))


def _extremes(extremity: Array) -> Indices:
    return np.unique(extremity.argmax(axis=0))
