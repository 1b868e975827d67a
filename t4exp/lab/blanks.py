"""Takes the blanks from all other readings, which removes the sensor's bias and drift."""

from collections.abc import Collection

import numpy as np

from t4exp.control.outliers import SD_PER_MEDIAN_DEVIATION
from t4exp.errors import InputError
from t4exp.lab.cells import EXACT
from t4exp.lab.doses import nearest_among
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import usual_gap_h
from t4exp.lab.record import Record, mean_by
from t4exp.settings import Array
from t4exp.units import ROUNDING_H
from t4exp.wording import first_few, first_few_and_count

_REACH_IN_GAPS = 1.5  # between the cultures' readings; so far a blank is carried, or its own gap
_LEAST_REACH_H = 0.1  # as a plate takes minutes to read
_DISAGREEING_SHARE = 0.1  # of the cultures' level
_DISAGREEING_SD = 6.0  # of the blanks' own noise


def without_blanks(record: Record, blanks: Collection[str], ledger: Ledger) -> Record:
    """Return the other cultures, less the mean of the blanks at each time on the plate's clock."""
    if not blanks:
        return record
    ledger.say(f"the mean of the blanks ({first_few(blanks, 8)}) is taken from each reading")
    channels = [_of_one_channel(own, blanks, ledger) for own in record.by("channel").values()]
    return Record.joined(channels)


def _of_one_channel(record: Record, blanks: Collection[str], ledger: Ledger) -> Record:
    is_blank = np.array([name in blanks for name in record.culture])
    others = record[~is_blank]
    if not others:
        raise InputError("log.blanks: leaves no culture")
    gap_h = usual_gap_h(others.time_h[others.culture == others.culture[0]])
    of_blanks = ledger.without(
        record[is_blank], record.bound[is_blank] != EXACT, "of blanks that are bounds"
    )
    hours, at = np.unique(others.time_h, return_inverse=True)
    courses = []
    is_covered = np.zeros(len(hours), bool)
    noise_sd = 0.0
    for name in blanks:
        own = of_blanks[(of_blanks.culture == name) & of_blanks.has_value]
        if not own:
            raise InputError(f"log.blanks={name}: has no reading")
        times_h, places = np.unique(own.time_h, return_inverse=True)
        means = mean_by(places, own.value)
        reach_h = max(usual_gap_h(times_h), _REACH_IN_GAPS * gap_h, _LEAST_REACH_H) + ROUNDING_H
        is_near = (times_h[0] - reach_h <= hours) & (hours <= times_h[-1] + reach_h)
        courses.append(np.where(is_near, np.interp(hours, times_h, means), np.nan))
        is_covered |= nearest_among(hours, times_h)[1] <= reach_h
        noise_sd += _noise_sd(means) / len(blanks)

    levels = np.ma.masked_invalid(courses)
    mean = levels.mean(axis=0).filled(np.nan)[at]
    is_lost = np.isnan(mean) & others.has_value
    is_bridged = ~is_covered[at] & others.has_value & ~is_lost
    _warn_of_gap(others.time_h[is_lost], "the readings then are left out", ledger)
    _warn_of_gap(others.time_h[is_bridged], "its level then is interpolated", ledger)
    others = ledger.without(others, is_lost, "with no blank")
    others = others.with_values(others.value - mean)
    signal = np.median(np.abs(others.value[others.has_value])) if others.has_value.any() else 0.0
    _name_disagreeing(
        blanks, levels, max(_DISAGREEING_SHARE * signal, _DISAGREEING_SD * noise_sd), ledger
    )
    return others


def _warn_of_gap(hours: Array, consequence: str, ledger: Ledger) -> None:
    if len(hours):
        ledger.warnings.append(
            f"no blank was read near the file's hours {hours.min():.4g} to {hours.max():.4g},"
            f" so {consequence}; add the blanks' readings"
        )


def _noise_sd(readings: Array) -> float:
    """Second differences hold no drift, and six times the variance."""
    if len(readings) < 3:
        return 0.0
    return SD_PER_MEDIAN_DEVIATION * np.median(np.abs(np.diff(readings, 2))) / np.sqrt(6)


def _name_disagreeing(
    blanks: Collection[str], levels: np.ma.MaskedArray, limit: float, ledger: Ledger
) -> None:
    distances = np.abs(levels - np.ma.median(levels, axis=0)).filled(0.0).max(axis=1)
    if len(blanks) == 2:  # Each is only half way from their median.
        distances *= 2
    names = [name for name, distance in zip(blanks, distances, strict=True) if distance > limit]
    if names:
        ledger.warnings.append(
            f"the blanks disagree, {first_few_and_count(names, 12)} by up to {distances.max():.3g};"
            " move one that is spoilt from log.blanks to log.ignore"
        )
