"""Which targets the plant can hold."""

from t4exp.simulation.experiment import Experiment
from t4exp.world.steady import level_curve


def reach_warning(experiment: Experiment) -> str | None:
    plant = experiment.plant
    if not plant.has_input:
        return None
    _, levels = level_curve(experiment.model, points=2 if plant.known_traits() else 32)
    low, high = levels.min(), levels.max()
    beyond = [f"{t:g}" for t in dict.fromkeys(experiment.schedule.targets) if not low <= t <= high]
    if not beyond:
        return None
    ends = [f"{end:.2f}" if abs(high) >= 10 else f"{end:.3g}" for end in (low, high)]
    return (
        f"setpoint {', '.join(beyond)} is out of reach: with this actuator the nominal plant can"
        f" hold {plant.label} from {ends[0]} to {ends[1]}"
    )
