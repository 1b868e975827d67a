"""Reads one file, of readings, doses or targets, into a record."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.blocks import chosen_block, tables_in
from t4exp.lab.entries import Content
from t4exp.lab.grids import untimed_grids
from t4exp.lab.header import AMPLITUDE, READING, TARGET
from t4exp.lab.keys import LogKeys, by_channel
from t4exp.lab.ledger import OF_ALL_DOSES, Ledger
from t4exp.lab.roles import WITH_VALUES, Roles
from t4exp.lab.sheet import Sheet, open_sheets
from t4exp.lab.table import Table
from t4exp.wording import first_few

_OF_DOSES = ("time", "culture", "amplitude", "medium_change", "where", "ignore")
_NO_TABLE = (
    "has no rows of times under a header that names them; name their column in log.time,"
    " by its header or its number, and declare the table's first and last row in log.rows;"
    " or put a line such as 'Time: 1 h' just above each grid of a plate"
)
_NO_FORM = (
    "must have columns for the time, the culture and the {};"
    " or a time and a column for each well; or be a plate map"
)


def read_file(path: str | Path, content: Content) -> Content:
    """Fill in what a file holds, and return it. The readings' file comes first."""
    path = Path(path).expanduser()
    is_data = content.kind == READING
    ledger = content.ledger
    ledger.begin(f"From {path.name}")
    keys = ledger.keys if is_data else ledger.keys.without(READING, "channel", "sheet", "rows")
    is_all_doses = path.name == "all_doses.csv" and not is_data
    if is_all_doses:
        keys = _sparing_our_columns(keys)

    def roles_in(table: Table) -> Roles:
        return Roles(table, content.kind, content.needs.names, keys, ledger, is_all_doses)

    sheets = _declared_part(open_sheets(path), keys, ledger)
    sheets, tables = _tables(sheets, roles_in, content)
    for channel, (name,) in (by_channel(keys.channel) or {"": [""]}).items():
        block = chosen_block(tables, name)
        table = block or tables[0]
        ledger.headers += [column.text for column in table.columns]
        if table.label and (len(tables) > 1 or block):
            ledger.say(f"the block '{table.label}'")
        elif table.sheet.name:
            ledger.say(f"the sheet '{table.sheet.name}'")
        roles = roles_in(table)
        if name and not block:
            roles = _of_channel(roles, name, ledger)
        ledger.obey("channel", name)
        _obey_column_keys(roles, ledger)
        content.add(roles, channel)
    if is_all_doses:
        ledger.excuse(_OF_DOSES)
    ledger.close_file(sheets, is_strict=not is_data)
    return content


def _sparing_our_columns(keys: LogKeys) -> LogKeys:
    """Such a header meant another column in the file that all_doses.csv replaces."""
    ours = [*OF_ALL_DOSES, "medium_change"] if keys.medium_change else OF_ALL_DOSES
    ignore = [name for name in keys.names("ignore") if name.casefold() not in ours]
    where = {name: own for name, own in (keys.where or {}).items() if name.casefold() not in ours}
    return keys.model_copy(update={"ignore": ignore, "where": where})


def _obey_column_keys(roles: Roles, ledger: Ledger) -> None:
    """One that no other file can obey is refused before a guess takes its place."""
    is_only_file = not (roles.keys.doses or roles.keys.targets)
    of_values = () if roles.kind == TARGET else (AMPLITUDE, READING)
    for key in ("time", "culture", *of_values):
        for name in roles.keys.names(key):
            if (key, name) in roles.keyed:
                ledger.obey(key, name)
            elif is_only_file or key == READING:
                raise ledger.unknown(key, name)


