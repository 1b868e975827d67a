"""What the PID controllers carry from one sample to the next."""

from dataclasses import dataclass

from t4exp.settings import Array, Mask

GAINS = ("kp", "ki", "kd")


@dataclass
class Memory:
    """Members lie along the last axis. Parts replace these arrays and never write into them."""

    direction: int  # -1 turns the error and its derivative for a plant that falls with its input
    gains: Array  # a row for each of GAINS
    gradient: Array  # of the window cost, likewise
    cost: Array
    measured: Array
    error: Array
    derivative: Array  # of the measurement, filtered, per minute
    integral: Array  # of the error, over minutes
    command: Array
    amplitude: Array
    basal: Array
    locked: Mask
    entered: Mask  # has the band around this target been reached?
    filtered: Array  # NaN until the first reading
    bias: Array
    reference: Array
