"""The holding mode near the target: the paper's Section 4.3 and Algorithm 3, BandLockUpdate."""

from typing import Self

import numpy as np
from pydantic import model_validator

from t4exp.control.memory import Memory
from t4exp.control.pid_law import Move, PidLaw
from t4exp.settings import Array, NonNegative, Positive, Settings, Share, require_order
from t4exp.world.actuator import Actuator


class BandLock(Settings):
    """Near the target, a basal amplitude with a weak correction replaces the PID law.

    The lock is entered within `eta_in` of the target and left beyond `eta_out`, both as shares of
    it. `k_lock` and `eta_basal` are in amplitude for each unit of error. Every array has the shape
    (members,).
    """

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
        """Lock or unlock, as in Algorithm 1. On entry the amplitude becomes the basal one."""
        distance = np.abs(target - memory.measured)
        entering = ~memory.locked & (distance <= self.eta_in * abs(target))
        staying = memory.locked & (distance < self.eta_out * abs(target))
        memory.locked = entering | staying
        memory.entered = memory.entered | entering
        memory.basal = np.where(entering, memory.amplitude, memory.basal)
        memory.integral = np.where(entering, 0.0, memory.integral)

    def floor(self, memory: Memory) -> Array:
        """Return the least amplitude outside the lock: the post-band floor of Algorithm 4."""
        return np.where(memory.entered, self.floor_share * memory.basal, 0.0)

    def hold(self, memory: Memory, target: float, law: PidLaw, actuator: Actuator) -> Move:
        """Return the move of Algorithm 3, and update the basal amplitude of the locked members."""
        error = memory.direction * (target - memory.measured)
        basal = actuator.clip(memory.basal + self.eta_basal * error)
        memory.basal = np.where(memory.locked, basal, memory.basal)
        corrected = actuator.clip(basal + self.k_lock * error)
        amplitude = actuator.limit(corrected, memory.amplitude, law.amplitude_step_max)
        command = law.limit_command(actuator.command_for(amplitude), memory.command)
        return Move(memory.integral, command, amplitude)

    def release(self, memory: Memory, actuator: Actuator) -> None:
        """Start afresh for a new target, a case that the paper does not treat.

        The old floor would bar any lower target. The integral takes over the basal amplitude, or
        the field would collapse; and the old error's sign must not trip the sign-flip guard.
        """
        carried = memory.integral_for(actuator.command_for(memory.basal))
        memory.integral = np.where(memory.entered, carried, memory.integral)
        memory.error = np.where(memory.entered, 0.0, memory.error)
        memory.locked = np.zeros_like(memory.locked)
        memory.entered = np.zeros_like(memory.entered)
