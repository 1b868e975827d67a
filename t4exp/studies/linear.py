"""study=linear: the plant's linear model at the target, and the controller's margins on it."""

import math
from typing import ClassVar

import numpy as np

from t4exp.analysis.linearisation import Linearisation
from t4exp.analysis.loops import Loops
from t4exp.analysis.margins import NO_MARGINS, Loop, Margins
from t4exp.control.pid import Pid
from t4exp.errors import InputError
from t4exp.output.outcome import Outcome, Table, TableCell
from t4exp.progress import each, stage
from t4exp.settings import Array, Columns
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.labels import pairing_text, world_text
from t4exp.studies.parts.linear_figures import FREQUENCIES, SLOWEST_CYCLE, loop_figure
from t4exp.studies.parts.linear_model import plant_outcome
from t4exp.wording import counted

_MAX_MEMBERS = 2000
_MEMBERS_AT_ONCE = 100
_MODES = {"lock": "Lock mode", "pid": "PID", "smith": "Smith"}
_ROWS = {
    "spectral_radius": "Spectral radius",
    "gain_margin": "Gain margin (factor)",
    "lower_gain_margin": "Lower gain margin (factor)",
    "phase_margin_deg": "Phase margin (°)",
    "delay_margin_h": "Delay margin (h)",
    "modulus_margin": "Modulus margin",
}
_WORSE_IF_LARGER = ("spectral_radius", "lower_gain_margin")
_HEADLINES = ("gain", "spectral_radius", "gain_margin", "phase_margin_deg", "stable_pct")


class Linear(Study):
    """It has no keys of its own."""

    takes_channels: ClassVar[bool] = True

    def check(self, job: Job) -> None:
        if len(job.members) > _MAX_MEMBERS:
            raise InputError(
                f"population={job.options.population}: study=linear takes at most {_MAX_MEMBERS:,}"
            )
        _ = linearisation_of(job).state_space

    def file_names(self, job: Job) -> list[str]:
        return ["linear_model.json", "responses.csv", "frequency_response.csv"]

    def run(self, job: Job) -> Outcome:
        linearisation = linearisation_of(job)
        outcome = plant_outcome(linearisation)
        cautions = linearisation.cautions()
        experiment = job.experiment
        if experiment.pairing:
            loops = Loops(_of_pairing(linearisation))
            obstacle = loops.obstacle
        else:
            obstacle = "they are those of one loop, which pair.input and pair.output choose"
        if obstacle:
            outcome.blocks.append(f"There are no margins: {obstacle}.")
        else:
            outcome.blocks += filter(None, [pairing_text(experiment)])
            cautions = [*_add_margins(job, loops, outcome), *cautions, *loops.cautions()]
        outcome.caution = " ".join(cautions)
        metrics = outcome.metrics
        outcome.headlines = {key: metrics[key] for key in _HEADLINES if key in metrics}
        return outcome


def linearisation_of(job: Job) -> Linearisation:
    """Return that of the job's nominal plant, or of the member that it names."""
    job.require_constant_targets()
    return Linearisation(job.experiment, job.options.member)


def _of_pairing(linearisation: Linearisation) -> Linearisation:
    """That of the controller's own loop, in which the other inputs are held."""
    if linearisation.experiment.plant.is_one_loop:
        return linearisation
    return Linearisation(linearisation.experiment.of_pairing, linearisation.member)


def _add_margins(job: Job, loops: Loops, outcome: Outcome) -> list[str]:
    """Add them to the outcome, and return a caution for each mode that may be unstable."""
    linearisation = loops.linearisation
    experiment = linearisation.experiment
    step_h = loops.read_every * experiment.window_h
    own_loops = {mode: loop for mode, (loop,) in loops.of(linearisation.culture).items() if loop}
    if not own_loops:
        outcome.blocks.append("There are no margins: the output's mean cannot rest at the target.")
        return []
    own = {mode: loop.margins(step_h) for mode, loop in own_loops.items()}
    members = _of_members(job, loops, step_h)

    by_mode = {mode: _metrics(own[mode], members[mode]) for mode in own}
    outcome.metrics |= next(iter(by_mode.values()))
    if len(by_mode) > 1:
        for mode, metrics in by_mode.items():
            outcome.metrics |= {f"{mode}.{key}": value for key, value in metrics.items()}
    outcome.files["members.csv"] = _member_rows(job, members)

    title = f"Margins of {experiment.controller_name}"
    of_members = f"{title}, with {counted(len(job.members), 'member')}"
    outcome.blocks += [_loop_text(job, loops), _table(of_members, by_mode, linearisation.member)]
    if isinstance(experiment.controller, Pid) and experiment.controller.filter:
        kept = 1 - experiment.controller.filter.bias_leak
        outcome.blocks.append(
            f"The bias estimate keeps {kept:g} of itself at each reading."
            " That slow mode sets the radius wherever the rest of the loop is quicker."
        )
    outcome.figures["margins.png"] = loop_figure(
        title, *_responses(own_loops, step_h), {_MODES[mode]: members[mode] for mode in members}
    )
    return [text for mode in own for text in _instabilities(mode, own[mode], members[mode])]


