"""The advice for every culture of a log. Cultures with the same times go as one population."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from t4exp.control.estimator import Belief, interval_of
from t4exp.control.safety.findings import State
from t4exp.lab.log import LabLog
from t4exp.lab.stepper import Stepper, counting_cultures, visits_of
from t4exp.settings import Array, Columns
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import in_threads
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_POINTS_PER_WINDOW = 24  # of the forecast
_MOST_AT_ONCE = 128  # cultures; it bounds the memory
_FEWEST_FOR_A_THREAD = 16


class Request(NamedTuple):
    """The keys of study=advise."""

    forecast_windows: int
    next_visit_h: float | None
    as_schedule: bool
    member: int


@dataclass(frozen=True)
class Advice:
    """For one culture."""

    log: LabLog
    experiment: Experiment  # with its own target
    estimates: Columns
    schedule: Columns
    forecast: Columns
    next_visit_h: float
    supervisors_doubt: str | None
    readings_fit: bool
    is_overruled: bool  # by the supervisor
    left_out: list[str]
    awaits_recovery: bool  # from a sudden change
    is_rationed: bool  # by the budget
    is_fit_trusted: bool = True  # that was made for this advice, if one was

    @property
    def amplitude(self) -> float:
        """The next one."""
        return self.schedule["amplitude"][0]

    @property
    def now_h(self) -> float:
        """The log's last hour."""
        return self.log.times_h[-1]

    @property
    def level(self) -> tuple[float, float, float]:
        """The estimate of the true level now, and the ends of its interval."""
        return (
            self.estimates["output_estimate"][-1],
            self.estimates["output_estimate_low"][-1],
            self.estimates["output_estimate_high"][-1],
        )

    @property
    def target(self) -> float:
        """The one in force now."""
        return float(self.experiment.schedule.at(self.now_h))

    @property
    def reading_age_h(self) -> float:
        """The hours from the last reading until now, or NaN with none."""
        return (
            self.now_h - self.log.times_h[self.log.reading_at[-1]] if self.has_readings else np.nan
        )

    @property
    def has_readings(self) -> bool:
        """Whether the log has any."""
        return len(self.log.readings) > 0

    @property
    def is_trusted(self) -> bool:
        """Whether a script may follow it with no one looking."""
        return self.doubt is None and self.is_fit_trusted

    @property
    def is_blind(self) -> bool:
        """Whether it is the safe amplitude, for want of trusted readings."""
        return bool(self.estimates["sensor_state"][-1] == State.BLIND)

    @property
    def doubt(self) -> str | None:
        """Why the advice should be treated with care, if it should."""
        if not self.has_readings and not self.is_blind:
            return "the log has no readings, so the advice rests on the model alone"
        return self.supervisors_doubt


def advise_all(
    experiment: Experiment,
    logs: Mapping[str, LabLog],
    request: Request,
) -> dict[str, Advice]:
    """Return each culture's advice, which is what it would be for that culture alone."""
    alike = defaultdict(list)
    for name, log in logs.items():
        alike[log.times_h.tobytes(), log.medium_changes_h, log.clock_h].append(name)
    batches = []
    for names in alike.values():
        for_threads = min(experiment.threads, len(names) // _FEWEST_FOR_A_THREAD)
        count = max(math.ceil(len(names) / _MOST_AT_ONCE), for_threads)
        batches += [names[first::count] for first in range(count)]

    def of_batch(names: list[str]) -> list[Advice]:
        return _advise(experiment, [logs[name] for name in names], request)

    advice: dict[str, Advice] = {}
    results = in_threads(of_batch, batches, experiment.threads)
    with counting_cultures(len(logs)):
        for names, own in zip(batches, results, strict=True):
            advice |= zip(names, own, strict=True)
    return {name: advice[name] for name in logs}


def _advise(experiment: Experiment, logs: list[LabLog], request: Request) -> list[Advice]:
    # A log's blanks have been taken from its readings already.
    changes = {"blank_every_h": None, "start_clock_h": logs[0].clock_h}
    if logs[0].clock_h is None:
        del changes["start_clock_h"]
    experiment = replace(experiment, protocol=experiment.protocol.model_copy(update=changes))
    stepper = Stepper(
        experiment,
        request.member,
        len(logs),
        request.as_schedule,
        visits_of(logs),
        request.next_visit_h,
    )
    times_h, amplitudes = stepper.schedule()
    windows = max(request.forecast_windows, math.ceil(stepper.hold_h / experiment.window_h))
    forecast = _forecast(stepper.supervisor.belief, times_h, amplitudes, windows)
    samples = stepper.estimates
    estimates = {key: np.column_stack([own[key] for own in samples]) for key in samples[0]}
    return [
        Advice(
            log=log,
            experiment=experiment,
            estimates={key: values[row] for key, values in estimates.items()},
            schedule={"time_h": times_h, "amplitude": amplitudes[row]},
            forecast={key: values[row] for key, values in forecast.items()},
            next_visit_h=log.times_h[-1] + stepper.hold_h,
            supervisors_doubt=stepper.doubt(row),
            readings_fit=stepper.readings_fit(row),
            is_overruled=bool(stepper.supervisor.is_overruled[row]),
            left_out=stepper.residuals[row].left_out(),
            awaits_recovery=bool(stepper.supervisor.belief.recovery.is_awaited[row]),
            is_rationed=bool(stepper.is_rationed[row]),
        )
        for row, log in enumerate(logs)
    ]


def _forecast(belief: Belief, changes_h: Array, amplitudes: Array, windows: int) -> Columns:
    """The true output (cultures, times) if the advice is followed, and its end then held."""
    now = belief.now
    context = belief.context
    ahead_h = np.linspace(0, windows * context.actuator.window_h, windows * _POINTS_PER_WINDOW + 1)
    # Go in stretches of at most a window, over which a scenario's trend is taken as constant.
    starts_h = np.union1d(changes_h, now.time_h + ahead_h[:-1:_POINTS_PER_WINDOW]) - now.time_h

    if context.actuator.gives_amounts:  # Each stretch begins with a bolus.
        starts_h = ahead_h[:-1:_POINTS_PER_WINDOW]

    state = now.state.reshape(now.output.size, -1)
    intervals = [interval_of(now.output, context.plant)]
    for start_h, stop_h in pairwise([*starts_h, ahead_h[-1]]):
        in_force = np.searchsorted(changes_h, now.time_h + start_h + ROUNDING_H) - 1
        within_h = ahead_h[(ahead_h > start_h) & (ahead_h <= stop_h)]
        state, output = context.simulator.one_loop.advance(
            cultures=belief.filter.cultures(now.unknowns, (start_h + stop_h) / 2).ravel(),
            state=state,
            amplitude=np.repeat(amplitudes[:, in_force], belief.settings.scenarios),
            start_s=SECONDS_PER_HOUR * (now.time_h + start_h),
            times_s=SECONDS_PER_HOUR * (np.append(within_h, stop_h) - start_h),
        )
        scenarios = output[:, :-1].reshape(*now.output.shape[:2], len(within_h))
        intervals.append(interval_of(scenarios, context.plant))

    mean, low, high = np.concatenate(intervals, axis=-1)
    times_h = np.broadcast_to(now.time_h + ahead_h, mean.shape)
    return {"time_h": times_h, context.plant.column: mean, "low": low, "high": high}
