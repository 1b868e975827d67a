"""What the readings so far say of each culture, even where the assumed world proves wrong."""

import math
from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from t4exp.control.base import Context, Sample
from t4exp.control.ensemble import Ensemble, Estimator, Filter
from t4exp.control.hypotheses import Hypothesis, hypotheses_of, unknowns_under
from t4exp.control.prior import cultures_of, places_of, prior_ensemble
from t4exp.control.recovery import Recovery
from t4exp.errors import SolverError
from t4exp.plants.base import Plant
from t4exp.settings import Array, Columns, Indices
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.world.settling import NoSteadyStateError
from t4exp.world.steady import starting_state

INTERVAL = 0.9  # the probability within every interval that is reported
INTERVAL_Z = float(ndtri(0.5 + INTERVAL / 2))  # its half-width, in standard deviations

DOUBTED_SD = 2.5  # A larger normalised innovation puts the model in doubt.
_SD_PER_WORST_MISS = 5.0  # With less, a few lucky forecasts make the first plans too bold.
_MOST_REMEMBERED = 16  # samples; a wrong model shows in the first response, or not at all


def interval_of(output: Array, plant: Plant) -> Array:
    """Return the mean over axis 1, the scenarios, and then the two ends of its interval.

    The outputs lie along the last axis.
    """
    mean = output.mean(axis=1)
    half_width = INTERVAL_Z * output.std(axis=1, ddof=1)
    least = np.where(plant.signed_outputs, -np.inf, 0.0)
    return np.maximum([mean, mean - half_width, mean + half_width], least)


class _Taken(NamedTuple):
    """What the filter was given at one sample."""

    passed: list[Sample]  # to whose times it moved on
    sample: Sample | None  # whose readings it then weighed
    empties: bool = False


