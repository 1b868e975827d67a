"""The last steps: one culture's readings are binned, and meet its changes of medium and doses."""

import math
from dataclasses import dataclass, replace

import numpy as np

from t4exp.errors import InputError
from t4exp.lab.bins import MOST_BINS, binned, mean_amplitudes
from t4exp.lab.doses import SAME_START_H, SAME_TIME_H, in_force, nearest_among
from t4exp.lab.entries import Needs
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import MAX_TIME_H, MAX_TIMES, LabLog, require_whole_boluses, usual_gap_h
from t4exp.lab.record import Record
from t4exp.settings import Array

_MOST_TIMES_WITH_DOSES = 10_000


@dataclass
class Courses:
    """Makes each culture's log. `later_rows` gathers the doses that have not acted yet."""

    inputs: list[str]
    outputs: list[str]
    bin_min: float | None
    needs: Needs
    ledger: Ledger
    later_rows: list[int]

    def log_of(self, readings: Record, doses: Record, last_h: float) -> LabLog:
        """Return the log of two records that count from hour 0, as the file's last time does."""
        are_amounts = self.needs.bolus_h > 0
        times_h = self._visits_h(np.unique(readings.time_h), last_h)
        if self.ledger.keys.doses is None:
            _require_amplitudes(doses)
        doses = self._until_now(doses, times_h)
        emptied_h = np.union1d(*(own.time_h[own.medium_changed] for own in (readings, doses)))
        by_input = [doses[(doses.channel == name) & doses.has_value] for name in self.inputs]
        changes_h = np.empty(0)
        for own in by_input:
            changes = own.value if are_amounts else np.diff(own.value, prepend=0.0)
            changes_h = np.union1d(changes_h, own.time_h[changes != 0])

        readings = readings[readings.has_value]
        if self.bin_min:
            readings = self._binned(readings, emptied_h, changes_h if are_amounts else np.empty(0))
            times_h = np.union1d(readings.time_h, times_h[-1:])
        readings = readings[np.lexsort((readings.value, readings.time_h))]
        times_h, amplitudes = self._amplitudes(by_input, np.union1d(times_h, emptied_h), changes_h)
        return LabLog(
            times_h=times_h,
            amplitudes=amplitudes if len(self.inputs) > 1 else amplitudes[:, 0],
            readings=readings.value,
            reading_at=np.searchsorted(times_h, readings.time_h),
            bounds=readings.bound,
            output_of=np.array([self.outputs.index(name) for name in readings.channel], int),
            medium_changes_h=tuple(emptied_h.tolist()),
        )

    def _visits_h(self, times_h: Array, last_h: float) -> Array:
        """A culture that has missed a visit goes on to the last, if log.doses tells its doses."""
        gap_h = usual_gap_h(times_h) or SAME_START_H
        sweep_h = min(0.99 * gap_h, SAME_START_H)  # in which an instrument reads all its cultures
        has_missed_one = last_h > times_h[-1] + max(sweep_h, gap_h / 2)
        if not has_missed_one or last_h > MAX_TIME_H or not self.ledger.keys.doses:
            return times_h
        self.ledger.count("cultures whose rows stop early, and that go on to the last time")
        return np.append(times_h, round(last_h, 12))

    def _until_now(self, doses: Record, times_h: Array) -> Record:
        """Those that have acted, each at the time of the reading that it came with, if any."""
        is_early = doses.time_h < -SAME_TIME_H
        is_given = np.nan_to_num(doses.value) != 0
        if self.needs.bolus_h and (is_early & is_given).any():
            raise InputError("a bolus comes before hour 0; set log.start_h no later than that")
        self.ledger.count("doses before hour 0, of which the last holds on", is_early & is_given)
        self.ledger.count("changes of medium before hour 0", is_early & doses.medium_changed)
        hours = np.maximum(doses.time_h, 0.0)
        places, distances_h = nearest_among(hours, times_h)
        hours = np.where(distances_h <= SAME_TIME_H, times_h[places], hours)
        is_later = hours > times_h[-1]
        self.later_rows += doses[is_later & (doses.has_value | doses.medium_changed)].rows
        doses = replace(doses, time_h=hours, medium_changed=doses.medium_changed & ~is_early)
        return doses[~is_later]

    def _binned(self, readings: Record, emptied_h: Array, boluses_h: Array) -> Record:
        assert self.bin_min
        latest_h = np.append(-np.inf, boluses_h)[np.searchsorted(boluses_h, readings.time_h)]
        is_during = readings.time_h - latest_h < self.needs.bolus_h
        self.ledger.count("readings during a bolus, left out of the bins", is_during)
        jumps_h = np.union1d(emptied_h, boluses_h)
        channels = [readings[(readings.channel == name) & ~is_during] for name in self.outputs]
        return Record.joined([binned(own, self.bin_min, jumps_h) for own in channels])

    def _amplitudes(
        self, by_input: list[Record], times_h: Array, changes_h: Array
    ) -> tuple[Array, Array]:
        """The log's times, and the amplitudes (times, inputs)."""
        needs = self.needs
        every_h = np.union1d(times_h, changes_h)
        columns = [in_force(own, every_h, needs.bolus_h > 0) for own in by_input]
        if needs.for_a_model and len(changes_h) > MAX_TIMES and not needs.bolus_h:
            self.ledger.say(
                f"amplitudes are averaged over {MOST_BINS:,} stretches, to the same dose"
            )
            times_h = np.union1d(times_h, changes_h[:: math.ceil(len(changes_h) / MOST_BINS)])
            columns = [mean_amplitudes(every_h, own, times_h) for own in columns]
            every_h = times_h
        for own, column in zip(by_input, columns, strict=True):
            if self.ledger.keys.doses is None and every_h[-1] not in own.time_h:
                column[-1] = np.nan  # A log may leave its last amplitude open.
        amplitudes = np.column_stack(columns or [np.full(len(every_h), np.nan)])

        if not needs.for_a_model:
            return every_h, amplitudes
        if len(every_h) > _MOST_TIMES_WITH_DOSES:
            raise InputError(
                f"a culture's readings and doses have {len(every_h):,} times, and the limit is"
                f" {_MOST_TIMES_WITH_DOSES:,}; widen log.bin_min, or log a rate for the boluses"
            )
        require_whole_boluses(every_h, np.abs(amplitudes).max(axis=1), needs.bolus_h)
        return every_h, amplitudes


def _require_amplitudes(own: Record) -> None:
    """A log that has its own has one at each time from hour 0 on, but for the last."""
    is_lacking = (own.time_h >= 0) & (own.time_h < own.time_h.max(initial=0.0)) & ~own.has_value
    if is_lacking.any():
        raise own.cell(is_lacking.argmax()).error(
            "gives no amplitude; write 0 for none, or repeat one that is held"
        )
