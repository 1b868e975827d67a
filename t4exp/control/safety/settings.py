"""The keys under `safety`, and all else that a supervisor is made of."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.control.ensemble import Estimator
from t4exp.settings import Array, Number, Pair, PerInput, Positive, Settings, of_channel
from t4exp.world.actuator import Actuator


class Safety(Settings):
    """conf/config.yaml explains each key."""

    enabled: bool | None = None
    amplitude: PerInput[Number | None] = None
    blind_max_h: Positive | None = None
    factor_max: Annotated[Number, Field(gt=1)] = 1.6
    strict: bool = False

    def amplitudes(self, actuator: Actuator, inputs: int) -> Array:
        """Return the safe one of each input. No bolus at all is always possible."""
        safe = np.zeros(inputs)
        for index in range(inputs):
            declared = of_channel(self.amplitude, index)
            if declared is not None:
                safe[index] = declared
            elif not actuator.gives_amounts:
                safe[index] = actuator.of_pair(Pair(input=index)).resting_amplitude
        return safe


class Supervision(NamedTuple):
    """The estimator is the controller's own, or else MPC's."""

    safety: Safety
    estimator: Estimator
