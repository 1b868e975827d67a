"""One pair of a plant's channels as a plant of its own, with the other inputs held."""

from typing import Any

import numpy as np

from t4exp.plants.base import Plant
from t4exp.plants.culture import OF_OUTPUTS, Cultures, as_matrix
from t4exp.plants.solvers import Rollouts, Solver
from t4exp.settings import Array, Columns, Mask, Pair
from t4exp.world.simulator import Simulator
from t4exp.world.steady import starting_state


class PairPlant(Plant):
    """It shares the whole plant's equations and compiled code. Plant describes each method."""

    whole: Plant
    starting: Any  # the whole plant's simulator, under which it may have settled by hour 0
    pair: Pair
    held_input: Any  # an array: what the equations get of each input during a burst
    top_input: Any  # likewise, at the most
    survey: Any  # the output's curves under many amplitudes of all inputs
    found_scales: dict[str, Any] = {}  # at the whole plant's operating point
    start: Any = None  # a state, in place of the plant's own

    @classmethod
    def of(cls, simulator: Simulator, pair: Pair, held: Array, survey: Array) -> "PairPlant":
        """Return that of a simulator's plant, whose other inputs have the amplitudes in `held`."""
        own = simulator.plant.of_pair(pair).model_copy(update={"start_amplitude": None})
        return cls.model_construct(
            **{name: getattr(own, name) for name in Plant.model_fields},
            whole=simulator.plant,
            starting=simulator.precise(),
            pair=pair,
            held_input=simulator.plant_input(held),
            top_input=simulator.top_input,
            survey=survey,
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.whole.inputs[self.pair.input],)

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.whole.outputs[self.pair.output],)

    @property
    def nominal(self) -> dict[str, float]:
        return self.whole.nominal

    @property
    def time_unit_s(self) -> float:
        return self.whole.time_unit_s

    @property
    def has_input(self) -> bool:
        return self.whole.has_input

    @property
    def varied_by_default(self) -> list[str]:
        return self.whole.varied_by_default

    @property
    def signed_states(self) -> Mask:
        return self.whole.signed_states

    @property
    def signed_outputs(self) -> Mask:
        return self.whole.signed_outputs[[self.pair.output]]

    @property
    def continuous_states(self) -> Mask:
        return self.whole.continuous_states

    @property
    def states_behind_output(self) -> Mask:
        return self.whole.states_behind([self.pair.output])

    @property
    def column_names(self) -> list[str]:
        return self.whole.column_names

    @property
    def medium_states(self) -> list[int]:
        return self.whole.medium_states

    @property
    def before_start(self) -> Plant:
        whole = self.whole.before_start
        return self if whole is self.whole else self.model_copy(update={"whole": whole})

    @property
    def fingerprint(self) -> str:
        own = (
            self.pair,
            self.held_input.tolist(),
            self.top_input.tolist(),
            self.found_scales,
            self.starting.actuator.model_dump_json(),
        )
        return f"{self.whole.fingerprint}{own}"

    def declared_scales(self) -> dict[str, Any]:
        return self.found_scales | super().declared_scales()

    def initial_state(self, cultures: Cultures) -> Array:
        if self.start is not None:
            return np.tile(self.start, (len(cultures), 1))
        return starting_state(self.starting, self._of_whole(cultures))

    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        return self.whole.output_of(self._of_whole(cultures), state, time_s)[:, [self.pair.output]]

    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, input_value: Array
    ) -> Columns:
        inputs = self._with_held(input_value)
        return self.whole.named_states(self._of_whole(cultures), state, time_s, inputs)

    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        whole = rollouts._replace(
            cultures=self._of_whole(rollouts.cultures),
            input_value=self._with_held(rollouts.input_value),
            top_input=self.top_input,
        )
        state, output = self.whole.solve(whole, solver)
        return state, output[:, [self.pair.output]]

    def checks_of(self, solver: Solver) -> list[Solver]:
        return self.whole.checks_of(solver)

    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        return self.whole.config_with(values)

    def can_hold_across_windows(self, solver: Solver) -> bool:
        return self.whole.can_hold_across_windows(solver)

    def next_event_s(self, state: Array) -> Array:
        return self.whole.next_event_s(state)

    def events_are_idle(self, cultures: Cultures, state: Array) -> bool:
        return self.whole.events_are_idle(self._of_whole(cultures), state)

    def _with_held(self, input_value: Array) -> Array:
        inputs = np.tile(self.held_input, (len(input_value), 1))
        inputs[:, [self.pair.input]] = input_value
        return inputs

    def _of_whole(self, cultures: Cultures) -> Cultures:
        whole = self.whole.cultures(len(cultures))
        parameters = slice(len(self.nominal))
        as_matrix(whole)[:, parameters] = as_matrix(cultures)[:, parameters]
        for name in OF_OUTPUTS:
            whole[name][:, [self.pair.output]] = cultures[name]
        return whole
