"""The paper's controllers, composed of parts: Algorithm 1 (APID) and Algorithm 5 (RAPID).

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
from t4exp.units import MINUTES_PER_HOUR

DUE_AFTER_WINDOWS = 0.75  # since a bolus, from which on a visit is one for the next
_ROUNDED_SHARE = 0.002  # An amplitude that was only rounded in a log is still ours.
_DISTINCT_TRIALS = 4  # of the seven trial gains, about this many give amplitudes of their own


class Pid(Settings):
    """A PID controller with fixed gains, and optionally the band lock and RAPID's filters.

    The gains give a command for each unit of error, of error·min and of error/min.
    """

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
        """What the controller carries from one sample to the next."""
        return self._memory

    def start(self, context: Context) -> None:
        """Set up the memory and the first amplitude, with the starting level taken as known."""

        def for_each_member(value: float) -> Array:
            return np.full(context.size, value, dtype=float)

        self._context = context
        self._target = float(context.schedule.at(0.0))
        direction = context.scales.direction
        gains = np.array([for_each_member(gain) for gain in (self.kp, self.ki, self.kd)])
        memory = Memory(
            direction=direction,
            gains=gains,
            gradient=np.zeros_like(gains),
            cost=for_each_member(0),
            measured=for_each_member(context.starting_level),
            measured_h=for_each_member(0),
            error=for_each_member(direction * (self._target - context.starting_level)),
            derivative=for_each_member(0),
            integral=for_each_member(0),
            command=for_each_member(0),
            amplitude=for_each_member(0),
            basal=for_each_member(0),
            locked=np.zeros(context.size, bool),
            entered=np.zeros(context.size, bool),
            filtered=for_each_member(np.nan),
            bias=for_each_member(0),
            reference=for_each_member(self._target),
        )
        first = self.law.first_move(memory, context.actuator)
        memory.command = first.command
        memory.amplitude = first.amplitude
        memory.basal = first.amplitude
        self._memory = memory

    def step(self, sample: Sample) -> Array:
        """Return the next amplitude, with the shape (members,).

        A member with no usable reading keeps its amplitude and all that it remembers.
        """
        memory = self._memory
        if sample.index == 0:
            return memory.amplitude
        self._take_over(self._applied(sample))
        self._follow_target(sample)

        usable = self._context.is_plausible(sample.reading, self.plausible_margin)
        before = copy.copy(memory)
        self._update(sample, np.where(usable, sample.reading, memory.measured))
        if not usable.all():
            memory.restore(before, ~usable)
        return memory.amplitude

    def columns(self) -> Columns:
        """Return the measurement as it was used, the command and the gains."""
        memory = self._memory
        gains = dict(zip(GAINS, memory.gains, strict=True))
        return {"output_measured": memory.measured, "command": memory.command, **gains}

    def _applied(self, sample: Sample) -> Array:
        """What became of our last answer. A bolus may be given a while after it was advised."""
        actuator = self._context.actuator
        if sample.last_bolus is None or sample.elapsed_h >= DUE_AFTER_WINDOWS * actuator.window_h:
            return sample.last_move
        is_awaited = sample.last_amplitude == 0
        return np.where(is_awaited, actuator.given(self._memory.amplitude), sample.last_move)

    def _take_over(self, applied: Array) -> None:
        """Where another amplitude was applied than ours, go on from that one, with no bump."""
        memory = self._memory
        actuator = self._context.actuator
        gap = np.abs(applied - actuator.given(memory.amplitude))
        overruled = gap > _ROUNDED_SHARE * np.abs(applied)
        if overruled.any():
            command = actuator.command_for(applied)
            integral_shift = memory.integral_for(command - memory.command)
            basal_shift = applied - memory.amplitude
            memory.integral = memory.integral + np.where(
                overruled & ~memory.locked, integral_shift, 0.0
            )
            memory.basal = memory.basal + np.where(overruled & memory.locked, basal_shift, 0.0)
            memory.command = np.where(overruled, command, memory.command)
        # The nearest level is no other amplitude, and the law goes on between the levels.
        memory.amplitude = np.where(actuator.has_levels & ~overruled, memory.amplitude, applied)

    def _follow_target(self, sample: Sample) -> None:
        actuator = self._context.actuator
        if self.lock and sample.setpoint != self._target:
            self.lock.release(self._memory, actuator)
        self._target = sample.setpoint
        if self.filter:
            elapsed_windows = MINUTES_PER_HOUR * sample.elapsed_h / actuator.window_min
            self.filter.follow_target(self._memory, sample.setpoint, elapsed_windows)
        else:
            self._memory.reference = np.full(self._context.size, sample.setpoint)

    def _update(self, sample: Sample, reading: Array) -> None:
        """One pass through the loop of Algorithm 1."""
        memory = self._memory
        last_error = memory.error
        self._measure(sample, reading)
        if self.lock:
            self.lock.enter_or_leave(memory, sample.setpoint)
        error_flipped = np.sign(memory.error) * np.sign(last_error) < 0
        self._adapt_gains(sample, error_flipped)

        move = self._move(sample, memory.gains)
        if self.lock:
            held = self.lock.hold(memory, sample.setpoint, self.law, self._context.actuator)
            move = move.replaced_by(held, where=memory.locked)
        memory.integral = move.integral
        memory.command = move.command
        memory.amplitude = move.amplitude
        memory.measured_h = np.full_like(memory.measured_h, sample.time_h)

    def _measure(self, sample: Sample, reading: Array) -> None:
        """Form z, the filtered derivative on measurement d^(f) and the error e: Section 4.1."""
        memory = self._memory
        measured = self.filter.measure(memory, reading) if self.filter else reading
        slope = memory.direction * (measured - memory.measured) / self._step_min(sample)
        weight = self.law.derivative_filter
        memory.derivative = memory.derivative + weight * (slope - memory.derivative)
        memory.error = memory.direction * (memory.reference - measured)
        memory.measured = measured

    def _adapt_gains(self, sample: Sample, error_flipped: Mask) -> None:
        """Fixed gains stay as they are."""

    def _move(self, sample: Sample, gains: Array) -> Move:
        memory = self._memory
        actuator = self._context.actuator
        floor: Array | float = min(actuator.amplitude_min, 0.0)
        if self.lock and floor == 0:  # A signed input must be free to turn.
            floor = self.lock.floor(memory)
        return self.law.move(memory, gains, floor, self._step_min(sample), actuator)

    def _step_min(self, sample: Sample) -> Array | float:
        """The paper's T_s: the time that a reading stands for. Missing ones add nothing to it."""
        context = self._context
        step_h = max(sample.elapsed_h, context.protocol.read_every_h or 0.0)
        if sample.last_bolus is None:
            return MINUTES_PER_HOUR * step_h
        unread_h = sample.time_h - self._memory.measured_h  # A bolus may have had its own sample.
        return MINUTES_PER_HOUR * np.maximum(step_h, unread_h.clip(max=context.actuator.window_h))


