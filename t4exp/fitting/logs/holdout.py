"""Tests a fit on readings that it has not seen. They are set aside before anything is chosen."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.caps import caps_of, with_caps
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.mixed_model import Prediction, linear_model
from t4exp.fitting.logs.outliers import outliers_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.readings import Readings
from t4exp.settings import Array, Mask
from t4exp.wording import first_few_and_count

MIN_TIMES = 8  # with readings, that a fit needs


class Holdout(NamedTuple):
    """What a fit to the others makes of all readings. Each array has an entry for each."""

    readings: Readings
    is_held_out: Mask
    is_outlier: Mask
    of_plant: Prediction  # from the amplitudes alone
    of_cultures: Prediction  # with each culture's own values, as its known readings show them
    nominal_mean: Array  # of the plant as it was given

    @property
    def is_tested(self) -> Mask:
        """The held-out readings that are scored."""
        return self.is_held_out & ~self.is_outlier


class Split(NamedTuple):
    """The readings that are held out, and the words for them."""

    is_held_out: Mask
    name: str


def split_of(source: Source, cultures: Collection[str], share: float) -> Split:
    """Return the readings of these cultures, or with none the last share of each one's times."""
    readings = source.readings
    if cultures:
        return Split(source.readings_in(cultures), first_few_and_count(cultures, 4))
    is_held_out = np.zeros(len(readings), bool)
    for own in readings.of_experiments:
        times = np.unique(readings.times[own])
        is_held_out[own] = readings.times[own] >= times[-max(1, round(share * len(times)))]
    has_few_times = len(np.unique(readings.times[~is_held_out])) < MIN_TIMES // 2
    for own in readings.of_outputs:
        if has_few_times:  # They could not show a course in time.
            is_held_out[own] = np.arange(len(own)) % 4 == 3
        if is_held_out[own].all():  # An output that was only read at the end cannot be spared.
            is_held_out[own] = False
    return Split(is_held_out, "every fourth reading" if has_few_times else f"the last {share:.0%}")


def holdout_of(tested: LogFit, whole: Source, is_held_out: Mask) -> Holdout:
    """Predict all of `whole` by the fit `tested`, which has seen none of the held-out readings."""
    source = with_caps(replace(tested.source, logs=whole.logs), tested.caps)
    problem = source.problem(tested.problem.parameters)
    starts = [
        row.start if row.culture in tested.source.logs else tested.plant_values[row.name]
        for row in problem.parameters
    ]
    problem = problem.starting_at(np.array(starts))
    is_outlier = np.zeros(len(is_held_out), bool)
    is_outlier[~is_held_out] = tested.is_outlier
    none = np.zeros_like(is_held_out)
    of_plant = tested.mixed.predict(linear_model(source, tested.as_plant(problem)), none)
    effects = np.zeros((len(source.logs), len(problem.names)))
    effects[[name in tested.source.logs for name in source.logs]] = tested.spread.linear.effects
    linear = linear_model(source, problem, effects)
    of_cultures = tested.mixed.predict(linear, ~is_held_out & ~is_outlier)
    given = [source.given.get(row.name, row.start) for row in problem.parameters]
    nominal_mean = problem.expected_at(np.array(given)).mean

    # The predictions stand. Only their score may look at the held-out readings.
    readings = with_caps(source, caps_of(whole)).readings
    if source.stages.outliers and tested.starts:
        mean = of_cultures.mean
        sizes = tested.yardsticks(readings, mean)
        is_outlier |= is_held_out & outliers_of(readings, mean, sizes, tested.pooled.prior_sd)
    return Holdout(readings, is_held_out, is_outlier, of_plant, of_cultures, nominal_mean)
