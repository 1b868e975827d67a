"""What every plant gives: named states and parameters, a start, outputs, and a way to advance."""

from abc import abstractmethod
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from t4exp.plants.culture import Cultures, as_matrix, culture_type
from t4exp.plants.scales import DeclaredScales
from t4exp.plants.solvers import Rollouts, Solver
from t4exp.settings import Array, Columns, Mask, Number, PerInput, PerOutput, Positive, Settings
from t4exp.units import SECONDS_PER_HOUR

_LONGEST_LABEL = 40


class Plant(Settings):
    """A model of the cells. Its methods work on a batch of cultures at once, in its own units.

    A state has the shape (cultures, states).
    """

    output_scale: PerOutput[Positive] = 1.0  # the lab's units of reading for each of the model's
    input_scale: PerInput[Positive] = 1.0  # the same for the amplitude
    unit: PerOutput[Annotated[str, Field(max_length=60)]] = "a.u."
    start_amplitude: PerInput[Number | None] = None  # under which it had settled by hour 0
    uncertain: list[str] | None = None  # the parameters that differ between cultures
    parameters_are_known: bool = False  # to within a little, so that a fit stays near them
    scales: DeclaredScales = DeclaredScales()

    column: ClassVar[str] = "output"  # how the output's columns begin
    delay_parameter: ClassVar[str | None] = None  # the rate that sets the delay, if there is one
    input_parameter: ClassVar[str | None] = None  # the parameter that divides the input, likewise
    exponents: ClassVar[tuple[str, ...]] = ()  # the parameters that are powers
    fit_tolerance: ClassVar[float] = 2e-4  # the loosest at which its solver can be differentiated
    has_own_units: ClassVar[bool] = False  # its input and output are in known, physical units

    @property
    @abstractmethod
    def inputs(self) -> tuple[str, ...]:
        """The name of each input, in the order of their axis."""

    @property
    @abstractmethod
    def outputs(self) -> tuple[str, ...]:
        """The name of each output, likewise."""

    @property
    @abstractmethod
    def nominal(self) -> dict[str, float]:
        """The value of each parameter that cultures may differ in. Seeds depend on their order."""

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
        """Return the state that the model starts in, with the shape (cultures, states)."""

    @abstractmethod
    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        """Return the outputs with no input, with the shape (cultures, outputs)."""

    @abstractmethod
    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, input_value: Array
    ) -> Columns:
        """Return every state by name, for rows of states at these times and inputs."""

    @abstractmethod
    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        """Return the final state (rollouts, states), and the output (rollouts, outputs, times)."""

    @abstractmethod
    def checks_of(self, solver: Solver) -> list[Solver]:
        """Return other and tighter solvers that can check this one, the most independent first."""

    @abstractmethod
    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        """Return the config keys that make these values nominal."""

    @property
    def label(self) -> str:
        """The outputs' names, for people."""
        return ", ".join(name[:_LONGEST_LABEL] for name in self.outputs)

    @property
    def listed_inputs(self) -> list[int]:
        """The inputs' places on their axis, in the order in which the user lists them."""
        return list(range(len(self.inputs)))

    @property
    def listed_outputs(self) -> list[int]:
        """The outputs' places, likewise."""
        return list(range(len(self.outputs)))

    @property
    def is_one_loop(self) -> bool:
        """Whether it has one input and one output."""
        return len(self.inputs) == len(self.outputs) == 1

    @property
    def time_unit_s(self) -> float:
        """The time that an input is a rate over, where it is one."""
        return SECONDS_PER_HOUR

    @property
    def has_input(self) -> bool:
        """Whether an actuator drives it. If not, it is only simulated."""
        return True

    @property
    def is_idle(self) -> bool:
        """Whether an input acts on nothing, as through a gain of 0 that a fit has yet to move."""
        return False

    @property
    def varied(self) -> list[str]:
        """The parameters that uncertainty may vary, and that an estimator may learn."""
        if self.uncertain is None:
            return self.varied_by_default
        return [name for name in self.nominal if name in self.uncertain]

    @property
    def varied_by_default(self) -> list[str]:
        """The same, where the user has not said."""
        return list(self.nominal)

    @property
    def continuous_states(self) -> Mask:
        """Which states are quantities that may be averaged or perturbed; the others are records."""
        return np.ones_like(self.signed_states)

    @property
    def states_behind_output(self) -> Mask:
        """Which states can affect an output."""
        return self.states_behind(range(len(self.outputs)))

    def states_behind(self, outputs: Iterable[int]) -> Mask:
        """Return which states can affect these outputs."""
        return np.ones_like(self.signed_states)

    @property
    def column_names(self) -> list[str]:
        """The names of a state's columns, as far as they have any."""
        cultures = self.cultures()
        state = self.initial_state(cultures)
        return list(self.named_states(cultures, state, np.zeros(1), np.zeros((1, 1))))

    @property
    def before_start(self) -> "Plant":
        """The plant as it was before hour 0, when its clock had not begun."""
        return self

    @property
    def files(self) -> list[Path]:
        """The files that it is read from."""
        return []

    @property
    def notices(self) -> list[str]:
        """What the user should know of how the plant was read."""
        return []

    @property
    def fingerprint(self) -> str:
        """A text that differs whenever the plant does, as a key for caches."""
        return self.model_dump_json()

    @property
    def signed_outputs(self) -> Mask:
        """Which outputs may be negative, as an amount may not."""
        return np.ones(len(self.outputs), bool)

    def can_hold_across_windows(self, solver: Solver) -> bool:
        """Return whether this solver takes rollouts that are held for more than one window."""
        return False

    def declared_scales(self) -> dict[str, Any]:
        """Return those that plant.scales declares of its one loop, in the lab's units."""
        numbers = {name: value for name, value in self if isinstance(value, int | float)}
        declared = self.scales.at(numbers | self.nominal, self.input_scale, self.output_scale)
        if "main_parameters" in declared:
            may_vary = [name for name in declared["main_parameters"] if name in self.varied]
            declared["main_parameters"] = tuple(may_vary)
        return declared

    def values_for(self, duration_h: float) -> list[dict[str, float]]:
        """Return other values from which to try a fit to a log of this length."""
        return []

    def opened(self, names: Collection[str]) -> Self:
        """Return the same plant, with these among its parameters if they can be.

        They may be parameters that are 0, or states, which then stand for their initial values.
        """
        return self

    @property
    def fittable(self) -> list[str]:
        """What can be opened with no change to any formula."""
        return list(self.nominal)

    @property
    def state_names(self) -> list[str]:
        """The states that can be opened."""
        return []

    @property
    def fitted_by_default(self) -> list[str]:
        """The parameters that a fit moves, unless the user says which."""
        return [name for name in self.varied_by_default if self.nominal[name]]

    def next_event_s(self, state: Array) -> Array:
        """Return when each culture's next delayed event is due, or infinity."""
        return np.full(len(state), np.inf)

    def events_are_idle(self, cultures: Cultures, state: Array) -> bool:
        """Return whether, from these states, events can change nothing but their own triggers."""
        return True

    def possible(self, state: Array) -> Array:
        """Return the state with no amount below 0."""
        return np.where(self.signed_states, state, np.maximum(state, 0.0))

    def cultures(self, count: int = 1) -> Cultures:
        """Return copies of the nominal plant, with perfect hardware and no disturbance."""
        nominal = self.nominal
        kind = culture_type(tuple(nominal), len(self.inputs), len(self.outputs))
        cultures = np.zeros(count, kind)
        as_matrix(cultures)[:, : len(nominal)] = list(nominal.values())
        cultures["output_scale"] = self.output_scale
        cultures["input_scale"] = self.input_scale
        return cultures

    def scaled_cultures(self, log_factors: Array, names: Collection[str] | None = None) -> Cultures:
        """Return a culture for each row of logarithmic factors on the nominal values.

        `log_factors` has a column for each of `names`, which are by default all the parameters.
        """
        cultures = self.cultures(len(log_factors))
        order = list(self.nominal)
        columns = slice(len(order)) if names is None else list(map(order.index, names))
        as_matrix(cultures)[:, columns] *= np.exp(log_factors)
        return cultures
