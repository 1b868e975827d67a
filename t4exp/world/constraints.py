"""What an experiment allows, whichever controller runs it."""

from dataclasses import dataclass

from t4exp.world.schedule import Schedule


@dataclass(frozen=True)
class Constraints:
    """A range for the true output, and a budget for the dose. None sets no limit."""

    ceiling: Schedule | None = None
    floor: Schedule | None = None
    dose_max: float | None = None  # in any one period
    dose_period_h: float | None = None  # None is the whole run

    @property
    def bounds(self) -> dict[int, Schedule]:
        """Those that are set, by the side that is forbidden: 1 is above, and -1 below."""
        sides = {1: self.ceiling, -1: self.floor}
        return {side: bound for side, bound in sides.items() if bound is not None}

    def __bool__(self) -> bool:
        return bool(self.bounds) or self.dose_max is not None


BOUND_NAMES = {1: "ceiling", -1: "floor"}
