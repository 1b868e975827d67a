"""The paper's controllers, composed of parts.

Fixed PID is the law alone. APID adds gain adaptation and the band lock. RAPID adds the measurement
filter and scenario risk.
"""

import copy
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from t4exp.control.adaptation import GainAdapter
from t4exp.control.band_lock import BandLock
from t4exp.control.base import Context, Sample
from t4exp.control.estimator import Belief, Estimator
from t4exp.control.measurement import MeasurementFilter
from t4exp.control.memory import GAINS, Memory
from t4exp.control.pid_law import Move, PidLaw
from t4exp.control.risk import ScenarioRisk
from t4exp.control.window_cost import WindowCost
from t4exp.settings import Array, Columns, KeyValueError, Mask, NonNegative, Positive, Settings

_ROUNDED_SHARE = 0.002  # An amplitude that was only rounded in a log is still ours.


class Pid(Settings):
    kp: NonNegative
    ki: NonNegative
    kd: NonNegative
    law: PidLaw
    plausible_margin: Positive
    lock: BandLock | None = None
    filter: MeasurementFilter | None = None

    _context: Context
    _memory: Memory
    _target: float

    @property
    def memory(self) -> Memory:
        return self._memory

    def start(self, context: Context) -> None:
        def filled(value: float) -> Array:
            return np.full(context.size, value, dtype=float)

        self._context, self._target = context, context.schedule.targets[0]
        level, no = context.starting_level, np.zeros(context.size, bool)
        gains = np.array([filled(self.kp), filled(self.ki), filled(self.kd)])
        self._memory = memory = Memory(
            gains=gains,
            gradient=0 * gains,
            cost=filled(0),
            measured=filled(level),
            error=filled(context.traits.direction * (self._target - level)),
            derivative=filled(0),
            integral=filled(0),
            command=filled(0),
            amplitude=filled(0),
            basal=filled(0),
            locked=no,
            entered=no,
            direction=context.traits.direction,
            filtered=filled(np.nan),
            bias=filled(0),
            reference=filled(self._target),
        )
        _, memory.command, memory.amplitude = self.law.first_move(memory, context.actuator)
        memory.basal = memory.amplitude

    def step(self, sample: Sample) -> Array:
        memory = self._memory
        if sample.index == 0:
            return memory.amplitude
        self._take_over(sample.last_amplitude)
        self._follow_target(sample)

        usable = self._context.is_plausible(sample.reading, self.plausible_margin)
        before = copy.copy(memory)
        self._update(sample, np.where(usable, sample.reading, memory.measured))
        if not usable.all():  # Those members keep their amplitude and all else.
            for name, old in vars(before).items():
                if isinstance(old, np.ndarray):
                    setattr(memory, name, np.where(usable, getattr(memory, name), old))
        return memory.amplitude

    def columns(self) -> Columns:
        memory = self._memory
        gains = dict(zip(GAINS, memory.gains, strict=True))
        return {"output_measured": memory.measured, "command": memory.command, **gains}

    def _take_over(self, applied: Array) -> None:
        """Where another amplitude was applied than ours, go on from that one, with no bump."""
        memory, actuator = self._memory, self._context.actuator
        other = np.abs(applied - actuator.clip(memory.amplitude)) > _ROUNDED_SHARE * applied
        if other.any():
            command, ki = actuator.command_for(applied), memory.gains[1]
            owed = (command - memory.command) / np.where(ki > 0, ki, np.inf)
            memory.integral = memory.integral + np.where(other & ~memory.locked, owed, 0.0)
            memory.basal = memory.basal + np.where(
                other & memory.locked, applied - memory.amplitude, 0.0
            )
            memory.command = np.where(other, command, memory.command)
        memory.amplitude = applied

    def _follow_target(self, sample: Sample) -> None:
        memory, actuator = self._memory, self._context.actuator
        if self.lock and sample.setpoint != self._target:
            self.lock.release(memory, actuator)
        self._target = sample.setpoint
        if self.filter:
            elapsed_windows = 60 * sample.elapsed_h / actuator.window_min
            self.filter.follow_target(memory, sample.setpoint, elapsed_windows)
        else:
            memory.reference = np.full(self._context.size, sample.setpoint)

    def _update(self, sample: Sample, reading: Array) -> None:
        memory = self._memory
        measured = self.filter.measure(memory, reading) if self.filter else reading
        slope = memory.direction * (measured - memory.measured) / self._step_min(sample)
        smoothed = memory.derivative + self.law.derivative_filter * (slope - memory.derivative)
        error = memory.direction * (memory.reference - measured)
        flipped = np.sign(error) * np.sign(memory.error) < 0
        memory.measured, memory.derivative, memory.error = measured, smoothed, error

        if self.lock:
            self.lock.enter_or_leave(memory, sample.setpoint)
        self._retune(sample, flipped)
        move = self._move(sample, memory.gains)
        if self.lock:
            held = self.lock.hold(memory, sample.setpoint, self.law, self._context.actuator)
            move = Move(*np.where(memory.locked, held, move))
        memory.integral, memory.command, memory.amplitude = move

    def _retune(self, sample: Sample, flipped: Mask) -> None:
        """Fixed gains stay as they are."""

    def _move(self, sample: Sample, gains: Array) -> Move:
        memory = self._memory
        floor = self.lock.floor(memory) if self.lock else np.zeros(self._context.size)
        return self.law.move(memory, gains, floor, self._step_min(sample), self._context.actuator)

    def _step_min(self, sample: Sample) -> float:
        """The time that a reading stands for. Missing ones add nothing to it."""
        return 60 * max(sample.elapsed_h, self._context.protocol.read_every_h or 0.0)


class AdaptivePid(Pid):
    adapt: GainAdapter
    cost: WindowCost
    predict_from: Literal["true_state", "estimator"]
    estimator: Estimator
    risk: ScenarioRisk | None = None

    _belief: Belief | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in GAINS:
            gain, allowed = getattr(self, name), getattr(self.adapt, name)
            if not allowed.min <= gain <= allowed.max:
                bounds = f"adapt.{name}.min and max ({allowed.min:g}, {allowed.max:g})"
                raise KeyValueError(name, gain, f"must lie between {bounds}")
        return self

    @property
    def needs_true_state(self) -> bool:
        return self.predict_from == "true_state"

    @property
    def rollouts_per_member(self) -> int:
        trials = 4 * (self.risk.scenarios if self.risk else 1)
        return trials + (0 if self.needs_true_state else self.estimator.members)

    def start(self, context: Context) -> None:
        super().start(context)
        self._belief = None if self.needs_true_state else Belief(self.estimator, context)

    def step(self, sample: Sample) -> Array:
        if self._belief:
            self._belief.update(sample)
        return super().step(sample)

    def columns(self) -> Columns:
        own = super().columns() | {"cost": self._memory.cost, "locked": self._memory.locked}
        return own | (self._belief.columns() if self._belief else {})

    def _retune(self, sample: Sample, flipped: Mask) -> None:
        memory, active = self._memory, ~self._memory.locked
        state = self._belief.now.state.mean(axis=1) if self._belief else sample.true_state
        assert state is not None

        def cost_of(trials: Array) -> Array:
            amplitudes = self._move(sample, trials).amplitude
            return self.cost.of(amplitudes, active, state, sample, self._context, self.risk)

        self.adapt.descend(memory, active, cost_of)
        self.adapt.guard_sign_flip(memory, flipped & active)
