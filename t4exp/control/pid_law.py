"""The PID law with its limits, as in the paper's AdaptivePIDUpdate."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from t4exp.control.memory import Memory
from t4exp.settings import Array, NonNegative, Positive, Settings, Share, require_order
from t4exp.world.actuator import Actuator, rate_limit


class Move(NamedTuple):
    integral: Array
    command: Array
    amplitude: Array


class PidLaw(Settings):
    derivative_filter: Share
    anti_windup: NonNegative
    integral_max: Positive
    integral_leak: Share
    small_error: NonNegative
    small_error_boost: Positive
    command_min: NonNegative
    command_max: Positive
    command_step_max: Positive
    amplitude_step_max: Positive
    amplitude_smoothing: Share
    first_amplitude_min: NonNegative
    first_amplitude_max: NonNegative | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "command_min", "command_max")
        return self

    def first_move(self, memory: Memory, actuator: Actuator) -> Move:
        command = np.clip(memory.gains[0] * memory.error, self.command_min, self.command_max)
        amplitude = np.maximum(actuator.amplitude_for(command), self.first_amplitude_min)
        if self.first_amplitude_max is not None:
            amplitude = np.minimum(amplitude, self.first_amplitude_max)
        return Move(memory.integral, command, actuator.clip(amplitude))

    def move(
        self, memory: Memory, gains: Array, floor: Array, step_min: float, actuator: Actuator
    ) -> Move:
        """What these gains would do now. Each of them may hold several trials for each member."""
        kp, ki, kd = gains
        integral = (1 - self.integral_leak) * memory.integral + memory.error * step_min
        integral = np.clip(integral, -self.integral_max, self.integral_max)
        boost = self.boost(memory.error)
        wanted = kp * memory.error + boost * ki * integral - kd * memory.derivative
        command = self.limit_command(wanted, memory.command)
        integral = integral + self.anti_windup * (command - wanted) * step_min

        mapped = actuator.amplitude_for(command)
        smoothed = mapped + self.amplitude_smoothing * (memory.amplitude - mapped)
        # The floor comes before the rate limit, so that not even the floor can break it.
        floored = np.maximum(smoothed, floor)
        amplitude = actuator.limit(floored, memory.amplitude, self.amplitude_step_max)
        return Move(integral, command, amplitude)

    def boost(self, error: Array) -> Array:
        return np.where(np.abs(error) < self.small_error, self.small_error_boost, 1.0)

    def limit_command(self, command: Array, previous: Array) -> Array:
        stepped = rate_limit(command, previous, self.command_step_max)
        return np.clip(stepped, self.command_min, self.command_max)
