"""All that a lab's files hold, and the tables that are written of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.cells import BELOW
from t4exp.lab.doses import SAME_TIME_H, Doses
from t4exp.lab.log import LabLog
from t4exp.lab.record import Record
from t4exp.settings import Array, Columns
from t4exp.simulation.population import join

_HOUR = timedelta(hours=1)
_NO_DOSES: Columns = {"time_h": np.empty(0), "amplitude": np.empty(0)}


@dataclass(frozen=True)
class Logs:
    """What was understood of the files of `data`, `log.doses` and `log.targets`."""

    cultures: dict[str, LabLog]  # a log that names none has one, called ""
    outputs: list[str]  # the plant's names, or "" for a channel that no key maps
    reading_unit: str
    account: str  # what was understood, and what was left out
    warnings: tuple[str, ...]
    blanks: list[str]  # that have been taken from the readings
    empty: list[str]  # the wells that were neither read nor dosed
    start_h: float  # the files' hour that is hour 0
    doses: Doses  # as their file has them, for all of its cultures
    targets: dict[str, list[tuple[float, float]]]  # each one's hours and levels

    def as_read(self) -> Columns:
        """Return log_as_read.csv, with a row for each replicate and each other time."""
        return join([self._rows_of(name, log) for name, log in self.cultures.items()])

    def next_doses(self, schedules: Mapping[str, Columns]) -> Columns:
        """Return the table of next_doses.csv, on the files' clock."""
        return join([_doses(name, own, self.start_h) for name, own in schedules.items()])

    def all_doses(self, schedules: Mapping[str, Columns]) -> Columns:
        """Return the table of all_doses.csv: the history, with these schedules from their start."""
        start = self.doses.start
        parts = []
        for name, given in self.doses.by_culture.items():
            zero = self.cultures[name].start if name in schedules else None
            shift_h = (zero - start) / _HOUR if zero and start else self.start_h
            coming = _doses(name, schedules.get(name, _NO_DOSES), shift_h)
            parts.append(_before(coming["time_h"].min(initial=np.inf), name, given))
            parts.append(coming | {"medium_change": np.zeros(len(coming["time_h"]), int)})

        table = join(parts)
        if not table["medium_change"].any():
            del table["medium_change"]
        order = np.argsort(table["time_h"], kind="stable")
        table = {key: values[order] for key, values in table.items()}
        if not start:
            return table
        stamps = [start + hour * _HOUR for hour in table.pop("time_h").tolist()]
        return {"timestamp": np.array(self._spelled(stamps))} | table

    def _spelled(self, stamps: list[datetime]) -> list[str]:
        """A date that may be swapped keeps the order in which it was typed, for a key to settle."""
        if not self.doses.may_be_swapped:
            return [stamp.isoformat(" ") for stamp in stamps]
        if stamps[0].date() != stamps[-1].date():
            raise InputError(
                "log.day_first=null: the doses go on to another date, and theirs leave day and"
                " month unclear; set it to true or false"
            )
        return [f"{stamp:%d/%m/%Y} {stamp.timetz().isoformat()}" for stamp in stamps]

    def _rows_of(self, name: str, log: LabLog) -> Columns:
        counts = np.zeros((len(self.outputs), len(log.times_h)), int)
        np.add.at(counts, (log.output_of, log.reading_at), 1)
        at = np.repeat(np.arange(len(log.times_h)), np.maximum(counts.max(axis=0), 1))
        rows = {"time_h": log.times_h[at], "culture": np.full(len(at), name, object)}
        amplitudes = log.amplitudes.reshape(len(log.times_h), -1)[at].T
        rows |= zip(column_names("amplitude", self.doses.inputs), amplitudes, strict=True)
        for output, column in enumerate(column_names("reading", self.outputs)):
            is_its = log.output_of == output
            own_at = log.reading_at[is_its]
            replicates = np.arange(len(own_at)) - np.searchsorted(own_at, own_at)
            rows[column] = np.full(len(at), np.nan, object if log.bounds.any() else float)
            written = _as_written(log.readings[is_its], log.bounds[is_its])
            rows[column][np.searchsorted(at, own_at) + replicates] = written
        return rows


def column_names(kind: str, channels: Sequence[str]) -> list[str]:
    """Return a column's name for each channel. A single one has the plain name."""
    return [f"{kind}_{name}" for name in channels] if len(channels) > 1 else [kind]


def _as_written(readings: Array, bounds: Array) -> list[float | str]:
    pairs = zip(readings.tolist(), bounds.tolist(), strict=True)
    return [f"{'<' if side == BELOW else '>'}{value!r}" if side else value for value, side in pairs]


def _before(now_h: float, culture: str, given: Record) -> Columns:
    """A change of medium at this visit has happened, but a dose is the advice's to give."""
    amplitudes = np.where(given.time_h < now_h - SAME_TIME_H, given.value, np.nan)
    is_changed = given.medium_changed & (given.time_h <= now_h + SAME_TIME_H)
    is_past = is_changed | ~np.isnan(amplitudes)
    rows = _doses(culture, {"time_h": given.time_h, "amplitude": amplitudes}, 0.0)
    rows["medium_change"] = is_changed.astype(int)
    return {key: values[is_past] for key, values in rows.items()}


def _doses(culture: str, schedule: Columns, shift_h: float) -> Columns:
    hours = np.round(schedule["time_h"] + shift_h, 12)
    cultures = np.full(len(hours), culture, object)
    return {"time_h": hours, "culture": cultures, "amplitude": schedule["amplitude"]}
