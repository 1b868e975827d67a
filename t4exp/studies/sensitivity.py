"""study=sensitivity: one-at-a-time changes, what readings identify, and Sobol indices."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.analysis.sensitivity import OpenLoopTrial, sobol, steady_response
from t4exp.config.build import build
from t4exp.config.compose import compose, derive
from t4exp.model.plant import PARAMETERS, Plant
from t4exp.output.outcome import BLACK, BLUE, RED, Bars, Detail, Figure, Line, Outcome, Panel, Table
from t4exp.settings import Array, Count, KeyValueError, NonNegative, Number, Positive, require_order
from t4exp.solvers.fast import precise
from t4exp.studies.base import Job, MetricName, Study
from t4exp.studies.labels import world_text

_RESPONSES = ("basal", "steady_mean", "ripple")
_SHOWN_COMBINATIONS = 8
_SHOWN_WEIGHT = 0.15


class Sensitivity(Study):
    change: Annotated[Positive, Field(lt=1)]
    more_changes: list[str]
    amplitude: Positive
    horizon_h: Annotated[Positive, Field(le=2000)]
    last_h: Annotated[Number, Field(ge=1)]
    published: dict[str, tuple[Number, Number, Number]]
    probe_amplitudes: Annotated[list[NonNegative], Field(min_length=1, max_length=100)]
    probe_windows_each: Annotated[Count, Field(le=50)]
    identified_within_pct: Positive
    sobol_metric: MetricName
    sobol_samples: Annotated[Count, Field(ge=8, le=8192)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "last_h", "horizon_h")
        if self.sobol_samples.bit_count() != 1:
            raise KeyValueError("sobol_samples", self.sobol_samples, "must be a power of 2")
        return self

    def run(self, job: Job) -> Outcome:
        outcome = Outcome("Sensitivity to the plant's values")
        panels = [
            self._one_at_a_time(job, outcome),
            self._identifiable(job, outcome),
            *self._sobol(job, outcome),
        ]
        outcome.figures["sensitivity.png"] = Figure(outcome.title, panels)
        return outcome

    def _one_at_a_time(self, job: Job, outcome: Outcome) -> Panel:
        plant, model = job.experiment.plant, job.experiment.model
        changes = [
            f"{name}={getattr(plant, name) * (1 + sign * self.change):.10g}"
            for name in PARAMETERS
            for sign in (-1, 1)
        ] + self.more_changes

        def respond(changed: Plant) -> tuple[float, float, float]:
            return steady_response(model, changed, self.amplitude, self.horizon_h, self.last_h)

        def changed(change: str) -> Plant:
            overrides = [f"plant.{pair}" for pair in change.split()]
            return build(derive(job.config, overrides), "plant", Plant)

        ours = np.array([respond(changed(change)) for change in changes])
        papers = compose(["study=sensitivity"])
        keys = ("amplitude", "horizon_h", "last_h")
        comparable = all(job.config[group] == papers[group] for group in ("plant", "actuator"))
        comparable &= all(getattr(self, key) == papers["study"][key] for key in keys)
        published = self.published if comparable else {}
        theirs = np.array([published.get(change, [np.nan] * 3) for change in changes])

        columns = {"overrides": np.array(changes)} | dict(zip(_RESPONSES, ours.T, strict=True))
        columns |= {f"published_{name}": v for name, v in zip(_RESPONSES, theirs.T, strict=True)}
        outcome.files["sensitivity.csv"] = columns
        header = ["Change", "Basal", "Mean", "Ripple", "Published basal", "mean", "ripple"]
        span = f"last {self.last_h:g} of {self.horizon_h:g} h"
        title = f"One change at a time: A = {self.amplitude:g}, {span}"
        outcome.blocks.append(
            Detail(Table(title, header, list(zip(*columns.values(), strict=True))))
        )
        if (matched := np.isfinite(theirs[:, 0])).any():
            gap = outcome.metrics["largest_gap_to_published"] = np.abs(ours - theirs)[matched].max()
            outcome.blocks.append(
                f"In the {matched.sum()} cases that the authors published, the largest difference"
                f" from their figures is {gap:.4f} a.u."
            )
        effect = 100 * (ours[: 2 * len(PARAMETERS), 1].reshape(-1, 2) / respond(plant)[1] - 1)
        order = np.argsort(-np.abs(effect).max(axis=1))
        names, percent = [PARAMETERS[i] for i in order], f"{100 * self.change:g}%"
        bars = [
            Bars(names, effect[order, 0], f"−{percent}"),
            Bars(names, effect[order, 1], f"+{percent}", RED),
        ]
        return Panel("One value at a time", "", bars, "Change in mean T4 (%)")

    def _identifiable(self, job: Job, outcome: Outcome) -> Panel:
        experiment = job.experiment
        amplitudes = np.repeat(self.probe_amplitudes, self.probe_windows_each)
        times_s = experiment.actuator.window_s * np.arange(len(amplitudes) + 1)
        trial = OpenLoopTrial(
            precise(experiment.actuator), experiment.plant, times_s[:-1], amplitudes, times_s
        )
        _, singular, directions = np.linalg.svd(trial.slopes(np.zeros(len(PARAMETERS))))
        noise_sd = experiment.assumed.sensor.noise_sd
        error_pct = 100 * noise_sd / np.maximum(singular, 1e-12)
        count = outcome.metrics["identifiable_combinations"] = int(
            (error_pct <= self.identified_within_pct).sum()
        )
        outcome.metrics |= {f"singular_value_{i}": value for i, value in enumerate(singular, 1)}
        leading = range(min(_SHOWN_COMBINATIONS, len(singular)))
        rows = [[i + 1, singular[i], error_pct[i], _product(directions[i])] for i in leading]
        outcome.blocks += [
            f"From {len(times_s)} readings with noise {noise_sd:g} along a staircase of amplitudes,"
            f" {count} combinations of the {len(PARAMETERS)} values are known to within"
            f" {self.identified_within_pct:g}%. The rest cannot be told from T4.",
            Table(
                "", ["", "Singular value", "Standard error (%)", "Combination, main factors"], rows
            ),
        ]
        number, needed = 1 + np.arange(len(singular)), 100 * noise_sd / self.identified_within_pct
        marks = [
            Line(number, singular, "", BLUE, "linked"),
            Line(
                number[[0, -1]],
                [needed] * 2,
                f"Known to {self.identified_within_pct:g}%",
                BLACK,
                "dashed",
            ),
        ]
        return Panel(
            "What readings identify", "Singular value (a.u.)", marks, "Combination", log_y=True
        )

    def _sobol(self, job: Job, outcome: Outcome) -> list[Panel]:
        experiment = job.experiment
        indices = sobol(experiment, self.sobol_metric, self.sobol_samples)
        if not indices:
            reason = f"nothing is drawn, or {self.sobol_metric} is undefined in some runs"
            outcome.blocks.append(f"There are no Sobol indices: {reason}.")
            return []
        indices = {key: values[np.argsort(-indices["total"])] for key, values in indices.items()}
        names, first, total = indices.values()
        outcome.files["sobol.csv"] = indices
        for name, *pair in zip(names, first, total, strict=True):
            outcome.metrics[f"sobol_first.{name}"], outcome.metrics[f"sobol_total.{name}"] = pair
        title = f"Sobol indices of {experiment.controller_name}'s {self.sobol_metric}"
        rows = list(zip(names, first.round(3), total.round(3), strict=True))[:6]
        outcome.blocks += [
            f"{world_text(experiment)} The indices are estimates from {self.sobol_samples} base"
            " samples, so small ones may come out negative.",
            Table(f"{title}, the largest", ["Drawn value", "First order", "Total"], rows),
        ]
        bars = [Bars(list(names), first, "First order"), Bars(list(names), total, "Total", RED)]
        return [Panel(title, "", bars, "Share of the variance")]


def _product(direction: Array) -> str:
    """A direction among the logarithms, written as a product of powers."""
    order = np.argsort(-np.abs(direction))
    powers = direction / direction[order[0]]
    shown = [i for i in order[:6] if abs(powers[i]) >= _SHOWN_WEIGHT]
    return " · ".join(f"{PARAMETERS[i]}^{powers[i]:.2f}" for i in shown)
