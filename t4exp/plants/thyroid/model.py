"""The cells, in the paper's symbols."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures, as_matrix
from t4exp.plants.reference import Derivative, reference_states
from t4exp.plants.solvers import (
    FastSolver,
    FixedStepSolver,
    ReferenceSolver,
    Rollouts,
    Solver,
)
from t4exp.plants.thyroid.equations import flat_derivative
from t4exp.plants.thyroid.fast import solve_fast
from t4exp.plants.thyroid.fixed_step import solve_in_fixed_steps
from t4exp.plants.thyroid.layout import FIRST_STAGE, MAX_STAGES, NKX, PARAMETERS, PROMOTER, T4
from t4exp.settings import Array, Columns, Count, Mask, NonNegative, Positive

Exponent = Annotated[Positive, Field(le=20)]
_CHECK_STEPS_S = (4.0, 0.5)
_CHECK_TOLERANCE = 1e-8


class Thyroid(Plant):
    """The nominal model of equation (3). Rates are per second, and levels in a.u.

    conf/plant/thyroid.yaml explains each parameter. Plant says what each method returns.
    """

    column: ClassVar[str] = "t4"
    delay_parameter: ClassVar[str | None] = "a"
    input_parameter: ClassVar[str | None] = "K"
    exponents: ClassVar[tuple[str, ...]] = ("n", "h")
    fit_tolerance: ClassVar[float] = 2e-5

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
    def inputs(self) -> tuple[str, ...]:
        return ("field",)

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("T4",)

    @property
    def nominal(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in PARAMETERS}

    @property
    def signed_states(self) -> Mask:
        return np.arange(FIRST_STAGE + self.N + 1) == T4  # A disturbance can take it below 0.

    @property
    def medium_states(self) -> list[int]:
        return [T4]

    def values_for(self, duration_h: float) -> list[dict[str, float]]:
        return [{"gamma_ext": 1 / (8 * 3600)}]  # a static well, in which T4 lasts for hours

    def initial_state(self, cultures: Cultures) -> Array:
        """No stimulation yet, and NKX2.1 at its resting level."""
        state = np.zeros((len(cultures), FIRST_STAGE + self.N + 1))
        state[:, :PROMOTER] = self.initial_level
        state[:, NKX] = cultures["c"] / cultures["beta"]
        return state

    def output_of(self, cultures: Cultures, state: Array, time_s: float) -> Array:
        return state[:, [T4]]

    def named_states(
        self, cultures: Cultures, state: Array, time_s: Array, input_value: Array
    ) -> Columns:
        stages = [f"u_{i}" for i in range(1, self.N + 1)]
        names = ["I", "T4_int", "Tg", "T4_ext", "u_f", *stages, "u_NK"]
        return dict(zip(names, state.T, strict=True))

    def derivative(self, culture: Cultures) -> Derivative:
        """Return the equations of one culture, for solvers that know nothing else of the plant."""
        values = as_matrix(culture)[0]
        rates = np.empty(FIRST_STAGE + self.N + 1)
        return lambda state, time_s, field: flat_derivative(state, time_s, values, field[0], rates)

    def solve(self, rollouts: Rollouts, solver: Solver) -> tuple[Array, Array]:
        if isinstance(solver, ReferenceSolver):
            states = reference_states(self.derivative, rollouts, solver)
            return states[:, -1], states[:, None, :, T4]
        # These two take the promoter's production rate in place of the field.
        drive = drive_of(rollouts.cultures, rollouts.input_value[:, 0], rollouts.rows)
        driven = rollouts._replace(input_value=drive)
        if isinstance(solver, FixedStepSolver):
            state, t4 = solve_in_fixed_steps(driven, solver.dt_s)
        else:
            assert isinstance(solver, FastSolver)
            state, t4 = solve_fast(driven, solver.tolerance)
        return state, t4[:, None]

    def checks_of(self, solver: Solver) -> list[Solver]:
        """Runge-Kutta meets every burst. Its step must be short beside the fastest rate."""
        tight = FastSolver(tolerance=_CHECK_TOLERANCE, in_predictions=False)
        if not isinstance(solver, FastSolver):
            return [tight]
        return [
            *(FixedStepSolver(dt_s=dt_s, in_predictions=False) for dt_s in _CHECK_STEPS_S),
            tight,
        ]

    def config_with(self, values: dict[str, float]) -> dict[str, Any]:
        return dict(values)


def drive_of(cultures: Cultures, field: Array, rows: Array) -> Array:
    """Return the promoter's production per second under each field, for the cultures in `rows`."""
    activation = (field / cultures["K"][rows]) ** cultures["n"][rows]
    return np.asarray(cultures["alpha1"][rows] * activation / (1 + activation))
