"""Which targets the plant can hold."""

from contextlib import suppress

import numpy as np

from t4exp.settings import Array
from t4exp.simulation.experiment import Experiment
from t4exp.world.settling import NoSteadyStateError
from t4exp.world.steady import steady_window


def reach_warning(experiment: Experiment) -> str | None:
    """Return a warning if the nominal plant cannot hold a target, or else None."""
    plant = experiment.plant
    if not plant.has_input:
        return None
    levels = _levels_in_reach(experiment)
    low = levels.min()
    high = levels.max()
    targets = dict.fromkeys(experiment.schedule.targets)
    beyond = [f"{target:g}" for target in targets if not low <= target <= high]
    if not beyond:
        return None
    digits = ".2f" if abs(high) >= 10 else ".3g"
    return (
        f"setpoint {', '.join(beyond)} is out of reach: with this actuator"
        f" the nominal plant can hold {plant.label} from {low:{digits}} to {high:{digits}}"
    )


def _levels_in_reach(experiment: Experiment) -> Array:
    if experiment.scales.settles_monotonically:  # The ends of the actuator's range are enough.
        extremes = np.array(experiment.actuator.amplitude_range)
        with suppress(NoSteadyStateError):
            _, output = steady_window(experiment.model, experiment.plant.cultures(2), extremes)
            return output.mean(axis=1)
    response = experiment.scales.response
    return response.curves[:, response.peak_window // 2 : response.peak_window + 1]
