"""What advice must say of the constraints."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from t4exp.control.bounds import AWAITS_RECOVERY
from t4exp.control.safety.findings import OVERRULED
from t4exp.lab.advice import Advice
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.metrics import is_over_budget
from t4exp.units import SECONDS_PER_HOUR
from t4exp.wording import first_few_and_count
from t4exp.world.constraints import BOUND_NAMES
from t4exp.world.dose import Delivery

_MOST_NAMED = 12


def for_whom(names: Sequence[str], advice: Mapping[str, Advice]) -> str:
    """Return the words that name these cultures in a sentence; none where there is only one."""
    if len(advice) == 1:
        return ""
    return f" for {first_few_and_count(names, _MOST_NAMED)}"


def forecast_caution(experiment: Experiment, advice: Mapping[str, Advice]) -> str:
    """Return the sentence that must come first if following the advice breaks a constraint."""
    found = {name: list(_breaches(experiment, own)) for name, own in advice.items()}
    names = [name for name in found if found[name]]
    if not names:
        return ""
    first, *others = names
    caution = f"A constraint is broken{for_whom([first], advice)}: {'; '.join(found[first])}."
    if others:
        caution += f" So is one for {first_few_and_count(others, _MOST_NAMED)}."
    return caution


def rationing_caution(advice: Mapping[str, Advice]) -> str:
    """Return the sentence that must come first if the budget has cut the advice."""
    names = [name for name, own in advice.items() if own.is_rationed]
    if not names:
        return ""
    return (
        f"The budget cuts the dose{for_whom(names, advice)} to less than the target needs;"
        " see the forecast."
    )


def overruling_caution(advice: Mapping[str, Advice]) -> str:
    """Return the sentence that must come first if a bound has changed the advice."""
    names = [
        name
        for name, own in advice.items()
        if own.is_overruled and not (own.is_blind or own.is_rationed)
    ]
    if not names:
        return ""
    return (
        f"The supervisor has changed the controller's amplitude{for_whom(names, advice)},"
        f" {OVERRULED}."
    )


def notes_on_constraints(experiment: Experiment, advice: Mapping[str, Advice]) -> Iterator[str]:
    """Yield what has shaped the advice, beside the target."""
    constraints = experiment.constraints
    awaiting = [name for name, own in advice.items() if own.awaits_recovery]
    if awaiting and experiment.scales.direction in constraints.bounds:
        yield f"The advice{for_whom(awaiting, advice)} may hold back, {AWAITS_RECOVERY}."
    if constraints.dose_max is not None and constraints.dose_period_h is None:
        yield (
            "The budget counts every dose since hour 0,"
            f" and is spread until horizon_h={experiment.horizon_h:g}."
        )


def _breaches(experiment: Experiment, advice: Advice) -> Iterator[str]:
    """Until the next visit, by the forecast's mean and the nominal stimulator."""
    constraints = experiment.constraints
    is_advised = advice.forecast["time_h"] <= advice.next_visit_h
    times_h = advice.forecast["time_h"][is_advised]
    level = advice.forecast[experiment.plant.column][is_advised]
    for side, bound in constraints.bounds.items():
        is_outside = side * (level - bound.at(times_h)) > 0
        if is_outside.any():
            hours = np.trapezoid(is_outside.astype(float), times_h)
            yield (
                f"the forecast is beyond the {BOUND_NAMES[side]} of {bound}"
                f" for {hours:.3g} h before the next visit"
            )
    if constraints.dose_max is not None:
        dose = _peak_dose(experiment, advice)
        if is_over_budget(constraints, np.array(dose)):
            yield f"the dose reaches {dose:.4g}, against a budget of {constraints.dose_max:g}"


def _peak_dose(experiment: Experiment, advice: Advice) -> float:
    """In any period that ends between now and the next visit."""
    log = advice.log
    starts_h = np.concatenate([[0.0], log.times_h[:-1], advice.schedule["time_h"]])
    amplitudes = np.concatenate([[0.0], log.amplitudes[:-1], advice.schedule["amplitude"]])
    end_s = SECONDS_PER_HOUR * advice.next_visit_h
    starts_s, held = experiment.actuator.as_held(
        SECONDS_PER_HOUR * starts_h, amplitudes[None], end_s
    )
    inputs = experiment.actuator.field(held, np.zeros(1))
    delivery = Delivery(
        experiment.actuator, starts_s / SECONDS_PER_HOUR, inputs, np.zeros_like(inputs)
    )
    period_h = experiment.constraints.dose_period_h
    ends_h = delivery.turning_points_h(period_h, advice.next_visit_h)
    return float(delivery.within(np.maximum(ends_h, advice.now_h), period_h).max())
