"""The columns beside time, amplitude and reading: those that change the result, and the rest."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from t4exp.errors import InputError
from t4exp.lab.cells import Cell, Marks, is_marked, number
from t4exp.lab.header import CULTURE, GROUP, Header, names_replicates
from t4exp.lab.keys import listed
from t4exp.lab.table import Table
from t4exp.lab.times import CLOCK
from t4exp.units import HOURS_PER_DAY

# Headers by their words: those that exclude readings, may judge them, may scale them, or do
# neither.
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


_NO_DILUTION = {"1", "1.0", "1,0", "1:1", "1x"}
_YES_TO_A_CHANGE = ("change", "changed", "fresh", "new", "replaced")

RowsByLabel = dict[str, list[int]]  # the indices of the rows with data, by a column's text in them


@dataclass
class Remarks:
    """What the other columns say. Each list has an entry for each of the table's rows."""

    cultures: list[str]
    excluded: list[bool]
    dilutions: list[float]
    medium_changed: list[bool]
    has_replicate_column: bool = False
    account: list[str] = field(default_factory=list)


def read_remarks(table: Table, used: set[Header], moments: Sequence[str], marks: Marks) -> Remarks:
    """Read every column that is not `used`, and refuse one that may matter in an unknown way.

    `moments` has each row's time as text, and is empty for a row with no data.
    """
    count = len(table.rows)
    remarks = Remarks([""] * count, [False] * count, [1.0] * count, [False] * count)
    ignored = table.named("ignore")
    spoken_for = {*used, *table.named("medium_change")}
    unnamed = {
        header: table.column(header) for header in table.open_headers if header not in spoken_for
    }
    culture_headers = table.named("culture") or _culture_column(unnamed, moments)
    if culture_headers:
        remarks.cultures = _culture_names(table, culture_headers, moments)
        remarks.account.append(f"cultures from {' with '.join(map(str, culture_headers))}")

    left_out = []
    for header in table.headers:
        if header in used or header in culture_headers:
            continue
        cells = unnamed.get(header) or table.column(header)
        if header in table.named("exclude") or (header in unnamed and _says_exclude(header)):
            marked = [is_marked(cell, *_EXCLUDE) for cell in cells]
            remarks.excluded = _either(remarks.excluded, marked)
            remarks.account.append(f"{header} excludes the readings of {sum(marked)} rows")
            continue
        if header in table.named("dilution"):
            for index, cell in enumerate(cells):
                remarks.dilutions[index] = _dilution(cell, marks) if moments[index] else 1.0
            remarks.account.append(f"readings are multiplied by {header}")
            continue
        changes = [] if header in ignored else _medium_changes(table, header, cells)
        if any(changes):
            remarks.medium_changed = _either(remarks.medium_changed, changes)
            remarks.account.append(f"{header} marks {sum(changes)} changes of medium")
            continue
        if header in unnamed:
            _refuse_if_it_matters(table, header, cells, moments, remarks.cultures)
        remarks.has_replicate_column |= names_replicates(header)
        left_out.append(str(header))

    if left_out:
        noun = "column" if len(left_out) == 1 else "columns"
        remarks.account.append(f"left out the {noun} {', '.join(left_out)}")
    return remarks


def _either(first: list[bool], second: list[bool]) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=True)]


def _says_exclude(header: Header) -> bool:
    return bool(header.words) and header.words <= _EXCLUDE | {"reading"}


def _culture_names(table: Table, headers: list[Header], moments: Sequence[str]) -> list[str]:
    names = []
    for moment, *cells in zip(moments, *map(table.column, headers), strict=True):
        name = "_".join(cell.text for cell in cells if cell.text)
        if moment and not name:
            raise cells[0].error("names no culture; fill it in, or name the column in log.ignore")
        names.append(name)
    return names


def _dilution(cell: Cell, marks: Marks) -> float:
    """Tenfold may be written as 10, 1:10, 1/10 or 10x. A spreadsheet makes 1:10 a time."""
    bare = re.sub(r"(?i)^1 ?[:/] ?| ?[x×]$", "", cell.text)
    factor = number(cell.holding(bare), marks)
    if cell.is_missing or factor < 1 or not isinstance(cell.value, str | int | float):
        raise cell.error("is no dilution; write 1 for none, and 10 or 1:10 for tenfold")
    return factor


def _medium_changes(table: Table, header: Header, cells: list[Cell]) -> list[bool]:
    """A column may be about changes of medium, or be one of notes that mention them."""
    texts = [cell.text.casefold() for cell in cells]
    is_about_changes = (
        header in table.named("medium_change")
        or _MEDIUM_CHANGE.fullmatch(" ".join(header.tokens).casefold())
        or (header.words in ({"medium"}, {"media"}) and len(set(texts)) > 1)
    )
    changes = []
    for cell, text in zip(cells, texts, strict=True):
        if text and _MEDIUM_CHANGE.fullmatch(text):
            changes.append(True)
        elif is_about_changes:
            changes.append(is_marked(cell, *_YES_TO_A_CHANGE))
        elif _ABOUT_MEDIUM.search(text):
            raise cell.error(
                "may mark a change of medium;"
                " write just 'medium change', or name the column in log.ignore"
            )
        else:
            changes.append(False)
    return changes


