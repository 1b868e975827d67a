"""Which of a table's lines hold entries, and whose they are."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from t4exp.errors import InputError, nearest
from t4exp.lab.half_written import warn_of_short_rows, without_cut_row
from t4exp.lab.header import CULTURE, READING
from t4exp.lab.keys import listed
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import MAX_CULTURES
from t4exp.lab.record import whose
from t4exp.lab.remarks import culture_columns, medium_changes_in, tells_apart
from t4exp.lab.roles import Roles
from t4exp.lab.table import Column, any_filled
from t4exp.lab.times import kind_of_time
from t4exp.lab.wells import culture_named, spelling_of, well_name
from t4exp.settings import Mask
from t4exp.wording import first_few, first_few_and_count

_SAMPLED_LINES = 100
_PLATE = {"plate", "barcode"}
_STRAY_MARKS = ".,;:?*`\0"


def keep_entries(roles: Roles, ledger: Ledger) -> Roles:
    """Return the roles in the lines that hold entries."""
    sheet = roles.table.sheet
    if not sheet.is_ended:
        roles = roles.on(without_cut_row(roles, ledger))
    for name, wanted in (roles.keys.where or {}).items():
        column = roles.keyed.get(("where", name))
        if column:
            roles = _where(roles, column, listed(wanted), ledger)
            ledger.obey("where", name)
    if sheet.delimiter:
        warn_of_short_rows(roles, ledger)
    if not roles.times:
        return roles
    return roles.on(ledger.keep_lines(roles.table, _is_a_visit(roles), "with no time or value"))


def _where(roles: Roles, column: Column, wanted: list[str], ledger: Ledger) -> Roles:
    """A dose whose cell is empty, or in another case, cannot be placed."""
    is_kept = np.isin(column.texts, wanted)
    if roles.kind != READING:
        alike = ["", *map(str.casefold, wanted)]
        is_unclear = np.isin([text.casefold() for text in column.texts], alike) & ~is_kept
        is_unclear &= _says_something(roles)
        if is_unclear.any():
            raise column.cell(is_unclear.argmax()).error("may be meant by log.where; mend it")
    why = f"whose {column} is not {' or '.join(wanted)}"
    return roles.on(ledger.keep_lines(roles.table, is_kept, why))


def keep_named(roles: Roles, ledger: Ledger) -> tuple[Roles, list[Column]]:
    """Return the roles in the lines that name their culture, and the columns in which they do."""
    labels = _labels(roles)
    is_named = any_filled(labels)
    for plates in (one for one in labels if one.words & _PLATE and any(one.texts)):
        is_blank = np.isin(names_in(labels, len(is_named)), roles.keys.names("blanks"))
        lacks_plate = is_named & ~is_blank & ~any_filled([plates])
        if lacks_plate.any():
            raise plates.cell(lacks_plate.argmax()).error("names no plate; fill it in")
    if is_named.all() or not is_named.any():
        return roles, labels
    # An instrument's own rows, such as references, have a word that no culture's row has.
    are_its_own = any(tells_apart(column, ~is_named) for column in roles.others)
    is_lost = ~is_named & _says_something(roles)
    if is_lost.any() and not (are_its_own and roles.kind == READING):
        raise labels[0].cell(is_lost.argmax()).error("names no culture; fill it in")
    table = ledger.keep_lines(roles.table, is_named, f"with no {labels[0]}")
    return roles.on(table), [table.columns[roles.table.columns.index(one)] for one in labels]


def _is_a_visit(roles: Roles) -> Mask:
    """A line with no value is one if its time is spelled as the others are, unlike "Day 2".

    An instrument lays rows out ahead, with the time 0, for readings that it never takes.
    """
    texts = roles.times[0].texts
    is_visit = _says_something(roles)
    kinds = set(
        map(kind_of_time, {texts[line] for line in np.flatnonzero(is_visit)[:_SAMPLED_LINES]})
    )
    for line in np.flatnonzero(~is_visit):
        digit = "[1-9]" if line and len(roles.table.wells) > 1 else r"\d"
        is_alike = not kinds or kind_of_time(texts[line]) in {*kinds, ""}
        is_visit[line] = is_alike and bool(re.search(digit, texts[line]))
    return is_visit


def _says_something(roles: Roles) -> Mask:
    declared = roles.named("medium_change")
    changes = [medium_changes_in(one, one in declared) for one in (*declared, *roles.others)]
    has_value = any_filled([series.column for series in (*roles.values, *roles.amplitudes)])
    return np.any([has_value, *changes], axis=0)


def _labels(roles: Roles) -> list[Column]:
    named = roles.named("culture")
    are_headed = any(series.culture for series in roles.values)
    if roles.kind != READING:
        found = [one for one in roles.others if one.words & CULTURE and not are_headed]
        if len(found) > 1 and not named:
            columns = first_few(found, 6)
            raise InputError(f"the columns {columns} could each be the culture; set log.culture")
        return named or found

    wells = named or [one for one in roles.others if one.names_cultures]
    for column in (one for one in roles.others if "channel" in one.words and wells):
        pairs = set(zip(column.texts, *(one.texts for one in wells), strict=True))
        if len(pairs) > len({pair[1:] for pair in pairs}):
            channels = first_few(dict.fromkeys(column.texts), 12)
            raise InputError(f"has channels in {column}; set log.channel to one of {channels}")
    found = named or culture_columns(roles.others, roles.time.texts)
    if not are_headed or named:
        return found
    if found and len(set(found[0].texts)) > 1:
        raise InputError(
            f"has cultures both in columns and in {found[0]}; if that tells plates apart,"
            " name it in log.culture"
        )
    return []


def names_in(labels: Sequence[Column], count: int) -> list[str]:
    """Return the culture that each line names, or ""."""
    if len(labels) < 2:
        return labels[0].texts if labels else [""] * count
    return ["_".join(filter(None, own)) for own in zip(*(one.texts for one in labels), strict=True)]


def plates_of(labels: Sequence[Column], owners: list[str], headed: set[str]) -> dict[str, str]:
    """Return each culture's, where a column is headed so, or names the lines of headed wells."""
    plates = next((one for one in labels if one.words & _PLATE or headed != {""}), None)
    if plates is None or (len(labels) == 1 and headed == {""}):
        return {}
    pairs = set(zip(owners, plates.texts, strict=True))
    return {whose(owner, well): plate for owner, plate in pairs for well in headed}


