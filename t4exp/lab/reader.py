"""The one way from a lab's files to its Logs: the readings, then the blanks, then the doses."""

import math
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import EXACT, marks_of, reading
from t4exp.lab.doses import EVERY_CULTURE, Doses, read_doses, with_doses
from t4exp.lab.exports import Kinetic, blocks_of, chosen_block
from t4exp.lab.header import UNITS_H
from t4exp.lab.keys import LogKeys, listed
from t4exp.lab.log import MAX_TIME_H, MAX_TIMES, LabLog, Logs, require_whole_boluses
from t4exp.lab.rows import RowReader, chosen_cultures
from t4exp.lab.sheet import open_sheets
from t4exp.lab.table import Names, NoTableError, find_table, sheets_named
from t4exp.lab.times import clues_of, read_times
from t4exp.lab.wells import well_name
from t4exp.settings import Array, Mask
from t4exp.units import HOURS_PER_DAY
from t4exp.wording import counted, first_few, first_few_and_count


class Needs(NamedTuple):
    """What the reader is told of the plant and its actuator."""

    amplitude_max: float = math.inf
    names: Names = Names()  # These may head columns, beside the usual words.
    window_h: float = 0.0
    amplitudes: bool = True  # whether a log with none is refused
    amplitude_min: float = 0.0
    bolus_h: float = 0.0  # how long one lasts, if the amplitudes are amounts

    @property
    def amplitude_range(self) -> tuple[float, float]:
        """It includes 0, as a device may have been off."""
        return min(self.amplitude_min, 0.0), max(self.amplitude_max, 0.0)


def read_logs(path: str | Path, keys: LogKeys, needs: Needs) -> Logs:
    """Read a log or an instrument's export, as text or xlsx, with the file of log.doses."""
    try:
        logs = _without_blanks(_readings(Path(path).expanduser(), keys, needs), keys)
    except InputError as error:
        raise InputError(f"data={path}: {error}") from error
    if keys.doses is not None:
        doses = read_doses(keys.doses, needs.amplitude_range, keys, needs.window_h)
        logs = _dosed(logs, doses, keys, are_amounts=needs.bolus_h > 0)
    for log in logs.cultures.values():
        require_whole_boluses(log.times_h, log.amplitudes, needs.bolus_h)
    return logs


def _readings(path: Path, keys: LogKeys, needs: Needs) -> Logs:
    sheets = sheets_named(keys.sheet, open_sheets(path))
    try:
        table = find_table(sheets, keys, needs.names)
    except NoTableError as error:
        no_table = error
    else:
        if keys.channel is not None:
            raise InputError(f"log.channel={keys.channel}: the file is one log, and has no blocks")
        if keys.doses is not None:
            raise InputError("has amplitudes of its own, beside log.doses; name them in log.ignore")
        return RowReader(table, needs.amplitude_range, needs.window_h).read()

    blocks = blocks_of(sheets)
    if needs.amplitudes and keys.doses is None:
        if blocks:
            raise InputError("has no column amplitude; name the file of amplitudes in log.doses")
        raise no_table
    # A log's own header may look like a well's, as T4 does.
    if not blocks or max(len(block.wells) for block in blocks) == 1:
        with suppress(NoTableError):
            table = find_table(sheets, keys, needs.names, needs_amplitude=False)
            return RowReader(table, needs.amplitude_range, needs.window_h).read()
    blocks = blocks or blocks_of(sheets, takes_any_name=True)
    if not blocks:
        raise InputError(f"holds no kinetic block of wells, and as a log: {no_table}")
    return _logs_of_block(chosen_block(blocks, keys.channel), keys, needs)


def _logs_of_block(block: Kinetic, keys: LogKeys, needs: Needs) -> Logs:
    ignored = set(map(well_name, listed(keys.ignore)))
    names = chosen_cultures([name for name in block.wells if name not in ignored], keys)
    cells = chain(block.times, *(block.wells[name] for name in names))
    marks = marks_of((cell.value for cell in cells), keys.decimal)
    clues = clues_of(block.time_header, keys, needs.window_h)._replace(is_elapsed=True)
    if block.is_softmax:
        clues = clues._replace(unit_h=UNITS_H["min"])
    times = read_times(block.times, clues, marks, keys)
    hours = np.round(np.subtract(times.hours, keys.start_h or 0), 12)
    is_kept = hours >= 0 if keys.start_h is not None else np.ones(len(hours), bool)
    _check_hours(block, hours, is_kept, keys)
    times_h, places = np.unique(hours[is_kept], return_inverse=True)
    order = np.argsort(places, kind="stable")
    clock_h = (
        None if times.clock_h is None else (times.clock_h + (keys.start_h or 0)) % HOURS_PER_DAY
    )

    cultures = {}
    for name in names:
        values, bounds = np.array([reading(cell, marks) for cell in block.wells[name]])[is_kept].T
        read = order[~np.isnan(values[order])]
        unknown = np.full(len(times_h), np.nan)
        own = (values[read], places[read], bounds[read].astype(int))
        cultures[name] = LabLog(times_h, unknown, *own, clock_h=clock_h)

    count = sum(len(log.readings) for log in cultures.values())
    parts = [f"{counted(len(cultures), 'well')} ({first_few(cultures, 6)}) with {count:,} readings"]
    if block.label:
        parts.append(f"from the block '{block.label}'")
    parts.append(f"{counted(len(times_h), 'time')} up to hour {times_h[-1]:.4g}, {times.form}")
    missing = len(cultures) * len(places) - count
    if missing:
        parts.append(f"readings missing or out of range: {missing:,}")
    return Logs(cultures, "", "", f"Read {'; '.join(parts)}.", times.start)


