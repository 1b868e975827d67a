"""What advice says of how one culture's readings have met their forecasts."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc

_RECENT = 6  # readings, which are tested together against their forecasts
_MISFIT_PROBABILITY = 1e-3  # of innovations so large, below which the readings no longer fit
_MOST_NAMED = 12


@dataclass
class Residuals:
    """The hours at which something was left out, and the latest normalised innovations."""

    outlying_replicate_h: list[float] = field(default_factory=list)
    outlying_reading_h: list[float] = field(default_factory=list)
    _recent: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_RECENT))

    def note(self, time_h: float, innovation: float, is_used: bool) -> None:
        """Take in a reading. Its innovation is NaN if the estimator was not shown it."""
        if not np.isnan(innovation):
            self._recent.append((time_h, innovation))
        if time_h > 0 and not is_used:
            self.outlying_reading_h.append(time_h)

    def left_out(self) -> list[str]:
        """Return a sentence for each kind of reading that the estimate has left out."""
        kinds = {
            "a replicate far from the others": self.outlying_replicate_h,
            "a reading far from its forecast": self.outlying_reading_h,
        }
        sentences = []
        for kind, hours in kinds.items():
            if hours:
                latest = ", ".join(f"{hour:g}" for hour in hours[-_MOST_NAMED:])
                sentences.append(f"the estimate leaves out {kind} at hour {latest}")
        return sentences

    def misfit(self) -> str | None:
        """Return a warning if the latest readings missed their forecasts by more than chance."""
        sizes = np.minimum([abs(innovation) for _, innovation in self._recent], 1e3)
        if len(sizes) == 0 or chdtrc(len(sizes), np.sum(sizes**2)) > _MISFIT_PROBABILITY:
            return None
        worst_h, _ = self._recent[int(sizes.argmax())]
        return (
            f"the readings no longer fit the model: that of hour {worst_h:g}"
            f" missed its forecast by {sizes.max():.3g} standard deviations"
        )
