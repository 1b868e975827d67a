"""study=sensitivity: one-at-a-time changes, what readings identify, and Sobol indices."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.analysis.sensitivity import reading_slopes, sobol, steady_response
from t4exp.config.build import build
from t4exp.config.compose import compose, derive
from t4exp.errors import InputError
from t4exp.output.outcome import BLACK, BLUE, RED, Bars, Detail, Figure, Line, Outcome, Panel, Table
from t4exp.plants.base import Plant
from t4exp.settings import Array, Count, KeyValueError, NonNegative, Number, Positive, require_order
from t4exp.studies.base import Job, MetricName, Study
from t4exp.studies.parts.labels import world_text

_RESPONSES = ("basal", "steady_mean", "ripple")
_SHOWN_COMBINATIONS = 8
_SHOWN_WEIGHT = 0.15
_SHOWN_VALUES = 30


class Sensitivity(Study):
    change: Annotated[Positive, Field(lt=1)]
    more_changes: list[str]
    amplitude: Positive
    horizon_h: Annotated[Positive, Field(le=2400)]
    last_h: Positive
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

    def check(self, job: Job) -> None:
        if not job.experiment.plant.nominal:
            raise InputError("plant: has no parameter other than 0 to vary")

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
        values = list(plant.nominal)
        changes = [
            f"{name}={nominal * (1 + sign * self.change):.10g}"
            for name, nominal in plant.nominal.items()
            for sign in (-1, 1)
        ] + self.more_changes

        def respond(changed: Plant, cultures: Array) -> Array:
            return steady_response(
                replace(model, plant=changed), cultures, self.amplitude, self.horizon_h, self.last_h
            )

        factors = np.kron(np.eye(len(values)), np.log1p([[-self.change], [self.change]]))
        others = [
            build(derive(job.settings, [f"plant.{x}" for x in c.split()]), "plant", Plant)
            for c in self.more_changes
        ]
        ours = np.vstack(
            [
                respond(plant, plant.scaled_cultures(factors)),
                *(respond(x, x.cultures()) for x in others),
            ]
        )
        papers = compose(["study=sensitivity"])
        keys = ("amplitude", "horizon_h", "last_h")
        comparable = all(job.config[group] == papers[group] for group in ("plant", "actuator"))
        comparable &= all(getattr(self, key) == papers["study"][key] for key in keys)
        published = self.published if comparable else {}
        theirs = np.array([published.get(change, [np.nan] * 3) for change in changes])

        columns = {"overrides": np.array(changes)} | dict(zip(_RESPONSES, ours.T, strict=True))
        columns |= {f"published_{name}": v for name, v in zip(_RESPONSES, theirs.T, strict=True)}
        outcome.files["sensitivity.csv"] = columns
        header = [
            "Change",
            "Basal",
            "Mean",
            "Ripple",
            *["In the release: basal", "mean", "ripple"] * comparable,
        ]
        span = f"last {self.last_h:g} of {self.horizon_h:g} h"
        title = f"One change at a time: A = {self.amplitude:g}, {span}"
        outcome.blocks.append(
            Detail(
                Table(title, header, list(zip(*list(columns.values())[: len(header)], strict=True)))
            )
        )
        if (matched := np.isfinite(theirs[:, 0])).any():
            gap = outcome.metrics["largest_gap_to_published"] = np.abs(ours - theirs)[matched].max()
            outcome.blocks.append(
                f"The authors' release, not the paper, has {matched.sum()} of these"
                " cases. The largest"
                f" difference from its figures is {gap:.4f} a.u."
            )
        effect = 100 * (
            ours[: 2 * len(values), 1].reshape(-1, 2) / respond(plant, plant.cultures())[0, 1] - 1
        )
        order = np.argsort(-np.abs(effect).max(axis=1))[:_SHOWN_VALUES]
        names, percent = [values[i] for i in order], f"{100 * self.change:g}%"
        bars = [
            Bars(names, effect[order, 0], f"−{percent}"),
            Bars(names, effect[order, 1], f"+{percent}", RED),
        ]
        return Panel("One value at a time", "", bars, f"Change in mean {plant.label} (%)")

    def _identifiable(self, job: Job, outcome: Outcome) -> Panel:
        experiment = job.experiment
        amplitudes = np.repeat(self.probe_amplitudes, self.probe_windows_each)
        values = list(experiment.plant.nominal)
        slopes = reading_slopes(experiment.model.precise(), amplitudes)
        _, singular, directions = np.linalg.svd(slopes)
        noise_sd = experiment.assumed.sensor.noise_sd
        error_pct = 100 * noise_sd / np.maximum(singular, 1e-12)
        count = outcome.metrics["identifiable_combinations"] = int(
            (error_pct <= self.identified_within_pct).sum()
        )
        outcome.metrics |= {f"singular_value_{i}": value for i, value in enumerate(singular, 1)}
        leading = range(min(_SHOWN_COMBINATIONS, len(singular)))
        rows = [
            [i + 1, singular[i], error_pct[i], _product(directions[i], values)] for i in leading
        ]
        outcome.blocks += [
            f"From {len(slopes)} readings with noise {noise_sd:g} along a staircase of amplitudes,"
            f" {count} combinations of the {len(values)} values are known to within"
            f" {self.identified_within_pct:g}%. The rest cannot be told from"
            f" {experiment.plant.label}.",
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
            "What readings identify",
            f"Singular value ({experiment.plant.unit})",
            marks,
            "Combination",
            log_y=True,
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
        shown = slice(_SHOWN_VALUES)
        bars = [
            Bars(list(names[shown]), first[shown], "First order"),
            Bars(list(names[shown]), total[shown], "Total", RED),
        ]
        return [Panel(title, "", bars, "Share of the variance")]


def _product(direction: Array, names: list[str]) -> str:
    """A direction among the logarithms, written as a product of powers."""
    order = np.argsort(-np.abs(direction))
    powers = direction / direction[order[0]]
    shown = [i for i in order[:6] if abs(powers[i]) >= _SHOWN_WEIGHT]
    return " · ".join(f"{names[i]}^{powers[i]:.2f}" for i in shown)
