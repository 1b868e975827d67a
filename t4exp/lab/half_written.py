"""An instrument may still be writing the last row of a text that does not end its line."""

import re
from dataclasses import replace

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import is_number
from t4exp.lab.header import READING
from t4exp.lab.roles import Roles

_COMPARED = 3  # of a culture's earlier cells


def distrust_last_row(roles: Roles) -> None:
    """Empty a last row of readings that looks cut, refuse one of doses, and name one in doubt."""
    table = roles.table
    last = table.sheet.rows[-1]
    end = len(last.values) - 1
    values = [series.column for series in roles.values]
    labels = roles.named("culture") or [one for one in table.columns if one.names_cultures]
    in_last = [(one, line) for one in values for line in np.flatnonzero(one.rows == last.number)]
    lacks_cells = any(one.indices[line] > end for one, line in in_last)
    is_a_visit = not last.text(end) and not any(one.texts[line] for one, line in in_last)
    is_cut = lacks_cells and not is_a_visit
    is_in_doubt = False
    for column in (*values, *roles.times, *labels, *roles.named("dilution")):
        for line in np.flatnonzero((column.rows == last.number) & (column.indices == end)):
            is_own = np.ones(line, bool)
            for label in (one for one in labels if one is not column):
                is_own &= np.array(label.texts[:line]) == label.texts[line]
            earlier = [column.texts[k] for k in np.flatnonzero(is_own)[-_COMPARED:]]
            kin = values if column in values else [column]
            alike = {text for one in kin for text in one.texts[:line]}
            text = column.texts[line]
            is_cut |= _looks_cut(text, earlier, alike) if text else roles.kind != READING
            follows_fractions = bool(earlier) and not any(map(str.isdecimal, earlier))
            begins_another = column in labels and any(
                one.startswith(text) for one in alike - {text}
            )
            is_in_doubt = begins_another or (text.isdecimal() and follows_fractions)

    problem = f"row {last.number} has no line break after it, and may be half-written"
    if is_cut and roles.kind != READING:
        raise InputError(f"{problem}; end the line if it is whole")
    if is_cut or is_in_doubt:
        fate = "so it is left out" if is_cut else f"but its {last.texts[-1]} is used"
        roles.ledger.warnings.append(f"{problem}, {fate}; end the line if it is whole")
    if is_cut:
        for column in table.columns:
            pairs = zip(column.values, column.rows == last.number, strict=True)
            column.become(replace(column, values=[None if cut else own for own, cut in pairs]))


def _looks_cut(text: str, earlier: list[str], alike: set[str]) -> bool:
    """Is it the beginning of a cell like its culture's `earlier` ones, or all that are `alike`?"""
    if not is_number(text):
        return text not in alike and any(other.startswith(text) for other in alike)
    decimals = [_parts(other)[1] for other in alike if is_number(other)]
    keeps_zeros = any(re.search(r"\d0$", own) for own in decimals)
    is_fixed = keeps_zeros and len(set(map(len, decimals))) == 1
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
