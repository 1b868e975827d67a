"""Averages a culture's readings over some minutes, where it has more than a model can take."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from t4exp.lab.entries import Needs
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import MAX_TIMES
from t4exp.lab.record import Record, mean_by
from t4exp.settings import Array
from t4exp.units import MINUTES_PER_HOUR, ROUNDING_H

_WIDTHS_MIN = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60, 120)
MOST_BINS = 1000  # of those that the reader chooses


def width_min_for(all_times_h: Iterable[Array], needs: Needs, ledger: Ledger) -> float | None:
    """Return that of log.bin_min; or else one for all cultures, if any has too many times."""
    width_min = ledger.take("bin_min")
    spans_h = [np.ptp(own) for own in all_times_h if len(np.unique(own)) > MAX_TIMES]
    if not width_min and spans_h and needs.for_a_model:
        least_min = MINUTES_PER_HOUR * max(spans_h) / MOST_BINS
        width_min = next(width for width in _WIDTHS_MIN if width >= least_min)
        ledger.say(f"a model takes at most {MAX_TIMES:,} times")
    if width_min:
        ledger.say(f"readings are averaged over {width_min:g} min (log.bin_min)")
    return width_min


def binned(record: Record, width_min: float, jumps_h: Array) -> Record:
    """Return the mean of one channel in each bin, at the mean of its times.

    A bin ends at each multiple of the width, and at each jump, and holds the reading at its end.
    """
    hours = record.time_h - ROUNDING_H
    numbers = np.ceil(hours * MINUTES_PER_HOUR / width_min) + np.searchsorted(jumps_h, hours)
    _, firsts, bins = np.unique(numbers, return_index=True, return_inverse=True)
    bounds = np.sign(mean_by(bins, record.bound)).astype(int)  # A mean of a bound is a bound.
    is_unbounded = record.bound * bounds[bins] < np.abs(record.bound)
    if is_unbounded.any():
        remedy = "exclude one, or narrow log.bin_min"
        raise record.cell(is_unbounded.argmax()).error(
            f"is in a bin with an opposite bound; {remedy}"
        )
    times_h = np.round(mean_by(bins, record.time_h), 12)
    return replace(record[firsts], time_h=times_h, value=mean_by(bins, record.value), bound=bounds)


def mean_amplitudes(changes_h: Array, amplitudes: Array, times_h: Array) -> Array:
    """Return the amplitudes that give the same dose between these times. The last is as it was."""
    doses = np.cumsum(np.append(0.0, np.diff(changes_h) * amplitudes[:-1]))
    means = np.diff(np.interp(times_h, changes_h, doses)) / np.diff(times_h)
    return np.append(np.clip(means, amplitudes.min(), amplitudes.max()), amplitudes[-1])
