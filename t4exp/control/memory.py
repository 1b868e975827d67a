"""What the PID controllers carry from one sample to the next."""

from dataclasses import dataclass

import numpy as np

from t4exp.settings import Array, Mask

GAINS = ("kp", "ki", "kd")


@dataclass
class Memory:
    """Members lie along the last axis. Parts replace these arrays and never write into them."""

    direction: int  # -1 turns the error and its derivative for a plant that falls with its input
    gains: Array  # φ, with a row for each of GAINS
    gradient: Array  # g, of the window cost, likewise
    cost: Array  # J, at the gains of the last sample
    measured: Array  # z, the reading as the controller uses it
    measured_h: Array  # when
    error: Array  # e
    derivative: Array  # d^(f), of the measurement, filtered, per minute
    integral: Array  # I, of the error, over minutes
    command: Array  # EF
    amplitude: Array  # A
    basal: Array  # A_basal
    locked: Mask
    entered: Mask  # the paper's first_band_hit: the band around this target has been reached
    filtered: Array  # RAPID's filtered reading; NaN until the first
    bias: Array  # RAPID's estimate of the sensor's bias
    reference: Array  # r_f, the target as the error sees it

    def integral_for(self, command: Array) -> Array:
        """Return the integral at which Ki alone gives this command, or 0 where Ki is 0."""
        _, ki, _ = self.gains
        return command / np.where(ki > 0, ki, np.inf)

    def restore(self, earlier: "Memory", members: Mask) -> None:
        """Give these members their earlier values again."""
        for name, old in vars(earlier).items():
            if isinstance(old, np.ndarray):
                setattr(self, name, np.where(members, old, getattr(self, name)))
