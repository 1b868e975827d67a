"""The columns of a table that the keys name. Only the others are open to a guess."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from t4exp.errors import InputError
from t4exp.lab.header import AMPLITUDE, READING
from t4exp.lab.keys import COLUMN_KEYS, LogKeys
from t4exp.lab.ledger import Ledger
from t4exp.lab.table import Column, Table


@dataclass(frozen=True)
class Declared:
    """`kind` is what the file is read for, and `names` are the plant's own for each kind."""

    table: Table
    kind: str
    names: Mapping[str, Sequence[str]]
    keys: LogKeys  # those that bear on this file
    ledger: Ledger
    is_all_doses: bool  # whose columns no number in a key can mean

    def on(self, table: Table) -> Self:
        """Return the same of what is left of the table."""
        return self if table is self.table else replace(self, table=table)

    @cached_property
    def keyed(self) -> dict[tuple[str, str], Column]:
        """The column of each key and name in it. One that is not here may be in another file."""
        pairs = [(key, name) for key in COLUMN_KEYS for name in self.keys.names(key)]
        found = {pair: self._column(*pair) for pair in pairs}
        return {pair: column for pair, column in found.items() if column}

    def named(self, key: str) -> list[Column]:
        """Return the columns that a key names."""
        return [column for (own, _), column in self.keyed.items() if own == key]

    def _column(self, key: str, name: str) -> Column | None:
        """By its header, or in the key's own file by its number. No time's header is one."""
        columns = self.table.columns
        own_kind = AMPLITUDE if key == AMPLITUDE and self.keys.doses else READING
        numbered = []
        if name.isdecimal() and self.kind == own_kind and not self.is_all_doses:
            numbered = [one for one in columns if (one.indices == int(name) - 1).all()][:1]
        headed = [column for column in columns if column.text == name]
        headed = headed or [column for column in columns if column.is_among([name])]
        if not headed or (key == "time" and name.isdecimal()):
            return numbered[0] if numbered else None
        if len(headed) > 1:
            raise InputError(f"log.{key}={name}: several columns have that header; give its number")
        if numbered and numbered != headed and self.keys.time_numbers:
            raise InputError(f"log.{key}={name}: may be a header or a number; rename that column")
        return headed[0]

    @cached_property
    def open(self) -> list[Column]:
        """The columns that no key has named."""
        ignored = self.keys.names("ignore")
        # What the readings ignore, such as their amplitude, may be needed in another file.
        if self.kind != READING:
            ignored = [name for name in ignored if not self.ledger.has_obeyed("ignore", name)]
        for (key, _), column in self.keyed.items():
            if column.is_among(ignored) and key != "where":
                raise InputError(f"log.ignore={column.text}: log.{key} names that column too")
        named = set(self.keyed.values())
        return [one for one in self.table.columns if one not in named and not one.is_among(ignored)]

    def is_ignored(self, column: Column) -> bool:
        """Return whether log.ignore names it, for this file or for the readings."""
        return column.is_among(self.keys.names("ignore"))
