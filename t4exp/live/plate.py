"""The cultures of a live run, and what is fixed about it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from t4exp.live.delivered import Delivered
from t4exp.live.values import Form, Name
from t4exp.settings import Array, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.units import SECONDS_PER_HOUR


class Group(NamedTuple):
    """The cultures that share a target."""

    experiment: Experiment
    rows: Indices


@dataclass(frozen=True)
class Plate:
    """One culture is a plate too, with no names. All groups share the plant and the actuator."""

    cultures: list[Name]
    members: Indices  # as whom each draws its random numbers
    groups: list[Group]
    watchdog_h: float | None

    @property
    def experiment(self) -> Experiment:
        """That of the first group."""
        return self.groups[0].experiment

    @property
    def readings(self) -> Form:
        """How the device gives them."""
        return Form(self.cultures, self.experiment.plant.outputs)

    @property
    def amplitudes(self) -> Form:
        """How the device takes them."""
        return Form(self.cultures, self.experiment.plant.inputs)

    @cached_property
    def times_h(self) -> Array:
        """Those of the samples."""
        return self.experiment.sample_times_s / SECONDS_PER_HOUR

    @property
    def delay_windows(self) -> int:
        """By so many a result is later than its sample."""
        return self.experiment.protocol.delay_windows(self.experiment.window_h)

    @cached_property
    def assays(self) -> Indices:
        """Of how many readings the result at each sample is the mean; 0 where none is due."""
        return np.pad(self.experiment.assays, (self.delay_windows, 0))

    @property
    def on_leaving(self) -> Array:
        """The safe amplitudes (cultures, inputs). A bolus on leaving would be one too many."""
        experiment = self.experiment
        assert experiment.supervision
        safety = experiment.supervision.safety
        safe = safety.amplitudes(experiment.actuator, len(experiment.plant.inputs))
        return np.full(self.amplitudes.shape, 0.0 if experiment.actuator.gives_amounts else safe)

    def nothing_delivered(self) -> Delivered:
        """Return the account of its doses, before any event."""
        gives_amounts = self.experiment.actuator.gives_amounts
        return Delivered(self.amplitudes, gives_amounts, self.on_leaving, self.watchdog_h)
