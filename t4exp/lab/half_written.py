"""Rows of a text that may have been cut, as where an instrument is still writing the last."""

import re
from dataclasses import replace

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import is_number
from t4exp.lab.header import READING
from t4exp.lab.ledger import Ledger
from t4exp.lab.roles import Roles
from t4exp.lab.sheet import Row
from t4exp.lab.table import Table, any_filled

_COMPARED = 3  # of a culture's earlier cells


def without_cut_row(roles: Roles, ledger: Ledger) -> Table:
    """Return the table, emptied of a last row that looks cut. Of doses, such a row is refused."""
    table = roles.table
    last = table.sheet.rows[-1]
    is_cut, is_in_doubt = _judge_last_cell(roles, last)
    is_cut |= _lacks_values(roles, last)
    problem = f"row {last.number} has no line break after it, and may be half-written"
    if is_cut and roles.kind != READING:
        raise InputError(f"{problem}; end the line if it is whole")
    if is_cut or is_in_doubt:
        fate = "so it is left out" if is_cut else f"but its {last.texts[-1]} is used"
        ledger.warnings.append(f"{problem}, {fate}; end the line if it is whole")
    if not is_cut:
        return table
    columns = [column.emptied(column.rows == last.number) for column in table.columns]
    return replace(table, columns=columns)


def warn_of_short_rows(roles: Roles, ledger: Ledger) -> None:
    """Name a lone row that stops amid its values, as where an instrument lost power."""
    sheet = roles.table.sheet
    lengths = np.zeros(sheet.numbers[-1] + 1, int)
    lengths[sheet.numbers] = [len(row.values) for row in sheet.rows]
    stop_at_a_value: set[int] = set()
    lack_one: set[int] = set()
    for column, *_ in roles.values:
        last = lengths[column.rows] - 1
        stop_at_a_value.update(column.rows[(column.indices == last) & any_filled([column])])
        lack_one.update(column.rows[column.indices > last])
    short = stop_at_a_value & lack_one
    if len(short) == 1:
        ledger.warnings.append(
            f"row {short.pop()} has fewer cells than the others, and may have been cut, but its"
            " last is used; fill the row with empty cells if it is whole"
        )


def _lacks_values(roles: Roles, last: Row) -> bool:
    """A time with nothing after its delimiter is a visit, and lacks none."""
    indices = [
        k for own in roles.values for k in own.column.indices[own.column.rows == last.number]
    ]
    is_a_visit = not last.texts[-1] and not any(map(last.text, indices))
    return max(indices, default=0) >= len(last.values) and not is_a_visit


def _judge_last_cell(roles: Roles, last: Row) -> tuple[bool, bool]:
    """Whether it looks cut, and whether it may be. Neither matters in a column that is not read."""
    values = [series.column for series in roles.values]
    labels = roles.named("culture") or [one for one in roles.table.columns if one.names_cultures]
    labels += roles.named("where")
    for column in (*values, *roles.times, *labels, *roles.named("dilution")):
        is_last = (column.rows == last.number) & (column.indices == len(last.values) - 1)
        if is_last.any():
            break
    else:
        return False, False
    line = int(is_last.argmax())
    text = column.texts[line]
    if not text:
        return roles.kind != READING, False

    is_own = np.ones(line, bool)
    for label in set(labels) - {column}:
        is_own &= np.array(label.texts[:line]) == label.texts[line]
    earlier = [column.texts[k] for k in np.flatnonzero(is_own)[-_COMPARED:]]
    kin = values if column in values else [column]
    alike = {own for one in kin for own in one.texts[:line]}
    is_shorter = is_number(text) and any(
        len(_parts(text)[1]) < len(_parts(own)[1]) for own in earlier
    )
    begins_another = column not in values and any(own.startswith(text) for own in alike - {text})
    return _looks_cut(text, earlier, alike), is_shorter or begins_another


def _looks_cut(text: str, earlier: list[str], alike: set[str]) -> bool:
    """Is it the beginning of a cell like its culture's `earlier` ones, or all that are `alike`?"""
    if not is_number(text):
        return text not in alike and any(other.startswith(text) for other in alike)
    decimals = [_parts(other)[1] for other in alike if is_number(other)]
    keeps_zeros = any(re.search(r"\d0$", own) for own in decimals)
    has_exponents = any("e" in own.casefold() for own in decimals) and not text.startswith("0")
    is_fixed = (keeps_zeros or has_exponents) and len(set(map(len, decimals))) == 1
    if text.endswith((".", ",")) or (is_fixed and len(_parts(text)[1]) < len(decimals[0])):
        return True
    wholes = [_parts(other)[0] for other in earlier if re.match(r"\d", other)]
    if not text.isdecimal() or len(wholes) < 2:
        return False
    return all(len(text) < len(own) and 3 * int(text) < int(own) for own in wholes)  # a tenth


def _parts(number: str) -> tuple[str, str]:
    """The digits before its decimal mark, and those after."""
    whole = re.sub(r"\D.*", "", number.lstrip("+-"))
    return whole, re.sub(r"^[^.,]*.?", "", number)
