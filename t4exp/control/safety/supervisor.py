"""Stands between any controller and the actuator: it screens the readings, and limits the doses."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from t4exp.control.base import Context, Controller, Sample
from t4exp.control.budget import Budget
from t4exp.control.estimator import Belief
from t4exp.control.safety.findings import Finding, State
from t4exp.control.safety.guard import Guard, Outlook
from t4exp.control.safety.monitor import Monitor
from t4exp.control.safety.settings import Supervision
from t4exp.settings import Array, Columns, Indices, Mask
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_USUAL_MARGIN_SD = float(ndtri(0.95))  # as MPC's, by default
_MARGIN_IF_FLAGGED_SD = float(ndtri(0.99))
_MARGIN_IF_SUSPECT_SD = 0.7  # around the witness; most sensors that are only suspect are sound
_TARGET_SLACK = 0.15  # of its size
_SILENT_AFTER_GAPS = 2.5  # between readings
_BLIND_GAPS = 3  # The default of safety.blind_max_h is the longest of these four.
_BLIND_LONGEST_GAPS = 1.5
_BLIND_WINDOWS = 12
_BLIND_DELAY_SPANS = 2


class Supervisor:
    """For one batch of members. Call `screened` and then `allowed` at each sample.

    `state` (members, outputs) holds what it finds of each sensor. Its belief is the controller's
    own, where that has one.
    """

    def __init__(
        self, supervision: Supervision, context: Context, controller: Controller, driven: Mask
    ) -> None:
        safety, estimator = supervision
        belief = getattr(controller, "belief", None)
        if not isinstance(belief, Belief) or belief.context is not context:
            belief = Belief(estimator, context)
        self.belief = belief
        self.safe_amplitude = safety.amplitudes(context.actuator, len(context.inputs))
        self.state = np.zeros((context.size, len(context.outputs)), int)
        self.is_overruled = np.zeros(context.size, bool)
        self.is_rationed = np.zeros(context.size, bool)
        self.planned_gap_h = 0.0  # of a schedule that goes unread, or of results that come late
        self.visit_gap_h = 0.0  # between a lab's latest visits, at which a result may be awaited
        self._context = context
        self._driven = driven
        self._declared_blind_max_h = safety.blind_max_h
        self._trusts_controller = getattr(controller, "keeps_constraints", False)
        self._monitor = Monitor(belief, safety.factor_max)
        self._trusted_h = np.zeros(self.state.shape)  # when the last trusted reading came
        self._heard_h = np.zeros(self.state.shape)  # and the last of any kind
        self._budgets = Budget.of_inputs(context)
        self._has_arrived = np.zeros((len(self._guards), context.size), bool)  # within each bound

    def screened(self, sample: Sample) -> Sample:
        """Take in a sample, and return it without the readings that are not trusted."""
        self._heard_h[np.isfinite(sample.reading)] = sample.time_h
        sample = self._monitor.screened(sample)
        self.belief.update(sample)
        self._trusted_h[np.isfinite(sample.reading)] = sample.time_h
        self.state = self._state_at(sample.time_h)
        for index, budget in self._budgets.items():
            budget.record(sample.time_h, sample.last_amplitude[:, index])
        return sample

    def note_bounds(self, agrees: Mask, time_h: float) -> None:
        """Hear of readings such as <0.1 that agree with the forecast, and so teach it nothing."""
        self._monitor.note_bounds(agrees)
        self._heard_h[agrees] = time_h
        self._trusted_h[agrees & ~self._monitor.verdict.has_failed] = time_h

    def allowed(self, proposed: Array, sample: Sample) -> Array:
        """Return the amplitudes (members, inputs) to give in the place of the controller's."""
        self._note_arrivals()
        if sample.samples_to_go:  # Nobody will give these.
            self.is_overruled = np.zeros_like(self.is_overruled)
            return proposed
        hold_h = sample.hold_h or self._context.actuator.window_h
        is_blind = (self.state[:, self._steering_outputs] == State.BLIND).any(axis=1)
        amplitudes = self._short_of_targets(proposed, ~is_blind, hold_h)
        bounded = self._within_bounds(amplitudes, ~is_blind, hold_h)
        amplitudes = bounded.copy()
        for index, budget in self._budgets.items():
            amplitudes[:, index] = budget.limited(amplitudes[:, index], hold_h)
        self.is_rationed = (amplitudes != bounded).any(axis=1) & ~is_blind
        amplitudes[is_blind] = self.safe_amplitude
        self.is_overruled = (amplitudes != proposed).any(axis=1)
        return amplitudes

    def columns(self) -> Columns:
        """Return what it adds to samples.csv."""
        return {"sensor_state": self.state, "is_overruled": self.is_overruled}

    def findings(self, row: int) -> list[Finding]:
        """Return one for each of a member's sensors that is not trusted, the gravest first."""
        monitor = self._monitor
        outputs = self._context.outputs
        findings = []
        for output in np.flatnonzero(self.state[row]):
            at = (row, output)
            finding = Finding(
                state=State(self.state[at]),
                output=outputs[output] if len(outputs) > 1 else "",
                has_failed=bool(monitor.verdict.has_failed[at]),
                since_h=monitor.verdict.since_h[at],
                trusted_h=self._trusted_h[at],
                age_h=self.belief.now.time_h - self._heard_h[at],
                blind_max_h=self._blind_max_h[at],
                reading=monitor.history.latest[at],
                expected=monitor.verdict.expected[at],
                is_repeat=bool(monitor.history.repeats[at]),
            )
            findings.append(finding)
        return sorted(findings, key=lambda finding: -finding.state)

    @cached_property
    def _guards(self) -> list[Guard]:
        """Those that less input serves come last, and so have the last word."""
        context = self._context
        guards = [
            Guard(context, self.belief.filter, loop.pair.output, side, bound, self._driven)
            for loop in context.channels.of_outputs
            for side, bound in context.constraints.of_pair(loop.pair).bounds.items()
        ]
        return sorted(guards, key=lambda guard: guard.is_leading)

    @cached_property
    def _target_guards(self) -> list[Guard]:
        """These only ever take input away."""
        context = self._context
        rest = context.actuator.resting_amplitude
        guards = []
        for output in context.channels.aimed.tolist():
            loop = context.channels.of_outputs[output]
            for side in (1, -1) if loop.actuator.is_two_sided else (loop.drive,):
                guard = Guard(
                    context, self.belief.filter, output, side, loop.schedule, self._driven
                )
                guards.append(replace(guard, rest=rest, slack=_TARGET_SLACK))
        return guards

    @cached_property
    def _steering_outputs(self) -> Indices:
        """Those with a target or a bound."""
        bounded = np.array([guard.output for guard in self._guards], int)
        return np.union1d(self._context.channels.aimed, bounded)

    @cached_property
    def _protocols_gap_h(self) -> float:
        context = self._context
        return context.protocol.longest_wait_h(context.actuator.window_h)

    @property
    def _gap_h(self) -> Array:
        """For how long each sensor may well give no reading."""
        planned_h = max(self._protocols_gap_h, self.planned_gap_h)
        return np.maximum(self._monitor.history.usual_gap_h, planned_h)

    @property
    def _blind_max_h(self) -> Array:
        if self._declared_blind_max_h:
            return np.full(self.state.shape, self._declared_blind_max_h)
        context = self._context
        delay_span_h = context.channels.delay_span_s / SECONDS_PER_HOUR
        least_h = max(_BLIND_WINDOWS * context.actuator.window_h, _BLIND_DELAY_SPANS * delay_span_h)
        gap_h = np.maximum(self._gap_h, self.visit_gap_h)
        longest_h = _BLIND_LONGEST_GAPS * self._monitor.history.longest_gap_h
        return np.maximum(_BLIND_GAPS * gap_h, longest_h).clip(min=least_h)

    def _state_at(self, time_h: float) -> Array:
        monitor = self._monitor
        conditions = {
            State.BLIND: time_h - self._trusted_h > self._blind_max_h + ROUNDING_H,
            State.FAILED: monitor.verdict.has_failed,
            State.SILENT: time_h - self._heard_h > _SILENT_AFTER_GAPS * self._gap_h,
            State.DEPARTS: monitor.verdict.departs,
            State.OUTLIER: monitor.verdict.is_distrusted,
        }
        return np.select(list(conditions.values()), list(conditions), State.TRUSTED)

    def _note_arrivals(self) -> None:
        """To rush toward a bound that has not been reached yet would overshoot the target."""
        now = self.belief.now
        for has_arrived, guard in zip(self._has_arrived, self._guards, strict=True):
            beyond = now.output[..., guard.output].mean(axis=1) - guard.bound.at(now.time_h)
            has_arrived |= guard.is_leading | (guard.side * beyond < 0)

    def _short_of_targets(self, amplitudes: Array, steers: Mask, hold_h: float) -> Array:
        """A PID with no readings holds its amplitude, however high. So the model has to stop it."""
        none = np.zeros(len(amplitudes))
        outlook = Outlook(self.belief.now, none, none)
        for guard in self._target_guards:
            counts = steers & (self.state[:, guard.output] >= State.SILENT)
            amplitudes = guard.allowed(amplitudes, outlook, hold_h, counts)
        return amplitudes

    def _within_bounds(self, amplitudes: Array, steers: Mask, hold_h: float) -> Array:
        """By the estimate, and where a sensor is in doubt by the witness too."""
        monitor = self._monitor
        is_flagged = (self.state >= State.DEPARTS).any(axis=1)
        is_in_doubt = is_flagged | monitor.verdict.is_suspect.any(axis=1)
        is_guarded = steers & (is_in_doubt | (not self._trusts_controller))
        margin_sd = np.where(is_flagged, _MARGIN_IF_FLAGGED_SD, _USUAL_MARGIN_SD)
        of_witness = np.where(is_flagged, _MARGIN_IF_FLAGGED_SD, _MARGIN_IF_SUSPECT_SD)
        for guard, has_arrived in zip(self._guards, self._has_arrived, strict=True):
            estimate = Outlook(self.belief.now, margin_sd, self._shift(guard))
            amplitudes = guard.allowed(amplitudes, estimate, hold_h, is_guarded & has_arrived)
            if is_in_doubt.any():
                witness = Outlook(monitor.witness.now(), of_witness, np.zeros(len(margin_sd)))
                counts = steers & is_in_doubt & has_arrived
                amplitudes = guard.allowed(amplitudes, witness, hold_h, counts)
        return amplitudes

    def _shift(self, guard: Guard) -> Array:
        """Readings that are not believed may yet be true. They can only ever lower a dose."""
        monitor = self._monitor
        residual = (monitor.history.latest - monitor.verdict.expected)[:, guard.output]
        counts = guard.is_leading & monitor.verdict.is_distrusted[:, guard.output]
        return np.where(counts, np.maximum(guard.side * residual, 0.0), 0.0)
