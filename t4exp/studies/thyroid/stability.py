"""study=stability: the paper's Theorems 4.3 and 5.1, checked locally and numerically."""

from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from t4exp.analysis.tuning import with_array
from t4exp.control.memory import GAINS
from t4exp.control.pid import AdaptivePid, Pid
from t4exp.errors import InputError
from t4exp.output.outcome import ORANGE, Figure, HeatMap, Line, Mark, Outcome, Panel, Table
from t4exp.settings import Count, Positive
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import run_population
from t4exp.studies.base import Job, ThyroidStudy
from t4exp.studies.parts.claims import CLAIMS, FINDINGS, verdict_row, verdict_table
from t4exp.studies.parts.labels import world_text
from t4exp.studies.thyroid.descent import descent_conditions
from t4exp.studies.thyroid.lyapunov import certify, impulse_response, largest_error
from t4exp.studies.thyroid.sampled_loop import Mode, SampledLoop, frozen
from t4exp.world.steady import steady_window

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


class Stability(ThyroidStudy):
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
        actuator = experiment.actuator
        ends = np.array([actuator.amplitude_min, actuator.amplitude_max])
        _, t4 = steady_window(experiment.model.precise(), experiment.plant.cultures(2), ends)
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
                " sample. That slow mode sets the radius wherever the rest of the loop is quicker,"
                " so the maps hold the estimate still."
            )
        is_rapid = isinstance(controller, AdaptivePid) and controller.risk is not None
        theorem = "Theorem 5.1" if is_rapid else "Theorem 4.3"
        findings = [_lyapunov_assumption(found, theorem)]
        findings += self._descent_assumptions(experiment, controller, outcome) if is_rapid else []
        outcome.blocks += [
            *verdict_table(CLAIMS, _bound(found, theorem)),
            *verdict_table(FINDINGS, findings),
        ]
        maps = [
            self._map(experiment, loops[name], name, target) for name in loops if name != "adapted"
        ]
        if shown := [panel for panel in maps if panel]:
            outcome.figures["stability.png"] = Figure(title, shown)
        return outcome

    def _examine(self, experiment: Experiment, controller: Pid, target: float) -> dict[str, float]:
        def loop_of(count: int) -> SampledLoop:
            return SampledLoop(experiment, controller, experiment.plant.cultures(count), target)

        loop, cultures = loop_of(1), experiment.cultures(np.arange(self.members))
        radius = loop.spectral_radius()[0]
        radii = SampledLoop(experiment, controller, cultures, target).spectral_radius()
        row = {"equilibrium_amplitude": loop.amplitude[0], "spectral_radius": radius}
        row |= {"stable": int(radius < 1), "stable_pct": 100 * (radii < 1).mean()}
        if not row["stable"]:
            return row

        (transition,), (inputs,) = loop.linearise()
        linear = (transition, inputs, loop.output_scale[0], target)
        certificate = certify(*linear)
        response = impulse_response(*linear)
        size = self.disturbance_size
        runs = loop_of(self.disturbed_runs)
        largest = largest_error(runs, response, size, self.disturbed_windows, experiment.seed)
        return (
            row
            | asdict(certificate)
            | {
                "one_minus_q": 1 - certificate.q,
                "error_bound": certificate.error_gain * size,
                "linear_worst_error": size * np.linalg.norm(response, axis=1).sum(),
                "largest_error": largest,
                "looseness": certificate.error_gain * size / largest,
            }
        )

    def _map(
        self, experiment: Experiment, controller: Pid, mode: str, target: float
    ) -> Panel | None:
        factors, setpoints = np.sort(self.map_gain_factors), np.sort(self.map_setpoints)
        owner = controller.lock or controller
        for name in ("k_lock", "eta_basal") if controller.lock else GAINS:
            key = f"lock.{name}" if controller.lock else name
            controller = with_array(controller, key, getattr(owner, name) * factors)
        cultures = experiment.plant.cultures(len(factors))
        radii = [
            SampledLoop(experiment, controller, cultures, t).spectral_radius(without_bias=True)
            for t in setpoints
        ]
        if np.isnan(radii).all():
            return None
        marks: list[Mark] = [
            HeatMap(setpoints, factors, np.transpose(radii), "Spectral radius", boundary=1.0),
            Line([target], [1.0], "These settings; red is unstable", ORANGE, "dots"),
        ]
        scaled = "k_lock and η_basal" if controller.lock else "Kp, Ki and Kd"
        return Panel(_LABELS[mode], f"Factor on {scaled}", marks, "Setpoint (a.u.)")

    def _descent_assumptions(
        self, experiment: Experiment, controller: AdaptivePid, outcome: Outcome
    ) -> list[list[str]]:
        runs = descent_conditions(experiment, controller, np.arange(self.members))
        if not runs:
            outcome.blocks.append("No run adapts its gains, so their descent is not tested.")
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
            "Theorem 5.1 assumes that the gains descend, and Section 6 leaves the checking of its"
            " assumptions to future work. They are tried here on the adapting windows of"
            f" {len(runs['mu'])}"
            " runs, with each run's final gains as φ* and the step size α as ‖Δφ‖/‖g‖. Where an"
            " assumption is not met the theorem does not apply; that does not make it false."
        )
        return [
            verdict_row(
                "RAPID's runs meet Theorem 5.1's assumption that the gradient points away from φ*.",
                [gradient == 100],
                f"It is met throughout in {gradient:.0f}% of the runs, and in {aligned:.0f}% of"
                " the windows."
                f" Some other φ* within the bounds would do in {anywhere:.0f}% of the runs.",
            ),
            verdict_row(
                "RAPID's runs meet Theorem 5.1's assumption of a short step against the gradient.",
                [step == 100],
                f"The step is short enough in {step:.0f}% of the runs. It lies a median of"
                f" {median['step_angle_deg']:.0f}° off the gradient, as each gain's step is"
                " clipped by itself.",
            ),
        ]


