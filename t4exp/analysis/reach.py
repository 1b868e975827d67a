"""Which targets the plant can hold."""

from t4exp.simulation.experiment import Experiment
from t4exp.world.response import response_of
from t4exp.world.steady import level_curve


def reach_warning(experiment: Experiment) -> str | None:
    """Return a warning if the nominal plant cannot hold a target, or else None."""
    plant = experiment.plant
    if not plant.has_input:
        return None
    if plant.known_traits():  # It is monotonic, so the ends of its range are enough.
        _, levels = level_curve(experiment.model, experiment.aim, points=2)
    else:
        response = response_of(experiment.model, experiment.aim)
        levels = response.curves[:, response.peak_window // 2 : response.peak_window + 1]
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
