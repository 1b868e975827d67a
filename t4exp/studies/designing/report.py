"""A design's files, tables and figure."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from t4exp.control.estimator import INTERVAL, INTERVAL_Z
from t4exp.fitting.design.comparison import Prospect
from t4exp.fitting.design.information import Information
from t4exp.fitting.intervals import Ridge
from t4exp.fitting.parameters import Parameter
from t4exp.lab.logs import column_names
from t4exp.output.outcome import (
    Band,
    Block,
    Figure,
    Line,
    Mark,
    Outcome,
    Panel,
    Table,
    TableCell,
    cell_text,
    colour,
    rounded_text,
)
from t4exp.settings import Array, Columns, Indices, Pair, of_channel
from t4exp.simulation.population import as_columns, join
from t4exp.studies.designing.knowledge import Knowledge
from t4exp.studies.parts.panels import bound_marks
from t4exp.wording import counted, first_few_and_count

_NAMES = {"design": "Design", "step": "Step", "staircase": "Staircase", "random": "Random levels"}
_FEW_BREAK = 0.05  # of the drawn cultures
_LINEAR_SD = 0.5  # of a logarithm; a wider interval is only rough
_MOST_NAMED = 20


class Found(NamedTuple):
    """A design, and what to expect of it."""

    design: Array  # (schedules, blocks, inputs)
    counts: Indices  # of the cultures that get each schedule
    prospects: dict[str, Prospect]  # by the keys of _NAMES
    blind_spots: list[Ridge]
    breaking_share: float  # of new drawn cultures that leave the range, under the worst schedule
    is_over_budget: bool

    @property
    def cultures(self) -> dict[str, int]:
        """Each one's schedule, by its name."""
        count = int(self.counts.sum())
        return {f"culture_{number + 1}": number % len(self.counts) for number in range(count)}


def design_outcome(knowledge: Knowledge, information: Information, found: Found) -> Outcome:
    """Return what there is to show and to store. `information` has the report's draws."""
    plan = information.plan
    rows = information.coordinates.fitted
    best = found.prospects["design"]
    efficiencies = {
        name: math.exp((prospect.criterion - best.criterion) / len(rows))
        for name, prospect in found.prospects.items()
    }
    sds = {"before": np.sqrt(np.diag(np.linalg.inv(information.known)))}
    sds |= {name: prospect.sd for name, prospect in found.prospects.items()}

    outcome = Outcome(
        f"A design for {counted(len(found.cultures), 'culture')} over {plan.times_h[-1]:.4g} h"
    )
    outcome.caution = " ".join(filter(None, (*_cautions(knowledge, found), knowledge.caution)))
    outcome.verdict = _verdict(efficiencies, found.prospects)
    outcome.metrics = {"log_determinant": best.criterion}
    outcome.metrics |= {f"{name}.d_efficiency": efficiencies[name] for name in list(_NAMES)[1:]}
    outcome.headlines = dict(outcome.metrics)
    outcome.metrics |= {"cultures": len(found.cultures), "blind_spots": len(found.blind_spots)}
    if knowledge.experiment.constraints:
        outcome.metrics["out_of_range_pct"] = 100 * found.breaking_share
    for row, sd in zip(rows, best.sd, strict=True):
        outcome.metrics[f"{'log_sd' if row.is_logarithmic else 'sd'}.{row.name}"] = _sd_of(row, sd)

    outcome.blocks += [*map(_blind_text, found.blind_spots), _table(rows, sds, efficiencies)]
    outcome.blocks += _remarks(knowledge, information, found)
    means = information.means(found.design)
    outcome.files["design.csv"] = _doses(information, found)
    outcome.files["intervals.csv"] = _intervals(rows, sds)
    outcome.files["expected_readings.csv"] = _readings(information, found)
    outcome.figures["design.png"] = _figure(outcome.title, knowledge, found, means)
    outcome.opening_figure = "design.png"
    return outcome


