"""The columns beside time, amplitude and reading: those that change the result, and the rest."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, is_marked, number
from t4exp.lab.header import CULTURE, GROUP, Header, names_replicates
from t4exp.lab.keys import listed
from t4exp.lab.table import Table
from t4exp.lab.times import CLOCK

_EXCLUDE = {
    "exclude",
    "excluded",
    "omit",
    "omitted",
    "skip",
    "discard",
    "outlier",
    "ignore",
    "drop",
    "reject",
    "rejected",
}
_JUDGING = {
    "include",
    "included",
    "use",
    "keep",
    "valid",
    "qc",
    "flag",
    "flags",
    "status",
    "quality",
    "ok",
    "bad",
}
_SCALING = {"dilution", "diluted", "df", "dil", "factor", "multiplier"}
_HARMLESS = {
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
    "operator",
    "user",
    "initials",
    "by",
    "who",
    "event",
    "events",
}
_MEDIUM_CHANGE = re.compile(
    r"medi(um|a)[ _-]?((ex)?changed?|replaced|replacement|swap(ped)?|refresh(ed)?)\.?"
    r"|(changed?|fresh|replaced?|new) medi(um|a)\.?"
)
_ABOUT_MEDIUM = re.compile(
    r"\bmedi(um|a)\b.*(chang|replac|swap|fresh)|(chang|replac|swap|fresh).*\bmedi(um|a)\b"
)


@dataclass
class Remarks:
    """Each list has an entry for each of the table's rows."""

    cultures: list[str]
    excluded: list[bool]
    factors: list[float]
    medium_changed: list[bool]
    has_replicate_column: bool = False
    account: list[str] = field(default_factory=list)


def read_remarks(
    table: Table, used: set[Header], moments: Sequence[str], marks: set[str]
) -> Remarks:
    """`moments` has each row's time as text, and is empty for a row with no data."""
    count, ignored = len(table.rows), table.named("ignore")
    remarks = Remarks([""] * count, [False] * count, [1.0] * count, [False] * count)
    others = [
        h for h in table.open_headers if h not in used and h not in table.named("medium_change")
    ]
    columns = {header: table.column(header) for header in others}
    if chosen := table.named("culture") or _culture_column(columns, moments):
        labels = zip(*map(table.column, chosen), strict=True)
        remarks.cultures = ["_".join(cell.text for cell in cells if cell.text) for cells in labels]
        remarks.account.append(f"cultures from {' with '.join(map(str, chosen))}")
        for cell, label, moment in zip(
            table.column(chosen[0]), remarks.cultures, moments, strict=True
        ):
            if moment and not label:
                raise cell.error("names no culture; fill it in, or name the column in log.ignore")

    left_out = []
    for header in table.headers:
        if header in used or header in chosen:
            continue
        cells = columns.get(header) or table.column(header)
        is_open = header in columns
        if header in table.named("exclude") or (
            is_open and header.words <= _EXCLUDE | {"reading"} and header.words
        ):
            marked = [is_marked(cell, *_EXCLUDE) for cell in cells]
            remarks.excluded = [a or b for a, b in zip(remarks.excluded, marked, strict=True)]
            remarks.account.append(f"{header} excludes the readings of {sum(marked)} rows")
        elif header in table.named("dilution"):
            remarks.factors = [
                _factor(cell, marks) if moment else 1.0
                for cell, moment in zip(cells, moments, strict=True)
            ]
            remarks.account.append(f"readings are multiplied by {header}")
        elif header not in ignored and any(changes := _medium_changes(table, header, cells)):
            remarks.medium_changed = [
                a or b for a, b in zip(remarks.medium_changed, changes, strict=True)
            ]
            remarks.account.append(f"{header} marks {sum(changes)} changes of medium")
        else:
            if is_open:
                _refuse_if_it_matters(table, header, cells, moments, remarks.cultures)
            remarks.has_replicate_column |= names_replicates(header)
            left_out.append(str(header))
    if left_out:
        remarks.account.append(
            f"left out the column{'s' * (len(left_out) > 1)} {', '.join(left_out)}"
        )
    return remarks


def _factor(cell: Cell, marks: set[str]) -> float:
    factor = number(cell.holding(re.sub(r"(?i)^1 ?[:/] ?| ?[x×]$", "", cell.text)), marks)
    if cell.is_missing or factor < 1 or not isinstance(cell.value, str | int | float):
        raise cell.error("is no dilution; write 1 for none, and 10 or 1:10 for tenfold")
    return factor


