"""What an experiment allows, whichever controller runs it."""

from dataclasses import dataclass

from t4exp.settings import Pair, of_channel
from t4exp.world.schedule import Schedule


@dataclass(frozen=True)
class Constraints:
    """A range for the true output, and a budget for the dose. None sets no limit.

    With several channels, the bounds are Schedules, and the budget's numbers may be arrays.
    """

    ceiling: Schedule | None = None
    floor: Schedule | None = None
    dose_max: float | None = None  # in any one period
    dose_period_h: float | None = None  # None is the whole run

    @property
    def bounds(self) -> dict[int, Schedule]:
        """Those that are set, by the side that is forbidden: 1 is above, and -1 below."""
        sides = {1: self.ceiling, -1: self.floor}
        return {side: bound for side, bound in sides.items() if bound is not None}

    def of_pair(self, pair: Pair) -> "Constraints":
        """Return the range of one output, and the budget of one input."""
        return Constraints(
            ceiling=self.ceiling and self.ceiling.of_output(pair.output),
            floor=self.floor and self.floor.of_output(pair.output),
            dose_max=of_channel(self.dose_max, pair.input),
            dose_period_h=of_channel(self.dose_period_h, pair.input),
        )

    def __bool__(self) -> bool:
        return bool(self.bounds) or self.dose_max is not None


BOUND_NAMES = {1: "ceiling", -1: "floor"}