def _declared_part(sheets: list[Sheet], keys: LogKeys, ledger: Ledger) -> list[Sheet]:
    """The sheet of log.sheet, with the rows of log.rows."""
    names = [sheet.name for sheet in sheets]
    if keys.sheet is not None:
        if keys.sheet not in names:
            choices = f"must be one of {', '.join(names)}" if any(names) else "a text has no sheets"
            raise InputError(f"log.sheet={keys.sheet}: {choices}")
        ledger.obey("sheet", keys.sheet)
        ledger.say(f"of the sheets {first_few(names, 30)}, only one is read")
        sheets = [sheets[names.index(keys.sheet)]]
    if keys.rows is None:
        return sheets
    first, last = ledger.take("rows")
    ledger.say(f"left out all but the rows {first} to {last}")
    parts = []
    for sheet in sheets:
        rows = [row for row in sheet.rows if first <= row.number <= last]
        is_ended = sheet.is_ended or rows[-1:] != sheet.rows[-1:]
        parts.append(replace(sheet, rows=rows, is_ended=is_ended))
    return parts


def _tables(
    sheets: list[Sheet], roles_in: Callable[[Table], Roles], content: Content
) -> tuple[list[Sheet], list[Table]]:
    """The sheets, of a text only that with its true delimiter, and the likeliest tables in them."""
    kind = content.kind
    is_text = sheets[0].delimiter is not None
    tables: list[Table] = []
    failures = []
    for sheet in sheets:
        try:
            tables += tables_in(sheet, content.ledger.keys, kind)
        except InputError as error:
            of_sheet = f"the sheet '{sheet.name}', {error}, or choose another in log.sheet"
            failures.append(InputError(of_sheet) if len(sheets) > 1 and sheet.name else error)
    if failures and not (is_text and tables):
        raise failures[0]
    if not tables:
        raise InputError(_NO_TABLE if kind == READING else _NO_FORM.format(kind))

    rank = {table: roles_in(table).rank for table in tables}
    if is_text:  # Rows that were appended to doses may have another delimiter.
        likeliest = min(tables, key=lambda table: (rank[table], -len(table.columns)))
        earliest = min(tables, key=lambda table: table.sheet.rows[table.span.start].number)
        sheets = [(likeliest if kind == READING else earliest).sheet]
        tables = [table for table in tables if table.sheet is sheets[0]]
    best_rank = min(rank[table] for table in tables)
    best = [table for table in tables if rank[table] == best_rank]
    neighbours = [table for table in tables if table.sheet is best[0].sheet]
    if kind != READING and max(len(best), len(neighbours)) > 1:
        raise InputError(f"holds several tables; give all its {kind}s one form")
    passed_over = [one for one in neighbours if one not in best and rank[one] <= WITH_VALUES]
    for table in (*passed_over, *untimed_grids(neighbours)):
        content.ledger.warnings.append(
            f"row {table.sheet.rows[table.span.start].number} heads another table of readings,"
            " which is left out; give them one form, or choose one with log.rows"
        )
    if len({table.sheet.name for table in best}) > 1:
        best = [replace(one, plate=f"{one.sheet.name}/{one.plate}".strip("/")) for one in best]
    return sheets, best


def _of_channel(roles: Roles, channel: str, ledger: Ledger) -> Roles:
    """The lines that name a channel, or else the column that it heads as the readings."""
    table = roles.table
    wanted = channel.casefold()
    naming = [column for column in table.columns if wanted in map(str.casefold, column.texts)]
    naming = [column for column in naming if "channel" in column.words] or naming
    headed = [column for column in table.columns if column.is_among([channel])]
    if len(naming) == 1:
        is_its = np.array([text.casefold() == wanted for text in naming[0].texts])
        return roles.on(ledger.keep_lines(table, is_its, f"whose {naming[0]} is not {channel}"))
    if naming:
        raise InputError(f"log.channel={channel}: stands in {first_few(naming, 6)}; use log.where")
    if len(headed) != 1 or roles.keys.reading:
        raise InputError(f"log.channel={channel}: names no block, column or cell of the table")
    return replace(roles, keys=roles.keys.model_copy(update={READING: channel}))