def _medium_changes(table: Table, header: Header, cells: list[Cell]) -> list[bool]:
    is_named = header in table.named("medium_change")
    texts = [cell.text.casefold() for cell in cells]
    is_change = [bool(text and _MEDIUM_CHANGE.fullmatch(text)) for text in texts]
    if (
        is_named
        or _MEDIUM_CHANGE.fullmatch(" ".join(header.tokens).casefold())
        or (header.words in ({"medium"}, {"media"}) and len(set(texts)) > 1)
    ):
        also = ("change", "changed", "fresh", "new", "replaced")
        return [said or is_marked(cell, *also) for said, cell in zip(is_change, cells, strict=True)]
    for cell, text, said in zip(cells, texts, is_change, strict=True):
        if not said and _ABOUT_MEDIUM.search(text):
            raise cell.error(
                "may mark a change of medium; write just 'medium change', or name the column"
                " in log.ignore"
            )
    return is_change


def _culture_column(columns: dict[Header, list[Cell]], moments: Sequence[str]) -> list[Header]:
    """Of the columns named like cultures, the one that divides the rows most finely."""
    found = {}
    for header, cells in columns.items():
        labels = [cell.text for cell, moment in zip(cells, moments, strict=True) if moment]
        rows = _rows_by_label(cells, moments)
        is_series = len(rows) > 1 and any(
            len({moments[i] for i in own}) > 1 for own in rows.values()
        )
        # A condition that follows another is a phase of one culture.
        if is_series and (
            header.words & CULTURE or (header.words & GROUP and _run_together(rows, moments))
        ):
            if not _run_together(rows, moments) or len(rows) > len(labels) / 2:
                raise InputError(
                    f"the column {header} may name cultures, or only where samples were"
                    " put; name it in"
                    " log.culture or in log.ignore"
                )
            found[header] = labels
    if not found:
        return []
    finest = max(found, key=lambda header: len(set(found[header])))
    if len(set(zip(*found.values(), strict=True))) > len(set(found[finest])):
        names = " and ".join(map(str, found))
        raise InputError(
            f"the columns {names} divide the rows differently; set log.culture to one, or to a list"
        )
    return [finest]


def _rows_by_label(cells: list[Cell], moments: Sequence[str]) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for index, cell in enumerate(cells):
        if moments[index]:
            rows[cell.text].append(index)
    return rows


def _run_together(rows: dict[str, list[int]], moments: Sequence[str]) -> bool:
    """Do the labels share times, or take turns?"""
    times = [{moments[index] for index in own} for own in rows.values()]
    shared = sum(map(len, times)) > len(set().union(*times))
    return shared or any(sum(b - a > 1 for a, b in pairwise(own)) >= 2 for own in rows.values())


def _refuse_if_it_matters(
    table: Table, header: Header, cells: list[Cell], moments: Sequence[str], cultures: list[str]
) -> None:
    rows = _rows_by_label(cells, moments)
    labels = [label for label in rows if label]
    if header.words & _SCALING and set(labels) - {"1", "1.0", "1,0", "1:1", "1x"}:
        raise InputError(
            f"the column {header} may scale the readings; name it in log.dilution to"
            " multiply them by"
            " it, or in log.ignore if that has been done"
        )
    if len(rows) < 2:
        return
    if header.words & (_JUDGING | _EXCLUDE):
        raise InputError(
            f"the column {header} may rule out readings; name it in log.exclude if 1 does so, or"
            " else in log.ignore"
        )
    if header.words & {"unit", "units"} and not header.words & CULTURE and len(labels) > 1:
        raise InputError(
            f"the column {header} changes; convert to one unit, or name it in log.culture"
            " or log.ignore"
        )
    if (
        all(map(CLOCK.fullmatch, labels))
        and len(table.time) == 1
        and not any(":" in x for x in moments)
        and not listed(table.keys.time)
        and table.time[0].unit_h in (None, 24)
    ):
        raise InputError(
            f"the column {header} may hold the time of day; list both columns in log.time, or"
            " name it in log.ignore"
        )
    if names_replicates(header) or len(
        set(zip(cultures, (c.text for c in cells), strict=True))
    ) <= len(set(cultures)) + ("" in moments):
        return
    # Labels that recur, each with a series of times of its own, may be cultures.
    recurring = {
        label: own for label, own in rows.items() if label and len({moments[i] for i in own}) > 1
    }
    if len(recurring) > 1 and len(recurring) >= len(labels) / 2 and not header.words & _HARMLESS:
        labels_at = defaultdict(set)
        for label, own in recurring.items():
            for index in own:
                labels_at[cultures[index], moments[index]].add(label)
        is_shared = sum(len(found) > 1 for found in labels_at.values()) > len(labels_at) / 2
        is_text = not any(cell.is_number for cell in cells) and not header.is_time
        takes_turns = (
            is_text
            and "" not in rows
            and len(set(cultures)) == 1
            and min(map(len, rows.values())) > 2
            and _run_together(rows, moments)
        )
        if is_shared or takes_turns:
            raise InputError(
                f"the column {header} may tell cultures apart; name it in log.culture, or"
                " in log.ignore"
                " if the rows are all of one culture"
            )
