"""The hysteretic holding mode near the target, as in the paper's BandLockUpdate."""

from typing import Self

import numpy as np
from pydantic import model_validator

from t4exp.control.memory import Memory
from t4exp.control.pid_law import Move, PidLaw
from t4exp.settings import Array, NonNegative, Positive, Settings, Share, require_order
from t4exp.world.actuator import Actuator


class BandLock(Settings):
    eta_in: Positive
    eta_out: Positive
    k_lock: NonNegative
    eta_basal: NonNegative
    floor_share: Share

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "eta_in", "eta_out")
        return self

    def enter_or_leave(self, memory: Memory, target: float) -> None:
        distance = np.abs(target - memory.measured)
        entering = ~memory.locked & (distance <= self.eta_in * target)
        memory.locked = entering | (memory.locked & (distance < self.eta_out * target))
        memory.entered = memory.entered | entering
        memory.basal = np.where(entering, memory.amplitude, memory.basal)
        memory.integral = np.where(entering, 0.0, memory.integral)

    def floor(self, memory: Memory) -> Array:
        return np.where(memory.entered, self.floor_share * memory.basal, 0.0)

    def hold(self, memory: Memory, target: float, law: PidLaw, actuator: Actuator) -> Move:
        """The holding law. The basal amplitude of the locked members moves with it."""
        error = memory.direction * (target - memory.measured)
        basal = actuator.clip(memory.basal + self.eta_basal * error)
        memory.basal = np.where(memory.locked, basal, memory.basal)
        wanted = actuator.clip(basal + self.k_lock * error)
        amplitude = actuator.limit(wanted, memory.amplitude, law.amplitude_step_max)
        command = law.limit_command(actuator.command_for(amplitude), memory.command)
        return Move(memory.integral, command, amplitude)

    def release(self, memory: Memory, actuator: Actuator) -> None:
        """Start afresh for a new target, a case that the paper does not treat.

        The old floor would bar any lower target. The integral takes over the basal amplitude, or
        the field would collapse; and the old error's sign must not trip the sign-flip guard.
        """
        ki = memory.gains[1]
        carried = actuator.command_for(memory.basal) / np.where(ki > 0, ki, np.inf)
        memory.integral = np.where(memory.entered, carried, memory.integral)
        memory.error = np.where(memory.entered, 0.0, memory.error)
        memory.locked = memory.entered = np.zeros_like(memory.locked)
