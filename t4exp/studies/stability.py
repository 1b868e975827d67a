"""study=stability: the paper's two theorems, checked locally and numerically."""

from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from t4exp.analysis.descent import descent_conditions
from t4exp.analysis.lyapunov import certify, impulse_response, largest_error
from t4exp.analysis.sampled_loop import Mode, SampledLoop, frozen
from t4exp.analysis.tuning import with_array
from t4exp.control.memory import GAINS
from t4exp.control.pid import AdaptivePid, Pid
from t4exp.errors import InputError
from t4exp.experiment import Experiment
from t4exp.model.culture import nominal_cultures
from t4exp.output.outcome import ORANGE, Figure, HeatMap, Line, Mark, Outcome, Panel, Table
from t4exp.population import run_population
from t4exp.settings import Count, Positive
from t4exp.solvers.fast import precise
from t4exp.solvers.steady import steady_window
from t4exp.studies.base import Job, Study
from t4exp.studies.claims import claims_table, verdict_row
from t4exp.studies.labels import world_text

_LABELS = {"lock": "Lock mode", "pid": "PID, starting gains", "adapted": "PID, final gains"}
_ROWS = {
    "spectral_radius": "Spectral radius",
    "stable_pct": "Stable members (%)",
    "a1": "a₁",
    "a2": "a₂",
    "a3": "a₃",
    "a4": "a₄",
    "one_minus_q": "1 − q",
    "error_bound": "The theorem's ultimate bound on the error (a.u.)",
    "linear_worst_error": "Worst case of the linearised loop (a.u.)",
    "largest_error": "Largest error in nonlinear runs (a.u.)",
    "looseness": "Bound over largest error",
}
_SCOPE = (
    "All this is local and numerical: the loop is linearised by finite differences, away from its"
    " limits and switches, with adaptation and the sign-flip guard frozen. States are scaled by"
    " their equilibrium sizes. The disturbance w holds the sensor error and the added T4, both over"
    " the target, and the actuator's gain error; the bound and the runs take ‖w‖ = {size:g}."
    " An unstable loop gets no bound."
)


