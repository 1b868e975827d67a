"""What a design would give, beside the experiments that a lab might run without one."""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.design.information import Information
from t4exp.fitting.design.limits import Limits
from t4exp.fitting.intervals import Ridge, ridges_along
from t4exp.settings import Array, Indices

_RANDOM_DESIGNS = 20
_WEAKENINGS = np.geomspace(1, 0.01, 25)
_CUTS = 24
_VARIED_SCHEDULES = 48
_FLAT = 1e-5  # of a curvature, where each coordinate alone has 1; finite differences blur any less
_UNFELT = 1e-14  # of the largest information


class Prospect(NamedTuple):
    """What to expect of one kind of experiment, over the draws."""

    criterion: float
    sd: Array  # of each coordinate
    is_weakened: bool = False  # to keep the constraints
    breaks: bool = False  # them even so


def prospect_of(information: Information, designs: Array, counts: Indices) -> tuple[float, Array]:
    """Return the mean criterion and standard deviations of (designs, schedules, blocks, inputs).

    They are NaN if the plant cannot be followed under any of them.
    """
    informations = information.of(np.concatenate(designs))
    informations = informations.reshape(*designs.shape[:2], *informations.shape[1:])
    totals = np.tensordot(counts, informations, (0, 1))
    totals = totals[np.isfinite(totals).all(axis=(-1, -2))]
    if not len(totals):
        return np.nan, np.full(len(information.known), np.nan)
    variances = np.einsum("kii->ki", np.linalg.inv(totals + information.known))
    return float(information.criteria(totals)), np.sqrt(variances.mean(axis=0))


def usual_prospects(
    information: Information, limits: Limits, counts: Indices, generator: np.random.Generator
) -> dict[str, Prospect]:
    """Return those of a step, a staircase and random levels. Several steps differ in height."""
    plan = information.plan
    count = len(counts)
    heights = np.arange(count, 0, -1)[:, None, None] / count
    usual = {
        "step": plan.given(heights * plan.step())[None],
        "staircase": np.tile(plan.staircase(), (1, count, 1, 1)),
        "random": np.array([plan.random(generator, count) for _ in range(_RANDOM_DESIGNS)]),
    }
    prospects = {}
    for name, designs in usual.items():
        kept = np.array([[_weakened(limits, own) for own in design] for design in designs])
        breaks = bool(limits.breaches(np.concatenate(kept)).any())
        criterion, sd = prospect_of(information, kept, counts)
        prospects[name] = Prospect(criterion, sd, bool((kept != designs).any()), breaks)
    return prospects


def _weakened(limits: Limits, schedule: Array) -> Array:
    """The multiple or the first part that gives most within the constraints; or else itself."""
    if not limits.breaches(schedule[None]).any():
        return schedule
    plan = limits.plan
    is_kept = np.tri(plan.blocks, dtype=bool)[:: max(plan.blocks // _CUTS, 1), :, None]
    tried = plan.given(_WEAKENINGS[:, None, None] * schedule)
    if limits.has_budget:
        tried = np.concatenate([tried, limits.spending(schedule[None], most_factor=1.0)])
    has_least_bolus = plan.actuator.gives_amounts and (plan.bounds[0] > 0).any()
    if plan.actuator.has_levels or has_least_bolus:  # It cannot give every multiple.
        tried = np.concatenate([tried, np.where(is_kept, schedule, plan.rest)])
    sizes = (np.abs(tried) / np.abs(plan.bounds).max(axis=0)).sum(axis=(1, 2))
    return tried[np.where(limits.breaches(tried) == 0, sizes, -1.0).argmax()]


def blind_spots(
    information: Information, limits: Limits, generator: np.random.Generator
) -> list[Ridge]:
    """Return what no experiment could determine: what many unlike schedules together do not."""
    plan = information.plan
    schedules = np.where(limits.is_barred, plan.rest, plan.varied(generator, _VARIED_SCHEDULES))
    informations = information.nominal.of(schedules)
    total = np.nansum(informations, axis=(0, 1))
    sizes = np.sqrt(np.diag(total))
    is_felt = sizes**2 > _UNFELT * sizes.max() ** 2
    sizes = np.where(is_felt, sizes, 1.0)
    correlations = total / np.outer(sizes, sizes) * np.outer(is_felt, is_felt)
    curvatures, directions = np.linalg.eigh(correlations)
    flat = directions[:, curvatures < _FLAT]
    in_coordinates, _ = np.linalg.qr(flat / sizes[:, None])
    labels = [row.label for row in information.coordinates.fitted]
    return ridges_along(flat, labels, in_coordinates)
