"""A PEtab problem's model as a plant. It has no actuator, and its outputs are its states."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from t4exp.plants.culture import Cultures, as_matrix, culture_type
from t4exp.plants.equations.plant import EquationPlant, start_of
from t4exp.plants.equations.solving import Precision, solve_batch, unstimulated
from t4exp.plants.equations.system import System
from t4exp.plants.equations.trial import least_peaks_of
from t4exp.plants.solvers import CheckingSolver, FastSolver, Rollouts, Solver, TrialSolver
from t4exp.settings import Array
from t4exp.world.actuator import HoldActuator
from t4exp.world.simulator import Simulator

# The solver counts in seconds. A power of two keeps each of the problem's times exact.
TIME_UNIT_S = 1024.0
FITTING_TOLERANCE = 1e-6
EVALUATION_TOLERANCE = 1e-9
_SIZING_TOLERANCE = 1e-3
_MOST_STEPS = 5_000  # of a lane, at FITTING_TOLERANCE; a start that needs more is a bad one
_LEAST_CHECK_STEPS = 10
_NO_ACTUATOR = HoldActuator(
    window_min=1.0, amplitude_min=0.0, amplitude_max=1.0, threshold=0.0, map_slope=1.0
)


class PetabPlant(EquationPlant):
    """Its solver's tolerance is the relative error of a step."""

    equations: Any  # the System
    least_peaks: Any = None  # as Precision has them

    @cached_property
    def system(self) -> System:
        return self.equations

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.system.state_names)

    @property
    def has_input(self) -> bool:
        return False

    @property
    def time_unit_s(self) -> float:
        return TIME_UNIT_S

    def sized_by(self, states: Array) -> Self:
        """Return a copy that knows the states' sizes from these (readings, states)."""
        seen = np.c_[states, np.ones(len(states))][None]
        return self.model_copy(update={"least_peaks": least_peaks_of(self.system, seen, states[0])})

    def cultures(self, count: int = 1) -> Cultures:
        """The fields go by number, since a model may name a parameter as one of SURROUNDS."""
        numbers = tuple(map(str, range(len(self.nominal))))
        cultures = np.zeros(count, culture_type(numbers, 1, len(self.outputs)))
        cultures["input_scale"] = 1.0
        cultures["output_scale"] = 1.0
        return cultures

    def initial_state(self, cultures: Cultures) -> Array:
        """No event has fired yet, as the first period need not start at time 0."""
        named = np.zeros(len(cultures), [(name, float) for name in self.nominal])
        as_matrix(named)[:] = as_matrix(cultures)[:, : len(self.nominal)]
        return start_of(self.system, named)

    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        if not self.system.events:
            return state[:, : len(self.outputs)]
        at_once = unstimulated(cultures, state, time_s, np.zeros(1))
        return self.solve(at_once, TrialSolver(tolerance=_SIZING_TOLERANCE))[1][..., 0]

    def can_hold_across_windows(self, solver: Solver) -> bool:
        return True

    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        assert isinstance(solver, FastSolver)
        state = rollouts.state
        if not self.outputs:
            return state, np.empty((len(state), 0, len(rollouts.times_s)))
        most_steps = _MOST_STEPS * max(1, round((FITTING_TOLERANCE / solver.tolerance) ** 0.7))
        least_steps = _LEAST_CHECK_STEPS if type(solver) is CheckingSolver else 1
        precision = Precision(solver.tolerance, self.least_peaks, False, most_steps, least_steps)
        free = unstimulated(rollouts.cultures, state, rollouts.start_s, rollouts.times_s)
        answers = solve_batch(self.system, free, precision, keeps_states=True, keeps_going=True)
        return answers.state, answers.states_on_the_way.mT


def simulator_of(system: System) -> Simulator:
    """Return one that is just good enough to show the states' sizes."""
    plant = PetabPlant(equations=system)
    return Simulator(plant, _NO_ACTUATOR, TrialSolver(tolerance=_SIZING_TOLERANCE))


def tuned(simulator: Simulator, states: Array, tolerance: float) -> Simulator:
    """Return it with this tolerance, for states of the sizes of these (readings, states)."""
    assert isinstance(simulator.plant, PetabPlant)
    plant = simulator.plant.sized_by(states)
    return replace(simulator, plant=plant, solver=TrialSolver(tolerance=tolerance))
