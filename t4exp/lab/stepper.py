"""Steps a controller through the readings of a real culture."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from t4exp.control.base import needs_true_state
from t4exp.control.estimator import Estimator
from t4exp.errors import InputError
from t4exp.lab.cells import EXACT
from t4exp.lab.log import MAX_TIME_H, LabLog
from t4exp.lab.watch import Watch
from t4exp.settings import Columns
from t4exp.simulation.experiment import Experiment

_SAME_H = 1e-9
_SAME_VISIT_H = 0.75


@dataclass(frozen=True)
class Visit:
    time_h: float
    applied: float  # since the visit before
    readings: tuple[float, ...] = ()
    bounds: tuple[int, ...] = ()  # for each reading
    medium_changed: bool = False


def visits_of(log: LabLog) -> list[Visit]:
    edges = np.searchsorted(log.reading_at, range(len(log.times_h) + 1))
    applied = [0.0, *log.amplitudes]
    return [
        Visit(
            time_h=time_h,
            applied=float(applied[k]),
            readings=tuple(log.readings[edges[k] : edges[k + 1]].tolist()),
            bounds=tuple(log.bounds[edges[k] : edges[k + 1]].tolist()),
            medium_changed=time_h in log.medium_changes_h,
        )
        for k, time_h in enumerate(log.times_h.tolist())
    ]


class Stepper:
    """`as_schedule` says that a stimulator will follow a schedule until the next visit."""

    def __init__(
        self,
        experiment: Experiment,
        estimator: Estimator,
        member: int,
        as_schedule: bool = False,
        visits: Sequence[Visit] = (),
        next_visit_h: float | None = None,
    ) -> None:
        require_readings_only(experiment)
        self.experiment, self._estimator, self._member = experiment, estimator, member
        self._as_schedule = as_schedule
        self._replay(visits, next_visit_h)

    def _replay(self, visits: Sequence[Visit], next_visit_h: float | None) -> None:
        """Start afresh, and go through these. What was advised before the last is history."""
        self._driver = self.experiment.driver(np.array([self._member]))
        self.watch = Watch(self._estimator, self._driver.context)
        self.visits: list[Visit] = []
        self.estimates: list[Columns] = []
        self.amplitude, self.hold_h = 0.0, self.experiment.window_h
        for visit in visits:
            self._visit(visit, is_last=visit is visits[-1], next_visit_h=next_visit_h)

    def step(
        self,
        reading: float | None,
        time_h: float | None,
        applied: float | None,
        next_visit_h: float | None = None,
    ) -> float:
        top, now_h = self.experiment.actuator.amplitude_max, self._driver.time_h
        if time_h is None:
            time_h = now_h + self.experiment.window_h if self.visits else 0.0
        if reading is not None and (not isinstance(reading, Real) or math.isinf(reading)):
            raise InputError(f"reading={reading!r}: must be a number, or None if it is missing")
        if not (isinstance(time_h, Real) and 0 <= time_h <= MAX_TIME_H):
            raise InputError(f"time_h={time_h!r}: must be from 0 to {MAX_TIME_H}")
        if applied is not None and not (isinstance(applied, Real) and 0 <= applied <= top):
            raise InputError(f"applied={applied!r}: must be from 0 to {top}")
        if next_visit_h is not None and not (
            isinstance(next_visit_h, Real) and max(time_h, now_h) < next_visit_h <= MAX_TIME_H
        ):
            raise InputError(
                f"next_visit_h={next_visit_h!r}: must be an hour after {max(time_h, now_h):g}"
            )
        readings = () if reading is None or math.isnan(reading) else (float(reading),)
        visit = Visit(
            float(time_h),
            float(self.amplitude if applied is None else applied),
            readings,
            (EXACT,) * len(readings),
        )
        if not self.visits or time_h > now_h + _SAME_H:
            self._visit(visit, is_last=True, next_visit_h=next_visit_h)
        elif applied is not None:
            raise InputError(
                f"applied={applied!r}: cannot go with a late result, that of hour {time_h:g}"
            )
        else:
            self._replay(self._with_late(visit), next_visit_h)
        return self.amplitude

    def schedule(self) -> Columns:
        """An amplitude for each window until the next visit, with no reading in between."""
        driver, window_h = copy.deepcopy(self._driver), self.experiment.window_h
        now_h, missing = driver.time_h, np.array([np.nan])
        later_h = window_h * np.arange(
            now_h // window_h + 1, (now_h + self.hold_h) / window_h - 1e-6
        )
        times_h = (
            np.append(now_h, later_h[later_h > now_h + 1e-6])
            if self._as_schedule and self.watch.trusted_amplitude is None
            else np.array([now_h])
        )
        amplitudes = [driver.step(driver.sample(t, missing))["amplitude"][0] for t in times_h[1:]]
        return {"time_h": times_h, "amplitude": np.array([self.amplitude, *amplitudes])}

    def _with_late(self, late: Visit) -> list[Visit]:
        at = next(k for k, visit in enumerate(self.visits) if visit.time_h > late.time_h - _SAME_H)
        after = self.visits[at]
        if after.time_h > late.time_h + _SAME_H:
            return [*self.visits[:at], replace(late, applied=after.applied), *self.visits[at:]]
        if after.readings:
            raise InputError(f"time_h={late.time_h:g}: that hour has a reading already")
        return [
            *self.visits[:at],
            replace(after, readings=late.readings, bounds=late.bounds),
            *self.visits[at + 1 :],
        ]

    def _visit(self, visit: Visit, is_last: bool, next_visit_h: float | None) -> None:
        # A gap with no rows is the same as one with empty rows.
        window_h = self.experiment.window_h
        first_h = self._driver.time_h + window_h if self.visits else 0.0
        empty_h = np.arange(
            first_h, visit.time_h - (window_h / 2 if self.visits else _SAME_H), window_h
        )
        for time_h in empty_h.tolist():
            self._sample(Visit(time_h, visit.applied if time_h else 0.0), 0.0)
        self.visits.append(visit)
        self.hold_h = (next_visit_h or self._next_visit_h()) - visit.time_h if is_last else window_h
        is_held = self.hold_h > 1.5 * window_h and not self._as_schedule
        self._sample(visit, self.hold_h if is_held else 0.0)

    def _sample(self, visit: Visit, hold_h: float) -> None:
        driver = self._driver
        driver.amplitude = np.array([visit.applied])
        blank = driver.sample(
            visit.time_h, np.array([np.nan]), hold_h=hold_h, medium_changed=visit.medium_changed
        )
        sample = self.watch.weigh(blank, visit.readings, visit.bounds, self.amplitude)
        self.amplitude = float(driver.step(sample)["amplitude"][0])
        if self.watch.trusted_amplitude is not None:
            self.amplitude = self.watch.trusted_amplitude
        self.estimates.append({"time_h": np.array([visit.time_h])} | self.watch.belief.columns())

    def _next_visit_h(self) -> float:
        """As the protocol says; or else after as long as it took at this time of day before."""
        times_h = np.array([visit.time_h for visit in self.visits])
        now_h, gaps_h = times_h[-1], np.diff(times_h)
        if planned_h := self.experiment.protocol.next_visit_h(now_h):
            return planned_h
        days = (now_h - times_h[:-1]) / 24
        alike = (days > 0.5) & (24 * np.abs(days - days.round()) < _SAME_VISIT_H)
        # One long gap is no habit, unless it was a night.
        is_habit = alike.any() and (alike.sum() > 1 or gaps_h[alike][0] < 24 + _SAME_VISIT_H)
        gap_h = np.sort(gaps_h[alike])[(alike.sum() - 1) // 2] if is_habit else 0.0
        if not is_habit and len(gaps_h) >= 3 and np.ptp(gaps_h[-3:]) < 0.1 * gaps_h[-1]:
            gap_h = gaps_h[-1]
        return float(now_h + max(gap_h, self.experiment.window_h))


def require_readings_only(experiment: Experiment) -> None:
    if needs_true_state(experiment.controller):
        raise InputError(
            f"controller={experiment.controller_name}: needs the true state, which readings do not"
            " give; add controller.predict_from=estimator, or choose mpc or fixed_pid"
        )