def _cautions(knowledge: Knowledge, found: Found) -> Iterator[str]:
    if found.is_over_budget:
        yield "No schedule that was found keeps constraints.dose_max, and this one breaks it."
    if found.breaking_share > _FEW_BREAK:
        yield (
            f"{found.breaking_share:.0%} of the drawn cultures would leave the range of"
            " constraints.floor and ceiling. The search has made that as small as it could;"
            " metrics.from_h excuses the start."
        )


def _verdict(efficiencies: dict[str, float], prospects: dict[str, Prospect]) -> str:
    rivals = [name for name, own in prospects.items() if name != "design" and not own.breaks]
    usual = {name: efficiencies[name] for name in rivals if efficiencies[name] > 0}
    if not usual:
        return ""
    best = max(usual, key=lambda name: usual[name])
    return (
        f"The best of the usual experiments, {'' if best == 'random' else 'a '}"
        f"{_NAMES[best].lower()}, has a D-efficiency of {usual[best]:.2f} beside it."
    )


def _blind_text(ridge: Ridge) -> str:
    names = first_few_and_count(ridge.labels, _MOST_NAMED)
    opening = "No experiment with these inputs, outputs and times could"
    if len(ridge.labels) == 1:
        return f"{opening} say anything of {names}."
    if len(ridge.labels) == 2:
        names = " and ".join(ridge.labels)
    shows = f": only their {ridge.known} shows" if ridge.known else ""
    return f"{opening} tell {names} apart{shows}. Hold one of them, or read another output."


def _sd_of(row: Parameter, sd: float) -> float:
    """That of the logarithm, or else in the value's own unit."""
    return sd if row.is_logarithmic else sd * row.size


def _width_text(row: Parameter, sd: float) -> str:
    half_width = INTERVAL_Z * _sd_of(row, sd)
    if math.isnan(sd):
        return "–"
    if not row.is_logarithmic:
        return f"±{rounded_text(half_width, 2)}"
    if sd > _LINEAR_SD:
        return f"×/÷ {rounded_text(math.exp(half_width), 2)}"
    return f"±{rounded_text(100 * math.sinh(half_width), 2)}%"


def _table(rows: list[Parameter], sds: dict[str, Array], efficiencies: dict[str, float]) -> Table:
    cells: list[list[TableCell]] = [
        [row.name, row.start, *(_width_text(row, own[place]) for own in sds.values())]
        for place, row in enumerate(rows)
    ]
    cells.append(["D-efficiency", "", "", *(rounded_text(own, 2) for own in efficiencies.values())])
    header = ["Name", "Value", "Before", *_NAMES.values()]
    return Table(f"The {INTERVAL:.0%} intervals to expect", header, cells)


def _remarks(knowledge: Knowledge, information: Information, found: Found) -> Iterator[Block]:
    plan = information.plan
    plant = knowledge.experiment.plant
    noises = [
        f"{cell_text(sd)}{f' and {100 * cv:.3g}% of the level' if cv else ''}"
        + (f" in {name}" if plan.outputs > 1 else "")
        for name, (sd, cv) in zip(plant.outputs, knowledge.noise.T, strict=True)
    ]
    is_drawn = np.ptp(information.draws, axis=0).any()
    plants = f"means over {len(information.draws)} drawn plants that the search has not met"
    yield (
        f"Each culture is read {plan.assays.sum():,} times, with a noise of {'; '.join(noises)}."
        f" The intervals are {plants if is_drawn else 'those of the nominal plant'}, and take the"
        f" model and its held values as right. {knowledge.account}"
    )
    usual = {_NAMES[key].lower(): own for key, own in found.prospects.items() if key != "design"}
    weakened = [name for name, prospect in usual.items() if prospect.is_weakened]
    breaking = [name for name, prospect in usual.items() if prospect.breaks]
    if weakened:
        yield f"Weakened until they keep the constraints: {', '.join(weakened)}."
    if breaking:
        yield f"These break the constraints however weak they are made: {', '.join(breaking)}."
    if knowledge.experiment.constraints.bounds and found.breaking_share <= _FEW_BREAK:
        yield f"Of other drawn cultures, {found.breaking_share:.1%} would leave the range."
    yield (
        "Give the amplitudes of design.csv, and take the readings of expected_readings.csv. Then"
        " fit them with study=calibrate data=YOUR_READINGS log.doses=DIR/design.csv, where DIR is"
        " the folder of these results."
    )


