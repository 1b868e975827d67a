"""The two rules of reading: every number is used or named, and every key is obeyed or refused."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from t4exp.errors import InputError, nearest
from t4exp.lab.cells import Cell, is_number
from t4exp.lab.keys import NAMING_KEYS, LogKeys
from t4exp.lab.record import Record
from t4exp.lab.sheet import Row, Sheet
from t4exp.lab.table import Column, Table
from t4exp.settings import Indices, Mask
from t4exp.wording import counted, first_few_and_count, ranges

_UNSEEN, _NAMED, _HEADING, _USED = range(4)
# These say how to read a kind of cell, so a file with no such cell obeys them.
_OF_SPELLING = ("time_unit", "zone", "day_first", "decimal", "sort")
OF_ALL_DOSES = ("time_h", "timestamp", "culture", "amplitude")
_CELLS_OF_A_DOSE = 3
_END_OF_A_DOSE = re.compile(r"\d,([^,]*),[-+.\de]+\Z")  # as next_doses.csv writes one


class Ledger:
    """Told what is used and obeyed, it names or refuses all the rest."""

    def __init__(self, keys: LogKeys) -> None:
        self.keys = keys
        self.warnings: list[str] = []
        self.headers: list[str] = []  # that a key could have named
        self.cultures: dict[str, None] = {}  # of the readings, with those that keys leave out
        self._sentences: list[dict[str, None]] = []
        self._counts: Counter[str] = Counter()
        self._obeyed: set[tuple[str, str]] = set()
        self._states: dict[int, Indices] = {}  # by a sheet's id, that of each of its cells

    def begin(self, text: str) -> None:
        """Start a sentence of the account."""
        self._sentences.append({text: None})

    def say(self, text: str) -> None:
        """Add to the latest sentence, once."""
        self._sentences[-1][text] = None

    def count(self, what: str, flags: Mask | Sequence[bool] | bool = True) -> None:
        """Add one, or one for each flag that is set, to a number that ends the account."""
        self._counts[what] += int(np.sum(flags))

    def obey(self, key: str, name: str = "") -> None:
        """Note that a key has acted, or one of the names in it."""
        self._obeyed.add((key, name))

    def take(self, key: str) -> Any:
        """Return a key's value to the step that obeys it."""
        self.obey(key)
        return getattr(self.keys, key)

    def has_obeyed(self, key: str, name: str) -> bool:
        """Return whether a name in a key has acted so far."""
        return (key, name) in self._obeyed

    def excuse(self, keys: Iterable[str]) -> None:
        """Pass the names that were those of a file which all_doses.csv replaces, but no slips."""
        known = [*self.headers, *self.cultures]
        for key in keys:
            for name in self.keys.names(key):
                is_slip = _resembles(name, known) and not _resembles(name, OF_ALL_DOSES)
                if not is_slip and not self.has_obeyed(key, name):
                    self.say(f"it needs no log.{key}={name}")
                    self.obey(key, name)

    def use(self, table: Table, columns: Collection[Column]) -> None:
        """Note that these columns have gone into the record, and name the table's others."""
        self._mark(table.sheet, table.heads, _HEADING)
        self._mark(table.sheet, columns, _USED)
        others = [column for column in (*table.columns, *table.asides) if column not in columns]
        if others:
            self._mark(table.sheet, others, _NAMED)
            self.say(f"left out {first_few_and_count(others, 100)}")

    def keep_lines(self, table: Table, is_kept: Mask, why: str) -> Table:
        """Return a table of these lines, and name the others."""
        if is_kept.all():
            return table
        if not is_kept.any():
            raise InputError(f"has no rows but those {why}")
        others = table[np.flatnonzero(~is_kept)].columns
        self._mark(table.sheet, others, _NAMED)
        if np.ptp(table.columns[0].rows):
            self.say(f"left out the rows {ranges(others[0].rows)} {why}")
        else:
            self.say(f"left out the columns {ranges(others[0].indices + 1)} {why}")
        return table[np.flatnonzero(is_kept)]

    def without(self, record: Record, is_left_out: Mask, why: str) -> Record:
        """Return a record in which some values are missing, and name them. Their times stay."""
        lost = record[is_left_out & record.has_value]
        if lost:
            self.say(f"left out {counted(len(lost), 'reading')} {why} (rows {ranges(lost.rows)})")
        return record.with_values(np.where(is_left_out, np.nan, record.value))

    def close_file(self, sheets: Sequence[Sheet], is_strict: bool) -> None:
        """Name what is left of a file; or in a strict one, as of doses, refuse it."""
        for sheet in sheets:
            if id(sheet) in self._states:
                self._close_sheet(sheet, is_strict)
                self._warn_of_merged(sheet)
            elif sheet.rows:
                self.say(f"left out the sheet '{sheet.name}'")
            hidden = sheet.unseen.hidden
            if hidden:
                self.say(f"the sheet '{sheet.name}' hides {hidden}, which changes nothing")
        self._states.clear()

    def close(self) -> str:
        """Refuse each key that has not acted, and return the account."""
        for key in self.keys.given:
            names = self.keys.names(key) if key in NAMING_KEYS else [""]
            idle = [name for name in names if (key, name) not in self._obeyed]
            if idle and key not in _OF_SPELLING:
                raise self.unknown(key, idle[0] or getattr(self.keys, key))
            if idle:
                self.say(f"no cell needed log.{key}={idle[0] or getattr(self.keys, key)}")
        for what, count in (+self._counts).items():
            self.say(f"{what}: {count:,}")
        sentences = [f"{first}: {'; '.join(parts)}." for first, *parts in self._sentences if parts]
        return " ".join(sentences)

    def unknown(self, key: str, name: str) -> InputError:
        """Return the error for a key that names nothing."""
        if name in self.headers:
            return InputError(f"log.{key}={name}: that column is in a file where it cannot act so")
        headers = first_few_and_count(dict.fromkeys(self.headers), 30)
        hint = nearest(str(name), self.headers)
        return InputError(f"log.{key}={name}: no column has that header, of {headers}{hint}")

    def _mark(self, sheet: Sheet, columns: Iterable[Column], state: int) -> None:
        """The last row and column stand for cells that the file lacks."""
        if id(sheet) not in self._states:
            self._states[id(sheet)] = np.zeros((len(sheet.rows) + 1, sheet.width + 1), np.int8)
        states = self._states[id(sheet)]
        for column in columns:
            rows = np.where(column.rows > 0, np.searchsorted(sheet.numbers, column.rows), -1)
            at = (rows, np.minimum(column.indices, sheet.width))
            states[at] = np.maximum(states[at], state)

    def _warn_of_merged(self, sheet: Sheet) -> None:
        def spans_used_cells(cells: Any) -> bool:
            rows = slice(*np.searchsorted(sheet.numbers, [cells.min_row, cells.max_row + 1]))
            columns = slice(min(cells.min_col - 1, sheet.width), cells.max_col)
            return (self._states[id(sheet)][rows, columns] == _USED).sum() > 1

        merged = first_few_and_count(filter(spans_used_cells, sheet.unseen.merged), 12)
        if merged:
            self.warnings.append(
                f"the cells {merged} are merged, and only the first has the value;"
                " unmerge and fill them if it is meant for all"
            )

    def _close_sheet(self, sheet: Sheet, is_strict: bool) -> None:
        states = self._states[id(sheet)][:-1]
        is_there = np.arange(states.shape[1]) < np.array([[len(row.values)] for row in sheet.rows])
        is_open = is_there & (states < _HEADING if is_strict else states == _UNSEEN)
        top = int(states.any(axis=1).argmax())
        whole_rows: list[int] = []
        strays = []
        for index in np.flatnonzero(is_open.any(axis=1)).tolist():
            row = sheet.rows[index]
            if is_strict:
                _refuse_unplaced(row, states[index], self.cultures, is_above=index < top)
            if states[index].any():
                unseen = np.flatnonzero(states[index] == _UNSEEN).tolist()
                strays += [(row.number, k + 1) for k in unseen if is_number(row.text(k))]
            else:
                above = sheet.rows[index - 1].number
                if above in whole_rows[-1:]:  # A range goes on over empty lines.
                    whole_rows += range(above + 1, row.number)
                whole_rows.append(row.number)
        if whole_rows:
            self.say(f"left out the rows {ranges(whole_rows)}, around the table")
        if strays:
            rows, columns = map(ranges, zip(*strays, strict=True))
            self.say(f"left out the numbers in the columns {columns} of the rows {rows}")


