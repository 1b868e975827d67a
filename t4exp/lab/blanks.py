"""Takes the blanks from all other readings, which removes the sensor's bias and drift."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from t4exp.control.outliers import SD_PER_MEDIAN_DEVIATION
from t4exp.errors import InputError
from t4exp.lab.cells import EXACT
from t4exp.lab.doses import nearest_among
from t4exp.lab.ledger import Ledger
from t4exp.lab.log import usual_gap_h
from t4exp.lab.record import Record, grouped, mean_by
from t4exp.settings import Array, Mask
from t4exp.units import ROUNDING_H
from t4exp.wording import first_few, first_few_and_count

_REACH_IN_GAPS = 1.5  # between the cultures' readings; so far a blank is carried, or its own gap
_REACH_SHARE = 0.25  # of the time for which it was read, which its own gap may not pass
_LEAST_REACH_H = 0.1  # as a plate takes minutes to read
_DISAGREEING_SHARE = 0.1  # of the cultures' level
_DISAGREEING_SD = 6.0  # of the blanks' own noise


def without_blanks(
    record: Record, blanks: Sequence[str], plates: Mapping[str, str], ledger: Ledger
) -> Record:
    """Return the other cultures, less the mean of their plate's blanks at each time."""
    if not blanks:
        return record
    is_blank = np.array([name in blanks for name in record.culture])
    if is_blank.all():
        raise InputError("log.blanks: leaves no culture")
    of_blanks = record[is_blank]
    of_blanks = ledger.without(of_blanks, of_blanks.bound != EXACT, "of blanks that are bounds")
    others = record[~is_blank]
    by_plate = grouped(plates.get(name, "") for name in others.culture)
    levels = np.full(len(others), np.nan)
    for plate, names in _blanks_of(by_plate, blanks, plates, ledger).items():
        on_plate = by_plate[plate]
        for channel, lines in grouped(others.channel[on_plate]).items():
            read = of_blanks[(of_blanks.channel == channel) & of_blanks.has_value]
            own = {name: read[read.culture == name] for name in names}
            at = on_plate[lines]
            levels[at] = _level_for(others[at], own, ledger)
    is_lost = np.isnan(levels) & others.has_value
    _warn_of_gap(others.time_h[is_lost], "the readings then are left out", ledger)
    return ledger.without(others, is_lost, "with no blank").with_values(others.value - levels)


def _blanks_of(
    used: Collection[str], blanks: Sequence[str], plates: Mapping[str, str], ledger: Ledger
) -> dict[str, Sequence[str]]:
    """Those of each plate that is `used`: its own, or else all."""
    own = {plate: [name for name in blanks if plates.get(name, "") == plate] for plate in used}
    bare = [plate for plate in used if not own[plate]]
    if bare and any(map(plates.get, blanks)):
        named = first_few(bare, 12)
        ledger.warnings.append(f"the plates {named} have no blank, and take the others'")
    unused = [name for name in blanks if plates.get(name, "") not in used]
    if unused and not bare:
        ledger.say(f"left out the blanks {first_few_and_count(unused, 100)}, of no culture's plate")

    chosen = {plate: names or blanks for plate, names in own.items()}
    for plate, names in chosen.items():
        readings = f"each reading of {plate}" if plate else "each reading"
        ledger.say(f"the mean of the blanks ({first_few(names, 8)}) is taken from {readings}")
    return chosen


class _Course(NamedTuple):
    """One blank at the cultures' times."""

    level: Array  # NaN where it does not reach
    is_near: Mask  # to one of its readings
    noise_sd: float
    spread: float  # the usual one of its replicates


def _level_for(others: Record, blanks: Mapping[str, Record], ledger: Ledger) -> Array:
    """The blanks' mean at each entry of one channel, or NaN where none reaches."""
    hours, at = np.unique(others.time_h, return_inverse=True)
    gap_h = usual_gap_h(others.time_h[others.culture == others.culture[0]])
    courses = {name: _course_of(name, own, hours, gap_h) for name, own in blanks.items()}
    levels = np.ma.masked_invalid([course.level for course in courses.values()])
    mean = levels.mean(axis=0).filled(np.nan)[at]

    is_used = others.has_value & ~np.isnan(mean)
    is_near = np.any([course.is_near for course in courses.values()], axis=0)
    _warn_of_gap(others.time_h[is_used & ~is_near[at]], "its level then is interpolated", ledger)
    if is_used.any():
        signal = np.median(np.abs(others.value - mean)[is_used])
        _name_disagreeing(courses, levels, signal, ledger)
    return mean


def _course_of(name: str, blank: Record, hours: Array, gap_h: float) -> _Course:
    if not blank:
        raise InputError(f"log.blanks={name}: has no reading that is a plain number")
    times_h, places = np.unique(blank.time_h, return_inverse=True)
    means = mean_by(places, blank.value)
    own_reach_h = min(usual_gap_h(times_h), _REACH_SHARE * np.ptp(times_h))
    reach_h = max(own_reach_h, _REACH_IN_GAPS * gap_h, _LEAST_REACH_H) + ROUNDING_H
    is_reached = (times_h[0] - reach_h <= hours) & (hours <= times_h[-1] + reach_h)
    return _Course(
        level=np.where(is_reached, np.interp(hours, times_h, means), np.nan),
        is_near=nearest_among(hours, times_h)[1] <= reach_h,
        noise_sd=_noise_sd(means),
        spread=2 * np.median(mean_by(places, np.abs(blank.value - means[places]))),
    )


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
    courses: Mapping[str, _Course], levels: np.ma.MaskedArray, signal: float, ledger: Ledger
) -> None:
    noise_sd = np.mean([course.noise_sd for course in courses.values()])
    limit = max(_DISAGREEING_SHARE * signal, _DISAGREEING_SD * float(noise_sd))
    distances = np.abs(levels - np.ma.median(levels, axis=0)).filled(0.0).max(axis=1)
    if len(courses) == 2:  # Each is only half way from their median.
        distances *= 2
    distances = np.maximum(distances, [course.spread for course in courses.values()])
    names = [name for name, distance in zip(courses, distances, strict=True) if distance > limit]
    if names:
        ledger.warnings.append(
            f"the blanks disagree, {first_few_and_count(names, 12)} by up to {distances.max():.3g};"
            " move one that is spoilt from log.blanks to log.ignore, or exclude its rows"
        )