def chosen_cultures(ledger: Ledger) -> set[str]:
    """Return those that log.only and log.ignore keep, with the blanks."""
    cultures = ledger.cultures
    _refuse_near_twins(cultures)

    def named_in(key: str) -> set[str]:
        found = {name: culture_named(name, cultures) for name in ledger.keys.names(key)}
        for name, culture in found.items():
            if culture is not None:
                ledger.obey(key, name)
            elif key != "ignore":  # That may name a column.
                known = first_few(filter(None, cultures), 40) or "none, as log.culture names none"
                wells = [
                    own for own in cultures if spelling_of(own).endswith(f"_{well_name(name)}")
                ]
                hint = (
                    f"; list each plate's: {first_few(wells, 8)}"
                    if wells
                    else nearest(name, cultures)
                )
                raise InputError(f"log.{key}={name}: its cultures are {known}{hint}")
        return {culture for culture in found.values() if culture is not None}

    asked = named_in("only") | named_in("blanks")
    ignored = named_in("ignore")
    if asked & ignored:
        raise InputError(f"log.ignore={min(asked & ignored)}: another key asks for that culture")
    chosen = (asked if ledger.keys.only else set(cultures)) - ignored
    if not 0 < len(chosen) <= MAX_CULTURES:
        raise InputError(f"must have from 1 to the limit of {MAX_CULTURES:,} cultures")
    others = [name for name in cultures if name not in chosen]
    if others:
        ledger.say(f"the keys leave out the cultures {first_few_and_count(others, 100)}")
    return chosen


def _refuse_near_twins(names: Collection[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        twin = spellings.setdefault(name.casefold().strip(_STRAY_MARKS), name)
        if twin != name:
            raise InputError(
                f"the cultures {twin!r} and {name!r} differ only in case or a stray mark;"
                " rename one"
            )
