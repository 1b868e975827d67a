"""study=stability: the paper's Theorems 4.3 and 5.1, checked locally and numerically."""

import operator
from dataclasses import asdict
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.analysis.laws import frozen
from t4exp.control.memory import GAINS
from t4exp.control.pid import AdaptivePid, Pid
from t4exp.errors import InputError
from t4exp.output.outcome import ORANGE, Block, Figure, HeatMap, Line, Mark, Outcome, Panel, Table
from t4exp.plants.culture import Cultures
from t4exp.progress import each, stage
from t4exp.settings import Count, Positive, with_array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import run_population
from t4exp.studies.base import Job, ThyroidStudy
from t4exp.studies.parts.claims import CLAIMS, FINDINGS, verdict_row, verdict_table
from t4exp.studies.parts.labels import world_text
from t4exp.studies.thyroid.descent import descent_conditions
from t4exp.studies.thyroid.lyapunov import certify, impulse_response, largest_error
from t4exp.studies.thyroid.sampled_loop import SampledLoop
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

Findings = dict[str, float]  # of one loop, by the keys of _ROWS and a few more


class Stability(ThyroidStudy):
    """Linearises the loop in each of its modes. conf/study/stability.yaml has the keys."""

    members: Annotated[Count, Field(le=2000)]
    disturbance_size: Annotated[Positive, Field(le=0.2)]
    disturbed_runs: Annotated[Count, Field(le=2000)]
    disturbed_windows: Annotated[Count, Field(le=5000)]
    map_setpoints: Annotated[list[Positive], Field(min_length=2, max_length=100)]
    map_gain_factors: Annotated[list[Positive], Field(min_length=2, max_length=100)]

    def check(self, job: Job) -> None:
        experiment = job.experiment
        target = job.constant_target
        if not isinstance(experiment.controller, Pid):
            raise InputError(
                f"controller={experiment.controller_name}:"
                " study=stability needs fixed_pid, apid, no_band_lock or rapid"
            )
        extremes = np.array(experiment.actuator.amplitude_range)
        _, t4 = steady_window(experiment.model.precise(), experiment.plant.cultures(2), extremes)
        low, high = t4[:, -1]
        if not low < target < high:
            raise InputError(
                f"setpoint={target:g}: has no equilibrium;"
                f" the samples can rest from {low:.2f} to {high:.2f}"
            )

    def run(self, job: Job) -> Outcome:
        experiment = job.experiment
        target = job.constant_target
        controller = experiment.controller
        assert isinstance(controller, Pid)
        loops = _loops(job, controller)
        by_mode = {
            mode: self._examine(experiment, loop, target)
            for mode, loop in each("mode", loops.items())
        }

        title = f"Stability of {experiment.controller_name} at target {target:g}"
        outcome = Outcome(title, _metrics(by_mode), self._summary(experiment, controller, by_mode))
        if isinstance(controller, AdaptivePid) and controller.risk is not None:
            theorem = "Theorem 5.1"
            descent = self._descent_assumptions(experiment, controller, outcome)
        else:
            theorem = "Theorem 4.3"
            descent = []
        outcome.blocks += verdict_table(CLAIMS, _bound(by_mode, theorem))
        outcome.blocks += verdict_table(
            FINDINGS, [_lyapunov_assumption(by_mode, theorem), *descent]
        )

        maps = [
            self._map(experiment, loops[mode], mode, target) for mode in loops if mode != "adapted"
        ]
        panels = [panel for panel in maps if panel]
        if panels:
            outcome.figures["stability.png"] = Figure(title, panels)
        return outcome

    def _summary(
        self, experiment: Experiment, controller: Pid, by_mode: dict[str, Findings]
    ) -> list[Block]:
        amplitude = next(iter(by_mode.values()))["equilibrium_amplitude"]
        header = ["", *(_LABELS[mode] for mode in by_mode)]
        rows = []
        for key, label in _ROWS.items():
            rows.append((label, *(findings.get(key) for findings in by_mode.values())))
        blocks: list[Block] = [
            f"The nominal plant's samples rest at the target under an amplitude of {amplitude:.5f}."
            f" The share of stable members is out of {self.members};"
            " one with no equilibrium there counts as not stable."
            f" {world_text(experiment)}",
            Table("", header, rows),
            _SCOPE.format(size=self.disturbance_size),
        ]
        if controller.filter:
            kept = 1 - controller.filter.bias_leak
            blocks.append(
                f"The bias estimate keeps {kept:g} of itself at each sample."
                " That slow mode sets the radius wherever the rest of the loop is quicker,"
                " so the maps hold the estimate still."
            )
        return blocks

    def _examine(self, experiment: Experiment, controller: Pid, target: float) -> Findings:
        def loops_on(cultures: Cultures) -> SampledLoop:
            return SampledLoop(experiment, controller, cultures, target)

        nominal = loops_on(experiment.plant.cultures())
        radius = nominal.spectral_radius()[0]
        member_radii = loops_on(experiment.cultures(np.arange(self.members))).spectral_radius()
        findings = {
            "equilibrium_amplitude": nominal.amplitude[0],
            "spectral_radius": radius,
            "stable": int(radius < 1),
            "stable_pct": 100 * (member_radii < 1).mean(),
        }
        if not findings["stable"]:
            return findings

        (transition,) = nominal.transitions()
        (inputs,) = nominal.inputs()
        linear_loop = (transition, inputs, nominal.output_scale[0], target)
        certificate = certify(*linear_loop)
        response = impulse_response(*linear_loop)
        size = self.disturbance_size
        disturbed = loops_on(experiment.plant.cultures(self.disturbed_runs))
        largest = largest_error(disturbed, response, size, self.disturbed_windows, experiment.seed)

        findings |= asdict(certificate)
        findings["one_minus_q"] = 1 - certificate.q
        findings["error_bound"] = certificate.error_gain * size
        findings["linear_worst_error"] = size * np.linalg.norm(response, axis=1).sum()
        findings["largest_error"] = largest
        findings["looseness"] = findings["error_bound"] / largest
        return findings

    @stage("map")
    def _map(
        self, experiment: Experiment, controller: Pid, mode: str, target: float
    ) -> Panel | None:
        """The spectral radius over setpoints and factors on the gains; None with no equilibrium."""
        factors = np.sort(self.map_gain_factors)
        setpoints = np.sort(self.map_setpoints)
        keys = ("lock.k_lock", "lock.eta_basal") if controller.lock else GAINS
        for key in keys:
            controller = with_array(controller, key, operator.attrgetter(key)(controller) * factors)
        cultures = experiment.plant.cultures(len(factors))
        radii = []
        for setpoint in setpoints:
            loops = SampledLoop(experiment, controller, cultures, setpoint)
            radii.append(loops.spectral_radius(without_bias=True))
        if np.isnan(radii).all():
            return None
        marks: list[Mark] = [
            HeatMap(setpoints, factors, np.transpose(radii), "Spectral radius", boundary=1.0),
            Line([target], [1.0], "These settings; red is unstable", ORANGE, "dots"),
        ]
        gains = "k_lock and η_basal" if controller.lock else "Kp, Ki and Kd"
        return Panel(_LABELS[mode], f"Factor on {gains}", marks, "Setpoint (a.u.)")

    def _descent_assumptions(
        self, experiment: Experiment, controller: AdaptivePid, outcome: Outcome
    ) -> list[list[str]]:
        """Add the figures of Theorem 5.1's conditions to the outcome, and return their verdicts."""
        runs = descent_conditions(experiment, controller, np.arange(self.members))
        if not runs:
            outcome.blocks.append("No run adapts its gains, so their descent is not tested.")
            return []
        gradient_pct = 100 * (runs["mu"] > 0).mean()
        any_optimum_pct = 100 * runs["some_optimum_fits"].mean()
        step_pct = 100 * runs["step_small_enough"].mean()
        aligned_pct = 100 * runs["aligned_share"].mean()
        outcome.metrics |= {
            "descent.gradient_condition_pct": gradient_pct,
            "descent.any_optimum_pct": any_optimum_pct,
            "descent.step_condition_pct": step_pct,
            "descent.aligned_steps_pct": aligned_pct,
        }
        for name in ("mu", "L", "step_size", "step_angle_deg"):
            outcome.metrics[f"descent.{name}_median"] = float(np.median(runs[name]))
        outcome.blocks.append(
            "Theorem 5.1 assumes that the gains descend,"
            " and Section 6 leaves the checking of its assumptions to future work."
            f" They are tried here on the adapting windows of {len(runs['mu'])} runs,"
            " with each run's final gains as φ* and the step size α as ‖Δφ‖/‖g‖."
            " Where an assumption is not met the theorem does not apply;"
            " that does not make it false."
        )
        gradient_verdict = verdict_row(
            "RAPID's runs meet Theorem 5.1's assumption that the gradient points away from φ*.",
            [gradient_pct == 100],
            f"It is met throughout in {gradient_pct:.0f}% of the runs,"
            f" and in {aligned_pct:.0f}% of the windows."
            f" Some other φ* within the bounds would do in {any_optimum_pct:.0f}% of the runs.",
        )
        step_verdict = verdict_row(
            "RAPID's runs meet Theorem 5.1's assumption of a short step against the gradient.",
            [step_pct == 100],
            f"The step is short enough in {step_pct:.0f}% of the runs."
            f" It lies a median of {np.median(runs['step_angle_deg']):.0f}° off the gradient,"
            " as each gain's step is clipped by itself.",
        )
        return [gradient_verdict, step_verdict]