class Belief:
    """A result may come late, so there are two ensembles.

    That of `filter` stands at the time of the latest result's sample, and `now` is predicted from
    there. For `recovery_h` after a sudden change, `former` is the culture as it was before.
    """

    def __init__(self, settings: Estimator, context: Context, recovery_h: float = 0.0) -> None:
        self.settings = settings
        self.context = context
        self._places = places_of(context)
        self._assumed = self._prior()
        self.now = self._ensemble_of(self._assumed[None]).of_members(np.zeros(context.size, int))
        self.filter = Filter(settings, context, self._places, self.now)
        self.recovery = Recovery(self.filter, context, recovery_h)
        self.former = self.recovery.former
        self.since_result: deque[Sample] = deque()  # the samples that are later than the filter
        self._moved_index = -1  # of the latest sample whose time the filter has moved on to
        self._weighed_index = -1
        self.passed: list[Sample] = []  # those through which it last moved on
        self._history: list[_Taken] = []
        self._is_in_doubt = np.zeros(context.size, bool)

    def update(self, sample: Sample) -> None:
        """Move on to this sample's time, and take in its reading, unless that has been done."""
        if sample.index == self._weighed_index:
            return
        self._weighed_index = sample.index
        forecast = self.move_on(sample).copy()
        has_result = sample.time_h - sample.reading_age_h > -ROUNDING_H
        taken = _Taken(self.passed, sample if has_result else None, sample.medium_changed)
        self._take(self.filter, taken._replace(passed=[]))
        if sample.index < _MOST_REMEMBERED:
            self._history.append(taken)
            self._select_model(sample)
        self.recovery.weigh(forecast, sample)

        self.now = self.filter.ensemble
        self.former = self.recovery.former
        for later in self.since_result:
            self.now = self.filter.predicted(self.now, later)
            self.former = self.recovery.predicted(self.former, later)

    def move_on(self, sample: Sample) -> Ensemble:
        """Return the forecast for this sample's reading, which has not been taken in yet."""
        if sample.index != self._moved_index:
            self._moved_index = sample.index
            if sample.time_h > 0:
                self.since_result.append(sample)
            taken_h = sample.time_h - sample.reading_age_h
            self.passed = []
            while self.since_result and self.since_result[0].time_h <= taken_h + ROUNDING_H:
                self.passed.append(self.since_result.popleft())
                self.filter.move_on(self.passed[-1])
                self.recovery.move_on(self.passed[-1])
        return self.filter.ensemble

    def forget(self, rows: Indices, blind: Ensemble, since_h: Array) -> None:
        """Make these members what they would be with no reading from their hours on."""
        self.filter.go_back(rows, blind, np.full_like(blind.output[:, 0], np.nan))
        self.recovery.is_awaited[rows] = False
        for place, taken in enumerate(self._history):
            if taken.sample:
                taken_h = taken.sample.time_h - taken.sample.reading_age_h
                reading = taken.sample.reading.copy()
                reading[rows[taken_h >= since_h - ROUNDING_H]] = np.nan
                self._history[place] = taken._replace(sample=replace(taken.sample, reading=reading))

    @property
    def credible_spread(self) -> Array:
        """The share of the ensemble's spread that each member's readings bear out.

        It is 1, unless every forecast so far has been far better than the ensemble expected.
        """
        return np.fmin(_SD_PER_WORST_MISS * self.filter.worst_miss, 1.0)

    def columns(self) -> Columns:
        """Return the estimates for samples.csv, each (members, outputs), or else (members,)."""
        plant = self.context.plant
        level, low, high = interval_of(self.now.output, plant)
        bias = self.now.unknowns[..., self._places.bias]
        columns = {
            "output_estimate": level,
            "output_estimate_low": low,
            "output_estimate_high": high,
            "bias_estimate": bias.mean(axis=1),
            "bias_estimate_sd": bias.std(axis=1, ddof=1),
        }
        if plant.delay_parameter:
            column = list(plant.nominal).index(plant.delay_parameter)
            log_rate = self.now.unknowns[..., column].mean(axis=1)
            delay_s = np.exp(-log_rate) * self.context.scales.mean_delay_s
            columns["delay_estimate_h"] = delay_s / SECONDS_PER_HOUR
        columns["surprise"] = self.filter.normalised_innovation.copy()
        return columns

    def one_loop_columns(self) -> Columns:
        """Return the same for a plant with one output, each of the shape (members,)."""
        return {name: values.reshape(len(values)) for name, values in self.columns().items()}

    def _prior(self) -> Array:
        settings = self.settings
        context = self.context
        places = self._places
        sds = np.zeros(places.strength.stop)
        sds[places.trend] = settings.trend_sd_per_h
        if context.protocol.blank_every_h:
            sds[places.drift] = settings.drift_sd_per_h
        if not context.plant.input_parameter:  # That would stand in.
            sds[places.strength] = context.assumed.actuator.gain_error_max / math.sqrt(3)
        further_sds = sds[places.trend.start :]
        return prior_ensemble(context, places, settings.delay_sd, further_sds, settings.scenarios)

    def _ensemble_of(self, unknowns: Array) -> Ensemble:
        """At hour 0, from unknowns of the shape (members, scenarios, unknowns)."""
        simulator = self.context.simulator
        cultures = cultures_of(unknowns.reshape(-1, unknowns.shape[-1]), self._places, self.context)
        state = starting_state(simulator, cultures)
        output = simulator.output(cultures, state)
        shape = unknowns.shape[:2]
        return Ensemble(0.0, unknowns, state.reshape(*shape, -1), output.reshape(*shape, -1))

    def _take(self, onto: Filter, taken: _Taken) -> None:
        for until in taken.passed:
            onto.move_on(until)
        if taken.sample:
            onto.weigh(taken.sample)
        if taken.empties:
            onto.ensemble.state[:] = self.context.simulator.emptied(onto.ensemble.state)

    @cached_property
    def _alternatives(self) -> tuple[list[Hypothesis], Ensemble]:
        plant = self.context.plant
        hypotheses = hypotheses_of(plant)
        unknowns = [unknowns_under(own, self._assumed, self._places, plant) for own in hypotheses]
        return hypotheses, self._ensemble_of(np.array(unknowns))

    def _select_model(self, sample: Sample) -> None:
        """Multiple-model estimation: each member in doubt takes its most probable hypothesis."""
        is_read = np.isfinite(sample.reading).any(axis=1) & (self.filter.ensemble.time_h > 0)
        is_doubtful = (np.abs(self.filter.normalised_innovation) > DOUBTED_SD).any(axis=1)
        rows = np.flatnonzero(is_read & (is_doubtful | self._is_in_doubt))
        # One reading may have been an outlier, so the next is weighed in the same way.
        self._is_in_doubt = np.where(is_read, is_doubtful, self._is_in_doubt)
        if not len(rows):
            return
        try:
            hypotheses, priors = self._alternatives
        except (SolverError, NoSteadyStateError):
            return
        tried = np.tile(np.arange(len(hypotheses)), len(rows))
        members = np.repeat(rows, len(hypotheses))
        again = Filter(
            self.settings, self.context.for_trials, self._places, priors.of_members(tried)
        )
        with np.errstate(all="ignore"):
            for passed, weighed, empties in self._history:
                passed = [until.of_members(members) for until in passed]
                self._take(again, _Taken(passed, weighed and weighed.of_members(members), empties))

        costs = np.where(np.isfinite(again.ensemble.output).all(axis=(1, 2)), again.cost, np.inf)
        costs = costs.reshape(len(rows), -1) + [hypothesis.cost for hypothesis in hypotheses]
        best = len(hypotheses) * np.arange(len(rows)) + costs.argmin(axis=1)
        self.filter.adopt(rows, again, best)
