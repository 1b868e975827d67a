"""study=sensitivity: one-at-a-time changes, what readings identify, and Sobol indices."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from t4exp.analysis.sensitivity import combinations, output_sensitivities, sobol, steady_response
from t4exp.config.build import build, scaled
from t4exp.config.compose import compose, derive
from t4exp.errors import InputError
from t4exp.output.outcome import BLACK, BLUE, RED, Bars, Detail, Figure, Line, Outcome, Panel, Table
from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures
from t4exp.progress import stage
from t4exp.settings import Array, Count, KeyValueError, NonNegative, Number, Positive, require_order
from t4exp.studies.base import Job, MetricName, Study
from t4exp.studies.parts.labels import world_text

_RESPONSES = ("basal", "steady_mean", "ripple")
_SHOWN_COMBINATIONS = 8
_SHOWN_FACTORS = 20  # of a combination
_SHOWN_VALUES = 30  # in a panel
_SHOWN_INDICES = 6  # in the table


class Sensitivity(Study):
    """Three views of what the parameters do. conf/study/sensitivity.yaml explains each key."""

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

    def file_names(self, job: Job) -> list[str]:
        return ["sensitivity.csv", "combinations.csv"]

    def run(self, job: Job) -> Outcome:
        outcome = Outcome("Sensitivity to the plant's values")
        panels = [
            self._one_at_a_time(job, outcome),
            self._identifiable(job, outcome),
            *self._sobol(job, outcome),
        ]
        outcome.figures["sensitivity.png"] = Figure(outcome.title, panels)
        return outcome

    @stage("one value at a time")
    def _one_at_a_time(self, job: Job, outcome: Outcome) -> Panel:
        """Lower and raise each parameter in turn, and then try the further changes."""
        plant = job.experiment.plant
        model = job.experiment.model
        names = list(plant.nominal)

        def respond(changed: Plant, cultures: Cultures) -> Array:
            simulator = replace(model, plant=changed)
            return steady_response(simulator, cultures, self.amplitude, self.horizon_h, self.last_h)

        changes = [
            f"{name}={nominal * (1 + sign * self.change):.10g}"
            for name, nominal in plant.nominal.items()
            for sign in (-1, 1)
        ]
        log_factors = np.kron(np.eye(len(names)), np.log1p([[-self.change], [self.change]]))
        of_each_parameter = respond(plant, plant.scaled_cultures(log_factors))
        responses = [of_each_parameter]
        for change in self.more_changes:
            overrides = [f"plant.{setting}" for setting in change.split()]
            changed = build(derive(job.settings, overrides), "plant", Plant)
            changes.append(change)
            responses.append(respond(changed, changed.cultures()))
        self._tabulate(job, outcome, changes, np.vstack(responses))

        _, nominal_mean, _ = respond(plant, plant.cultures())[0]
        means = of_each_parameter[:, _RESPONSES.index("steady_mean")].reshape(len(names), 2)
        effect_pct = 100 * (means / nominal_mean - 1)
        order = np.argsort(-np.abs(effect_pct).max(axis=1))[:_SHOWN_VALUES]
        shown = [names[index] for index in order]
        bars = [
            Bars(shown, effect_pct[order, 0], f"−{100 * self.change:g}%"),
            Bars(shown, effect_pct[order, 1], f"+{100 * self.change:g}%", RED),
        ]
        return Panel("One value at a time", "", bars, f"Change in mean {plant.label} (%)")

    def _tabulate(self, job: Job, outcome: Outcome, changes: list[str], ours: Array) -> None:
        """Our responses, beside those of the authors' release where the settings are theirs."""
        comparable = self._has_published_settings(job)
        published = self.published if comparable else {}
        theirs = np.array([published.get(change, [np.nan] * 3) for change in changes])

        columns = {"overrides": np.array(changes)}
        columns |= {name: ours[:, index] for index, name in enumerate(_RESPONSES)}
        columns |= {f"published_{name}": theirs[:, index] for index, name in enumerate(_RESPONSES)}
        outcome.files["sensitivity.csv"] = columns

        header = ["Change", "Basal", "Mean", "Ripple"]
        numbers = ours
        if comparable:
            header += ["In the release: basal", "mean", "ripple"]
            numbers = np.hstack([ours, theirs])
        rows = [[change, *row] for change, row in zip(changes, numbers, strict=True)]
        title = (
            f"One change at a time: A = {self.amplitude:g},"
            f" last {self.last_h:g} of {self.horizon_h:g} h"
        )
        outcome.blocks.append(Detail(Table(title, header, rows)))

        matched = np.isfinite(theirs[:, 0])
        if matched.any():
            gap = np.abs(ours - theirs)[matched].max()
            outcome.metrics["largest_gap_to_published"] = gap
            outcome.blocks.append(
                f"The authors' release, not the paper, has {matched.sum()} of these cases."
                f" The largest difference from its figures is {gap:.4f} a.u."
            )

    def _has_published_settings(self, job: Job) -> bool:
        shipped = scaled(compose(["study=sensitivity"]))
        same_rig = all(job.settings[group] == shipped[group] for group in ("plant", "actuator"))
        keys = ("amplitude", "horizon_h", "last_h")
        return same_rig and all(getattr(self, key) == shipped["study"][key] for key in keys)

    @stage("identifiability")
    def _identifiable(self, job: Job, outcome: Outcome) -> Panel:
        """The singular values of the output's Jacobian say how well each combination is known."""
        experiment = job.experiment
        names = list(experiment.plant.nominal)
        amplitudes = np.repeat(self.probe_amplitudes, self.probe_windows_each)
        jacobian = output_sensitivities(experiment.model.precise(), amplitudes)
        noise_sd = experiment.assumed.sensor.noise_sd
        singular, powers, error_pct = combinations(jacobian, noise_sd)
        known = int((error_pct <= self.identified_within_pct).sum())
        numbers = 1 + np.arange(len(singular))

        outcome.metrics["identifiable_combinations"] = known
        for number, value in zip(numbers, singular, strict=True):
            outcome.metrics[f"singular_value_{number}"] = value
        outcome.files["combinations.csv"] = {
            "combination": numbers,
            "singular_value": singular,
            "standard_error_pct": error_pct,
            **{f"power_of_{name}": own for name, own in zip(names, powers.T, strict=True)},
        }
        rows = [
            [index + 1, singular[index], error_pct[index], _product(powers[index], names)]
            for index in range(min(_SHOWN_COMBINATIONS, len(singular)))
        ]
        header = ["", "Singular value", "Standard error (%)", "Combination"]
        outcome.blocks += [
            f"From {len(jacobian)} readings with noise {noise_sd:g} along a staircase of"
            f" amplitudes, {known} combinations of the {len(names)} values"
            f" are known to within {self.identified_within_pct:g}%."
            f" The rest cannot be told from {experiment.plant.label}."
            " Each standard error is that of the whole product, with these powers;"
            " combinations.csv has them unrounded.",
            Table("", header, rows),
        ]

        needed_pct = self.identified_within_pct
        marks = [
            Line(numbers, error_pct, "", BLUE, "linked"),
            Line(numbers[[0, -1]], [needed_pct] * 2, f"Known to {needed_pct:g}%", BLACK, "dashed"),
        ]
        y_label = "Standard error (%)"
        return Panel("What readings identify", y_label, marks, "Combination", log_y=noise_sd > 0)

    def _sobol(self, job: Job, outcome: Outcome) -> list[Panel]:
        experiment = job.experiment
        indices = sobol(experiment, self.sobol_metric, self.sobol_samples)
        if not indices:
            outcome.blocks.append(
                "There are no Sobol indices:"
                f" nothing is drawn, or {self.sobol_metric} is undefined in some runs."
            )
            return []
        largest_first = np.argsort(-indices["total"])
        indices = {key: values[largest_first] for key, values in indices.items()}
        outcome.files["sobol.csv"] = indices
        rows = []
        for name, first, total in zip(*indices.values(), strict=True):
            outcome.metrics[f"sobol_first.{name}"] = first
            outcome.metrics[f"sobol_total.{name}"] = total
            rows.append([name, first.round(3), total.round(3)])

        title = f"Sobol indices of {experiment.controller_name}'s {self.sobol_metric}"
        header = ["Drawn value", "First order", "Total"]
        outcome.blocks += [
            f"{world_text(experiment)}"
            f" The indices are estimates from {self.sobol_samples} base samples,"
            " so small ones may come out negative.",
            Table(f"{title}, the largest", header, rows[:_SHOWN_INDICES]),
        ]
        names = list(indices["value"][:_SHOWN_VALUES])
        bars = [
            Bars(names, indices["first_order"][:_SHOWN_VALUES], "First order"),
            Bars(names, indices["total"][:_SHOWN_VALUES], "Total", RED),
        ]
        return [Panel(title, "", bars, "Share of the variance")]


def _product(powers: Array, names: list[str]) -> str:
    """The factors whose powers show in two decimals, the largest first."""
    order = np.argsort(-np.abs(powers), kind="stable")
    factors = [f"{names[index]}^{powers[index]:.2f}" for index in order if powers[index].round(2)]
    if len(factors) > _SHOWN_FACTORS:
        factors = [*factors[:_SHOWN_FACTORS], f"{len(factors) - _SHOWN_FACTORS} smaller factors"]
    return " · ".join(factors)
