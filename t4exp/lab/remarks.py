"""Tells, by its header and its cells, what a column beside the times and values may be."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import NO, YES, Cell, Marks, is_marked, is_number, number
from t4exp.lab.header import CULTURE, GROUP, REPLICATE, Header
from t4exp.lab.record import grouped
from t4exp.lab.sheet import Row
from t4exp.lab.table import Column
from t4exp.settings import Indices, Mask
from t4exp.wording import set_of

# Headers by their words: those that exclude readings, may judge them, may scale them, or do none.
EXCLUDE = set_of("exclude excluded omit omitted skip discard outlier ignore drop reject rejected")
JUDGING = set_of("include included use keep valid qc flag flags status quality ok bad")
_SCALING = set_of("dilution diluted df dil factor multiplier")
NOTES = set_of("note notes comment comments remark remarks")
_HARMLESS = NOTES | set_of("operator user initials by who event events")
MEDIUM_CHANGE = re.compile(
    r"medi(um|a)[ _-]?((ex)?changed?|replaced|replacement|swap(ped)?|refresh(ed)?)\.?"
    r"|(changed?|fresh|replaced?|new) medi(um|a)\.?"
)
_ABOUT_MEDIUM = re.compile(
    r"\bmedi(um|a)\b.*(chang|replac|swap|fresh)|(chang|replac|swap|fresh).*\bmedi(um|a)\b"
)
_NO_DILUTION = {"1", "1.0", "1,0", "1:1", "1x"}
_YES_TO_A_CHANGE = ("change", "changed", "fresh", "new", "replaced")
_LONGEST_CYCLE = 12  # of channels that are read in turn


def is_remark(header: Header) -> bool:
    """Return whether a header is about the readings, and so names no culture."""
    has_word = header.words & (EXCLUDE | JUDGING | _SCALING | _HARMLESS)
    return bool(has_word) or _is_about_medium(header)


def may_mark_changes(column: Column) -> bool:
    """Return whether its header speaks of changes of medium, and its cells say yes or no."""
    texts = set(map(str.casefold, column.texts)) - NO - {""} if _is_about_medium(column) else set()
    return bool(texts) and texts <= {*YES, *_YES_TO_A_CHANGE}


def _is_about_medium(header: Header) -> bool:
    return bool(MEDIUM_CHANGE.search(" ".join(header.tokens).casefold()))


def refuse_row_of_remarks(row: Row, label: str) -> None:
    """Refuse one between a header and its first time, where it would be taken for a description."""
    words = Header(label).words
    others = set(row.texts) - {label, ""}
    factors = {text for text in others - _NO_DILUTION if text[0].isdigit()}
    if (words & _SCALING and factors) or (words & EXCLUDE and others & YES):
        raise Cell(row.number, "under the header", label).error(
            "may bear on the readings; give it in columns such as dilution_A1, or delete the row"
        )


def dilution_in(cell: Cell, marks: Marks) -> float:
    """Return a factor, or NaN. Tenfold is 10, 1:10, 1/10 or 10x; a workbook makes 1:10 a time."""
    bare = re.sub(r"(?i)^1 ?[:/] ?| ?[x×]$", "", cell.text)
    factor = number(cell.holding(bare), marks)
    if factor < 1 or not isinstance(cell.value, str | int | float | None):
        raise cell.error("is no dilution; write 1 for none, and 10 or 1:10 for tenfold")
    return factor


def medium_changes_in(column: Column, is_declared: bool) -> Mask:
    """Return the lines that mark one. A column may be about them, or be notes that mention them."""
    is_about_changes = (
        is_declared
        or MEDIUM_CHANGE.fullmatch(" ".join(column.tokens).casefold())
        or (column.words in ({"medium"}, {"media"}) and len(set(column.texts)) > 1)
    )
    if not is_about_changes and "medi" not in "".join(column.texts).casefold():
        return np.zeros(len(column.texts), bool)

    def is_change(cell: Cell) -> bool:
        if MEDIUM_CHANGE.fullmatch(cell.text.casefold()):
            return True
        if _ABOUT_MEDIUM.search(cell.text.casefold()) and not is_about_changes:
            raise cell.error(
                "may mark a change of medium;"
                " write just 'medium change', or name the column in log.ignore"
            )
        return bool(is_about_changes) and is_marked(cell, *_YES_TO_A_CHANGE)

    return column.read(is_change)


def culture_columns(columns: Sequence[Column], moments: Sequence[str]) -> list[Column]:
    """Return the column named like cultures that divides the lines most finely, or none.

    `moments` has each line's time as text.
    """
    dividing = []
    for column in (one for one in columns if one.words & (CULTURE | GROUP)):
        lines = grouped(column.texts)
        is_first_visit = len(set(moments)) == 1 and column.words & CULTURE
        if len(lines) < 2 or not (is_first_visit or _recurring(lines, moments)):
            continue
        run_together = _run_together(lines, moments)
        if not column.words & CULTURE and not run_together:
            continue  # A condition that follows another is a phase of one culture.
        if not is_first_visit and (not run_together or len(lines) > len(moments) / 2):
            raise InputError(
                f"the column {column} may name cultures, or only where samples were put;"
                " name it in log.culture or in log.ignore"
            )
        dividing.append(column)
    if not dividing:
        alone = [one for one in columns if one.names_cultures]
        return [one for one in alone if len(set(one.texts)) == 1 and one.texts[0]][:1]

    finest = max(dividing, key=lambda column: len(set(column.texts)))
    if len(set(zip(*(one.texts for one in dividing), strict=True))) > len(set(finest.texts)):
        raise InputError(
            f"the columns {' and '.join(map(str, dividing))} divide the rows differently;"
            " set log.culture to one, or to a list"
        )
    return [finest]


def tells_apart(column: Column, is_other: Mask) -> bool:
    """Return whether a column of a few words gives some lines words of their own."""
    texts = np.array(column.texts, object)
    usual = set(texts[~is_other])
    is_words = all(text[:1].isalpha() for text in {*texts})
    return is_words and len(usual) <= (~is_other).sum() / 2 and usual.isdisjoint(texts[is_other])


def refuse_if_it_matters(column: Column, moments: Sequence[str], cultures: Sequence[str]) -> None:
    """Refuse a column that would be left out, but may bear on the readings in an unknown way."""
    labels = set(column.texts)
    if column.words & _SCALING and labels - _NO_DILUTION - {""}:
        remedy = "name it in log.dilution to multiply them by it, or in log.ignore if that is done"
        raise InputError(f"the column {column} may scale the readings; {remedy}")
    if len(labels) < 2:
        return
    if column.words & (JUDGING | EXCLUDE):
        remedy = "name it in log.exclude if 1 does so, or else in log.ignore"
        raise InputError(f"the column {column} may rule out readings; {remedy}")
    if column.words & {"unit", "units"} and not column.words & CULTURE and len(labels - {""}) > 1:
        remedy = "convert to one unit, or name it in log.culture or log.ignore"
        raise InputError(f"the column {column} changes; {remedy}")
    if _may_divide(column, moments, cultures):
        raise InputError(
            f"the column {column} may tell cultures or channels apart; name it in log.culture,"
            " choose one of its channels with log.where, or name it in log.ignore"
        )


def _recurring(lines: dict[str, Indices], moments: Sequence[str]) -> dict[str, Indices]:
    """The labels that have a series of times of their own."""
    return {label: own for label, own in lines.items() if len({moments[k] for k in own}) > 1}


def _run_together(lines: dict[str, Indices], moments: Sequence[str]) -> bool:
    """Do the labels share times, or take turns?"""
    times = [{moments[k] for k in own} for own in lines.values()]
    share_times = sum(map(len, times)) > len(set().union(*times))
    return share_times or any((np.diff(own) > 1).sum() >= 2 for own in lines.values())


def _may_divide(column: Column, moments: Sequence[str], cultures: Sequence[str]) -> bool:
    """Labels that recur, each with a series of times of its own, may be cultures or channels."""
    texts = column.texts
    is_harmless = column.words & (REPLICATE | _HARMLESS) or column.is_beside_wells
    if is_harmless or len(set(texts)) > len(texts) / 2 + 1:
        return False
    if len(set(zip(cultures, texts, strict=True))) <= len(set(cultures)):
        return False  # It divides no culture further.
    first = [text for text, own in zip(texts, cultures, strict=True) if own == cultures[0]]
    cycle = len(set(first))
    if 1 < cycle <= min(_LONGEST_CYCLE, len(first) / 3) and first[cycle:] == first[:-cycle]:
        return all(first)

    lines = grouped(texts)
    labelled = {label: own for label, own in lines.items() if label}
    recurring = _recurring(labelled, moments)
    if len(recurring) < max(2, len(labelled) / 2):
        return False
    labels_at = defaultdict(set)
    for label, own in recurring.items():
        for k in own.tolist():
            labels_at[cultures[k], moments[k]].add(label)
    if sum(len(labels) > 1 for labels in labels_at.values()) > len(labels_at) / 2:
        return True

    is_text = not any(map(is_number, lines)) and not column.is_time
    labels_every_line = "" not in lines and min(map(len, lines.values())) > 2
    return (
        is_text and labels_every_line and len(set(cultures)) == 1 and _run_together(lines, moments)
    )
