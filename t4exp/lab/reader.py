"""The one way from a lab's files to its Logs.

Each file becomes a record. The steps follow in this order, for every form of file: the clock,
exclusions, blanks, dilution, binning, changes of medium, and doses.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.bins import width_min_for
from t4exp.lab.blanks import without_blanks
from t4exp.lab.clock import Clock, check_order
from t4exp.lab.course import Courses
from t4exp.lab.doses import SAME_TIME_H, Doses, given_doses, own_doses, placed
from t4exp.lab.entries import Content, Needs
from t4exp.lab.files import read_file
from t4exp.lab.header import AMPLITUDE, READING, TARGET
from t4exp.lab.keys import LogKeys
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import LabLog
from t4exp.lab.logs import Logs
from t4exp.lab.record import Record
from t4exp.lab.wells import culture_named
from t4exp.wording import counted, first_few, first_few_and_count, ranges

_MOST_NAMED = 100


def read_logs(path: str | Path, keys: LogKeys, needs: Needs) -> Logs:
    """Read a log or an instrument's export, with the files of log.doses and log.targets."""
    ledger = Ledger(keys)
    with _about("data", path):
        data = read_file(path, Content(READING, needs, ledger))
        check_order(data)
        doses = own_doses(data)
    if keys.doses is not None:
        with _about("log.doses", keys.doses):
            given = read_file(ledger.take("doses"), Content(AMPLITUDE, needs, ledger))
            doses = given_doses(given, data, doses)
    clock = Clock.of(data, doses)
    targets = {}
    if keys.targets is not None:
        with _about("log.targets", keys.targets):
            given = read_file(ledger.take("targets"), Content(TARGET, needs, ledger))
            targets = _targets(placed(given, data), clock)

    ledger.begin("Then")
    with _about("data", path):
        record = clock.from_the_start(data.records[READING], ledger)
        record = ledger.without(record, record.is_excluded, "marked as excluded")
        record = without_blanks(record, data.blanks, data.plates, ledger)
        record = _undiluted(record)
        readings, empty = _with_something(record.by("culture"), doses, ledger)
        outputs = list(dict.fromkeys(record.channel))
        bin_min = width_min_for([own.time_h for own in readings.values()], needs, ledger)
        courses = Courses(doses.inputs, outputs, bin_min, needs, ledger, later_rows=[])
        cultures = {}
        for name, own in readings.items():
            last_h = data.last_visit_h(own.time_h.max()) - clock.zeros_h[name]
            log = courses.log_of(
                clock.since_zero(own), clock.doses_of(name, doses) or own[:0], last_h
            )
            cultures[name] = replace(log, start=clock.start_of(name))
    if courses.later_rows:
        ledger.warnings.append(
            f"the rows {ranges(courses.later_rows)} of log.doses come after the last time of the"
            " readings, and are left out; if they were given, add a row with the time of this visit"
        )
    return Logs(
        cultures,
        outputs=outputs,
        reading_unit=data.units[READING],
        account=f"{_summary(cultures)} {ledger.close()}",
        warnings=tuple(ledger.warnings),
        blanks=data.blanks,
        empty=empty,
        start_h=keys.start_h or 0.0,
        doses=doses,
        targets={name: steps for name, steps in targets.items() if name in cultures},
    )


@contextmanager
def _about(key: str, path: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}={path}: {error}") from error


def _targets(targets: Doses, clock: Clock) -> dict[str, list[tuple[float, float]]]:
    """Each culture's hours and levels from hour 0, at which the latest before it holds."""
    steps = {}
    for name in clock.zeros_h:
        own = clock.doses_of(name, targets)
        if own:
            is_early = own.time_h <= SAME_TIME_H
            if not targets.start:  # The file's hour 0 stands for the start, wherever that is.
                is_early |= targets.by_culture[name].time_h <= 0
            hours = np.where(is_early, 0.0, own.time_h)[own.has_value]
            if hours[0]:
                raise own[own.has_value].cell(0).error("is its culture's first, but after hour 0")
            levels = own.value[own.has_value]
            steps[name] = list(dict(zip(hours.tolist(), levels.tolist(), strict=True)).items())
    return steps


def _undiluted(record: Record) -> Record:
    is_unknown = record.has_value & np.isnan(record.dilution)
    if is_unknown.any():
        raise record.cell(is_unknown.argmax()).error("has no dilution; write 1 for none")
    return record.with_values(record.value * record.dilution)


def _with_something(
    readings: dict[str, Record], doses: Doses, ledger: Ledger
) -> tuple[dict[str, Record], list[str]]:
    """The cultures to go on with, and the wells that an export heads but never read or dosed."""

    def is_empty(name: str) -> bool:
        given = doses.by_culture.get(name)
        is_dosed = given and (ledger.keys.doses is None or np.nan_to_num(given.value).any())
        own = readings[name]
        return not is_dosed and not any(own.cell(k).text for k in range(len(own)))

    empty = list(filter(is_empty, readings))
    empty = empty if len(empty) < len(readings) else []
    if empty:
        ledger.say(f"left out the empty wells {first_few_and_count(empty, _MOST_NAMED)}")
    chosen = [culture_named(name, readings) for name in ledger.keys.names("only")] or readings
    names = [name for name in chosen if name is not None and name not in empty]
    undosed = [name for name in names if doses.by_culture and name not in doses.by_culture]
    if len(undosed) == len(names):
        raise InputError("has no culture with both readings and doses, from hour 0 on")
    if undosed:
        wells = first_few_and_count(undosed, _MOST_NAMED)
        ledger.warnings.insert(
            0, f"these wells have readings but no doses, and are left out: {wells}"
        )
    return {name: readings[name] for name in names if name not in undosed}, empty


def _summary(cultures: Mapping[str, LabLog]) -> str:
    which = "" if "" in cultures else f" ({first_few(cultures, 12)})"
    readings = counted(sum(len(log.readings) for log in cultures.values()), "reading")
    last_h = max(log.times_h[-1] for log in cultures.values())
    return f"Read {counted(len(cultures), 'culture')}{which} with {readings}, to hour {last_h:.4g}."
