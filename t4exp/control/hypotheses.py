"""Other priors, for readings that the assumed one does not explain.

The filter goes through all readings again under each, and the likeliest takes over. That is the
multiple-model estimation of Magill (1965), done only for the members that need it.
"""

import math
from typing import NamedTuple

import numpy as np

from t4exp.control.prior import Places
from t4exp.plants.base import Plant
from t4exp.settings import Array


class Hypothesis(NamedTuple):
    """How the world may differ from the assumed one."""

    cost: float  # minus the logarithm of its odds against the assumed world
    delay_factor: float = 1.0
    delay_sd: float = 0.0  # of the logarithm of the delay, if that is more than is assumed
    widening: float = 1.0  # of the spread of the plant's parameters and of their trend


_ASSUMED = Hypothesis(cost=0.0)
_WIDER = Hypothesis(cost=3.0, widening=3.0)
_OF_THE_DELAY = (
    Hypothesis(cost=2.5, delay_factor=0.7, delay_sd=0.12),
    Hypothesis(cost=2.5, delay_factor=1.3, delay_sd=0.12),
    Hypothesis(cost=3.0, delay_factor=1.9, delay_sd=0.15),
)


def hypotheses_of(plant: Plant) -> list[Hypothesis]:
    """Return those that suit the plant. The first is the assumed world."""
    has_delay = plant.delay_parameter in plant.varied
    return [_ASSUMED, _WIDER, *(_OF_THE_DELAY if has_delay else ())]


def unknowns_under(hypothesis: Hypothesis, assumed: Array, places: Places, plant: Plant) -> Array:
    """Return the prior's draws (scenarios, unknowns) as a hypothesis changes them."""
    mean = assumed.mean(axis=0)
    widening = np.ones(len(mean))
    for kind in (places.parameters, places.trend, places.strength):
        widening[kind] = hypothesis.widening
    shift = np.zeros(len(mean))
    if hypothesis.delay_sd:
        rate = list(plant.nominal).index(str(plant.delay_parameter))
        widening[rate] = max(1.0, hypothesis.delay_sd / (assumed[:, rate].std() or np.inf))
        shift[rate] = -math.log(hypothesis.delay_factor)
    return assumed + shift + (widening - 1) * (assumed - mean)
