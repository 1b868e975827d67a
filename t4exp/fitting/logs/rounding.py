"""Finds that a sensor's steps are too coarse for a fit's intervals to hold.

All readings of one level share their rounding error, unless noise dithers them: Widrow and Kollár,
"Quantization Noise" (2008). Without that they repeat, which shows on any kind of steps.
"""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.noise import is_met_exactly
from t4exp.fitting.readings import Readings
from t4exp.lab.cells import EXACT
from t4exp.settings import Mask

_MANY_REPEATS = 0.25  # of the readings; one plateau of three may be enough to move a value
_MOST_REPEATS = 0.6  # As many repeat under noise of a third of a step.
_COARSE = 0.05  # of a reading, or of the readings' range if that is less


class Rounding(NamedTuple):
    """How one output's readings repeat on coarse steps."""

    share: float  # of its readings, which repeat on a coarse step
    text: str
    explains_misses: bool  # They are within half a step.

    @property
    def doubt(self) -> str | None:
        """Why the fit is not to be trusted, if so many repeat."""
        return self.text if self.share > _MOST_REPEATS else None


def rounding_of(fit: LogFit) -> Rounding | None:
    """Return that of the output whose readings repeat most on coarse steps, if many do."""
    if not fit.starts:
        return None
    readings = fit.problem.readings
    misses = readings.rmse(fit.own_mean, ~fit.is_outlier)
    used = len(fit.within_cultures.problem.coordinates)
    is_at_rest = _is_at_rest(fit)
    found = []
    for output, own in enumerate(readings.of_outputs):
        share, step = coarse_repeats(readings, output, is_at_rest)
        counted = own[readings.is_counted[own]]
        is_exact = is_met_exactly(readings.measured[counted], fit.own_mean[counted], used, step)
        if share > _MANY_REPEATS and not is_exact:
            text = (
                f"{share:.0%} of the readings{fit.problem.which(output)} repeat the one before, on"
                f" steps of about {step:.3g}. They may share their rounding error, and so move the"
                " values beyond their intervals. Read more finely, or vary the amplitudes more"
            )
            found.append(Rounding(share, text, misses[output] < step / 2))
    return max(found, key=lambda rounding: rounding.share, default=None)


def _is_at_rest(fit: LogFit) -> Mask:
    """The readings that still equal their series' first, before any stimulation."""
    readings = fit.problem.readings
    first_doses_h = [
        log.times_h[np.nan_to_num(log.amplitudes).any(axis=1)].min(initial=np.inf)
        for log in fit.source.logs.values()
    ]
    firsts = readings.measured[[own[0] for own in readings.of_series]]
    is_undosed = readings.times <= np.array(first_doses_h)[readings.experiments]
    return is_undosed & (readings.measured == firsts[readings.series])


def coarse_repeats(readings: Readings, output: int, is_at_rest: Mask) -> tuple[float, float]:
    """Return the share of an output's readings that repeat on a coarse step, and the least such.

    A reading of 0 is taken at its word, or no plate with controls could be trusted.
    """
    own = readings.of_outputs[output]
    measured = readings.measured[own]
    follows = np.diff(readings.series[own], prepend=-1) == 0
    counts = follows & (measured != 0) & (readings.sides[own] == EXACT)
    # The gap beside a rest may be just the first response, so the other readings show its step.
    steps = np.where(is_at_rest[own], readings.gaps[own].min(), readings.gaps[own])
    is_coarse = steps > _COARSE * np.minimum(np.abs(measured), readings.sizes[output])
    repeats = counts & is_coarse & (np.diff(measured, prepend=np.nan) == 0)
    return repeats.sum() / max(counts.sum(), 1), steps[repeats].min(initial=np.inf)