def _doses(information: Information, found: Found) -> Columns:
    plan = information.plan
    names = column_names("amplitude", information.source.simulator.plant.inputs)
    hours = plan.times_h[:-1].round(9)
    design = np.vectorize(lambda amplitude: float(f"{amplitude:.15g}"))(found.design)
    parts = [
        {"time_h": hours, "culture": np.full(len(hours), culture, object)}
        | dict(zip(names, plan.by_window(design[schedule]).T, strict=True))
        for culture, schedule in found.cultures.items()
    ]
    return join(parts)


def _readings(information: Information, found: Found) -> Columns:
    plan = information.plan
    names = column_names("expected", information.source.simulator.plant.outputs)
    (means,) = information.nominal.means(found.design)
    hours = plan.times_h[plan.assays > 0].round(9)
    parts = [
        {"time_h": hours, "culture": np.full(len(hours), culture, object)}
        | {"replicates": plan.assays[plan.assays > 0]}
        | dict(zip(names, means[schedule], strict=True))
        for culture, schedule in found.cultures.items()
    ]
    return join(parts)


def _intervals(rows: list[Parameter], sds: dict[str, Array]) -> Columns:
    table = []
    for experiment, own in sds.items():
        for row, coordinate_sd in zip(rows, own, strict=True):
            sd = _sd_of(row, coordinate_sd)
            reach = INTERVAL_Z * sd * np.array([-1, 1])
            ends = row.start * np.exp(reach) if row.is_logarithmic else row.start + reach
            low, high = np.clip(ends, row.lower, row.upper)
            scale = "log" if row.is_logarithmic else "linear"
            table.append(
                {"experiment": experiment, "name": row.name, "value": row.start}
                | {"low": low, "high": high, "sd": sd, "scale": scale}
            )
    return as_columns(table)


def _figure(title: str, knowledge: Knowledge, found: Found, means: Array) -> Figure:
    """`means` is (draws, schedules, outputs, readings)."""
    plan = knowledge.information.plan
    experiment = knowledge.experiment
    plant = experiment.plant
    hours = plan.times_h[plan.assays > 0]
    labels = list(found.cultures)[: len(found.design)] if len(found.design) > 1 else [""]
    low, middle, high = np.nanpercentile(means, [5, 50, 95], axis=0)
    panels = []
    for output, name in enumerate(plant.outputs):
        marks: list[Mark] = []
        for own, label in enumerate(labels):
            marks.append(Band(hours, low[own, output], high[own, output], colour=colour(own)))
            marks.append(Line(hours, middle[own, output], label, colour(own), "linked"))
        marks += bound_marks(experiment.constraints.of_pair(Pair(output=output)), hours[-1])
        heading = "Readings to expect, with 90% of the drawn plants shaded"
        panels.append(Panel(heading, f"{name} ({of_channel(plant.unit, output)})", marks))

    amplitudes = plan.by_window(found.design)
    held = np.concatenate([amplitudes, amplitudes[:, -1:]], axis=1)
    for index, name in enumerate(plant.inputs):
        lines = [
            Line(plan.times_h, held[own, :, index], label, colour(own), "steps")
            for own, label in enumerate(labels)
        ]
        panels.append(
            Panel(f"Give this {name if plan.inputs > 1 else 'amplitude'}", "Amplitude", lines)
        )
    return Figure(title, panels, columns=1 if len(panels) < 5 else 2)
