"""Reads the columns beside a table's times and values, or refuses one that may matter."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import Marks, is_marked, is_number
from t4exp.lab.header import AMPLITUDE, READING, TARGET
from t4exp.lab.ledger import Ledger
from t4exp.lab.record import Record
from t4exp.lab.remarks import (
    EXCLUDE,
    JUDGING,
    NOTES,
    dilution_in,
    may_mark_changes,
    medium_changes_in,
    refuse_if_it_matters,
)
from t4exp.lab.roles import Roles
from t4exp.lab.table import Column
from t4exp.lab.times import holds_clock
from t4exp.lab.wells import culture_named
from t4exp.settings import Array
from t4exp.units import HOURS_PER_DAY
from t4exp.wording import set_of

_OF_DOSES = set_of("dose doses dosing dosed amplitude")
_OR_IGNORE = "or name it in log.ignore"


class Remark(NamedTuple):
    """A column that fills a field of the record, for one culture or for all."""

    column: Column
    culture: str
    field: str
    values: Array


def remarks_of(
    roles: Roles, read: set[Column], owners: list[str], marks: Marks, ledger: Ledger
) -> list[Remark]:
    """Return those of the columns that are not `read`. `owners` has each line's culture."""
    headed = {series.culture for series in roles.values if series.culture}
    remarks = []
    for whole in (one for one in roles.table.columns if one not in read):
        column, culture = _without_culture(whole, headed)
        key = _key_naming(roles, whole, column, ledger)
        if key == "ignore" or not (key or whole in roles.others):
            continue
        says_exclude = column.words & EXCLUDE and column.words <= EXCLUDE | {READING}
        if key == "dilution":
            factors = column.read(partial(dilution_in, marks=marks))
            remarks.append(Remark(whole, culture, "dilution", factors))
            ledger.say(f"readings are multiplied by {whole}")
        elif key == "exclude" or (says_exclude and not key):
            marked = column.read(lambda cell: is_marked(cell, *EXCLUDE))
            remarks.append(Remark(whole, culture, "is_excluded", marked))
            ledger.say(f"{whole} excludes the readings of {marked.sum()} rows")
        else:
            marked = medium_changes_in(column, is_declared=bool(key))
            if roles.kind == TARGET and marked.any():
                ledger.say(f"{whole} changes no medium in a file of targets")
            elif key or marked.any():
                remarks.append(Remark(whole, culture, "medium_changed", marked))
                ledger.say(f"{whole} marks {marked.sum()} changes of medium")
            else:
                _refuse_unread(whole, roles, owners)
    for remark in remarks:
        if roles.other_clocks and not remark.culture:
            remedy = f"head one for each well, as in {remark.column.text}_A1"
            raise InputError(
                f"the column {remark.column} is amid wells of several clocks; {remedy}"
            )
    return remarks


def with_remarks(lines: Record, remarks: Sequence[Remark], culture: str) -> Record:
    """Return the entries of a column that a culture heads, or none does, with their remarks."""
    for remark in (one for one in remarks if one.culture in ("", culture)):
        combine = np.multiply if remark.field == "dilution" else np.logical_or
        combined = combine(getattr(lines, remark.field), remark.values)
        lines = replace(lines, **{remark.field: combined})
    return lines


def _without_culture(column: Column, headed: Collection[str]) -> tuple[Column, str]:
    """A header that ends in a culture's name, as dilution_A1 does, is about that one alone."""
    for joint in re.finditer("[_ ]", column.text):
        culture = culture_named(column.text[joint.end() :], headed)
        if culture:
            return replace(column, text=column.text[: joint.start()]), culture
    return column, ""


def _key_naming(roles: Roles, whole: Column, without_culture: Column, ledger: Ledger) -> str:
    of_readings = ["dilution"] if roles.kind == READING else []
    for key in ("medium_change", "exclude", *of_readings, "ignore"):
        for name in roles.keys.names(key):
            is_named = roles.keyed.get((key, name)) is whole
            is_named |= key == "ignore" and whole.is_among([name])
            is_of_a_culture = without_culture is not whole and without_culture.is_among([name])
            if is_named or is_of_a_culture:
                ledger.obey(key, name)
                return key
    return ""


def _refuse_unread(column: Column, roles: Roles, owners: Sequence[str]) -> None:
    varies = len(set(column.texts)) > 1
    if roles.kind != READING and varies and column.words & {*JUDGING, "unit", "units"}:
        raise InputError(
            f"the column {column} may bear on the {roles.kind}s; remove it, {_OR_IGNORE}"
        )
    if may_mark_changes(column) and not roles.is_of_another_culture(column.tokens[-1]):
        remedy = f"name it in log.medium_change, {_OR_IGNORE}"
        raise InputError(f"the column {column} may mark changes of medium; {remedy}")
    _refuse_split_number(column, roles)
    if not roles.times:
        if roles.kind == AMPLITUDE and any(map(is_number, column.texts)):
            raise InputError(f"the column {column} may hold times; call it time_h, {_OR_IGNORE}")
        return
    time = roles.time
    if roles.kind == READING:
        is_in_doubt = varies and not roles.named("time")
    else:  # log.time may have been meant for the readings alone.
        is_in_doubt = varies or column.is_time
    if is_in_doubt and _may_complete(time, column):
        raise InputError(
            f"the column {column} may be a part of the time; list a date and a time of day in"
            f" log.time, join them in one column, {_OR_IGNORE}"
        )
    is_of_doses = column.words & _OF_DOSES and "time" in column.words and roles.amplitudes
    if is_of_doses and varies and column.texts != time.texts:
        remedy = f"give those a file of their own in log.doses, {_OR_IGNORE}"
        raise InputError(f"the column {column} may hold the amplitudes' own times; {remedy}")
    if roles.kind == READING:
        refuse_if_it_matters(column, time.texts, owners)


def _refuse_split_number(notes: Column, roles: Roles) -> None:
    """In 0,8 the comma may have parted a value, whose end then stands in the notes."""
    before = roles.table.columns[roles.table.columns.index(notes) - 1]
    follows_values = any(before is series.column for series in (*roles.values, *roles.amplitudes))
    if not (follows_values and notes.words & NOTES and roles.table.sheet.delimiter == ","):
        return
    for line, (value, note) in enumerate(zip(before.texts, notes.texts, strict=True)):
        if value.isdecimal() and note.isdecimal():
            raise notes.cell(line).error(f"may be the end of {value},{note}; mend it, {_OR_IGNORE}")


def _may_complete(time: Column, other: Column) -> bool:
    """Is one a day, and the other the time of that day?"""
    if holds_clock(other.texts):
        return time.unit_h in (None, HOURS_PER_DAY) and ":" not in time.texts[0]
    if holds_clock(time.texts) and other.is_time:
        return not any(":" in text for text in other.texts)
    is_day = (
        other.is_time and other.unit_h == HOURS_PER_DAY and all(map(str.isdecimal, other.texts))
    )
    return (
        is_day
        and time.unit_h == 1
        and all(re.fullmatch(r"(1?\d|2[0-3])([.,]\d+)?", text) for text in time.texts)
    )