def _loops(job: Job, controller: Pid) -> dict[str, Pid]:
    modes: list[Mode] = ["lock", "pid"] if controller.lock else ["pid"]
    loops: dict[str, Pid] = {mode: frozen(controller, mode) for mode in modes}
    if isinstance(controller, AdaptivePid):
        nominal = job.variant(["uncertainty=none"]).experiment
        samples = run_population(nominal, np.arange(1)).kept.samples
        loops["adapted"] = loops["pid"].model_copy(update={g: samples[g][0, -1] for g in GAINS})
    return loops


def _lyapunov_assumption(found: dict[str, dict[str, float]], theorem: str) -> list[str]:
    sentences = [
        f"{_LABELS[name]}: the spectral radius is {row['spectral_radius']:.4f}, where under"
        " 1 is stable."
        if np.isfinite(row["spectral_radius"])
        else f"{_LABELS[name]}: there is no equilibrium at the target."
        for name, row in found.items()
    ]
    text = f"The Lyapunov function that {theorem} assumes exists on the nominal plant."
    return verdict_row(text, [bool(row["stable"]) for row in found.values()], "\n".join(sentences))


def _bound(found: dict[str, dict[str, float]], theorem: str) -> list[list[str]]:
    errors = {
        _LABELS[name]: (row["largest_error"], row["error_bound"])
        for name, row in found.items()
        if row["stable"]
    }
    sentences = [
        f"{name}: the largest error is {error:.3g}, and the bound {bound:.3g}."
        for name, (error, bound) in errors.items()
    ]
    text = f"{theorem}: where its assumptions hold, a bounded disturbance leaves a bounded error."
    return [
        verdict_row(
            text, [bool(error <= bound) for error, bound in errors.values()], "\n".join(sentences)
        )
    ] * bool(errors)