@stage("members")
def _of_members(job: Job, loops: Loops, step_h: float) -> dict[str, Columns]:
    """Each field of Margins for each member, by mode."""
    rows: dict[str, list[Margins]] = {}
    parts = np.array_split(job.members, math.ceil(len(job.members) / _MEMBERS_AT_ONCE))
    for part in each("part", parts):
        for mode, own in loops.of(loops.linearisation.experiment.cultures(part)).items():
            margins = [loop.margins(step_h) if loop else NO_MARGINS for loop in own]
            rows.setdefault(mode, []).extend(margins)
    return {
        mode: dict(zip(Margins._fields, np.transpose(own), strict=True))
        for mode, own in rows.items()
    }


def _member_rows(job: Job, members: dict[str, Columns]) -> Columns:
    columns = {
        "member": np.tile(job.members, len(members)),
        "mode": np.repeat(list(members), len(job.members)),
    }
    return columns | {key: np.concatenate([own[key] for own in members.values()]) for key in _ROWS}


def _metrics(own: Margins, members: Columns) -> dict[str, float]:
    """The worst is among the members with an equilibrium, and undefined if one of them lacks it."""
    radii = members["spectral_radius"]
    rests = np.isfinite(radii)
    metrics = own._asdict() | {"stable": int(own.spectral_radius < 1)}
    metrics["stable_pct"] = 100 * (radii < 1).mean()
    for key, values in members.items():
        worst = np.max if key in _WORSE_IF_LARGER else np.min
        metrics[f"{key}_worst"] = worst(values[rests]) if rests.any() else np.nan
    return metrics


def _table(title: str, by_mode: dict[str, dict[str, float]], member: int | None) -> Table:
    header = [""]
    columns: list[list[TableCell]] = [[*_ROWS.values(), "Stable members (%)"]]
    for mode, metrics in by_mode.items():
        header.append(_MODES[mode])
        columns.append([*(_cell(metrics[key]) for key in _ROWS), metrics["stable_pct"]])
        if member is None:
            header.append("worst member")
            columns.append([*(_cell(metrics[f"{key}_worst"]) for key in _ROWS), ""])
    return Table(title, header, list(zip(*columns, strict=True)))


def _cell(margin: float) -> TableCell:
    return "no limit" if math.isinf(margin) else margin


def _loop_text(job: Job, loops: Loops) -> str:
    window_h = job.experiment.window_h
    text = f"The loop takes a reading every {loops.read_every * window_h:.4g} h"
    if loops.delay_windows:
        text += f", and its result comes {loops.delay_windows * window_h:.4g} h later"
    return (
        f"{text}. The spectral radius is the factor by which its slowest deviation shrinks from one"
        " reading to the next, so under 1 is stable. All this holds near the target, away from the"
        " limits and with no reading lost. Each drawn member is taken as it is at hour 0, and at"
        f" its own equilibrium. {world_text(job.experiment)}"
    )


def _responses(loops: dict[str, Loop], step_h: float) -> tuple[Array, dict[str, Array]]:
    """The frequencies, from well below the lowest crossover, and each loop's response by label."""
    wide = np.geomspace(1e-6, np.pi, FREQUENCIES)
    lowest = np.pi / SLOWEST_CYCLE
    for loop in loops.values():
        is_above = np.abs(loop.response(wide)) > 1
        lowest = wide[:-1][np.diff(is_above)].min(initial=lowest)
    angles = np.geomspace(lowest / SLOWEST_CYCLE, np.pi, FREQUENCIES)
    responses = {_MODES[mode]: loop.response(angles) for mode, loop in loops.items()}
    return angles / (2 * np.pi * step_h), responses


def _instabilities(mode: str, own: Margins, members: Columns) -> list[str]:
    radii = members["spectral_radius"]
    found = []
    if own.spectral_radius >= 1:
        found.append(f"the loop is not stable, with a spectral radius of {own.spectral_radius:.4g}")
    elif (radii >= 1).any():
        found.append(f"the loop is not stable on {(radii >= 1).sum()} of {len(radii)} members")
    if np.isnan(radii).any():
        found.append(
            f"{np.isnan(radii).sum()} of {len(radii)} members cannot rest at the target,"
            " and count as not stable"
        )
    return [f"{_MODES[mode]}: {'; '.join(found)}."] if found else []
