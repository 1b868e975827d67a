"""Which targets the plant can hold."""

from t4exp.model.plant import Plant
from t4exp.model.schedule import Schedule
from t4exp.solvers.simulator import Simulator
from t4exp.solvers.steady import level_curve


def reach_warning(schedule: Schedule, simulator: Simulator, plant: Plant) -> str | None:
    _, levels = level_curve(simulator, plant, points=2)
    low, high = levels
    beyond = [f"{t:g}" for t in dict.fromkeys(schedule.targets) if not low <= t <= high]
    if not beyond:
        return None
    return (
        f"setpoint {', '.join(beyond)} is out of reach: with this actuator the nominal plant can"
        f" hold T4 from {low:.2f} to {high:.2f}"
    )
