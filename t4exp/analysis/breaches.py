"""Says that a constraint was broken, and for how long."""

from collections.abc import Iterable, Iterator

import numpy as np

from t4exp.settings import Array, Columns, Mask
from t4exp.simulation.combining import of_channel_named
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import TIME_OUTSIDE, is_over_budget
from t4exp.world.constraints import BOUND_NAMES
from t4exp.world.steady import starting_level

_MOST_CLAUSES = 12
_SIDES = {1: "above", -1: "below"}
_EXTREMES = {1: "true_peak", -1: "true_trough"}


def breach_caution(experiment: Experiment, metrics: Columns) -> str:
    """Return the sentence that must come first where a constraint was broken, or else ""."""
    found = list(_breaches(experiment, metrics))
    if not found:
        return ""
    caution = f"A constraint was broken: {'; '.join(found)}."
    starts_outside = any(
        side * (starting_level(own.model) - bound.at(0.0)) > 0
        for own in experiment.of_outputs
        for side, bound in own.constraints.bounds.items()
    )
    if starts_outside and not experiment.metrics.from_h:
        caution += " The run starts out of range; metrics.from_h leaves out the start-up."
    return caution


def breach_caution_of_all(runs: Iterable[tuple[str, Experiment, Columns]]) -> str:
    """Return that sentence for several runs, each with its name and its metrics."""
    found = [
        f"under {name}, {clause}"
        for name, experiment, metrics in runs
        for clause in _breaches(experiment, metrics)
    ]
    if not found:
        return ""
    further = len(found) - _MOST_CLAUSES
    ending = f"; and {further} more" if further > 0 else ""
    return f"A constraint was broken: {'; '.join(found[:_MOST_CLAUSES])}{ending}."


def _breaches(experiment: Experiment, metrics: Columns) -> Iterator[str]:
    """Yield a clause for each constraint that some member broke. Metrics are (members,)."""
    for own in experiment.of_outputs:
        yield from _of_bounds(own, of_channel_named(metrics, own.plant.outputs[0]))
    for own in experiment.of_inputs:
        (name,) = own.plant.inputs
        dose = f"the dose of {name}" if len(experiment.plant.inputs) > 1 else "the dose"
        yield from _of_budget(own, of_channel_named(metrics, name), dose)


def _of_bounds(experiment: Experiment, metrics: Columns) -> Iterator[str]:
    constraints = experiment.constraints
    for side, bound in constraints.bounds.items():
        hours = metrics[TIME_OUTSIDE[side]]
        if hours.any():
            extreme = side * (side * metrics[_EXTREMES[side]][hours > 0]).max()
            yield (
                f"true {experiment.plant.label} was {_SIDES[side]} the {BOUND_NAMES[side]}"
                f" of {bound} {_for_how_long(hours, hours > 0)}, and reached {extreme:.4g}"
            )


def _of_budget(experiment: Experiment, metrics: Columns, dose: str) -> Iterator[str]:
    constraints = experiment.constraints
    if constraints.dose_max is None:
        return
    is_over = is_over_budget(constraints, metrics["peak_dose"])
    if is_over.any():
        period = f" in {constraints.dose_period_h:g} h" if constraints.dose_period_h else ""
        yield (
            f"{dose} was above its budget of {constraints.dose_max:g}{period}"
            f" {_for_how_long(metrics['time_over_dose_max_h'], is_over)},"
            f" and reached {metrics['peak_dose'].max():.4g}"
        )


def unscored_breach(experiment: Experiment, metrics: Columns) -> str:
    """Return a sentence on the time out of range before the scoring began, or else ""."""
    hours = metrics.get("time_outside_unscored_h", np.zeros(1))
    if not hours.any():
        return ""
    outputs = experiment.plant.outputs
    outside = [name for name in outputs if np.any(metrics.get(f"{name}.time_outside_unscored_h"))]
    return (
        f"Before hour {experiment.metrics.from_h:g}, which is not scored,"
        f" true {' or '.join(outside) or experiment.plant.label}"
        f" was out of its range {_for_how_long(hours, hours > 0)}."
    )


def _for_how_long(hours: Array, is_broken: Mask) -> str:
    if len(hours) == 1:
        return f"for {_hours_text(hours[0])}"
    return (
        f"in {is_broken.sum():,} of {len(hours):,} members,"
        f" for a median of {_hours_text(np.median(hours[is_broken]))}"
        f" and at most {_hours_text(hours.max())}"
    )


def _hours_text(hours: float) -> str:
    if hours == 0:
        return "under a minute"
    return f"{hours:.0f} h" if hours >= 100 else f"{hours:.3g} h"
