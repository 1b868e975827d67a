"""Remembers what a culture was before a sudden change, since such a change may pass.

A shortage of a substrate looks like cells that have grown weak. A filter that follows it spoils
what it knew, and a controller that makes up for it overshoots once the shortage ends. So the
ensemble from before the change is simulated on, with no readings. It takes over again when the
readings fit it, and until then a plan can allow for it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from t4exp.control.base import Context, Sample
from t4exp.control.ensemble import Ensemble, Filter
from t4exp.settings import Array, Mask

_FITTING_SD = 2.5
_TELLING_SHARE = 0.5  # of the output's height at the change
_SLOWEST_POLE = 0.95  # a time constant of 20 windows
_MARGIN = 0.5  # of the plant's range, beyond which a level is not plausible
_LOG_ODDS_TO_RETURN = 4.0  # for the former culture against the present, over readings that fit it


class Recovery:
    """`former` stands at the filter's time. Only its rows of `is_awaited` mean anything."""

    def __init__(self, follower: Filter, context: Context, within_h: float) -> None:
        self._filter = follower
        self._forecaster = follower.for_trials()
        self._context = context
        self._within_h = within_h
        self.former = follower.ensemble.copy()
        self.is_awaited = np.zeros(context.size, bool)
        self._trends = self.former.unknowns[
            ..., self._filter.places.trend
        ].copy()  # which rest meanwhile
        self._since_h = np.zeros(context.size)
        # Until a reading near the target has been foreseen, a surprise is the model's fault.
        self._is_trusted = np.zeros(context.size, bool)
        self._height = np.zeros((context.size, len(context.outputs)))  # at which the change showed
        self._log_odds = np.zeros(context.size)
        self._has_followed = np.zeros(context.size, bool)  # the filter took the change as real

    def move_on(self, until: Sample) -> None:
        """Move on to a sample's time."""
        self.former = self.predicted(self.former, until)
        # With no readings to hold it, a culture may have run away.
        self.is_awaited &= self._context.is_plausible(self.former.output, _MARGIN).all(axis=(1, 2))

    def predicted(self, former: Ensemble, until: Sample) -> Ensemble:
        """Return the former cultures at a later sample."""
        rows = np.flatnonzero(self.is_awaited)
        if not len(rows):
            return replace(former, time_h=until.time_h)
        awaited = self._filter.drifted(former.of_members(rows), until)
        return former.with_members(
            rows, self._forecaster.predicted(awaited, until.of_members(rows))
        )

    @np.errstate(all="ignore")
    def weigh(self, forecast: Ensemble, sample: Sample) -> None:
        """Take in a reading that the filter has weighed. `forecast` is its ensemble before that."""
        if not self._within_h:
            return
        is_read = np.isfinite(sample.reading).any(axis=1) & (forecast.time_h > 0)
        is_far = is_read & self._filter.is_far.any(axis=1)
        self._has_followed |= self._filter.has_changed.any(axis=1)
        if self.is_awaited.any():
            is_far &= ~self._end_those_that_fit(forecast, sample)
        self.is_awaited &= forecast.time_h - self._since_h <= self._within_h

        begins = is_far & ~self.is_awaited & self._is_trusted
        if begins.any() and self._plant_forgets:
            self._begin(begins, forecast)
        if not self._is_trusted.all():
            self._is_trusted |= is_read & ~is_far & self._is_near_target(forecast)
        if sample.medium_changed:
            self.former = replace(
                self.former, state=self._context.simulator.emptied(self.former.state)
            )

    @cached_property
    def _plant_forgets(self) -> bool:
        """Only then does a recovered culture come to be as if nothing had happened."""
        channels = self._context.channels
        if self._context.plant.scales.settles_monotonically:
            return True
        levels = [np.median(own.targets) if own else np.nan for own in channels.targets]
        model = channels.equilibria(np.array(levels)).model
        return model is not None and model.spectral_radius < _SLOWEST_POLE

    def _begin(self, begins: Mask, forecast: Ensemble) -> None:
        rows = np.flatnonzero(begins)
        self.former = self.former.with_members(rows, forecast.of_members(rows))
        self._trends[rows] = self.former.unknowns[rows, :, self._filter.places.trend]
        self.former.unknowns[rows, :, self._filter.places.trend] = 0.0
        self.is_awaited |= begins
        self._since_h[rows] = forecast.time_h
        self._height[rows] = self._height_of(forecast)[rows]
        self._log_odds[rows] = 0.0
        self._has_followed[rows] = self._filter.has_changed[rows].any(axis=1)

    def _end_those_that_fit(self, forecast: Ensemble, sample: Sample) -> Mask:
        """Return whose wait is over. After a mere outlier, the filter has nothing to take back."""
        innovation, cost = self._fit_of(self.former, sample)
        _, present_cost = self._fit_of(forecast, sample)
        is_read = np.isfinite(sample.reading)
        is_near = (np.abs(innovation) < _FITTING_SD).all(axis=1, where=is_read)
        fits = self.is_awaited & is_read.any(axis=1) & is_near
        # Under little input a weak culture looks as it did, so there it shows no recovery.
        is_telling = fits & (self._height_of(self.former) >= _TELLING_SHARE * self._height).all(
            axis=1
        )
        log_odds = np.where(is_telling, np.maximum(self._log_odds + present_cost - cost, 0.0), 0.0)
        self._log_odds = np.where(is_read.any(axis=1), log_odds, self._log_odds)
        is_over = fits & (~self._has_followed | (log_odds >= _LOG_ODDS_TO_RETURN))
        self.is_awaited &= ~is_over

        rows = np.flatnonzero(is_over & self._has_followed)
        if len(rows):
            recovered = self.former.of_members(rows)
            recovered.unknowns[..., self._filter.places.trend] = self._trends[rows]
            self._filter.go_back(rows, recovered, innovation[rows])
        return is_over

    def _height_of(self, ensemble: Ensemble) -> Array:
        origins = [loop.scales.origin for loop in self._context.channels.of_outputs]
        return np.abs(ensemble.output.mean(axis=1) - origins)

    def _is_near_target(self, forecast: Ensemble) -> Mask:
        """At least half of the way there."""
        channels = self._context.channels
        is_near = np.ones(len(forecast.output), bool)
        for output in channels.aimed:
            loop = channels.of_outputs[output]
            target = loop.schedule.at(forecast.time_h)
            way = max(abs(target - channels.start[output]), loop.scales.size_of(target) / 2)
            is_near &= np.abs(forecast.output[..., output].mean(axis=1) - target) <= way / 2
        return is_near

    def _fit_of(self, ensemble: Ensemble, sample: Sample) -> tuple[Array, Array]:
        """Each reading's normalised innovation, and the negative log-likelihood of all."""
        expected = self._filter.expected(ensemble)
        noise_sd = self._filter.noise_sd(ensemble.output.mean(axis=1))
        sd = np.sqrt(expected.var(axis=1, ddof=1) + noise_sd**2 / sample.replicates)
        innovation = (sample.reading - expected.mean(axis=1)) / sd
        costs = innovation**2 / 2 + np.log(sd)
        return innovation, costs.sum(axis=1, where=np.isfinite(sample.reading))
