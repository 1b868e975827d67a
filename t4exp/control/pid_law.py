"""The PID law with its limits: the second half of the paper's Algorithm 4, AdaptivePIDUpdate."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from t4exp.control.memory import Memory
from t4exp.settings import (
    Array,
    Mask,
    NonNegative,
    Number,
    Positive,
    Settings,
    Share,
    require_order,
)
from t4exp.world.actuator import Actuator, rate_limit


class Move(NamedTuple):
    """What a law leaves for the next window: the paper's I, EF and A."""

    integral: Array
    command: Array
    amplitude: Array

    def replaced_by(self, other: "Move", where: Mask) -> "Move":
        """Return this move, but the other one for the members in `where`."""
        return Move(
            integral=np.where(where, other.integral, self.integral),
            command=np.where(where, other.command, self.command),
            amplitude=np.where(where, other.amplitude, self.amplitude),
        )


class PidLaw(Settings):
    """The law's limits. conf/controller/fixed_pid.yaml gives the paper's symbol for each."""

    derivative_filter: Share
    anti_windup: NonNegative
    integral_max: Positive
    integral_leak: Share
    small_error: NonNegative
    small_error_boost: Positive
    command_min: Number
    command_max: Number
    command_step_max: Positive
    amplitude_step_max: Positive
    amplitude_smoothing: Share
    first_amplitude_min: Number
    first_amplitude_max: Number | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "command_min", "command_max")
        return self

    def first_move(self, memory: Memory, actuator: Actuator) -> Move:
        """Return the move of hour 0, from the proportional term alone."""
        kp, _, _ = memory.gains
        command = np.clip(kp * memory.error, self.command_min, self.command_max)
        further = np.maximum if self.first_amplitude_min >= 0 else np.minimum  # from 0
        amplitude = further(actuator.amplitude_for(command), self.first_amplitude_min)
        if self.first_amplitude_max is not None:
            amplitude = np.minimum(amplitude, self.first_amplitude_max)
        return Move(memory.integral, command, actuator.clip(amplitude))

    def move(
        self,
        memory: Memory,
        gains: Array,
        floor: Array | float,
        step_min: Array | float,
        actuator: Actuator,
    ) -> Move:
        """Return what these gains would do now, and change nothing.

        `gains` has the shape (3, members), or (3, trials, members) to try several for each member.
        The move's arrays have the shape of one gain. `floor` is the least amplitude, and `step_min`
        is T_s in minutes.
        """
        kp, ki, kd = gains
        integral = (1 - self.integral_leak) * memory.integral + memory.error * step_min
        integral = np.clip(integral, -self.integral_max, self.integral_max)
        boost = self.boost(memory.error)
        unsaturated = kp * memory.error + boost * ki * integral - kd * memory.derivative
        command = self.limit_command(unsaturated, memory.command)
        integral = integral + self.anti_windup * (command - unsaturated) * step_min

        mapped = actuator.amplitude_for(command)
        smoothed = mapped + self.amplitude_smoothing * (memory.amplitude - mapped)
        # The floor comes before the rate limit, so that not even the floor can break it.
        floored = np.maximum(smoothed, floor)
        amplitude = actuator.limit(floored, memory.amplitude, self.amplitude_step_max)
        return Move(integral, command, amplitude)

    def boost(self, error: Array) -> Array:
        """Return the factor on Ki, which is above 1 where the error is small."""
        return np.where(np.abs(error) < self.small_error, self.small_error_boost, 1.0)

    def limit_command(self, command: Array, previous: Array) -> Array:
        """Return the command after its rate limit and its bounds: equation (6)."""
        stepped = rate_limit(command, previous, self.command_step_max)
        return np.clip(stepped, self.command_min, self.command_max)