def _culture_column(columns: dict[Header, list[Cell]], moments: Sequence[str]) -> list[Header]:
    """Of the columns named like cultures, the one that divides the rows most finely."""
    labels_of = {}
    for header, cells in columns.items():
        rows = _rows_by_label(cells, moments)
        if len(rows) < 2 or not _recurring(rows, moments):
            continue
        run_together = _run_together(rows, moments)
        # A condition that follows another is a phase of one culture.
        if not (header.words & CULTURE or (header.words & GROUP and run_together)):
            continue
        labels = [cell.text for cell, moment in zip(cells, moments, strict=True) if moment]
        if not run_together or len(rows) > len(labels) / 2:
            raise InputError(
                f"the column {header} may name cultures, or only where samples were put;"
                " name it in log.culture or in log.ignore"
            )
        labels_of[header] = labels
    if not labels_of:
        return []

    finest = max(labels_of, key=lambda header: len(set(labels_of[header])))
    combinations_of_labels = set(zip(*labels_of.values(), strict=True))
    if len(combinations_of_labels) > len(set(labels_of[finest])):
        raise InputError(
            f"the columns {' and '.join(map(str, labels_of))} divide the rows differently;"
            " set log.culture to one, or to a list"
        )
    return [finest]


def _rows_by_label(cells: list[Cell], moments: Sequence[str]) -> RowsByLabel:
    rows = defaultdict(list)
    for index, cell in enumerate(cells):
        if moments[index]:
            rows[cell.text].append(index)
    return rows


def _recurring(rows: RowsByLabel, moments: Sequence[str]) -> RowsByLabel:
    """The labels that have a series of times of their own."""
    return {
        label: indices
        for label, indices in rows.items()
        if len({moments[index] for index in indices}) > 1
    }


def _run_together(rows: RowsByLabel, moments: Sequence[str]) -> bool:
    """Do the labels share times, or take turns?"""
    times = [{moments[index] for index in indices} for indices in rows.values()]
    if sum(map(len, times)) > len(set().union(*times)):
        return True
    for indices in rows.values():
        interruptions = sum(later - earlier > 1 for earlier, later in pairwise(indices))
        if interruptions >= 2:
            return True
    return False


def _refuse_if_it_matters(
    table: Table, header: Header, cells: list[Cell], moments: Sequence[str], cultures: list[str]
) -> None:
    rows = _rows_by_label(cells, moments)
    labels = [label for label in rows if label]
    if header.words & _SCALING and set(labels) - _NO_DILUTION:
        raise InputError(
            f"the column {header} may scale the readings;"
            " name it in log.dilution to multiply them by it,"
            " or in log.ignore if that has been done"
        )
    if len(rows) < 2:
        return
    if header.words & (_JUDGING | _EXCLUDE):
        raise InputError(
            f"the column {header} may rule out readings;"
            " name it in log.exclude if 1 does so, or else in log.ignore"
        )
    if header.words & {"unit", "units"} and not header.words & CULTURE and len(labels) > 1:
        raise InputError(
            f"the column {header} changes;"
            " convert to one unit, or name it in log.culture or log.ignore"
        )
    if all(map(CLOCK.fullmatch, labels)) and _lacks_time_of_day(table, moments):
        raise InputError(
            f"the column {header} may hold the time of day;"
            " list both columns in log.time, or name it in log.ignore"
        )
    if _may_name_cultures(header, cells, moments, cultures):
        raise InputError(
            f"the column {header} may tell cultures apart;"
            " name it in log.culture, or in log.ignore if the rows are all of one culture"
        )


def _lacks_time_of_day(table: Table, moments: Sequence[str]) -> bool:
    """Is the time one column of dates or days, which the user has not chosen?"""
    if len(table.time) > 1 or listed(table.keys.time):
        return False
    has_clock = any(":" in moment for moment in moments)
    return not has_clock and table.time[0].unit_h in (None, HOURS_PER_DAY)


def _may_name_cultures(
    header: Header, cells: list[Cell], moments: Sequence[str], cultures: list[str]
) -> bool:
    """Labels that recur, each with a series of times of its own, may be cultures."""
    if names_replicates(header) or header.words & _HARMLESS:
        return False
    pairs = set(zip(cultures, (cell.text for cell in cells), strict=True))
    comment_groups = 1 if "" in moments else 0
    if len(pairs) <= len(set(cultures)) + comment_groups:  # It divides no culture further.
        return False

    rows = _rows_by_label(cells, moments)
    labelled = {label: indices for label, indices in rows.items() if label}
    recurring = _recurring(labelled, moments)
    if len(recurring) < 2 or len(recurring) < len(labelled) / 2:
        return False

    labels_at = defaultdict(set)
    for label, indices in recurring.items():
        for index in indices:
            labels_at[cultures[index], moments[index]].add(label)
    shared_times = sum(len(labels) > 1 for labels in labels_at.values())
    if shared_times > len(labels_at) / 2:
        return True

    is_text = not any(cell.is_number for cell in cells) and not header.is_time
    labels_every_row = "" not in rows and min(map(len, rows.values())) > 2
    return is_text and labels_every_row and len(set(cultures)) == 1 and _run_together(rows, moments)
