"""Solves the linear equations of an implicit step, as formulas.

It takes a sparse Jacobian whose entries are terms, and emits terms for the solution of
(shift·I - Jacobian)·x = known. The order of elimination is chosen here, once, so the compiled code
has no loops and no search for pivots. Each pivot is the diagonal entry that fills in least, by the
rule of Markowitz, "The Elimination Form of the Inverse" (1957).
"""

from collections.abc import Sequence
from typing import NamedTuple

from t4exp.errors import InputError
from t4exp.plants.equations.terms import ZERO, Term, total

MAX_ELIMINATIONS = 60_000

SparseRow = dict[int, Term]  # the entries that are not 0, by their column


class _Elimination(NamedTuple):
    """One pivot's step of Gaussian elimination."""

    position: int  # on the diagonal
    inverse_pivot: Term
    lower: SparseRow  # the multiple of the pivot's row that is taken from each other row
    upper: SparseRow  # the pivot's row, without the pivot


class SparseLu:
    """The LU factors of shift·I - Jacobian."""

    def __init__(self, jacobian: Sequence[SparseRow], shift: Term) -> None:
        self.pivots = [ZERO] * len(jacobian)  # of each row
        self._eliminations: list[_Elimination] = []
        # What is left to eliminate: each row's entries, and the rows that each column is in.
        self._rows: dict[int, SparseRow] = {}
        self._columns: dict[int, set[int]] = {index: set() for index in range(len(jacobian))}
        for index, derivatives in enumerate(jacobian):
            row = {column: -derivative for column, derivative in derivatives.items()}
            row[index] = shift - derivatives.get(index, ZERO)
            self._rows[index] = row
            for column in row:
                self._columns[column].add(index)

        work = 0
        while self._rows:
            index = min(self._rows, key=self._fill_in)
            work += self._fill_in(index)
            if work > MAX_ELIMINATIONS:
                raise InputError(
                    "its states are so densely coupled that a step passes"
                    f" the limit of {MAX_ELIMINATIONS:,} eliminations"
                )
            self._eliminate(index)

    def solve(self, known: Sequence[Term]) -> list[Term]:
        """Return x, by forward and then backward substitution."""
        values = list(known)
        for step in self._eliminations:
            for row, factor in step.lower.items():
                values[row] = values[row] - factor * values[step.position]
        for step in reversed(self._eliminations):
            solved = total(entry * values[column] for column, entry in step.upper.items())
            values[step.position] = (values[step.position] - solved) * step.inverse_pivot
        return values

    def _fill_in(self, index: int) -> int:
        """How many entries change if this diagonal entry is the next pivot."""
        return (len(self._rows[index]) - 1) * (len(self._columns[index]) - 1)

    def _eliminate(self, index: int) -> None:
        upper = self._rows.pop(index)
        pivot = upper.pop(index)
        inverse_pivot = 1.0 / pivot
        other_rows = sorted(self._columns.pop(index) - {index})
        lower = {row: self._rows[row].pop(index) * inverse_pivot for row in other_rows}
        for column, entry in upper.items():
            self._columns[column].discard(index)
            self._columns[column].update(other_rows)
            for row, factor in lower.items():
                self._rows[row][column] = self._rows[row].get(column, ZERO) - factor * entry
        self.pivots[index] = pivot
        self._eliminations.append(_Elimination(index, inverse_pivot, lower, upper))
