"""What the supervisor finds of a sensor, and the words for it."""

import math
from enum import IntEnum
from typing import NamedTuple

OVERRULED = "which might have broken a constraint or run past the target"


class State(IntEnum):
    """The numbers of the column `sensor_state`. From DEPARTS on, a sensor is flagged."""

    TRUSTED = 0
    OUTLIER = 1  # the latest reading alone is left out
    DEPARTS = 2  # the readings are used, but the sensor or the model may be wrong
    SILENT = 3
    FAILED = 4  # the readings count as missing
    BLIND = 5  # for too long, so the safe amplitude is given


class Finding(NamedTuple):
    """Of one sensor that is not trusted."""

    state: State
    output: str  # its name, if there are several
    has_failed: bool
    since_h: float  # of the first far reading
    trusted_h: float  # of the last trusted reading
    age_h: float  # of the latest
    blind_max_h: float
    reading: float  # the latest
    expected: float
    is_repeat: bool

    @property
    def doubts_readings(self) -> bool:
        """Whether those that came do not fit, as against too few having come."""
        return self.has_failed or self.state in (State.OUTLIER, State.DEPARTS)

    def __str__(self) -> str:
        """What was done, and then why."""
        of_output = f" of {self.output}" if self.output else ""
        against = f"{self.reading:.4g}, where {self.expected:.4g} was expected"
        misfit = f"the readings{of_output} no longer fit the model since hour {self.since_h:g}"
        stuck = f"the sensor may be stuck at {self.reading:g}"
        misfit += f" ({stuck if self.is_repeat else f'the last is {against}'})"
        silence = f"its last reading{of_output} is {self.age_h:.3g} h old"
        if math.isnan(self.reading):
            silence = f"no reading{of_output} has come"
        cause = misfit if self.has_failed else silence
        match self.state:
            case State.OUTLIER:
                return f"the last reading{of_output} is left out, as it is {against}"
            case State.DEPARTS:
                return (
                    f"{misfit}. They are followed, as the culture may have changed, but only with"
                    " doses that keep the constraints if it is the sensor that is off"
                )
            case State.BLIND:
                return (
                    f"the safe amplitude is given, after more than {self.blind_max_h:g} h with no"
                    f" trusted reading (safety.blind_max_h): {cause}"
                )
        until_h = self.trusted_h + self.blind_max_h
        return f"the model alone steers, until hour {until_h:g} at most, as {cause}"
