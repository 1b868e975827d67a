"""What every plant gives: named states and values, a start, an output, and a way to advance."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from t4exp.plants.culture import Cultures, blank_cultures
from t4exp.plants.solvers import Rollouts, Solver
from t4exp.settings import Array, Columns, Mask, NonNegative, Positive, Settings

# The rates of change of one culture, given its state, the time in seconds and the input.
Derivative = Callable[[Array, float, float], Array]


class Traits(NamedTuple):
    """What controllers need to know of a plant's response."""

    direction: int  # 1 if the output rises with the input, -1 if it falls
    mean_delay_s: float
    delay_span_s: float  # in which nearly all of a change of input has arrived
    settling_s: float  # after which the start is forgotten
    lowest: float  # of the outputs that the plant could ever give
    highest: float
    main_parameters: tuple[str, ...]  # that matter most; the first acts as the response's gain


class Plant(Settings):
    output_scale: Positive = 1.0  # the lab's units of reading for each of the model's
    input_scale: Positive = 1.0  # the same for the amplitude
    unit: Annotated[str, Field(max_length=60)] = "a.u."
    start_amplitude: NonNegative | None = None  # under which the culture had settled by hour 0

    column: ClassVar[str] = "output"  # how the output's columns begin
    delay_parameter: ClassVar[str | None] = None  # the rate that sets the delay, if there is one
    input_parameter: ClassVar[str | None] = None  # the value that divides the input, likewise
    main_parameters: ClassVar[tuple[str, ...]] = ()  # as in Traits; none has them measured
    exponents: ClassVar[tuple[str, ...]] = ()
    drive_power: ClassVar[int] = 1  # the drive is nearest to proportional to this power of input
    has_own_units: ClassVar[bool] = False  # its input and output are in known, physical units

    @property
    @abstractmethod
    def label(self) -> str:
        """The output's name, for people."""

    @property
    @abstractmethod
    def nominal(self) -> dict[str, float]:
        """The values that may differ between cultures. Their order is part of what a seed means."""

    @property
    @abstractmethod
    def signed_states(self) -> Mask:
        """Which states may be negative."""

    @property
    @abstractmethod
    def medium_states(self) -> list[int]:
        """The states that a change of medium empties."""

    @abstractmethod
    def initial_state(self, cultures: Cultures) -> Array:
        """One row a culture."""

    @abstractmethod
    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        """The output with no input, in the model's units."""

    @abstractmethod
    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, level: Array
    ) -> Columns:
        """Every state by name, for rows of states at these times and inputs."""

    @abstractmethod
    def derivative(self, culture: Cultures) -> Derivative:
        """The equations of one culture, for solvers that know nothing else of the plant."""

    @abstractmethod
    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        """The final state, and the output at rollouts.times_s: a row for each rollout."""

    @abstractmethod
    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        """The config keys that make these values nominal."""

    @property
    def has_input(self) -> bool:
        return True

    @property
    def notices(self) -> list[str]:
        """What the user should know of how the plant was read."""
        return []

    @property
    def fingerprint(self) -> str:
        return self.model_dump_json()

    def known_traits(self) -> Traits | None:
        """None has them measured from a step response."""
        return None

    def values_for(self, duration_h: float) -> list[dict[str, float]]:
        """Other values from which to try a fit to a log of this length."""
        return []

    def cultures(self, count: int = 1) -> Cultures:
        """Copies of the nominal plant, with perfect hardware and no disturbance."""
        scales = {"output_scale": self.output_scale, "input_scale": self.input_scale}
        values = self.nominal | scales
        cultures = blank_cultures(tuple(self.nominal), count)
        for name, value in values.items():
            cultures[name] = value
        return cultures

    def scaled_cultures(self, log_factors: Array, names: tuple[str, ...] = ()) -> Cultures:
        """A culture for each row of logarithmic factors, by default on all nominal values."""
        cultures = self.cultures(len(log_factors))
        for name, factor in zip(names or self.nominal, np.exp(log_factors).T, strict=True):
            cultures[name] *= factor
        return cultures