class Stability(Study):
    members: Annotated[Count, Field(le=2000)]
    disturbance_size: Annotated[Positive, Field(le=0.2)]
    disturbed_runs: Annotated[Count, Field(le=2000)]
    disturbed_windows: Annotated[Count, Field(le=5000)]
    map_setpoints: Annotated[list[Positive], Field(min_length=2, max_length=100)]
    map_gain_factors: Annotated[list[Positive], Field(min_length=2, max_length=100)]

    def check(self, job: Job) -> None:
        experiment, target = job.experiment, job.constant_target
        if not isinstance(experiment.controller, Pid):
            allowed = "study=stability needs fixed_pid, apid, no_band_lock or rapid"
            raise InputError(f"controller={experiment.controller_name}: {allowed}")
        plant, actuator = experiment.plant, experiment.actuator
        ends = np.array([actuator.amplitude_min, actuator.amplitude_max])
        _, t4 = steady_window(precise(actuator), plant, nominal_cultures(plant, 2), ends)
        low, high = t4[:, -1]
        if not low < target < high:
            allowed = f"has no equilibrium; the samples can rest from {low:.2f} to {high:.2f}"
            raise InputError(f"setpoint={target:g}: {allowed}")

    def run(self, job: Job) -> Outcome:
        experiment, target = job.experiment, job.constant_target
        controller: Any = experiment.controller
        loops = _loops(job, controller)
        found = {name: self._examine(experiment, loop, target) for name, loop in loops.items()}
        main = next(iter(found.values()))
        metrics = {key: main[key] for key in ("equilibrium_amplitude", "spectral_radius", "stable")}
        metrics |= {f"{name}.{k}": v for name, row in found.items() for k, v in row.items()}

        title = f"Stability of {experiment.controller_name} at target {target:g}"
        rows = [[label, *(row.get(key) for row in found.values())] for key, label in _ROWS.items()]
        outcome = Outcome(title, metrics)
        outcome.blocks = [
            f"The nominal plant's samples rest at the target under an amplitude of"
            f" {main['equilibrium_amplitude']:.5f}. The share of stable members is out of"
            f" {self.members}; one with no equilibrium there counts as not stable."
            f" {world_text(experiment)}",
            Table("", ["", *(_LABELS[name] for name in found)], rows),
            _SCOPE.format(size=self.disturbance_size),
        ]
        if controller.filter:
            outcome.blocks.append(
                f"The bias estimate keeps {1 - controller.filter.bias_leak:g} of itself at each"
                " sample. That slow mode sets the radius wherever the rest of the loop is quicker."
            )
        claims = _first_theorem(found)
        if isinstance(controller, AdaptivePid) and controller.risk:
            claims += self._second_theorem(experiment, controller, outcome)
        outcome.blocks.append(claims_table(claims))
        maps = [
            self._map(experiment, loops[name], name, target) for name in loops if name != "adapted"
        ]
        if shown := [panel for panel in maps if panel]:
            outcome.figures["stability.png"] = Figure(title, shown)
        return outcome

    def _examine(self, experiment: Experiment, controller: Pid, target: float) -> dict[str, float]:
        def loop_of(count: int) -> SampledLoop:
            return SampledLoop(
                experiment, controller, nominal_cultures(experiment.plant, count), target
            )

        loop, cultures = loop_of(1), experiment.cultures(np.arange(self.members))
        radius = loop.spectral_radius()[0]
        radii = SampledLoop(experiment, controller, cultures, target).spectral_radius()
        row = {"equilibrium_amplitude": loop.amplitude[0], "spectral_radius": radius}
        row |= {"stable": int(radius < 1), "stable_pct": 100 * (radii < 1).mean()}
        if not row["stable"]:
            return row

        (transition,), (inputs,) = loop.linearise()
        linear = (transition, inputs, loop.output_scale[0], target)
        certificate, response, size = (
            certify(*linear),
            impulse_response(*linear),
            self.disturbance_size,
        )
        runs = loop_of(self.disturbed_runs)
        largest = largest_error(runs, response, size, self.disturbed_windows, experiment.seed)
        return row | asdict(certificate) | {
            "one_minus_q": 1 - certificate.q,
            "error_bound": certificate.error_gain * size,
            "linear_worst_error": size * np.linalg.norm(response, axis=1).sum(),
            "largest_error": largest,
            "looseness": certificate.error_gain * size / largest,
        }  # fmt: skip

    def _map(
        self, experiment: Experiment, controller: Pid, mode: str, target: float
    ) -> Panel | None:
        factors, setpoints = np.sort(self.map_gain_factors), np.sort(self.map_setpoints)
        owner = controller.lock or controller
        for name in ("k_lock", "eta_basal") if controller.lock else GAINS:
            key = f"lock.{name}" if controller.lock else name
            controller = with_array(controller, key, getattr(owner, name) * factors)
        cultures = nominal_cultures(experiment.plant, len(factors))
        radii = [
            SampledLoop(experiment, controller, cultures, t).spectral_radius() for t in setpoints
        ]
        if np.isnan(radii).all():
            return None
        marks: list[Mark] = [
            HeatMap(setpoints, factors, np.transpose(radii), "Spectral radius", boundary=1.0),
            Line([target], [1.0], "These settings; red is unstable", ORANGE, "dots"),
        ]
        scaled = "k_lock and η_basal" if controller.lock else "Kp, Ki and Kd"
        return Panel(_LABELS[mode], f"Factor on {scaled}", marks, "Setpoint (a.u.)")

    def _second_theorem(
        self, experiment: Experiment, controller: AdaptivePid, outcome: Outcome
    ) -> list[list[str]]:
        runs = descent_conditions(experiment, controller, np.arange(self.members))
        if not runs:
            outcome.blocks.append("No run adapts its gains, so the second theorem is not tested.")
            return []
        median = {name: float(np.median(values)) for name, values in runs.items()}
        shares = {
            "gradient_condition_pct": 100 * (runs["mu"] > 0).mean(),
            "any_optimum_pct": 100 * runs["some_optimum_fits"].mean(),
            "step_condition_pct": 100 * runs["step_small_enough"].mean(),
            "aligned_steps_pct": 100 * runs["aligned_share"].mean(),
        }
        medians = {
            f"{name}_median": median[name] for name in ("mu", "L", "step_size", "step_angle_deg")
        }
        outcome.metrics |= {f"descent.{name}": value for name, value in (shares | medians).items()}
        gradient, anywhere, step, aligned = shares.values()
        outcome.blocks.append(
            f"The second theorem is tested on the adapting windows of {len(runs['mu'])} runs, with"
            " each run's final gains as φ* and the step size α as ‖Δφ‖/‖g‖. Its first condition is"
            " the first theorem's, for the PID with frozen gains."
        )
        return [
            verdict_row("Theorem 2: the gradient points away from φ*, ⟨g, φ − φ*⟩ ≥ μ‖φ − φ*‖².", [
                (gradient == 100, f"μ > 0 in {gradient:.0f}% of runs ({aligned:.0f}% of windows)"),
                (anywhere == 100, f"some φ* within the bounds would do in {anywhere:.0f}% of runs"),
            ]),
            verdict_row("Theorem 2: the step is a short one against the gradient, α < 2μ/L².", [
                (step == 100, f"met in {step:.0f}% of runs; medians: α = {median['step_size']:.2g},"
                 f" μ = {median['mu']:.2g}, L = {median['L']:.2g}"),
                (median["step_angle_deg"] < 5, f"steps lie {median['step_angle_deg']:.0f}° off −g"
                 " (median), since each gain's step is clipped by itself"),
            ]),
        ]  # fmt: skip


def _loops(job: Job, controller: Pid) -> dict[str, Pid]:
    modes: list[Mode] = ["lock", "pid"] if controller.lock else ["pid"]
    loops: dict[str, Pid] = {mode: frozen(controller, mode) for mode in modes}
    if isinstance(controller, AdaptivePid):
        nominal = job.variant(["uncertainty=none"]).experiment
        samples = run_population(nominal, np.arange(1)).kept.samples
        loops["adapted"] = loops["pid"].model_copy(update={g: samples[g][0, -1] for g in GAINS})
    return loops


def _first_theorem(found: dict[str, dict[str, float]]) -> list[list[str]]:
    stable, bounded = [], []
    for name, row in found.items():
        radius = row["spectral_radius"]
        figure = f"radius {radius:.4f}" if np.isfinite(radius) else "no equilibrium at the target"
        stable.append((bool(row["stable"]), f"{_LABELS[name]}: {figure}"))
        if row["stable"]:
            error, bound = row["largest_error"], row["error_bound"]
            bounded.append((error <= bound, f"{_LABELS[name]}: {error:.3g} against {bound:.3g}"))
    claims = [verdict_row("Theorem 1: the Lyapunov constants exist on the nominal plant.", stable)]
    if bounded:
        claims.append(verdict_row("Theorem 1: disturbed runs stay within the bound.", bounded))
    return claims
