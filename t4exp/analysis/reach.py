"""Which targets the plant can hold."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.wording import first_few
from t4exp.world.constraints import BOUND_NAMES
from t4exp.world.settling import NoSteadyStateError
from t4exp.world.steady import steady_window

_MOST_NAMED = 5


def reach_warning(experiment: Experiment) -> str | None:
    """Return a warning if the nominal plant cannot hold a target, or else None."""
    if not experiment.plant.has_input:
        return None
    warnings = list(filter(None, map(_of_one_output, experiment.of_targets)))
    if warnings or len(experiment.of_targets) == 1 or experiment.channels.holds_targets:
        return "; ".join(warnings) or None
    return (
        f"setpoint {experiment.schedule} may be out of reach:"
        " no amplitudes were found that hold the nominal plant at all of these at once"
    )


def _of_one_output(experiment: Experiment) -> str | None:
    plant = experiment.plant
    levels = _levels_in_reach(experiment)
    low = levels.min()
    high = levels.max()
    targets = dict.fromkeys(experiment.schedule.targets)
    beyond = [f"{target:.4g}" for target in targets if not low <= target <= high]
    if not beyond:
        return None
    digits = ".2f" if abs(high) >= 10 else ".3g"
    return (
        f"setpoint {first_few(beyond, _MOST_NAMED)} is out of reach: with this actuator"
        f" the nominal plant can hold {plant.label} from {low:{digits}} to {high:{digits}}"
    )


def schedule_notices(experiment: Experiment, until_h: float) -> Iterator[str]:
    """Yield a warning for a table that ends early, and for a target that a constraint forbids."""
    for own in experiment.of_outputs:
        whose = f"{own.plant.label}: " if len(experiment.of_outputs) > 1 else ""
        yield from (whose + notice for notice in _notices_of_one(own, until_h))


def _notices_of_one(experiment: Experiment, until_h: float) -> Iterator[str]:
    schedule = experiment.schedule
    bounds = experiment.constraints.bounds
    yield from filter(None, (own.notice(until_h) for own in (schedule, *bounds.values())))
    for side, bound in bounds.items():
        hours = np.union1d(schedule.outline(until_h), bound.outline(until_h))
        is_forbidden = side * (schedule.at(hours) - bound.at(hours)) > 0
        if is_forbidden.any() and experiment.has_target:
            yield (
                f"setpoint {schedule} lies beyond the {BOUND_NAMES[side]} of {bound},"
                f" first at hour {hours[is_forbidden.argmax()]:.4g}"
            )


def _levels_in_reach(experiment: Experiment) -> Array:
    if experiment.scales.settles_monotonically and experiment.scales.response.survey is None:
        # The ends of the actuator's range are enough.
        extremes = np.array(experiment.actuator.amplitude_range)
        with suppress(NoSteadyStateError):
            _, output = steady_window(experiment.model, experiment.plant.cultures(2), extremes)
            return output.mean(axis=1)
    response = experiment.scales.response
    return response.all_curves[:, response.peak_window // 2 : response.peak_window + 1]