def _resembles(name: str, others: Iterable[str]) -> bool:
    return bool(difflib.get_close_matches(name, others, cutoff=0.75))


def _refuse_unplaced(row: Row, states: Indices, cultures: Collection[str], is_above: bool) -> None:
    """A row that was appended with no line break may hide in a note. A title may have a number."""
    used = [k for k in np.flatnonzero(states >= _HEADING).tolist() if row.text(k)]
    last_used = max(used, default=0)
    if (states[: len(row.values)] == _NAMED).all() and len(row.values) > _CELLS_OF_A_DOSE:
        last_used = len(row.values) - 1  # It is a whole row, which log.where has left out.
    appended = _END_OF_A_DOSE.search(",".join(row.texts[last_used:]))
    unseen = [text for text, state in zip(row.texts, states, strict=False) if state == _UNSEEN]
    numbers = [text for text in unseen if re.match(r"[-+.]?\d", text) and not row.is_comment()]
    if appended and appended[1] in cultures:
        numbers = [appended[0]]
    elif is_above and (len(numbers) < 2 or re.match(r"[^\W\d]{2}", row.text(0))):
        return
    if numbers:
        raise Cell(row.number, "outside the table", numbers[0]).error(
            "cannot be placed; give the file one form, or use the all_doses.csv of the last advice"
        )
