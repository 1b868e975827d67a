"""All that a lab's files hold, and the tables that are written of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from t4exp.lab.cells import BELOW
from t4exp.lab.doses import SAME_TIME_H, Doses
from t4exp.lab.log import LabLog
from t4exp.settings import Array, Columns
from t4exp.simulation.population import join

_HOUR = timedelta(hours=1)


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
            now_h = np.inf
            if name in schedules:
                zero = self.cultures[name].start
                shift_h = (zero - start) / _HOUR if zero and start else self.start_h
                parts.append(_doses(name, schedules[name], shift_h))
                now_h = parts[-1]["time_h"][0]
                parts[-1]["medium_change"] = np.zeros(len(parts[-1]["time_h"]), int)
            given = given.with_values(
                np.where(given.time_h < now_h - SAME_TIME_H, given.value, np.nan)
            )
            past = given[
                given.has_value | (given.medium_changed & (given.time_h <= now_h + SAME_TIME_H))
            ]
            rows = _doses(name, {"time_h": past.time_h, "amplitude": past.value}, 0.0)
            parts.append(rows | {"medium_change": past.medium_changed.astype(int)})

        table = join(parts)
        if not table["medium_change"].any():
            del table["medium_change"]
        order = np.argsort(table["time_h"], kind="stable")
        table = {key: values[order] for key, values in table.items()}
        if not start:
            return table
        stamps = [(start + hour * _HOUR).isoformat(" ") for hour in table.pop("time_h").tolist()]
        return {"timestamp": np.array(stamps)} | table

    def _rows_of(self, name: str, log: LabLog) -> Columns:
        counts = np.zeros((len(self.outputs), len(log.times_h)), int)
        np.add.at(counts, (log.output_of, log.reading_at), 1)
        at = np.repeat(np.arange(len(log.times_h)), np.maximum(counts.max(axis=0), 1))
        rows = {"time_h": log.times_h[at], "culture": np.full(len(at), name, object)}
        amplitudes = log.amplitudes.reshape(len(log.times_h), -1)[at].T
        rows |= zip(_columns("amplitude", self.doses.inputs), amplitudes, strict=True)
        for output, column in enumerate(_columns("reading", self.outputs)):
            is_its = log.output_of == output
            own_at = log.reading_at[is_its]
            replicates = np.arange(len(own_at)) - np.searchsorted(own_at, own_at)
            rows[column] = np.full(len(at), np.nan, object if log.bounds.any() else float)
            rows[column][np.searchsorted(at, own_at) + replicates] = _as_written(
                log.readings[is_its], log.bounds[is_its]
            )
        return rows


def _columns(kind: str, channels: list[str]) -> list[str]:
    return [f"{kind}_{name}" for name in channels] if len(channels) > 1 else [kind]


def _as_written(readings: Array, bounds: Array) -> list[float | str]:
    pairs = zip(readings.tolist(), bounds.tolist(), strict=True)
    return [f"{'<' if side == BELOW else '>'}{value!r}" if side else value for value, side in pairs]


def _doses(culture: str, schedule: Columns, shift_h: float) -> Columns:
    hours = np.round(schedule["time_h"] + shift_h, 12)
    cultures = np.full(len(hours), culture, object)
    return {"time_h": hours, "culture": cultures, "amplitude": schedule["amplitude"]}
