"""The cells: the paper's parameters, and the layout of the state vector."""

from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.settings import Array, Count, NonNegative, Positive, Settings

MAX_STAGES = 100

# Columns of a state. The N delay stages lie between the promoter and NKX2.1, which is last.
IODIDE, T4_INTERNAL, THYROGLOBULIN, T4, PROMOTER, FIRST_STAGE = range(6)
NKX = -1

Exponent = Annotated[Positive, Field(le=20)]


class Plant(Settings):
    """The nominal model, in the paper's symbols. Rates are per second."""

    alpha1: NonNegative
    K: Positive
    n: Exponent
    gamma1: Positive
    N: Annotated[Count, Field(le=MAX_STAGES)]
    a: Positive
    alpha: NonNegative
    beta: Positive
    c: NonNegative
    kappa: NonNegative
    K2: Positive
    h: Exponent
    alpha_I: Positive
    gamma_I: Positive
    alpha_Tg: Positive
    gamma_Tg: Positive
    gamma_int: NonNegative
    omega: Positive
    gamma_ext: Positive
    initial_level: NonNegative

    @property
    def mean_delay_s(self) -> float:
        return self.N / self.a

    @property
    def delay_span_s(self) -> float:
        """The time in which nearly all of a stimulus has passed the cascade."""
        return (self.N + 3 * float(np.sqrt(self.N))) / self.a

    @property
    def t4_supply_limit(self) -> float:
        """The level if all of the scarcer substrate became hormone."""
        released = self.omega / (self.omega + self.gamma_int)
        return min(self.alpha_I, self.alpha_Tg) * released / self.gamma_ext

    def initial_state(self, cultures: np.ndarray) -> Array:
        """One row a culture: no stimulation yet, and NKX2.1 at its resting level."""
        state = np.zeros((len(cultures), FIRST_STAGE + self.N + 1))
        state[:, :PROMOTER] = self.initial_level
        state[:, NKX] = cultures["c"] / cultures["beta"]
        return state


# The values that may differ between members. N fixes the size of the state, so it may not.
PARAMETERS = tuple(name for name in Plant.model_fields if name not in ("N", "initial_level"))
