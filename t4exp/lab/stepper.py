"""Steps a controller through the readings of real cultures that share their times."""

import copy
import math
import statistics
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from t4exp.control.base import needs_true_state
from t4exp.control.pid import Pid
from t4exp.control.safety.supervisor import Supervisor
from t4exp.errors import InputError
from t4exp.lab.boluses import Boluses, require_due_readings
from t4exp.lab.cells import EXACT
from t4exp.lab.log import MAX_TIME_H, LabLog, require_whole_boluses
from t4exp.lab.replicates import Replicates, with_readings
from t4exp.lab.residuals import Residuals
from t4exp.progress import Stage, stage
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.units import HOURS_PER_DAY, MINUTES_PER_HOUR, ROUNDING_H

_SAME_TIME_OF_DAY_H = 0.75
_LATEST_BOLUS_WINDOWS = 1.25  # after the one before
_CHECKED_POINTS = 100  # of a formula, until the next visit
_SAME_WINDOW_EDGE = 1e-6  # in hours, and in windows
_LATEST_VISITS = 4
_REMEDY = (
    "Check the sensor and the culture; if both are sound, fit the model with study=calibrate,"
    " or raise safety.factor_max"
)


@dataclass(frozen=True)
class Visit:
    """One time at which someone came to the cultures."""

    time_h: float
    applied: Array  # each culture's amplitude since the visit before
    readings: Sequence[Replicates] = ()  # of each culture, or none at all
    medium_changed: bool = False
    is_scheduled: bool = False  # No one came: a stimulator changed the amplitude.


def visits_of(logs: Sequence[LabLog]) -> list[Visit]:
    """Return a visit for each time in these logs, which have the same times."""
    times_h = logs[0].times_h.tolist()
    readings: list[list[list[tuple[float, int]]]] = [[[] for _ in logs] for _ in times_h]
    for row, log in enumerate(logs):
        own = zip(log.reading_at.tolist(), log.readings.tolist(), log.bounds.tolist(), strict=True)
        for index, value, bound in own:
            readings[index][row].append((value, bound))
    applied = np.array([np.append(0.0, log.amplitudes[:-1]) for log in logs]).T.copy()
    return [
        Visit(time_h, applied[index], readings[index], time_h in logs[0].medium_changes_h)
        for index, time_h in enumerate(times_h)
    ]


def counting_cultures(total: int) -> AbstractContextManager[Stage]:
    """Return the stage of progress that all steppers within it count towards."""
    return stage("culture", total, is_even=True)