class AdaptivePid(Pid):
    """A PID controller whose gains descend a predicted cost: APID, or with `risk` RAPID."""

    adapt: GainAdapter
    cost: WindowCost
    predict_from: Literal["true_state", "estimator"]
    estimator: Estimator
    risk: ScenarioRisk | None = None

    _belief: Belief | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in GAINS:
            gain = getattr(self, name)
            allowed = getattr(self.adapt, name)
            if not allowed.min <= gain <= allowed.max:
                raise KeyValueError(
                    name,
                    gain,
                    f"must lie between adapt.{name}.min and max ({allowed.min:g}, {allowed.max:g})",
                )
        return self

    @property
    def needs_true_state(self) -> bool:
        """Whether predictions start from the true state, as they do in the paper."""
        return self.predict_from == "true_state"

    @property
    def rollouts_per_member(self) -> int:
        """How many predictions run side by side, which sets the size of a population's chunks."""
        rollouts = _DISTINCT_TRIALS
        if self.risk:
            rollouts *= self.risk.scenarios
        if not self.needs_true_state:
            rollouts += self.estimator.scenarios
        return rollouts

    @property
    def belief(self) -> Belief | None:
        """What the readings so far say of the cultures, if predictions start from that."""
        return self._belief

    def start(self, context: Context) -> None:
        """Start the PID, and the estimator if predictions need it."""
        super().start(context)
        self._belief = None if self.needs_true_state else Belief(self.estimator, context)

    def step(self, sample: Sample) -> Array:
        """Return the next amplitude, with the shape (members,)."""
        if self._belief:
            self._belief.update(sample.with_channels())
        return super().step(sample)

    def columns(self) -> Columns:
        """Return the PID's columns, the window cost, the lock and any estimates."""
        columns = super().columns()
        columns["cost"] = self._memory.cost
        columns["locked"] = self._memory.locked
        if self._belief:
            columns |= self._belief.one_loop_columns()
        return columns

    def _adapt_gains(self, sample: Sample, error_flipped: Mask) -> None:
        """The gain update and the sign-flip guard of Algorithm 4, outside the lock."""
        unlocked = ~self._memory.locked
        state = self._belief.now.state.mean(axis=1) if self._belief else sample.true_state
        assert state is not None

        def cost_of(trial_gains: Array) -> Array:
            amplitudes = self._move(sample, trial_gains).amplitude
            return self.cost.of(amplitudes, unlocked, state, sample, self._context, self.risk)

        self.adapt.descend(self._memory, unlocked, cost_of)
        self.adapt.guard_sign_flip(self._memory, error_flipped & unlocked)