def _check_hours(block: Kinetic, hours: Array, is_kept: Mask, keys: LogKeys) -> None:
    if not 0 < is_kept.sum() <= MAX_TIMES:
        raise InputError(f"a culture must have from 1 to the limit of {MAX_TIMES:,} distinct times")
    is_outside = is_kept & ((hours < 0) | (hours > MAX_TIME_H))
    if is_outside.any():
        raise block.times[is_outside.argmax()].error(
            f"must lie from 0 to {MAX_TIME_H} hours after the start; log.start_h moves the start"
        )
    runs_back = np.diff(hours) <= 0
    if runs_back.any() and not keys.sort:
        raise block.times[runs_back.argmax() + 1].error(
            "is not later than the time before it; mend it if the clock was reset,"
            " or set log.sort=true if the rows are only out of order"
        )


def _without_blanks(logs: Logs, keys: LogKeys) -> Logs:
    """Take the blanks' mean at each time from all other readings, which removes bias and drift."""
    declared = set(map(well_name, listed(keys.blanks)))
    blanks = {name: log for name, log in logs.cultures.items() if well_name(name) in declared}
    if not blanks:
        return logs
    if len(blanks) == len(logs.cultures):
        raise InputError("log.blanks: leaves no culture")
    levels = []
    for name, log in blanks.items():
        hours = log.times_h[log.reading_at[log.bounds == EXACT]]
        if not len(hours):
            raise InputError(f"log.blanks={name}: has no reading")
        distinct, places = np.unique(hours, return_inverse=True)
        means = np.bincount(places, log.readings[log.bounds == EXACT]) / np.bincount(places)
        levels.append((distinct, means))

    cultures = {}
    for name, log in logs.cultures.items():
        if name not in blanks:
            hours = log.times_h[log.reading_at]
            blank = np.mean([np.interp(hours, *level) for level in levels], axis=0)
            cultures[name] = replace(log, readings=log.readings - blank)
    taken = f" The mean of the blanks ({first_few(blanks, 8)}) is taken from each reading."
    return replace(logs, cultures=cultures, account=logs.account + taken)


def _dosed(logs: Logs, doses: Doses, keys: LogKeys, are_amounts: bool) -> Logs:
    key = f"log.doses={keys.doses}"
    shift_h = -(keys.start_h or 0.0)
    later_h = 0.0  # by which the readings move, if the first dose came before the first of them
    if doses.start:
        if logs.start is None or (logs.start.tzinfo is None) != (doses.start.tzinfo is None):
            raise InputError(
                f"{key}: has timestamps, but the readings have none of the same kind from one"
                " start; give the doses' times in hours, as time_h"
            )
        shift_h += (doses.start - logs.start) / timedelta(hours=1)
        later_h = max(0.0, -shift_h) if keys.start_h is None else 0.0

    cultures = {}
    for name, log in logs.cultures.items():
        own = doses.of(name)
        if own is None and list(logs.cultures) == [""] and len(doses.by_culture) == 1:
            (own,) = doses.by_culture.values()
        if own:
            cultures[name] = with_doses(_delayed(log, later_h), own, shift_h + later_h, are_amounts)
    if not cultures:
        raise InputError(
            f"{key}: has the cultures {first_few(doses.by_culture, 8)},"
            f" but the readings have {first_few(logs.cultures, 8)}"
        )

    known = {*map(well_name, [*logs.cultures, *listed(keys.blanks)]), EVERY_CULTURE}
    unshared = {
        "readings but no doses": [name for name in logs.cultures if name not in cultures],
        "doses but no readings": [name for name in doses.by_culture if name not in known],
    }
    if keys.only or list(logs.cultures) == [""]:
        del unshared["doses but no readings"]
    warnings = tuple(
        f"these wells have {what}, and are left out: {first_few_and_count(names, 100)}"
        for what, names in unshared.items()
        if names
    )
    account = f"{logs.account} Amplitudes from {Path(str(keys.doses)).name}, {doses.form}."
    account += "".join(f" {warning.capitalize()[:1]}{warning[1:]}." for warning in warnings)
    return Logs(cultures, logs.reading_unit, doses.unit, account, logs.start, warnings)


def _delayed(log: LabLog, hours: float) -> LabLog:
    return replace(
        log,
        times_h=log.times_h + hours,
        medium_changes_h=tuple(hour + hours for hour in log.medium_changes_h),
        clock_h=None if log.clock_h is None else (log.clock_h - hours) % HOURS_PER_DAY,
    )