class Stepper:
    """The supervised controller of `size` cultures, after the visits so far.

    Each is advised as if alone. `amplitudes` is its advice, and `hold_h` the hours until the next
    visit. `as_schedule` says that a stimulator will follow a schedule until then.
    """

    def __init__(
        self,
        experiment: Experiment,
        member: int,
        size: int = 1,
        as_schedule: bool = False,
        visits: Sequence[Visit] = (),
        next_visit_h: float | None = None,
    ) -> None:
        self.experiment = experiment
        self._members = np.full(size, member)
        self._as_schedule = as_schedule
        self._gives_amounts = experiment.actuator.gives_amounts
        self._replay(visits, next_visit_h)

    @property
    def supervisor(self) -> Supervisor:
        """That of all its cultures."""
        assert self._driver.supervisor
        return self._driver.supervisor

    def doubt(self, row: int) -> str | None:
        """Return why a culture's advice is not trusted, and what was done about that."""
        findings = self.supervisor.findings(row)
        reason = findings[0] if findings else self.residuals[row].misfit()
        if reason is None:
            return None
        return str(reason) if self.readings_fit(row) else f"{reason}. {_REMEDY}"

    def readings_fit(self, row: int) -> bool:
        """Return whether a culture's latest readings fit the model."""
        is_doubted = any(finding.doubts_readings for finding in self.supervisor.findings(row))
        return not is_doubted and self.residuals[row].misfit() is None

    def step(
        self,
        reading: float | None,
        time_h: float | None,
        applied: float | None,
        next_visit_h: float | None = None,
    ) -> float:
        """Take in a single culture's visit or late result, and return the advice for it."""
        now_h = self._driver.time_h
        if time_h is None:
            time_h = now_h + self.experiment.window_h if self.visits else 0.0
        self._check_arguments(reading, time_h, applied, next_visit_h)

        visit = Visit(
            float(time_h), self.amplitudes if applied is None else np.full(1, applied, float)
        )
        if reading is not None and not math.isnan(reading):
            visit = replace(visit, readings=[[(float(reading), EXACT)]])
        is_late_result = bool(self.visits) and time_h <= now_h + ROUNDING_H
        if not is_late_result:
            visits = self._under_schedule(visit) if applied is None and self.visits else [visit]
            self._require_boluses([*self.visits, *visits], next_visit_h)
            if visit.readings:
                self.supervisor.planned_gap_h = 0.0
            self._go_through(visits, next_visit_h)
        elif applied is None:
            visits = self._with_late(visit)
            has_newer = any(own.readings for own in visits if own.time_h > time_h + ROUNDING_H)
            is_newest = bool(visit.readings) and not has_newer
            lag_h = now_h - time_h if is_newest else self.supervisor.planned_gap_h
            self._replay(visits, next_visit_h, lag_h)
        else:
            raise InputError(
                f"applied={applied!r}: cannot go with a late result, that of hour {time_h:g}"
            )
        return float(self.amplitudes[0])

    def schedule(self) -> tuple[Array, Array]:
        """Return the hour of each change until the next visit, and amplitudes (cultures, hours)."""
        now_h = self._driver.time_h
        times_h = [now_h]
        amplitudes = [self.amplitudes]
        if self._as_schedule:
            driver = copy.deepcopy(self._driver)
            assert driver.supervisor
            driver.supervisor.planned_gap_h += self.hold_h
            for time_h in self._window_starts_h(now_h, now_h + self.hold_h):
                row = driver.step(driver.sample(time_h, np.full((len(self._members), 1), np.nan)))
                times_h.append(time_h)
                amplitudes.append(row["amplitude"][:, 0])
        return np.array(times_h), np.column_stack(amplitudes)

    def _under_schedule(self, visit: Visit) -> list[Visit]:
        """The changes that the advice had before a visit, and then that visit."""
        times_h, amplitudes = self.schedule()
        changes_h = times_h[1:][times_h[1:] < visit.time_h - _SAME_WINDOW_EDGE].tolist()
        changes = [
            Visit(hour, amplitudes[:, k], is_scheduled=True) for k, hour in enumerate(changes_h)
        ]
        return [*changes, replace(visit, applied=amplitudes[:, len(changes)])]

    def _window_starts_h(self, after_h: float, before_h: float) -> Array:
        window_h = self.experiment.window_h
        origin_h = after_h if self._gives_amounts else 0.0
        first = (after_h - origin_h) // window_h + 1
        windows = np.arange(first, (before_h - origin_h) / window_h - _SAME_WINDOW_EDGE)
        starts_h = origin_h + window_h * windows
        return starts_h[starts_h > after_h + _SAME_WINDOW_EDGE]

    def _check_arguments(
        self,
        reading: float | None,
        time_h: float,
        applied: float | None,
        next_visit_h: float | None,
    ) -> None:
        if reading is not None and (not isinstance(reading, Real) or math.isinf(reading)):
            raise InputError(f"reading={reading!r}: must be a number, or None if it is missing")
        if not (isinstance(time_h, Real) and 0 <= time_h <= MAX_TIME_H):
            raise InputError(f"time_h={time_h!r}: must be from 0 to {MAX_TIME_H}")
        actuator = self.experiment.actuator
        lowest = min(actuator.amplitude_min, 0)
        highest = max(actuator.amplitude_max, 0)
        if applied is not None and not (isinstance(applied, Real) and lowest <= applied <= highest):
            raise InputError(f"applied={applied!r}: must be from {lowest} to {highest}")
        if next_visit_h is None:
            return
        latest_h = max(time_h, self._driver.time_h)
        if not (isinstance(next_visit_h, Real) and latest_h < next_visit_h <= MAX_TIME_H):
            raise InputError(f"next_visit_h={next_visit_h!r}: must be an hour after {latest_h:g}")

    def _replay(
        self, visits: Sequence[Visit], next_visit_h: float | None, lag_h: float = 0.0
    ) -> None:
        """Start afresh, and go through these. What was advised before the last is history.

        A sensor whose newest result came `lag_h` late is not silent for taking as long again.
        """
        self._require_boluses(visits, next_visit_h)  # first, so that a refusal loses nothing
        self._driver = self.experiment.driver(self._members)
        self.supervisor.planned_gap_h = lag_h
        self.residuals = [Residuals() for _ in self._members]
        self._boluses = Boluses(len(self._members), self.experiment.window_h)
        self.visits: list[Visit] = []
        self.estimates: list[Columns] = []  # at each sample, with an entry for each culture
        self.amplitudes = np.zeros(len(self._members))
        self.hold_h = self.experiment.window_h
        if visits:
            self._go_through(visits, next_visit_h)

    def _with_late(self, late: Visit) -> list[Visit]:
        """The visits so far, with a late result in its place among them."""
        visits = list(self.visits)
        place = sum(visit.time_h <= late.time_h - ROUNDING_H for visit in visits)
        following = visits[place]
        if following.time_h > late.time_h + ROUNDING_H:
            visits[place] = replace(following, applied=self._goes_on(following.applied))
            visits.insert(place, replace(late, applied=following.applied))
        elif following.readings:
            raise InputError(f"time_h={late.time_h:g}: that hour has a reading already")
        else:
            visits[place] = replace(following, readings=late.readings)
        return visits

    def _go_through(self, visits: Sequence[Visit], next_visit_h: float | None) -> None:
        samples = []
        for visit in visits:
            applied = visit.applied
            for time_h in self._unvisited_h(visit):  # A gap with no rows is one with empty rows.
                samples.append(Visit(time_h, applied if time_h else np.zeros_like(applied)))
                applied = self._goes_on(applied) if time_h else applied
            samples.append(replace(visit, applied=applied))
            self.visits.append(visit)

        *earlier, last = samples
        visited_h = [visit.time_h for visit in self.visits if not visit.is_scheduled]
        self.supervisor.visit_gap_h = np.diff(visited_h[-_LATEST_VISITS:]).max(initial=0.0)
        with counting_cultures(len(self._members)) as cultures:
            for index, sample in enumerate(earlier):
                self._sample(sample, len(earlier) - index, hold_h=0.0)
                cultures.update(len(self._members) / len(samples))
        self.hold_h = (next_visit_h or self._next_visit_h(self.visits)) - last.time_h
        advised_h = last.time_h + np.linspace(0, self.hold_h, _CHECKED_POINTS)
        for schedule in (self.experiment.schedule, *self.experiment.constraints.bounds.values()):
            schedule.require_defined(advised_h)  # A real culture may outlast the horizon.
        is_long = self.hold_h > self.experiment.window_h + _SAME_WINDOW_EDGE
        is_held = is_long and not (self._as_schedule or self._gives_amounts)
        self._sample(last, 0, self.hold_h if is_held else 0.0)

    def _goes_on(self, applied: Array) -> Array:
        """What is applied after the first part of a gap between visits."""
        return np.zeros_like(applied) if self._gives_amounts else applied

    def _require_boluses(self, visits: Sequence[Visit], next_visit_h: float | None) -> None:
        """Refuse a bolus that is cut short or would have to last, and what a PID cannot use."""
        experiment = self.experiment
        if not self._gives_amounts or not visits:
            return
        times_h = np.array([visit.time_h for visit in visits])
        applied = np.array([visit.applied for visit in visits])
        require_whole_boluses(times_h, np.abs(applied[1:]).max(axis=1), experiment.actuator.bolus_h)
        if isinstance(experiment.controller, Pid):
            name = experiment.controller_name
            for row, own in enumerate(applied.T):
                is_read = np.array([bool(one.readings and one.readings[row]) for one in visits])
                require_due_readings(name, times_h, is_read, own, experiment.window_h)
        hold_h = (next_visit_h or self._next_visit_h(visits)) - times_h[-1]
        if hold_h > _LATEST_BOLUS_WINDOWS * experiment.window_h and not self._as_schedule:
            raise InputError(
                f"actuator=bolus: the next visit is {hold_h:g} h away, and a bolus serves for one"
                f" window; set actuator.window_min={MINUTES_PER_HOUR * hold_h:g}, an earlier"
                " next_visit_h, or for a pump study.plan=schedule"
            )

    def _unvisited_h(self, visit: Visit) -> list[float]:
        """The hours, a window apart, between the last visit and this one."""
        window_h = self.experiment.window_h
        if not self.visits:
            return np.arange(0.0, visit.time_h - ROUNDING_H, window_h).tolist()
        first_h = self.visits[-1].time_h + window_h
        return np.arange(first_h, visit.time_h - window_h / 2, window_h).tolist()

    def _sample(self, visit: Visit, samples_to_go: int, hold_h: float) -> None:
        count = len(self._members)
        self._driver.amplitude = visit.applied[:, None]
        unread = self._driver.sample(
            visit.time_h,
            np.full((count, 1), np.nan),
            hold_h=hold_h,
            medium_changed=visit.medium_changed,
            samples_to_go=samples_to_go,
        )
        if self._gives_amounts:
            unread = self._boluses.noted(unread)
        belief = self.supervisor.belief
        readings = visit.readings or [()] * count
        sample, has_outlier = with_readings(unread, readings, belief)
        is_read = np.array([len(own) > 0 for own in readings])
        self.supervisor.note_bounds(is_read[:, None] & np.isnan(sample.reading), visit.time_h)
        row = self._driver.step(sample)
        self.amplitudes = row["amplitude"][:, 0]
        is_rationed = row.get("is_rationed", np.zeros(count)).ravel() > 0
        self.is_rationed = is_rationed | self.supervisor.is_rationed
        estimates = belief.one_loop_columns() | {"sensor_state": row["sensor_state"][:, 0]}
        self.estimates.append({"time_h": np.full(count, visit.time_h)} | estimates)
        for index in np.flatnonzero(np.isfinite(sample.reading[:, 0])):
            residuals = self.residuals[index]
            residuals.note(visit.time_h, estimates["surprise"][index], belief.filter.used[index, 0])
            if has_outlier[index]:
                residuals.outlying_replicate_h.append(visit.time_h)

    def _next_visit_h(self, visits: Sequence[Visit]) -> float:
        """As the protocol says, or else as these visits suggest."""
        times_h = np.array([visit.time_h for visit in visits if not visit.is_scheduled])
        planned_h = self.experiment.protocol.next_visit_h(times_h[-1])
        if planned_h:
            return planned_h
        return float(times_h[-1] + max(_habitual_gap_h(times_h), self.experiment.window_h))


