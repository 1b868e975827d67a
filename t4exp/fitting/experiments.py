"""What was done to a plant and what was read of it, in one form for logs, PEtab and designs.

Formulas are Terms. They know a parameter of the plant by its name, a state by `state_symbol`, and
all else by the symbols here.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from t4exp.plants.equations.terms import Term, symbol
from t4exp.settings import Array, Indices

TREND_PER_H = symbol("#trend_per_h")  # of the logarithm of the plant's gain


def table_symbol(label: str) -> Term:
    """Return the symbol of a row of the table, from which the plant's own value may differ."""
    return symbol(f"#table_{label}")


def output_symbol(index: int) -> Term:
    """Return the symbol of the plant's output on this place of their axis."""
    return symbol(f"#output_{index}")


def scale_symbol(field: str, channel: int) -> Term:
    """Return the symbol of one channel's `input_scale` or `output_scale`."""
    return symbol(f"#{field}_{channel}")


def placeholder_symbol(name: str) -> Term:
    """Return the symbol of something that each reading fills in for itself."""
    return symbol(f"#placeholder_{name}")


class Dosing(NamedTuple):
    """What an actuator gives, as `Simulator.follow` takes it."""

    changes_s: Array  # from the period's start on; they include the times of its readings
    amplitudes: Array  # (changes, inputs)
    emptied_s: frozenset[float] = frozenset()


class Period(NamedTuple):
    """A stretch of an experiment. One that starts at minus infinity lasts until all is steady.

    The first sets parameters, from which the plant's start follows. A later one may set states too,
    and keeps all that it does not set.
    """

    start_s: float
    changes: Mapping[Term, Term]  # of the table, and of how the last period ended
    dosing: Dosing | None = None


class Observable(NamedTuple):
    """How some readings follow from the plant."""

    mean: Term
    sd: Term
    readings: Indices
    fillings: Mapping[Term, Sequence[Term]]  # a placeholder's value for each, of the table


class Experiments(NamedTuple):
    """Each experiment is a list of periods, on a culture of its own."""

    periods: Sequence[Sequence[Period]]
    observables: Sequence[Observable]
    of_reading: Indices  # the experiment of each reading
    times_s: Array  # of each reading; at infinity, all is steady
    gain: str = ""  # the parameter on which TREND_PER_H acts