def _loops(job: Job, controller: Pid) -> dict[str, Pid]:
    """The controller frozen in each of its modes, by the keys of _LABELS."""
    loops = {}
    if controller.lock:
        loops["lock"] = frozen(controller, "lock")
    loops["pid"] = frozen(controller, "pid")
    if isinstance(controller, AdaptivePid):
        nominal = job.variant(["uncertainty=none"]).experiment
        samples = run_population(nominal, np.arange(1)).kept.one_loop.samples
        final_gains = {gain: samples[gain][0, -1] for gain in GAINS}
        loops["adapted"] = loops["pid"].model_copy(update=final_gains)
    return loops


def _metrics(by_mode: dict[str, Findings]) -> dict[str, float]:
    """Those of the mode in which the loop rests come first, with no prefix."""
    resting = next(iter(by_mode.values()))
    metrics = {key: resting[key] for key in ("equilibrium_amplitude", "spectral_radius", "stable")}
    for mode, findings in by_mode.items():
        metrics |= {f"{mode}.{key}": value for key, value in findings.items()}
    return metrics


def _lyapunov_assumption(by_mode: dict[str, Findings], theorem: str) -> list[str]:
    sentences = []
    for mode, findings in by_mode.items():
        radius = findings["spectral_radius"]
        if np.isfinite(radius):
            result = f"the spectral radius is {radius:.4f}, where under 1 is stable"
        else:
            result = "there is no equilibrium at the target"
        sentences.append(f"{_LABELS[mode]}: {result}.")
    text = f"The Lyapunov function that {theorem} assumes exists on the nominal plant."
    passed = [bool(findings["stable"]) for findings in by_mode.values()]
    return verdict_row(text, passed, "\n".join(sentences))


def _bound(by_mode: dict[str, Findings], theorem: str) -> list[list[str]]:
    """The theorem's verdict, or none if no mode is stable."""
    passed = []
    sentences = []
    for mode, findings in by_mode.items():
        if findings["stable"]:
            error = findings["largest_error"]
            bound = findings["error_bound"]
            passed.append(bool(error <= bound))
            sentences.append(
                f"{_LABELS[mode]}: the largest error is {error:.3g}, and the bound {bound:.3g}."
            )
    if not passed:
        return []
    text = f"{theorem}: where its assumptions hold, a bounded disturbance leaves a bounded error."
    return [verdict_row(text, passed, "\n".join(sentences))]