def _habitual_gap_h(times_h: Array) -> float:
    """The gap that followed this time of day before, or else a steady recent one, or else 0."""
    gaps_h = np.diff(times_h)
    days_ago = (times_h[-1] - times_h[:-1]) / HOURS_PER_DAY
    off_this_time_h = HOURS_PER_DAY * np.abs(days_ago - days_ago.round())
    gaps_then_h = gaps_h[(days_ago > 0.5) & (off_this_time_h < _SAME_TIME_OF_DAY_H)]
    # One long gap is no habit, unless it was a night.
    if len(gaps_then_h) > 1 or (gaps_then_h < HOURS_PER_DAY + _SAME_TIME_OF_DAY_H).any():
        return statistics.median_low(gaps_then_h)
    is_steady = len(gaps_h) >= 3 and np.ptp(gaps_h[-3:]) < 0.1 * gaps_h[-1]
    return gaps_h[-1] if is_steady else 0.0


def require_advisable(experiment: Experiment) -> None:
    """Refuse what cannot be steered from readings, and a plant with several channels."""
    if not experiment.plant.is_one_loop:
        raise InputError("plant: advice takes a plant with one input and one output")
    require_steerable(experiment)


def require_steerable(experiment: Experiment) -> None:
    """Refuse a controller that needs the true state."""
    if needs_true_state(experiment.controller):
        raise InputError(
            f"controller={experiment.controller_name}: needs the true state, which readings do not"
            " give; add controller.predict_from=estimator, or choose mpc or fixed_pid"
        )
