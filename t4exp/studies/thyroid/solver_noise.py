"""study=solver_noise: the window cost from a variable-step solver not told of the bursts."""

from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.output.outcome import BLACK, Figure, Line, Outcome, Panel, Table, colour
from t4exp.plants.thyroid.layout import T4
from t4exp.settings import Array, Count, Positive
from t4exp.simulation.experiment import Experiment
from t4exp.studies.base import Job, ThyroidStudy
from t4exp.world.steady import steady_window


class SolverNoise(ThyroidStudy):
    notes: str
    amplitude: Positive
    span: Annotated[Positive, Field(lt=1)]
    points: Annotated[Count, Field(ge=3, le=200)]
    relative_tolerances: list[Annotated[Positive, Field(ge=1e-8)]]
    absolute_tolerance: Positive

    def run(self, job: Job) -> Outcome:
        experiment, target = job.experiment, job.constant_target
        model, cultures = experiment.model, experiment.plant.cultures(self.points)
        state, _ = steady_window(model, cultures, np.full(self.points, self.amplitude))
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
        panel = Panel(
            "Squared error over one window", "Cost (a.u.² min)", marks, "Amplitude (a.u.)"
        )
        figures = {"solver_noise.png": Figure(title, [panel])}
        return Outcome(title, metrics, [self.notes, Table("", header, rows)], figures)

    def _blind(
        self, experiment: Experiment, state: Array, amplitude: float, times_s: Array, rtol: float
    ) -> Array:
        from scipy.integrate import solve_ivp

        derivative = experiment.plant.derivative(experiment.plant.cultures())
        train = experiment.actuator.train
        field = amplitude * experiment.actuator.pulse_duty

        def slope(time_s: float, y: Array) -> Array:
            on = time_s < train.bursts * train.cycle_s and time_s % train.cycle_s < train.burst_s
            return derivative(np.ascontiguousarray(y), float(time_s), field * on).copy()

        span_s = (0.0, times_s[-1])
        solved = solve_ivp(
            slope, span_s, state, "BDF", times_s, rtol=rtol, atol=self.absolute_tolerance
        )
        return np.asarray(solved.y[T4])
