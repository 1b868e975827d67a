"""study=solver_noise: the window cost from a variable-step solver not told of the bursts."""

from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.experiment import Experiment
from t4exp.model.culture import nominal_cultures
from t4exp.model.plant import T4
from t4exp.output.outcome import BLACK, Figure, Line, Outcome, Panel, Table, colour
from t4exp.settings import Array, Count, Positive
from t4exp.solvers.equations import derivative
from t4exp.solvers.steady import steady_window
from t4exp.studies.base import Job, Study
from t4exp.studies.panels import AMPLITUDE_LABEL


class SolverNoise(Study):
    notes: str
    amplitude: Positive
    span: Annotated[Positive, Field(lt=1)]
    points: Annotated[Count, Field(ge=3, le=200)]
    relative_tolerances: list[Annotated[Positive, Field(ge=1e-8)]]
    absolute_tolerance: Positive

    def run(self, job: Job) -> Outcome:
        experiment, target = job.experiment, job.constant_target
        model, cultures = experiment.model, nominal_cultures(experiment.plant, self.points)
        state, _ = steady_window(
            model, experiment.plant, cultures, np.full(self.points, self.amplitude)
        )
        amplitudes = self.amplitude * (1 + self.span * np.linspace(-1, 1, self.points))
        times_s = np.linspace(0, experiment.actuator.window_s, 121)

        def cost(t4: Array) -> Array:
            return np.asarray(np.trapezoid((t4 - target) ** 2, times_s / 60, axis=-1))

        exact = cost(model.advance(cultures, state, amplitudes, 0.0, times_s)[1])
        marks, rows, metrics = [Line(amplitudes, exact, "Accurate", BLACK)], [], {}
        for index, tolerance in enumerate(self.relative_tolerances):
            rollouts = [
                self._blind(experiment, state[0], a, times_s, tolerance) for a in amplitudes
            ]
            noisy = cost(np.array(rollouts))
            error_pct = 100 * np.abs(noisy / exact - 1).max()
            wrong_pct = 100 * (np.sign(np.diff(noisy)) != np.sign(np.diff(exact))).mean()
            rows.append([tolerance, error_pct, wrong_pct])
            metrics[f"rtol_{tolerance:g}.cost_error_pct"] = error_pct
            metrics[f"rtol_{tolerance:g}.wrong_slopes_pct"] = wrong_pct
            marks.append(
                Line(amplitudes, noisy, f"BDF, rtol {tolerance:g}", colour(index), "linked")
            )

        title = "Solver noise in the window cost"
        header = ["Relative tolerance", "Largest cost error (%)", "Slopes of the wrong sign (%)"]
        panel = Panel("Squared error over one window", "Cost (a.u.² min)", marks, AMPLITUDE_LABEL)
        figures = {"solver_noise.png": Figure(title, [panel])}
        return Outcome(title, metrics, [self.notes, Table("", header, rows)], figures)

    def _blind(
        self, experiment: Experiment, state: Array, amplitude: float, times_s: Array, rtol: float
    ) -> Array:
        from scipy.integrate import solve_ivp

        cultures, train = nominal_cultures(experiment.plant), experiment.actuator.train
        drive = experiment.model.drive(cultures, np.array([amplitude]), np.zeros(1, int))[0]

        def slope(time_s: float, y: Array) -> Array:
            on = time_s < train.bursts * train.cycle_s and time_s % train.cycle_s < train.burst_s
            y = np.ascontiguousarray(y)
            return derivative(y, float(time_s), cultures[0], drive * on, np.empty_like(y))

        span_s = (0.0, times_s[-1])
        solved = solve_ivp(
            slope, span_s, state, "BDF", times_s, rtol=rtol, atol=self.absolute_tolerance
        )
        return np.asarray(solved.y[T4])
