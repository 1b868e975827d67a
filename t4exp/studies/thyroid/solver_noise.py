"""study=solver_noise: the window cost from a variable-step solver not told of the bursts."""

from typing import Annotated, ClassVar, cast

import numpy as np
from pydantic import Field

from t4exp.output.outcome import BLACK, Figure, Line, Outcome, Panel, Table, colour
from t4exp.plants.thyroid.layout import T4
from t4exp.plants.thyroid.model import Thyroid
from t4exp.progress import each
from t4exp.settings import Array, Count, Positive
from t4exp.simulation.experiment import Experiment
from t4exp.studies.base import OF_DRAWN_MEMBERS, Job, ThyroidStudy
from t4exp.units import SECONDS_PER_MINUTE
from t4exp.world.steady import steady_window


class SolverNoise(ThyroidStudy):
    """Sets that cost beside the accurate one, over a narrow span of amplitudes."""

    notes: str
    amplitude: Positive
    span: Annotated[Positive, Field(lt=1)]
    points: Annotated[Count, Field(ge=3, le=200)]
    relative_tolerances: list[Annotated[Positive, Field(ge=1e-8)]]
    absolute_tolerance: Positive

    unused_keys: ClassVar[tuple[str, ...]] = (
        *OF_DRAWN_MEMBERS,
        "controller",
        "assumed",
        "protocol",
        "seed",
    )

    def run(self, job: Job) -> Outcome:
        experiment = job.experiment
        target = job.constant_target
        cultures = experiment.plant.cultures(self.points)
        state, _ = steady_window(experiment.model, cultures, np.full(self.points, self.amplitude))
        amplitudes = self.amplitude * (1 + self.span * np.linspace(-1, 1, self.points))
        times_s = np.linspace(0, experiment.actuator.window_s, 121)

        def cost_of(t4: Array) -> Array:
            times_min = times_s / SECONDS_PER_MINUTE
            return np.asarray(np.trapezoid((t4 - target) ** 2, times_min, axis=-1))

        _, accurate_t4 = experiment.model.one_loop.advance(
            cultures, state, amplitudes, 0.0, times_s
        )
        accurate = cost_of(accurate_t4)
        marks = [Line(amplitudes, accurate, "Accurate", BLACK)]
        rows = []
        metrics = {}
        for index, tolerance in enumerate(each("tolerance", self.relative_tolerances)):
            noisy_t4 = [
                self._solve_blind(experiment, state[0], amplitude, times_s, tolerance)
                for amplitude in each("amplitude", amplitudes)
            ]
            noisy = cost_of(np.array(noisy_t4))
            error_pct = 100 * np.abs(noisy / accurate - 1).max()
            wrong_pct = 100 * (np.sign(np.diff(noisy)) != np.sign(np.diff(accurate))).mean()
            rows.append([tolerance, error_pct, wrong_pct])
            metrics[f"rtol_{tolerance:g}.cost_error_pct"] = error_pct
            metrics[f"rtol_{tolerance:g}.wrong_slopes_pct"] = wrong_pct
            label = f"BDF, rtol {tolerance:g}"
            marks.append(Line(amplitudes, noisy, label, colour(index), "linked"))

        title = "Solver noise in the window cost"
        header = ["Relative tolerance", "Largest cost error (%)", "Slopes of the wrong sign (%)"]
        panel = Panel(
            "Squared error over one window", "Cost (a.u.² min)", marks, "Amplitude (a.u.)"
        )
        figures = {"solver_noise.png": Figure(title, [panel])}
        return Outcome(title, metrics, [self.notes, Table("", header, rows)], figures)

    def _solve_blind(
        self, experiment: Experiment, state: Array, amplitude: float, times_s: Array, rtol: float
    ) -> Array:
        """T4 over one window, from a solver that sees a burst only if a step lands in it."""
        from scipy.integrate import solve_ivp

        derivative = cast(Thyroid, experiment.plant).derivative(experiment.plant.cultures())
        train = experiment.actuator.train
        field = amplitude * experiment.actuator.pulse_duty

        def rates(time_s: float, y: Array) -> Array:
            is_on = time_s < train.bursts * train.cycle_s and time_s % train.cycle_s < train.burst_s
            inputs = np.array([field if is_on else 0.0])
            return derivative(np.ascontiguousarray(y), float(time_s), inputs).copy()

        span_s = (0.0, times_s[-1])
        solution = solve_ivp(
            rates, span_s, state, "BDF", times_s, rtol=rtol, atol=self.absolute_tolerance
        )
        return np.asarray(solution.y[T4])
